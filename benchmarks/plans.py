"""Plans over many data sets: their accuracy, and their time with planning and compiling."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxnc
from benchmarks.batches import FAMILIES
from benchmarks.common import fastest, in_a_new_process, main, show, timed, timed_nuts
from jaxnc.auto.batch.compiled import Batches, by_key
from jaxnc.studies.design import logistic_models, simulate_logistic

AUTO = jaxnc.Auto(target_stderr=0.02)


def _chosen(options: argparse.Namespace) -> list[str]:
    return [name for name in FAMILIES if options.only in name]


def accuracy(options: argparse.Namespace) -> None:
    """Data sets from the prior, in float32, with a plan from one more of them."""
    show("family", "ok", "95% intervals cover", "ok and beyond 4 stderr", "RMSE", "evaluations")
    for name in _chosen(options):
        family, count = FAMILIES[name](), options.replicates or 1000
        with jax.enable_x64(False):
            plan = AUTO.plan(
                jax.random.key(1224), family.target(family.simulate(jax.random.key(1225)))
            )

            def one(key: jax.Array, family: object = family, plan: object = plan) -> tuple:
                data_key, key = jax.random.split(key)
                y = family.simulate(data_key)
                return y, jaxnc.evidence(key, family.target(y), method=plan)

            data, results = jax.device_get(jaxnc.replicate(jax.random.key(1226), one, count))
        errors, ok = results.log_z - [family.log_z(y.astype(float)) for y in data], results.ok
        scores, rmse = abs(errors / results.stderr)[ok], np.sqrt(np.mean(errors[ok] ** 2))
        show(
            name,
            ok.sum(),
            np.mean(scores < 1.96),
            np.sum(scores > 4),
            rmse,
            results.num_evaluations[0],
        )


def _one_timing(name: str) -> list[float]:
    jax.config.update("jax_enable_x64", False)
    family = FAMILIES[name]()
    y = family.simulate(jax.random.key(0))
    sampling = timed_nuts(family.model, y)[1]
    plan, planning = timed(lambda: AUTO.plan(jax.random.key(1), family.target(y)))
    one = lambda key: jaxnc.evidence(key, family.target(family.simulate(key)), method=plan)
    batches, compiling = timed(lambda: Batches(jax.random.key(2), by_key(one), 1000, None))
    warm = fastest(lambda: batches.of(np.arange(batches.size)), 3) / batches.size
    return [sampling, planning, compiling, (planning + compiling) / sampling, 1e3 * warm]


def timing(options: argparse.Namespace) -> None:
    """Each family in float32, in a process of its own. The warm time is that of one core."""
    show("family", "NUTS, s", "planning", "compiling", "both ÷ NUTS", "warm, ms")
    for name in _chosen(options):
        show(name, *in_a_new_process(_one_timing, name))


def _pair(key: jax.Array) -> tuple[jaxnc.Target, jaxnc.Target]:
    return logistic_models(*simulate_logistic(key, 200, 5, 0.5))


def _by_nuts(key: jax.Array) -> list[jaxnc.Evidence]:
    results = []
    for target in _pair(key):
        density = target.density()
        kernel = NUTS(potential_fn=lambda x, density=density: -density.log_density(x))
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
        mcmc.run(key, init_params=jnp.zeros(density.dim))
        results.append(jaxnc.evidence(key, target, mcmc.get_samples(), method=jaxnc.WarpIII()))
    return results


def _design_study(count: int) -> list[float]:
    jax.config.update("jax_enable_x64", False)

    def study() -> jaxnc.Ratio:
        plan = AUTO.plan(jax.random.key(1), _pair(jax.random.key(2)))
        one = lambda key: jaxnc.log_ratio(jax.random.fold_in(key, 1), *_pair(key), method=plan)
        return jaxnc.replicate(jax.random.key(0), one, count)

    found, seconds = timed(study)
    nuts, keys = jax.jit(_by_nuts), jax.random.split(jax.random.key(1), 21)
    each = float(np.mean([timed(functools.partial(nuts, key))[1] for key in keys][1:]))
    error = float(np.median(found.diagnostics["stderr0"]))
    return [seconds, float(found.ok.mean()), error, each, each * count / seconds]


def design_study(options: argparse.Namespace) -> None:
    """Logistic regressions of 200 simulated rows, with 5 predictors and with 4, in float32."""
    show("s in all", "ok", "median stderr", "NUTS and Warp-III, warm s for each", "ratio of rates")
    show(*in_a_new_process(_design_study, options.replicates or 10_000))


def _regression(design: np.ndarray, y: np.ndarray) -> None:
    slopes = numpyro.sample("slopes", dist.Normal(0, 0.5).expand(design.shape[1:]).to_event(1))
    numpyro.sample(
        "y", dist.Normal(design @ slopes, numpyro.sample("noise", dist.HalfNormal())), obs=y
    )


def _calibration(count: int) -> list[object]:
    design, y = np.split(np.random.default_rng(0).normal(size=(50, 4)), [3], axis=1)
    sampling = timed_nuts(_regression, design, y[:, 0])[1]
    targets = {
        str(k): jaxnc.Target.from_numpyro(_regression, design[:, :k], y[:, 0]) for k in (2, 3)
    }
    found, seconds = timed(
        lambda: jaxnc.calibrate(jax.random.key(0), targets, num_simulations=count)
    )
    return [sampling, seconds, seconds / sampling, bool(found.ok), float(found.detectable.max())]


def calibration(options: argparse.Namespace) -> None:
    """Two linear regressions of 50 rows, with 2 predictors and with 3."""
    show("NUTS, s", "calibrate, s", "ratio", "ok", "detectable offset")
    show(*in_a_new_process(_calibration, options.replicates or 2000))


if __name__ == "__main__":
    main(__doc__, [accuracy, timing, design_study, calibration])
