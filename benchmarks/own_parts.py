"""What the hand-written replacements for parts of JAX gain on a whole call."""

import argparse
import concurrent.futures
import multiprocessing

import jax
import jax.numpy as jnp

import jaxnc
from benchmarks.common import fastest, peak_gigabytes, show, timed
from jaxnc import problems
from jaxnc.numerics import threefry
from jaxnc.runtime import cost


def _use_jaxs_generator() -> None:
    threefry.UNROLLED = "threefry2x32"

    def bits(words: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        keys = jax.random.wrap_key_data(words.reshape(2, -1).T, impl="threefry2x32")
        rows = jax.vmap(lambda key: jax.random.bits(key, (max(shape),), jnp.uint32))(keys)
        return rows[0] if len(shape) == 1 else rows.T if words.shape[-1] > 1 else rows

    threefry.bits = bits


def _ignore_the_cost() -> None:
    """Without a footprint, all the points are evaluated at once."""
    measure = cost.measure
    cost.measure = lambda *args: (measure(*args)[0]._replace(footprint=0), measure(*args)[1])


def _call(part: str) -> tuple[jaxnc.Target, jax.Array | None, jaxnc.EvidenceMethod]:
    key = jax.random.key(0)
    if part == "threefry":
        return problems.eight_schools().target, None, jaxnc.Multicanonical()
    x, draws = jax.random.normal(key, (20_000, 3)), jax.random.normal(key, (4000, 3)) / 141
    return (
        jaxnc.Target(lambda slopes: -jnp.sum(jnp.cosh(x @ slopes))),
        draws,
        jaxnc.WarpIII(),
    )


_REPLACEMENTS = {
    "threefry": _use_jaxs_generator,
    "cost": _ignore_the_cost,
}


def _time(part: str, own: bool) -> tuple[float, float, float]:
    jax.config.update("jax_enable_x64", True)
    if not own:
        _REPLACEMENTS[part]()
    target, draws, method = _call(part)
    run = lambda: jaxnc.evidence(jax.random.key(1), target, draws, method=method)
    return timed(run)[1], fastest(run, 9), peak_gigabytes()


def own_parts(options: argparse.Namespace) -> None:
    """A call with each hand-written part and without it, each in a process of its own."""
    show("part", "first call s", "without it", "warm s", "without it", "peak GB", "without it")
    for part in (part for part in _REPLACEMENTS if options.only in part):
        times = []
        for own in (True, False):
            context = multiprocessing.get_context("spawn")
            with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                times.append(pool.submit(_time, part, own).result())
        show(part, *(each[index] for index in range(3) for each in times))
