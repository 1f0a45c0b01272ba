"""A user's function as it stands at the time of a call.

The function is traced at every call. Whatever data it read, from wherever, become arguments, and
compiled programs are keyed on the trace. So changed data are always seen, and compile nothing.
"""

import dataclasses
import operator
import typing
from collections.abc import Callable, Hashable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxnc.runtime import fingerprints
from jaxnc.runtime.compiling import compiled, compiled_roughly
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.settings import full_precision
from jaxnc.runtime.widening import has_narrow_steps, widen, widened, with_sound_types


@dataclasses.dataclass(frozen=True)
class Code:
    """A trace whose inputs are constants and then the arguments.

    Attributes:
        groups: For each constant that is a lone number, the vector that holds it.
    """

    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    fingerprint: Hashable = dataclasses.field(repr=False)
    groups: tuple[str | None, ...]
    arguments: PyTreeDef
    results: PyTreeDef

    @property
    def num_constants(self) -> int:
        """How many of the inputs are data."""
        return len(self.groups)


def type_of(atom: Var | Literal) -> jax.core.ShapedArray:
    """The shape and the type of a value in a trace."""
    return typing.cast(jax.core.ShapedArray, atom.aval)


def _is_number(atom: Var | Literal) -> bool:
    return type_of(atom).shape == () and jnp.issubdtype(type_of(atom).dtype, jnp.floating)


def _pack(
    variables: Sequence[Var], values: Sequence[Array]
) -> tuple[tuple[str | None, ...], list[Array], dict[str, Array]]:
    """The groups, the arrays, and the many lone numbers gathered into a few vectors.

    Traced numbers stay apart, so that no derivative is taken in a plain constant.
    """
    groups: list[str | None] = []
    arrays: list[Array] = []
    numbers: dict[str, list[Array]] = {}
    for variable, value in zip(variables, values, strict=True):
        name = type_of(variable).dtype.name + " traced" * is_traced(value)
        groups.append(name if _is_number(variable) else None)
        if _is_number(variable):
            numbers.setdefault(name, []).append(value)
        else:
            # JAX reuses its conversion of a NumPy array for as long as anybody holds that very
            # object, even after the array was edited. So hold a copy.
            arrays.append(np.array(value) if isinstance(value, np.ndarray) else value)
    stack = lambda rows, name: (jnp if is_traced(rows) else np).array(rows, name.split()[0])
    return tuple(groups), arrays, {name: stack(rows, name) for name, rows in numbers.items()}


def _variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def needed_steps(
    equations: Sequence[JaxprEqn], outputs: Sequence[Var | Literal], quiet: bool = False
) -> list[JaxprEqn]:
    """Those that the outputs depend on; and unless it is `quiet`, those with effects."""
    live = set(_variables(outputs))
    kept = []
    for equation in reversed(equations):
        if (equation.effects and not quiet) or not live.isdisjoint(equation.outvars):
            live.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def inputs_read(
    function: Callable[[dict[str, Array]], Mapping[str, PyTree]], example: Mapping[str, PyTree]
) -> dict[str, frozenset[str]]:
    """For each entry of the function's result, the entries of its argument that it depends on."""
    closed, results = jax.make_jaxpr(lambda x: dict(function(x)), return_shape=True)(dict(example))
    inputs = dict(zip(closed.jaxpr.invars, sorted(example), strict=True))

    def read(outputs: PyTree) -> frozenset[str]:
        steps = needed_steps(closed.jaxpr.eqns, outputs := jax.tree.leaves(outputs), quiet=True)
        atoms = _variables([*outputs, *(x for step in steps for x in step.invars)])
        return frozenset(inputs[x] for x in atoms if x in inputs)

    by_name = jax.tree.unflatten(jax.tree.structure(results), closed.jaxpr.outvars)
    return {name: read(outputs) for name, outputs in by_name.items()}


def _only_spreads(equation: JaxprEqn) -> bool:
    """Whether a step just repeats or counts, which is cheaper to redo than to store."""
    size = lambda atoms: max((atom.aval.size for atom in atoms), default=0)
    spreading = equation.primitive.name in ("broadcast_in_dim", "iota")
    return spreading and size(equation.outvars) > size(equation.invars)


def split_at_data(jaxpr: Jaxpr, count: int) -> tuple[Jaxpr, Jaxpr]:
    """The steps that need only the first `count` inputs; and the rest, which read their results."""
    known = set(jaxpr.invars[:count])
    once = []
    always = []
    for step in jaxpr.eqns:
        if known.issuperset(_variables(step.invars)) and not (step.effects or _only_spreads(step)):
            known.update(step.outvars)
            once.append(step)
        else:
            always.append(step)
    read = _variables([*(x for step in always for x in step.invars), *jaxpr.outvars])
    kept = list(dict.fromkeys(variable for variable in read if variable in known))
    first = jaxpr.replace(invars=jaxpr.invars[:count], outvars=kept, eqns=once)
    return first, jaxpr.replace(invars=[*kept, *jaxpr.invars[count:]], eqns=always)


class Program(eqx.Module):
    """A traced function, with the data that it read as leaves."""

    code: Code = eqx.field(static=True)
    arrays: list[Array]
    numbers: dict[str, Array]

    @classmethod
    def trace(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Program":
        """Trace `function` for arguments with the shapes and types of `examples`."""
        shapes = jax.tree.map(shape_of, examples)
        with full_precision():
            # JAX remembers the trace of a function object, so it gets a new one.
            closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*shapes)
        closed = with_sound_types(closed)
        steps = needed_steps(closed.jaxpr.eqns, closed.jaxpr.outvars)
        read = set(_variables([*(x for step in steps for x in step.invars), *closed.jaxpr.outvars]))
        used = {
            x: y for x, y in zip(closed.jaxpr.constvars, closed.consts, strict=True) if x in read
        }
        variables = list(used)
        values = list(used.values())

        def hoist(atom: Var | Literal) -> Var | Literal:
            if not isinstance(atom, Literal) or not (type_of(atom).shape or _is_number(atom)):
                return atom
            variables.append(Var(atom.aval))
            values.append(atom.val)
            return variables[-1]

        equations = [
            # The compiler has shortcuts for powers that it knows.
            step if step.primitive.name == "pow" and isinstance(step.invars[1], Literal)
            else step.replace(invars=list(map(hoist, step.invars)))
            for step in steps
        ]  # fmt: skip
        outputs = list(map(hoist, closed.jaxpr.outvars))
        jaxpr = closed.jaxpr.replace(
            constvars=[], invars=[*variables, *closed.jaxpr.invars], outvars=outputs, eqns=equations
        )
        trees = jax.tree.structure(shapes), jax.tree.structure(results)
        groups, *data = _pack(variables, values)
        return cls(Code(jaxpr, fingerprints.of_jaxpr(jaxpr), groups, *trees), *data)  # type: ignore[arg-type]

    def in_float64(self) -> "Program":
        """The same function, with whatever it computes in float32 computed in float64."""
        if not has_narrow_steps(self.code.jaxpr):
            return self
        jaxpr = widened(self.code.jaxpr)
        fingerprint = fingerprints.of_jaxpr(jaxpr)
        code = dataclasses.replace(self.code, jaxpr=jaxpr, fingerprint=fingerprint)
        return Program(code, *jax.tree.map(widen, (self.arrays, self.numbers)))

    def _constants(self) -> list[Array]:
        arrays = iter(self.arrays)
        numbers = {dtype: iter(jnp.unstack(rows)) for dtype, rows in self.numbers.items()}
        return [next(numbers[name] if name else arrays) for name in self.code.groups]

    @property
    def results(self) -> PyTree:
        """The shapes and types of what the function returns."""
        return self.code.results.unflatten(
            shape_of(type_of(atom)) for atom in self.code.jaxpr.outvars
        )

    @compiled
    def __call__(self, *arguments: PyTree, only: str | None = None) -> PyTree:
        """The function's result, or `only` that field of it, for which less may need computing."""
        return self.inline(*arguments, only=only)

    def inline(self, *arguments: PyTree, only: str | None = None, quiet: bool = False) -> PyTree:
        """The same within a trace, which leaves nothing behind in JAX's caches.

        If it is `quiet`, steps that only print or call back are left out.
        """
        code = self.code
        leaves = self.code.arguments.flatten_up_to(arguments)
        wanted = code.results.unflatten(code.jaxpr.outvars)
        outputs, structure = jax.tree.flatten(operator.attrgetter(only)(wanted) if only else wanted)
        inputs = zip(leaves, code.jaxpr.invars[code.num_constants :], strict=True)
        cast = lambda x, aval: (
            x if jax.typeof(x).dtype == aval.dtype else jnp.asarray(x, aval.dtype)
        )
        jaxpr = code.jaxpr.replace(
            outvars=outputs, eqns=needed_steps(code.jaxpr.eqns, outputs, quiet)
        )
        values = [*self._constants(), *(cast(leaf, variable.aval) for leaf, variable in inputs)]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, (), *values))

    def with_stand_ins(self, *arguments: PyTree) -> PyTree:
        """The result now, even inside `jit`, with ones for any data that are traced.

        It serves to learn what holds of a function whatever its data are.
        """
        known = jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, self)
        with jax.core.eval_context():
            return jax.device_get(_run_once(known, *arguments))

    @compiled
    def settled(self) -> "Program":
        """The same function, with all that depends on the data alone computed once, now."""
        code = self.code
        first, rest = split_at_data(code.jaxpr, code.num_constants)
        kept = rest.invars[: len(first.outvars)]
        groups, *data = _pack(kept, jax.core.eval_jaxpr(first, (), *self._constants()))
        code = dataclasses.replace(
            code, jaxpr=rest, fingerprint=fingerprints.of_jaxpr(rest), groups=groups
        )
        return Program(code, *data)  # type: ignore[arg-type]


@compiled_roughly
def _run_once(program: Program, *arguments: PyTree) -> PyTree:
    return program.inline(*arguments, quiet=True)


def shape_of(value: Array | jax.core.ShapedArray) -> jax.ShapeDtypeStruct:
    """The shape of an array or a number, and the type that JAX would give it."""
    value = value if hasattr(value, "dtype") else jax.typeof(value)
    return jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype, True))


class Pinned(eqx.Module):
    """A function that is compiled in, and again whenever its trace or its data differ.

    It serves where a `Program` cannot, as for a function that takes another as an argument.
    """

    function: Callable[..., PyTree]
    fingerprint: Hashable = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., PyTree], typical_call: Program) -> "Pinned":
        """`function`, known by the trace of one call of it."""
        # Arrays that the function holds as its own leaves are arguments already.
        has_leaves = any(map(eqx.is_array, jax.tree.leaves(function)))
        data = None if has_leaves else fingerprints.of_value(jax.tree.leaves(typical_call))
        return cls(function, fingerprints.Fingerprint(typical_call.code, data))

    def __call__(self, *arguments: PyTree) -> PyTree:
        with full_precision():
            return self.function(*arguments)
