import numpy as np

from jaxnc.auto.modes.climbing import climb
from jaxnc.auto.modes.surface import Surface


def test_climbers_come_in_from_far_out_in_a_heavy_tail():
    values = lambda x, _: -4 * np.log1p(np.sum(x**2, axis=-1))
    gradients = lambda x, _: (values(x, _), -8 * x / (1 + np.sum(x**2, axis=-1, keepdims=True)))
    starts = 300 * np.random.default_rng(0).normal(size=(16, 4))
    team = climb(Surface(values, gradients, False), starts, np.ones(4), None, 30)
    assert team.heights.min() > -0.5
