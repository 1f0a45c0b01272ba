"""Invariants of the parts of population annealing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from incomplete import funnel, funnel_draws
from scipy import stats
from support import key, many

import jaxnc
from jaxnc.auto.annealing.copies import cost_of_the_check, missed_share
from jaxnc.auto.annealing.funnels import find_funnels
from jaxnc.auto.annealing.moves import NUM_SCOUTS, Moved, Steps, _redraw
from jaxnc.auto.annealing.population import _resampled
from jaxnc.auto.annealing.reference import Reference, ReferencePath
from jaxnc.auto.annealing.tally import Kept, Tally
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


def test_redraws_share_particles_between_a_spike_and_its_slab_by_their_masses():
    spike_and_slab = dist.MixtureSameFamily(
        dist.Categorical(jnp.array([0.3, 0.7])), dist.Normal(0.0, jnp.array([0.001, 1.0]))
    )
    density = jaxnc.Target(lambda x: spike_and_slab.log_prob(x).sum(), init=jnp.ones(2)).density()
    path = ReferencePath(density, Reference.of(jnp.zeros((1, 2)), jnp.ones((1, 2)), jnp.ones(2)))
    # The scouts have a half in the spike, and all others begin in the slab.
    positions = np.random.default_rng(0).normal(size=(NUM_SCOUTS + 16, 200, 2))
    positions[:NUM_SCOUTS, ::2] *= 0.001
    walkers = path.evaluate(jnp.asarray(positions))[0]
    start = Moved(walkers, Steps.first(jnp.ones(2)), walkers.base > np.inf, jnp.int32(0))
    redraw = functools.partial(_redraw, key(0), path, jnp.ones(()))
    end = jax.lax.fori_loop(0, 60, redraw, start).walkers.position[NUM_SCOUTS:].ravel()
    assert np.mean(abs(end) < 0.005) == pytest.approx(0.3028, abs=0.025)
    assert np.mean(abs(end) > 1) == pytest.approx(0.2221, abs=0.025)


def test_redraws_keep_the_tails_of_the_scouts_too():
    density = jaxnc.Target(lambda x: -x @ x / 2, init=jnp.ones(1)).density()
    path = ReferencePath(density, Reference.of(jnp.zeros((1, 1)), jnp.ones((1, 1)), jnp.ones(2)))

    def scouts(k):
        start_key, k = jax.random.split(k)
        walkers = path.evaluate(jax.random.normal(start_key, (NUM_SCOUTS + 1, 2, 1)))[0]
        start = Moved(walkers, Steps.first(jnp.ones(1)), walkers.base > np.inf, jnp.int32(0))
        end = jax.lax.fori_loop(0, 6, functools.partial(_redraw, k, path, jnp.ones(())), start)
        return end.walkers.position[0, 0, 0], walkers.position[0, 0, 0]

    end, start = many(scouts, 8000)
    assert np.mean(end != start) > 0.3
    assert stats.kstest(end, stats.norm.cdf).pvalue > 1e-4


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


@pytest.mark.parametrize("num_reached", [1, 3, 4])
def test_copies_of_a_mode_that_no_particle_reached_are_seen(num_reached):
    centres = 8.0 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    density = jaxnc.Target(lambda x: -jnp.sum((abs(x) - 8) ** 2) / 2, init=jnp.ones(2)).density()
    shares = np.append(np.arange(4) < num_reached, 0)
    reference = Reference.of(jnp.asarray(centres), jnp.ones((4, 2)), jnp.asarray(shares, float))
    path = ReferencePath(density, reference)
    rng = np.random.default_rng(0)
    positions = centres[rng.integers(num_reached, size=(4, 400))] + rng.normal(size=(4, 400, 2))
    ratios = path.evaluate(jnp.asarray(positions))[0].statistic
    found = missed_share(
        key(0), path, Kept(positions, 0 * ratios, ratios, 0), cost_of_the_check(density, 1e4)
    )
    assert found == 0 if num_reached == 4 else 0.4 / num_reached < found <= 1
