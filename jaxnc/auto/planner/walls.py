"""A component for mass that is pressed against flat walls, as that of an order of many entries is.

The distance from each wall is stretched over the whole line, and other components are fitted there.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.core.types import Rows

# A draw this near a wall may be rounded onto its far side, and must still have the component's
# density.
_TOUCHING = 1e-9


class _Stretch(NamedTuple):
    """The first `num_walls` coordinates of the `frame` are distances from walls, of mean one.

    Each becomes log(eˣ − 1), which makes an exponential density a logistic one.
    """

    frame: Ellipse
    num_walls: int

    def forward(self, points: Rows) -> tuple[Rows, Rows]:
        """The stretched points, and the log Jacobians, which are not finite beyond a wall."""
        values = self.frame.whiten(points)
        distances = values[:, : self.num_walls]
        distances[abs(distances) < _TOUCHING] = _TOUCHING
        distances += (shifts := np.log(-np.expm1(-distances)))
        return values, -shifts.sum(axis=1) - self.frame.log_det

    def inverse(self, values: Rows) -> Rows:
        distances, others = np.split(values, [self.num_walls], axis=1)
        return self.frame.colour(np.hstack([np.logaddexp(0, distances), others]))


@dataclasses.dataclass(frozen=True, eq=False)
class WithinWalls:
    """An `proposal` of the stretched coordinates. It has no mass beyond the walls."""

    stretch: _Stretch
    proposal: Proposal

    def log_prob(self, points: Rows) -> Rows:
        values, log_jacobians = self.stretch.forward(points)
        inside = np.isfinite(log_jacobians)
        logs = self.proposal.log_prob(np.where(inside[:, None], values, 0)) + log_jacobians
        return np.where(inside, logs, -np.inf)

    def sample_pairs(self, rng: np.random.Generator, count: int) -> Rows:
        return self.stretch.inverse(self.proposal.sample(rng, 2 * count)).reshape(count, 2, -1)


def _stretch_for(walls: Rows, pool: Pool) -> _Stretch | None:
    """For the walls that hold all the points, as far as their directions are independent."""
    kept = list[int]()
    distances = pool.points @ walls[:, :-1].T + walls[:, -1]
    for index in np.flatnonzero((distances > 0).all(axis=0)):
        if np.linalg.matrix_rank(walls[[*kept, index], :-1], 1e-6) > len(kept):
            kept.append(int(index))
    if not kept:
        return None
    walls = walls[kept] / pool.mean(distances[:, kept])[:, None]
    axes = np.linalg.inv(np.vstack([walls[:, :-1], linalg.null_space(walls[:, :-1]).T]))
    return _Stretch(Ellipse.of(-axes[:, : len(kept)] @ walls[:, -1], axes), len(kept))


def fit_within_walls(
    walls: Rows, pool: Pool, fit: Callable[[Pool], Proposal | None]
) -> Proposal | None:
    """Each row of `walls` is a normal and an offset, whose affine function is positive inside."""
    stretch = _stretch_for(walls, pool)
    if stretch is None:
        return None
    values, log_jacobians = stretch.forward(pool.points)
    stretched = Pool(values, pool.weights, pool.values - log_jacobians)
    proposal = fit(stretched.rows(np.isfinite(log_jacobians)))
    return proposal and Proposal.of([WithinWalls(stretch, proposal)])
