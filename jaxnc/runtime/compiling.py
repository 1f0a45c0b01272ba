"""How jaxnc's own functions are compiled.

On a CPU, XLA turns every fused operation into a kernel of its own, and a method with its checks has
hundreds. The options here make fewer and simpler kernels, which nearly halves a first call. They
apply to these functions alone, so they change no setting of the user's.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxnc.runtime.control import is_traced, outside_transformations
from jaxnc.runtime.devices import on_accelerator
from jaxnc.runtime.settings import full_precision, lenient, usable_cores

AnyFunction = TypeVar("AnyFunction", bound=Callable[..., PyTree])

# The random generator is a long chain of integer operations, which gains from wide registers.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_QUICK_OPTIONS: dict[str, Hashable] = {
    "xla_backend_optimization_level": 1,
    # XLA would compile a program in 32 parts, however few cores there are to share them.
    "xla_cpu_parallel_codegen_split_count": min(32, usable_cores()),
}
# These compile sooner, but their code can be four times slower, which a batch would feel.
_PLAIN_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# Without the optimiser, compiling takes under half as long, and running nearly three times as long.
_ROUGH_OPTIONS = {"xla_backend_optimization_level": 0}
# XLA splits each sum into a tree of several kernels, for an accuracy that only float32 needs.
_FLOAT64_OPTIONS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# Those that this version of XLA has refused.
_unknown_options: set[str] = set()


def _compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with the options that XLA knows. It names one that it does not in its error."""
    known = {name: x for name, x in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in known if name in str(error)}
        if not refused:
            raise
        _unknown_options.update(refused)
    return _compile_with(lowered, known)


@functools.cache
def _usable(name: str, value: Hashable) -> bool:
    """Whether this version of XLA knows an option, and the user has not set it."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        _compile_with(jax.jit(lambda: ()).lower(), {name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return name not in _unknown_options


def options_for_batches(is_shared_out: bool) -> dict[str, object] | None:
    """Those for a batch, which may run beside others on the same cores."""
    if on_accelerator():
        return None
    # If batches occupy the cores already, sharing a kernel out to threads only delays it.
    unshared = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if is_shared_out else {}
    wanted = _WIDE_VECTORS | _QUICK_OPTIONS | unshared
    return {name: x for name, x in wanted.items() if _usable(name, x)}


def _wanted_options(arrays: Sequence[Array | jax.ShapeDtypeStruct], rough: bool) -> dict[str, Any]:
    if on_accelerator():
        return {}
    in_float64 = jax.enable_x64.value and not any(array.dtype == np.float32 for array in arrays)
    wanted = _WIDE_VECTORS | _QUICK_OPTIONS | _PLAIN_EMITTERS
    wanted |= _FLOAT64_OPTIONS if in_float64 else {}
    wanted |= _ROUGH_OPTIONS if rough else {}
    return {name: x for name, x in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _options_for(
    arrays: Sequence[Array | jax.ShapeDtypeStruct], rough: bool
) -> tuple[tuple[str, Hashable], ...]:
    return tuple(option for option in _wanted_options(arrays, rough).items() if _usable(*option))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A PyTree without its arrays. Types count too, since 1, 1.0 and True are all equal."""

    structure: PyTreeDef
    others: tuple[Hashable, ...]
    types: tuple[type, ...]

    @classmethod
    def split(cls, tree: PyTree) -> tuple["Skeleton", list[Array]]:
        """The skeleton of `tree`, and its arrays."""
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return cls(structure, others, tuple(map(type, others))), arrays

    def fill(self, arrays: list[Array]) -> PyTree:
        """The inverse of `split`."""
        supply = iter(arrays)
        return self.structure.unflatten([next(supply) if x is None else x for x in self.others])


def compiled(function: AnyFunction, is_brief: Callable[..., bool] | None = None) -> AnyFunction:
    """As `equinox.filter_jit`: arrays are traced, and all other leaves are compiled in.

    Unlike it, a call flattens its modules only once, which matters in a bridge of milliseconds.
    `is_brief`, given the same arguments, says whether the work is too short to be worth optimising.
    """

    @functools.cache
    def jitted(options: tuple[tuple[str, Hashable], ...] | None) -> jax.stages.Wrapped:
        def on_arrays(skeleton: Skeleton, arrays: list[Array]) -> tuple[Skeleton, list[Array]]:
            args, kwargs = skeleton.fill(arrays)
            # A model's own derivative rules are traced only now.
            with full_precision():
                return Skeleton.split(function(*args, **kwargs))

        on_arrays.__name__ = function.__name__
        on_arrays.__qualname__ = function.__qualname__
        return jax.jit(on_arrays, static_argnums=0, compiler_options=dict(options or ()) or None)

    @lenient
    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        skeleton, arrays = Skeleton.split((args, kwargs))
        # JAX takes options only for an outermost `jit`.
        if outside_transformations():
            rough = is_brief is not None and is_brief(*args, **kwargs)
            skeleton, arrays = jitted(_options_for(arrays, rough))(skeleton, arrays)
        else:
            skeleton, arrays = jitted(None)(skeleton, arrays)
        # Work queued behind a host callback could block JAX calls that the callback makes.
        if arrays and isinstance(arrays[0], jax.Array) and not is_traced(arrays[0]):
            arrays[0].block_until_ready()
        return skeleton.fill(arrays)

    return call  # type: ignore[return-value]


def start_compiling(
    function: Callable[..., PyTree], shapes: Sequence[jax.ShapeDtypeStruct], rough: bool
) -> Future[jax.stages.Compiled]:
    """`function` for arguments of these shapes. Nothing but the result holds its code.

    XLA works in a thread of its own, so Python can trace the next function meanwhile.
    """
    lowered = jax.jit(function, keep_unused=True).lower(*shapes)
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_compile_with, lowered, _wanted_options(shapes, rough))
    pool.shutdown(wait=False)
    return future


def compiled_roughly(function: AnyFunction) -> AnyFunction:
    """`compiled`, for bookkeeping and checks that run for milliseconds whatever the target is."""
    return compiled(function, lambda *args, **kwargs: True)
