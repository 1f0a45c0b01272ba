"""Invariants of the parts of population annealing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from incomplete import funnel, funnel_draws
from support import many

import jaxnc
from jaxnc.auto.annealing.funnels import find_funnels
from jaxnc.auto.annealing.population import _resampled
from jaxnc.auto.annealing.tally import Tally
from jaxnc.mcmc.paths import Walkers

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def neck():
    """The move along the likeliest funnel in exact draws of one, and some of those draws."""
    points = jnp.asarray(funnel_draws(0))
    density = jaxnc.Target(funnel, init=points[0]).density()
    find = jax.jit(functools.partial(find_funnels, density))
    found = find(points, jax.vmap(funnel)(points), jnp.full(len(points), 1 / len(points)))
    likeliest = jax.tree.map(lambda x: x[0], found)
    return functools.partial(likeliest.shifted, density), points[:50]


def test_the_move_along_a_funnel_is_undone_and_has_its_jacobian(neck):
    shifted, points = neck
    steps, powers = jnp.linspace(-2, 2, 50), jnp.tile(jnp.array([1, 0.5]), 25)
    moved, log_jacobians = shifted(points, steps, powers)
    np.testing.assert_allclose(shifted(moved, -steps, powers)[0], points, atol=1e-8)
    one = lambda x, step, power: shifted(x[None], step[None], power[None])[0][0]
    jacobians = jax.jit(jax.vmap(jax.jacobian(one)))(points, steps, powers)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_jacobians, atol=1e-8)


def test_the_move_along_a_funnel_keeps_its_latents_standardised(neck):
    shifted, points = neck
    standardised = lambda x: float(np.std((x[:, 2:] - x[:, 1:2]) / np.exp(x[:, :1])))
    moved = shifted(points, -jnp.ones(50), jnp.ones(50))[0]
    assert np.all(moved[:, 0] < points[:, 0] - 1)
    # Without the contraction, it would grow more than fourfold.
    assert standardised(moved) == pytest.approx(standardised(points), rel=0.15)


def test_resampling_keeps_each_islands_weighted_sums():
    logs = np.random.default_rng(0).normal(size=(3, 12)) * np.array([[0.01], [1], [5]])
    labels = jnp.tile(jnp.arange(12.0), (3, 1))

    def sums(k):
        walkers, evened = _resampled(k, Walkers(labels[..., None], (labels, labels)), logs)
        return jnp.sum(jnp.exp(evened) * walkers.position[..., 0], axis=1)

    found, exact = many(sums, 4000), np.sum(np.exp(logs) * labels, axis=1)
    assert np.all(abs(found.mean(axis=0) - exact) <= 4 * found.std(axis=0) / 63 + 1e-9)


def test_the_error_of_a_tally_is_that_of_the_mean_of_its_islands():
    def run(k):
        first, second = 0.3 * jax.random.normal(k, (2, 32)) - 0.045
        tally = Tally.blank(first.dtype).plus(Tally.of(first)).plus(Tally.of(second))
        return tally.log_mean / tally.stderr

    assert 0.94 < np.mean(abs(many(run, 4000)) < 1.96) < 0.98
