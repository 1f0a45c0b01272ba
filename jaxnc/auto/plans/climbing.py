"""Newton's method from several starts, for a fixed number of steps, each one wide batch."""

from typing import NamedTuple

import numpy as np

from jaxnc.auto.latents.base import Latents
from jaxnc.auto.latents.quadrature import stencil
from jaxnc.auto.machines import Machine
from jaxnc.auto.plans.frames import Frames
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, where_rows

# A step may lose this much, so that a climber whose frame misleads it can measure a new one.
_SLACK = 0.02
# Down an exponential wall a step gains 1.26 times what was foreseen, and can be much longer.
_WALL = 1.15
# The steps of differences, in widths: those of gradients, and those of values.
_SHORT_STEP = 0.05
_LONG_STEP = 0.5
# A climber rests once two steps in a row foresee less gain, and its frame changes by less.
_LEAST_GAIN = 1e-3
_LEAST_CHANGE = 0.2


class Climbers(NamedTuple):
    """Where each climber is, and what it measured there.

    Attributes:
        gains: The height that its Newton step should add.
        concave: Whether the integrand was so wherever it has been.
    """

    centres: Rows
    heights: Rows
    frames: Frames
    anchors: Rows
    steps: Rows
    gains: Rows
    concave: Rows

    @classmethod
    def at(
        cls, machine: Machine, starts: Rows, home: Rows, frame: Frames, anchors: Rows
    ) -> "Climbers":
        """Those whose start has no value retreat towards `home`."""
        zeros = machine.xp.zeros_like(starts[:, 0])
        frames = Frames(*(machine.array(x) + zeros[:, None, None] for x in frame))
        homes = home + zeros[:, None]
        return cls(
            homes, zeros - np.inf, frames, anchors, starts - home, zeros + np.inf, zeros == 0
        )


class Quadratic(NamedTuple):
    """Heights, slopes and minus the Hessians along some axes; and better anchors."""

    heights: Rows
    slopes: Rows
    bends: Rows
    anchors: Rows


def _from_gradients(machine: Machine, centres: Rows, axes: Rows, anchors: Rows) -> Quadratic:
    centres = centres[:, None]
    points = machine.xp.concatenate([centres, centres + _SHORT_STEP * axes.mT], axis=1)
    values, slopes = machine.slopes(points)
    slopes = slopes @ axes
    bends = (slopes[:, :1] - slopes[:, 1:]) / _SHORT_STEP
    return Quadratic(values[:, 0], slopes[:, 0], (bends + bends.mT) / 2, anchors)


def _from_heights(
    machine: Machine, latents: Latents, centres: Rows, axes: Rows, anchors: Rows
) -> Quadratic:
    xp = machine.xp
    count, dim = centres.shape
    offsets = stencil(dim)
    points = centres[:, None] + machine.array(_LONG_STEP * offsets) @ axes.mT
    fit = latents.fit(machine, points.reshape(-1, dim), xp.repeat(anchors, len(offsets), axis=0))
    heights = latents.log_masses(machine, fit).reshape(count, -1)
    # A point without a value lies beyond an edge, and is only known to be far down.
    drops = xp.minimum(finite(heights[:, :1] - heights, np.inf), 30 + abs(heights[:, :1]))
    ahead = drops[:, 1 : 1 + dim]
    behind = drops[:, 1 + dim : 1 + 2 * dim]
    one, other = np.triu_indices(dim, 1)
    places = np.diag(1 + dim + np.arange(dim))
    places[one, other] = places[other, one] = 1 + 2 * dim + np.arange(len(one))
    mixed = drops[:, places] - ahead[:, None] - ahead[..., None]
    bends = xp.where(np.eye(dim) > 0, (ahead + behind)[:, None], mixed) / _LONG_STEP**2
    slopes = (behind - ahead) / (2 * _LONG_STEP)
    return Quadratic(heights[:, 0], slopes, bends, fit.modes[:: len(offsets)])


def climb(
    machine: Machine, latents: Latents, by_gradients: bool, start: Climbers, count: int
) -> tuple[Climbers, Rows]:
    """The climbers after `count` steps, and their heights after each."""
    xp = machine.xp
    dim = start.centres.shape[1]

    def advance(state: tuple[Climbers, Rows]) -> tuple[tuple[Climbers, Rows], Rows]:
        old, lengths = state
        tried = old.centres + lengths[:, None] * old.steps
        around = tried, old.frames.axes, old.anchors
        heights, slopes, bends, anchors = (
            _from_gradients(machine, *around)
            if by_gradients
            else _from_heights(machine, latents, *around)
        )
        frames, to_frames, pivots = old.frames.with_precisions(machine, bends)
        whitened = to_frames @ slopes[..., None]
        steps = (frames.axes @ whitened)[..., 0]
        gains = (whitened**2).sum(axis=(1, 2)) / 2
        # A height that was measured from far anchors can be too high for any step to match it.
        is_short = (lengths**2 * old.gains < _SLACK) & (anchors.size > 0)
        rose = ((heights >= old.heights - _SLACK) | is_short) & xp.isfinite(heights + gains)
        new = Climbers(tried, heights, frames, anchors, steps, gains, old.concave & (pivots > 0))
        on_a_wall = (heights - old.heights > _WALL * old.gains) & (gains > 1)
        longer = xp.where(on_a_wall, xp.minimum(2 * lengths, 8), xp.minimum(2 * lengths, 1))
        new = where_rows(rose, new, old)
        is_busy = xp.maximum(old.gains, new.gains) > _LEAST_GAIN
        is_busy |= (abs(to_frames - machine.array(np.eye(dim))) > _LEAST_CHANGE).any(axis=(1, 2))
        return (new, is_busy * xp.where(rose, longer, lengths / 4)), new.heights

    first = start, xp.ones_like(start.gains)
    (ends, _), heights = machine.scan_rows(advance, first, count, lambda state: state[1] > 0)
    return ends._replace(centres=ends.centres + (ends.gains < 0.5)[:, None] * ends.steps), heights


def recentre(machine: Machine, ends: Climbers, count: int) -> Climbers:
    """Newton steps from the modes of a whole target to where its ellipses' mean gradient is zero.

    That is the centre of a variational Gaussian. A scale that governs
    many coordinates has its mode many widths away from there.
    """
    xp = machine.xp
    dim = ends.centres.shape[1]

    def advance(old: Climbers, _: Rows) -> tuple[Climbers, None]:
        centres = old.centres[:, None]
        axes = old.frames.axes
        points = xp.concatenate([centres, centres + axes.mT, centres - axes.mT], axis=1)
        values, slopes = machine.slopes(points)
        here, ahead, behind = xp.split(slopes @ axes, [1, 1 + dim], axis=1)
        mean = here[:, 0] + (ahead + behind - 2 * here).sum(axis=1) / 2
        bends = (behind - ahead + (behind - ahead).mT) / 4
        frames, to_frames, _ = old.frames.with_precisions(machine, bends)
        steps = (frames.axes @ to_frames @ mean[..., None])[..., 0]
        new = old._replace(centres=old.centres + steps, frames=frames)
        return where_rows(xp.isfinite(values.sum(axis=1) + steps.sum(axis=1)), new, old), None

    return machine.scan(advance, ends, count)[0] if count else ends
