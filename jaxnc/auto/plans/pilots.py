"""What the planner learnt of a pilot, in the form that tuning needs."""

from typing import NamedTuple, cast

import numpy as np

from jaxnc.auto.latents.groups import Groups, IrregularGroups
from jaxnc.auto.latents.laplace import Laplace
from jaxnc.auto.planner.estimate import Estimate
from jaxnc.auto.planner.integrand import Marginal
from jaxnc.auto.planner.loop import Loop
from jaxnc.auto.planner.planner import Attempt
from jaxnc.auto.planner.pool import resample, shares_of
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# A mode with this share of the mass must get this part of that share of the draws.
_LEAST_MODE = 0.02
_FAIR_PART = 0.1
# In nats: a mode so far below Z holds next to nothing, and a valley is at least so deep.
_NEGLIGIBLE = 20.0
_LEAST_VALLEY = 0.05
# Shares of the way from one mode to another. The valley beside a narrow one lies close to it.
_WAY = np.append(0, np.geomspace(1e-4, 1, 31))


def _count_modes(loop: Loop, log_z: float) -> int:
    """The highest, and those that a valley parts from it.

    The planner's list also holds the places where a climber gave up on a long, even slope.
    """
    modes = [x for x in loop.search.modes if x.log_mass > log_z - _NEGLIGIBLE]
    if len(modes) < 2:
        return len(modes)
    top, *others = (x.ellipse.centre for x in sorted(modes, key=lambda x: -x.height))
    ways = np.array([start + _WAY[:, None] * (top - start) for start in others])
    heights = loop.integrand.heights(ways.reshape(-1, len(top))).reshape(ways.shape[:2])
    depths = np.maximum.accumulate(heights, axis=1) - heights
    return 1 + int(np.sum(~(depths.max(axis=1) < _LEAST_VALLEY)))


class Pilot(NamedTuple):
    """A target, and what the planner made of it."""

    model: Evaluator
    attempt: Attempt
    estimate: Estimate
    points: Rows
    num_modes: int

    @classmethod
    def of(cls, model: Evaluator, attempt: Attempt, rng: np.random.Generator) -> "Pilot":
        """With a few points from its posterior."""
        assert attempt.outcome is not None
        made = attempt.outcome.production
        chosen = resample(rng, shares_of(made.draws.log_weights), 32)
        points = made.draws.points[rng.permutation(chosen)]
        num_modes = _count_modes(attempt.loop, made.estimate.log_z)
        return cls(model, attempt, made.estimate, points, num_modes)

    def is_covered_by(self, positions: Rows) -> bool:
        """Whether a recipe's draws, unweighted, give each mode a fair part of its share.

        Its value would not show a missed mode that holds less than a few of the pilot's errors.
        """
        assert self.attempt.outcome is not None
        loop = self.attempt.loop
        own = self.attempt.outcome.production.draws
        if self.num_modes < 2:
            return True
        points = loop.integrand.project(finite(positions))
        shares = shares_of(own.log_weights)
        for ellipse, _ in loop.search.modes:
            mass, theirs = (
                ellipse.squared_distances(x) < 2 * x.shape[1] + 4 for x in (own.points, points)
            )
            if shares @ mass > max(_LEAST_MODE, theirs.mean() / _FAIR_PART):
                return False
        return True

    @property
    def conditional(self) -> Laplace | Groups | None:
        """That of its latents, if a plan can use it."""
        f = self.attempt.loop.integrand
        found = f.conditional if isinstance(f, Marginal) else None
        is_usable = isinstance(found, Laplace | Groups) and not isinstance(found, IrregularGroups)
        return cast(Laplace | Groups, found) if is_usable else None
