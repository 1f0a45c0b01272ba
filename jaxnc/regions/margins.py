"""How far a point is from passing a test, read off the comparisons in the test's own trace.

A margin is positive where its truth value is true. "And" takes the least margin, and "or" the
largest, as in the robustness of a logical formula.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxnc.runtime.steps import run_step

# The margin of a truth value that comes from no comparison. It shows no way in.
_FLAT = 1e30
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_CONNECTIVES: dict[str, Callable[..., Array]] = {
    "and": jnp.minimum,
    "or": jnp.maximum,
    "not": jnp.negative,
    "reduce_and": lambda x, axes, **_: jnp.min(x, axes, initial=_FLAT),
    "reduce_or": lambda x, axes, **_: jnp.max(x, axes, initial=-_FLAT),
    "convert_element_type": lambda x, **_: x,
}
_REARRANGEMENTS = (
    "broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "squeeze", "stack", "transpose",
)  # fmt: skip


class _Value(NamedTuple):
    plain: Array
    margin: Array | None = None

    @property
    def distance(self) -> Array:
        return jnp.where(self.plain, _FLAT, -_FLAT) if self.margin is None else self.margin


def _margin(step: JaxprEqn, inputs: list[_Value]) -> Array | None:
    name = step.primitive.name
    kinds = {jnp.result_type(x.plain).kind for x in inputs}
    if name in _COMPARISONS and kinds == {"f"}:
        return _COMPARISONS[name] * (inputs[0].plain - inputs[1].plain)
    if kinds == {"b"} and name in _CONNECTIVES:
        return _CONNECTIVES[name](*(x.distance for x in inputs), **step.params)
    if kinds == {"b"} and name in _REARRANGEMENTS:
        return step.primitive.bind(*(x.distance.astype(float) for x in inputs), **step.params)
    return None


def _run(jaxpr: Jaxpr, constants: Sequence[Array], arguments: Sequence[_Value]) -> list[_Value]:
    known = dict(zip(jaxpr.constvars, map(_Value, constants), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)
    read = lambda atom: _Value(atom.val) if isinstance(atom, Literal) else known[atom]
    for step in jaxpr.eqns:
        inputs = list(map(read, step.invars))
        if step.primitive.name == "jit":
            outputs = _run(step.params["jaxpr"].jaxpr, step.params["jaxpr"].consts, inputs)
        else:
            margin = _margin(step, inputs)
            outputs = [_Value(x, margin) for x in run_step(step, [x.plain for x in inputs])]
        known |= zip(step.outvars, outputs, strict=True)
    return list(map(read, jaxpr.outvars))


def with_margin(test: Callable[[PyTree], Array], sites: PyTree) -> tuple[Array, Array]:
    """The margin of `test(sites)`, which is one truth value; and that value."""
    traced = jax.make_jaxpr(test)(sites)
    (verdict,) = _run(traced.jaxpr, traced.consts, list(map(_Value, jax.tree.leaves(sites))))
    return verdict.distance, verdict.plain
