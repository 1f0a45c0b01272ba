"""What differs between a CPU and an accelerator. The accelerator's branches are run on the CPU."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_matches, key, log_gamma

import jaxnc
from benchmarks import waits
from jaxnc.core.evaluator import Evaluator
from jaxnc.mcmc.hmc import without_waits
from jaxnc.numerics import linalg, random
from jaxnc.runtime import control, devices
from jaxnc.tempering import kernel

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("count", [0, 5, 8, 21])
def test_strides_take_each_turn_once_and_in_order(as_on_an_accelerator, count):
    update = lambda turn, total: 3 * total % 1009 + turn
    expected = functools.reduce(lambda total, turn: update(turn, total), range(count), 1)
    going, step = lambda x: x[0] < count, lambda x: (x[0] + 1, update(*x))
    assert control.strided_while(going, step, (jnp.int32(0), jnp.int32(1)), 4)[1] == expected
    total, computed = control.strided_loop(count, 4, update, jnp.int32(1))
    assert total == expected and computed == -(-count // 4) * 4


def test_linear_algebra_of_an_accelerator(as_on_an_accelerator):
    roots = np.tril(np.random.default_rng(0).uniform(0.5, 1.5, (5, 4, 4)))
    np.testing.assert_allclose(linalg.cholesky(jnp.asarray(roots @ roots.mT)), roots, atol=1e-10)
    np.testing.assert_allclose(
        linalg.invert_lower(jnp.asarray(roots)), np.linalg.inv(roots), atol=1e-10
    )


@pytest.mark.parametrize("method", [jaxnc.Saris(), jaxnc.AnnealedBridge(num_steps=10)], ids=type)
def test_estimates_by_the_branches_of_an_accelerator(as_on_an_accelerator, method):
    draws = jnp.log(jax.random.gamma(key(0), 3.0, (2000, 2)))
    assert_matches(jaxnc.evidence(key(1), log_gamma, draws, method=method), np.log(4), 0.05)


@pytest.mark.parametrize("thinning", [1, 3, 7])
def test_a_thinned_scan_records_after_each_row(as_on_an_accelerator, thinning):
    step = lambda total, row, index: 3 * total % 1009 + row + index
    total, expected = 1, []
    for row in range(5):
        for index in range(thinning):
            total = step(total, row, index)
        expected.append(total)
        total += 7
    rows, record = jnp.arange(5, dtype=jnp.int32), lambda total, row: (total + 7, total)
    found = control.thinned_scan(step, record, jnp.int32(1), rows, jnp.int32(thinning))
    assert found[0] == total and found[1].tolist() == expected


def test_all_rungs_at_once_move_as_they_do_in_blocks(as_on_an_accelerator):
    density, move = jaxnc.Target(log_gamma, init=jnp.zeros(2)).density(), jaxnc.mcmc.HMC()
    path, ladder = (
        jaxnc.mcmc.TemperedPath(density, None),
        kernel.Ladder.of(0.8 ** np.arange(12), density, move),
    )
    ladder = dataclasses.replace(ladder, num_active=jnp.int32(8))
    state = kernel.TemperingState.init(path, jax.random.normal(key(0), (12, 3, 2)))
    _, short, fits = without_waits(move, jnp.exp(ladder.log_step_sizes).reshape(3, 4))

    def step(move, wide):
        new, info = kernel.scan_once(
            key(1), state, path, ladder, move, "even-odd", 2, all_at_once=wide
        )
        return new.walkers.position, info.moves.acceptance

    assert fits
    for found, expected in zip(
        *jax.jit(lambda: (step(short, True), step(move, False)))(), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_random_draws_and_factorisations_never_wait_for_the_host(platform):
    def run(k):
        roots = random.normal(random.kernel_key(k), (6, 3, 3), jnp.float32)
        return linalg.invert_lower(linalg.cholesky(roots @ roots.mT))

    traced = jax.jit(run).trace(key(0))
    there, here = (waits.census(waits.lowered(traced, name)) for name in (platform, "cpu"))
    assert there.loops == 0 < here.loops


def _evaluator(limit):
    density = jaxnc.Target(log_gamma, init=jnp.zeros(2)).density()
    return Evaluator(density.model, density.layout, limit)


def test_padding_counts_on_a_cpu():
    model = _evaluator(None)
    model.values(np.zeros((3, 2)))
    assert model.spent == 128


def test_padding_is_free_on_an_accelerator(as_on_an_accelerator):
    model = _evaluator(500)
    for _ in range(100):
        assert model.values(np.zeros((3, 2))).tolist() == [-2.0] * 3
    assert model.spent == 300 and model.left == 200


def test_an_accelerator_gets_a_larger_default_budget(monkeypatch):
    costly = lambda x: -jnp.sum((x - jnp.linspace(0, 1, 100_000)) ** 2)
    density = jaxnc.Target(costly, init=0.0).density()
    budget = density.default_budget(10**7)
    monkeypatch.setenv(devices.PRETEND_ACCELERATOR, "1")
    assert density.default_budget(10**7) > 10 * budget


@pytest.mark.parametrize("limit", [None, 20_000])
def test_the_default_by_the_branches_of_an_accelerator(as_on_an_accelerator, limit):
    problem = jaxnc.problems.eight_schools(centred=True)
    method = jaxnc.Auto(target_stderr=0.05, max_evaluations=limit)
    result = jaxnc.evidence(key(0), jaxnc.Target(log_gamma, init=jnp.zeros(2)), method=method)
    assert_matches(result, np.log(4), 0.05)
    assert result.num_evaluations <= (limit or np.inf)
    assert_matches(jaxnc.evidence(key(0), problem.target), problem.log_z, 0.011)
