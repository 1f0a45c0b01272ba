"""A user's function with its arguments, which it sees exactly as they were given."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxnc.runtime.compiling import Skeleton
from jaxnc.targets.bounds import bounded_when_built

Holder = TypeVar("Holder")
Returned = TypeVar("Returned")

# Raised when code needs the value of an array whose shape alone is known.
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
# NumPyro keeps one stack of handlers for all threads.
_ONE_MODEL_AT_A_TIME = threading.RLock()


class _Opaque:
    """An argument that cannot be hashed, such as a frame. It equals only itself."""

    def __init__(self, value: object) -> None:
        self.value = value


def is_hashable(value: object) -> bool:
    """A frozen dataclass claims to be, but is not if it holds an array."""
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _viewed(value: Any) -> Any:
    """New views of NumPy arrays: JAX may reuse its conversion of an array that was edited since."""
    if type(value) in (list, tuple):
        return type(value)(map(_viewed, value))
    if type(value) is dict:
        return {name: _viewed(inner) for name, inner in value.items()}
    return value.view() if type(value) is np.ndarray else value


@jax.tree_util.register_pytree_node_class
class Function:
    """A callable with bound arguments. As a PyTree, its leaves are their numeric arrays."""

    def __init__(self, function: Callable[..., PyTree], /, *args: object, **kwargs: object) -> None:
        while isinstance(function, functools.partial):
            args = (*function.args, *args)
            kwargs = {**function.keywords, **kwargs}
            function = function.func
        if inspect.ismethod(function):
            args = (function.__self__, *args)
            function = function.__func__
        self.parts = function, args, kwargs
        self._opaque: dict[int, _Opaque] = {}

    def __call__(self, *args: object, **kwargs: object) -> PyTree:
        function, bound, keywords = _viewed(self.parts)
        return function(*bound, *args, **keywords, **kwargs)

    def converted(self, convert: Callable[[object], object]) -> "Function":
        """The same call, with `convert` applied to every leaf of the arguments."""
        function, args, kwargs = jax.tree.map(convert, self.parts)
        return Function(function, *args, **kwargs)

    def tree_flatten(self) -> tuple[list[PyTree], Skeleton]:
        """The arrays, and all the rest."""

        def hashable(leaf: Any) -> object:
            plain = is_numeric(leaf) or is_hashable(leaf)
            return leaf if plain else self._opaque.setdefault(id(leaf), _Opaque(leaf))

        skeleton, arrays = Skeleton.split(jax.tree.map(hashable, self.parts))
        return arrays, skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: Skeleton, arrays: list[PyTree]) -> "Function":
        """The inverse of `tree_flatten`."""
        rebuilt = cls.__new__(cls)
        rebuilt._opaque = {id(x.value): x for x in skeleton.others if isinstance(x, _Opaque)}
        others = tuple(x.value if isinstance(x, _Opaque) else x for x in skeleton.others)
        rebuilt.parts = Skeleton(skeleton.structure, others, skeleton.types).fill(arrays)
        return rebuilt


def is_numeric(leaf: Any) -> bool:
    """Whether it is an array of numbers."""
    return isinstance(leaf, jax.Array) or (eqx.is_array(leaf) and leaf.dtype.kind in "biufc")


def column_to_numpy(leaf: Any) -> object:
    """A column of a frame as an array, and anything else as it is."""
    return leaf.to_numpy() if hasattr(leaf, "to_numpy") and not hasattr(leaf, "columns") else leaf


def _to_jax(leaf: object) -> object:
    leaf = column_to_numpy(leaf)
    return jnp.asarray(leaf) if is_numeric(leaf) or isinstance(leaf, float) else leaf


def with_usable_arguments(use: Callable[[Holder], Returned], holder: Holder) -> Returned:
    """`use(holder)`, converting the arguments of its `Function`s only if it fails without.

    A model may pass a pandas column where an array is needed, or index a NumPy array by a latent.
    """
    with _ONE_MODEL_AT_A_TIME, bounded_when_built():
        return _converting(use, holder)


def _converting(use: Callable[[Holder], Returned], holder: Holder) -> Returned:
    is_function = lambda node: isinstance(node, Function)
    try:
        return use(holder)
    except (TypeError, AttributeError, LookupError, ValueError, NotImplementedError) as error:
        for convert in (column_to_numpy, _to_jax):
            change = lambda x, convert=convert: x.converted(convert) if is_function(x) else x
            try:
                return use(jax.tree.map(change, holder, is_leaf=is_function))
            except Exception:  # the first error is the one that describes the user's own call
                continue
        if isinstance(error, _NEEDS_VALUES):
            raise TypeError(
                "JAX cannot trace the target: it passes the point, or data that jit or vmap trace, "
                "to NumPy or branches on them. Write it with jax.numpy and jnp.where, compute "
                "sizes and masks outside it, or wrap it in jaxnc.black_box."
            ) from error
        raise
