"""The penalised EM iteration, on points standardised by their interquartile range.

Both steps are one matrix product with a fixed table of features: the squares or products of the
coordinates, the coordinates, and a one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnc.numerics.linalg import invert_lower, matmul, safe_cholesky
from jaxnc.proposals.gaussian import component_shares


class Components(NamedTuple):
    """The parameters that EM updates. A component of weight zero stays switched off."""

    weights: Float[Array, " k"]
    means: Float[Array, "k dim"]
    covariances: Float[Array, "k dim *dim"]

    @classmethod
    def start(cls, weights: Array, means: Array, variance: ArrayLike, full: bool) -> "Components":
        """Spherical components of one variance."""
        variances = jnp.full_like(means, variance)
        weights = (weights / jnp.sum(weights)).astype(means.dtype)
        return cls(weights, means, jax.vmap(jnp.diag)(variances) if full else variances)

    @property
    def full(self) -> bool:
        """Whether the covariances are matrices."""
        return self.covariances.ndim > self.means.ndim

    def scales(self) -> Array:
        """Square roots of the covariances."""
        return safe_cholesky(self.covariances) if self.full else jnp.sqrt(self.covariances)


def _features(points: Array, full: bool) -> Float[Array, "features n"]:
    columns = points.T
    rows, others = np.triu_indices(points.shape[1])
    quadratic = columns[rows] * columns[others] if full else columns**2
    return jnp.concatenate([quadratic, columns, jnp.ones_like(columns[:1])])


def _distance_coefficients(components: Components) -> tuple[Array, Array]:
    """Coefficients that turn features into squared Mahalanobis distances, and log|S_k|."""
    means = components.means
    if components.full:
        scales = components.scales()
        inverse = invert_lower(scales)
        precisions = matmul(inverse.mT, inverse)
        rows, others = np.triu_indices(means.shape[1])
        quadratic = precisions[:, rows, others] * jnp.where(rows == others, 1.0, 2.0)
        pulls = jnp.sum(precisions * means[:, None], axis=-1)
        log_dets = jnp.sum(jnp.log(jnp.diagonal(scales, 0, 1, 2)), axis=1)
    else:
        quadratic = 1 / components.covariances
        pulls = quadratic * means
        log_dets = 0.5 * jnp.sum(jnp.log(components.covariances), axis=1)
    constant = jnp.sum(pulls * means, axis=1, keepdims=True)
    return jnp.concatenate([quadratic, -2 * pulls, constant], axis=1), log_dets


def _expect_gaussians(features: Array, components: Components) -> tuple[Array, Array, Array]:
    """The mean log likelihood, each component's count, and its weighted sums of features."""
    coefficients, log_dets = _distance_coefficients(components)
    logs = (jnp.log(components.weights) - log_dets)[:, None] - matmul(0.5 * coefficients, features)
    peak = jnp.max(logs, axis=0)
    # Seven digits of a responsibility are ample, and their exponential costs a quarter as much.
    shares = jnp.exp((logs - peak).astype(jnp.float32)).astype(features.dtype)
    totals = jnp.sum(shares, axis=0)
    sums = matmul(shares * (1 / totals), features.T)
    constant = -0.5 * components.means.shape[1] * math.log(2 * math.pi)
    return jnp.mean(peak + jnp.log(totals)) + constant, sums[:, -1], sums


def _expect(
    features: Array, components: Components, df: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """As `_expect_gaussians`, for Student t's unless `df` is None."""
    if df is None:
        return _expect_gaussians(features, components)
    dim = components.means.shape[1]
    coefficients, log_dets = _distance_coefficients(components)
    distances = jnp.maximum(matmul(coefficients, features), 0.0)
    shares, peak = component_shares(distances, jnp.log(components.weights) - log_dets, dim, df)
    df = jnp.asarray(df, features.dtype)
    constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * jnp.log(df * np.pi)
    totals = jnp.sum(shares, axis=0)
    shares *= 1 / totals
    sums = matmul(shares * (df + dim) / (df + distances), features.T)
    return jnp.mean(peak + jnp.log(totals)) + constant, jnp.sum(shares, axis=1), sums


def _maximise(
    old: Components, counts: Array, sums: Array, pseudo_count: float, shrinkage: float
) -> Components:
    """σ² = (S + 2a·IQ²)/(n_k + 2a), where `pseudo_count` is 2a and IQ is 1."""
    dim = old.means.shape[1]
    rounding = 4 * float(jnp.finfo(sums.dtype).eps)
    squares = sums[:, : -dim - 1]
    firsts = sums[:, -dim - 1 : -1]
    mass = sums[:, -1:]
    means = jnp.where(mass > 1e-10, firsts / mass, old.means)
    divisor = counts[:, None] + pseudo_count
    if old.full:
        index = np.zeros((dim, dim), int)
        index[np.triu_indices(dim)] = np.arange(squares.shape[1])
        squares = squares[:, np.maximum(index, index.T)]
        scatter = squares - firsts[:, :, None] * means[:, None]
        identity = jnp.eye(dim, dtype=sums.dtype)
        kept = (counts / (counts + shrinkage + 1e-10))[:, None, None]
        floor = identity * (pseudo_count + dim * rounding * squares)
        covariances = (scatter * (identity + kept * (1 - identity)) + floor) / divisor[:, :, None]
    else:
        scatter = jnp.maximum(squares - firsts * means, rounding * squares)
        covariances = (scatter + pseudo_count) / divisor
    return Components(counts / jnp.sum(counts), means, covariances)


def run_em(
    points: Float[Array, "n dim"],
    start: Components,
    *,
    df: ArrayLike | None,
    penalty: float,
    max_iterations: int,
    relative_tolerance: float = 0.0,
    absolute_tolerance: float = 0.0,
    shrinkage: float = 0.0,
) -> tuple[Components, Float[Array, ""], Int[Array, ""]]:
    """Iterate until the mean log likelihood settles; return it and the iteration count too."""
    features = _features(points, start.full)
    pseudo_count = 2 * penalty / len(points) ** 0.5

    def unsettled(carry: tuple[Components, Array, Array, Array]) -> Array:
        _, current, previous, iteration = carry
        limit = absolute_tolerance + relative_tolerance * jnp.abs(previous)
        return (iteration < max_iterations) & ~(jnp.abs(current - previous) < limit)

    def iterate(carry: tuple[Components, Array, Array, Array]) -> tuple:
        components, previous, _, iteration = carry
        log_likelihood, counts, sums = _expect(features, components, df)
        updated = _maximise(components, counts, sums, pseudo_count, shrinkage)
        return updated, log_likelihood, previous, iteration + 1

    unknown = jnp.full((), jnp.nan, points.dtype)
    components, log_likelihood, _, iterations = jax.lax.while_loop(
        unsettled, iterate, (start, unknown, unknown, jnp.zeros((), jnp.int32))
    )
    return components, log_likelihood, iterations
