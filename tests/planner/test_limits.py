"""Limits on time and memory. The clock is one that the target advances, so nothing is timed."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_matches, compilations, key, log_gamma, log_gamma_draws

import jaxnc
from benchmarks import simulators
from jaxnc.core import evaluator
from jaxnc.runtime import executables
from jaxnc.runtime.cost import cost_of


def test_seconds_become_a_ceiling_on_evaluations(monkeypatch):
    clock = [0.0]

    def simulator(x):
        clock[0] += 0.01 * len(x)
        return np.sum(3 * x - np.exp(x), axis=1)

    monkeypatch.setattr(evaluator, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    target, draws = jaxnc.black_box(simulator, batched=True), log_gamma_draws(key(0), 1000)
    result = jaxnc.evidence(
        key(1), target, draws, method=jaxnc.Auto(target_stderr=1e-4, max_seconds=120)
    )
    assert 80 < clock[0] <= 122 and result.num_evaluations == round(100 * clock[0])
    assert jaxnc.Flag.BUDGET_SPENT in result.status
    assert_matches(result, np.log(4), 0.02)


def test_seconds_are_refused_where_there_is_no_clock():
    run = lambda x: jaxnc.evidence(key(1), log_gamma, x, method=jaxnc.Auto(max_seconds=5))
    with pytest.raises(ValueError, match="no.* inside jit.*max_evaluations"):
        jax.jit(run)(log_gamma_draws(key(0), 1000))
    with pytest.raises(ValueError, match="max_seconds must be positive"):
        jaxnc.Auto(max_seconds=0)


def test_too_few_seconds_buy_no_wrong_value(monkeypatch):
    clock = [0.0]

    def simulator(x):
        clock[0] += 0.01 * len(x)
        return np.logaddexp(-np.sum((x - 6) ** 2, axis=1), -np.sum((x + 6) ** 2, axis=1))

    monkeypatch.setattr(evaluator, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    target, draws = jaxnc.black_box(simulator, batched=True), 6 + log_gamma_draws(key(0), 500, 6)
    with pytest.warns(jaxnc.ReliabilityWarning):
        result = jaxnc.evidence(key(1), target, draws, method=jaxnc.Auto(max_seconds=2))
    assert not result.ok and clock[0] < 2.3


def test_programs_are_shared_by_new_data_and_let_go_in_the_end(monkeypatch):
    monkeypatch.setattr(executables, "_MOST_KEPT", 4)
    executables._kept.clear()
    run = lambda data: jaxnc.evidence(
        key(0), jaxnc.Target(lambda x: -jnp.sum((x - data) ** 2), init=0.0)
    )
    run(np.zeros(3))
    first = [
        weakref.ref(x.run) for k, x in executables._kept.items() if k[0] is evaluator.gradients
    ]
    with compilations() as compiled:
        run(np.ones(3))
    assert first and not compiled
    for size in 4, 5, 6:
        run(np.zeros(size))
    gc.collect()
    assert not any(x() for x in first)


def test_sines_cost_more_than_sums():
    x = jnp.zeros(1000)
    assert cost_of(jnp.sin, x).work > 10 * cost_of(lambda x: x + 1, x).work


def test_the_default_samples_both_of_two_unequal_modes():
    normal = jax.scipy.stats.norm.logpdf
    density = lambda x: jnp.logaddexp(normal(x["a"], -4.0), np.log(3) + normal(x["a"], 6.0, 0.1))
    target = jaxnc.Target(density, init={"a": jnp.array(-4.0)})
    samples = jaxnc.sample(key(0), target, num_draws=4000)
    assert samples.ok and len(np.unique(samples.draws["a"])) > 3000
    for half in np.split(samples.draws["a"], 2):
        assert abs(np.mean(half > 1) - 0.75) < 4.5 * (0.75 * 0.25 / 2000) ** 0.5


@pytest.mark.parametrize("index", [1, 7], ids=["half a look", "a warning that came last"])
def test_a_search_among_unequal_modes_that_a_limit_cuts_short_is_doubted(index):
    simulator, method = simulators.unequal_modes(), jaxnc.Auto(max_evaluations=50_000)
    with pytest.warns(jaxnc.ReliabilityWarning, match="no room to look"):
        jaxnc.evidence(jax.random.split(key(50_000), 10)[index], simulator.target(), method=method)
