"""Batches that call the default, with no plan given."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import assert_calibrated, assert_matches, key

import jaxnc
from jaxnc import Auto, Flag, ReliabilityWarning, Target
from jaxnc.auto.batch.runner import Runner

AUTO = Auto(target_stderr=0.03)


def normal_mean(y):
    return Target.from_prior(dist.Normal(0.0, 2.0), lambda x: dist.Normal(x).log_prob(y))


def log_z_of_a_normal_mean(y):
    return stats.norm.logpdf(y, 0, math.sqrt(5))


@pytest.mark.quick
def test_a_batch_plans_by_itself():
    def rate(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(0.5, 0.5))), obs=y)

    def one(k):
        """A quarter of the data sets are all zero, and then the log rate has a long tail."""
        rate_key, data_key, k = jax.random.split(k, 3)
        y = jax.random.poisson(data_key, 2 * jax.random.gamma(rate_key, 0.5), (8,))
        return jaxnc.evidence(k, Target.from_numpyro(rate, y), method=AUTO), y

    results, y = jaxnc.replicate(key(0), jax.jit(one), 400)
    shapes, y = 0.5 + np.sum(y, axis=1), np.asarray(y)
    exact = special.gammaln(shapes) - shapes * math.log(8.5) - special.gammaln(y + 1).sum(axis=1)
    assert_matches(results, exact - math.log(2 * math.pi) / 2, 0.075)
    assert np.median(results.num_evaluations) < 3000


@pytest.fixture(params=["on the host", pytest.param("compiled", marks=pytest.mark.slow)])
def either_way(request, monkeypatch):
    monkeypatch.setattr(Runner, "_is_brief", lambda *_: request.param == "on the host")


@pytest.mark.quick
def test_a_few_members_compile_no_batch(monkeypatch):
    def one(k):
        y = 3 * jax.random.normal(k)
        null = Target.from_numpyro(lambda: numpyro.sample("y", dist.Normal(), obs=y))
        return jaxnc.log_ratio(k, normal_mean(y), null, method=AUTO), y

    monkeypatch.delattr(Runner, "batches")
    results, y = jaxnc.replicate(key(3), one, 150)
    assert_calibrated(results, log_z_of_a_normal_mean(y) - stats.norm.logpdf(y))


def test_a_start_without_a_density_is_invalid_for_its_own_member(either_way):
    def one(k):
        y = jax.random.normal(k)
        target = Target(lambda x: jnp.log(y + 1) - x @ x / 2, init=jnp.zeros(2))
        return jaxnc.evidence(k, target, method=AUTO), y

    with pytest.warns(ReliabilityWarning):
        results, y = jaxnc.replicate(key(4), one, 30, retry=False)
    assert np.array_equal(results.status.has(Flag.INVALID_INPUT), y < -1) and (y < -1).any()
    assert np.array_equal(np.isnan(results.log_z), y < -1)


def test_what_the_function_makes_of_its_results_follows_a_retry(either_way):
    def one(k):
        # The first four members, which are the pilots, have no second mode.
        is_odd = jax.random.uniform(k) < threshold
        means = jnp.array([0.3, jnp.where(is_odd, -3.0, 0.3)])
        both = lambda x: jnp.logaddexp(*dist.Normal(means, 0.1).log_prob(x))
        first = jaxnc.evidence(k, Target.from_prior(dist.Normal(0.0, 2.0), both), method=AUTO)
        second = jaxnc.evidence(k, normal_mean(first.log_z), method=AUTO)
        return first, second, {"twice": 2 * first.log_z, "means": means}

    uniforms = np.array([jax.random.uniform(jax.random.fold_in(key(0), i)) for i in range(40)])
    threshold = min(uniforms[:4].min(), np.sort(uniforms)[4])
    first, second, own = jaxnc.replicate(key(0), one, 40)
    is_odd = uniforms < threshold
    assert is_odd.any() and np.array_equal(first.method == "Auto", is_odd)
    exact = special.logsumexp(stats.norm.logpdf(own["means"], 0, math.sqrt(4.01)), axis=1)
    assert_matches(first, exact, 0.03)
    assert_matches(second, log_z_of_a_normal_mean(first.log_z), 0.03)
    np.testing.assert_allclose(own["twice"], 2 * first.log_z, rtol=1e-12)
    with pytest.warns(ReliabilityWarning, match=f"{is_odd.sum()} of 40 replicates"):
        first = jaxnc.replicate(key(0), one, 40, retry=False)[0]
    assert np.array_equal(first.ok, ~is_odd)


def test_bad_data_cost_only_their_own_members_and_are_counted(either_way):
    def one(k):
        """Most are bad, and so are some of the pilots."""
        y = jax.random.normal(k)
        return jaxnc.evidence(k, normal_mean(jnp.where(y < 0.5, jnp.nan, y)), method=AUTO).log_z, y

    with pytest.warns(ReliabilityWarning, match=r"\d+ of 30 replicates are not reliable") as caught:
        log_z, y = jaxnc.replicate(key(1), one, 30)
    assert len(caught) == 1 and str(caught[0].message).startswith(f"{np.sum(y < 0.5)} of")
    assert np.array_equal(np.isfinite(log_z), y >= 0.5)
    np.testing.assert_allclose(log_z[y >= 0.5], log_z_of_a_normal_mean(y[y >= 0.5]), atol=0.1)


def test_a_ratio_with_draws_for_one_side():
    def one(k):
        y = 3 * jax.random.normal(k)
        draws = 0.8 * y + math.sqrt(0.8) * jax.random.normal(jax.random.fold_in(k, 1), (200,))
        pair = Target(lambda x: -x @ x / 2, init=jnp.zeros(2))
        return jaxnc.log_ratio(k, normal_mean(y), pair, draws, None, method=AUTO), y

    results, y = jaxnc.replicate(key(2), one, 150)
    assert_matches(results, log_z_of_a_normal_mean(y) - math.log(2 * math.pi), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_call_within_the_functions_own_transformation(transform):
    inner = transform(lambda k: jaxnc.evidence(k, normal_mean(1.0), method=AUTO))
    one = lambda k: inner(k if transform is jax.jit else k[None])
    results = jaxnc.replicate(key(3), one, 150)
    assert_calibrated(jax.tree.map(lambda x: x.reshape(150), results), log_z_of_a_normal_mean(1.0))
    assert not results.status.has(Flag.BUDGET_SPENT).any()


@pytest.mark.slow
def test_members_that_differ_in_kind():
    def one(k):
        """A square root has one mode, two that overlap, or two that lie far apart."""
        y = 6 * jax.random.normal(k)
        fit = lambda x: dist.Normal(x**2 + x / 2, 0.5).log_prob(y)
        return jaxnc.evidence(k, Target.from_prior(dist.Normal(0.0, 2.0), fit), method=AUTO), y

    results, y = jaxnc.replicate(key(4), one, 500)
    grid = np.linspace(-8, 8, 8001)
    logs = stats.norm.logpdf(np.asarray(y)[:, None], grid**2 + grid / 2, 0.5)
    exact = special.logsumexp(logs + stats.norm.logpdf(grid, 0, 2), b=0.002, axis=1)
    assert_matches(results, exact, 0.075)


@pytest.mark.slow
def test_each_member_misses_other_cells():
    def model(y, seen):
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        with numpyro.plate("rows", 4):
            numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=seen)

    def one(k):
        data_key, mask_key, k = jax.random.split(k, 3)
        y = jax.random.normal(data_key, (4,))
        seen = jax.random.bernoulli(mask_key, 0.7, (4,)).at[0].set(True)
        return jaxnc.evidence(k, Target.from_numpyro(model, y, seen), method=AUTO), y, seen

    results, y, seen = jax.device_get(jaxnc.replicate(key(0), one, 40))
    kept = [row[mask] for row, mask in zip(y, seen, strict=True)]
    exact = [stats.multivariate_normal.logpdf(x, cov=np.eye(len(x)) + 4) for x in kept]
    assert_matches(results, np.array(exact), 0.08)


def test_a_batch_is_compiled_again_only_for_far_more_members():
    runner = Runner(key(0), lambda k, _: jax.random.normal(k), np.arange(4))
    narrow = runner.batches(4)
    assert runner.batches(16) is narrow
    assert runner.batches(400).size > narrow.size
