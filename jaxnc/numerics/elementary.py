"""Elementary functions in forms that a CPU vectorises, and sums that keep their digits.

XLA takes float64 logarithms one at a time from the C library, which costs as much as seven
exponentials. The hot loops use these in their place.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnc.runtime.control import by_platform

_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
# Sums of this many terms of like size lose next to nothing.
_BLOCK = 128
_MANTISSA_BITS = np.int64(52)
# Enough terms of the series of artanh for float64, where its argument is at most 0.172.
_SERIES = [2 / (2 * term + 1) for term in range(10)]
# Longer sums take more time to compile than their fusion saves.
MAX_UNROLLED = 16


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule from the highest power, written out so that it fuses."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _vector_log(values: Array) -> Array:
    """log(m·2^e) = 2·artanh((m − 1)/(m + 1)) + e·log 2, with m between √½ and √2."""
    bits = jax.lax.bitcast_convert_type(values, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    numerator = mantissa - 1 + exponent.astype(jnp.int32).astype(jnp.float64) * (mantissa + 1)
    special = jnp.where(values == 0, -jnp.inf, jnp.where(values > 0, values, jnp.nan))
    # XLA ends a kernel at a division. With e and the ratio in one quotient, what follows does not
    # need `values`, which it would compute all over again.
    packed = jnp.where((values > 0) & (values < jnp.inf), numerator, special) / (mantissa + 1)
    whole = jax.lax.round(packed, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    ratio = packed - whole
    square = ratio * ratio
    # Two short chains of operations run side by side, where one long one would wait on itself.
    even, odd = (polynomial(_SERIES[first::2][::-1], square * square) for first in (0, 1))
    result = ratio * (even + square * odd) + whole * math.log(2)
    return jnp.where(jnp.abs(packed) < jnp.inf, result, packed)


_log64 = jax.custom_jvp(jax.jit(lambda values: by_platform(_vector_log, jnp.log, values)))
_log64.defjvps(lambda tangent, _, values: tangent / values)


def log(values: Array) -> Array:
    """The natural logarithm, to within a few units in the last place."""
    return _log64(values) if values.dtype == jnp.float64 else jnp.log(values)


def log_sum_exp(logs: Array, factors: Array | None = None) -> Array:
    """log Σ `factors`·exp(`logs`) over the first axis, for positive factors of order one."""
    peak = jax.lax.stop_gradient(jnp.max(logs, axis=0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
    terms = jnp.exp(logs - peak)
    return peak + log(jnp.sum(terms if factors is None else factors * terms, axis=0))


def log_mean_exp(first: Array, second: Array) -> Array:
    """log((exp(`first`) + exp(`second`))/2)."""
    gap = jnp.where(first == second, 0.0, jnp.abs(first - second))
    return jnp.maximum(first, second) + log(0.5 + 0.5 * jnp.exp(-gap))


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
SUM_IN_BLOCKS = _sum_in_blocks.__name__


def long_sum(terms: Array) -> Array:
    """`jnp.sum`, which in float32 rounds a large total only once."""
    is_long = terms.dtype == jnp.float32 and terms.size > _BLOCK**2 // 4
    return _sum_in_blocks(terms) if is_long else jnp.sum(terms)
