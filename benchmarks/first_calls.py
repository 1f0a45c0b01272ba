"""The wait for one call, compiling included. Each row has a process of its own."""

import argparse
import functools
import statistics
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxnc
from benchmarks import fits, keplerian
from benchmarks.common import in_a_new_process, main, peak_gigabytes, show, timed, timed_nuts


def _nuts(model: object, *args: object) -> tuple[object, float]:
    mcmc, seconds = timed_nuts(model, *args)
    return mcmc.get_samples(), seconds


def _seconds(target: jaxnc.Target, draws: object, method: jaxnc.EvidenceMethod) -> float:
    jax.clear_caches()
    return timed(lambda: jaxnc.evidence(jax.random.key(1), target, draws, method=method))[1]


def _one_call(index: int, with_draws: bool) -> list[float]:
    """The seconds of NUTS, and of a call after it or before it; and the programs of that call."""
    model, programs = (*fits.WELL_BEHAVED, *fits.TROUBLESOME)[index]().model, []
    warnings.simplefilter("ignore", jaxnc.ReliabilityWarning)
    draws, sampling = _nuts(model) if with_draws else (None, 0.0)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: programs.append(event.endswith("backend_compile_duration"))
    )
    key = jax.random.key(1)
    seconds = timed(lambda: jaxnc.evidence(key, jaxnc.Target.from_numpyro(model), draws))[1]
    return [sampling, seconds, sum(programs)]


def _first_calls(options: argparse.Namespace, models: tuple, first: int) -> None:
    show("model", "NUTS", "with its draws", "without draws", "programs with", "without")
    times = []
    for index, make in enumerate(models, first):
        if options.only in make.__name__:
            given, none = (in_a_new_process(_one_call, index, x) for x in (True, False))
            times.append([*given[:2], none[1]])
            show(make.__name__, *times[-1], given[2], none[2])
    ratios = np.array(times) / np.array(times)[:, :1]
    show("÷ NUTS, geometric mean", *map(statistics.geometric_mean, ratios.T))


def default(options: argparse.Namespace) -> None:
    """Seconds for the default on the well-behaved real fits."""
    _first_calls(options, fits.WELL_BEHAVED, 0)


def repairs(options: argparse.Namespace) -> None:
    """The same on the fits with copies, several modes or a funnel."""
    _first_calls(options, fits.TROUBLESOME, len(fits.WELL_BEHAVED))


def _regression(size: int) -> None:
    x = np.random.default_rng(size).normal(size=(size, 2))
    slopes = numpyro.sample("slopes", dist.Normal().expand([2]).to_event(1))
    numpyro.sample("y", dist.Normal(x @ slopes), obs=x.sum(axis=1))


def many_models(options: argparse.Namespace) -> None:
    """The memory of one process, over regressions that each have another number of rows."""
    show("models", "most GB so far")
    for size in range(1, 1 + (options.replicates or 1000)):
        jaxnc.evidence(jax.random.key(0), jaxnc.Target.from_numpyro(_regression, size))
        if size in (1, 10, 30) or not size % 100:
            show(size, peak_gigabytes())


def _with_rows(size: int) -> list[float]:
    result, seconds = timed(
        lambda: jaxnc.evidence(jax.random.key(0), jaxnc.Target.from_numpyro(_regression, size))
    )
    return [seconds, int(result.num_evaluations), bool(result.ok)]


def rows(options: argparse.Namespace) -> None:
    """Seconds for a linear regression without draws, as its rows grow."""
    show("rows", "s", "evaluations", "ok")
    for size in 10_000, 100_000, 1_000_000:
        show(size, *in_a_new_process(_with_rows, size))


def _one_method(name: str) -> list[float]:
    problem, method = jaxnc.problems.eight_schools(), getattr(jaxnc, name)()
    draws, sampling = _nuts(problem.facts["model"], *problem.facts["args"])
    first = _seconds(problem.target, None if method.draws == "unused" else draws, method)
    return [sampling, first, first / sampling]


def methods(options: argparse.Namespace) -> None:
    """Seconds for named methods on eight schools."""
    show("method", "NUTS", "first call", "ratio")
    names = "WarpIII WarpU Saris AnnealedImportance Multicanonical SteppingStone"
    for name in filter(lambda name: options.only in name, names.split()):
        show(name, *in_a_new_process(_one_method, name))


def _one_orbit(periods: tuple[float, float], limit: float | None) -> list[object]:
    warnings.simplefilter("ignore", jaxnc.ReliabilityWarning)
    target = jaxnc.Target.from_numpyro(keplerian.model, *keplerian.velocities(), periods)
    run = functools.partial(jaxnc.evidence, method=jaxnc.Auto(max_seconds=limit))
    result, seconds = timed(lambda: run(jax.random.key(0), target))
    error, flags = float(result.log_z) - keplerian.log_z(periods), result.status.flags
    return [seconds, error, float(result.stderr), int(result.num_evaluations), flags, result.method]


def orbit(options: argparse.Namespace) -> None:
    """One planet and 200 radial velocities, without draws."""
    show("periods", "max_seconds", "seconds", "error", "stderr", "evaluations", "flags", "method")
    for periods, limit in ((15, 20), None), ((1.5, 1000), None), ((1.5, 1000), 10.0):
        if options.only in f"{periods} {limit}":
            show(periods, limit, *in_a_new_process(_one_orbit, periods, limit))


if __name__ == "__main__":
    main(__doc__, [default, repairs, many_models, rows, methods, orbit])
