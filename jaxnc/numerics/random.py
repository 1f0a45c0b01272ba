"""Random numbers for kernels."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.numerics import threefry
from jaxnc.runtime.control import unfused_loop

# Sets the kernels' stream apart from whatever else the user draws with the same key.
_KERNEL_STREAM = 1021
# An axis this long fills the vector registers by itself.
_LONG_AXIS = 128
# Beyond this, summing squared normals costs more than rejection sampling.
_LARGEST_DIRECT_DF = 32
# A product of more uniforms than half this could underflow in float32.
_LARGEST_PRODUCT_DF = 10
_CENTRAL_POLYNOMIAL = (
    2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 2.1858087e-04,
    -1.25372503e-03, -4.17768164e-03, 0.246640727, 1.50140941,
)  # fmt: skip
_TAIL_POLYNOMIAL = (
    -2.00214257e-04, 1.00950558e-04, 1.34934322e-03, -3.67342844e-03, 5.73950773e-03,
    -7.6224613e-03, 9.43887047e-03, 1.00167406, 2.83297682,
)  # fmt: skip


def check_key(key: object) -> None:
    """Raise unless `key` is a single JAX random key, typed or raw."""
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else shape in ((2,), (4,)) and dtype == jnp.uint32):
        raise TypeError(
            f"The first argument must be one JAX random key, not {type(key).__name__}"
            f"{'' if shape is None else f' of shape {shape}'}. Pass jax.random.key(0); for many "
            "keys use jaxnc.replicate or jax.vmap."
        )


@functools.cache
def key_shape() -> jax.ShapeDtypeStruct:
    """The shape and type of a `user_key`."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def key_words(key: PRNGKeyArray) -> Array:
    """Two words that stand for a key of any kind, and are a raw key themselves."""
    words = jax.random.key_data(key) if key.ndim == 0 else key
    # Under `vmap`, the generators with longer keys draw from the first key of the batch alone.
    return words if words.shape == (2,) else threefry.bits(words[:2], (2,)) ^ words[-2:]


def kernel_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for the generator that kernels use."""
    words = threefry.bits(key_words(key), (_KERNEL_STREAM + 2,))
    return jax.random.wrap_key_data(words[-2:], impl=threefry.UNROLLED)


def substream(key: PRNGKeyArray, place: ArrayLike, turn: ArrayLike = 0) -> Array:
    """A raw key for one place in the code and one turn of its loop, which takes no hashing.

    Threefry's streams are independent for any two keys, but numbers that are folded in one after
    the other can cancel: each of the two may be set only once.
    """
    return key_words(key) ^ jnp.stack([jnp.uint32(place), jnp.uint32(turn)])


def user_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for users' code: some JAX samplers accept only the default generator."""
    return jax.random.wrap_key_data(key_words(key), impl="threefry2x32")


@functools.cache
def _generator(convert: Callable[[Array], Array], size: int) -> Callable[[Array], Array]:
    """Maps rows of key words to rows of `size` draws, with a long axis innermost.

    With a short last axis the generator is not vectorised, and runs ten times slower. So `vmap`
    adds rows, many short rows are made side by side, and `unfused_loop` keeps XLA from fusing them
    into their users on a CPU.
    """

    @jax.custom_batching.custom_vmap
    def generate(words: Array) -> Array:
        across = size < min(len(words), _LONG_AXIS)

        def draw(*_: object) -> Array:
            if across:
                return convert(threefry.bits(words.T[:, None], (size, 1)))
            return convert(threefry.bits(words.T[:, :, None], (1, size)))

        shape = (size, len(words)) if across else (len(words), size)
        blank = jnp.zeros(shape, jnp.uint32 if convert is jnp.asarray else jnp.float32)
        draws = unfused_loop(1, draw, blank)
        return draws.T if across else draws

    @generate.def_vmap
    def _(count: int, batched: object, words: Array) -> tuple[Array, bool]:
        return generate(words.reshape(-1, 2)).reshape(*words.shape[:2], size), True

    return jax.jit(generate)


def _draw(convert: Callable[[Array], Array], key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return _generator(convert, math.prod(shape))(key_words(key)[None]).reshape(shape)


def _to_unit(bits: Array) -> Array:
    return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule from the highest power, written out so that it fuses."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _to_normal(bits: Array) -> Array:
    """√2·erf⁻¹ by Giles's (2010) two polynomials. XLA's own takes a much slower logarithm."""
    unit = _to_unit(bits)
    depth = -jnp.log(4 * unit * (1 - unit))
    central = _polynomial(_CENTRAL_POLYNOMIAL, depth - 2.5)
    tail = _polynomial(_TAIL_POLYNOMIAL, jnp.sqrt(depth) - 3)
    return jnp.where(depth < 5, central, tail) * (2 * unit - 1) * math.sqrt(2)


def _to_log_uniform(bits: Array) -> Array:
    return jnp.log((bits.astype(jnp.float32) + 0.5) * 2.0**-32)


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Standard normal draws with float32 resolution.

    They cost less than half of float64 draws, and the tail that they lack has mass 1e-7.
    """
    return _draw(_to_normal, key, shape).astype(dtype)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform draws strictly inside (0, 1), so that their logarithms are finite."""
    if jnp.dtype(dtype) == jnp.float32:
        return _draw(_to_unit, key, shape)
    return (_draw(jnp.asarray, key, shape).astype(dtype) + 0.5) * 2.0**-32


def log_uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Logarithms of uniform draws, good to 1e-7, to compare with log acceptance ratios."""
    return _draw(_to_log_uniform, key, shape).astype(dtype)


def chi_square(key: PRNGKeyArray, df: float, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Chi-square draws; small whole `df` avoid the slow rejection sampler."""
    if df % 2 == 0 and df <= _LARGEST_PRODUCT_DF:
        factors = uniform(key, (int(df) // 2, *shape), dtype)
        return -2 * jnp.log(functools.reduce(jnp.multiply, factors))
    if df == int(df) and df <= _LARGEST_DIRECT_DF:
        return jnp.sum(normal(key, (int(df), *shape), dtype) ** 2, axis=0)
    return jax.random.chisquare(key, df, shape, dtype)


def categorical(uniforms: Array, weights: Array) -> Array:
    """Invert the distribution whose unnormalised `weights` lie along the last axis."""
    cumulative = jnp.cumsum(weights, axis=-1)
    thresholds = uniforms * cumulative[..., -1]
    if weights.ndim == 1 and weights.size > 16:
        index = jnp.searchsorted(cumulative, thresholds)
    else:
        index = jnp.sum(cumulative < thresholds[..., None], axis=-1)
    return jnp.minimum(index, weights.shape[-1] - 1).astype(jnp.int32)
