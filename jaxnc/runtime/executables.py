"""Functions of a batch, compiled ahead of their first call and let go when they fall out of use.

JAX's own caches would keep every model's code for the life of the process.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxnc.runtime.compiling import Skeleton, start_compiling
from jaxnc.runtime.devices import has_float64
from jaxnc.runtime.programs import shape_of, split_at_data, type_of
from jaxnc.runtime.settings import full_precision
from jaxnc.runtime.widening import has_foreign_values, widen, widened

# A model has up to five, so this serves a dozen models that take turns.
_MOST_KEPT = 64


_Function: TypeAlias = Future[jax.stages.Compiled]


class _Executable(NamedTuple):
    prepare: _Function | None
    run: _Function
    wide: bool
    results: PyTreeDef | None = None


_kept: collections.OrderedDict[Hashable, _Executable] = collections.OrderedDict()
_lock = threading.Lock()


def _compile(jaxpr: Jaxpr, constants: list[Array], name: str, rough: bool) -> _Function:
    run = lambda *inputs: jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*inputs)
    run.__name__ = name
    return start_compiling(run, [shape_of(type_of(x)) for x in jaxpr.invars], rough)


def _build(traced: ClosedJaxpr, name: str, rough: bool, settles: bool) -> _Executable:
    def finish(jaxpr: Jaxpr, constants: list[Array], wide: bool) -> _Executable:
        if constants or not settles:
            return _Executable(None, _compile(jaxpr, constants, name, rough), wide)
        first, rest = split_at_data(jaxpr, len(jaxpr.invars) - 1)
        prepare = _compile(first, [], "data_terms", True) if first.eqns else None
        return _Executable(prepare, _compile(rest if prepare else jaxpr, [], name, rough), wide)

    is_narrow = type_of(traced.jaxpr.invars[-1]).dtype == np.float32
    if is_narrow and has_float64() and not has_foreign_values(traced.jaxpr):
        # A step that nobody foresaw may not take float64. Its rounding is then measured instead.
        with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
            return finish(widened(traced.jaxpr), list(map(widen, traced.consts)), True)
    return finish(traced.jaxpr, traced.consts, False)


class Batched:
    """`function(data, rows)` for NumPy `rows` of one shape, in float64 where that can be done.

    Args:
        function: It must be defined once, at the top of a module, since it is part of a key.
        data: Its arrays are arguments, so that new data compile nothing.
        rows: The shape of a batch.
        rough: Whether the function runs too briefly to be worth optimising.
        settles: Whether it is worth a second program to work out once what only the data decide.
    """

    def __init__(
        self,
        function: Callable[[PyTree, Array], PyTree],
        data: PyTree,
        rows: jax.ShapeDtypeStruct,
        *,
        rough: bool = False,
        settles: bool = False,
    ) -> None:
        skeleton, arrays = Skeleton.split(data)
        shapes = [shape_of(x) for x in arrays]
        settings = (
            jax.enable_x64.value,
            jax.default_device.value,
            jax.default_matmul_precision.value,
        )
        key = function, skeleton, *shapes, rows, settings
        with _lock:
            found = _kept.pop(key, None)
        if found is None:
            on_arrays = lambda arrays, rows: function(skeleton.fill(arrays), rows)
            with full_precision():
                traced, results = jax.make_jaxpr(on_arrays, return_shape=True)(shapes, rows)
            found = _build(traced, function.__name__, rough, settles)
            found = found._replace(results=jax.tree.structure(results))
        with _lock:
            _kept[key] = self._executable = found
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        convert = widen if found.wide else lambda x: x
        self.size = rows.shape[0]
        self.dtype = convert(np.zeros((), rows.dtype)).dtype
        with self._precision():
            # NumPy has no type for a key, such as the one that NumPyro's `scan` carries.
            typed = [
                x
                if jax.dtypes.issubdtype(y.dtype, jax.dtypes.prng_key)
                else convert(np.array(x, y.dtype))
                for x, y in zip(arrays, shapes, strict=True)
            ]
            self._arrays = jax.device_put(typed)

    @functools.cached_property
    def _run(self) -> Callable[[np.ndarray], list[Array]]:
        prepare, run, *_ = self._executable
        with self._precision():
            data = self._arrays if prepare is None else prepare.result()(*self._arrays)
        del self._arrays
        return functools.partial(run.result(), *data)

    def wait(self) -> None:
        """Return once it is compiled."""
        self._run  # noqa: B018

    def _precision(self) -> contextlib.AbstractContextManager:
        return jax.enable_x64(True) if self._executable.wide else contextlib.nullcontext()

    def __call__(self, rows: np.ndarray) -> PyTree:
        with self._precision():
            found = self._run(np.asarray(rows, self.dtype))
        return jax.tree.unflatten(self._executable.results, map(np.asarray, found))

    def map(self, rows: np.ndarray) -> PyTree:
        """The same for any number of rows."""
        batches = np.resize(rows, (max(-(-len(rows) // self.size), 1), self.size, rows.shape[1]))
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(rows)], *map(self, batches))
