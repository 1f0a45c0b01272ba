"""Walkers find the tails that draws cut short, whatever their shape."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import key

import jaxnc
from jaxnc.audit.tails import BLOCK_COST, misses_a_tail
from jaxnc.core.chains import Chains, with_scores
from jaxnc.draws.admission import admit_target
from jaxnc.draws.source import Given, read_source

SHEAR = np.eye(5) + 20 * np.eye(5, k=-1) * (np.arange(5) == 0)


def bent_funnel(x, mixing):
    """Three coordinates lie within exp(x₀) of a curve. `mixing` then shears the whole."""
    x = jnp.linalg.solve(mixing, x)
    curve = jnp.sin(x[1] * np.arange(1, 4))
    return (
        dist.Normal().log_prob(x[:2]).sum()
        + dist.Normal(curve, jnp.exp(x[0])).log_prob(x[2:]).sum()
    )


def verdict(seed, lost, mixing, count=4000, budget=np.inf):
    """On exact draws, less the `lost` share with the lowest x₀."""
    x = np.random.default_rng(seed).normal(size=(count, 5))
    x[:, 0] = stats.norm.ppf(lost + (1 - lost) * stats.norm.cdf(x[:, 0]))
    x[:, 2:] = np.sin(x[:, 1:2] * np.arange(1, 4)) + np.exp(x[:, :1]) * x[:, 2:]
    target = jaxnc.Target(lambda x: bent_funnel(x, mixing), init=jnp.zeros(5))
    density = admit_target(read_source(key(0), target.model, Given(None)))[1]
    points = jnp.asarray(x @ mixing.T)
    chains = with_scores(density, Chains(points[None], density.evaluate(points)[0][None]))
    return jax.device_get(misses_a_tail(key(seed), density, chains, 0.005, budget))


@pytest.mark.parametrize("mixing", [np.eye(5), SHEAR], ids=["plain", "sheared"])
def test_a_bent_neck_is_missed_only_by_draws_that_lack_it(mixing):
    assert all(verdict(seed, 0.03, mixing)[0] for seed in range(8))
    assert not any(verdict(seed, 0.0, mixing)[0] for seed in range(8))


def test_few_draws_may_lack_more_by_chance():
    assert sum(verdict(seed, 0.0, np.eye(5), count=300)[0] for seed in range(20)) <= 1
    assert all(verdict(seed, 0.15, np.eye(5), count=300)[0] for seed in range(4))


@pytest.mark.parametrize("blocks", [0.9, 2.5])
def test_the_walk_keeps_to_its_budget(blocks):
    spent = verdict(0, 0.0, np.eye(5), budget=blocks * BLOCK_COST)[1]
    assert spent == int(blocks) * BLOCK_COST
