"""Sums in log space, sums that fuse, and sums that keep their digits."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Sums of this many terms of like size lose next to nothing.
_BLOCK = 128
# Longer sums take more time to compile than their fusion saves.
MAX_UNROLLED = 16


def log_sum_exp(logs: Array, factors: Array | None = None) -> Array:
    """log Σ `factors`·exp(`logs`) over the first axis, for positive factors of order one."""
    peak = jax.lax.stop_gradient(jnp.max(logs, axis=0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
    terms = jnp.exp(logs - peak)
    return peak + jnp.log(jnp.sum(terms if factors is None else factors * terms, axis=0))


def log_mean_exp(first: Array, second: Array) -> Array:
    """log((exp(`first`) + exp(`second`))/2)."""
    gap = jnp.where(first == second, 0.0, jnp.abs(first - second))
    return jnp.maximum(first, second) + jnp.log(0.5 + 0.5 * jnp.exp(-gap))


def sum_of(term: Callable[[int | slice], Array], count: int) -> Array:
    """Σ term(j) for j below `count`; `term(slice(None))` stacks them all along its first axis.

    A short sum is written out, so that it fuses and its terms are never stored.
    """
    if count > MAX_UNROLLED:
        return jnp.sum(term(slice(None)), axis=0)
    return functools.reduce(jnp.add, (term(index) for index in range(count)))


@jax.jit
def _sum_in_blocks(terms: Array) -> Array:
    """The sums of blocks are added as differences from their mean, so no partial sum is large."""
    blocks = jnp.pad(terms.ravel(), (0, -terms.size % _BLOCK)).reshape(-1, _BLOCK).sum(axis=1)
    mean = jax.lax.stop_gradient(jnp.nan_to_num(jnp.mean(blocks), posinf=0, neginf=0))
    # With so few digits, its product with the count is exact.
    mean = jax.lax.reduce_precision(mean, exponent_bits=8, mantissa_bits=7)
    return jnp.sum(blocks - mean) + len(blocks) * mean


# The name under which that sum appears in a trace.
SUM_IN_BLOCKS = "_sum_in_blocks"


def long_sum(terms: Array) -> Array:
    """`jnp.sum`, which in float32 rounds a large total only once."""
    is_long = terms.dtype == jnp.float32 and terms.size > _BLOCK**2 // 4
    return _sum_in_blocks(terms) if is_long else jnp.sum(terms)
