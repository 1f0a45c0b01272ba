"""Parallel tempering, the Warp-U sampler, and evidence from a tempering run."""

from jaxnc.tempering.kernel import Ladder, StepInfo, TemperingState, tempering_step
from jaxnc.tempering.parallel import ParallelTempering
from jaxnc.tempering.stepping_stone import SteppingStone
from jaxnc.tempering.swaps import Rung, distance_weight
from jaxnc.tempering.warp_u import WarpUMove, WarpUSampler
from jaxnc.tempering.yardsticks import (
    classify_chi_square,
    classify_nearest,
    ks_distance,
    mode_weight_errors,
    moment_errors,
    undiscovered_modes,
)

__all__ = [
    "Ladder",
    "ParallelTempering",
    "Rung",
    "StepInfo",
    "SteppingStone",
    "TemperingState",
    "WarpUMove",
    "WarpUSampler",
    "classify_chi_square",
    "classify_nearest",
    "distance_weight",
    "ks_distance",
    "mode_weight_errors",
    "moment_errors",
    "tempering_step",
    "undiscovered_modes",
]
