"""Mapping over many points in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

# Largest intermediate array of one chunk, in elements. It stays within a CPU's cache.
_CPU_CHUNK_ELEMENTS = 2**16
_ACCELERATOR_CHUNK_ELEMENTS = 2**24


def chunk_size_for(elements_per_point: int) -> int:
    """How many points to handle at once when each needs arrays of this many elements."""
    on_cpu = jax.default_backend() == "cpu"
    budget = _CPU_CHUNK_ELEMENTS if on_cpu else _ACCELERATOR_CHUNK_ELEMENTS
    return max(8, budget // max(1, elements_per_point))


def map_in_chunks(batch_fn: Callable[[Any], PyTree], points: PyTree, chunk_size: int) -> PyTree:
    """Apply `batch_fn`, which maps a leading axis to a leading axis, a chunk at a time.

    The last chunk is padded with a repeated point, so `batch_fn` is compiled only once.
    """
    count = jax.tree.leaves(points)[0].shape[0]
    if count <= chunk_size:
        return batch_fn(points)
    num_chunks = -(-count // chunk_size)
    size = -(-count // num_chunks)

    def split(leaf: jax.Array) -> jax.Array:
        padding = jnp.broadcast_to(leaf[:1], (num_chunks * size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(num_chunks, size, *leaf.shape[1:])

    chunks = jax.lax.map(batch_fn, jax.tree.map(split, points))
    return jax.tree.map(lambda x: x.reshape(num_chunks * size, *x.shape[2:])[:count], chunks)
