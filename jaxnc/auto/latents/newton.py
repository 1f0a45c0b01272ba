"""Newton's method for the mode of the latents, at many values of the globals at once.

A Hessian costs a gradient for each colour, so an old one serves for as long as its steps gain.
"""

import dataclasses

import numpy as np

from jaxnc.auto.latents.factor import Factor
from jaxnc.auto.latents.gaussians import Fit, Gaussians
from jaxnc.auto.machines import OnHost
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# Hessians for one row, and retreats within one step, each of which quarters it.
_MOST_HESSIANS = 40
_MOST_RETREATS = 8
# A row has stalled if a step gains less than this share of what its own Hessian promised.
_STALLED = 0.01
# A new Hessian and its step shrink the gap by about the first factor. An old one must do as
# well for the same cost, and in any case shrink it by the second.
_NEWTON_FACTOR = 1e-3
_SLOWEST_FACTOR = 0.6


@dataclasses.dataclass
class Newton:
    """The planner's solver, in which each row takes as many steps as it needs."""

    machine: OnHost
    gaussians: Gaussians

    def slopes(self, globals_: Rows, latents: Rows) -> tuple[Rows, Rows]:
        """The log densities, and their gradients in the latents."""
        return self.gaussians.slopes(self.machine, globals_, latents)

    def hessians(self, globals_: Rows, latents: Rows, slopes: Rows) -> Rows:
        """Their products with the vector of each colour."""
        vectors = self.gaussians.arrangement.vectors
        moved = self.gaussians.moved_slopes(self.machine, globals_, latents, vectors)[1]
        return slopes[:, None] * self.gaussians.units - moved

    def _steps(self, factor: Factor, slopes: Rows) -> tuple[Rows, Rows]:
        whitened = factor.solve(slopes * self.gaussians.units)
        return self.gaussians.units * factor.solve_transposed(whitened), np.sum(whitened**2, axis=1)

    def _advance(
        self, globals_: Rows, state: list[Rows], rows: Rows, steps: Rows, stale: Rows
    ) -> Rows:
        """Move these rows of the modes, values and slopes uphill. Returns which of them moved."""
        modes, values, slopes = state
        moved = np.zeros(len(rows), bool)
        trying = np.ones(len(rows), bool)
        for retreat in range(_MOST_RETREATS):
            at = rows[trying]
            if not len(at):
                break
            tried = modes[at] + steps[trying] / 4**retreat
            found = tried, *self.slopes(globals_[at], tried)
            # From a steep wall, an old Hessian's step can land a little higher, but far beyond.
            least = _STALLED * stale[at] * np.sum(slopes[at] * steps[trying], axis=1)
            rose = found[1] >= values[at] + finite(least) - self.gaussians.slack(values[at])
            for old, new in zip(state, found, strict=True):
                old[at[rose]] = new[rose]
            # A step that fails says that an old Hessian is too old.
            moved[trying] = rose
            trying[trying] = ~rose & ~stale[at]
        return moved

    def solve(
        self,
        globals_: Rows,
        starts: Rows,
        products: Rows | None,
        tolerance: float,
        is_trusted: Rows = False,
    ) -> Fit:
        """From `starts`, and the Hessians of some earlier fits if there are any. It changes both.

        A row has settled once its gap is below the `tolerance`. It then gets a Hessian of its own,
        unless the one that it has `is_trusted`.
        """
        plan = self.gaussians.arrangement
        count = len(globals_)
        modes, values, slopes = state = [starts, *self.slopes(globals_, starts)]
        stale = np.full(count, products is not None)
        gaps = np.full(count, np.inf)
        products = self.hessians(globals_, modes, slopes) if products is None else products
        factor = plan.factorise(products)
        damping, num_hessians = np.zeros((2, count))
        rate = min(_NEWTON_FACTOR ** (1 / (1 + len(plan.vectors))), _SLOWEST_FACTOR)
        rows = np.flatnonzero(np.isfinite(values))
        longest = np.full(count, np.inf)
        is_trusted = np.broadcast_to(is_trusted, count)
        while len(rows):
            steps, lengths = self._steps(factor.rows(rows), slopes[rows])
            serves = np.where(lengths < tolerance, is_trusted[rows], lengths < longest[rows])
            serves &= factor.sound[rows]
            due = (stale[rows] | (longest[rows] == 0)) & ~serves
            at = rows[due]
            if len(at):
                old = at[stale[at]]
                if len(old):
                    products[old] = self.hessians(globals_[old], modes[old], slopes[old])
                factor.put(at, new := plan.factorise(products[at], damping[at]))
                steps[due], lengths[due] = self._steps(new, slopes[at])
                stale[at], num_hessians[at] = False, num_hessians[at] + 1
            sound = factor.sound[rows]
            moved = np.zeros(len(rows), bool)
            gaps[rows] = np.where(sound & (damping[rows] == 0), lengths, np.inf)
            settled = (~stale | is_trusted)[rows] & (gaps[rows] < tolerance)
            going = sound & ~settled
            before = values[rows]
            moved[going] = self._advance(globals_, state, rows[going], steps[going], stale)
            longest[rows] = np.where(moved & (damping[rows] == 0), rate * lengths, 0)
            # Away from the mode the density need not be log-concave. Damping makes it so.
            eased = np.where(damping[rows] > 0.005, damping[rows] / 8, 0.0)
            stuck = ~(moved | settled | stale[rows])
            damping[rows] = np.where(stuck, 12 * damping[rows] + 0.03, eased)
            # At a kink, each step gains a tiny part of what its own Hessian promised.
            stalled = (
                moved & ~stale[rows] & (values[rows] - before < _STALLED * np.minimum(lengths, 1))
            )
            hopeful = (damping[rows] < 1e3) & (num_hessians[rows] < _MOST_HESSIANS) & ~stalled
            stale[rows] |= moved
            rows = rows[~settled & hopeful]
        return Fit(globals_, modes, products, factor, gaps)


class Precedents:
    """Recent fits. A new one starts from the nearest, which in a search is often very near."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._rows = list[Rows]()

    def add(self, fit: Fit) -> None:
        """Keep some of the rows that converged, and drop the oldest."""
        kept = np.flatnonzero(fit.converged)
        new = [x[kept[:: 1 + 2 * len(kept) // (self._size + 1)]] for x in fit[:3]]
        pairs = zip(new, self._rows or [x[:0] for x in new], strict=True)
        self._rows = [np.concatenate(x)[: self._size] for x in pairs] if len(kept) else self._rows

    def nearest(self, globals_: Rows, best: list[Rows]) -> list[Rows]:
        """The modes and products to start from. The `best` fit's three rows always compete."""
        pairs = zip(best, self._rows or [x[:0] for x in best], strict=True)
        known, *rest = map(np.concatenate, pairs)
        scale = np.median(abs(known - known[0]), axis=0) + 1e-9 * (1 + abs(known[0]))
        chosen = (abs(globals_[:, None] - known) / scale).sum(axis=2).argmin(axis=1)
        return [x[chosen] for x in rest]
