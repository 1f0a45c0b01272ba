"""A model cut to a region, for the planner; and a start for it inside."""

import contextlib
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxnc.auto.planner.ellipses import gaussian
from jaxnc.auto.planner.integrand import Whole
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.search import far_positions
from jaxnc.auto.planner.walkers import Mover
from jaxnc.core.evaluator import Evaluator, Exhausted
from jaxnc.core.types import Rows
from jaxnc.draws.on_host import KnownDraws
from jaxnc.numerics.arrays import finite
from jaxnc.regions.region import Region

_NUM_WALKERS = 256
_MOST_ROUNDS = 30
_MOVES = 4
# So many far points are tried, in batches, before a region counts as empty.
_NUM_FAR = 512
_FAR_BATCHES = 16


class Restricted(Evaluator):
    """The density of a `whole` model within a region, and zero outside.

    Args:
        sample: Positions from the whole model's mass.
    """

    def __init__(self, whole: Evaluator, region: Region, sample: Rows) -> None:
        vars(self).update(vars(whole.with_data_of(whole.model)))
        self._region = region
        self._sample = sample
        self.walled = region.walls(sample)
        low, high = np.quantile(sample, [0.16, 0.84], axis=0)
        self._widths = (high - low) / 2

    def _evaluate(self, function: Callable, points: Rows) -> PyTree:
        values, *slopes = super()._evaluate(function, points)
        return [np.where(self._region.contains(points), values, -np.inf), *slopes]

    def admissible(self, positions: Rows, rng: np.random.Generator) -> Rows:
        return self._region.entered(positions, self._widths, rng)

    def _first_points(self, rng: np.random.Generator) -> Rows:
        alive = lambda points: points[np.isfinite(self.values(points))]
        found = alive(self.admissible(self._sample[:_NUM_WALKERS], rng))
        found = np.vstack([found, self._sample[self._region.contains(self._sample)]])
        for _ in range(_FAR_BATCHES):
            if len(found) < 16:
                found = np.vstack(
                    [found, alive(far_positions(self, self._sample[0], _NUM_FAR, rng))]
                )
        return found

    def start_inside(self, rng: np.random.Generator) -> KnownDraws | None:
        """Walkers that have settled in the region, or None if no point of it was found."""
        points = self._first_points(rng)
        if not len(points):
            return None
        points = np.resize(points, (_NUM_WALKERS, self.dim))
        # Copies of a few points have no shape of their own.
        jittered = points + 1e-3 * self._widths * rng.standard_normal(points.shape)
        if len(np.unique(points, axis=0)) < _NUM_WALKERS:
            points = np.where(np.isfinite(self.values(jittered))[:, None], jittered, points)
        mover = Mover(Whole(self, np.arange(self.dim), None), rng)
        values = self.values(points)
        with contextlib.suppress(Exhausted):
            for _ in range(_MOST_ROUNDS):
                # Those far below any typical point take the places of others, but a half stays.
                floor = min(np.median(values), values.max() - self.dim - 10)
                kept = np.flatnonzero(values >= floor)
                pool = Pool(points[kept], np.ones(len(kept)), values[kept])
                proposal = gaussian(pool, dense=8 * self.dim < len(kept), by_slopes=False)
                walkers = mover.at(proposal, points[np.resize(kept, _NUM_WALKERS)])
                before = values
                points, values, *_ = mover.walk(proposal, walkers, _MOVES)[-1]
                change = abs(np.mean(finite(values - before)))
                if len(kept) == _NUM_WALKERS and change < 3 * values.std() / _NUM_WALKERS**0.5:
                    break
        self.flat_walls = self._region.flat_walls(points)
        return KnownDraws(points[None], values[None])
