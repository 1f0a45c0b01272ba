"""The models that were estimated, and the sums over them."""

from typing import NamedTuple

import numpy as np

from jaxnc.core.status import Status
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp

# A doubted model is taken to have up to this many times the evidence that was found for it.
_DOUBT = np.log(20.0)


class Estimates(NamedTuple):
    """A row for each model. `code` is its status."""

    log_z: Rows
    stderr: Rows
    code: Rows

    @classmethod
    def joined(cls, parts: "list[Estimates]") -> "Estimates":
        """All of them, end to end."""
        return cls(*map(np.hstack, zip(*parts, strict=True)))

    def write(self, rows: Rows, new: "Estimates") -> None:
        """Put `new` estimates in these rows."""
        for column, values in zip(self, new, strict=True):
            column[rows] = values


class Odds(NamedTuple):
    """The log odds of some sides against others, with their errors and doubts."""

    logs: Rows
    stderr: Rows
    code: Rows


class Table(NamedTuple):
    """Models, of which some were chosen outright, and the others drawn to stand for all the rest.

    Attributes:
        log_multipliers: How many models each stands for, by its chance of being drawn.
        chance: The relative variance that being drawn adds to its weight.
    """

    masks: Rows
    log_prior: Rows
    estimates: Estimates
    log_multipliers: Rows
    chance: Rows

    @property
    def log_weights(self) -> Rows:
        """The posterior weights, up to a constant. A model without a value has none."""
        return finite(self.log_prior + self.estimates.log_z + self.log_multipliers, -np.inf)

    @property
    def variances(self) -> Rows:
        """The relative variance of each weight."""
        return finite(self.estimates.stderr**2) + self.chance

    def shares(self, sides: Rows) -> tuple[Rows, Rows]:
        """Each model's share of each side, which is a column of members; and the sides' totals."""
        logs = np.where(sides, self.log_weights[:, None], -np.inf)
        return finite(np.exp(logs - (totals := log_sum_exp(logs)))), totals

    def at_stake(self, sides: Rows) -> Rows:
        """How much each doubted model could add to each side, as a share of that side."""
        log_z, stderr, code = self.estimates
        most = self.shares(sides)[0] * np.exp(np.clip(5 * stderr, _DOUBT, 700))[:, None]
        most = np.where(np.isfinite(log_z + stderr)[:, None], most, np.inf)
        return np.where(sides & ~Status(code).ok[:, None], most, 0)

    def doubts(self, sides: Rows, tolerance: float) -> tuple[Rows, Rows]:
        """For each side, what the doubts that are tolerated add to its error; and the others."""
        total = (stakes := self.at_stake(sides)).sum(axis=0)
        counts = (stakes * len(stakes) > tolerance) & (total > tolerance)
        codes = np.where(counts, self.estimates.code[:, None], 0)
        return np.where(total > tolerance, 0, total), np.bitwise_or.reduce(codes, axis=0)

    def odds(self, counted: Rows, tolerance: float) -> Odds:
        """Those of each term, among the models that are `counted` for it."""
        sides = self.masks & counted, ~self.masks & counted
        (ours, above), (theirs, below) = map(self.shares, sides)
        (first, ours_code), (second, theirs_code) = (self.doubts(x, tolerance) for x in sides)
        variance = self.variances @ (ours - theirs) ** 2 + first**2 + second**2
        return Odds(above - below, np.sqrt(variance), ours_code | theirs_code)
