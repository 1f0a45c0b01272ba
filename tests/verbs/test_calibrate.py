"""`calibrate` passes right models at its stated rate, and finds planted faults."""

import dataclasses
import functools
import json
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Target
from jaxnc.numerics.reliability import reliability
from jaxnc.targets.simulation import Generative

Y = np.zeros(10)


def null():
    numpyro.sample("y", dist.Normal(), obs=Y)


def shifted(constant=0.0):
    numpyro.factor("stray", constant)
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=Y)


def scaled(lose_jacobian):
    log_scale = numpyro.sample("log_scale", dist.Normal(1.0, 0.7))
    numpyro.factor("jacobian", -log_scale * lose_jacobian)
    numpyro.sample("y", dist.Normal(0, jnp.exp(log_scale - 1)), obs=Y)


def mirrored():
    sign = numpyro.sample(
        "root",
        dist.MixtureSameFamily(
            dist.Categorical(jnp.ones(2) / 2), dist.Normal(jnp.array([-3.0, 3.0]), 0.3)
        ),
    )
    numpyro.sample("y", dist.Normal(abs(sign) - 2.7), obs=Y)


def against_null(model, *args, count=2000, **options):
    targets = {
        "null": jaxnc.Target.from_numpyro(null),
        "other": jaxnc.Target.from_numpyro(model, *args),
    }
    return jaxnc.calibrate(key(0), targets, num_simulations=count, **options)


@pytest.fixture(scope="module")
def right():
    return against_null(shifted, prior={"null": 2, "other": 1})


def test_right_models_pass_with_the_exact_design_analysis(right):
    assert right.ok and right.flagged_share < 0.01 and right.missed_share < 0.01
    assert np.all(abs(right.mean_probabilities - [2 / 3, 1 / 3]) < 4 * right.mean_stderr)
    # The Bayes factor passes 10 where z², which is 11 times a chi-square, passes this.
    bound = 2 * (math.log(10) + math.log(11) / 2) * 11 / 10
    exact, count = special.chdtrc(1, bound / 11), np.sum(right.true_model == 1)
    assert abs(right.rates(10)["other"][0] - exact) < 4 * math.sqrt(exact * (1 - exact) / count)


def test_the_result_prints_plots_and_converts(right):
    assert "no fault found" in str(right) and len(right.to_frame()) == 4000
    assert str(jaxnc.from_dict(json.loads(json.dumps(right.to_dict(), allow_nan=False)))) == str(
        right
    )
    assert len(right.plot().lines) == 2 and len(jaxnc.plots.bayes_factors(right).lines) == 4


@pytest.mark.parametrize(("model", "fault"), [(shifted, 0.3), (scaled, 1.0)])
def test_a_stray_constant_and_a_lost_jacobian_are_found(model, fault):
    with pytest.warns(jaxnc.ReliabilityWarning, match="MISCALIBRATED"):
        result = against_null(model, fault, count=4000)
    assert not result.ok
    if model is shifted:
        assert abs(result.offsets[1] - 0.3) < 4 * result.offset_stderr[1]


class OneLabelling(jaxnc.EvidenceMethod):
    """Quadrature over positive roots alone."""

    draws = "unused"

    def estimate(self, key, density, chains):
        return self._estimate_with_sample(key, density, chains)[0]

    def _estimate_with_sample(self, key, density, chains):
        points = jnp.linspace(1, 5, 101)[:, None]
        logs = density.evaluate(points)[0] + math.log(0.04)
        result = jaxnc.Evidence(
            jax.nn.logsumexp(logs),
            stderr=jnp.zeros(()),
            num_evaluations=101,
            status=jaxnc.Status.of(),
        )
        return result, jaxnc.core.chains.Weighted(points, logs)


def test_a_missed_labelling_shows_twice():
    with pytest.warns(jaxnc.ReliabilityWarning):
        result = against_null(mirrored, count=1000, method=OneLabelling())
    assert set(result.status.flags) == {jaxnc.Flag.MISCALIBRATED, jaxnc.Flag.MISSED_MASS}
    assert abs(result.missed_share - 0.5) < 0.07
    share, limit = re.search(r"Missed mass: (.+?)% \(limit (.+?)%", str(result)).groups()
    assert float(share) > float(limit)


class Doubting(OneLabelling):
    """It flags a fifth of its runs."""

    def _estimate_with_sample(self, key, density, chains):
        result, sample = super()._estimate_with_sample(key, density, chains)
        status = jaxnc.Status.of({jaxnc.Flag.HEAVY_TAILS: jax.random.bernoulli(key, 0.2)})
        return dataclasses.replace(result, status=status), sample


def test_flagged_runs_in_the_table_are_counted():
    with pytest.warns(jaxnc.ReliabilityWarning):
        result = against_null(mirrored, count=200, method=Doubting())
    count = np.sum(~result.model_status.ok.all(axis=1))
    assert f"include {count} data sets" in str(result) and jaxnc.Flag.HEAVY_TAILS in result.status


@pytest.mark.parametrize("separation", [0.3, 2.0, 5.0])
def test_the_tests_keep_their_level_and_have_their_power(separation):
    rng, level, found = np.random.default_rng(0), 0.1, []
    for _ in range(200):
        happened = rng.random(300) < 0.5
        logs = separation * (rng.standard_normal(300) + separation * (happened - 0.5))
        fair = reliability(special.expit(logs), happened, 0.5, level, rng)
        faulty = reliability(special.expit(logs + fair.detectable), happened, 0.5, level, rng)
        found.append([*fair.p_values, min(faulty.p_values)])
    *alarms, power = np.mean(np.array(found) < level, axis=0)
    assert max(alarms) < level + 3.5 * math.sqrt(level * (1 - level) / 200) and power > 0.7


def test_each_step_of_a_scan_is_simulated_from_the_one_before():
    def chain(y):
        step = lambda last, value: (numpyro.sample("y", dist.Normal(last), obs=value),) * 2
        scan(step, numpyro.sample("start", dist.Normal()), y)

    model = Generative.of("chain", jaxnc.Target.from_numpyro(chain, jnp.zeros(4)))
    point, data = jax.vmap(model.simulate)(jax.random.split(key(0), 2000))
    np.testing.assert_allclose(data["y"].var(axis=0), [2, 3, 4, 5], rtol=0.15)
    steps = jnp.diff(data["y"][0], prepend=point["start"][0])
    found = model.given({"y": data["y"][0]}).log_density({"start": point["start"][0]})
    exact = dist.Normal().log_prob(jnp.append(steps, point["start"][0])).sum()
    np.testing.assert_allclose(found, exact)


def test_models_that_cannot_be_simulated_are_refused():
    flat = lambda: numpyro.sample(
        "y",
        dist.Normal(numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))),
        obs=Y,
    )
    blind = lambda: numpyro.factor("fit", -(numpyro.sample("mean", dist.Normal()) ** 2))
    renamed = lambda: numpyro.sample("z", dist.Normal(), obs=Y)
    for model, cause in (
        (flat, "'mean' is improper"),
        (blind, "no observed site"),
        (renamed, "same sites"),
    ):
        with pytest.raises(ValueError, match=cause):
            against_null(model)
    with pytest.raises(TypeError, match="from_numpyro"):
        jaxnc.calibrate(key(0), {"a": jaxnc.Target(jnp.sum), "b": None}, num_simulations=100)


def lagged(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("keep", dist.Uniform()) * y[:-1]), obs=y[1:])


def learning(y):
    rate = numpyro.sample("rate", dist.Uniform())

    def step(belief, seen):
        numpyro.sample("y", dist.Normal(belief), obs=seen)
        return belief + rate * (seen - belief), None

    scan(step, 0.0, jnp.asarray(y))


def censored(y):
    family = dist.Exponential(numpyro.sample("rate", dist.Exponential()))
    numpyro.sample("y", dist.RightCensoredDistribution(family, np.arange(len(y)) % 2 == 0), obs=y)


SERIES = np.random.default_rng(0).normal(size=20)


@pytest.mark.parametrize(
    "model",
    [
        functools.partial(lagged, np.zeros(9)),
        functools.partial(learning, np.zeros(9)),
        functools.partial(censored, np.ones(9)),
        lambda: lagged(SERIES),
        lambda: learning(SERIES),
    ],
)
def test_a_model_whose_simulation_is_not_its_own_is_refused(model):
    targets = dict.fromkeys("ab", Target.from_numpyro(model))
    with pytest.raises(ValueError, match="'y'.*Pass simulate="):
        jaxnc.calibrate(key(0), targets, num_simulations=20)


def test_a_table_may_hold_both_predictors_and_observations():
    def model(table):
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("b", dist.Normal()) * table[:, 0]), obs=table[:, 1]
        )

    assert Generative.of("a", Target.from_numpyro(model, SERIES.reshape(10, 2))).shapes == {
        "y": (10,)
    }


def test_an_autoregression_with_its_own_simulator():
    def series(has_memory, k):
        keep = has_memory * jax.random.uniform(jax.random.fold_in(k, 1))
        step = lambda last, noise: (keep * last + noise,) * 2
        return jax.lax.scan(step, 0.0, jax.random.normal(k, (30,)))[1]

    noise = lambda y: numpyro.sample("y", dist.Normal(), obs=y[1:])
    targets = {"noise": functools.partial(Target.from_numpyro, noise)}
    targets["memory"] = functools.partial(Target.from_numpyro, lagged)
    simulate = {name: functools.partial(series, name == "memory") for name in targets}
    result = jaxnc.calibrate(key(0), targets, num_simulations=2000, simulate=simulate)
    assert result.ok and result.rates()["memory"][0] > 0.3 and "not known" in str(result)
    assert np.allclose(
        result.evidences["noise"].log_z, stats.norm.logpdf(result.data[:, 1:]).sum(1)
    )
    assert np.array_equal(jaxnc.from_dict(result.to_dict()).data, result.data)


def test_cells_that_obs_mask_hides_are_no_missed_mass():
    seen = np.arange(8) < 6

    def model(width):
        effect = numpyro.sample("effect", dist.Normal(0, width))
        with numpyro.plate("rows", 8):
            numpyro.sample("y", dist.Normal(effect), obs=np.zeros(8), obs_mask=seen)

    targets = {str(width): Target.from_numpyro(model, width) for width in (0.3, 2.0)}
    result = jaxnc.calibrate(key(0), targets, num_simulations=100)
    assert result.ok and result.missed.mean() < 0.02
    marginal = stats.multivariate_normal(cov=np.eye(6) + 4)
    assert_matches(result.evidences["2.0"], marginal.logpdf(result.data["y_observed"][:, :6]), 0.08)
