"""Every method under jit and vmap in float32, and lowered for accelerators.

float64 is switched on here, so any constant that would promote the input shows.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from support import assert_matches, key, log_gamma, log_gamma_draws

import jaxnc
from benchmarks import waits
from jaxnc.proposals import EM

LOG_Z = 2 * math.log(2)
F32 = jnp.float32


def log_likelihood(x):
    return log_gamma(x) - jnp.sum(dist.Normal(0.0, 2.0).log_prob(x))


def target():
    return jaxnc.Target.from_prior(dist.Normal(jnp.zeros(2, F32), F32(2)), log_likelihood)


def evidence(method, k):
    draws = None if method.draws == "unused" else log_gamma_draws(k, 1200, dtype=F32)
    return jaxnc.evidence(k, target(), draws, method=method)


def ratio(method, k):
    draws = log_gamma_draws(k, 2400, dtype=F32).reshape(2, 1200, 2)
    given = draws if isinstance(method, jaxnc.DirectBridge) else ()
    return jaxnc.log_ratio(
        k,
        target(),
        jaxnc.Target(lambda x: log_gamma(x) - LOG_Z, init=draws[0, 0]),
        *given,
        method=method,
    )


SHORT = jaxnc.ParallelTempering(num_warmup=100, population=64, jumps=False)
CASES = {
    "WarpI": (evidence, jaxnc.WarpI()),
    "WarpII": (evidence, jaxnc.WarpII(bridge="geometric")),
    "WarpIII": (evidence, jaxnc.WarpIII(fit="scores")),
    "WarpU": (evidence, jaxnc.WarpU(3, then="III", em=EM(covariance="full", df=8.0))),
    "MixtureBridge": (evidence, jaxnc.MixtureBridge(3, em=EM(start="paper"))),
    "StochasticWarpU": (evidence, jaxnc.StochasticWarpU(3)),
    "AnnealedBridge": (evidence, jaxnc.AnnealedBridge(num_steps=10)),
    "Auto": (evidence, jaxnc.Auto(max_evaluations=200_000)),
    "Saris": (evidence, jaxnc.Saris()),
    "SteppingStone": (evidence, jaxnc.SteppingStone(SHORT, num_draws=4000)),
    "Multicanonical": (evidence, jaxnc.Multicanonical(max_evaluations=150_000, max_bins=32)),
    "AnnealedImportance": (evidence, jaxnc.AnnealedImportance(max_evaluations=100_000)),
    "AdaptiveImportance": (evidence, jaxnc.AdaptiveImportance(target_stderr=0.03)),
    "PriorMonteCarlo": (evidence, jaxnc.PriorMonteCarlo(10_000)),
    "DirectBridge": (ratio, jaxnc.DirectBridge(jaxnc.WarpU(2))),
    "RatioImportance": (ratio, jaxnc.RatioImportance(num_steps=1000)),
}


# Loops and branches whose course is known only at run time, and how deeply they nest. At each, an
# accelerator waits for its host. Lower a figure when you can; `benchmarks.waits` counts the waits.
RUN_TIME_CONTROL = {
    "WarpI": (2, 0, 1),
    "WarpII": (2, 0, 1),
    "WarpIII": (2, 0, 1),
    "WarpU": (3, 0, 1),
    "MixtureBridge": (3, 0, 1),
    "StochasticWarpU": (3, 0, 1),
    "AnnealedBridge": (5, 0, 3),
    "Auto": (14, 1, 4),
    "Saris": (3, 0, 1),
    "SteppingStone": (4, 0, 2),
    "Multicanonical": (3, 1, 2),
    "AnnealedImportance": (7, 0, 2),
    "AdaptiveImportance": (13, 1, 4),
    "PriorMonteCarlo": (0, 0, 0),
    "DirectBridge": (5, 0, 1),
    "RatioImportance": (2, 0, 1),
}


def assert_no_callback(module):
    assert "callback" not in str(module) and "outfeed" not in str(module)


def assert_lowers_for_accelerators(function, *arguments):
    assert_no_callback(
        jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    )


@pytest.mark.parametrize("name", CASES)
def test_float32_under_jit_and_vmap(name):
    run = jax.jit(jax.vmap(functools.partial(*CASES[name])))
    keys = jax.random.split(key(0), 3)
    results = run(keys)
    assert results.value.dtype == results.stderr.dtype == F32
    assert_matches(results, LOG_Z, 0.1)
    for platform in ("cuda", "tpu"):
        module = waits.lowered(run.trace(keys), platform)
        assert_no_callback(module)
        assert waits.census(module) == RUN_TIME_CONTROL[name]


@pytest.mark.parametrize(
    "sampler",
    [
        pytest.param(jaxnc.ParallelTempering(population=64), marks=pytest.mark.slow),
        jaxnc.WarpUSampler(2),
    ],
    ids=["tempering", "warp-u"],
)
def test_samplers_without_float64(sampler):
    with jax.enable_x64(False):
        plain = jaxnc.Target(log_gamma, init=jnp.zeros(2))
        run = jax.jit(
            jax.vmap(lambda k: jaxnc.sample(k, plain, num_draws=4000, method=sampler).draws)
        )
        keys = jax.random.split(key(0), 2)
        draws = run(keys)
        assert draws.dtype == F32
        np.testing.assert_allclose(jnp.exp(draws).mean(axis=1), 3.0, atol=0.2)
        assert_lowers_for_accelerators(run, keys)


@pytest.mark.slow
def test_the_other_kernels_lower_without_float64():
    with jax.enable_x64(False):
        model, chi = jaxnc.problems.missing_covariates(), jaxnc.problems.chi_square().facts

        def run(k):
            table = jax.random.normal(k, (100, 2))
            return jax.tree.leaves(
                [
                    jaxnc.evidence(k, target()),
                    jaxnc.tilt(table, jnp.zeros(2), nearest=True),
                    jaxnc.saris.likelihood_ratio_test(k, model.null, model.alternative),
                    jaxnc.multicanonical.statistic_density(k, chi["prior"], chi["statistic"]),
                ]
            )

        assert_lowers_for_accelerators(jax.jit(run), key(0))
