"""Steps that are written once, for NumPy to run on the host and for JAX to run in a trace."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxnc.numerics import elementary

# An array of either kind, or a number. What comes back is of the kind that went in.
Either: TypeAlias = Any


def namespace(*values: ArrayLike) -> ModuleType:
    """JAX's NumPy if any of the values is its own, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(x, jax.Array) for x in values) else np


def finite(values: Either, otherwise: ArrayLike = 0.0) -> Either:
    """`values` where they are finite."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, otherwise)


def running_maximum(values: Either) -> Either:
    """The largest of a vector's entries so far."""
    return np.maximum.accumulate(values) if namespace(values) is np else jax.lax.cummax(values)


def log(values: Either) -> Either:
    """The natural logarithm, of either kind of array."""
    return namespace(values).log(values)


def log_sum_exp(logs: Either, axis: int = 0) -> Either:
    """SciPy's function, in a tenth of its time."""
    peak = finite(logs.max(axis=axis, keepdims=True))
    return log(namespace(logs).exp(logs - peak).sum(axis=axis)) + peak.squeeze(axis)


def where_rows(chosen: Either, new: PyTree, old: PyTree) -> PyTree:
    """The `chosen` rows of each `new` array, and the others of the `old`, whose type it keeps."""

    def pick(new: Either, old: Either) -> Either:
        spare = max(np.ndim(new), np.ndim(old)) - chosen.ndim
        rows = chosen.reshape(chosen.shape + (1,) * spare)
        found = namespace(chosen, new, old).where(rows, new, old)
        return found.astype(old.dtype) if np.ndim(old) and old.dtype != found.dtype else found

    return jax.tree.map(pick, new, old)


def take_columns(rows: Either, indices: np.ndarray) -> Either:
    """`rows[:, indices]`. XLA fuses a few slices into their users, and does not fuse a gather."""
    if namespace(rows) is np:
        return np.take(rows, indices, axis=1)
    flat = indices.T.ravel()
    if not flat.size or len(ends := np.flatnonzero(np.diff(flat) != 1)) > elementary.MAX_UNROLLED:
        return rows[:, indices]
    joined = jnp.hstack([rows[:, x[0] : x[-1] + 1] for x in np.split(flat, ends + 1)])
    return joined if indices.ndim == 1 else joined.reshape(len(rows), *indices.T.shape).mT


def choose(rng: np.random.Generator, logs: np.ndarray) -> np.ndarray:
    """For each column, a row with a probability in proportion to the exponential of its entry."""
    return np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
