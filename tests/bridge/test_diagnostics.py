"""Each doubt is raised by the fault that it names, and not without it."""

import jax
import numpy as np

from jaxnc import Flag
from jaxnc.bridge.estimate import bridge_sides
from jaxnc.bridge.folds import Side

RATIOS = 0.1 * np.random.default_rng(0).normal(size=(2, 3, 200))


def flags(target, reference, bridge="optimal"):
    run = lambda t, r: bridge_sides(Side.independent(t), Side.independent(r), bridge=bridge)
    return jax.jit(run)(target, reference).status.flags


def test_folds_that_disagree():
    assert flags(*RATIOS) == ()
    assert Flag.FOLDS_DISAGREE in flags(*(RATIOS + np.array([0.0, 0.0, 0.5])[:, None]))


def test_one_term_that_carries_the_variance():
    spiked = RATIOS[1].copy()
    spiked[0, 0] = 5.0
    assert flags(*RATIOS, "importance") == ()
    assert Flag.HEAVY_TAILS in flags(RATIOS[0], spiked, "importance")
