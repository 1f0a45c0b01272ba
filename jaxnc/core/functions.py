"""Users' functions as PyTrees, so that their data are arguments of the compiled program."""

import dis
import functools
import inspect
import itertools
import types
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

# Raised when code needs the value of an array whose shape alone is known.
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Constant:
    """A value that is compiled in. Two are equal when their contents are."""

    def __init__(self, value: Any) -> None:
        self.value = value
        if isinstance(value, np.ndarray | jax.Array):
            array = np.asarray(value)
            self._key: Any = (array.shape, array.dtype.str, hash(array.tobytes()))
        else:
            self._key = value if type(value).__hash__ is not None else id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


class _Identity(Constant):
    """An object that is compared by identity, so that its contents need not be read."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, id(value)


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> frozenset[str]:
    """The global and enclosing names that `code` reads but does not assign."""
    read, written = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _names_read(inner)
    return frozenset((read | set(code.co_freevars)) - written)


def _captured(function: Any, seen: set[Any]) -> Iterator[Constant]:
    """The values that `function`, and the helpers beside it, read from outside themselves."""
    if not isinstance(function, types.FunctionType) or function in seen:
        return
    seen.add(function)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in sorted(_names_read(function.__code__)):
        try:
            value = cells[name].cell_contents if name in cells else function.__globals__.get(name)
        except ValueError:  # a cell that is not filled yet
            continue
        if isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__:
            yield from _captured(value, seen)
        yield from _fingerprint(value)


def _data_in(values: Iterable[Any]) -> Iterator[Constant]:
    for value in values:
        if isinstance(value, np.ndarray | float):
            yield Constant(value)
        elif isinstance(value, jax.Array | eqx.Module):
            yield _Identity(value)


def _fingerprint(value: Any) -> Iterator[Constant]:
    """What would differ if `value` were rebound, or the data directly inside it replaced."""
    if isinstance(value, int | float | str | np.ndarray | None):
        yield Constant(value)
    elif isinstance(value, dict | tuple | list):
        yield _Identity(value)
        yield from _data_in(value.values() if isinstance(value, dict) else value)
    elif not isinstance(value, types.ModuleType):
        yield _Identity(value)
        if not isinstance(value, type | jax.Array | eqx.Module):
            yield from _data_in(getattr(value, "__dict__", {}).values())


def _as_leaf(leaf: Any) -> Any:
    if hasattr(leaf, "to_numpy") and not hasattr(leaf, "columns"):  # a pandas or polars column
        leaf = leaf.to_numpy()
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc":
        return Constant(leaf)
    if isinstance(leaf, float):
        return jnp.asarray(leaf)
    return leaf if eqx.is_array(leaf) or type(leaf).__hash__ is not None else Constant(leaf)


class Function(eqx.Module):
    """A callable with its bound arguments.

    `captured` fingerprints the globals and closure that the callable reads. Without it, a user
    who rebinds a global data array would silently get the program compiled for the old data.
    """

    callable: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    captured: tuple[Constant, ...] = eqx.field(static=True)

    def __init__(self, function: Any, /, *args: Any, **kwargs: Any) -> None:
        while isinstance(function, functools.partial):
            args, kwargs = (*function.args, *args), {**function.keywords, **kwargs}
            function = function.func
        if inspect.ismethod(function):
            function, args = function.__func__, (function.__self__, *args)
        self.callable, self.args, self.kwargs = jax.tree.map(_as_leaf, (function, args, kwargs))
        instances = [x for x in jax.tree.leaves((function, args)) if not eqx.is_array_like(x)]
        attributes = (getattr(x, "__dict__", {}).values() for x in instances)
        self.captured = (*_captured(function, set()), *_data_in(itertools.chain(*attributes)))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function, bound, keywords = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, Constant) else leaf,
            (self.callable, self.args, self.kwargs),
        )
        return function(*bound, *args, **keywords, **kwargs)


def compile_data_in(tree: PyTree) -> PyTree:
    """Turn the data of every `Function` in `tree` into constants, for code that reads them."""

    def freeze(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or isinstance(leaf, jax.core.Tracer):
            return leaf
        if getattr(leaf, "weak_type", False):
            return Constant(leaf.item())
        return Constant(np.array(leaf) if isinstance(leaf, np.ndarray) else leaf)

    return jax.tree.map(
        lambda node: jax.tree.map(freeze, node) if isinstance(node, Function) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Function),
    )
