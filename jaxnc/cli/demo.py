"""`jaxnc demo`: NumPyro models, fitted with NUTS, beside their exact evidences."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import PRNGKeyArray
from numpyro.infer import MCMC, NUTS
from scipy import stats

from jaxnc import problems
from jaxnc.auto.method import Auto
from jaxnc.core.results import Evidence, with_error
from jaxnc.core.status import ReliabilityWarning
from jaxnc.targets.target import Target
from jaxnc.verbs.compare import compare
from jaxnc.verbs.evidence import evidence


def _show(name: str, result: Evidence, exact: float) -> None:
    estimate = with_error(result.log_z, result.stderr)
    print(f"{name:18}{estimate:>22}{exact:11.4f}  {result.method}", flush=True)


def _nuts_draws(key: PRNGKeyArray, model: Callable[..., None], args: tuple) -> Any:
    @jax.jit  # one compilation in place of NumPyro's many small ones
    def run(key: PRNGKeyArray) -> Any:
        kernel = NUTS(model, target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
        mcmc.run(key, *args)
        return mcmc.get_samples()

    return run(key)


def _mirrored(y: float) -> None:
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(1.0, 2.0)) ** 2, 0.5), obs=y)


def _show_the_audit() -> bool:
    """Only the square of x is observed, so NUTS stays on one side of zero."""
    y = 9.0
    grid = np.linspace(-5, 5, 20_001)
    joint = stats.norm.pdf(grid, 1.0, 2.0) * stats.norm.pdf(y, grid**2, 0.5)
    exact = math.log(np.trapezoid(joint, grid))
    target = Target.from_numpyro(_mirrored, y)
    nuts_key, key = jax.random.split(jax.random.key(3))
    draws = _nuts_draws(nuts_key, _mirrored, (y,))
    print("\nA posterior with two modes, of which NUTS finds one:\n")
    for name, audit in ("without the audit", False), ("with the audit", True):
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            result = evidence(key, target, draws, method=Auto(audit=audit))
        _show(name, result, exact)
    print("", *result.notes, sep="\n")
    return bool(result.ok)


def demo() -> int:
    """Print each evidence beside its exact value, a Bayes factor, and the audit at work."""
    jax.config.update("jax_enable_x64", True)
    models = {
        "sleep, no effect": problems.sleep("none"),
        "sleep, an effect": problems.sleep("any"),
        "eight schools": problems.eight_schools(),
    }
    print("Fitting four models with NUTS. Nearly all of the wait is compilation.\n")
    print(f"{'model':18}{'log Z':>22}{'exact':>11}  method", flush=True)
    results = {}
    for seed, (name, problem) in enumerate(models.items()):
        nuts_key, key = jax.random.split(jax.random.key(seed))
        draws = _nuts_draws(nuts_key, problem.facts["model"], problem.facts["args"])
        results[name] = evidence(key, problem.target, draws)
        _show(name, results[name], problem.log_z)

    null, effect = list(models)[:2]
    comparison = compare({null: results[null], effect: results[effect]})
    log_factor = comparison.log_bayes_factor(effect, null)
    factor = math.exp(log_factor.log_ratio)
    exact = math.exp(models[effect].log_z - models[null].log_z)
    print(f"\n{comparison}\n")
    print(
        f"Bayes factor for an effect: {with_error(factor, factor * log_factor.stderr)}",
        f"(exact {exact:.3f})",
    )
    return 0 if _show_the_audit() and all(result.ok for result in results.values()) else 1
