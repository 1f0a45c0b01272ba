import math
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import (
    LOG_2PI,
    ar1,
    assert_calibrated,
    assert_matches,
    compilations,
    key,
    many,
    standard_normal,
)

import jaxnc
from jaxnc import Auto, Flag, Target, problems
from jaxnc.auto import second_engine
from jaxnc.auto.annealing.estimate import anneal_evidence
from jaxnc.runtime import executables


def run(problem, method=None, num_draws=4000):
    return jaxnc.evidence(key(1), problem.target, problem.sample(key(0), num_draws), method=method)


@pytest.mark.quick
@pytest.mark.parametrize("with_draws", [True, False])
def test_an_ordinary_model_compiles_few_programs(with_draws):
    problem = problems.eight_schools()
    draws = jax.device_get(problem.sample(key(0), 4000)) if with_draws else None
    target, one_key = problem.target, key(1)
    executables._kept.clear()
    with compilations() as compiled:
        result = jaxnc.evidence(one_key, target, draws)
    assert_matches(result, problem.log_z, 0.01)
    assert 0 < len(compiled) <= 6, compiled


@pytest.mark.parametrize(
    ("problem", "stderr"),
    [
        (lambda: problems.twenty_modes(), 0.01),
        (lambda: problems.cauchy_pairs(10), 0.01),
    ],
    ids=["modes", "cauchy"],
)
def test_hard_shapes(problem, stderr):
    result = run(problem(), Auto(max_evaluations=2_400_000))
    assert_matches(result, 0.0, stderr)
    assert result.num_evaluations <= 2_400_000


@pytest.mark.slow
def test_where_no_proposal_fits_the_posterior_is_annealed():
    result = run(problems.banana(24), Auto(target_stderr=0.1))
    assert_matches(result, 0.0, 0.1)
    assert result.method == "Auto: population annealing"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
def test_hurried_annealing_is_right_or_flagged():
    problem, method = problems.banana(24), Auto(max_evaluations=2_400_000)
    draws = problem.sample(key(0), 4000)
    for index in range(3):
        result = jaxnc.evidence(key(index), problem.target, draws, method=method)
        assert abs(result.log_z) < 4 * result.stderr or not result.ok
        assert result.num_evaluations <= 2_400_000


@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
def test_a_starved_budget_is_flagged_and_kept():
    result = run(problems.banana(24), Auto(max_evaluations=20_000))
    assert not result.ok and Flag.BUDGET_SPENT in result.status and result.num_evaluations <= 20_000


def test_under_jit_few_draws_do_not_limit_the_precision():
    # No Gaussian covers a Cauchy's tails.
    draws = jax.random.cauchy(key(0), (170, 2))
    method = Auto(target_stderr=1e-3, max_evaluations=250_000)
    target = lambda x: -jnp.sum(jnp.log1p(x**2))
    result = jax.jit(lambda x: jaxnc.evidence(key(1), target, x, method=method))(draws)
    assert_matches(result, 2 * math.log(math.pi), 0.02)


def test_fewer_draws_than_dimensions():
    scales = np.geomspace(1e-3, 1e3, 300)
    draws = scales * np.random.default_rng(0).normal(size=(201, 300))
    result = jaxnc.evidence(
        key(0), lambda x: standard_normal(x / scales), draws, method=Auto(max_evaluations=200_000)
    )
    assert_matches(result, 150 * LOG_2PI, 0.1)
    assert "only 201 draws for 300 dimensions" in str(result)


@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
@pytest.mark.slow
def test_error_bars_on_correlated_chains():
    chains = many(lambda k: jnp.sinh(0.5 * ar1(k, (4, 1000, 2), 0.9)).reshape(-1, 2), 150)
    target = lambda x: standard_normal(2 * jnp.arcsinh(x)) - 0.5 * jnp.sum(jnp.log1p(x**2))
    method = Auto(target_stderr=0.02, max_evaluations=30_000)
    results = [
        jaxnc.evidence(key(i), target, draws, num_chains=4, method=method)
        for i, draws in enumerate(chains)
    ]
    assert_calibrated(jax.tree.map(lambda *x: np.stack(x), *results), LOG_2PI - math.log(4))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [problems.beta_binomial, problems.twenty_modes])
def test_under_jit_with_draws(problem):
    problem, method = problem(), Auto(target_stderr=0.015)
    estimate = lambda draws: jaxnc.evidence(key(1), problem.target, draws, method=method)
    assert_matches(jax.jit(estimate)(problem.sample(key(0), 2000)), problem.log_z, 0.015)


def test_chains_in_different_modes_are_flagged():
    modes = lambda x: jnp.logaddexp(standard_normal(x - 8), standard_normal(x + 8))
    draws = jax.random.normal(key(0), (4, 500, 1)) + jnp.array([8.0, 8.0, 8.0, -8.0])[:, None, None]
    with pytest.warns(jaxnc.ReliabilityWarning, match="CHAINS_DISAGREE"):
        jaxnc.evidence(key(1), modes, draws.reshape(-1, 1), num_chains=4, method=jaxnc.WarpII())


def switching(y):
    means = numpyro.sample("means", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
    components = dist.MixtureSameFamily(dist.Categorical(jnp.full(2, 0.5)), dist.Normal(means))
    numpyro.sample("y", components, obs=y)


def test_without_draws_both_labellings_are_found():
    y = np.random.default_rng(0).normal(np.repeat([-3.0, 3.0], 10))
    grid = np.linspace(-6, 6, 601)
    densities = stats.norm.pdf(y, grid[:, None])
    logs = np.log((densities[:, None] + densities) / 2).sum(axis=2)
    logs += np.add.outer(*[stats.norm.logpdf(grid, 0, 5)] * 2)
    result = jaxnc.evidence(
        key(0), Target.from_numpyro(switching, y), method=Auto(max_evaluations=580_000)
    )
    assert_matches(result, special.logsumexp(logs) + 2 * math.log(0.02), 0.012)
    assert result.diagnostics["log_copies"] == pytest.approx(math.log(2))


def two_widths(centres, widths, x):
    return jax.nn.logsumexp(dist.Normal(centres, widths).log_prob(x[:, None]).sum(axis=0))


@pytest.mark.parametrize("index", range(3))
@pytest.mark.parametrize(
    ("centres", "widths"), [([2.0, -2.0], [0.6, 0.15]), ([0.0, 0.0], [1.5, 0.06])]
)
def test_without_draws_a_narrow_mode_beside_or_upon_a_broad_one_is_found(centres, widths, index):
    likelihood = jax.tree_util.Partial(two_widths, jnp.array(centres), jnp.array(widths))
    target = Target.from_prior(dist.Normal(jnp.zeros(4), 3.0), likelihood)
    exact = special.logsumexp(4 * stats.norm.logpdf(centres, scale=np.hypot(3, widths)))
    assert_matches(jaxnc.evidence(key(index), target), exact, 0.01)


def test_without_draws_a_black_box_works_and_its_errors_surface():
    prior, log_likelihood = (
        dist.Normal(jnp.zeros(2)),
        lambda x: -0.5 * np.sum((x - 1) ** 2, axis=-1),
    )
    target = Target.from_prior(prior, jaxnc.black_box(log_likelihood, batched=True))
    result = jaxnc.evidence(key(0), target, method=Auto(max_evaluations=50_000))
    assert_matches(result, -0.5 - math.log(2), 0.01)

    def broken(x):
        raise ZeroDivisionError("the mesh collapsed")

    with pytest.raises(ZeroDivisionError, match="the mesh collapsed"):
        jaxnc.evidence(
            key(0),
            Target.from_prior(prior, jaxnc.black_box(broken)),
            method=jaxnc.PriorMonteCarlo(100),
        )


def test_without_draws_a_posterior_a_thousand_times_narrower_than_its_prior():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 5))
    y = x @ rng.normal(0, 100, 5) + rng.normal(size=100)

    def regression(x, y):
        slopes = numpyro.sample("slopes", dist.Normal(0.0, 100.0).expand([5]).to_event(1))
        numpyro.sample("y", dist.Normal(x @ slopes), obs=y)

    exact = stats.multivariate_normal.logpdf(y, cov=1e4 * x @ x.T + np.eye(100))
    assert_matches(jaxnc.evidence(key(0), Target.from_numpyro(regression, x, y)), exact, 0.01)


def test_without_draws_nan_far_out_in_the_prior_is_only_advice():
    def run(edge):
        likelihood = lambda x: jnp.where(x > edge, jnp.nan, dist.Normal(x).log_prob(0.0))
        return jaxnc.evidence(key(0), Target.from_prior(dist.Normal(0.0, 20.0), likelihood))

    far = run(15.0)
    assert_matches(far, stats.norm.logpdf(0, scale=401**0.5), 0.01)
    assert not far.status.flags and far.diagnostics["num_nan"] > 0
    with pytest.warns(jaxnc.ReliabilityWarning, match="NAN_DENSITY"):
        run(0.5)


def test_the_default_ratio_of_models_of_different_dimension():
    result = jaxnc.log_ratio(key(0), problems.sleep("any").target, problems.sleep("none").target)
    assert_matches(result, math.log(17.2589), 0.015)


def test_a_hill_under_a_peak_that_is_narrow_in_only_some_coordinates():
    """The hill has no top of its own, and nine tenths of the mass."""
    widths = jnp.array([[1.0], [0.03]])

    def log_density(x):
        both = dist.Normal(0.3, widths).log_prob(x[:7]).sum(axis=1) + np.log([0.9, 0.1])
        return jax.nn.logsumexp(both) + dist.Normal(0, 0.2).log_prob(x[7:]).sum()

    for index in range(6):
        assert_matches(jaxnc.evidence(key(index), Target(log_density, init=jnp.ones(12))), 0, 0.02)


@pytest.mark.slow
def test_hypotheses_on_a_model_that_needs_annealing(monkeypatch):
    def model():
        x = numpyro.sample("x", dist.Normal(0, 3).expand([2, 12]))
        turned = x.ravel() @ stats.ortho_group.rvs(24, random_state=0)
        numpyro.sample("y", dist.Normal(turned[12:] - turned[:12] ** 2, 0.1), obs=np.zeros(12))
        numpyro.deterministic("first", turned[0])

    asked = {"any": None, "positive": lambda sites: sites["first"] > 0}
    method = Auto(target_stderr=0.1)
    monkeypatch.setattr(second_engine, "anneal_evidence", spy := Mock(wraps=anneal_evidence))
    found = jaxnc.hypotheses(key(0), Target.from_numpyro(model), asked, method=method)
    assert spy.call_count == 1
    assert_matches(found.log_bayes_factor("positive", "any"), 0, 0.2)
