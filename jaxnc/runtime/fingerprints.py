"""Telling whether two traces compute the same thing."""

import os
import threading
import weakref
from collections.abc import Hashable
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import numpyro
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxnc.runtime.settings import full_precision
from jaxnc.runtime.steps import run_step

# The rules of these libraries, and that of log Z, never change, so their source tells them apart.
_FOLDERS = *jax.__path__, *numpyro.__path__, Path(__file__).parents[1] / "verbs"
_LIBRARIES = tuple(f"{x}{os.sep}" for x in _FOLDERS)
# A rule often calls its own function, so the rules within it are not followed.
_within_a_rule = threading.local()
# A derivative rule is wrapped anew at every trace, so it cannot be compared as it is.
_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


class Fingerprint:
    """A nested tuple that is hashed only once."""

    def __init__(self, *content: Hashable) -> None:
        self._content = content
        self._hash = hash(content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Fingerprint)
            and self._hash == other._hash
            and self._content == other._content
        )


# JAX reuses the traces of inner `jit`s, which make up most of a large program.
_known: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def of_value(value: object) -> Hashable:
    """Equal for equal contents. What cannot be compared equals nothing, and so compiles again."""
    if isinstance(value, ClosedJaxpr):
        return of_jaxpr(value.jaxpr), of_value(value.consts)
    if isinstance(value, Jaxpr):
        return of_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(of_value, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return value.dtype, of_value(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _of_rule(equation: JaxprEqn) -> Hashable:
    """The trace of a step's derivative. One line of source can make many different rules."""

    def pulled_back(*inputs: jax.Array) -> object:
        outputs, pull = jax.vjp(lambda *x: run_step(equation, x), *inputs)
        return pull(
            [x if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.float0) for x in outputs]
        )

    _within_a_rule.active = True
    try:
        with full_precision():
            return of_value(jax.make_jaxpr(pulled_back)(*(x.aval for x in equation.invars)))
    except Exception:  # A rule may refuse, as that of a black box does. Its source then tells.
        return None
    finally:
        _within_a_rule.active = False


def _of_parameters(equation: JaxprEqn) -> Hashable:
    def source(value: object) -> str:
        return getattr(getattr(value, "debug_info", None), "func_src_info", None) or ""

    rules = {x: source(y) for x, y in equation.params.items() if x in _DERIVATIVE_RULES}
    found = tuple(
        (name, rules[name] if name in rules else of_value(value))
        for name, value in equation.params.items()
    )
    if not rules or getattr(_within_a_rule, "active", False):
        return found
    # A rule that closes over data would keep the old data.
    if equation.params.get("num_consts"):
        return object()
    is_fixed = any(folder in x for x in rules.values() for folder in _LIBRARIES)
    return found if is_fixed else (found, _of_rule(equation))


def of_jaxpr(jaxpr: Jaxpr) -> Fingerprint:
    """The operations of a trace, their wiring, and the values that are written into it."""
    found = _known.get(jaxpr)
    if found is not None:
        return found
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def name(atom: Var | Literal) -> Hashable:
        return (atom.aval, of_value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    steps = []
    for equation in jaxpr.eqns:
        steps.append((equation.primitive, _of_parameters(equation), *map(name, equation.invars)))
        numbers.update({variable: (len(steps), i) for i, variable in enumerate(equation.outvars)})  # type: ignore[misc]
    found = Fingerprint(
        tuple(variable.aval for variable in inputs), tuple(steps), tuple(map(name, jaxpr.outvars))
    )
    if not getattr(_within_a_rule, "active", False):
        _known[jaxpr] = found
    return found
