"""Families of data sets with exact evidences.

Each family draws its parameters from the prior, so that its posteriors differ widely.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from scipy import special, stats

from jaxnc.targets.target import Target


class Family(NamedTuple):
    """A model of one observed array `y`, and its log evidence by quadrature."""

    model: Callable[..., None]
    log_z: Callable[[np.ndarray], float]

    def simulate(self, key: jax.Array) -> jax.Array:
        return handlers.trace(handlers.seed(self.model, key)).get_trace()["y"]["value"]

    def target(self, y: jax.Array) -> Target:
        return Target.from_numpyro(self.model, y)


def _zoomed(log_density: Callable[..., np.ndarray], box: list[tuple], sizes: list[int]) -> float:
    """The trapezoid rule, on a box that shrinks to hold all but e⁻¹⁴ of the height."""
    for size in sizes:
        axes = [np.linspace(low, high, size) for low, high in box]
        logs = log_density(*np.meshgrid(*axes, indexing="ij", sparse=True))
        kept = np.nonzero(logs > logs.max() - 14)
        box = [
            x[np.clip([i.min() - 1, i.max() + 1], 0, size - 1)]
            for x, i in zip(axes, kept, strict=True)
        ]
    return special.logsumexp(logs) + sum(np.log(x[1] - x[0]) for x in axes)


def logistic(num_rows: int = 100) -> Family:
    """An intercept and two slopes."""
    design = np.column_stack(
        [np.ones(num_rows), np.random.default_rng(0).normal(size=(num_rows, 2))]
    )

    def model(y: jax.Array | None = None) -> None:
        slopes = numpyro.sample("slopes", dist.Normal(0, 1.5).expand([3]).to_event(1))
        numpyro.sample("y", dist.Bernoulli(logits=design @ slopes), obs=y)

    def log_z(y: np.ndarray) -> float:
        def log_density(*axes: np.ndarray) -> np.ndarray:
            slopes = np.stack(np.broadcast_arrays(*axes), axis=-1)
            scores = slopes @ (design.T * (1 - 2 * y))
            return stats.norm.logpdf(slopes, 0, 1.5).sum(-1) - np.log1p(np.exp(scores)).sum(-1)

        return _zoomed(log_density, [(-9, 9)] * 3, [15, 15, 19])

    return Family(model, log_z)


def hierarchy(num_groups: int = 8) -> Family:
    """Centred groups with known errors."""
    errors = np.linspace(0.5, 2, num_groups)

    def model(y: jax.Array | None = None) -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 5))
        scale = numpyro.sample("scale", dist.HalfCauchy(1))
        with numpyro.plate("groups", num_groups):
            numpyro.sample(
                "y", dist.Normal(numpyro.sample("effects", dist.Normal(mean, scale)), errors), obs=y
            )

    def log_z(y: np.ndarray) -> float:
        def log_density(logs: np.ndarray) -> np.ndarray:
            precisions = 1 / (np.exp(2 * logs)[:, None] + errors**2)
            total = precisions.sum(axis=1) + 1 / 25
            squares = precisions @ y**2 - (precisions @ y) ** 2 / total
            volume = np.log(precisions / (2 * np.pi)).sum(axis=1) - np.log(25 * total)
            return (volume - squares) / 2 + stats.halfcauchy.logpdf(np.exp(logs)) + logs

        return _zoomed(log_density, [(-16, 16)], [400])

    return Family(model, log_z)


def mixture(size: int = 60) -> Family:
    """Two unit normals with unknown means and weights."""

    def model(y: jax.Array | None = None) -> None:
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
        means = numpyro.sample("means", dist.Normal(0, 3).expand([2]).to_event(1))
        each = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means))
        numpyro.sample("y", each.expand([size]), obs=y)

    def log_z(y: np.ndarray) -> float:
        # The likelihood is a polynomial in the weight, which this rule integrates exactly.
        nodes, weights = np.polynomial.legendre.leggauss(size // 2 + 1)
        means = np.arange(-12, 12, 0.18)
        fits = stats.norm.pdf(y[:, None], means)
        priors = stats.norm.pdf(means, 0, 3) * 0.18
        total = 0.0
        for share, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            products = np.prod(share * fits[:, :, None] + (1 - share) * fits[:, None], axis=0)
            total += weight * priors @ products @ priors
        return np.log(total)

    return Family(model, log_z)


def mixed(num_groups: int = 100, trials: int = 8) -> Family:
    """Binomial counts with a random intercept for each group."""

    def model(y: jax.Array | None = None) -> None:
        mean = numpyro.sample("mean", dist.Normal())
        scale = numpyro.sample("scale", dist.HalfNormal())
        with numpyro.plate("groups", num_groups):
            effects = numpyro.sample("effects", dist.Normal(mean, scale))
            numpyro.sample("y", dist.Binomial(trials, logits=effects), obs=y)

    def log_z(y: np.ndarray) -> float:
        counts = np.bincount(np.asarray(y, int), minlength=trials + 1)
        nodes = np.linspace(-6, 6, 81)
        outcomes = np.arange(trials + 1)

        def log_density(means: np.ndarray, logs: np.ndarray) -> np.ndarray:
            chances = special.expit(means[..., None] + np.exp(logs)[..., None] * nodes)[..., None]
            fits = (
                special.comb(trials, outcomes)
                * chances**outcomes
                * (1 - chances) ** (trials - outcomes)
            )
            each = np.log(0.15 * stats.norm.pdf(nodes) @ fits)
            return (
                each @ counts
                + stats.norm.logpdf(means)
                + stats.halfnorm.logpdf(np.exp(logs))
                + logs
            )

        return _zoomed(log_density, [(-6, 6), (-12, 2)], [25, 45])

    return Family(model, log_z)


FAMILIES = {make.__name__: make for make in (logistic, hierarchy, mixture, mixed)}
