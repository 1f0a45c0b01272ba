"""Running the float32 steps of a trace in float64.

Large counts make terms that cancel inside a log density, and float32 then loses whole nats. The
trace holds every step of the computation, so the same steps can be taken with more digits.
"""

import functools

import jax
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    JaxprTypeError,
    Literal,
    Var,
    check_jaxpr,
    jaxpr_as_fun,
)
from jax.extend.core import jaxprs_in_params as inner_traces
from jaxtyping import Array

from jaxnc.numerics.arrays import Either
from jaxnc.runtime.steps import CALLS_WITH_RULES, all_steps, called_trace, run_step, step_of

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
# Steps that hand numbers to code outside the trace.
_FOREIGN = "callback", "ffi_call"
# Those, and steps that read or make the bits of a number, work in one type only.
_FIXED = *_FOREIGN, "bitcast", "random_"


def _is_narrow(atom: Var | Literal) -> bool:
    return getattr(atom.aval, "dtype", None) in _WIDER


def has_narrow_steps(jaxpr: Jaxpr) -> bool:
    """Whether any step gives float32."""
    return any(_is_narrow(x) for step in all_steps(jaxpr) for x in step.outvars)


def has_foreign_values(jaxpr: Jaxpr) -> bool:
    """Whether float32 values come from code outside the trace, so that no more digits can be had.

    Branches do not count: that is where `equinox.error_if` calls back, only to raise.
    """
    for step in jaxpr.eqns:
        name = step.primitive.name
        if any(word in name for word in _FOREIGN) and any(map(_is_narrow, step.outvars)):
            return True
        if name != "cond" and any(map(has_foreign_values, inner_traces(step.params))):
            return True
    return False


def widen(value: Either) -> Either:
    """A float32 array or number as a float64 one, and any other as it is."""
    dtype = getattr(value, "dtype", None)
    if dtype not in _WIDER:
        return value
    if isinstance(value, jax.core.Tracer):
        return value.astype(_WIDER[dtype])
    return np.asarray(value, _WIDER[dtype])


def _parameter(value: object) -> object:
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(widened(value.jaxpr), list(map(widen, value.consts)))
    if isinstance(value, Jaxpr):
        return widened(value)
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_parameter, value))
    return _WIDER.get(value, value) if isinstance(value, np.dtype) else value


def _between_casts(step: JaxprEqn, *inputs: Array) -> list[Array]:
    pairs = zip(inputs, step.invars, strict=True)
    narrowed = [x.astype(old.aval.dtype) if _is_narrow(old) else x for x, old in pairs]  # type: ignore[attr-defined]
    return list(map(widen, run_step(step, narrowed)))


def _widened_step(
    step: JaxprEqn, inputs: list[Var | Literal], outputs: list[Var | Literal]
) -> JaxprEqn:
    name = step.primitive.name
    is_narrow = any(map(_is_narrow, [*step.invars, *step.outvars]))
    if is_narrow and any(word in name for word in _FIXED):
        return step_of(functools.partial(_between_casts, step), inputs, outputs)
    parameters = {name: _parameter(value) for name, value in step.params.items()}
    wide = step.replace(invars=inputs, outvars=outputs, params=parameters)  # type: ignore[arg-type]
    if is_narrow and name in CALLS_WITH_RULES:
        # Its rule for the derivative would still be in float32, so the function serves alone.
        return step_of(jaxpr_as_fun(called_trace(wide)), inputs, outputs)
    return wide


def widened(jaxpr: Jaxpr) -> Jaxpr:
    """The same steps on float64 values. It must be made and run under `jax.enable_x64`."""
    variables: dict[Var, Var] = {}

    def atom(old: Var | Literal) -> Var | Literal:
        if not _is_narrow(old):
            return old
        aval: jax.core.ShapedArray = old.aval.update(dtype=_WIDER[old.aval.dtype])  # type: ignore[attr-defined]
        if isinstance(old, Literal):
            return Literal(np.asarray(old.val, aval.dtype), aval)
        return variables.setdefault(old, Var(aval))

    steps = [
        _widened_step(step, list(map(atom, step.invars)), list(map(atom, step.outvars)))
        for step in jaxpr.eqns
    ]
    ends = {x: list(map(atom, getattr(jaxpr, x))) for x in ("constvars", "invars", "outvars")}
    return jaxpr.replace(eqns=steps, **ends)


def with_sound_types(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The trace, widened if it holds float32 data where its steps expect float64.

    JAX reuses its conversion of a NumPy array while anything holds it, as a finished MCMC does,
    even after `jax.enable_x64` has changed.
    """
    if not (jax.enable_x64.value and any(map(_is_narrow, closed.jaxpr.constvars))):
        return closed
    try:
        check_jaxpr(closed.jaxpr)
    except (JaxprTypeError, TypeError):
        return ClosedJaxpr(widened(closed.jaxpr), list(map(widen, closed.consts)))
    return closed
