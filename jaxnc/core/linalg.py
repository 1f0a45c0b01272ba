"""Dense linear algebra at full precision."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

HIGHEST = jax.lax.Precision.HIGHEST


def matmul(left: Array, right: Array) -> Array:
    """A matrix product that GPUs and TPUs do not round to a shorter type."""
    return jnp.matmul(left, right, precision=HIGHEST)


def invert_lower(lower: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The inverse of a lower-triangular matrix, so that points are whitened by a matmul."""
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)


def safe_cholesky(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The Cholesky factor, with just enough added to the diagonal to survive rounding."""
    dim, info = covariance.shape[-1], jnp.finfo(covariance.dtype)
    identity = jnp.eye(dim, dtype=covariance.dtype)
    diagonal = jnp.maximum(covariance * identity, float(info.tiny) * identity)
    factor = jnp.linalg.cholesky(covariance + 4 * (dim + 1) * float(info.eps) * diagonal)
    failed = ~jnp.all(jnp.isfinite(factor), axis=(-2, -1), keepdims=True)
    return jnp.where(failed, jnp.sqrt(diagonal), factor)
