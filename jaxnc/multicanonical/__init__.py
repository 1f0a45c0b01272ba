"""Multicanonical Monte Carlo, with annealed importance sampling and plain Monte Carlo beside it."""

from jaxnc.multicanonical.baselines import AnnealedImportance, PriorMonteCarlo
from jaxnc.multicanonical.evidence import Multicanonical, MulticanonicalEvidence
from jaxnc.multicanonical.statistic import StatisticDensity, statistic_density

__all__ = [
    "AnnealedImportance",
    "Multicanonical",
    "MulticanonicalEvidence",
    "PriorMonteCarlo",
    "StatisticDensity",
    "statistic_density",
]
