"""Hypotheses and model spaces: first calls over a NUTS run, and errors against exact values.

Run as `python -m benchmarks.conclusions NAME [SEED]`, one name to a process.
"""

import itertools
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import jaxnc
from benchmarks.common import timed, timed_nuts
from jaxnc import Target

SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])


def t_test(seed: int) -> None:
    def model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real, (), ())
        scale = jnp.exp(numpyro.sample("log_scale", flat))
        effect = numpyro.sample("effect", dist.Cauchy(0.0, 0.5**0.5))
        numpyro.sample("y", dist.Normal(scale * effect, scale), obs=SLEEP)

    fit, sampling = timed_nuts(model)
    asked = {"none": {"effect": 0.0}, "any": None, "positive": lambda x: x["effect"] > 0}
    key = jax.random.key(seed)
    found, seconds = timed(lambda: jaxnc.hypotheses(key, Target.from_numpyro(model), asked, fit))
    print(found.to_markdown("none"), "\nBayesFactor gives 17.259 and 34.417")
    print(f"{seconds:.1f} s, {seconds / sampling:.2f} NUTS runs")


def _design(seed: int, rows: int, count: int) -> tuple:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, count)) + 0.7 * rng.normal(size=(rows, 1))
    slopes = np.zeros(count)
    slopes[: count // 2] = rng.normal(size=count // 2) * 3 / rows**0.5
    return rng, x, x @ slopes, [f"x{i}" for i in range(count)]


def _all_masks(count: int) -> np.ndarray:
    return np.array(list(itertools.product([False, True], repeat=count)))


def _report(seed: int, model: Callable, terms: list[str], exact: Callable) -> None:
    sampling = timed_nuts(model, dict.fromkeys(terms, True))[1]
    make = lambda included: Target.from_numpyro(model, included)
    space, seconds = timed(lambda: jaxnc.model_space(jax.random.key(seed), make, terms))
    errors = space.inclusion_probabilities - exact()
    print(
        f"{len(space.log_z):,} models, ok {space.ok}, unvisited {space.unvisited:.2f}; "
        f"{seconds:.1f} s, {seconds / sampling:.2f} NUTS runs; inclusion probabilities: largest "
        f"error {abs(errors).max():.4f}, largest stderr {space.inclusion_stderr.max():.4f}"
    )


def _gibbs(
    log_z: Callable, count: int, rng: np.random.Generator, sweeps: int = 1500, chains: int = 16
) -> np.ndarray:
    """Inclusion probabilities from exact evidences, as means of the full conditionals."""
    masks, total = rng.random((chains, count)) < 0.5, np.zeros(count)
    here = log_z(masks)
    for sweep, term in itertools.product(range(-50, sweeps), range(count)):
        there = log_z(other := masks ^ (np.arange(count) == term))
        moved = rng.random(chains) < (chance := special.expit(there - here))
        total[term] += (sweep >= 0) * np.mean(np.where(masks[:, term], 1 - chance, chance))
        masks[moved], here[moved] = other[moved], there[moved]
    return total / sweeps


def linear(seed: int, rows: int = 30, count: int = 6) -> None:
    rng, x, mean, terms = _design(seed, rows, count)
    y = mean + rng.normal(size=rows)

    def model(included: dict) -> None:
        scale = numpyro.sample("precision", dist.Gamma(2.0, 2.0)) ** -0.5
        slopes = numpyro.sample("slopes", dist.Normal(jnp.zeros(count), scale))
        kept = slopes * jnp.stack([included[t] for t in terms])
        numpyro.sample("y", dist.Normal(x @ kept, scale), obs=y)

    def log_z(masks: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(np.eye(count) + x.T @ x * masks[:, None] * masks[..., None])
        fitted = np.sum(np.linalg.solve(factor, (y @ x * masks)[..., None]) ** 2, axis=(1, 2))
        log_det = np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return -log_det - (2 + rows / 2) * np.log(2 + (y @ y - fitted) / 2)

    listed = lambda: special.softmax(log_z(masks := _all_masks(count))) @ masks
    _report(seed, model, terms, listed if count < 16 else lambda: _gibbs(log_z, count, rng))


def search(seed: int) -> None:
    linear(seed, 100, 30)


def logistic(seed: int, rows: int = 200, count: int = 10) -> None:
    rng, x, mean, terms = _design(seed, rows, count)
    y = rng.random(rows) < special.expit(2 * mean)

    def model(included: dict) -> None:
        slopes = numpyro.sample("slopes", dist.Normal(jnp.zeros(count)))
        logits = x @ (slopes * jnp.stack([included[t] for t in terms]))
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)

    def log_z(mask: np.ndarray) -> float:
        """By 5,000 draws of a Student t at the mode, in NumPy."""
        own, mode = x[:, mask] * (2 * y - 1)[:, None], np.zeros(mask.sum())
        if not mask.any():
            return -rows * np.log(2)
        for _ in range(12):
            p = special.expit(-own @ mode)
            precision = own.T * p * (1 - p) @ own + np.eye(len(mode))
            mode += np.linalg.solve(precision, own.T @ p - mode)
        proposal = stats.multivariate_t(mode, np.linalg.inv(precision), df=20, seed=rng)
        draws = proposal.rvs(5000).reshape(5000, -1)
        logs = special.log_expit(draws @ own.T).sum(axis=1) + stats.norm.logpdf(draws).sum(axis=1)
        return special.logsumexp(logs - proposal.logpdf(draws), b=1 / len(draws))

    masks = _all_masks(count)
    _report(seed, model, terms, lambda: special.softmax([*map(log_z, masks)]) @ masks)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {x.__name__: x for x in (t_test, linear, logistic, search)}[sys.argv[1]](int([*sys.argv, 0][2]))
