"""A Stan model's functions on rows in jaxnc's order: the parameters by name, each row by row."""

import copy
import functools
import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from jaxnc.core.model import Native, Preimage
from jaxnc.core.types import Rows
from jaxnc.stan.bindings import Binding, Task
from jaxnc.targets.supports import SAVED_PRECISION

# About the nanoseconds of a gradient: a fixed part, and one for each number in the data or a point.
_WORK = 1500
_WORK_PER_NUMBER = 25
# A value that was rounded onto a bound goes this far out in unconstrained space.
_EDGE = 36.0


def _places(names: list[str]) -> dict[str, Rows]:
    """For each parameter, the places of its entries among the names, in its own shape."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for place, label in enumerate(names):
        name, *index = label.split(".")
        if ":" in label or not all(map(str.isdigit, index)):
            raise ValueError(
                f"The parameter {label!r} is a tuple or is complex. Declare its parts as real "
                "parameters, and join them in transformed parameters."
            )
        entries.setdefault(name, {})[tuple(int(x) - 1 for x in index)] = place
    shaped = lambda x: np.reshape([x[i] for i in sorted(x)], [i + 1 for i in max(x)])
    return {name: shaped(entries[name]) for name in sorted(entries)}


def _tidied(kind: str, values: Rows) -> Rows:
    """Stan's files keep too few digits for its own checks of sums."""
    if kind in ("simplex", "row_stochastic_matrix", "column_stochastic_matrix"):
        tidy = values / values.sum(axis=-2 if "column" in kind else -1, keepdims=True)
    elif kind in ("unit_vector", "cholesky_factor_corr"):
        tidy = values / np.linalg.norm(values, axis=-1, keepdims=True)
    elif kind.startswith("sum_to_zero"):
        tidy = values - values.mean(axis=-1, keepdims=True)
        tidy = tidy - tidy.mean(axis=-2, keepdims=True) if "matrix" in kind else tidy
    else:
        return values
    near = abs(tidy - values) <= SAVED_PRECISION * abs(values).max(axis=-1, keepdims=True)
    return np.where(near, tidy, values)


class StanFunctions(Native):
    """One program with one set of data.

    Attributes:
        shapes: Those of the parameters.
        sizes: The numbers of their unconstrained coordinates.
    """

    def __init__(self, binding: Binding, kinds: Mapping[str, str], num_data: int) -> None:
        self._binding = binding
        self._places = _places(binding.names)
        owners = np.array([x.partition(".")[0] for x in binding.free_names], str)
        self._order = np.argsort(owners, kind="stable")
        self.shapes = {name: x.shape for name, x in self._places.items()}
        self.sizes = {name: int(np.sum(owners == name)) for name in self.shapes}
        self._kinds = kinds
        self._shift = 0.0
        self.work = _WORK + _WORK_PER_NUMBER * (num_data + len(binding.names))
        # Stan gives a unit vector a radius, with a density that lacks this constant.
        spheres = [x for name, x in self.shapes.items() if self._kinds.get(name) == "unit_vector"]
        self._constant = -sum(
            math.prod(x[:-1]) * ((x[-1] / 2 - 1) * math.log(2) + special.gammaln(x[-1] / 2))
            for x in spheres
        )

    @functools.lru_cache(4)  # noqa: B019  # Compiled programs are keyed on the object.
    def shifted(self, shift: float) -> "StanFunctions":
        """The same, with a constant added to the log density."""
        other = copy.copy(self)
        other._shift += shift
        return other

    @property
    def message(self) -> str:
        return " ".join(self._binding.message.removeprefix("Exception: ").split())

    def _at(self, task: Task, positions: Rows) -> tuple[Rows, Rows]:
        return self._binding.map(task, positions[:, np.argsort(self._order)])

    def evaluate(self, positions: Rows, with_slopes: bool) -> tuple[Rows, Rows, int]:
        found, rejected = self._at(Task.GRADIENT if with_slopes else Task.VALUE, positions)
        slopes = found[:, 1:][:, self._order] if with_slopes else found[:, 1:]
        values = found[:, 0] + self._constant + self._shift
        return np.where(rejected, -np.inf, values), slopes, rejected.sum()

    def constrain(self, positions: Rows) -> tuple[Rows, Rows]:
        values = self._at(Task.CONSTRAIN, positions)[0]
        whole, plain = (
            self._at(x, positions)[0][:, 0] for x in (Task.VALUE, Task.VALUE_WITHOUT_JACOBIAN)
        )
        columns = np.hstack([np.zeros(0, int), *(x.ravel() for x in self._places.values())])
        return values[:, columns], np.nan_to_num(whole - plain + self._constant)

    def unconstrain(self, values: Rows) -> Preimage:
        rows = np.empty(values.shape)
        start = 0
        for name, places in self._places.items():
            own = values[:, start : (start := start + places.size)].reshape(-1, *places.shape)
            rows[:, places] = _tidied(self._kinds.get(name, ""), own)
        by_leaf = lambda test: np.column_stack(
            [test(name, x.ravel()) for name, x in self._places.items()]
        )
        free, rejected = self._binding.map(Task.UNCONSTRAIN, rows)
        free = free[:, self._order]
        owners = np.repeat([*self.sizes], [*self.sizes.values()])

        def is_outside(_: str, places: Rows) -> Rows:
            """Stan does not say which parameter it rejects, so each is tried among valid others."""
            if not rejected.any():
                return rejected
            trial = self._at(Task.CONSTRAIN, 0.1 + np.zeros(free.shape))[0]
            trial[:, places] = rows[:, places]
            return rejected & self._binding.map(Task.UNCONSTRAIN, trial)[1]

        outside = by_leaf(is_outside)
        return Preimage(
            free, np.nan_to_num(free, nan=np.nan, posinf=_EDGE, neginf=-_EDGE),
            by_leaf(lambda _, places: ~np.isfinite(rows[:, places]).all(axis=1)),
            outside | (rejected & ~outside.any(axis=1))[:, None],
            by_leaf(lambda name, _: ~np.isfinite(free[:, owners == name]).all(axis=1) & ~rejected),
        )  # fmt: skip
