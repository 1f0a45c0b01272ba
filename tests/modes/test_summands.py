"""A narrow summand of a density, on which no value or gradient of the sum gives a hold."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import multivariate_normal, norm
from numpyro import sample
from support import assert_matches, key

import jaxnc
from jaxnc import ReliabilityWarning, Target
from jaxnc.runtime.summands import summands_of

RNG = np.random.default_rng(0)
PLACE, SHAPE = 0.5 * RNG.normal(size=12), RNG.normal(size=(12, 12))
COVARIANCE = 1e-4 * (SHAPE @ SHAPE.T / 12 + 0.3 * np.eye(12))
FROM_THE_HILL = RNG.normal(size=(4000, 12))


def hill(x):
    return norm.logpdf(x).sum()


def peak(x):
    return multivariate_normal.logpdf(x, PLACE, COVARIANCE)


def by_logaddexp(x):
    return jnp.logaddexp(hill(x), peak(x))


@jax.jit
def by_logsumexp(x):
    return jax.nn.logsumexp(jnp.stack([hill(x), peak(x)]))


def by_exponentials(x):
    return jnp.log(jnp.exp(hill(x)) + jnp.exp(peak(x)))


def by_a_distribution(x):
    both = dist.MultivariateNormal(np.stack([0 * PLACE, PLACE]), np.stack([np.eye(12), COVARIANCE]))
    return dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), both).log_prob(x) + np.log(2)


def target_of(density, dim=12):
    return Target(density, init=jnp.zeros(dim))


def count_of(target):
    program = summands_of(target.density().model.forward)
    return sum(x.size for x in program.results) if program else 0


@pytest.mark.quick
@pytest.mark.parametrize(
    "density", [by_logaddexp, by_logsumexp, by_exponentials, by_a_distribution]
)
def test_the_summands_are_read_however_the_sum_is_written(density):
    assert count_of(target_of(density)) == 2


@pytest.mark.quick
def test_an_ordinary_model_has_none():
    def model():
        spread, share = sample("spread", dist.Uniform(0, 3)), sample("share", dist.Beta(2, 2))
        slopes = spread * sample("slopes", dist.Normal(jnp.zeros(12)))
        sample("y", dist.Bernoulli(logits=FROM_THE_HILL[:100] @ slopes + share), obs=jnp.ones(100))

    assert count_of(Target.from_numpyro(model)) == 0


def test_the_peak_is_found_with_and_without_draws_that_miss_it():
    assert_matches(jaxnc.evidence(key(0), target_of(by_logaddexp)), np.log(2), 0.012)
    with pytest.warns(ReliabilityWarning, match="miss a mode"):
        result = jaxnc.evidence(key(0), target_of(by_logaddexp), FROM_THE_HILL)
    assert_matches(result, np.log(2), 0.012)


def test_a_product_of_two_such_sums_has_all_four_modes():
    target = target_of(lambda x: by_logsumexp(x[:12]) + by_logsumexp(-x[12:]), 24)
    assert_matches(jaxnc.evidence(key(0), target), np.log(4), 0.02)


@pytest.mark.slow
def test_under_jit_draws_that_miss_it_are_repaired():
    result = jax.jit(lambda k: jaxnc.evidence(k, target_of(by_logaddexp), FROM_THE_HILL))(key(0))
    assert_matches(result, np.log(2), 0.02)


def test_adaptive_importance_sampling_finds_it():
    result = jaxnc.evidence(key(0), target_of(by_logaddexp), method=jaxnc.AdaptiveImportance())
    assert_matches(result, np.log(2), 0.02)
