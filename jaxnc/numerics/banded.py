"""Cholesky factors of a batch of banded matrices in JAX, as `bands[row, j, k]` = A[j + k, j].

Each loop runs down the band, with the batch as the innermost axis.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Bands = Float[Array, "rows size width"]


def _shifted(window: Array, new: Array) -> Array:
    return jnp.concatenate([window[1:], new[None]])


def cholesky(bands: Bands) -> tuple[Bands, Bool[Array, " rows"]]:
    """The factors, and which exist. The others are the identity."""
    width = bands.shape[2]
    lags = np.minimum(np.add.outer(np.arange(width), np.arange(width)), width)

    def eliminate(owed: Array, entries: Array) -> tuple[Array, Array]:
        column = (entries - owed[0]) * jax.lax.rsqrt(entries[0] - owed[0, 0])
        later = jnp.concatenate([column, 0 * column[:1]])[lags]
        return _shifted(owed + column[:, None] * later, jnp.zeros_like(column)), column

    if width == 1:
        factors = jnp.sqrt(bands)
    else:
        nothing = jnp.zeros((width, width, len(bands)), bands.dtype)
        factors = jax.lax.scan(eliminate, nothing, bands.transpose(1, 2, 0))[1].transpose(2, 0, 1)
    sound = jnp.all((factors[..., 0] > 0) & (factors[..., 0] < jnp.inf), axis=1)
    return jnp.where(sound[:, None, None], factors, jnp.eye(1, width, dtype=bands.dtype)), sound


def divide(bands: Bands, right: Float[Array, "rows size columns"], transpose: bool) -> Array:
    """L⁻¹·`right`, or L⁻ᵀ·`right`."""

    def down(owed: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        column = given[0][:, None]
        value = given[1]
        solved = (value - owed[0]) / column[0]
        return _shifted(owed, jnp.zeros_like(solved)) + column[1:] * solved, solved

    def up(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        column = given[0][:, None]
        value = given[1]
        solved = (value - jnp.sum(column[1:] * later, axis=0)) / column[0]
        return jnp.concatenate([solved[None], later[:-1]]), solved

    nothing = jnp.zeros((bands.shape[2] - 1, right.shape[2], len(right)), right.dtype)
    given = bands.transpose(1, 2, 0), right.transpose(1, 2, 0)
    solved = jax.lax.scan(up if transpose else down, nothing, given, reverse=transpose)[1]
    return solved.transpose(2, 0, 1)
