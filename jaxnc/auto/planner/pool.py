"""Weighted points that show the posterior as far as it is known. Components are fitted to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, namespace

# Neighbouring rows are pairs, or steps of one chain, so they are held out in blocks.
_BLOCK = 16


def shares_of(log_weights: Rows) -> Rows:
    """Normalised weights. NaN counts as zero, and if all are zero, so are the shares."""
    logs = finite(log_weights, -np.inf)
    weights = (xp := namespace(logs)).exp(logs - finite(logs.max()))
    return weights / xp.maximum(weights.sum(), 1.0)


def levelled(log_weights: Rows) -> Rows:
    """Weights that add up to their effective number. The largest are cut, so that no few decide."""
    logs = finite(log_weights, -np.inf)
    xp = namespace(log_weights)
    rank = xp.clip(xp.sum(logs > -np.inf), 1, int(len(logs) ** 0.5))
    shares = shares_of(xp.minimum(logs, xp.sort(logs)[len(logs) - rank]))
    return shares / xp.maximum(xp.sum(shares**2), 1e-30)


def resample(rng: np.random.Generator, weights: Rows, count: int) -> Rows:
    """`count` indices in rising order, by systematic resampling."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(count) + rng.random()) / count * sums[-1])


class Pool(NamedTuple):
    """Points whose `weights` add up to the number of independent draws that they are worth."""

    points: Rows
    weights: Rows
    values: Rows
    slopes: Rows | None = None

    @classmethod
    def weighted(cls, points: Rows, logs: Rows, values: Rows, slopes: Rows | None) -> "Pool":
        """Importance draws, less those that weigh next to nothing."""
        weights = levelled(logs)
        return cls(points, weights, values, slopes).rows(weights > 1e-4 * weights.mean())

    @classmethod
    def joined(cls, pools: Sequence["Pool"]) -> "Pool":
        """All the points of these pools."""
        columns = zip(*pools, strict=True)
        return cls(*(None if any(x is None for x in xs) else np.concatenate(xs) for xs in columns))

    @property
    def worth(self) -> float:
        """The effective number of draws."""
        return self.weights.sum()

    def rows(self, chosen: Rows) -> "Pool":
        """Some of the points."""
        return Pool(*(None if x is None else x[chosen] for x in self))

    def mean(self, values: Rows) -> Rows:
        """The weighted mean of one value, or one row, for each point."""
        return self.weights @ values / self.worth

    def thinned(self, rng: np.random.Generator, most: int) -> "Pool":
        """At `most` this many points, for the same distribution."""
        if len(self.points) <= most:
            return self
        rows, counts = np.unique(resample(rng, self.weights, most), return_counts=True)
        return self.rows(rows)._replace(weights=counts * min(self.worth, len(rows)) / most)

    def split(self) -> tuple["Pool", "Pool"]:
        """Two thirds to fit on, and a third to choose on."""
        held_out = np.arange(len(self.points)) // np.clip(len(self.points) // 3, 1, _BLOCK) % 3 == 1
        return self.rows(~held_out), self.rows(held_out)
