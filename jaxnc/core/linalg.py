"""Dense linear algebra at full precision."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

HIGHEST = jax.lax.Precision.HIGHEST
_MAX_SUBSTITUTION_DIM = 48


def matmul(left: Array, right: Array) -> Array:
    """A matrix product that GPUs and TPUs do not round to a shorter type."""
    return jnp.matmul(left, right, precision=HIGHEST)


def invert_lower(lower: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The inverse of a lower-triangular matrix, so that points are whitened by a matmul."""
    if lower.ndim > 2:
        return jax.vmap(invert_lower)(lower)
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    if len(lower) > _MAX_SUBSTITUTION_DIM:
        # One at a time: on JAX 0.10 a batched triangular solve can hang several CPU devices.
        solve = lambda matrix: jax.scipy.linalg.solve_triangular(matrix, identity, lower=True)
        return jax.custom_batching.sequential_vmap(solve)(lower)

    def substitute(row: Array, rest: Array) -> Array:
        solved, here = rest[row] / lower[row, row], jnp.arange(len(lower))[:, None] == row
        return jnp.where(here, solved, rest - lower[:, row, None] * solved)

    return jax.lax.fori_loop(0, len(lower), substitute, identity)


def safe_cholesky(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The Cholesky factor, with just enough added to the diagonal to survive rounding."""
    dim, info = covariance.shape[-1], jnp.finfo(covariance.dtype)
    identity = jnp.eye(dim, dtype=covariance.dtype)
    diagonal = jnp.maximum(covariance * identity, float(info.tiny) * identity)
    factor = jnp.linalg.cholesky(covariance + 4 * (dim + 1) * float(info.eps) * diagonal)
    failed = ~jnp.all(jnp.isfinite(factor), axis=(-2, -1), keepdims=True)
    return jnp.where(failed, jnp.sqrt(diagonal), factor)
