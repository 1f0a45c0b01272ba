"""NumPyro models of small, classic data sets."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from scipy import integrate, special, stats

from jaxnc.problems.base import Problem, cell_centres, draw_from_cells, sampler
from jaxnc.runtime.options import check_choice
from jaxnc.targets.target import Target

# Rubin (1981), and Student (1908) after Cushny and Peebles.
_SCHOOL_EFFECTS = (28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0)
_SCHOOL_ERRORS = (15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0)
_SLEEP_DIFFERENCES = (1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4)
_EFFECT_SCALE = 0.5**0.5


def _with_model(model: Any, args: tuple, log_z: float, sample: Any = None) -> Problem:
    facts = {"model": model, "args": args}
    return Problem(Target.from_numpyro(model, *args), float(log_z), sample, facts=facts)


def _eight_schools(errors: Array, effects: Array, centred: bool) -> None:
    mu = numpyro.sample("mu", dist.Uniform(-15.0, 15.0))
    tau = numpyro.sample("tau", dist.Uniform(0.0, 15.0))
    with numpyro.plate("schools", len(effects)):
        if centred:
            theta = numpyro.sample("theta", dist.Normal(mu, tau))
        else:
            theta = mu + tau * numpyro.sample("z", dist.Normal())
        numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


def eight_schools(a: float = 1.0, *, centred: bool | None = None) -> Problem:
    """Eight schools with the standard errors divided by `a` (Xiong and Li's section 4.2).

    Both forms have the same evidence. By default it is `centred` for a > 2, where that is the
    form that samples well. `facts` holds the NumPyro `model` and its `args`.
    """
    centred = a > 2 if centred is None else centred
    effects = np.array(_SCHOOL_EFFECTS)
    errors = np.array(_SCHOOL_ERRORS) / a
    cells = 600
    mus, mu_width = cell_centres(-15, 15, cells)
    taus, tau_width = cell_centres(0, 15, cells)
    spreads = np.hypot(taus[:, None], errors)
    logs = stats.norm.logpdf(effects, mus[:, None, None], spreads).sum(axis=-1)

    def draw(weights: Array, key: PRNGKeyArray, count: int) -> dict[str, Array]:
        cell_key, jitter_key, normal_key = jax.random.split(key, 3)
        cell = jnp.minimum(draw_from_cells(cell_key, weights, (count,)).astype(int), cells**2 - 1)
        jitter = jax.random.uniform(jitter_key, (2, count), minval=1e-3, maxval=1 - 1e-3)
        mu = (cell // cells + jitter[0]) * mu_width - 15
        tau = (cell % cells + jitter[1]) * tau_width
        total = tau[:, None] ** 2 + errors**2
        noise = jax.random.normal(normal_key, (count, 8)) * errors / jnp.sqrt(total)
        z = tau[:, None] * (effects - mu[:, None]) / total + noise
        schools = {"theta": mu[:, None] + tau[:, None] * z} if centred else {"z": z}
        return {"mu": mu, "tau": tau, **schools}

    return _with_model(
        _eight_schools,
        (jnp.asarray(errors), jnp.asarray(effects), centred),
        special.logsumexp(logs) - math.log(logs.size),
        sampler(draw, jnp.asarray(special.softmax(logs).ravel())),
    )


def _sleep(differences: Array, effect: str) -> None:
    variance = numpyro.sample("variance", dist.ImproperUniform(dist.constraints.positive, (), ()))
    numpyro.factor("jeffreys", -jnp.log(variance))
    delta = 0.0
    if effect != "none":
        prior = (
            dist.Cauchy(0.0, _EFFECT_SCALE) if effect == "any" else dist.HalfCauchy(_EFFECT_SCALE)
        )
        delta = numpyro.sample("delta", prior)
    sigma = jnp.sqrt(variance)
    numpyro.sample("differences", dist.Normal(sigma * delta, sigma), obs=differences)


def sleep(effect: str = "any") -> Problem:
    """Student's sleep data, with p(σ²) = 1/σ² and an `effect` of "none", "any" or "positive"."""
    check_choice("effect", effect, ("none", "any", "positive"))
    data = np.array(_SLEEP_DIFFERENCES)
    count = len(data)
    log_z = math.lgamma(count / 2) - count / 2 * math.log(math.pi * np.sum(data**2))
    if effect != "none":
        # Given δ, the likelihood ratio is that of the t statistic.
        t = data.mean() / stats.sem(data)
        weighted = lambda delta: (
            stats.nct.pdf(t, count - 1, delta * count**0.5)
            * stats.cauchy.pdf(delta, scale=_EFFECT_SCALE)
        )
        low, factor = (-3, 1) if effect == "any" else (0, 2)
        mass = factor * integrate.quad(weighted, low, 8)[0]
        log_z += math.log(mass) - stats.t.logpdf(t, count - 1)
    return _with_model(_sleep, (jnp.asarray(data), effect), log_z)


def _beta_binomial(trials: Array, successes: Array) -> None:
    rate = numpyro.sample("rate", dist.Uniform())
    numpyro.sample("successes", dist.Binomial(trials, rate), obs=successes)


def beta_binomial(successes: int = 2, trials: int = 10) -> Problem:
    """A binomial count with a uniform prior on its rate."""

    def draw(key: PRNGKeyArray, count: int) -> dict[str, Array]:
        return {"rate": jax.random.beta(key, successes + 1, trials - successes + 1, (count,))}

    args = (jnp.asarray(trials), jnp.asarray(successes))
    return _with_model(_beta_binomial, args, -math.log(trials + 1), sampler(draw))
