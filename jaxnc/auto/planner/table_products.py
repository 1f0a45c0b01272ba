"""A component for all combinations of what the coordinates do one at a time.

Thirty spikes or double wells make a billion modes, which no search could visit. But thirty lines
through one point show them all, if the coordinates depend little on each other.
"""

import dataclasses

import numpy as np

from jaxnc.auto.latents.piecewise import Table
from jaxnc.auto.modes.starts import local_tops
from jaxnc.auto.planner.candidates import heights_along, line_knots
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.integrand import Integrand
from jaxnc.core.types import Rows

# With fewer unusual coordinates, the search finds every mode by itself.
_FEWEST_UNUSUAL = 3
_NUM_FAR_KNOTS = 20
_NUM_ROUNDS = 12
_NEW_KNOTS = 6
_EFFORT = 1e9
_LOWEST = -150.0


@dataclasses.dataclass(frozen=True, eq=False)
class TableProduct:
    """Independent coordinates, each from its own table."""

    table: Table

    def log_prob(self, points: Rows) -> Rows:
        pieces = np.array_split(points, 1 + points.size // 2**12)
        return np.concatenate([self.table.log_prob(x).sum(axis=1) for x in pieces])

    def sample_pairs(self, rng: np.random.Generator, count: int) -> Rows:
        noise = rng.standard_normal((count, self.table.knots.shape[-1]))
        return np.stack([self.table.quantile(x) for x in (noise, -noise)], axis=1)


def _new_knots(knots: Rows, heights: Rows) -> Rows:
    """The middles of the cells that may hold most mass and are known least well."""
    heights = np.maximum(heights - heights.max(axis=1, keepdims=True), 100 * _LOWEST)
    rises = abs(np.diff(heights))
    beside = np.pad(rises, ((0, 0), (1, 1)))
    # A local top may be the flank of a far higher one.
    hopes = np.where(local_tops(heights) > -np.inf, np.maximum(beside[:, 1:], beside[:, :-1]), 0)
    hopes = np.minimum(heights + hopes, 0)
    doubts = np.minimum(rises + 0.3 * (beside[:, 2:] + beside[:, :-2]) + 0.1, 3)
    needs = np.maximum(hopes[:, 1:], hopes[:, :-1]) + np.log(np.diff(knots) * doubts**2)
    cells = np.argsort(-needs)[:, :_NEW_KNOTS]
    return np.take_along_axis(knots[:, 1:] + knots[:, :-1], cells, axis=1) / 2


def find_table_product(f: Integrand, around: Ellipse, afar: Rows) -> TableProduct | None:
    """The component from the lines through the centre, if several of them have spikes or wells."""
    every = np.arange(f.dim)
    cost = f.dim * (_NUM_FAR_KNOTS + _NUM_ROUNDS * _NEW_KNOTS + 20)
    if f.dim < _FEWEST_UNUSUAL or f.affordable(_EFFORT, 0, cost, 0.2) < cost:
        return None
    knots, widths = line_knots(around, afar[:_NUM_FAR_KNOTS])
    heights = heights_along(f, around.centre, every, knots)
    offsets = (knots - around.centre[:, None]) / widths[:, None]
    levels = heights - np.take_along_axis(heights, abs(offsets).argmin(axis=1)[:, None], axis=1)
    unusual = np.any(levels > 1 - 2 * np.log1p(offsets**2 / 3), axis=1)
    unusual |= np.sum(local_tops(heights) > -np.inf, axis=1) > 1
    if unusual.sum() < _FEWEST_UNUSUAL or not np.isfinite(heights.max(axis=1)).all():
        return None
    for _ in range(_NUM_ROUNDS):
        new = _new_knots(knots, heights)
        both = (
            np.hstack([knots, new]),
            np.hstack([heights, heights_along(f, around.centre, every, new)]),
        )
        knots, heights = (np.take_along_axis(x, both[0].argsort(), axis=1) for x in both)
    heights = np.maximum(heights - heights.max(axis=1, keepdims=True), _LOWEST)
    knots = knots + 1e-9 * widths[:, None] * np.arange(knots.shape[1])  # No two may be equal.
    return TableProduct(Table.of(knots.T[:, None], 0 * knots.T[:, None], heights.T[:, None]))
