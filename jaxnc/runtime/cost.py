"""What one evaluation of a function costs, read from its trace."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import PyTree

# Costs that a trace does not show, in units of elementwise operations.
CALLBACK_WORK = 20_000
_LAPACK_CALL_WORK = 3000
_UNKNOWN_TRIP_COUNT = 20
_MATMUL_SPEEDUP = 8
# What these take on a CPU, beside an addition that is fused with its neighbours. In float64 XLA
# takes them one at a time from the C library.
_SLOW_IN_FLOAT64 = dict.fromkeys(("log", "log1p", "expm1", "erf", "erfc", "erf_inv"), 8)
_SLOW = dict.fromkeys(("sin", "cos", "tan", "atan2", "atan", "asin", "acos", "pow", "cbrt"), 24)
_SLOW |= dict.fromkeys(("lgamma", "digamma", "polygamma", "bessel_i0e", "bessel_i1e"), 40)
_SLOW |= dict.fromkeys(("igamma", "igammac", "regularized_incomplete_beta", "zeta"), 300)
# The name under which a black box appears in a trace.
HOSTED = "jaxnc_black_box"


class Cost(NamedTuple):
    """The largest array and the total arithmetic of one call, in elements, and its operations.

    Attributes:
        stored: The elements of all its arrays, over all steps of its loops. A gradient keeps most.
        squares: The sum of the squares of those arrays' sizes.
    """

    footprint: int
    work: int
    operations: int
    hosted: bool = False
    stored: int = 0
    squares: int = 0

    @property
    def usual_size(self) -> int:
        """That of the array in which an average element lies."""
        return max(1, self.squares // max(1, self.stored))


def _shape(variable: Var | Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _weight(equation: JaxprEqn) -> int:
    name = equation.primitive.name
    dtypes = [getattr(x.aval, "dtype", None) for x in equation.outvars]
    return _SLOW.get(name) or (
        _SLOW_IN_FLOAT64.get(name, 1) if "float64" in map(str, dtypes) else 1
    )


def _trips(equation: JaxprEqn) -> int:
    if equation.primitive.name == "scan":
        return equation.params["length"]
    return _UNKNOWN_TRIP_COUNT if equation.primitive.name == "while" else 1


def _walk(jaxpr: Jaxpr, varying: set[Var]) -> Cost:
    """Cost of the equations that depend on `varying`; the rest is shared between points."""
    footprint = work = operations = stored = squares = 0
    hosted = False
    for equation in jaxpr.eqns:
        inputs = [v for v in equation.invars if isinstance(v, Var)]
        if not any(variable in varying for variable in inputs):
            continue
        varying.update(equation.outvars)
        name = equation.primitive.name
        size = max(map(math.prod, map(_shape, equation.outvars)), default=0)
        footprint = max(footprint, size)
        work = work + size * _weight(equation)
        operations = operations + 1
        stored = stored + size
        squares += size**2
        if name == "dot_general":
            axes = equation.params["dimension_numbers"][0][0]
            depth = math.prod(_shape(equation.invars[0])[axis] for axis in axes)
            work += size * depth // _MATMUL_SPEEDUP
        elif name in ("cholesky", "lu", "eigh", "svd", "qr", "triangular_solve"):
            work += _LAPACK_CALL_WORK + int(size**1.5)
        elif "callback" in name:
            work += CALLBACK_WORK
        trips = _trips(equation)
        inners = list(jaxprs_in_params(equation.params))
        # Of the ways for different platforms only one runs, and the last is the plainest.
        for inner in inners[-1:] if equation.params.get("branches_platforms") else inners:
            moving = set(inner.invars)
            if name == "jit":  # its arguments line up with the caller's
                pairs = zip(inner.invars, equation.invars, strict=True)
                moving = {own for own, v in pairs if isinstance(v, Var) and v in varying}
            cost = _walk(inner, moving)
            footprint = max(footprint, cost.footprint)
            work = work + trips * cost.work
            operations = operations + trips * cost.operations
            stored = stored + trips * cost.stored
            squares += trips * cost.squares
            hosted |= cost.hosted or equation.params.get("name") == HOSTED
    return Cost(footprint, work, operations, hosted, stored, squares)


def cost_of(function: Callable[[PyTree], PyTree], argument: PyTree) -> Cost:
    """The cost of one call of `function`."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return _walk(jaxpr, set(jaxpr.invars))


def cost_of_trace(jaxpr: Jaxpr, num_constants: int) -> Cost:
    """The cost of a trace whose first inputs are the same at every call."""
    return _walk(jaxpr, set(jaxpr.invars[num_constants:]))


def measure(function: Callable[[PyTree], PyTree], point: jax.ShapeDtypeStruct) -> tuple[Cost, bool]:
    """The cost of a scalar function of one array, and whether JAX can differentiate it."""
    traced = jax.make_jaxpr(function)(point)
    cost = _walk(traced.jaxpr, set(traced.jaxpr.invars))
    try:
        jax.eval_shape(jax.grad(lambda x: jaxpr_as_fun(traced)(x)[0]), point)
    except (ValueError, TypeError, NotImplementedError):
        return cost, False
    return cost, True
