"""Many one-dimensional densities at once, each exponential between its knots.

Beyond the last knots the density falls as 1/t², so that no ordinary tail outweighs it.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxnc.core.types import Rows

# In nats. A larger change between two knots says only which way is up, and would swamp the sums.
_LARGEST_RISE = 200.0
# A table that leaves more of some density beyond its knots has to move.
_MOST_IN_TAILS = 0.01


def _rows(table: Rows, index: Rows) -> Rows:
    """The entry of each column in its own row. The `index` may have more leading axes."""
    columns = np.arange(table[0].size).reshape(table.shape[1:])
    return table.take(index * columns.size + columns)


def _cells(edges: Rows, points: Rows) -> Rows:
    """The cell between each column's `edges` that is nearest to its points."""
    inner = np.expand_dims(edges[1:-1], tuple(range(1, 2 + points.ndim - edges.ndim)))
    return np.sum(inner <= points, axis=0, dtype=np.int16).astype(np.intp)


def _log_mean_exp(rises: Rows) -> Rows:
    """log ∫₀¹ exp(rise·t) dt."""
    size = np.maximum(np.abs(rises), 1e-6)
    return np.maximum(rises, 0.0) + np.log(-np.expm1(-size) / size)


def _padded(
    rows: Rows, before: int, after: int, mode: Literal["constant", "edge"] = "constant"
) -> Rows:
    return np.pad(rows, [(before, after)] + [(0, 0)] * (rows.ndim - 1), mode)


class Table(NamedTuple):
    """A normalised density in each column.

    Attributes:
        heights: The log density at the knots.
        bends: The change of slope across each cell, times its length.
        reaches: The mass of each tail, over the density at its knot.
        masses: Those of the lower tail, the cells and the upper tail.
        below: The mass below each knot.
    """

    knots: Float[Rows, "knots *rows n"]
    heights: Float[Rows, "knots *rows n"]
    bends: Float[Rows, "knots-1 *rows n"]
    reaches: Float[Rows, "2 *rows n"]
    masses: Float[Rows, "knots+1 *rows n"]
    below: Float[Rows, "knots *rows n"]

    @classmethod
    def of(cls, knots: Rows, slopes: Rows, extra: Rows) -> "Table":
        """The densities whose logarithms are the integral of `slopes`, plus `extra`."""
        lengths = np.diff(knots, axis=0)
        middle = knots[len(knots) // 2]
        # Where the density overflows or ends, the way up is back.
        slopes = np.where(np.isfinite(slopes), slopes, np.sign(middle - knots) * 1e12)
        tame = lambda x: np.fmin(np.fmax(x, -_LARGEST_RISE), _LARGEST_RISE)
        gains = tame(np.diff(extra, axis=0))
        rises = tame(lengths * (slopes[1:] + slopes[:-1]) / 2 + gains)
        beside = _padded(gains / lengths, 1, 1, "edge")
        bends = tame(lengths * (np.diff(slopes, axis=0) + (beside[2:] - beside[:-2]) / 2))
        # A chord lies below a concave curve, by a twelfth of its bend on average.
        lifts = _padded(np.clip(-bends / 12, -0.1, 0.1), 1, 1, "edge")
        heights = _padded(rises, 1, 0).cumsum(axis=0) + (lifts[1:] + lifts[:-1]) / 2
        inwards = np.stack([slopes[0] + beside[0], -slopes[-1] - beside[-1]])
        reaches = 2 / np.maximum(inwards, 1 / (knots[-1] - knots[0]))
        return cls.normalised(knots, heights, bends, reaches)

    @classmethod
    def normalised(cls, knots: Rows, heights: Rows, bends: Rows, reaches: Rows) -> "Table":
        """The densities with these `heights`, up to a constant for each."""
        heights = heights - np.max(heights, axis=0)
        lengths = np.diff(knots, axis=0)
        cells = lengths * np.exp(heights[:-1] + _log_mean_exp(np.diff(heights, axis=0)))
        tails = reaches * np.exp(np.stack([heights[0], heights[-1]]))
        masses = np.concatenate([tails[:1], cells, tails[1:]])
        sums = masses.cumsum(axis=0)
        total = sums[-1]
        return cls(
            knots, heights - np.log(total), bends, reaches, masses / total, sums[:-1] / total
        )

    def set_rows(self, rows: Rows, other: "Table") -> None:
        """Overwrite these rows."""
        for old, new in zip(self, other, strict=True):
            old[:, rows] = new

    def misfit(self) -> Rows:
        """About the variance of the log weights, summed over the last axis."""
        return np.sum(self.masses[1:-1] * np.minimum(self.bends**2 / 720, 1.0), axis=(0, -1))

    def distance(self, other: "Table") -> Rows:
        """About what drawing from an `other` with the same knots would add to the `misfit`."""
        gaps = self.heights - other.heights
        shares = (self.masses[1:] + self.masses[:-1]) / 2
        return np.sum(shares * (gaps - np.sum(shares * gaps, axis=0)) ** 2, axis=(0, -1))

    def holds_the_mass(self) -> Rows:
        """Whether every density lies between its knots."""
        return np.all(self.masses[0] + self.masses[-1] < _MOST_IN_TAILS, axis=-1)

    def _locate(self, points: Rows) -> tuple[Rows, Rows]:
        """The nearest cell of each point, and how far along it the point lies."""
        cell = _cells(self.knots, points)
        start = _rows(self.knots, cell)
        end = _rows(self.knots, cell + 1)
        return cell, np.clip((points - start) / (end - start), 0.0, 1.0)

    def interpolate(self, values: Rows, points: Rows) -> Rows:
        """Values that are given at the knots, at points for each column."""
        cell, share = self._locate(points)
        return (1 - share) * _rows(values, cell) + share * _rows(values, cell + 1)

    def log_prob(self, points: Rows) -> Rows:
        """The log density of points for each column."""
        below = self.knots[0] - points
        above = points - self.knots[-1]
        beyond = np.maximum(below / self.reaches[0], above / self.reaches[1]).clip(0.0)
        return self.interpolate(self.heights, points) - 2 * np.log(1 + beyond)

    def quantile(self, noise: Rows) -> Rows:
        """The points with the same ranks as standard normal `noise`."""
        outer = special.ndtr(-np.abs(noise))
        rank = np.where(noise < 0, outer, 1 - outer)
        rest = np.where(noise < 0, 1 - outer, outer)
        cell = _cells(self.below, rank)
        share = np.clip((rank - _rows(self.below, cell)) / _rows(self.masses, cell + 1), 0.0, 1.0)
        rise = _rows(self.heights, cell + 1) - _rows(self.heights, cell)
        # Measured from the higher end of the cell, the density only falls.
        fall = np.maximum(np.abs(rise), 1e-6)
        share = np.where(rise > 0, 1 - share, share)
        along = np.minimum(-np.log1p(np.nan_to_num(share) * np.expm1(-fall)) / fall, 1.0)
        start = _rows(self.knots, cell)
        end = _rows(self.knots, cell + 1)
        inside = start + (end - start) * np.where(rise > 0, 1 - along, along)
        low = self.knots[0] - self.reaches[0] * (self.masses[0] / rank - 1)
        high = self.knots[-1] + self.reaches[1] * (self.masses[-1] / rest - 1)
        return np.where(rank < self.masses[0], low, np.where(rest < self.masses[-1], high, inside))

    def better_knots(self) -> Rows:
        """As many knots, placed so that each cell adds about the same to the misfit."""
        knots = self.knots
        heights = self.heights
        lengths = np.diff(self.knots, axis=0)
        # Cells beyond each end let the table grow.
        near = 2 * lengths[:: len(lengths) - 1]
        span = knots[-1] - knots[0]
        outer = np.stack([near, near + span])
        drops = np.minimum(2 * outer / self.reaches, _LARGEST_RISE)
        extend = lambda inner, added: np.concatenate([added[::-1, 0], inner, added[:, 1]])
        ends = lambda rows: rows[:: len(rows) - 1]
        knots = extend(knots, ends(knots) + np.stack([-outer[:, 0], outer[:, 1]], axis=1))
        heights = extend(heights, ends(heights) - drops)
        bends = extend(self.bends, np.stack([4 * ends(self.bends)] * 2))
        # The valley between two modes needs knots too, since its slopes give their weights.
        heights = np.minimum(*(np.maximum.accumulate(heights[::x])[::x] for x in (1, -1)))
        lengths = np.diff(knots, axis=0)
        rises = np.diff(heights, axis=0)
        errors = np.minimum(bends**2 + (0.1 * rises) ** 2 + 1e-4, 400.0)
        needs = np.exp((heights[:-1] + _log_mean_exp(rises) + np.log(lengths * errors)) / 5)
        sums = _padded(np.nan_to_num(needs) + 1e-20, 1, 0).cumsum(axis=0)
        wanted = (np.arange(len(self.knots), dtype=knots.dtype) + 0.3) / (len(self.knots) - 0.4)
        shares = self._replace(knots=sums / sums[-1])
        found = shares.interpolate(knots, wanted.reshape(-1, *[1] * (knots.ndim - 1)))
        # Knots must differ, even where a density is narrower than floating point can hold.
        apart = 64 * np.finfo(knots.dtype).eps * (np.max(np.abs(found), axis=0) + 1e-20)
        return found + np.multiply.outer(len(found) * wanted, apart)
