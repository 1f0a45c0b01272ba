"""The default on hierarchical models, with draws and without, beside their NUTS runs."""

import argparse

import jax
import numpy as np

import jaxnc
from benchmarks.common import main, peak_gigabytes, show, timed, timed_nuts
from benchmarks.fits import Fit
from benchmarks.hierarchies import FAMILIES, logistic_mixed


def _families(options: argparse.Namespace) -> list:
    return [x for x in FAMILIES if any(word in x.__name__ for word in options.only.split(","))]


def _first_call(
    fit: Fit, draws: dict | None = None, target_stderr: float = 0.01
) -> tuple[str, float]:
    jax.clear_caches()
    method = jaxnc.Auto(target_stderr=target_stderr)
    estimate = lambda: jaxnc.evidence(
        jax.random.key(1), jaxnc.Target.from_numpyro(fit.model), draws, method=method
    )
    result, seconds = timed(estimate)
    flags = " ".join(flag.name for flag in result.status.flags if flag.name != "BUDGET_SPENT")
    return f"{result.log_z - fit.log_z:+.3f} ± {result.stderr:.3f} {flags}", seconds


def against_nuts(options: argparse.Namespace) -> None:
    """2,000 latents. Every time is that of a first call, compilation included."""
    show("family", "NUTS s", "error from its draws", "s", "error from none", "s")
    for make in _families(options):
        fit = make(2000)
        mcmc, seconds = timed_nuts(fit.model)
        draws = mcmc.get_samples()
        show(make.__name__, seconds, *_first_call(fit, draws), *_first_call(fit))


def without_draws(options: argparse.Namespace) -> None:
    """2,000 latents, with no NUTS run."""
    show("family", "error", "s")
    for make in _families(options):
        show(make.__name__, *_first_call(make(2000)))


def ten_times(options: argparse.Namespace) -> None:
    """20,000 latents, without draws. The memory is the most that the process has held so far."""
    show("family", "error", "s", "GB")
    for make in _families(options):
        show(make.__name__, *_first_call(make(20_000)), peak_gigabytes())


def fifty_times(options: argparse.Namespace) -> None:
    """100,000 logistic intercepts, without draws, for an error of 0.05."""
    show("error", "s", "GB")
    show(*_first_call(logistic_mixed(100_000), target_stderr=0.05), peak_gigabytes())


def coverage(options: argparse.Namespace) -> None:
    """Replicates with 300 latents, without draws."""
    show("family", "runs", "ok", "covered", "ok and beyond 4 stderr", "RMSE", "mean stderr")
    for make in _families(options):
        fit, keys = make(300), jax.random.split(jax.random.key(2), options.replicates or 20)
        target = jaxnc.Target.from_numpyro(fit.model)
        results = [jaxnc.evidence(key, target) for key in keys]
        errors, stderr, ok = np.array([(x.log_z - fit.log_z, x.stderr, x.ok) for x in results]).T
        sizes = np.abs(errors) / stderr
        counts = len(keys), ok.sum(), np.sum(sizes < 1.96), np.sum(ok * (sizes > 4))
        show(make.__name__, *map(int, counts), float(np.sqrt(np.mean(errors**2))), stderr.mean())


if __name__ == "__main__":
    main(__doc__, [against_nuts, without_draws, ten_times, fifty_times, coverage])
