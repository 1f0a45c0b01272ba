"""JAX's default generator, Threefry-2x32 (Salmon and others, 2011), written without a loop.

A key gives the same bits as in JAX. On the CPU, JAX's version becomes a loop for every split and
every draw, which costs more to compile and to run than the rest of a small MCMC step.

Threefry needs its keys only to be distinct, so they are derived by a short bijective mix in place
of the full hash. The first key must be well scrambled already, as `random.kernel_key` makes it.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, ArrayLike, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_MULTIPLIERS = (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F)
_PARITY = np.uint32(0x1BD11BDA)


def _hash(key: UInt32[Array, "2 ..."], counters: UInt32[Array, "..."]) -> tuple[Array, Array]:
    words = [key[0], key[1], key[0] ^ key[1] ^ _PARITY]
    # lax's operations trace several times faster than jax.numpy's operators, and there are 120.
    *words, counters = jnp.broadcast_arrays(*words, counters)
    left = words[0]
    right = lax.add(counters, words[1])
    for group in range(1, 6):
        for distance in map(np.uint32, _ROTATIONS[(group - 1) % 2]):
            left = lax.add(left, right)
            rotated = lax.bitwise_or(
                lax.shift_left(right, distance), lax.shift_right_logical(right, 32 - distance)
            )
            right = lax.bitwise_xor(left, rotated)
        left = lax.add(left, words[group % 3])
        right = lax.add(right, lax.add(words[(group + 1) % 3], np.uint32(group)))
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    if math.prod(shape) >= 2**32:
        raise ValueError(f"Cannot draw {math.prod(shape):,} numbers at once. Draw them in blocks.")
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _derive(key: UInt32[Array, "2"], counters: UInt32[Array, "..."]) -> Array:
    """Four Feistel rounds: distinct counters give distinct keys."""
    left = key[0]
    right = key[1] ^ counters
    for multiplier in map(np.uint32, _MULTIPLIERS):
        product = (right + multiplier) * multiplier
        left, right = right, left ^ product ^ (product >> np.uint32(15))
    return jnp.stack([left, right], axis=-1)


def _split(key: Array, shape: tuple[int, ...]) -> Array:
    return _derive(key, ~_counters(shape))


def _fold_in(key: Array, data: ArrayLike) -> Array:
    return _derive(key, jnp.asarray(data, jnp.uint32))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = _hash(key, _counters(shape))
    if width == 64:
        return (left.astype(jnp.uint64) << np.uint64(32)) | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{width}")


@functools.partial(jax.jit, static_argnums=1)
def bits(words: UInt32[Array, "2 ..."], shape: tuple[int, ...]) -> Array:
    """32 random bits for each entry of `shape`, which broadcasts against each of the two words."""
    return _bits(words, 32, shape)


UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.stack([jnp.zeros((), jnp.uint32), seed.astype(jnp.uint32)]),
    split=jax.jit(_split, static_argnums=1),  # type: ignore[arg-type]
    random_bits=jax.jit(_bits, static_argnums=(1, 2)),  # type: ignore[arg-type]
    fold_in=jax.jit(_fold_in),
    name="unrolled_threefry2x32",
    tag="ufry",
)
