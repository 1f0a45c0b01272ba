"""Dense linear algebra at full precision."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxnc.numerics.arrays import Either, namespace
from jaxnc.runtime.batching import on_one_thread
from jaxnc.runtime.control import by_platform

HIGHEST = jax.lax.Precision.HIGHEST
# Up to these sizes a plain loop is quicker on a CPU than calling LAPACK for each matrix.
_MAX_SUBSTITUTION_DIM = 48
_MAX_ELIMINATION_DIM = 8
_BATCHES_WAIT = jax.__version_info__ < (0, 12)
# The matrices of a batch, times the cube of their size. `eigh`, the dearest, is shared out soonest.
_UNSHARED_WORK = 10_000


def matmul(left: Array, right: Array) -> Array:
    """A matrix product that GPUs and TPUs do not round to a shorter type."""
    return jnp.matmul(left, right, precision=HIGHEST)


def _several_cpu_devices() -> bool:
    return jax.default_backend() == "cpu" and jax.local_device_count() > 1


def _in_small_batches(routine: Callable[[Array], PyTree]) -> Callable[[Array], PyTree]:
    """A LAPACK routine that cannot hang a CPU."""
    if not (_BATCHES_WAIT or _several_cpu_devices()):
        return routine
    return on_one_thread(routine, lambda shape: _UNSHARED_WORK // max(shape) ** 3)


def _in_either(routine: Callable[[Either], PyTree], matrices: Either) -> PyTree:
    return (routine if namespace(matrices) is np else _in_small_batches(routine))(matrices)


def eigh(matrix: Either) -> tuple[Either, Either]:
    """The eigenvalues, rising, and the eigenvectors of a symmetric matrix."""
    return _in_either(lambda x: tuple(namespace(x).linalg.eigh(x)), matrix)


def invert(matrices: Either) -> Either:
    """The inverse of each, in NumPy or in JAX."""
    return _in_either(namespace(matrices).linalg.inv, matrices)


def log_abs_det(matrices: Either) -> Either:
    """log|det| of each, in NumPy or in JAX."""
    return _in_either(lambda x: namespace(x).linalg.slogdet(x)[1], matrices)


def solve(matrix: Float[Array, "d d"], vector: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
    """The solution of a linear system."""
    routine = lambda joined: jnp.linalg.solve(joined[:, : len(matrix)], joined[:, len(matrix) :])
    return _in_small_batches(routine)(jnp.column_stack([matrix, vector])).reshape(vector.shape)


def solve_each(matrices: Either, vectors: Either) -> Either:
    """Many small systems, in NumPy or in JAX. One matrix may serve all the vectors."""
    if namespace(matrices, vectors) is np:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    return jax.vmap(solve)(jnp.broadcast_to(matrices, (*vectors.shape, vectors.shape[1])), vectors)


def invert_lower(lower: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The inverse of a lower-triangular matrix, so that points are whitened by a matmul."""
    if lower.ndim > 2:
        return jax.vmap(invert_lower)(lower)
    identity = np.eye(len(lower), dtype=lower.dtype)
    # A batching rule is traced later, so it must not close over a traced value.
    at_once = _in_small_batches(
        lambda matrix: jax.scipy.linalg.solve_triangular(matrix, identity, lower=True)
    )
    if len(lower) > _MAX_SUBSTITUTION_DIM:
        return at_once(lower)

    def substitute(row: Array, rest: Array) -> Array:
        solved = rest[row] / lower[row, row]
        here = jnp.arange(len(lower))[:, None] == row
        return jnp.where(here, solved, rest - lower[:, row, None] * solved)

    by_rows = lambda _: jax.lax.fori_loop(0, len(lower), substitute, jnp.asarray(identity))
    return by_platform(by_rows, at_once, lower)


def cholesky(matrix: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The lower factor, or NaN. A batch of small ones is not worth taking one at a time."""
    dim = matrix.shape[-1]
    if dim == 1:
        return jnp.sqrt(matrix)
    at_once = _in_small_batches(jnp.linalg.cholesky)
    if dim > _MAX_ELIMINATION_DIM or not _several_cpu_devices():
        return at_once(matrix)
    index = jnp.arange(dim)

    def eliminate(j: Array, rest: Array) -> Array:
        column = jnp.where(index >= j, rest[..., j] / jnp.sqrt(rest[..., j, j, None]), 0.0)
        reduced = rest - column[..., None] * jnp.where(index > j, column, 0.0)[..., None, :]
        return jnp.where(index == j, column[..., None], reduced)

    return by_platform(functools.partial(jax.lax.fori_loop, 0, dim, eliminate), at_once, matrix)


def safe_cholesky(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The Cholesky factor, with just enough added to the diagonal to survive rounding."""
    dim = covariance.shape[-1]
    info = jnp.finfo(covariance.dtype)
    identity = jnp.eye(dim, dtype=covariance.dtype)
    diagonal = jnp.maximum(covariance * identity, float(info.tiny) * identity)
    factor = cholesky(covariance + 4 * (dim + 1) * float(info.eps) * diagonal)
    failed = ~jnp.all(jnp.isfinite(factor), axis=(-2, -1), keepdims=True)
    return jnp.where(failed, jnp.sqrt(diagonal), factor)
