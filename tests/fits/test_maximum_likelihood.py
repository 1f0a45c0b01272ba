import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import param, plate, sample
from numpyro.distributions.constraints import positive
from scipy import optimize, special, stats
from support import key

import jaxnc
from jaxnc import ReliabilityWarning, Target

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 4))
COUNTS = RNG.binomial(15, special.expit(0.5 * X - 1 + RNG.normal(size=(12, 1))))


def mixed(is_centred, has_slope=True):
    scale = param("scale", 1.0, constraint=positive)
    score = param("level", 0.0) + (param("slope", 0.0) * X if has_slope else 0)
    with plate("groups", 12):
        effects = sample("effects", dist.Normal(0, scale if is_centred else 1))
    logits = score + (1 if is_centred else scale) * effects[:, None]
    sample("y", dist.Binomial(15, logits=logits), obs=COUNTS)


def by_quadrature(level, scale, slope=0.0):
    nodes = np.linspace(-7, 7, 281)
    rates = special.expit(level + slope * X + scale * nodes[:, None, None])
    logs = stats.binom.logpmf(COUNTS, 15, rates).sum(axis=2) + stats.norm.logpdf(nodes)[:, None]
    return np.sum(special.logsumexp(logs, axis=0) + np.log(0.05))


def maximum(count):
    return optimize.minimize(lambda x: -by_quadrature(*x), [0.0, 1.0, 0.0][:count])


@pytest.fixture(scope="module")
def fit():
    return jaxnc.maximum_likelihood(key(0), Target.from_numpyro(mixed, False))


def assert_is_the_maximum(fit):
    best, steps = maximum(3), 1e-3 * np.eye(3)
    slope = lambda x: np.array([by_quadrature(*x + e) - by_quadrature(*x - e) for e in steps])
    information = [slope(best.x - e) - slope(best.x + e) for e in steps] / np.array(4e-6)
    frame = fit.to_frame().set_index("parameter").loc[["level", "scale", "slope"]]
    assert fit.ok and not fit.status.flags and abs(fit.log_z + best.fun) < 4.5 * fit.stderr < 0.06
    assert np.all(abs(frame.estimate - best.x) < np.minimum(5 * frame.monte_carlo_error, 0.005))
    assert np.allclose(frame.standard_error, np.diag(np.linalg.inv(information)) ** 0.5, rtol=0.04)


def test_a_binomial_mixed_model_either_way(fit):
    assert_is_the_maximum(fit)
    assert_is_the_maximum(jaxnc.maximum_likelihood(key(0), Target.from_numpyro(mixed, True)))
    assert str(jaxnc.from_dict(json.loads(json.dumps(fit.to_dict())))) == str(fit)


def test_a_likelihood_ratio_of_two_fits(fit):
    null = jaxnc.maximum_likelihood(key(1), Target.from_numpyro(mixed, False, False))
    test, exact = fit.test(null), 2 * (maximum(2).fun - maximum(3).fun)
    assert test.ok and abs(test.statistic - exact) < 4.5 * test.stderr
    assert test.diagnostics["p_value"] == pytest.approx(stats.chi2.sf(test.statistic, 1))
    assert fit.test(null, on_bound=True).diagnostics["p_value"] == test.diagnostics["p_value"] / 2
    assert str(jaxnc.from_dict(json.loads(json.dumps(test.to_dict())))) == str(test)
    with pytest.raises(ValueError, match="fewer parameters"):
        null.test(fit)


@pytest.mark.slow
def test_joint_saris_takes_the_same_targets():
    targets = (Target.from_numpyro(mixed, True, x) for x in (False, True))
    test = jaxnc.saris.likelihood_ratio_test(key(0), *targets)
    assert (
        test.ok
        and abs(test.statistic - 2 * (maximum(2).fun - maximum(3).fun)) < 4.5 * test.stderr + 0.1
    )
    assert test.alternative_params["scale"] == pytest.approx(maximum(3).x[1], abs=0.05)


@pytest.mark.parametrize("is_centred", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_variance_of_zero_is_on_its_bound(is_centred):
    y = 3 + 0.6 * RNG.permutation(np.linspace(-1.5, 1.5, 10))

    def model():
        scale = param("scale", 1.0, constraint=positive)
        effects = sample("effects", dist.Normal(0, scale if is_centred else 1).expand([10]))
        sample(
            "y", dist.Normal(param("level", 0.0) + (1 if is_centred else scale) * effects), obs=y
        )

    fit = jaxnc.maximum_likelihood(key(0), Target.from_numpyro(model))
    assert (
        fit.ok and fit.on_bound["scale"] and fit.params["scale"] == 0 and "on its bound" in str(fit)
    )
    assert abs(fit.log_z - stats.norm.logpdf(y, 3).sum()) < 4.5 * fit.stderr + 0.005
    assert fit.standard_errors["level"] == pytest.approx(10**-0.5, rel=0.02)


def test_no_latents_a_far_start_and_nearly_collinear_parameters():
    years = np.arange(2000.0, 2020)
    y = 500 + 3 * (years - 2000) + 20 * RNG.normal(size=20)
    design = np.column_stack([np.ones(20), years])

    def model():
        mean = design @ param("slopes", jnp.zeros(2))
        sample("y", dist.Normal(mean, param("noise", 1.0, constraint=positive)), obs=y)

    fit = jaxnc.maximum_likelihood(key(0), Target.from_numpyro(model))
    slopes, squares = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(squares / 20 * np.diag(np.linalg.inv(design.T @ design)))
    assert fit.ok and np.all(abs(fit.params["slopes"] - slopes) < 0.01 * errors)
    assert np.allclose(fit.standard_errors["slopes"], errors, rtol=0.01)


@pytest.mark.parametrize("kind", ["sum", "variances", "separation"])
def test_parameters_that_the_data_do_not_settle_are_flagged(kind):
    def model():
        if kind == "sum":
            sample("y", dist.Normal(param("a", 0.0) + param("b", 0.0)), obs=X[:, 0] + 1)
        elif kind == "separation":
            sample("y", dist.Bernoulli(logits=param("a", 0.0) * X[:, 0]), obs=X[:, 0] > 0)
        else:
            a, b = (param(name, 1.0, constraint=positive) for name in "ab")
            sample(
                "y", dist.Normal(sample("u", dist.Normal(0, a).expand([12])), b), obs=2 * X[:, 0]
            )

    with pytest.warns(ReliabilityWarning, match=r"flat along \['a'"):
        assert np.isnan(
            jaxnc.maximum_likelihood(key(0), Target.from_numpyro(model)).standard_errors["a"]
        )


@pytest.mark.quick
def test_bad_input():
    with pytest.raises(ValueError, match="no param site"):
        jaxnc.maximum_likelihood(key(0), Target.from_numpyro(lambda: sample("x", dist.Normal())))
    with pytest.raises(TypeError, match="from_numpyro"):
        jaxnc.maximum_likelihood(key(0), Target(jnp.sum))


@pytest.mark.quick
def test_data_that_an_earlier_trace_in_float32_still_holds():
    x, y = np.linspace(-1, 1, 6), np.array([-2.1, -0.9, -0.6, 0.7, 1.0, 2.2])

    def model():
        level = sample("level", dist.Normal())
        sample("y", dist.Normal(level * x**2 + param("slope", 0.0) * x), obs=y)

    with jax.enable_x64(False):
        earlier = jax.make_jaxpr(lambda slope: slope * x - y)(1.0)
        fit = jaxnc.maximum_likelihood(key(0), Target.from_numpyro(model))
    assert earlier.consts[0].dtype == np.float32
    assert fit.ok and abs(fit.params["slope"] - x @ y / (x @ x)) < 0.02


def test_a_start_on_a_saddle_is_left():
    """With a loading of zero, the likelihood has no slope in it."""
    y = np.random.default_rng(0).normal(0, 2, 30)

    def model():
        factors = sample("factors", dist.Normal().expand([30]).to_event(1))
        sample("y", dist.Normal(param("loading", 0.0) * factors), obs=y)

    found = jaxnc.maximum_likelihood(key(0), Target.from_numpyro(model))
    assert found.ok
    assert abs(found.params["loading"]) == pytest.approx(np.sqrt(np.mean(y**2) - 1), abs=0.02)
