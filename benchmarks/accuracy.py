"""How accurate the estimates are, and how honest their error bars."""

import argparse
import collections
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import stats

import jaxnc
from benchmarks import models
from benchmarks.common import main, show, timed
from benchmarks.shapes import SHAPES
from jaxnc import problems
from jaxnc.problems import Problem

HARD: dict[str, Callable[[], Problem]] = {
    "twenty modes": problems.twenty_modes,
    "skew-t mixture": problems.skew_t_mixture,
    "funnel": problems.funnel,
    "correlated 100-d": problems.correlated,
    "Cauchy pairs": problems.cauchy_pairs,
    "correlated 500-d": lambda: problems.correlated(500),
    "banana": problems.banana,
}


def _table(
    options: argparse.Namespace,
    cases: dict[str, Callable[[], Problem]],
    replicates: int,
    num_draws: int,
    **keywords: Any,
) -> None:
    show(
        "problem",
        "replicates",
        "RMSE",
        "bias",
        "mean stderr",
        "covered",
        "flagged",
        "ok but beyond 4 stderr",
        "evaluations",
        "warm s",
        "method",
    )
    for name, make in cases.items():
        if options.only not in name:
            continue
        problem, rows, methods = make(), [], collections.Counter()
        for index in range(options.replicates or replicates):
            draw_key, key = jax.random.split(jax.random.key(index))
            draws = (
                jax.block_until_ready(problem.sample(draw_key, num_draws)) if num_draws else None
            )
            result, seconds = timed(
                functools.partial(jaxnc.evidence, key, problem.target, draws, **keywords)
            )
            rows.append(
                [
                    float(x)
                    for x in (
                        result.log_z - problem.log_z,
                        result.stderr,
                        result.ok,
                        result.num_evaluations,
                        seconds,
                    )
                ]
            )
            methods[result.method] += 1
        errors, stderr, ok, cost, seconds = np.array(rows).T
        scores = np.abs(errors) / stderr
        show(
            name,
            len(rows),
            math.sqrt(np.mean(errors**2)),
            errors.mean(),
            stderr.mean(),
            np.mean(scores < 1.96),
            int(np.sum(ok == 0)),
            int(np.sum((scores > 4) & (ok == 1))),
            cost.mean(),
            np.median(seconds[-(len(rows) - 1) :]),
            methods.most_common(1)[0][0],
        )


def hard(options: argparse.Namespace) -> None:
    """The default, from 4,000 exact draws."""
    _table(options, HARD, 20, 4000)


def starved(options: argparse.Namespace) -> None:
    """The same with a budget of 20,000 evaluations."""
    _table(options, HARD, 20, 4000, method=jaxnc.Auto(max_evaluations=20_000))


def other_shapes(options: argparse.Namespace) -> None:
    """The default on curved, thin, rotated and badly scaled shapes, from 4,000 exact draws."""
    _table(options, SHAPES, 5, 4000)


def published(options: argparse.Namespace) -> None:
    """Jia and Seljak's benchmarks, from 12,000 exact draws."""
    boxed = {
        make.__name__: functools.partial(make, with_prior=True)
        for make in (problems.funnel, problems.cauchy_pairs, problems.banana)
    }
    _table(options, boxed | {"ring": problems.ring}, 10, 12_000)


def warp_u(options: argparse.Namespace) -> None:
    """Warp-U with twenty components, from 4,000 exact draws."""
    _table(options, dict(list(HARD.items())[:2]), 60, 4000, method=jaxnc.WarpU(20))


def without_draws(options: argparse.Namespace) -> None:
    """The default with no draws."""
    cases = {
        "eight schools, a = 4": lambda: problems.eight_schools(4),
        "twenty modes": lambda: problems.twenty_modes(with_prior=True),
        "eggbox": problems.eggbox,
    }
    _table(options, cases, 20, 0)


def _from_normals(multimodal: bool, correlation: float) -> Problem:
    """A target whose draws are an image of Gaussian chains with this lag-one correlation."""
    grid = np.linspace(-12, 12, 48_001)
    modes = (
        ([-5.0, 0.0, 6.0], [0.5, 1.0, 0.7], [0.3, 0.5, 0.2])
        if multimodal
        else ([-0.2, 0.3], [0.9, 1.1], [0.5, 0.5])
    )
    centres, widths, weights = map(np.array, modes)
    cdf = stats.norm.cdf(grid[:, None], centres, widths) @ weights
    margin = lambda x: jax.nn.logsumexp(
        jax.scipy.stats.norm.logpdf(x[:, None], centres, widths), axis=1, b=weights
    )
    dim = 2 if multimodal else 10

    @functools.partial(jax.jit, static_argnums=1)
    def draw(key: jax.Array, count: int) -> jax.Array:
        noise = jax.random.normal(key, (count // 4 + 1, 4, dim))
        step = lambda x, e: (correlation * x + math.sqrt(1 - correlation**2) * e,) * 2
        chains = jnp.swapaxes(jax.lax.scan(step, noise[0], noise[1:])[1], 0, 1)
        return jnp.cumsum(jnp.interp(ndtr(chains.reshape(count, dim)), cdf, grid), axis=1)

    return Problem(jaxnc.Target(lambda x: jnp.sum(margin(jnp.diff(x, prepend=0.0)))), 0.0, draw)


def coverage(options: argparse.Namespace) -> None:
    """The default's 95% intervals, from four chains of 1,000."""
    cases = {
        f"{name}, lag-one correlation {correlation}": functools.partial(
            _from_normals, name == "nine modes", correlation
        )
        for name in ("near-Gaussian 10-d", "nine modes")
        for correlation in (0.0, 0.9)
    }
    _table(options, cases, 400, 4000, num_chains=4)


def gaussian_pair(options: argparse.Namespace) -> None:
    """SARIS from 10,600 MCMC steps, beside the bridge from 5,000 exact draws of each density."""

    def both(first: jaxnc.Target, second: jaxnc.Target, mu: jax.Array, key: jax.Array) -> tuple:
        draw_key, key = jax.random.split(key)
        normals = jax.random.normal(draw_key, (2, 5000, 1))
        bridged = jaxnc.log_ratio(
            key, first, second, normals[0], normals[1] + mu, method=jaxnc.DirectBridge(None)
        )
        return jaxnc.log_ratio(key, first, second, method=jaxnc.Saris()), bridged

    show("μ", "log ratio", "SARIS RMSE", "covered", "flagged", "bridge RMSE", "flagged")
    for mu, log_ratio in [*((mu, 0) for mu in range(1, 11)), (1, -1000), (5, 1000), (10, -1000)]:
        pair = problems.gaussian_pair(mu, log_ratio)
        one = functools.partial(both, pair.numerator.target, pair.denominator.target, float(mu))
        results = jaxnc.replicate(jax.random.key(mu), one, options.replicates or 256)
        saris, bridge = (jaxnc.studies.summarise(result, log_ratio) for result in results)
        show(
            mu,
            log_ratio,
            saris.rmse[0],
            saris.coverage[0],
            saris.flagged[0],
            bridge.rmse[0],
            bridge.flagged[0],
        )


def multicanonical(options: argparse.Namespace) -> None:
    """Multicanonical() on eight schools."""
    cases = {
        f"a = {a}": functools.partial(problems.eight_schools, a, centred=True) for a in (2, 4, 6, 8)
    }
    _table(options, cases, 40, 0, method=jaxnc.Multicanonical())


def tails_and_spins(options: argparse.Namespace) -> None:
    """The χ²(10) density with default settings, and the Ising model by spin flips and by sweeps."""
    facts = problems.chi_square().facts
    num_tails = (options.replicates or 3) if options.only in "χ²(10)" else 0
    for index in range(num_tails):
        found = jaxnc.multicanonical.statistic_density(
            jax.random.key(index), facts["prior"], facts["statistic"]
        )
        errors = np.abs(found.log_probabilities - facts["log_probabilities"](found.edges))
        show("χ²(10)", found, "largest error of the log density", float(errors.max()))
    small, large = problems.ising(8), problems.ising(16)
    stones = jaxnc.SteppingStone(jaxnc.ParallelTempering(move=small.move))
    _table(options, {"Ising 8 × 8": lambda: small}, 3, 0, method=stones)
    _table(
        options,
        {"Ising 16 × 16": lambda: large},
        4,
        0,
        method=jaxnc.Multicanonical(move=large.facts["sweep"], max_evaluations=6 * 10**6),
    )


def _fit_and_report(
    name: str, expected: float, model: Any, *args: Any, num_draws: int = 4000
) -> jaxnc.Evidence:
    draws = jax.block_until_ready(models.nuts(jax.random.key(0), model, *args, num_draws=num_draws))
    result, seconds = timed(
        lambda: jaxnc.evidence(jax.random.key(1), jaxnc.Target.from_numpyro(model, *args), draws)
    )
    show(
        name,
        f"expected {expected:.3f}",
        " ".join(str(result).split()),
        f"first call {seconds:.0f} s",
    )
    return result


def thousand_latents(options: argparse.Namespace) -> None:
    """A hierarchical model with 1,000 latents, from 4,000 NUTS draws."""
    y = np.random.default_rng(0).normal(1.0, math.sqrt(1 + 1.5**2), 1000)
    _fit_and_report("hierarchy", models.hierarchy_log_z(y), models.hierarchy, y)


def _read(options: argparse.Namespace, name: str) -> np.ndarray | None:
    if options.data is None:
        print("Skipped: pass --data.")
        return None
    return np.loadtxt(Path(options.data) / name, delimiter=",", skiprows=1)


def turtles(options: argparse.Namespace) -> None:
    """Hatchling survival (Janzen, Tucker and Paukstis, 2000), from NUTS draws."""
    if (table := _read(options, "turtles.csv")) is None:
        return
    survived, weight, clutch = table.T
    plain = _fit_and_report("turtles", -156.47859, models.turtles, survived, weight, None)
    grouped = _fit_and_report(
        "turtles with clutches",
        -156.71973,
        models.turtles,
        survived,
        weight,
        clutch.astype(int) - 1,
    )
    show("turtles Bayes factor", "expected 1.2727", f"{math.exp(plain.log_z - grouped.log_z):.4f}")


def exchange_rates(options: argparse.Namespace) -> None:
    """Factor models of exchange rates (West and Harrison, 1997), from 12,000 NUTS draws."""
    if (rates := _read(options, "ier.csv")) is None:
        return
    for count, expected in enumerate((-1014.27, -903.45, -905.27), 1):
        if options.only in (name := f"k = {count}"):
            _fit_and_report(name, expected, models.exchange_rates, rates, count, num_draws=12_000)
    # With one factor there are several modes, and a NUTS chain may settle in a minor one.
    target = jaxnc.Target.from_numpyro(models.exchange_rates, rates, 1)
    show("k = 1, without draws", jaxnc.evidence(jax.random.key(1), target))


if __name__ == "__main__":
    main(
        __doc__,
        [
            hard,
            starved,
            other_shapes,
            published,
            warp_u,
            coverage,
            without_draws,
            gaussian_pair,
            multicanonical,
            tails_and_spins,
            thousand_latents,
            turtles,
            exchange_rates,
        ],
    )
