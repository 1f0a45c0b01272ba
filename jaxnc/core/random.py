"""Random numbers for kernels."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxnc.core.threefry import UNROLLED

# Sets the kernels' stream apart from whatever else the user draws with the same key.
_KERNEL_STREAM = 1021
_LARGEST_DIRECT_DF = 32


def check_key(key: Any) -> None:
    """Raise unless `key` is a single JAX random key, typed or raw."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (typed and shape == ()) and not (not typed and shape == (2,) and dtype == jnp.uint32):
        raise TypeError(
            f"The first argument must be one JAX random key, not {type(key).__name__}"
            f"{'' if shape is None else f' of shape {shape}'}. Pass jax.random.key(0); for many "
            "keys use jaxnc.replicate or jax.vmap."
        )


def _rewrap(key: PRNGKeyArray, impl: Any) -> PRNGKeyArray:
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    return jax.random.wrap_key_data(words, impl=impl)


def kernel_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for the generator that kernels use."""
    words = jax.random.bits(_rewrap(key, UNROLLED), (_KERNEL_STREAM + 2,), jnp.uint32)
    return jax.random.wrap_key_data(words[-2:], impl=UNROLLED)


def user_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for users' code: some JAX samplers accept only the default generator."""
    return _rewrap(key, "threefry2x32")


def _as_one_vector(
    draw: Callable[[tuple[int]], Array], shape: tuple[int, ...], dtype: DTypeLike
) -> Array:
    """`draw` as a flat array that XLA may not fuse with its users.

    Fused into a loop whose last axis is short, the generator is not vectorised and runs five
    times slower. A loop of one pass, with a bound that the compiler cannot see, keeps it apart.
    """
    size, once = math.prod(shape), jax.lax.optimization_barrier(1)
    return jax.lax.fori_loop(0, once, lambda *_: draw((size,)), jnp.zeros(size, dtype)).reshape(
        shape
    )


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal draws with float32 resolution.

    They cost less than half of float64 draws, and the tail that they lack has mass 1e-7.
    """
    draw = lambda flat: jax.random.normal(key, flat, jnp.float32)
    return _as_one_vector(draw, shape, jnp.float32).astype(dtype)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform draws strictly inside (0, 1), so that their logarithms are finite."""
    bits = _as_one_vector(lambda flat: jax.random.bits(key, flat, jnp.uint32), shape, jnp.uint32)
    if jnp.dtype(dtype) == jnp.float32:
        return ((bits >> 9).astype(dtype) + 0.5) * 2.0**-23
    return (bits.astype(dtype) + 0.5) * 2.0**-32


def chi_square(key: PRNGKeyArray, df: float, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Chi-square draws; small whole `df` avoid the slow rejection sampler."""
    if df == int(df) and df <= _LARGEST_DIRECT_DF:
        return jnp.sum(normal(key, (int(df), *shape), dtype) ** 2, axis=0)
    return jax.random.chisquare(key, df, shape, dtype)


def categorical(uniforms: Array, weights: Array) -> Array:
    """Invert the distribution whose unnormalised `weights` lie along the last axis."""
    cumulative = jnp.cumsum(weights, axis=-1)
    thresholds = uniforms * cumulative[..., -1]
    if weights.ndim == 1 and weights.size > 64:
        index = jnp.searchsorted(cumulative, thresholds)
    else:
        index = jnp.sum(cumulative < thresholds[..., None], axis=-1)
    return jnp.minimum(index, weights.shape[-1] - 1).astype(jnp.int32)
