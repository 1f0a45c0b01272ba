"""A fixed number of ellipses: made from climbers' ends, and refitted to weights."""

from typing import NamedTuple

import jax
import numpy as np

from jaxnc.auto.machines import Machine
from jaxnc.auto.planner.pool import levelled, shares_of
from jaxnc.auto.plans.climbing import Climbers
from jaxnc.auto.plans.frames import Frames
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp, where_rows
from jaxnc.proposals.steps import shrunk_moments

# A mode with a smaller log share of Z needs no ellipse.
_NEGLIGIBLE = -9.0
# What the earlier rounds saw keeps this share of its weight.
_MEMORY = 0.5


class Mixture(NamedTuple):
    """Ellipses, each with the effective number of draws that it has been fitted to."""

    centres: Rows
    frames: Frames
    counts: Rows

    def whiten(self, points: Rows) -> Rows:
        """Offsets along each ellipse's axes, of shape (ellipses, dim, n)."""
        return self.frames.inverse @ (points.T - self.centres[..., None])

    def _refitted(self, machine: Machine, whitened: Rows, weights: Rows) -> "Mixture":
        """A step of EM, from each ellipse's weight for each point. Its old shape is the prior."""
        xp = machine.xp
        dim = whitened.shape[1]
        new = weights.sum(axis=1)
        # One point from far out in a tail must not swell an ellipse.
        weights = weights / xp.maximum(1, (whitened**2).sum(axis=1) / (8 * dim + 30))
        old = _MEMORY * self.counts + dim + 1
        means, covariances = shrunk_moments(whitened, weights, old, old)
        return Mixture(
            self.centres + (self.frames.axes @ means[..., None])[..., 0],
            self.frames.with_covariances(machine, covariances).exact(),
            _MEMORY * self.counts + new,
        )

    def adapted(self, machine: Machine, seen: "Seen", log_weights: Rows, spare: Rows) -> "Mixture":
        """Refitted to weighted draws. The idlest `spare` ellipse may move to the heaviest of them.

        That move is the one of incremental mixture importance sampling (Raftery and Bao, 2010).
        """
        xp = machine.xp
        copies, count, _ = seen.images.shape
        owners = xp.exp(seen.log_terms.reshape(-1, count) - seen.log_density)
        weights = finite(owners * levelled(log_weights)).reshape(len(spare), -1)
        fit = self._refitted(machine, finite(seen.whitened), weights)
        top = xp.argmax(log_weights)
        nearest, copy = xp.divmod(xp.argmax(owners[:, top]), copies)
        worth = shares_of(log_weights)[top] * fit.counts.sum()
        idlest = np.arange(len(spare)) == xp.argmin(xp.where(spare, fit.counts, np.inf))
        frame = Frames(*(x[nearest][None] for x in fit.frames))
        patch = Mixture(seen.images[copy, top][None], frame, worth[None])
        return where_rows(spare & idlest & (worth > fit.counts / 2), patch, fit)


class Seen(NamedTuple):
    """Points as a mixture sees them. Its `log_density` is made as symmetric as the target is."""

    images: Rows
    whitened: Rows
    log_terms: Rows
    log_density: Rows

    @property
    def central(self) -> Rows:
        """Whether each point lies within some ellipse, and not in the tails alone."""
        _, count, dim = self.images.shape
        return ((self.whitened[..., :count] ** 2).sum(axis=1) < 2 * dim + 10).any(axis=0)


def _nearest_approach(tops: Mixture, ends: Climbers) -> Rows:
    """The least squared distance from each top, by row, along each climber's next step."""
    here = tops.whiten(ends.centres)
    step = tops.frames.inverse @ ends.steps.T
    share = finite(-(here * step).sum(axis=1) / (step**2).sum(axis=1)).clip(0, 1)
    return ((here + share[:, None] * step) ** 2).sum(axis=1)


def first_mixture(
    machine: Machine, ends: Climbers, images: Rows, size: int
) -> tuple[Mixture, Rows]:
    """An ellipse for each of the heaviest modes, and more around them; and the number of modes.

    `images` has the copies of the climbers' ends along its first axis.
    """
    xp = machine.xp
    count, dim = ends.centres.shape
    tops = Mixture(ends.centres, ends.frames, ends.gains)
    # A climber that is still far from its top says little of the mass there.
    masses = finite(ends.heights + ends.frames.log_det - ends.gains, -np.inf)
    squares = (tops.whiten(images.reshape(-1, dim)) ** 2).sum(axis=1).reshape(count, -1, count)
    ranks = xp.argsort(xp.argsort(-finite(ends.heights, -np.inf)))
    # One that ran out of steps on its way to a known top is no new mode.
    is_near = xp.any(squares < dim + 2, axis=1) | (_nearest_approach(tops, ends) < dim + 2)
    repeated = xp.any(is_near & (ranks[:, None] < ranks), axis=0)
    masses = xp.where(repeated, -np.inf, masses)
    num_modes = xp.sum(masses > log_sum_exp(masses) + _NEGLIGIBLE)
    shares = shares_of(masses)
    slots = np.arange(size)
    spare = (machine.array(slots + 0.5) - num_modes) / xp.maximum(size - num_modes, 1)
    by_share = xp.minimum((spare[:, None] > xp.cumsum(shares)).sum(axis=1), count - 1)
    chosen = xp.where(slots < num_modes, xp.argsort(-masses)[slots % count], by_share)
    centres, frames, shares = jax.tree.map(lambda x: x[chosen], (*tops[:2], shares))
    if size > 1:
        # The spare ones are wider and off centre, so that they find the mode's flanks.
        widths = xp.where(slots < num_modes, 1.0, machine.array(1.2 + 2 * (slots % 3) / (dim + 1)))
        shifts = (frames.axes @ machine.normal((size, dim, 1)))[..., 0] * (2 / (dim + 1)) ** 0.5
        centres = centres + (slots >= num_modes)[:, None] * shifts
        frames = Frames(frames.axes * widths[:, None, None], frames.inverse / widths[:, None, None])
    counts = shares / (chosen[:, None] == chosen).sum(axis=1)
    return Mixture(centres, frames.exact(), counts + 1e-9), num_modes
