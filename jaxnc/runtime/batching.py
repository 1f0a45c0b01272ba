"""Mapping over many points in bounded memory."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxnc.runtime.devices import on_accelerator

# Largest intermediate array of one chunk, in elements. It stays within a CPU's cache.
_CPU_CHUNK_ELEMENTS = 2**16
_ACCELERATOR_CHUNK_ELEMENTS = 2**24
# Up to eight points share the cost of reading the data, as long as they stay within this many
# chunks. Beyond that a CPU's allocator asks the system for fresh pages at every call.
_MOST_CHUNKS = 16
# All that the gradients of one chunk may keep: 2 GB in float64.
_MOST_STORED = 2**28


def chunk_size_for(elements_per_point: int, stored: int = 1) -> int:
    """How many points to handle at once, given each one's largest array and all that it stores."""
    budget = _ACCELERATOR_CHUNK_ELEMENTS if on_accelerator() else _CPU_CHUNK_ELEMENTS
    elements = max(1, elements_per_point)
    fewest = min(8, _MOST_CHUNKS * budget // elements)
    size = max(fewest, budget // elements)
    return max(1, min(size, _MOST_STORED // max(1, stored)))


def spaced_rows(rows: jax.Array, count: int) -> jax.Array:
    """`count` rows, evenly spaced from the first."""
    return rows[np.arange(count) * len(rows) // count]


def map_in_chunks(batch_fn: Callable[[PyTree], PyTree], points: PyTree, chunk_size: int) -> PyTree:
    """Apply `batch_fn`, which maps a leading axis to a leading axis, a chunk at a time.

    The last chunk overlaps the one before, so `batch_fn` is compiled only once.
    """
    count = jax.tree.leaves(points)[0].shape[0]
    if count <= chunk_size:
        return batch_fn(points)
    num_chunks = -(-count // chunk_size)
    size = -(-count // num_chunks)

    def apply(index: jax.Array) -> PyTree:
        start = jnp.minimum(index * size, count - size)
        cut = lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, allow_negative_indices=False)
        return batch_fn(jax.tree.map(cut, points))

    def join(chunks: jax.Array) -> jax.Array:
        rows = chunks.reshape(num_chunks * size, *chunks.shape[2:])
        last = len(rows) - size
        overlap = len(rows) - count
        return jnp.concatenate([rows[:last], rows[last + overlap :]]) if overlap else rows

    return jax.tree.map(join, jax.lax.map(apply, jnp.arange(num_chunks, dtype=jnp.int32)))


def on_one_thread(
    routine: Callable[[jax.Array], PyTree], most_at_once: Callable[[tuple[int, ...]], int]
) -> Callable[[jax.Array], PyTree]:
    """A library routine of one matrix, in batches too small for a CPU to share out, under any vmap.

    The thread that shares a batch out waits for the others. If each of those runs a device, or
    another such routine, they all wait for ever. `most_at_once` gets the shape of a matrix.
    """
    if jax.default_backend() != "cpu":
        return routine

    @jax.custom_batching.custom_vmap
    def on_stack(matrices: jax.Array) -> PyTree:
        size = most_at_once(matrices.shape[1:])
        if len(matrices) <= max(size, 1):
            return jax.vmap(routine)(matrices)
        return jax.lax.map(routine, matrices, batch_size=size or None)

    def on_any(matrices: jax.Array) -> PyTree:
        found = on_stack(matrices.reshape(-1, *matrices.shape[-2:]))
        return jax.tree.map(lambda x: x.reshape(*matrices.shape[:-2], *x.shape[1:]), found)

    @on_stack.def_vmap
    def _(count: int, batched: list[bool], matrices: jax.Array) -> tuple[PyTree, PyTree]:
        found = on_any(matrices)
        return found, jax.tree.map(lambda _: True, found)

    # A batching rule of one's own has no reverse derivative.
    guarded = jax.custom_jvp(on_any)
    guarded.defjvp(functools.partial(jax.jvp, routine))
    # A CPU needs this guard even while it takes an accelerator's other branches.
    return functools.partial(jax.lax.platform_dependent, cpu=guarded, default=routine)
