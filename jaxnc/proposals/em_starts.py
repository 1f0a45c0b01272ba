"""Where EM starts. All functions work on standardised points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.numerics import random
from jaxnc.runtime.batching import spaced_rows

_POINTS_FOR_QUANTILES = 400
# Sorting is slow under XLA, and the frame only sets the scale of the penalty.
_POINTS_FOR_FRAME = 160
_CANDIDATES_PER_CENTRE = 4


def thin(points: Array, at_least: int = _POINTS_FOR_QUANTILES) -> Array:
    """Evenly spaced rows: enough for quantiles, few enough for a quick sort."""
    return points[:: max(1, len(points) // at_least)]


def robust_frame(points: Float[Array, "n dim"]) -> tuple[Array, Array]:
    """The median and the interquartile range of each coordinate."""
    count = min(len(points), _POINTS_FOR_FRAME)
    ordered = jnp.sort(spaced_rows(points, count).T, axis=1)
    low, median, high = (ordered[:, (ordered.shape[1] * q) // 4] for q in (1, 2, 3))
    fallback = jnp.std(points, axis=0) + float(jnp.finfo(points.dtype).tiny) ** 0.5
    return median, jnp.where(high > low, high - low, fallback)


def _one_from_each_stratum(key: PRNGKeyArray, low: float, high: float, count: int) -> Array:
    offsets = jnp.arange(count) + random.uniform(key, (count,), jnp.float32)
    return jnp.minimum(low + offsets * (high - low) / count, high - 1).astype(jnp.int32)


def random_means(key: PRNGKeyArray, points: Array, count: int) -> Array:
    """Distinct draws: one from each of `count` runs of the rows."""
    return points[_one_from_each_stratum(key, 0, len(points), count)]


def stratified_means(key: PRNGKeyArray, points: Array, count: int, axis: Array) -> Array:
    """One draw from each of `count` equal slices of the central 95% along `axis`."""
    subset = thin(points, max(_POINTS_FOR_QUANTILES, 4 * count))
    ranks = _one_from_each_stratum(key, 0.025 * len(subset), 0.975 * len(subset), count)
    return subset[jnp.argsort(subset[:, axis])[ranks]]


def spread_means(key: PRNGKeyArray, points: Array, count: int) -> tuple[Array, Array]:
    """Greedy k-means++ on capped distances, which finds every cluster but ignores outliers.

    Returns the centres and, for the first k of them, a typical variance about the nearest.
    """
    columns = points.T
    dim = points.shape[1]

    def add_centre(nearest: Array, uniforms: Array) -> tuple[Array, tuple[Array, Array]]:
        candidates = points[random.categorical(uniforms, nearest)]
        squared = jnp.sum((columns - candidates[:, :, None]) ** 2, axis=1)
        outcomes = jnp.minimum(nearest, squared)
        costs = jnp.mean(jnp.sqrt(outcomes), axis=1)
        best = jnp.argmin(costs)
        return outcomes[best], (candidates[best], costs[best] ** 2 / (2 * dim))

    cap = jnp.full(len(points), 2.0 * dim, points.dtype)
    uniforms = random.uniform(key, (count, _CANDIDATES_PER_CENTRE), points.dtype)
    return jax.lax.scan(add_centre, cap, uniforms)[1]
