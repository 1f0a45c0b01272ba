"""Folding all the copies of a posterior onto one.

For a group G of exact symmetries, Z is |G| times the integral over a domain that holds one image of
every point. Here that domain has each set of labels in the order of some statistic, and then each
sign fixed. This is exact however many copies the chains visited, and even if the copies overlap.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy.sparse import coo_array, csgraph

from jaxnc.auto.modes import relabelling
from jaxnc.auto.modes.relabelling import MAX_IMBALANCE, Relabelling, Shapes, imbalance, swap
from jaxnc.auto.planner.symmetries import Labels, Symmetries, holds_throughout
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows

# Coverage is judged in this many stretches of the draws, so that chains which disagree show.
_NUM_STRETCHES = 4
# Directions that are tried for ordering labels, and the draws that they are tried on.
_NUM_DIRECTIONS = 256
_NUM_TRIAL_DRAWS = 400
# Labels this many standard deviations apart never cross, so a wider gap gains nothing.
_AMPLE_GAP = 6.0


@dataclasses.dataclass(frozen=True)
class Folding:
    """The map onto one copy.

    Attributes:
        mirrored: The entries whose sign some flip changes. Statistics see only their size, so the
            order of labels does not depend on the signs.
        statistics: For each set of labels, the weights of each label's statistic. Later sets do not
            change it.
        sides: For each flip, weights whose sum must be positive. No other flip changes it.
    """

    model: Evaluator
    mirrored: Rows
    exchangeable: list[Labels]
    statistics: list[Rows]
    flips: Rows
    sides: Rows

    @property
    def num_copies(self) -> int:
        """The size of the group."""
        orders = (math.factorial(len(each.labels)) for each in self.exchangeable)
        return math.prod(orders) * 2 ** len(self.flips)

    def _rankings(self, weights: Rows, values: Rows) -> Rows:
        return np.where(self.mirrored, abs(values), values) @ weights.T

    def _relabel(self, values: Rows, each: Labels, ranks: Rows) -> Rows:
        shapes = self.model.own.shapes
        axes, labels = each
        values = values.copy()
        order = np.arange(relabelling.length_of(shapes, axes))
        kinds, kind = np.unique(ranks, axis=0, return_inverse=True)
        for index, chosen in enumerate(kinds):
            order[list(labels)] = np.take(labels, chosen)
            rows = kind.ravel() == index
            values[rows] = relabelling.permutation(shapes, axes, order)(values[rows])
        return values

    def _flip(self, values: Rows, chosen: Rows) -> Rows:
        return np.where(chosen.astype(int) @ self.flips % 2 == 1, -values, values)

    def fold_values(self, values: Rows) -> tuple[Rows, Rows]:
        """The images of flat points in the domain, and integers for the copy that each lay in."""
        copy = []
        for each, weights in zip(self.exchangeable, self.statistics, strict=True):
            copy.append(np.argsort(self._rankings(weights, values), axis=1))
            values = self._relabel(values, each, copy[-1])
        wrong = values @ self.sides.T < 0
        return self._flip(values, wrong), np.hstack([*copy, wrong])

    def fold(self, positions: Rows) -> Rows:
        """The images of positions in the domain."""
        values = self.model.constrain(positions)[0]
        folded = self.fold_values(values)[0]
        moved = np.any(folded != values, axis=1, keepdims=True)
        return np.where(moved, self.model.unconstrain(folded).mended, positions)

    def num_visited(self, positions: Rows) -> int:
        """The number of copies in which these positions lie."""
        return len(np.unique(self.fold_values(self.model.constrain(positions)[0])[1], axis=0))

    def scatter(self, rng: np.random.Generator, positions: Rows) -> Rows:
        """Each position in a copy that is chosen at random."""
        count = len(positions)
        values = self.model.constrain(positions)[0]
        values = self._flip(values, rng.random((count, len(self.flips))) < 0.5)
        for each in self.exchangeable:
            values = self._relabel(values, each, np.argsort(rng.random((count, len(each.labels)))))
        return self.model.unconstrain(values).mended

    def log_copies(self, positions: Rows) -> Rows:
        """The logarithm of the number of copies inside the domain, and −∞ outside."""
        values = self.model.constrain(positions)[0]
        gaps = [np.diff(self._rankings(weights, values)) for weights in self.statistics]
        inside = np.all(np.hstack([*gaps, values @ self.sides.T]) >= 0, axis=1)
        return np.where(inside, math.log(self.num_copies), -np.inf)


def _neighbour_swaps(shapes: Shapes, each: Labels) -> list[Relabelling]:
    return [
        swap(shapes, each.axes, *pair) for pair in zip(each.labels, each.labels[1:], strict=False)
    ]


def _is_covered(values: np.ndarray, maps: list[Relabelling]) -> bool:
    stretches = values[: len(values) // _NUM_STRETCHES * _NUM_STRETCHES]
    stretches = stretches.reshape(_NUM_STRETCHES, -1, values.shape[1])
    return all(imbalance(stretches, each(stretches)) <= MAX_IMBALANCE for each in maps)


def _independent(flips: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Flips that generate the same group, each alone in the first of `columns` that it can have."""
    rows = flips.copy()
    done = 0
    for column in columns:
        free = done + np.flatnonzero(rows[done:, column])
        if free.size:
            rows[[done, free[0]]] = rows[[free[0], done]]
            rows[rows[:, column] & (np.arange(len(rows)) != done)] ^= rows[done]
            done += 1
    return rows[:done]


def _closed(flips: np.ndarray, swaps: list[Relabelling]) -> np.ndarray:
    """The flips, with those that relabelling turns them into."""
    columns = np.arange(flips.shape[1])
    size = -1
    while len(flips := _independent(flips, columns)) > size:
        size = len(flips)
        flips = np.unique(np.vstack([flips, *(flips[:, each.sources] for each in swaps)]), axis=0)
    return flips


def _best_direction(features: Float[np.ndarray, "draws labels m"]) -> np.ndarray:
    """Weights on a label's features that keep the labels furthest apart."""
    # Any directions are valid, so these need not follow the user's key.
    generator = np.random.default_rng(0)
    _, num_labels, size = features.shape
    features = features - features.mean(axis=1, keepdims=True)

    def merits(directions: np.ndarray) -> np.ndarray:
        gaps = np.diff(np.sort(features @ directions.T, axis=1), axis=1)
        separations = gaps.mean(axis=0) / (gaps.std(axis=0) + 1e-300)
        return np.sum(np.log(np.clip(separations, 1e-3, _AMPLE_GAP)), axis=0)

    means = features[-1]
    variances = features.var(axis=(0, 1))
    directions = np.eye(size)[:_NUM_DIRECTIONS]
    for _ in range(3):
        mixes = generator.normal(size=(_NUM_DIRECTIONS, num_labels)) @ (
            means / (variances + 1e-300)
        )
        directions = np.vstack([directions, mixes])
        directions = directions[[np.argmax(merits(directions))]]
        order = np.argsort(features @ directions[0], axis=1)
        ordered = np.take_along_axis(features, order[..., None], axis=1)
        means = ordered.mean(axis=0)
        variances = ordered.var(axis=0).mean(axis=0)
    return directions[0]


def _statistics(shapes: Shapes, sizes: np.ndarray, each: Labels, later: list[Labels]) -> np.ndarray:
    """Weights for each label: the same on its own entries, and even over what `later` sets mix."""
    count = sizes.shape[1]
    first, *others = each.labels
    index = np.arange(count)
    to_label = [index, *(swap(shapes, each.axes, first, other).sources for other in others)]
    leaves = relabelling.entries(shapes)
    own = []
    for leaf in {leaf for leaf, _ in each.axes}:
        along = {axis for other, axis in each.axes if other == leaf}
        place = tuple(first if axis in along else slice(None) for axis in range(len(shapes[leaf])))
        own += np.ravel(leaves[leaf][place]).tolist()
    mixed = [index, *(x.sources for labels in later for x in _neighbour_swaps(shapes, labels))]
    links = coo_array(
        (np.ones(count * len(mixed)), (np.tile(index, len(mixed)), np.concatenate(mixed)))
    )
    orbits = csgraph.connected_components(links, directed=False)[1]
    members = (np.unique(orbits[own])[:, None] == orbits).astype(float)
    features = np.stack([sizes[:, sources] @ members.T for sources in to_label], axis=1)
    weights = _best_direction(features) @ members
    return np.stack([weights[sources] for sources in to_label]) / np.abs(weights).max()


def _sides(values: np.ndarray, flips: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Independent flips, and for each the direction that keeps the draws furthest from zero."""
    noise = np.abs(values).std(axis=0) + 1e-300
    flips = _independent(flips, np.argsort(-np.abs(values).mean(axis=0) / noise))
    sides = np.zeros(flips.shape)
    for side, own in zip(sides, flips & (flips.sum(axis=0) == 1), strict=True):
        side[own] = (
            np.linalg.svd(values[:, own] / noise[own], full_matrices=False)[2][0] / noise[own]
        )
        side *= np.copysign(1 / np.abs(side).max(), values[-1] @ side)
    return flips, sides


def plan_folding(model: Evaluator, draws: Rows, found: Symmetries) -> Folding | None:
    """The folding for those symmetries whose copies the draws do not cover already, if any."""
    shapes = model.own.shapes
    values = model.constrain(draws)[0]
    index = np.arange(values.shape[1])

    def counts(values: Rows, maps: list[Relabelling]) -> bool:
        return not _is_covered(values, maps) and holds_throughout(model, draws, maps)

    # A flip of entries that are always zero changes nothing, and must not count as a copy.
    missed = [
        (x < 0) & values.any(axis=0) for x in found.flips if counts(values, [Relabelling(index, x)])
    ]
    flips = np.array(missed, bool).reshape(-1, len(index))
    # Labels that differ only in sign need no ordering once the signs are fixed.
    sizes = np.where(flips.any(axis=0), np.abs(values), values)
    sets = [x for x in found.exchangeable if counts(sizes, _neighbour_swaps(shapes, x))]
    if not sets and not len(flips):
        return None
    flips = _closed(flips, [each for labels in sets for each in _neighbour_swaps(shapes, labels)])
    mirrored = flips.any(axis=0)
    statistics = list[np.ndarray]()

    for number, each in enumerate(sets):
        trial: Rows = np.where(mirrored, np.abs(values), values)[
            :: -(-len(values) // _NUM_TRIAL_DRAWS)
        ]
        statistics.append(_statistics(shapes, trial, each, sets[number + 1 :]))
        ordering = Folding(model, mirrored, [each], statistics[-1:], flips[:0], flips[:0])
        values = ordering.fold_values(values)[0]
    return Folding(model, mirrored, sets, statistics, *_sides(values, flips))
