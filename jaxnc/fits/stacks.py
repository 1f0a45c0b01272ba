"""The targets of many data sets as one model, whose data are stacked, padded and masked."""

import collections
import dataclasses
import inspect
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from jaxnc.core.model import Layout, Traits
from jaxnc.core.types import AnyArray, Point
from jaxnc.intake.normalising import normalised
from jaxnc.runtime.programs import Program
from jaxnc.targets.functions import (
    Function,
    column_to_numpy,
    is_hashable,
    is_numeric,
    with_usable_arguments,
)
from jaxnc.targets.models import Model
from jaxnc.targets.numpyro_model import NumPyroModel

# With fewer members, the planner is done before a batch would have been compiled.
FEWEST_STACKED = 24
# To evaluate so many padded rows takes about as long as to plan and compile another stack.
_MOST_PADDING = 4e6
_NUM_TESTED = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Closure:
    """A nested function, with the variables that it closes over as leaves."""

    values: tuple
    defaults: tuple | None
    keyword_defaults: dict | None
    code: types.CodeType = dataclasses.field(metadata={"static": True})
    scope: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: object, **kwargs: object) -> PyTree:
        cells = tuple(map(types.CellType, self.values))
        function = types.FunctionType(self.code, self.scope.value, None, self.defaults, cells)
        function.__kwdefaults__ = self.keyword_defaults
        return function(*args, **kwargs)


class _Same:
    """A value that equals only itself."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Call(NamedTuple):
    """A `Function`, all of whose arguments are leaves."""

    function: PyTree
    args: tuple
    kwargs: dict


def _opened(node: Any) -> PyTree:
    if isinstance(node, Function):
        is_function = lambda x: isinstance(x, Function)
        return jax.tree.map(_opened, _Call(*node.parts), is_leaf=is_function)
    if inspect.isfunction(node) and "<locals>" in node.__qualname__:
        values = tuple(cell.cell_contents for cell in node.__closure__ or ())
        defaults = node.__defaults__, node.__kwdefaults__
        closure = _Closure(values, *defaults, node.__code__, _Same(node.__globals__))
        return jax.tree.map(_as_arrays, closure)
    return _as_arrays(node)


def _as_arrays(leaf: Any) -> PyTree:
    """A frame becomes a dict of its numeric columns. The test shows whether the model minds."""
    if hasattr(leaf, "columns"):
        columns = {name: leaf[name].to_numpy() for name in leaf.columns}
        return {name: x for name, x in columns.items() if is_numeric(x)}
    leaf = column_to_numpy(leaf)
    return np.asarray(leaf) if is_numeric(leaf) else leaf


def _closed(node: PyTree) -> PyTree:
    is_call = lambda x: isinstance(x, _Call)
    if not is_call(node):
        return node
    function, args, kwargs = jax.tree.map(_closed, tuple(node), is_leaf=is_call)
    return Function(function, *args, **kwargs)


class Parts(NamedTuple):
    """A model, taken apart into its data and all the rest."""

    leaves: list
    structure: PyTreeDef

    @classmethod
    def of(cls, model: Model) -> "Parts":
        """Those of a model."""
        opened = jax.tree.map(_opened, model, is_leaf=lambda x: isinstance(x, Function))
        return cls(*jax.tree.flatten(opened))

    @property
    def kind(self) -> Hashable:
        """Equal for models that differ only in numbers and sizes."""

        def of_leaf(leaf: Any) -> Hashable:
            if is_numeric(leaf):
                return leaf.ndim, leaf.dtype.kind
            if type(leaf) in (int, float):
                return type(leaf).__name__, None
            return leaf if is_hashable(leaf) else _Same(leaf)

        return self.structure, *map(of_leaf, self.leaves)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of all axes, and the whole numbers, which may be lengths too."""
        each = (x.shape if is_numeric(x) else (x,) * (type(x) is int) for x in self.leaves)
        return tuple(size for sizes in each for size in sizes)

    def resized(self, sizes: Sequence[int]) -> list:
        """The leaves with these `sizes`. The last row is repeated, so every value is legal."""
        supply = iter(sizes)

        def padded(leaf: Any) -> Any:
            if not is_numeric(leaf):
                return int(next(supply)) if type(leaf) is int else leaf
            widths = [(0, next(supply) - size) for size in leaf.shape]
            return np.pad(leaf, widths, "edge") if any(after for _, after in widths) else leaf

        return list(map(padded, self.leaves))

    def model(self, leaves: list) -> Model:
        """The same model with other leaves."""
        opened = self.structure.unflatten(leaves)
        return jax.tree.map(_closed, opened, is_leaf=lambda x: isinstance(x, _Call))


class Stack:
    """Models whose sizes differ by their numbers of rows alone, padded to the largest.

    Args:
        extra: Further rows of padding for all.
    """

    def __init__(self, members: Sequence[Parts], extra: int = 0) -> None:
        sizes = np.array([x.sizes for x in members], int).reshape(len(members), -1)
        self._first = members[0]
        self._are_rows = np.ptp(sizes, axis=0) > 0
        self._sizes = sizes.max(axis=0) + extra * self._are_rows
        self._padding = np.max(self._sizes - sizes, axis=1, initial=0)
        columns = zip(*(x.resized(self._sizes) for x in members), strict=True)
        # What all members share stays as it was given, so NumPy and Python can still read it.
        self._columns = [
            x[:1] if all(y is x[0] or np.array_equal(y, x[0]) for y in x) else np.stack(x)
            for x in columns
        ]
        self._row_axes: dict[str, tuple[tuple[int, ...], int]] = {}
        self.ragged_sites = set[str]()
        if self._are_rows.any():
            self._find_rows()

    def _find_rows(self) -> None:
        """They are the axes that grow with one more row."""
        first = self._first
        models = [first.model(first.resized(self._sizes + x * self._are_rows)) for x in (0, 1)]
        own, longer = (x.current() for x in models)
        if not (isinstance(own, NumPyroModel) and isinstance(longer, NumPyroModel)):
            raise TypeError("Only a NumPyro model has terms that can be masked.")
        grown = longer.observed_shapes
        for name, shape in own.observed_shapes.items():
            axes = np.flatnonzero(np.not_equal(shape, grown[name]))
            if len(axes):
                self._row_axes[name] = shape, int(axes[0])
        grown = longer.named_sites
        self.ragged_sites = {name for name, x in own.named_sites.items() if x != grown[name]}

    def model_at(self, index: ArrayLike) -> Model:
        """That of a member, whose index may be traced."""
        leaves = [x[0] if isinstance(x, tuple) else jnp.asarray(x)[index] for x in self._columns]
        model = self._first.model(leaves)
        padding = jnp.asarray(self._padding)[index]
        kept = {
            name: np.indices(shape)[axis] < shape[axis] - padding
            for name, (shape, axis) in self._row_axes.items()
        }
        return model.left_out(kept) if kept else model


def _plain_point(layout: Layout) -> Point:
    position: AnyArray = 0.3 * np.cos(np.arange(sum(layout.sizes)), dtype=layout.dtype)
    return layout.unravel(position)


def probed_sites(model: Model) -> list[object]:
    """The names and the values of all sites at the point of `probed`, deterministic ones too."""
    model = normalised(model)
    free = _plain_point(model.trace_at(None)[1])
    program = with_usable_arguments(lambda x: Program.trace(x.sites_at, free), model)
    values, structure = jax.tree.flatten(program.with_stand_ins(free))
    return [str(structure), *map(np.asarray, values)]


def _probe(model: Model) -> tuple[ArrayLike, tuple[Point, Traits]]:
    """The log density at one point that is not special, and what is static."""
    model = normalised(model)
    traced, layout = model.trace_at(None)
    parts = traced.forward.inline(_plain_point(layout), only="parts")
    return sum(parts), (layout.free, model.traits)


def probed(make_model: Any, *indices: int) -> tuple[float, object]:
    """`_probe` of `make_model(*indices)`, with the indices traced as they are in a batch."""
    static = []

    def value(*indices: ArrayLike) -> ArrayLike:
        found, facts = _probe(make_model(*indices))
        static.append(facts)
        return found

    program = Program.trace(value, *map(np.uint32, indices))
    return float(program.with_stand_ins(*map(np.uint32, indices))), static[0]


def _is_faithful(members: Sequence[Parts], models: Sequence[Model]) -> bool:
    """Whether the smallest, the largest and a middle member have the same density in a stack.

    The test pads far more than the stack will, so that it sees even a slight effect.
    """
    tested = np.linspace(0, len(members) - 1, _NUM_TESTED).astype(int)
    num_finite = 0
    try:
        stack = Stack([members[x] for x in tested], extra=max(members[0].sizes, default=0) + 1)
        for place, index in enumerate(tested):
            plain, facts = probed(lambda index=index: models[index])
            stacked, stacked_facts = probed(stack.model_at, place)
            is_equal = np.isclose(plain, stacked, 2e-5, 1e-4, equal_nan=True)
            if facts != stacked_facts or not is_equal:
                return False
            num_finite += np.isfinite(plain)
    except Exception:  # A model that needs its data's values, or their length, can fail in any way.
        return False
    return num_finite > 0


def _by_padding(rows: Sequence[int]) -> Iterator[slice]:
    """Stretches of falling numbers of rows, in each of which little is padding."""
    first = 0
    for index, own in enumerate(rows):
        left = len(rows) - index
        if left >= FEWEST_STACKED and left * (rows[first] - own) > _MOST_PADDING:
            yield slice(first, index)
            first = index
    yield slice(first, None)


def stacks_of(models: dict[int, Model], parts: dict[int, Parts]) -> Iterator[list[int]]:
    """The members of each stack that is large enough, and has passed the test."""

    def is_sound(members: list[int]) -> bool:
        own = [parts[x] for x in members], [models[x] for x in members]
        return len(members) >= FEWEST_STACKED and _is_faithful(*own)

    kinds = collections.defaultdict(list)
    for index, own in parts.items():
        kinds[own.kind].append(index)
    for members in kinds.values():
        members.sort(key=lambda x: parts[x].sizes, reverse=True)
        sizes = np.array([parts[x].sizes for x in members], int).reshape(len(members), -1)
        shortfalls = (sizes.max(axis=0) - sizes)[:, np.ptp(sizes, axis=0) > 0]
        rows = -shortfalls.max(axis=1, initial=0)
        if np.all(shortfalls == -rows[:, None]) and is_sound(members):
            yield from (members[x] for x in _by_padding(rows))
        elif rows.any():
            by_size = collections.defaultdict(list)
            for index in members:
                by_size[parts[index].sizes].append(index)
            yield from filter(is_sound, by_size.values())
