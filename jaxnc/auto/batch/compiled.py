"""A function of a key, compiled for batches over every device, in bounded memory."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxnc.core.types import AnyArray
from jaxnc.runtime.compiling import Skeleton, options_for_batches
from jaxnc.runtime.cost import Cost, cost_of, cost_of_trace
from jaxnc.runtime.devices import on_accelerator
from jaxnc.runtime.programs import Program
from jaxnc.runtime.settings import usable_cores
from jaxnc.runtime.steps import all_steps

# A replicate holds several arrays as large as its largest at once.
_BYTES_PER_ELEMENT = 32
# A CPU is fastest when an operation just outweighs its overhead, and its arrays stay in the cache.
# An accelerator wants to be full.
_CPU_BYTES = 2**29
_BYTES_OF_ALL_THREADS = 2**32
_CPU_BATCH = 512
_CPU_OPERATION_ELEMENTS = 8192
_CPU_CACHE_ELEMENTS = 2**18
_ACCELERATOR_SHARE = 0.25
_ACCELERATOR_BYTES = 2**33
_ACCELERATOR_BATCH = 2**14
# LAPACK waits for the threads that it shares a batch out to, so several calls at once can hang.
_FACTORISATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve"}

# From a member's own key and its index to its results. An index may be a row of integers that tell
# the function more, of which the first makes the key.
Member: TypeAlias = Callable[[PRNGKeyArray, Array], PyTree]
_FIRST = np.uint32(0)


def by_key(fn: Callable[[PRNGKeyArray], PyTree]) -> Member:
    """Members that differ in their keys alone."""
    # The batch is compiled anyway, and the function's own `jit` would hide its calls.
    plain = getattr(fn, "__wrapped__", fn) if isinstance(fn, jax.stages.Wrapped) else fn
    return lambda key, _: plain(key)


def as_member(fn: Member, key: PRNGKeyArray, index: Array) -> PyTree:
    """The results of one member of the batch that has this key."""
    return fn(jax.random.fold_in(key, index[0] if index.ndim else index), index)


def _as_program(key: PRNGKeyArray, fn: Member, index: AnyArray = _FIRST) -> Program:
    return Program.trace(lambda *x: jax.tree.map(jnp.asarray, fn(*x)), key, index)


@functools.lru_cache(maxsize=32)
def _sharded(static: Skeleton, mesh: Mesh, num_threads: int) -> Any:
    """`fn` over indices that are split between devices; each device runs its own loops."""

    def on_device(arrays: list[Array], key: PRNGKeyArray, indices: Array) -> PyTree:
        # On JAX 0.11 an empty input that is shared between devices crashes the compiler.
        arrays = [x if x.size else jnp.zeros(x.shape, x.dtype) for x in arrays]
        one = functools.partial(as_member, static.fill(arrays), key)
        if len(indices) == 1:  # without vmap, a branch that is not taken costs nothing
            return jax.tree.map(lambda x: jnp.asarray(x)[None], one(indices[0]))
        return jax.vmap(one)(indices)

    options = options_for_batches(mesh.size * num_threads > 1)
    if mesh.size == 1:
        return jax.jit(on_device, compiler_options=options)
    whole = PartitionSpec()
    split = PartitionSpec("replicates")
    return jax.jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
        ),
        compiler_options=options,
    )


def _device_limits() -> tuple[int, int]:
    """The bytes and the replicates that one device should hold at once."""
    if not on_accelerator():
        return _CPU_BYTES, _CPU_BATCH
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ACCELERATOR_BYTES)
    return int(_ACCELERATOR_SHARE * memory), _ACCELERATOR_BATCH


def _threads_for(fn: Program, cost: Cost) -> int:
    """JAX sees one CPU device unless it is told otherwise, so each core gets a thread instead."""
    if on_accelerator() or jax.device_count() > 1 or fn.code.jaxpr.effects:
        return 1
    names = {step.primitive.name for step in all_steps(fn.code.jaxpr)}
    # The user's own code need not be safe to call from several threads.
    if names & _FACTORISATIONS or any("callback" in x or x == "ffi_call" for x in names):
        return 1
    room = _BYTES_OF_ALL_THREADS // (_BYTES_PER_ELEMENT * max(1, cost.footprint))
    return max(1, min(usable_cores(), room))


def _traced_cost(key: PRNGKeyArray, fn: Callable[[PRNGKeyArray], PyTree]) -> Cost:
    return cost_of(lambda key: jax.tree.leaves(fn(key)), key)


def bytes_per_replicate(key: PRNGKeyArray, fn: Callable[[PRNGKeyArray], PyTree]) -> int:
    """A first guess at the memory of one replicate, from its trace."""
    return _BYTES_PER_ELEMENT * max(1, _traced_cost(key, fn).footprint)


@functools.lru_cache(maxsize=32)
def _chosen_sizes(static: Skeleton, mesh: Mesh) -> dict[tuple, int]:
    """Batch sizes by count and shapes. Choosing one can take longer than a quick study."""
    return {}


def _first_guess(cost: Cost, limit: int, most: int) -> int:
    """Replicates for each device, before anything is compiled."""
    if not on_accelerator():
        most = min(most, _CPU_OPERATION_ELEMENTS * cost.operations // max(1, cost.work))
        most = min(most, _CPU_CACHE_ELEMENTS // cost.usual_size)
    return max(1, min(most, limit // (_BYTES_PER_ELEMENT * max(1, cost.footprint))))


class Batches:
    """`fn` compiled for batches of replicates, whose indices are `like` this one.

    Attributes:
        size: The replicates on all devices together.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        fn: Member,
        num: int,
        batch_size: int | None,
        like: AnyArray = _FIRST,
    ) -> None:
        self._like = like
        fn = _as_program(key, fn, like)
        static, arrays = Skeleton.split(fn)
        devices = (
            jax.devices()
            if jax.process_count() > 1
            else jax.devices()[: min(num, batch_size or num)]
        )
        self._mesh = Mesh(np.array(devices), ("replicates",))
        self._shared = jax.tree.map(self._replicated, (arrays, key))
        cost = cost_of_trace(fn.code.jaxpr, fn.code.num_constants)
        self._num_threads = min(_threads_for(fn, cost), num, batch_size or num)
        self._function = _sharded(static, self._mesh, self._num_threads)
        if batch_size is not None:
            self._compile(max(1, batch_size // (len(devices) * self._num_threads)), num)
            return
        chosen = _chosen_sizes(static, self._mesh)
        case = (num, *(x.shape for x in arrays))
        if case in chosen:
            self._compile(chosen[case], num)
        else:
            chosen[case] = self._fit_to_memory(cost, num)

    def _compile(self, most: int, num: int) -> int:
        """Compile for up to `most` replicates on each device, and return how many."""
        workers = self._mesh.size * self._num_threads
        # Equal batches, so that the last is not mostly padding.
        num_rounds = -(-num // (workers * most))
        each = -(-num // (workers * num_rounds))
        self.size = each * self._mesh.size
        indices = self._placed(np.asarray(self._like))
        self._compiled = self._function.lower(*self._shared, indices).compile()
        return each

    def _fit_to_memory(self, cost: Cost, num: int) -> int:
        limit, most = _device_limits()
        if self._num_threads > 1:
            limit = min(limit, _BYTES_OF_ALL_THREADS // self._num_threads)
        each = _first_guess(cost, limit, most)
        while True:
            each = self._compile(each, num)
            memory = self._compiled.memory_analysis()
            used = 0 if memory is None else memory.temp_size_in_bytes + memory.output_size_in_bytes
            # Compiling again is slow, so it takes a guess that was far off.
            if each == 1 or used <= 1.5 * limit:
                return each
            each = max(1, each * limit // used)

    def _replicated(self, array: Any) -> Array:
        """A copy on every device. Each process must hold the same value."""
        sharding = NamedSharding(self._mesh, PartitionSpec())
        if sharding.is_fully_addressable:
            return jax.device_put(array, sharding)
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            words = self._replicated(jax.random.key_data(array))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))
        return jax.make_array_from_process_local_data(sharding, np.asarray(array))

    def _placed(self, chosen: np.ndarray) -> Array:
        """A whole batch of indices, shared out to the devices."""
        indices = np.resize(chosen.astype(np.uint32), (self.size, *self._like.shape))
        sharding = NamedSharding(self._mesh, PartitionSpec("replicates"))
        return jax.make_array_from_callback(indices.shape, sharding, lambda part: indices[part])

    def of(self, indices: np.ndarray) -> PyTree:
        """Up to a batch of replicates, as NumPy arrays."""
        results = self._compiled(*self._shared, self._placed(indices))
        if jax.process_count() > 1:
            results = multihost_utils.process_allgather(results, tiled=True)
        return jax.tree.map(lambda x: np.array(x)[: len(indices)], results)

    def stream(self, indices: Sequence[int] | np.ndarray) -> Iterator[PyTree]:
        """The batches of these replicates in order, with as many under way as there are threads."""
        starts = range(0, len(indices), self.size)
        chunks = (np.asarray(indices[x : x + self.size]) for x in starts)
        if self._num_threads == 1:
            yield from map(self.of, chunks)
            return
        waiting = collections.deque[Future]()
        with ThreadPoolExecutor(self._num_threads) as pool:
            for chunk in chunks:
                waiting.append(pool.submit(self.of, chunk))
                if len(waiting) > self._num_threads:
                    yield waiting.popleft().result()
            yield from (x.result() for x in waiting)


def in_a_trace(
    key: PRNGKeyArray, fn: Callable[[PRNGKeyArray], PyTree], num: int, batch_size: int | None
) -> PyTree:
    """The same members as one loop, for use within the user's own `jit` or `vmap`."""
    one = functools.partial(as_member, _as_program(key, by_key(fn)), key)
    return jax.lax.map(one, jnp.arange(num, dtype=jnp.uint32), batch_size=min(num, batch_size or 8))
