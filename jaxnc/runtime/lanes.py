"""Mapping a function over points, with the points along the last axis of every array.

A CPU vectorises the innermost loop of a kernel. `jax.vmap` leaves the model's own last axis there,
which is often as short as the components of a mixture, and it makes indexing copy single numbers.
With a lane for each point, every loop is long and contiguous.

A value has lanes if it has one more axis than its variable in the trace.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Primitive, Var, jaxprs_in_params, primitives
from jaxtyping import Array, PyTree

from jaxnc.runtime.devices import on_accelerator
from jaxnc.runtime.programs import shape_of, type_of
from jaxnc.runtime.steps import CALLS, inlined, run_step

# A shorter loop does not fill the vector registers.
_LONG_AXIS = 16
# A product of matrices is written out only if it has so few terms for each entry of a factor.
_MOST_TERMS = 8
_OPENED = CALLS - {"custom_vmap_call"}
# Other libraries' primitives may take a batch along the first axis alone, or sum over it.
_STANDARD = frozenset(
    x for module in (lax, primitives) for x in vars(module).values() if isinstance(x, Primitive)
)
_ENTRY_BY_ENTRY = (
    "add", "add_any", "sub", "mul", "div", "pow", "max", "min", "select_n", "clamp", "and", "or",
    "xor", "lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "exp", "log", "log1p", "square",
    "integer_pow", "convert_element_type",
)  # fmt: skip


def _has_lanes(value: Array, atom: Var | Literal) -> bool:
    return jnp.ndim(value) > type_of(atom).ndim


def _spread(value: Any, atom: Var | Literal, width: int, shape: Sequence[int] | None) -> Array:
    """The value with lanes, and broadcast to this shape if one is given."""
    own = type_of(atom)
    whole = (*(own.shape if shape is None else shape), width)
    lanes = [len(whole) - 1] if _has_lanes(value, atom) else []
    typed = jnp.asarray(value, own.dtype) if isinstance(atom, Literal) else value
    return lax.broadcast_in_dim(typed, whole, [*range(own.ndim), *lanes])


def _all_spread(step: JaxprEqn, inputs: list, width: int, shape: Sequence[int] | None) -> list:
    return [_spread(*pair, width, shape) for pair in zip(inputs, step.invars, strict=True)]


def _by_vmap(step: JaxprEqn, inputs: list, width: int) -> list[Array]:
    axes = [-1 if _has_lanes(*pair) else None for pair in zip(inputs, step.invars, strict=True)]
    return jax.vmap(lambda *x: run_step(step, x), axes, -1)(*inputs)


def _entry_by_entry(step: JaxprEqn, inputs: list, width: int) -> list[Array]:
    spread = _all_spread(step, inputs, width, type_of(step.outvars[0]).shape)
    return [step.primitive.bind(*spread, **step.params)]


def _joined(step: JaxprEqn, inputs: list, width: int) -> list[Array]:
    return [step.primitive.bind(*_all_spread(step, inputs, width, None), **step.params)]


def _reshaped(step: JaxprEqn, inputs: list, width: int) -> list[Array]:
    if step.primitive.name == "reshape" and step.params["dimensions"] is not None:
        return _by_vmap(step, inputs, width)
    return [lax.reshape(inputs[0], (*type_of(step.outvars[0]).shape, width))]


def _broadcast(step: JaxprEqn, inputs: list, width: int) -> list[Array]:
    shape = step.params["shape"]
    axes = *step.params["broadcast_dimensions"], len(shape)
    return [lax.broadcast_in_dim(inputs[0], (*shape, width), axes)]


def _indexed(step: JaxprEqn, inputs: list, width: int) -> list[Array]:
    """A gather or a scatter. If all lanes share their indices, it copies whole rows of lanes."""
    if _has_lanes(inputs[1], step.invars[1]):
        return _by_vmap(step, inputs, width)
    params = dict(step.params)
    axes = params["dimension_numbers"]
    if step.primitive.name == "gather":
        offsets = *axes.offset_dims, type_of(step.outvars[0]).ndim
        params["dimension_numbers"] = axes._replace(offset_dims=offsets)
        params["slice_sizes"] = *params["slice_sizes"], width
        return [step.primitive.bind(*inputs, **params)]
    window = *axes.update_window_dims, type_of(step.invars[2]).ndim
    params["dimension_numbers"] = axes._replace(update_window_dims=window)
    whole, _, updates = _all_spread(step, inputs, width, None)
    return [step.primitive.bind(whole, inputs[1], updates, **params)]


def _product(step: JaxprEqn, inputs: list, width: int) -> list[Array]:
    """A library would take the small matrices of each lane one at a time."""
    summed, shared = step.params["dimension_numbers"]
    factors = [type_of(x) for x in step.invars]
    result = type_of(step.outvars[0])
    lengths = [factors[0].shape[x] for x in summed[0]]
    is_small = result.size * math.prod(lengths) <= _MOST_TERMS * max(x.size for x in factors)
    if not (is_small and all(map(_has_lanes, inputs, step.invars))):
        return _by_vmap(step, inputs, width)
    shape = *lengths, *result.shape, width
    num_common = len(lengths) + len(shared[0])
    start = num_common
    terms = []
    for value, factor, *common in zip(inputs, factors, summed, shared, strict=True):
        first = [*common[0], *common[1]]
        own = [x for x in range(factor.ndim) if x not in first]
        ordered = lax.transpose(value.astype(result.dtype), [*first, *own, factor.ndim])
        places = [*range(num_common), *range(start, start + len(own)), len(shape) - 1]
        terms.append(lax.broadcast_in_dim(ordered, shape, places))
        start += len(own)
    return [jnp.sum(terms[0] * terms[1], tuple(range(len(lengths))), result.dtype)]


_RULES = dict.fromkeys(_ENTRY_BY_ENTRY, _entry_by_entry) | {
    "concatenate": _joined,
    "stack": _joined,
    "reshape": _reshaped,
    "squeeze": _reshaped,
    "broadcast_in_dim": _broadcast,
    "gather": _indexed,
    "scatter-add": _indexed,
    "dot_general": _product,
}


def _takes_lanes(step: JaxprEqn) -> bool:
    """An effect needs what `vmap` knows of the whole function. Loops are best left to XLA."""
    if step.primitive not in _STANDARD or step.effects or step.primitive.name in ("scan", "while"):
        return False
    return all(_takes_lanes(x) for inner in jaxprs_in_params(step.params) for x in inner.eqns)


def _reading(point: Var, steps: list[JaxprEqn]) -> list[JaxprEqn]:
    """The steps whose results depend on the point."""
    varying = {point}
    found = []
    for step in steps:
        if any(isinstance(x, Var) and x in varying for x in step.invars):
            varying.update(step.outvars)
            found.append(step)
    return found


def _gains_by_lanes(steps: list[JaxprEqn]) -> bool:
    """Whether a large array has a short last axis."""
    arrays = [type_of(x) for step in steps for x in step.outvars]
    largest = max((x.size for x in arrays), default=0)
    return any(math.prod(x.shape[-1:]) < _LONG_AXIS for x in arrays if 2 * x.size >= largest)


def in_lanes(function: Callable[[Array], PyTree], points: Array) -> PyTree:
    """`jax.vmap(function)(points)`, for results of which no derivative will be taken."""
    width = len(points)
    if on_accelerator() or width < _LONG_AXIS:
        return jax.vmap(function)(points)
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(shape_of(points[0]))
    steps = list[JaxprEqn]()
    outputs = inlined(trace, trace.jaxpr.invars, steps, lambda x: x.primitive.name in _OPENED)
    (point,) = trace.jaxpr.invars
    varying = _reading(point, steps)
    if not (all(map(_takes_lanes, varying)) and _gains_by_lanes(steps)):
        return jax.vmap(function)(points)
    values = {point: jnp.moveaxis(points, 0, -1)}
    read = lambda atom: atom.val if isinstance(atom, Literal) else values[atom]
    for step in steps:
        given = list(map(read, step.invars))
        if any(map(_has_lanes, given, step.invars)):
            found = _RULES.get(step.primitive.name, _by_vmap)(step, given, width)
        else:
            found = run_step(step, given)
        values.update(zip(step.outvars, found, strict=True))
    rows = [jnp.moveaxis(_spread(read(x), x, width, None), -1, 0) for x in outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), rows)
