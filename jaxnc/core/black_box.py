"""Functions outside JAX as log densities and log likelihoods."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Scalar

from jaxnc.core.density import float_type

# XLA wraps an exception from a callback in its own; the original waits here for the verb.
_raised: list[Exception] = []


class BlackBox(eqx.Module):
    """A host function that JAX calls back."""

    function: Callable[[Any], Any] = eqx.field(static=True)
    batched: bool = eqx.field(static=True)

    def _call_rows(self, rows: PyTree, count: int) -> np.ndarray:
        if self.batched:
            values = np.asarray(self.function(rows), float)
        else:
            structure: Any
            leaves, structure = jax.tree.flatten(rows)
            points = (structure.unflatten(row) for row in zip(*leaves, strict=True))
            values = np.asarray([self.function(point) for point in points], float)
        if values.size != count:
            raise ValueError(
                f"The black box must return one number for each point, but gave {values.size} "
                f"for {count}. Sum its terms."
            )
        return values

    def __call__(self, point: PyTree) -> Scalar:
        point = jax.tree.map(jnp.asarray, point)
        dtype, example = float_type(point), jax.tree.map(lambda x: x.shape, point)
        rank = jax.tree.leaves(point)[0].ndim

        def on_host(points: PyTree) -> np.ndarray:
            first = jax.tree.leaves(points)[0]
            batch = first.shape[: first.ndim - rank]
            rows = jax.tree.map(lambda x, shape: np.array(x).reshape(-1, *shape), points, example)
            try:
                return self._call_rows(rows, int(np.prod(batch))).reshape(batch).astype(dtype)
            except Exception as error:
                _raised[:] = [error]
                raise

        result = jax.ShapeDtypeStruct((), dtype)
        return jax.pure_callback(on_host, result, point, vmap_method="broadcast_all")


def black_box(function: Callable[[Any], Any], *, batched: bool = False) -> Callable[[Any], Scalar]:
    """Let a NumPy or SciPy function serve as a log density or a log likelihood.

    Methods see that it has no gradient and use moves that need none. An exception that it raises
    reaches the caller of the verb unchanged.

    Args:
        function: Maps a point of NumPy arrays to one number. It must have no side effects.
        batched: Whether it takes many points at once, along a leading axis.

    Example:
        >>> log_likelihood = black_box(lambda x: -0.5 * np.sum(x**2))
        >>> float(log_likelihood(jnp.ones(4)))
        -2.0
    """
    if not callable(function):
        raise TypeError(f"black_box needs a function, not {type(function).__name__}.")
    return BlackBox(function, batched)


@contextlib.contextmanager
def surface_host_errors() -> Iterator[None]:
    """Re-raise a black box's own exception in place of XLA's wrapper around it."""
    _raised.clear()
    # JAX would also log the exception, with its traceback.
    logger, unreported = logging.getLogger("jax._src.callback"), lambda record: not _raised
    logger.addFilter(unreported)
    try:
        yield
    except Exception:
        if _raised:
            raise _raised.pop() from None
        raise
    finally:
        logger.removeFilter(unreported)
