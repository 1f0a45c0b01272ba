"""Batches of mixed models through `replicate`, in float32 at an error of 0.02."""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, plate, sample

import jaxnc
from benchmarks.common import in_a_new_process, main, show, timed, timed_nuts
from jaxnc.auto.batch.compiled import by_key
from jaxnc.auto.batch.runner import NUM_PILOTS, Runner

_AUTO = jaxnc.Auto(target_stderr=0.02)
_PREDICTOR = np.random.default_rng(0).normal(size=(30, 6))
_TIMES = np.linspace(-1, 1, 10)


def _logistic(y: jax.Array | None = None) -> jax.Array:
    fixed = sample("level", dist.Normal()) + sample("slope", dist.Normal()) * _PREDICTOR
    scale = sample("scale", dist.HalfNormal())
    with plate("groups", len(_PREDICTOR)):
        effects = scale * sample("effects", dist.Normal())
    return sample("y", dist.Bernoulli(logits=fixed + effects[:, None]), obs=y)


def _correlated(y: jax.Array | None = None, has_slope: bool = True) -> jax.Array:
    slope = sample("slope", dist.Normal()) if has_slope else 0
    fixed = sample("level", dist.Normal()) + slope * _TIMES
    scales = sample("scales", dist.HalfNormal().expand([2]).to_event(1))
    root = scales[:, None] * sample("root", dist.LKJCholesky(2, 2.0))
    with plate("groups", 18):
        own = sample("own", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root))
    means = fixed + own[:, :1] + own[:, 1:] * _TIMES
    return sample("y", dist.Normal(means, sample("noise", dist.LogNormal(-0.5, 0.3))), obs=y)


def _evidence(key: jax.Array) -> jaxnc.Evidence:
    data_key, key = jax.random.split(key)
    target = jaxnc.Target.from_numpyro(_logistic, handlers.seed(_logistic, data_key)())
    return jaxnc.evidence(key, target, method=_AUTO)


def _bayes_factor(key: jax.Array) -> jaxnc.Ratio:
    data_key, key = jax.random.split(key)
    y = handlers.seed(_correlated, data_key)()
    targets = (jaxnc.Target.from_numpyro(_correlated, y, x) for x in (True, False))
    return jaxnc.log_ratio(key, *targets, method=_AUTO)


def _whole_batch(count: int) -> list[float]:
    jax.config.update("jax_enable_x64", False)
    sampling = timed_nuts(_logistic, handlers.seed(_logistic, 0)())[1]
    found, seconds = timed(lambda: jaxnc.replicate(jax.random.key(1), _evidence, count))
    return [seconds, seconds / sampling, float(found.ok.mean()), float(np.median(found.stderr))]


def _warm_batch(fn: Callable, count: int) -> list[float]:
    jax.config.update("jax_enable_x64", False)
    indices = np.arange(count)
    runner = Runner(jax.random.key(1), by_key(fn), indices[:NUM_PILOTS])
    run = functools.partial(runner.run, indices, retry=False)
    run()
    table, seconds = timed(run)
    found = table.outputs
    return [1e3 * seconds / count, float(found.ok.mean()), float(np.median(found.stderr))]


def logistic(options: argparse.Namespace) -> None:
    """30 groups of 6 rows, with planning, compiling and retries."""
    show("s", "÷ NUTS", "ok", "median stderr")
    show(*in_a_new_process(_whole_batch, options.replicates or 2000))


def correlated(options: argparse.Namespace) -> None:
    """A Bayes factor for the slope of 18 groups of 10 rows, each with its own line; warm."""
    show("ms each", "ok before retries", "median stderr")
    show(*in_a_new_process(_warm_batch, _bayes_factor, options.replicates or 300))


if __name__ == "__main__":
    main(__doc__, [logistic, correlated])
