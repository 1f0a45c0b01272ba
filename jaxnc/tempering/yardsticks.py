"""Łącki's measures of how well draws match a known multimodal distribution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnc.numerics import random
from jaxnc.numerics.linalg import matmul
from jaxnc.runtime.batching import chunk_size_for, map_in_chunks


def ks_distance(
    points: Float[Array, "n 2"],
    cdf: Callable[[Array, Array], Array],
    weights: Float[Array, " n"] | None = None,
) -> Float[Array, ""]:
    """The exact sup |F_n − F| over the plane, ties included, in O(n) memory and O(n²) time.

    Args:
        points: The draws.
        cdf: A continuous F(x, y) for a number x and a vector y, either of which may be +inf.
        weights: A weight for each draw, such as its number of repeats.
    """
    points = jnp.asarray(points)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"ks_distance needs points of shape (n, 2), not {points.shape}.")
    order = jnp.argsort(points[:, 1])
    weights = jnp.ones(len(points), points.dtype) if weights is None else jnp.asarray(weights)
    xs = points[order, 0]
    ys = points[order, 1]
    weights = weights[order] / jnp.sum(weights)
    # F_n is constant on the cells of the grid through the draws, and F rises, so the supremum is
    # reached at a grid point or as a limit from its lower left.
    grid = jnp.append(ys, jnp.inf)
    up_to, below = (jnp.searchsorted(ys, grid, side=side) for side in ("right", "left"))
    running = lambda included: jnp.cumsum(jnp.pad(jnp.where(included, weights, 0), (1, 0)))

    def column(x: Array) -> Array:
        exact = cdf(x, grid)
        return jnp.max(jnp.maximum(running(xs <= x)[up_to] - exact, exact - running(xs < x)[below]))

    return jnp.max(
        map_in_chunks(jax.vmap(column), jnp.append(xs, jnp.inf), chunk_size_for(len(xs)))
    )


def _squared_distances(points: Array, centres: ArrayLike) -> Array:
    return jnp.sum((points[:, None] - jnp.asarray(centres)) ** 2, axis=-1)


def classify_nearest(points: Float[Array, "n dim"], centres: ArrayLike) -> Int[Array, " n"]:
    """The index of the nearest centre."""
    return jnp.argmin(_squared_distances(points, centres), axis=1)


def classify_chi_square(
    key: PRNGKeyArray, points: Float[Array, "n dim"], centres: ArrayLike, scales: ArrayLike
) -> Int[Array, " n"]:
    """A mode drawn in proportion to the χ² probability of lying even further from its centre."""
    halves = _squared_distances(points, centres) / (2 * jnp.asarray(scales) ** 2)
    dim = points.shape[1]
    log_tails = -halves if dim == 2 else jnp.log(gammaincc(dim / 2, halves))
    # Where every tail probability underflows, their exponents still rank the modes.
    log_tails = jnp.where(jnp.any(log_tails > -jnp.inf, axis=1, keepdims=True), log_tails, -halves)
    uniforms = random.uniform(key, points.shape[:1], log_tails.dtype)
    return random.categorical(uniforms, jax.nn.softmax(log_tails))


def undiscovered_modes(labels: Int[Array, " n"], num_modes: int) -> Bool[Array, " modes"]:
    """Which modes no draw was assigned to."""
    return jnp.bincount(labels, length=num_modes) == 0


def mode_weight_errors(labels: Int[Array, " n"], weights: ArrayLike) -> Float[Array, " modes"]:
    """The absolute difference between each mode's share of the draws and its true weight."""
    weights = jnp.asarray(weights)
    return jnp.abs(jnp.bincount(labels, length=len(weights)) / len(labels) - weights)


def moment_errors(
    points: Float[Array, "n dim"], mean: ArrayLike, second_moments: ArrayLike
) -> tuple[Float[Array, " dim"], Float[Array, "dim dim"]]:
    """The signed errors of E[x] and of E[x·xᵀ]."""
    return points.mean(axis=0) - mean, matmul(points.T, points) / len(points) - second_moments
