"""Importance sampling without draws."""

from jaxnc.importance.annealed import AnnealedImportance
from jaxnc.importance.plain import PriorMonteCarlo

__all__ = ["AnnealedImportance", "PriorMonteCarlo"]
