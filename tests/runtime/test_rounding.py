"""Measuring what float32 loses, and getting it back. It reads traces, so it runs on every JAX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln, xlogy
from scipy import special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Flag, Target
from jaxnc.runtime.jitter import run_jittered

pytestmark = pytest.mark.quick
COUNTS = np.random.default_rng(1).poisson(2e5, 40)
CENTRE = float(np.float32(np.log(2e5)))
GRID = np.linspace(CENTRE - 0.01, CENTRE + 0.01, 20_001)
LOGS = stats.norm.logpdf(GRID, CENTRE) + stats.poisson.logpmf(COUNTS[:, None], np.exp(GRID)).sum(0)
LOG_Z = special.logsumexp(LOGS) + np.log(GRID[1] - GRID[0])
DRAWS = np.random.default_rng(2).choice(GRID, 4000, p=special.softmax(LOGS))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def term(log_rate, y):
    return y * log_rate - jnp.exp(log_rate) - gammaln(y + 1)


def plainly(log_rate, y):
    return jnp.sum(term(log_rate, y))


def by_scan(log_rate, y):
    return jax.lax.scan(lambda _, y: (None, term(log_rate, y)), None, y)[1].sum()


def by_while(log_rate, y):
    step = lambda state: (state[0] + 1, state[1] + term(log_rate, y[state[0]]))
    return jax.lax.while_loop(lambda state: state[0] < len(y), step, (0, 0 * log_rate))[1]


def by_cond(log_rate, y):
    return jax.lax.cond(log_rate > 0, lambda: plainly(log_rate, y), lambda: log_rate)


def with_own_derivative(log_rate, y):
    return jnp.sum(xlogy(y, y) + y * (log_rate - jnp.log(y)) - jnp.exp(log_rate) - gammaln(y + 1))


def with_fixed_noise_and_a_check(log_rate, y):
    noise = jax.random.normal(key(0), (), jnp.float32)
    return plainly(eqx.error_if(log_rate, noise > 100, "impossible"), y) + 0 * noise


def target(likelihood, dtype="float32"):
    y = jnp.asarray(COUNTS, dtype)
    return Target.from_prior(dist.Normal(CENTRE, 1.0), lambda x: likelihood(x, y))


@pytest.mark.parametrize("likelihood", [by_scan, by_while, by_cond, jax.checkpoint(plainly)])
def test_rounding_within_loops_and_branches_is_seen(float32, likelihood):
    y = jnp.asarray(COUNTS, "float32")
    traced = jax.make_jaxpr(likelihood)(CENTRE, y)
    run = lambda salt: run_jittered(traced.jaxpr, [*traced.consts, jnp.float32(CENTRE), y], salt)[0]
    values = jax.vmap(run)(np.arange(9, dtype=np.uint32))
    assert abs(values[0] - stats.poisson.logpmf(COUNTS, np.exp(CENTRE)).sum()) < 20
    assert values[1:].std() > 1


def test_under_jit_rounding_in_a_scan_is_a_doubt(float32):
    run = lambda draws: jaxnc.evidence(key(0), target(by_scan), draws, method=jaxnc.WarpII())
    assert Flag.ROUNDING in jax.jit(run)(DRAWS).status


def test_an_unknown_loop_is_refused():
    traced = jax.make_jaxpr(by_scan)(CENTRE, COUNTS * 1.0).jaxpr
    unknown = jax.extend.core.Primitive("new_loop")
    steps = [x.replace(primitive=unknown) if x.primitive.name == "scan" else x for x in traced.eqns]
    with pytest.raises(NotImplementedError, match="'new_loop'.*float64"):
        run_jittered(traced.replace(eqns=steps), [CENTRE, COUNTS * 1.0], np.uint32(1))


@pytest.mark.parametrize("likelihood", [plainly, by_scan, with_own_derivative])
def test_a_named_method_widens_terms_in_the_data_alone(float32, likelihood):
    result = jaxnc.evidence(key(0), target(likelihood), DRAWS, method=jaxnc.WarpII())
    assert_matches(jax.device_get(result), LOG_Z, 0.01)
    assert result.log_z.dtype == np.float32 and "float64" in result.notes[-1]


@pytest.mark.parametrize("dtype", ["float32", "int32"])
def test_narrow_data_do_not_spoil_a_model_in_float64(dtype):
    assert_matches(jaxnc.evidence(key(0), target(plainly, dtype)), LOG_Z, 0.01)


def test_the_default_widens_around_steps_that_cannot_be(float32):
    result = jaxnc.evidence(key(0), target(with_fixed_noise_and_a_check))
    assert_matches(jax.device_get(result), LOG_Z, 0.01)
    assert not result.notes


def test_hypotheses_are_widened_on_an_accelerator(float32, as_on_an_accelerator):
    def model(y):
        numpyro.factor("y", plainly(numpyro.sample("log_rate", dist.Normal(CENTRE, 1.0)), y))

    asked = {"any": None, "held": {"log_rate": CENTRE}}
    result = jaxnc.hypotheses(key(0), Target.from_numpyro(model, jnp.float32(COUNTS)), asked)
    exact = LOG_Z - stats.poisson.logpmf(COUNTS, np.exp(CENTRE)).sum()
    assert_matches(jax.device_get(result.log_bayes_factor("any", "held")), exact, 0.01)


def test_a_device_without_float64_says_so(float32, monkeypatch):
    for module in "runtime.executables", "verbs.rounding":
        monkeypatch.setattr(f"jaxnc.{module}.has_float64", lambda: False)
    with pytest.warns(jaxnc.ReliabilityWarning, match="ROUNDING"):
        jaxnc.evidence(key(0), target(by_cond), DRAWS, method=jaxnc.WarpII())
