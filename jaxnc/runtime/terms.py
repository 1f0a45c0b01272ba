"""The terms that a log density adds up, read from its trace.

Going back from the total, sums are undone for as long as that shows more entries. So plates,
indexing, PyMC's graphs and plain functions are all read alike.
"""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from jaxnc.numerics.elementary import SUM_IN_BLOCKS
from jaxnc.runtime.programs import Code, Program, inputs_read, needed_steps, type_of
from jaxnc.runtime.steps import CALLS, CALLS_WITH_RULES, all_steps, inlined

# The entries of these steps' results add up to what those of their inputs do.
_KEEPING_THE_SUM = {
    "reduce_sum", "reshape", "squeeze", "transpose", "copy", "convert_element_type", "concatenate",
    "stack",
}  # fmt: skip


class _Term(NamedTuple):
    """An array that is added, entry by entry: a product of `factors`, over some `divisors`."""

    factors: tuple
    divisors: tuple = ()


class _Sum(NamedTuple):
    added: tuple[_Term, ...]
    subtracted: tuple[_Term, ...] = ()

    @property
    def negated(self) -> "_Sum":
        return _Sum(self.subtracted, self.added)

    @property
    def longest(self) -> int:
        return max(map(_size, jax.tree.leaves(self)))

    def scaled(self, factors: tuple = (), divisors: tuple = ()) -> "_Sum":
        scale = lambda x: _Term(x.factors + factors, x.divisors + divisors)
        return _Sum(tuple(map(scale, self.added)), tuple(map(scale, self.subtracted)))


def _size(atom: Var | Literal) -> int:
    return type_of(atom).size


def _joined(sums: list[_Sum]) -> _Sum:
    return _Sum(*(sum(sides, ()) for sides in zip(*sums, strict=True)))


def _undone(step: JaxprEqn, inputs: list[_Sum]) -> _Sum | None:
    """The sum of a step's result, from those of its inputs; None if the step is not linear."""
    name = step.primitive.name
    sizes = [_size(x) for x in step.invars]
    size = _size(step.outvars[0])
    if name in _KEEPING_THE_SUM or step.params.get("name") == SUM_IN_BLOCKS:
        return _joined(inputs)
    if name == "dot_general" and size == 1:
        is_of_vectors = all(type_of(x).ndim == 1 for x in step.invars)
        return _Sum((_Term(tuple(step.invars)),)) if is_of_vectors else None
    if name == "mul":
        longer = int(inputs[1].longest > inputs[0].longest)
        is_scaling = sizes[1 - longer] == 1
        return inputs[longer].scaled(factors=(step.invars[1 - longer],)) if is_scaling else None
    if name == "div" and sizes[1] == 1:
        return inputs[0].scaled(divisors=(step.invars[1],))
    # An input that is repeated counts more than once.
    if any(x != size for x in sizes):
        return None
    if name in ("add", "add_any", "broadcast_in_dim"):
        return _joined(inputs)
    if name == "sub":
        return _joined([inputs[0], inputs[1].negated])
    return inputs[0].negated if name == "neg" else None


def _is_opened(step: JaxprEqn) -> bool:
    is_plain_call = step.primitive.name in CALLS - CALLS_WITH_RULES
    return is_plain_call and step.params.get("name") != SUM_IN_BLOCKS


@functools.lru_cache(maxsize=8)
def _code_of_terms(code: Code) -> Code | None:
    steps = list[JaxprEqn]()
    outputs = inlined(ClosedJaxpr(code.jaxpr, []), code.jaxpr.invars, steps, _is_opened)
    parts = code.results.unflatten(outputs).parts
    steps = needed_steps(steps, parts, quiet=True)
    undone: dict[Var, _Sum] = {}

    def sum_of(atom: Var | Literal) -> _Sum:
        whole = _Sum((_Term((atom,)),))
        return whole if isinstance(atom, Literal) else undone.get(atom, whole)

    for step in steps:
        if len(step.outvars) == 1 and step.invars:
            found = _undone(step, [sum_of(x) for x in step.invars])
            if found is not None and found.longest > _size(step.outvars[0]):
                undone[step.outvars[0]] = found
    atoms, structure = jax.tree.flatten(_joined([sum_of(x) for x in parts]))
    jaxpr = code.jaxpr.replace(outvars=atoms, eqns=steps)
    # Code outside JAX may raise, and gives only a total.
    if any("callback" in step.primitive.name for step in all_steps(jaxpr)):
        return None
    return Code(jaxpr, ("terms", code.fingerprint), code.groups, code.arguments, structure)


def program_of_terms(forward: Program) -> Program | None:
    """What `terms_at` needs, unless the model calls code outside JAX."""
    code = _code_of_terms(forward.code)
    return None if code is None else Program(code, forward.arrays, forward.numbers)


def _arrays_of_terms(program: Program, free: PyTree) -> list[Array]:
    found = program.inline(free, quiet=True)
    entries = lambda x: jnp.ravel(math.prod(x.factors) / math.prod(x.divisors))
    return [*map(entries, found.added), *(-entries(x) for x in found.subtracted)]


def terms_at(program: Program, free: PyTree) -> Array:
    """A vector whose sum is the log density."""
    return jnp.concatenate(_arrays_of_terms(program, free))


def fewest_terms_reading(program: Program, free: PyTree, leaves: Collection[int]) -> int:
    """The length of the shortest array of terms that depends on one of these leaves."""
    shapes, structure = jax.tree.flatten(free)
    chosen = {str(x): shapes[x] for x in leaves}
    lengths = {}

    def by_name(values: dict[str, Array]) -> dict[str, Array]:
        whole = (values.get(str(i), jnp.zeros(x.shape, x.dtype)) for i, x in enumerate(shapes))
        arrays = _arrays_of_terms(program, jax.tree.unflatten(structure, whole))
        lengths.update({str(i): len(x) for i, x in enumerate(arrays)})
        return dict(zip(lengths, arrays, strict=True))

    reads = inputs_read(by_name, chosen)
    return min((lengths[name] for name in reads if reads[name]), default=0)
