import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import integrate, special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Target
from jaxnc.core.model import Layout
from jaxnc.regions.margins import with_margin
from jaxnc.regions.region import Region
from jaxnc.runtime.programs import Program

SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def t_test():
    scale = jnp.exp(numpyro.sample("log_scale", FLAT))
    effect = numpyro.sample("effect", dist.Cauchy(0.0, 0.5**0.5))
    numpyro.sample(
        "y", dist.Normal(numpyro.deterministic("mean", scale * effect), scale), obs=SLEEP
    )


def means(y, error):
    numpyro.sample(
        "y", dist.Normal(numpyro.sample("m", dist.Normal(jnp.zeros(len(y)))), error), obs=y
    )


def posterior(y, error):
    return stats.norm(np.divide(y, 1 + error**2), error / np.hypot(1, error))


def assert_factors(result, exact, largest_stderr=0.02):
    for name, value in exact.items():
        assert_matches(result.log_bayes_factor(name, "any"), value, largest_stderr)


def test_the_sleep_data_give_the_factors_of_r():
    asked = {"none": {"effect": 0.0}, "any": None, "positive": lambda x: x["effect"] > 0}
    # Its sign does not depend on the improper scale, so it has a prior probability.
    asked["rising"] = lambda x: x["mean"] > 0
    result = jaxnc.hypotheses(key(0), Target.from_numpyro(t_test), asked)
    one_sided = math.log(34.41694 / 17.25888)
    assert_factors(
        result, {"none": -math.log(17.25888), "positive": one_sided, "rising": one_sided}
    )
    assert result.ok and jaxnc.Flag.CONDITIONAL not in result.status
    again = jaxnc.from_dict(json.loads(json.dumps(result.to_dict())))
    assert str(again.log_bayes_factor("positive", "any")) == str(
        result.log_bayes_factor("positive", "any")
    )


@pytest.mark.parametrize(
    "names",
    [
        ("zero", "negative", "either side"),
        pytest.param(("sliver", "tail", "in plain Python"), marks=pytest.mark.slow),
    ],
)
def test_a_null_ten_widths_out_and_regions_without_a_draw(names):
    y, error = np.array([1.0, 0.2]), 0.1
    first = posterior(y[0], error)
    asked = {
        "any": None,
        "zero": {"m[0]": 0.0},
        "negative": lambda x: x["m"][0] < 0,
        "sliver": lambda x: abs(x["m"][0] - 0.9) < 1e-10,
        "tail": lambda x: x["m"][0] > 6.4,
        "either side": lambda x: (x["m"][0] < 0.6) | (x["m"][0] > 1.38),
        "in plain Python": lambda x: 0.5 < x["m"][0] < 0.8,
    }
    log_ratio = lambda measure: np.log(measure(first)) - np.log(measure(stats.norm))
    exact = {
        "zero": log_ratio(lambda x: x.pdf(0)),
        "negative": log_ratio(lambda x: x.cdf(0)),
        "sliver": log_ratio(lambda x: x.pdf(0.9)),
        "tail": first.logsf(6.4) - stats.norm.logsf(6.4),
        "either side": log_ratio(lambda x: x.cdf(0.6) + x.sf(1.38)),
        "in plain Python": log_ratio(lambda x: x.cdf(0.8) - x.cdf(0.5)),
    }
    draws = {"m": posterior(y, error).rvs((2000, 2), random_state=0)}
    asked, exact = {x: asked[x] for x in ("any", *names)}, {x: exact[x] for x in names}
    assert_factors(
        jaxnc.hypotheses(key(0), Target.from_numpyro(means, y, error), asked, draws), exact
    )


@pytest.mark.parametrize(
    "y", [[1.5, 0, -1.5], pytest.param(np.linspace(-2, 2, 14), marks=pytest.mark.slow)]
)
def test_orders(y):
    grid = np.linspace(-5, 5, 20_001)
    below = np.ones_like(grid)
    for each in y:
        below = integrate.cumulative_trapezoid(
            below * posterior(each, 0.4).pdf(grid), grid, initial=0
        )
    asked = {"any": None, "rising": lambda x: jnp.all(jnp.diff(x["m"]) > 0)}
    result = jaxnc.hypotheses(key(0), Target.from_numpyro(means, np.array(y), 0.4), asked)
    assert_factors(result, {"rising": np.log(below[-1]) + special.gammaln(len(y) + 1)}, 0.05)


@pytest.mark.quick
def test_flat_walls_are_found_under_a_curved_margin_and_curved_ones_are_not():
    layout, rng = Layout.of({"x": jnp.zeros(3)}, float), np.random.default_rng(0)
    sites = Program.trace(lambda free: {"x": jnp.exp(free["x"])}, layout.free)
    points = np.sort(rng.normal(size=(200, 3)), axis=1)
    walls = Region(sites, layout, lambda s: jnp.all(jnp.diff(s["x"]) > 0)).flat_walls(points)
    exact = np.diff(np.eye(3, 4), axis=0) / 2**0.5
    assert np.allclose(walls[np.argsort(walls[:, 0])], exact, atol=1e-6)
    assert Region(sites, layout, lambda s: s["x"].sum() < 60).flat_walls(points) is None


def test_a_variance_of_zero_and_a_large_one_in_a_centred_hierarchy():
    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("schools", 8):
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
            numpyro.sample("y", dist.Normal(theta, ERRORS), obs=EFFECTS)

    given = lambda t: (
        1e13 * stats.multivariate_normal.pdf(EFFECTS, cov=np.diag(ERRORS**2 + t**2) + 25)
    )
    prior = stats.halfcauchy(scale=5)
    above = lambda low: (
        integrate.quad(lambda t: given(t) * prior.pdf(t), low, 500)[0] / prior.sf(low)
    )
    asked = {"any": None, "pooled": {"tau": 0.0}, "apart": lambda x: x["tau"] > 30}
    exact = {"pooled": np.log(given(0) / above(0)), "apart": np.log(above(30) / above(0))}
    assert_factors(jaxnc.hypotheses(key(0), Target.from_numpyro(model), asked), exact)


def test_a_null_is_the_smaller_model_where_savage_and_dickey_do_not_apply():
    def model():
        shift = numpyro.sample("shift", dist.Normal())

        def step(level, y):
            level = numpyro.sample("level", dist.Normal(level + shift, 1))
            numpyro.sample("y", dist.Normal(level, 1), obs=y)
            return level, None

        scan(step, 0.0, y)

    y, steps = jnp.array([0.5, 2.0, 2.5]), np.arange(1, 4)
    walk = np.minimum.outer(steps, steps)
    log_z = lambda mean, cov: stats.multivariate_normal.logpdf(y, mean, cov + np.eye(3))
    asked = {"drift": {"shift": 1.0}, "pinned": {"shift": 0.0, "level[0]": 1.0}}
    result = jaxnc.hypotheses(key(0), Target.from_numpyro(model), asked)
    exact = np.array([log_z(steps, walk), log_z(np.ones(3), walk - 1)])
    assert result.ok and np.all(abs(result.log_z - exact) < 4.5 * result.stderr)


def test_equal_rates_from_a_dict_of_priors_in_float32():
    with jax.enable_x64(False):
        prior = {"rate": dist.Uniform()}
        target = Target.from_prior(prior, lambda x: dist.Binomial(20, x["rate"]).log_prob(0))
        asked = {"any": None, "never": {"rate": 0.0}, "fair": {"rate": 0.5}}
        result = jaxnc.hypotheses(key(0), target, asked)
    assert_factors(result, {"never": math.log(21), "fair": math.log(21 / 2**20)})


@pytest.mark.slow
def test_shared_errors_cancel_and_the_error_bars_are_honest():
    y, method = np.array([0.5]), jaxnc.Auto(target_stderr=0.03)
    target = Target.from_numpyro(means, y, 1.0)
    asked = {"any": None, "positive": lambda x: x["m"][0] > 0}
    results = [jaxnc.hypotheses(key(i), target, asked, method=method) for i in range(40)]
    ratios = [x.log_bayes_factor("positive", "any") for x in results]
    scores = [(x.log_ratio - np.log(2 * posterior(y[0], 1.0).sf(0))) / x.stderr for x in ratios]
    assert all(x.ok for x in ratios) and 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4
    own = results[0].stderr
    assert ratios[0].stderr ** 2 == pytest.approx(own[1] ** 2 - own[0] ** 2)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ({"efect": 0.0}, "no latent site"),
        ({"mean": 0.0}, "deterministic"),
        ({"effect[3]": 0.0}, "has the shape"),
        ({"log_scale": 0.0}, "'log_scale' is improper"),
        (lambda x: x["log_scale"] > 0, "'log_scale' is improper"),
        (lambda x: x["mean"] > 1, "'log_scale' is improper"),
        (lambda x: x["efect"] > 0, "no such"),
        (lambda x: x["effect"], "one truth value"),
        (lambda x: (x["effect"] > 1) & (x["effect"] < 0), "seems empty"),
        (lambda x: x["effect"] == 0, "give a dict"),
    ],
)
def test_hypotheses_that_have_no_factor(hypothesis, message):
    with pytest.raises(ValueError, match=message):
        jaxnc.hypotheses(key(0), Target.from_numpyro(t_test), {"any": None, "other": hypothesis})


def test_other_bad_input():
    target = Target.from_prior({"scale": dist.HalfNormal()}, lambda x: -x["scale"])
    with pytest.raises(ValueError, match="outside its support"):
        jaxnc.hypotheses(key(0), target, {"any": None, "other": {"scale": -1.0}})
    with pytest.raises(ValueError, match="knows their priors"):
        jaxnc.hypotheses(key(0), lambda x: -(x**2), {"any": None, "other": lambda x: x > 0})


@pytest.mark.quick
def test_a_margin_has_the_sign_of_its_test_and_the_size_of_the_worst_gap():
    def test(x):
        return jnp.all(jnp.stack([x[0] < x[1], ~(x[2] >= 1)])) | jnp.any(x > 2)

    points = jax.random.normal(key(0), (200, 3))
    margins, verdicts = jax.vmap(lambda x: with_margin(test, x))(points)
    a, b, c = points.T
    assert np.allclose(margins, np.maximum(np.minimum(b - a, 1 - c), points.max(axis=1) - 2))
    assert np.array_equal(verdicts, margins > 0) and 0.2 < verdicts.mean() < 0.8
