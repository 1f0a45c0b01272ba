"""Single steps of a trace: running one, making one, and what is known of those that hold others."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array

# Steps that run another trace once, and bring a derivative of their own.
CALLS_WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
# All steps that run another trace once, on their own inputs.
CALLS = CALLS_WITH_RULES | {"jit", "closed_call", "checkpoint", "remat2", "custom_vmap_call"}
# A trace with no steps, from which others are made. Its constructor differs between versions.
_EMPTY = jax.make_jaxpr(lambda: ())().jaxpr


def called_trace(step: JaxprEqn) -> ClosedJaxpr:
    """The trace that one of the `CALLS`, or a `scan`, runs."""
    inner = next(x for x in step.params.values() if isinstance(x, Jaxpr | ClosedJaxpr))
    return inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, [])


def inlined(
    trace: ClosedJaxpr,
    inputs: Sequence[Var | Literal],
    steps: list[JaxprEqn],
    is_opened: Callable[[JaxprEqn], bool],
) -> list[Var | Literal]:
    """Add to `steps` those of a trace and of the calls that are opened. Returns its outputs."""
    jaxpr = trace.jaxpr
    names = dict(zip(jaxpr.invars, inputs, strict=True))
    names |= {x: Literal(y, x.aval) for x, y in zip(jaxpr.constvars, trace.consts, strict=True)}
    read = lambda atoms: [x if isinstance(x, Literal) else names[x] for x in atoms]
    for step in jaxpr.eqns:
        if is_opened(step):
            outputs = inlined(called_trace(step), read(step.invars), steps, is_opened)
        else:
            fresh = [Var(x.aval) for x in step.outvars]
            steps.append(step.replace(invars=read(step.invars), outvars=fresh))
            outputs = [*fresh]
        names.update(zip(step.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def scan_inputs(step: JaxprEqn) -> tuple[int, int]:
    """How many inputs of a `scan` are constants, and how many after those are carried."""
    if jax.__version_info__ < (0, 11):
        return step.params["num_consts"], step.params["num_carry"]
    constants, carried, _ = step.params["ft_in"].unpack()
    return len(constants), len(carried)


def all_steps(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The steps of a trace, and of every trace within it."""
    for step in jaxpr.eqns:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from all_steps(inner)


def run_step(step: JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    """The outputs of a step for these inputs."""
    variables: list[Any] = [Var(x.aval) for x in step.invars]
    steps = [step.replace(invars=variables)]
    alone = _EMPTY.replace(invars=variables, outvars=step.outvars, eqns=steps)
    return jax.core.eval_jaxpr(alone, (), *inputs)


def step_of(
    function: Callable[..., Sequence[Array]],
    inputs: Sequence[Var | Literal],
    outputs: Sequence[Var | Literal],
) -> JaxprEqn:
    """One step that calls `function` on these values of a trace."""
    (step,) = jax.make_jaxpr(jax.jit(function))(*(x.aval for x in inputs)).eqns
    return step.replace(invars=list(inputs), outvars=list(outputs))  # type: ignore[arg-type]
