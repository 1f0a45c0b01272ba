"""Timing, and the command line that all benchmarks share."""

import argparse
import concurrent.futures
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
from numpyro.infer import MCMC, NUTS

import jaxnc

VERDICTS = ("right", "flagged", "wrong")
Section = Callable[[argparse.Namespace], None]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its wall time once the device has finished."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def timed_nuts(model: Callable, *arguments: object) -> tuple[MCMC, float]:
    """The yardstick: a run with 1,000 steps of warm-up and 4,000 draws, and its time."""
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=4000, progress_bar=False)
    run = lambda: (mcmc.run(jax.random.key(0), *arguments), mcmc.get_samples())
    return mcmc, timed(run)[1]


def first_and_warm(function: Callable[[], Any], repeats: int = 7) -> tuple[float, float]:
    """The time of the first call, and the median of the calls after it."""
    first = timed(function)[1]
    return first, statistics.median(timed(function)[1] for _ in range(repeats))


def fastest(function: Callable[[], Any], repeats: int = 60) -> float:
    """The least time of several calls, which other work on the machine disturbs least."""
    return min(timed(function)[1] for _ in range(repeats))


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    jax.config.update("jax_enable_x64", True)
    return function(*arguments)


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` in float64, with nothing compiled or allocated before it."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_float64, function, *arguments).result()


def verdict(result: jaxnc.Evidence, exact: float) -> str:
    """One of `VERDICTS`. A right result is `ok`, and within four standard errors."""
    close = abs(float(result.log_z) - exact) <= 4 * result.stderr
    return "flagged" if not result.ok else "right" if close else "wrong"


def show(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def main(description: str | None, sections: list[Section]) -> None:
    """Run the sections named on the command line, or all of them, in float64."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of: {', '.join(named)}"
    )
    parser.add_argument("--replicates", type=int, help="in place of each section's own number")
    parser.add_argument("--only", default="", help="run only the rows whose name holds this")
    parser.add_argument("--cap", type=float, default=120, help="seconds for a peer on one problem")
    parser.add_argument(
        "--data", help="a folder with turtles.csv and ier.csv, from R's bridgesampling"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(named):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {list(named)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxnc.ReliabilityWarning)
    device = jax.devices()[0].device_kind
    print(
        f"{device}, {os.cpu_count()} cores,",
        f"Python {platform.python_version()}, JAX {jax.__version__}",
    )
    for name in options.sections or named:
        print(f"\n## {name}: {named[name].__doc__}", flush=True)
        named[name](options)
