"""What jaxnc costs by itself: beyond its evaluations, in tracing, and as problems grow."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnc
from benchmarks import numpy_baselines
from benchmarks.common import fastest, first_and_warm, in_a_new_process, peak_gigabytes, show
from jaxnc import problems
from jaxnc.draws.admission import admit_target
from jaxnc.draws.source import Given, read_source
from jaxnc.numerics import random
from jaxnc.runtime.compiling import options_for_batches

_BLOCK = 4096


def thesis_tempering(problem: problems.Problem) -> Callable[[jax.Array], jax.Array]:
    """One run of five rungs and 10,000 steps, as in the NumPy baselines."""
    sampler = jaxnc.ParallelTempering(
        temperatures=numpy_baselines.TEMPERATURES,
        covariances=numpy_baselines.VARIANCES,
        num_chains=1,
        num_warmup=0,
    )
    return lambda key: jaxnc.sample(key, problem.target, num_draws=10_000, method=sampler).draws


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled as `replicate` would on one device."""
    return jax.jit(function, compiler_options=options_for_batches(False))


def _floor(target: jaxnc.Target, evaluations: int, points: int, uniforms: int = 0) -> float:
    """The time of that many evaluations, normal points and uniforms alone, in ideal batches."""
    key, density, _ = admit_target(read_source(jax.random.key(0), target.model, Given(None)))
    keys = jax.random.split(key, 8)

    def in_blocks(draw: Callable[..., jax.Array], *shape: int) -> Callable[[], jax.Array]:
        blocks = _jit(lambda keys: jax.lax.map(lambda k: draw(k, (_BLOCK, *shape), float), keys))
        return lambda: blocks(keys)

    normals, evaluate = in_blocks(random.normal, density.dim), _jit(lambda x: density.evaluate(x))
    positions = normals().reshape(-1, density.dim)
    parts = (
        (evaluations, lambda: evaluate(positions)),
        (points, normals),
        (uniforms, in_blocks(random.log_uniform)),
    )
    return sum(count * fastest(run) / len(positions) for count, run in parts)


def limits(options: argparse.Namespace) -> None:
    """The fastest call beside its target evaluations and random draws alone, on one device."""
    show("work", "evaluations", "ms", "floor ms", "ratio")
    key, skew, twenty = jax.random.key(0), problems.skew_t_mixture(), problems.twenty_modes()
    cases = {
        "WarpIII, twenty modes": (twenty, jaxnc.WarpIII()),
        "WarpIII, skew-t": (skew, jaxnc.WarpIII()),
        "WarpIII, funnel": (problems.funnel(), jaxnc.WarpIII()),
        "WarpIII, correlated 100-d": (problems.correlated(), jaxnc.WarpIII()),
        "WarpU, skew-t": (skew, jaxnc.WarpU(20)),
    }
    for name, (problem, method) in cases.items():
        draws = problem.sample(key, 4000)
        # Under `jit`, so that the target is not traced again at each call.
        estimate = _jit(functools.partial(jaxnc.evidence, key, problem.target, method=method))
        run = functools.partial(estimate, draws)
        seconds, cost = fastest(run, 30), int(run().num_evaluations)
        floor = _floor(problem.target, cost, 4000)
        show(name, cost, 1e3 * seconds, 1e3 * floor, seconds / floor)
    temper, keys = _jit(jax.vmap(thesis_tempering(twenty))), jax.random.split(key, 256)
    seconds = fastest(lambda: temper(keys), 6) / len(keys)
    # Each of the 10,000 steps moves five rungs and proposes two swaps.
    floor = _floor(twenty.target, 50_000, 50_000, 70_000)
    show("tempering, twenty modes", 50_000, 1e3 * seconds, 1e3 * floor, seconds / floor)


def tracing(options: argparse.Namespace) -> None:
    """What tracing the target anew adds to a warm call of `WarpIII`, and the user's own `jit`."""
    show("target", "the trace ms", "warm call ms", "under the user's jit ms")
    for name, problem in ("a function", problems.funnel()), ("NumPyro", problems.eight_schools()):
        key, model = jax.random.key(0), problem.target.model
        draws = problem.sample(key, 4000)
        point = jax.tree.map(lambda x: x[0], draws)
        run = functools.partial(jaxnc.evidence, key, problem.target, method=jaxnc.WarpIII())
        calls = (
            lambda model=model, point=point: model.current().trace_at(point),
            functools.partial(run, draws),
            functools.partial(_jit(run), draws),
        )
        show(name, *(1e3 * fastest(call, 30) for call in calls))


def _warp_u(num_draws: int, dim: int, size: int) -> Callable[[], Any]:
    draws, method = (
        np.random.default_rng(0).normal(size=(num_draws, dim)),
        jaxnc.WarpU(size, em=jaxnc.proposals.EM(tolerance=0, max_iterations=30)),
    )
    target = lambda x: -0.5 * jnp.sum(x**2)
    return lambda: jaxnc.evidence(jax.random.key(0), target, draws, method=method)


def _many_observations(count: int) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(count, 3)), rng.normal(size=count)
    draws = rng.multivariate_normal(np.linalg.solve(x.T @ x, x.T @ y), np.linalg.inv(x.T @ x), 4000)
    target = jax.tree_util.Partial(
        lambda x, y, slopes: -0.5 * jnp.sum((y - x @ slopes) ** 2), jnp.asarray(x), jnp.asarray(y)
    )
    return lambda: jaxnc.evidence(jax.random.key(0), target, draws)


def _tilting(rows: int) -> Callable[[], Any]:
    table = np.random.default_rng(0).normal(size=(rows, 20))
    return lambda: jaxnc.tilt(table, np.full(20, 0.1))


def _measure(make: Callable[..., Callable[[], Any]], *sizes: int) -> tuple[float, float]:
    seconds = first_and_warm(make(*sizes), 1)[1]
    return seconds, peak_gigabytes()


def growth(options: argparse.Namespace) -> None:
    """Warm time and the process's peak memory, each in a process of its own."""
    cases = {
        "WarpU: 4,000 draws, 10-d, K = 10": (_warp_u, 4000, 10, 10),
        "WarpU: 10× the draws": (_warp_u, 40_000, 10, 10),
        "WarpU: 10× the dimensions": (_warp_u, 4000, 100, 10),
        "WarpU: 10× the components": (_warp_u, 4000, 10, 100),
        "WarpU: 100,000 draws, 4-d, K = 100": (_warp_u, 100_000, 4, 100),
        "Auto: 100,000 observations": (_many_observations, 100_000),
        "tilt: 100,000 × 20": (_tilting, 100_000),
        "tilt: 1,000,000 × 20": (_tilting, 1_000_000),
    }
    show("work", "warm s", "peak GB")
    for name, case in cases.items():
        if options.only in name:
            show(name, *in_a_new_process(_measure, *case))
