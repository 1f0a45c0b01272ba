"""A fixed number of ellipses: made from climbers' ends, drawn from, and refitted to weights."""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxnc.auto.planner.components import AXIAL_TAIL_WIDTH, TAIL_DF, log_axial_tails, log_kernel
from jaxnc.auto.planner.pool import levelled, shares_of
from jaxnc.auto.plans.climbing import Climbers
from jaxnc.auto.plans.frames import Frames
from jaxnc.auto.plans.machines import Machine
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp, namespace, where_rows
from jaxnc.proposals.steps import shrunk_moments

# No walkers check the tails here, so they get more of the draws than in the planner.
# One ellipse alone has round tails. Several have fewer of those, and axial tails.
_LONE_TAIL_SHARE = 0.25
_TAIL_SHARE = 0.1
_AXIAL_TAILS_SHARE = 0.2
# A mode with a smaller log share of Z needs no ellipse.
_NEGLIGIBLE = -9.0
# This much of the draws is shared out evenly, so that no ellipse starves.
_EVEN_SHARE = 0.15
# What the earlier rounds saw keeps this share of its weight.
_MEMORY = 0.5


def weight_variance_of_the_tails(dim: int) -> float:
    """The relative variance that a lone ellipse's tails give the weights of its own Gaussian."""
    squares = special.chdtri(dim, (np.arange(200) + 0.5) / 200)
    return 2 * float(np.exp(-squares / 2 - log_kernel(squares, dim, _LONE_TAIL_SHARE)).mean() - 1)


class Mixture(NamedTuple):
    """Ellipses, each with the effective number of draws that it has been fitted to."""

    centres: Rows
    frames: Frames
    counts: Rows

    @property
    def shares(self) -> Rows:
        """The probability of each ellipse."""
        return (1 - _EVEN_SHARE) * self.counts / self.counts.sum() + _EVEN_SHARE / len(self.counts)

    def whiten(self, points: Rows) -> Rows:
        """Offsets along each ellipse's axes, of shape (ellipses, dim, n)."""
        return self.frames.inverse @ (points.T - self.centres[..., None])

    @property
    def _tail_share(self) -> float:
        return _TAIL_SHARE if len(self.counts) > 1 else _LONE_TAIL_SHARE

    @property
    def _axial_tails(self) -> Rows:
        """The coordinates' unit vectors in each whitened space, as columns."""
        return self.frames.inverse / (self.frames.inverse**2).sum(axis=1, keepdims=True) ** 0.5

    def _log_terms(self, whitened: Rows) -> Rows:
        """Each ellipse's part of the density."""
        xp = namespace(whitened)
        dim = whitened.shape[1]
        heights = xp.log(self.shares) - self.frames.log_det - dim / 2 * math.log(2 * math.pi)
        squares = (whitened**2).sum(axis=1)
        logs = log_kernel(squares, dim, self._tail_share)
        if len(self.counts) > 1:
            axial_tails = log_axial_tails(
                squares[:, None], (self._axial_tails.mT @ whitened) ** 2, dim, axis=1
            )
            logs = log_sum_exp(
                xp.stack(
                    [
                        logs + math.log(1 - _AXIAL_TAILS_SHARE),
                        axial_tails + math.log(_AXIAL_TAILS_SHARE),
                    ]
                )
            )
        return logs + heights[:, None]

    def sample(self, machine: Machine, count: int) -> Rows:
        """Draws whose neighbours are mirror images."""
        xp = machine.xp
        size, dim = self.centres.shape
        rows = machine.normal((dim + TAIL_DF + (6 if size > 1 else 1), count // 2))
        noise, for_radii, extra = xp.split(rows, [dim, dim + TAIL_DF])
        below = lambda normal, share: normal < float(special.ndtri(share))
        radii = xp.where(
            below(extra[0], self._tail_share), (for_radii**2).mean(axis=0) ** -0.5, 1.0
        )
        whitened = (noise * radii)[None]
        chosen = np.ones((1, 1, 1), bool)
        if size > 1:
            edges = machine.array(special.ndtri(np.arange(1, dim) / dim))[:, None]
            lines = self._axial_tails @ machine.array(
                (extra[1] > edges).sum(axis=0) == np.arange(dim)[:, None]
            )
            along = AXIAL_TAIL_WIDTH * extra[2] * (for_radii[:2] ** 2).mean(axis=0) ** -0.5
            axial_tails = noise + lines * (along - (lines * noise).sum(axis=1, keepdims=True))
            whitened = xp.where(below(extra[3], _AXIAL_TAILS_SHARE), axial_tails, whitened)
            uniform = xp.exp(-(extra[4] ** 2 + extra[5] ** 2) / 2)
            labels = (uniform > xp.cumsum(self.shares)[:-1, None]).sum(axis=0)
            chosen = (labels == np.arange(size)[:, None])[:, None]
        centres = xp.where(chosen, self.centres[..., None], 0).sum(axis=0).T
        offsets = xp.where(chosen, self.frames.axes @ whitened, 0).sum(axis=0).T
        return xp.stack([centres + offsets, centres - offsets], axis=1).reshape(count, dim)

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

    def at(self, images: Rows, log_dets: Rows) -> "Seen":
        """The mixture at some points, given their copies and what each adds to a log density."""
        whitened = self.whiten(images.reshape(-1, images.shape[2]))
        terms = finite(self._log_terms(whitened) + log_dets.ravel(), -np.inf)
        return Seen(images, whitened, terms, log_sum_exp(terms.reshape(-1, images.shape[1])))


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
    repeated = xp.any(xp.any(squares < dim + 2, axis=1) & (ranks[:, None] < ranks), axis=0)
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
