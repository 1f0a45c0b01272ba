"""Running a trace with its float32 steps rounded at random: Monte Carlo arithmetic (Parker, 1997).

The spread between such runs shows what rounding does to the result, even where float64 is not to
be had, as inside `jit`. Equal numbers get equal errors, since in real arithmetic they do.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from jaxnc.numerics.arrays import namespace
from jaxnc.runtime.programs import Program, type_of
from jaxnc.runtime.steps import CALLS, called_trace, run_step, scan_inputs

# An error is this many times its real size, since a smaller one would itself be rounded away.
EXAGGERATION = 4.0
_ROUNDED = frozenset(
    {"add", "sub", "mul", "div", "dot_general", "reduce_sum", "exp", "log", "log1p", "lgamma"}
)
# These hold a trace only to say how entries combine, or how to differentiate a solver.
_SINGLE_STEPS = "scatter", "reduce", "select_and_", "custom_linear_solve"


def _scrambled(bits: Array) -> Array:
    """Unsigned integers whose high bits depend on all of these."""
    for odd in 0x7FEB352D, 0x846CA68B:
        bits = (bits ^ (bits >> 15)) * np.uint32(odd)
    return bits


def _is_count(values: Array, largest: float) -> Array:
    return (namespace(values).floor(values) == values) & (abs(values) < largest)


# Every step of a model calls this, so it is traced once for each shape.
@functools.partial(jax.jit, inline=True)
def _jitter(values: Array, salt: Array) -> Array:
    bits = _scrambled(values.view(np.uint32) + salt * np.uint32(0x9E3779B9))
    error = bits.view(np.int32).astype(np.float32) * (EXAGGERATION * 2.0 ** (-23 - 31))
    # Arithmetic on counts is exact.
    return jnp.where((salt == 0) | _is_count(values, 2**21), values, values + values * error)


def _run_closed(trace: ClosedJaxpr, salt: Array, *inputs: Array) -> list[Array]:
    return run_jittered(trace.jaxpr, [*trace.consts, *inputs], salt)


def _scan(step: JaxprEqn, inputs: list[Array], salt: Array) -> list[Array]:
    num_constants, num_carried = scan_inputs(step)
    constants = inputs[:num_constants]
    state = inputs[num_constants : num_constants + num_carried]
    rows = inputs[num_constants + num_carried :]

    def body(state: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        found = _run_closed(called_trace(step), salt, *constants, *state, *row)
        return found[:num_carried], found[num_carried:]

    state, rows = jax.lax.scan(body, state, rows, step.params["length"], step.params["reverse"])
    return [*state, *rows]


def _while(step: JaxprEqn, inputs: list[Array], salt: Array) -> list[Array]:
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    goes_on = functools.partial(jaxpr_as_fun(step.params["cond_jaxpr"]), *inputs[:first])

    def loop(salt: Array, most_turns: Array) -> tuple[Array, list[Array]]:
        body = functools.partial(_run_closed, step.params["body_jaxpr"], salt)
        return jax.lax.while_loop(
            lambda carry: (carry[0] < most_turns) & jnp.any(goes_on(*carry[1])[0]),
            lambda carry: (carry[0] + 1, body(*inputs[first:second], *carry[1])),
            (jnp.int32(0), inputs[second:]),
        )

    # A solver might never meet its tolerance with exaggerated errors, so the plain loop bounds it.
    turns, _ = loop(jnp.zeros((), salt.dtype), jnp.int32(np.iinfo(np.int32).max))
    return loop(salt, 2 * turns + 1)[1]


def _cond(step: JaxprEqn, inputs: list[Array], salt: Array) -> list[Array]:
    branches = [functools.partial(_run_closed, x, salt) for x in step.params["branches"]]
    # Of the ways for different platforms, the last runs anywhere.
    if step.params.get("branches_platforms"):
        return branches[-1](*inputs[1:])
    return jax.lax.switch(inputs[0], branches, *inputs[1:])


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}


def _step(step: JaxprEqn, inputs: list[Array], salt: Array) -> Sequence[Array]:
    name = step.primitive.name
    if name in CALLS:
        return _run_closed(called_trace(step), salt, *inputs)
    if name in _CONTROL:
        return _CONTROL[name](step, inputs, salt)
    if any(True for _ in jaxprs_in_params(step.params)) and not name.startswith(_SINGLE_STEPS):
        raise NotImplementedError(
            f"The target uses the JAX operation {name!r}, within which jaxnc cannot measure what "
            'float32 loses. Call jax.config.update("jax_enable_x64", True), and pass float64.'
        )
    found = run_step(step, inputs)
    return [_jitter(x, salt) if name in _ROUNDED and x.dtype == np.float32 else x for x in found]


def run_jittered(jaxpr: Jaxpr, inputs: Sequence[Array], salt: Array) -> list[Array]:
    """The outputs, with errors that an unsigned `salt` chooses. Zero gives none."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda atom: (
        jnp.asarray(atom.val, type_of(atom).dtype) if isinstance(atom, Literal) else known[atom]
    )
    for step in jaxpr.eqns:
        outputs = _step(step, list(map(read, step.invars)), salt)
        known.update(zip(step.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def with_jittered_data(program: Program, salt: Array | np.uint32) -> Program:
    """The program, if its float32 data had been rounded otherwise: by a last digit, up or down."""

    def moved(values: Array) -> Array:
        if values.dtype != np.float32:
            return values
        xp = namespace(values, salt)
        bits = xp.ravel(values).view(np.uint32)
        # Neighbouring numbers have neighbouring bits.
        neighbours = xp.where(_scrambled(bits + salt) >> 31, bits + 1, bits - 1).view(np.float32)
        # Counts are exact, and so is a bound such as ½.
        is_exact = _is_count(8 * values, 2**17) | _is_count(values, 2**20)
        return xp.where(is_exact | ~xp.isfinite(values), values, neighbours.reshape(values.shape))

    return jax.tree.map(moved, program)
