"""`Auto` under `jit` and `vmap`, against exact evidences."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from incomplete import CENTRES, IN_THE_FIRST, NORMALS, funnel, funnel_draws
from scipy import special, stats
from support import LOG_2PI, ar1, assert_calibrated, assert_matches, key, log_gamma

import jaxnc
from jaxnc import Auto, Flag, Target


def under_jit(target, draws=None, method=None):
    return jax.jit(lambda k: jaxnc.evidence(k, target, draws, method=method))(key(0))


def in_turn(fn, count):
    """On a CPU this is several times as fast as `vmap`, where all wait for the slowest."""
    return jax.jit(lambda keys: jax.lax.map(fn, keys))(jax.random.split(key(0), count))


@pytest.mark.slow
def test_error_bars_are_honest_on_a_curved_ridge():
    """No ellipse fits it, so the runs have stages."""
    ridge = lambda x: -(x[0] ** 2) / 2 - 8 * (x[1] - x[0] ** 2) ** 2
    target = Target(ridge, init=jnp.zeros(2))
    method = Auto(target_stderr=0.03, max_evaluations=100_000)
    results = in_turn(lambda k: jaxnc.evidence(k, target, method=method), 150)
    assert_calibrated(results, LOG_2PI - math.log(4))
    assert np.all(results.method == "Auto: population annealing")
    assert results.num_evaluations.max() <= 100_000


@pytest.mark.quick
def test_under_vmap_a_missed_mode_is_repaired_far_away_or_among_the_draws():
    normals = dist.Normal(CENTRES[np.array([0, 1, 0])], np.array([[1], [1], [0.01]]))

    def run(weights):
        target = lambda x: jax.nn.logsumexp(normals.log_prob(x).sum(axis=1), b=weights)
        method = Auto(max_evaluations=200_000)
        return jaxnc.evidence(key(0), target, IN_THE_FIRST[:160], method=method)

    results = jax.vmap(run)(np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]]))
    assert_matches(results, np.log([1, 2, 2]), 0.03)
    assert results.status.has(Flag.DRAWS_REPAIRED)[:2].tolist() == [False, True]


@pytest.mark.slow
def test_under_vmap_each_replicate_is_repaired_for_its_own_fault():
    def run(tilt, mirrored, draws):
        """A funnel, beside a coordinate that may have a mirror image of any weight."""
        wells = lambda y: jnp.logaddexp(-2 * (y - 4) ** 2, mirrored - 2 * (y + 4 + tilt) ** 2)
        target = lambda point: funnel(point["x"]) + wells(point["y"])
        point = {"x": draws, "y": 4 + NORMALS[::-1, 0] / 2}
        return jaxnc.evidence(key(0), target, point, method=Auto(target_stderr=0.02))

    draws = np.stack([funnel_draws(lost) for lost in (0, 0, 0, 0.2)])
    mirrored = np.array([-50.0, 0, -1, -50])
    results = jax.jit(jax.vmap(run))(np.array([0.0, 0, 3, 0]), mirrored, draws)
    assert_matches(results, np.logaddexp(0, mirrored) + math.log(math.pi / 2) / 2, 0.02)
    assert results.status.has(Flag.DRAWS_REPAIRED).tolist() == [False, True, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["skewed", "heavy and correlated"])
def test_complete_draws_raise_no_alarm(shape):
    def run(k):
        if shape == "skewed":
            draws = jnp.log(jax.random.gamma(k, 3.0, (2000, 8)))
            return jaxnc.evidence(k, log_gamma, draws, method=method)
        draws = jnp.sinh(ar1(k, (4, 500, 4), 0.8)).reshape(-1, 4)
        target = lambda x: -0.5 * jnp.sum(jnp.arcsinh(x) ** 2 + jnp.log1p(x**2))
        return jaxnc.evidence(k, target, draws, num_chains=4, method=method)

    method = Auto(target_stderr=0.03, max_evaluations=100_000)
    results = in_turn(run, 150)
    assert_calibrated(results, 8 * math.log(2) if shape == "skewed" else 2 * LOG_2PI)
    assert np.mean(results.status.has(Flag.DRAWS_REPAIRED)) < 0.02


@pytest.mark.slow
def test_the_neck_of_a_centred_hierarchy_is_reached():
    problem = jaxnc.problems.eight_schools()
    assert_matches(under_jit(problem.target), problem.log_z, 0.01)


@pytest.mark.slow
def test_a_black_box_needs_no_gradient():
    fit = jaxnc.black_box(lambda x: -2 * np.sum((abs(x) - 2) ** 2, axis=-1), batched=True)
    target = Target.from_prior(dist.Uniform(-8 * jnp.ones(2), 8.0), fit)
    result = under_jit(target, method=Auto(target_stderr=0.03, max_evaluations=150_000))
    assert_matches(result, 2 * math.log(math.sqrt(2 * math.pi) / 16), 0.03)


@pytest.mark.slow
def test_the_planner_hands_over_a_shape_that_no_proposal_fits():
    """Each coordinate bends with the one before it."""

    def chain(x):
        means = jnp.append(0, 2 * jnp.sin(1.5 * x[:-1]))
        return dist.Normal(means, 0.4).log_prob(x).sum()

    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    target = Target(lambda x: chain(rotation @ x), init=jnp.zeros(10))
    result = jaxnc.evidence(key(0), target, method=Auto(target_stderr=0.05))
    assert_matches(result, 0.0, 0.15)


@pytest.mark.slow
def test_a_bent_neck_is_reached():
    """If the noise vanishes, the shocks are the data's steps over their scale."""
    rng = np.random.default_rng(0)
    y = 0.5 * rng.normal(size=20).cumsum() + rng.normal(size=20)

    def fit(x):
        return dist.Normal(x["drift"] * jnp.cumsum(x["shocks"]), x["noise"]).log_prob(y).sum()

    scale = dist.HalfNormal(2.0)
    prior = {"drift": scale, "noise": scale, "shocks": dist.Normal(jnp.zeros(20))}
    spreads, axes = np.linalg.eigh(np.minimum.outer(*[np.arange(1, 21)] * 2))
    drift, noise = np.meshgrid(*[np.arange(0.005, 5, 0.01)] * 2)
    widths = np.hypot(drift[..., None] * np.sqrt(spreads), noise[..., None])
    logs = stats.norm.logpdf(y @ axes, 0, widths).sum(-1)
    logs += stats.halfnorm.logpdf([drift, noise], 0, 2).sum(0)
    exact = special.logsumexp(logs) + 2 * np.log(0.01)
    assert_matches(under_jit(Target.from_prior(prior, fit)), exact, 0.1)


@pytest.mark.slow
def test_a_sign_that_many_latents_share_is_counted_or_flagged():
    """A factor and its loadings may change sign together, in too many dimensions to climb."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(110, 1)) + 0.5 * rng.normal(size=(110, 3))
    prior = {"loading": dist.Normal(), "factor": dist.Normal(jnp.zeros((110, 1)))}
    fit = lambda x: dist.Normal(x["loading"] * x["factor"], 0.5).log_prob(y).sum()
    # If both copies are met, the default budget is content with 0.1, too rough to count them.
    method = Auto(target_stderr=0.05, max_evaluations=40_000_000)
    run = lambda k: jaxnc.evidence(k, Target.from_prior(prior, fit), method=method)
    result = jax.jit(run, compiler_options={"xla_backend_optimization_level": 2})(key(0))
    grid = np.linspace(-3, 3, 601)
    logs = [stats.multivariate_normal(cov=x**2 + np.eye(3) / 4).logpdf(y).sum() for x in grid]
    exact = special.logsumexp(logs + stats.norm.logpdf(grid)) + np.log(0.01)
    lacks_a_copy = Flag.MISSED_MASS in result.status
    assert abs(result.log_z + lacks_a_copy * np.log(2) - exact) < 4 * result.stderr < 0.4
