"""Multicanonical Monte Carlo."""

from jaxnc.multicanonical.evidence import Multicanonical, MulticanonicalEvidence
from jaxnc.multicanonical.statistic import StatisticDensity, statistic_density

__all__ = [
    "Multicanonical",
    "MulticanonicalEvidence",
    "StatisticDensity",
    "statistic_density",
]
