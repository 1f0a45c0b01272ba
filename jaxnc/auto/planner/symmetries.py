"""Working out a model's exact symmetries, by trying them on its density."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxnc.auto.modes import relabelling
from jaxnc.auto.modes.relabelling import Axes, Relabelling, Shapes, flip, length_of, swap
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# A map that holds to rounding at this many draws does not hold by chance.
_NUM_TESTS = 6
# One that is to be counted is tried at many more, down to so many nats below most of them.
_NUM_CONFIRMATIONS = 512
_DEPTH = 30.0
# With more labels, each is tried only against the first and the last.
_MOST_FOR_ALL_PAIRS = 32
# More labels than this belong to latents, whose copies overlap and need no counting.
_MOST_LABELS = 200


class Labels(NamedTuple):
    """Labels along some axes that may be put in any order."""

    axes: Axes
    labels: tuple[int, ...]


class Symmetries(NamedTuple):
    """Sets of labels, and rows of signs, that leave the density as it is."""

    exchangeable: list[Labels]
    flips: list[np.ndarray]


Test = Callable[[Sequence[Relabelling]], np.ndarray]


def _own_log_densities(model: Evaluator, values: Rows) -> Rows:
    """Those in the model's own space, where a relabelling keeps volume; NaN outside the support."""
    positions, log_jacobians = relabelling.placed(model, values)
    logs = np.full(len(values), np.nan)
    inside = ~np.isnan(positions).any(axis=1)
    if np.any(inside):
        logs[inside] = model.values(positions[inside]) - log_jacobians[inside]
    return logs


def holds_throughout(model: Evaluator, positions: Rows, maps: Sequence[Relabelling]) -> bool:
    """Whether the maps, in turn, hold at many points in and around a posterior.

    A few points do not show a hard edge that cuts a little more from one copy than from another.
    """
    # Any points are valid, so these need not follow the user's key.
    count = int(np.clip(model.left / 16, 1, _NUM_CONFIRMATIONS))
    rng = np.random.default_rng(0)
    first, second, third = positions[rng.integers(len(positions), size=(3, count))]
    values = model.constrain(first + rng.random((count, 1)) * (second - third))[0]
    images = [maps[index % len(maps)](x) for index, x in enumerate(values)]
    own, theirs = np.split(_own_log_densities(model, np.vstack([values, images])), 2)
    # Far below the posterior, terms may cancel and lose their digits.
    higher = np.maximum(own, theirs)
    matters = higher >= np.median(finite(higher, -np.inf)) - _DEPTH
    return not np.any(matters & relabelling.is_broken(theirs - own, higher))


def _label_axes(shapes: Shapes) -> list[Axes]:
    return [x for x in relabelling.label_axes(shapes) if length_of(shapes, x) <= _MOST_LABELS]


def _smallest(sets: Sequence[Axes], holds: np.ndarray) -> list[Axes]:
    """The sets for which a map holds, less those that contain another. Small ones come first."""
    found: list[Axes] = []
    for axes in itertools.compress(sets, holds):
        if not any(set(smaller) <= set(axes) for smaller in found):
            found.append(axes)
    return found


def _at_either_end(
    test: Test, sets: Sequence[Axes], make: Callable[..., Relabelling]
) -> list[Axes]:
    first, last = (test([make(axes, end) for axes in sets]) for end in (True, False))
    return list(dict.fromkeys(_smallest(sets, first) + _smallest(sets, last)))


def _exchangeable(test: Test, shapes: Shapes) -> list[Labels]:
    def outer_swap(axes: Axes, at_start: bool) -> Relabelling:
        first = 0 if at_start else length_of(shapes, axes) - 2
        return swap(shapes, axes, first, first + 1)

    found = []
    taken = set[tuple[int, int]]()
    for axes in _at_either_end(test, _label_axes(shapes), outer_swap):
        # Sets that share an axis need not commute. Any part of a group is still counted rightly.
        if not taken.isdisjoint(axes):
            continue
        taken.update(axes)
        left = list(range(length_of(shapes, axes)))
        for label in list(left) if len(left) <= _MOST_FOR_ALL_PAIRS else (0, left[-1]):
            if label in left:
                left.remove(label)
                alike = list(
                    itertools.compress(left, test([swap(shapes, axes, label, x) for x in left]))
                )
                left = [other for other in left if other not in alike]
                found += [Labels(axes, (label, *alike))] if alike else []
    return found


def _flips(test: Test, shapes: Shapes) -> list[np.ndarray]:
    outer_flip = lambda axes, at_start: flip(shapes, axes, 0 if at_start else -1)
    sets = _at_either_end(test, _label_axes(shapes), outer_flip)
    maps = [flip(shapes, axes, label) for axes in sets for label in range(length_of(shapes, axes))]
    maps += [flip(shapes, leaves, None) for leaves in relabelling.whole_leaves(shapes)]
    return [each.signs for each in itertools.compress(maps, test(maps))]


def find_symmetries(model: Evaluator, positions: Rows, elsewhere: Rows) -> Symmetries:
    """The permutations and the flips that hold at these positions, and do not fail `elsewhere`.

    Some hold in one region alone, as the flip of a mixture's component does while it is empty.
    """
    rows = np.linspace(0, len(positions) - 1, _NUM_TESTS).astype(int)
    points = model.constrain(np.vstack([positions[rows], elsewhere]))[0]
    shapes = model.own.shapes
    levels = _own_log_densities(model, points[:_NUM_TESTS])

    def test(maps: Sequence[Relabelling]) -> np.ndarray:
        holds = np.ones(len(maps), bool)
        for index, point in enumerate(points):
            if not holds.any():
                break
            images = [each(point) for each in itertools.compress(maps, holds)]
            if index < _NUM_TESTS:
                changes = _own_log_densities(model, np.stack(images)) - levels[index]
                holds[holds] = relabelling.is_exact(
                    changes.astype(model.dtype), levels[index], model.dim
                )
            else:
                logs = _own_log_densities(model, np.stack([point, *images]))
                holds[holds] = ~relabelling.is_broken(logs[1:] - logs[0], logs[0])
        return holds

    return Symmetries(_exchangeable(test, shapes), _flips(test, shapes))
