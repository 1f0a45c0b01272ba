"""The estimate from fresh draws of a frozen proposal, and what walkers say that they missed."""

import math
import statistics
from typing import NamedTuple

import numpy as np

from jaxnc.auto.planner.pool import shares_of
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp, namespace
from jaxnc.numerics.autocorrelation import variance_of_mean

# A weight this many times the mean is in a tail that the proposal lacks.
HEAVY = np.log(20.0)
# With fewer effective draws, or more of the sum in one, the error bar is itself mostly noise.
_LEAST_ESS = 50.0
_LARGEST_SHARE = 0.1
# Uneven weights have longer tails, of which more must have been seen.
_ESS_PER_WEIGHT_VARIANCE = 8.0
# So many runs show what weight variance is usual. One beyond the bound belongs to a proposal long
# since left.
_NUM_RECENT = 7
_MOST_USUAL_WEIGHT_VARIANCE = 60.0


def heaviest_excess(log_weights: Rows) -> Rows:
    """What one more of a run's heaviest pair would add to log Z.

    Most runs lack the rarest weights, and are then too sure. Error bars allow for this much.
    """
    return shares_of(log_weights).reshape(-1, 2).sum(axis=1).max() - 2 / len(log_weights)


class Estimate(NamedTuple):
    """A mean of importance weights.

    Attributes:
        weight_variance: The relative variance of a weight: stderr² times the number of draws.
        overflow: The share of Z that walkers found above the largest weight. It is in `log_z`,
            and all of it is in `stderr` too, since walkers are slow to reach the end of a tail.
        failed: About the share of Z at points where the integrand could not be evaluated.
    """

    log_z: float
    stderr: float
    weight_variance: float
    ess: float
    largest_share: float
    overflow: float = 0.0
    failed: float = 0.0

    @classmethod
    def of(cls, log_weights: Rows, at_walkers: Rows | None = None, failed: float = 0) -> "Estimate":
        """From weights that come in pairs, and those of walkers, of shape (walkers, moves).

        For any c, Z = E_proposal[min(w, c)] / E_posterior[min(1, c/w)], which is a bridge identity.
        Here c is the largest weight, so that no weight is cut.
        """
        logs = finite(log_weights, -np.inf)
        xp = namespace(log_weights)
        shares = shares_of(logs)
        overflow = 0.0
        variance = 0.0
        pairs = shares.reshape(-1, 2).sum(axis=1)
        any_weight = logs.max() > -np.inf
        own = len(pairs) * xp.var(pairs, ddof=1) if len(pairs) > 1 else np.inf
        if at_walkers is not None and any_weight:
            above = -np.expm1(np.fmin(logs.max() - at_walkers, 0.0))
            overflow = min(above.mean(), 0.99)
            variance = (float(variance_of_mean(above)) + overflow**2) / (1 - overflow) ** 2
        own = xp.where(any_weight, own, np.inf)[()]
        return cls(
            log_sum_exp(logs) - math.log(len(logs)) - math.log1p(-overflow),
            xp.sqrt(own + variance + failed**2),
            own * len(logs),
            any_weight / xp.maximum(xp.sum(shares**2), 1e-30),
            shares.max() + ~any_weight,
            overflow,
            failed,
        )

    @property
    def steady(self) -> bool:
        """Whether the error bar can be believed."""
        enough = self.ess >= _LEAST_ESS + _ESS_PER_WEIGHT_VARIANCE * self.weight_variance
        return enough & (self.largest_share < _LARGEST_SHARE) & (self.overflow < _LARGEST_SHARE)

    def beside(self, runs: list["Estimate"]) -> "Estimate":
        """With at least the usual weight variance of the latest `runs`, as one may be lucky."""
        usual = statistics.median_low(x.weight_variance for x in runs[-_NUM_RECENT:])
        return self._replace(
            weight_variance=max(self.weight_variance, min(usual, _MOST_USUAL_WEIGHT_VARIANCE))
        )

    def exceeds(self, other: "Estimate") -> bool:
        """Whether this is too high for the `other`. Weights that miss mass can only be too low."""
        xp = namespace(self.stderr)
        lowest = self.log_z + xp.log(xp.maximum(1 - 5 * self.stderr, 1e-4))
        return (self.overflow == 0) & (lowest > other.log_z + 5 * other.stderr + 1e-3)
