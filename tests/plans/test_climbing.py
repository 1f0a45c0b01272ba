"""A climber rests only once it has arrived."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc.auto.latents.base import NoLatents
from jaxnc.auto.machines import OnHost
from jaxnc.auto.plans.climbing import Climbers, climb
from jaxnc.auto.plans.frames import Frames
from jaxnc.core.evaluator import Evaluator


@pytest.mark.parametrize(("mean", "width"), [(1.0, 1.0), (10.0, 100.0), (4000.0, 2000.0)])
def test_it_finds_a_mode_of_any_width_and_then_costs_nothing(mean, width):
    target = jaxnc.Target(lambda x: -jnp.sum(((x - mean) / width) ** 2) / 2, init=jnp.zeros(1))
    density = target.density()
    machine = OnHost(Evaluator(density.model, density.layout), np.random.default_rng(0))
    home = np.zeros((1, 1))
    start = Climbers.at(machine, home, home[0], Frames.like(np.eye(1)), np.zeros((1, 0)))
    ends, heights = climb(machine, NoLatents.of(1), True, start, 30)
    np.testing.assert_allclose([ends.centres[0, 0], ends.frames.axes[0, 0, 0]], [mean, width], 0.01)
    assert heights.shape == (30, 1) and machine.spent < 25 and machine.spent + machine.spared == 60
