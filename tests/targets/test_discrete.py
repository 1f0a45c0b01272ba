"""Discrete latents, however the model was written."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Flag, Target

Y = np.array([0.3, 2.5, -0.4, 1.9, 1.1])
BITS = np.array(list(itertools.product((0, 1), repeat=5)))


def summed_in_a_factor(y):
    factor("fit", dist.Normal(sample("k", dist.Categorical(jnp.ones(6) / 6))).log_prob(y).sum())


def as_one_event(y):
    sample("y", dist.Normal(sample("on", dist.Bernoulli(0.5).expand([5]).to_event(1))), obs=y)


def cells_that_read_each_other(y):
    with plate("rows", 5):
        on = sample("on", dist.Bernoulli(0.5))
        sample("y", dist.Normal(on.mean(axis=-1, keepdims=True)), obs=y)


def without_a_plate(y):
    sample("y", dist.Normal(jnp.arange(5) < sample("k", dist.DiscreteUniform(0, 5))), obs=y)


def in_a_plate(y):
    with plate("rows", 5):
        sample("y", dist.Normal(sample("on", dist.Bernoulli(0.5))), obs=y)


def markov(y):
    def step(last, seen):
        on = sample("on", dist.Bernoulli(0.5 + 0 * last))
        sample("y", dist.Normal(on), obs=seen)
        return on, None

    scan(step, 0, jnp.asarray(y))


@pytest.mark.parametrize(
    ("model", "means", "is_listed"),
    [
        (summed_in_a_factor, np.arange(6)[:, None], True),
        (as_one_event, BITS, True),
        (cells_that_read_each_other, BITS.mean(axis=1, keepdims=True), True),
        (without_a_plate, np.arange(5) < np.arange(6)[:, None], True),
        (in_a_plate, BITS, False),
        (markov, BITS, False),
    ],
)
def test_the_sum_is_that_over_all_values(model, means, is_listed):
    exact = special.logsumexp(stats.norm.logpdf(Y, means).sum(axis=1)) - np.log(len(means))
    estimate = lambda y: jaxnc.evidence(key(0), Target.from_numpyro(model, y))
    assert Target.from_numpyro(model, Y).model.current().sites.is_listed == is_listed
    for result in estimate(Y), jax.jit(estimate)(Y):
        assert result.ok and result.log_z == pytest.approx(exact)


def test_too_many_values_that_cannot_be_enumerated_are_refused():
    def model():
        with plate("rows", 40):
            on = sample("on", dist.Bernoulli(0.5))
        sample("y", dist.Normal(on.sum()), obs=3.0)

    with pytest.raises(ValueError, match="more than 4,096 combinations.*changes the model"):
        jaxnc.evidence(key(0), Target.from_numpyro(model))


def index_model():
    kind = sample("kind", dist.Categorical(jnp.array([0.2, 0.3, 0.5])))
    sample("heads", dist.Binomial(20, sample("rate", dist.Beta(2.0 + 3 * kind, 4.0))), obs=14)


def test_values_and_regions_of_an_index():
    each = stats.betabinom.logpmf(14, 20, [2, 5, 8], 4)
    asked = {"first": {"kind": 0}, "others": lambda x: x["kind"] > 0}
    result = jaxnc.hypotheses(key(0), Target.from_numpyro(index_model), asked)
    exact = special.logsumexp(each[1:], b=[3 / 8, 5 / 8]) - each[0]
    assert_matches(result.log_bayes_factor("others", "first"), exact, 0.02)
    with pytest.raises(ValueError, match="whole numbers from 0 to 2"):
        jaxnc.hypotheses(key(0), Target.from_numpyro(index_model), {"a": {"kind": 3}, "b": None})


@pytest.mark.parametrize("is_read", [False, True])
def test_a_masked_cell_is_a_flat_prior_only_if_it_is_read(is_read):
    def model():
        with plate("rows", 2):
            on = sample("on", dist.Bernoulli(0.9).mask(np.array([True, False])))
            sample("y", dist.Normal(on).mask(np.array([True, is_read])), obs=Y[:2])

    result = jaxnc.evidence(key(0), Target.from_numpyro(model))
    terms = stats.norm.pdf(Y[:2, None], [0, 1])
    assert result.log_z == pytest.approx(np.log(terms[0] @ [0.1, 0.9] * terms[1].sum() ** is_read))
    assert (Flag.CONDITIONAL in result.status) == is_read


def test_a_hidden_state_may_index_an_unconstrained_site_within_a_scan():
    y = np.random.default_rng(0).normal(size=14)

    def model():
        with plate("states", 2):
            means = sample("means", dist.Normal())

        def step(last, seen):
            state = sample("state", dist.Bernoulli(0.5 + 0 * last))
            sample("y", dist.Normal(means[state]), obs=seen)
            return state, None

        scan(step, 0, y)

    means = np.array([-0.5, 1.0])
    exact = np.log(stats.norm.pdf(y[:, None], means).mean(axis=1)).sum()
    found = Target.from_numpyro(model).log_density({"means": means})
    assert np.isclose(found, exact + stats.norm.logpdf(means).sum())
