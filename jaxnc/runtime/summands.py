"""The summands of a density that is written as a sum of a few others, read from its trace.

Far from its own mode a narrow summand is lost in the rounding of the sum, so no value or gradient
of the density points towards it. Its logarithm still does.
"""

import enum
import functools
from collections.abc import Iterator, Sequence

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxnc.runtime.programs import Code, Program, needed_steps, type_of
from jaxnc.runtime.steps import CALLS, inlined

# A longer sum runs over observations, and no one of its terms makes a mode.
_MOST_SUMMANDS = 64
_CURVING = {"integer_pow", "square", "pow", "abs", "log", "log1p", "exp", "cos", "sin"}


class _Form(enum.IntEnum):
    """How a value depends on the position. Each form descends from the one before."""

    CONSTANT = enum.auto()
    PLAIN = enum.auto()
    CURVED = enum.auto()
    JOINT = enum.auto()  # A total of curves, as the log density of several coordinates is.
    SUMMED = enum.auto()


def _form_after(step: JaxprEqn, forms: list[_Form]) -> _Form:
    name = step.primitive.name
    most = max(forms)
    least = min(forms)
    if most is _Form.PLAIN:
        is_square = name == "mul" and step.invars[0] is step.invars[1]
        if name == "dot_general" and least is _Form.PLAIN:
            return _Form.JOINT
        return _Form.CURVED if name in _CURVING or is_square else most
    totals = name in ("reduce_sum", "dot_general") and type_of(step.invars[0]).size > 1
    if most is _Form.CURVED and (totals or (name in ("add", "sub") and least is most)):
        return _Form.JOINT
    return most


def _summands(steps: list[JaxprEqn], positions: Sequence[Var]) -> Iterator[Var]:
    """A sum in log space begins by taking the largest of its terms, or else their exponentials."""
    known = dict.fromkeys(positions, _Form.PLAIN)
    form = lambda x: _Form.CONSTANT if isinstance(x, Literal) else known.get(x, _Form.CONSTANT)
    for step in steps:
        if step.primitive.name in ("max", "reduce_max", "exp"):
            joint = [x for x in step.invars if isinstance(x, Var) and form(x) is _Form.JOINT]
            yield from (x for x in joint if type_of(x).size <= _MOST_SUMMANDS)
            known.update(dict.fromkeys(joint, _Form.SUMMED))
        after = _form_after(step, [*map(form, step.invars)] or [_Form.CONSTANT])
        known.update(dict.fromkeys(step.outvars, after))


@functools.lru_cache(maxsize=8)
def _code_of_summands(code: Code) -> Code | None:
    steps = list[JaxprEqn]()
    is_call = lambda step: step.primitive.name in CALLS
    outputs = inlined(ClosedJaxpr(code.jaxpr, []), code.jaxpr.invars, steps, is_call)
    parts = code.results.unflatten(outputs).parts
    steps = needed_steps(steps, parts, quiet=True)
    found = list(_summands(steps, code.jaxpr.invars[code.num_constants :]))
    if not found:
        return None
    jaxpr = code.jaxpr.replace(outvars=found, eqns=steps)
    results = jax.tree.structure(found)
    return Code(jaxpr, ("summands", code.fingerprint), code.groups, code.arguments, results)


def summands_of(forward: Program) -> Program | None:
    """A program from the same point to a list of arrays of log summands, if it has any."""
    code = _code_of_summands(forward.code)
    return None if code is None else Program(code, forward.arrays, forward.numbers)
