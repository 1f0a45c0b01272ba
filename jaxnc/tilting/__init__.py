"""Exponential tilting, its relatives, and the tilted bootstrap."""

from jaxnc.tilting.bootstrap import tilted_bootstrap
from jaxnc.tilting.draws import TiltedDraws, tilt_draws
from jaxnc.tilting.reconstruction import Reconstruction, reconstruct_marginals
from jaxnc.tilting.result import Tilt
from jaxnc.tilting.verb import tilt

__all__ = [
    "Reconstruction",
    "Tilt",
    "TiltedDraws",
    "reconstruct_marginals",
    "tilt",
    "tilt_draws",
    "tilted_bootstrap",
]
