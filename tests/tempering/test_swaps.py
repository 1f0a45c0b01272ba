"""Exact invariance of the swaps, over all 24 ways of placing four states on four rungs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import key

from jaxnc.tempering import distance_weight, swaps

BETAS, LOGS = jnp.array([1.0, 0.6, 0.3, 0.1]), jnp.array([0.0, -1.0, -2.5, -5.0])
POSITIONS = jnp.array([[0.0], [2.0], [0.5], [-1.0]])
ORDERS = np.array(list(itertools.permutations(range(4))))
EXACT = special.softmax(np.asarray(LOGS)[ORDERS] @ np.asarray(BETAS))
COUNT = 200_000


def p_value_after(strategy):
    def swap(index, states):
        k = jax.random.fold_in(key(0), index)
        if strategy == "even-odd":
            source, _ = swaps.even_odd_swaps(k, index, BETAS, 4, LOGS[states])
        else:
            source, _ = swaps.weighted_swap(k, strategy, BETAS, 4, POSITIONS[states], LOGS[states])
        return jnp.take_along_axis(states, source, axis=0)

    start = ORDERS[np.random.default_rng(0).choice(24, COUNT, p=EXACT)].T
    end = np.asarray(jax.jit(lambda states: jax.lax.fori_loop(0, 5, swap, states))(start))
    assert np.mean(np.any(end != start, axis=0)) > 0.5
    counts = np.bincount(4 ** np.arange(4) @ end, minlength=256)[ORDERS @ 4 ** np.arange(4)]
    return stats.chisquare(counts, COUNT * EXACT).pvalue


@pytest.mark.parametrize(
    "strategy",
    [
        "even-odd",
        *swaps.STRATEGIES,
        lambda cold, hot: jnp.exp(cold.position[0]),
        distance_weight(lambda a, b: jnp.abs(a - b)[0]),
    ],
)
def test_swaps_are_invariant(strategy):
    assert p_value_after(strategy) > 1e-4


@pytest.mark.parametrize("strategy", ["II", "III"])
def test_the_test_rejects_swaps_without_the_normalising_correction(strategy, monkeypatch):
    monkeypatch.setattr(jax.nn, "log_softmax", lambda logs: logs)
    assert p_value_after(strategy) < 1e-6
