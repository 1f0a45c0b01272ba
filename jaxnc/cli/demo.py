"""`jaxnc demo`: three NumPyro models, fitted with NUTS, beside their exact evidences."""

import math
from typing import Any

import jax
from jaxtyping import PRNGKeyArray
from numpyro.infer import MCMC, NUTS

from jaxnc import problems
from jaxnc.core.results import with_error
from jaxnc.verbs.compare import compare
from jaxnc.verbs.evidence import evidence


def _nuts_draws(key: PRNGKeyArray, problem: problems.Problem) -> Any:
    @jax.jit  # one compilation in place of NumPyro's many small ones
    def run(key: PRNGKeyArray) -> Any:
        kernel = NUTS(problem.facts["model"], target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
        mcmc.run(key, *problem.facts["args"])
        return mcmc.get_samples()

    return run(key)


def demo() -> int:
    """Print each evidence beside its exact value, then the sleep data's Bayes factor."""
    jax.config.update("jax_enable_x64", True)
    models = {
        "sleep, no effect": problems.sleep("none"),
        "sleep, an effect": problems.sleep("any"),
        "eight schools": problems.eight_schools(),
    }
    print("Fitting three models with NUTS. Nearly all of the wait is compilation.\n")
    print(f"{'model':18}{'log Z':>22}{'exact':>11}  method", flush=True)
    results = {}
    for seed, (name, problem) in enumerate(models.items()):
        nuts_key, key = jax.random.split(jax.random.key(seed))
        result = results[name] = evidence(key, problem.target, _nuts_draws(nuts_key, problem))
        estimate = with_error(result.log_z, result.stderr)
        print(f"{name:18}{estimate:>22}{problem.log_z:11.4f}  {result.method}", flush=True)

    null, effect = list(models)[:2]
    comparison = compare({null: results[null], effect: results[effect]})
    log_factor = comparison.log_bayes_factor(effect, null)
    factor, exact = (
        math.exp(log_factor.log_ratio),
        math.exp(models[effect].log_z - models[null].log_z),
    )
    print(f"\n{comparison}\n")
    print(
        f"Bayes factor for an effect: {with_error(factor, factor * log_factor.stderr)}",
        f"(exact {exact:.3f})",
    )
    return 0 if all(result.ok for result in results.values()) else 1
