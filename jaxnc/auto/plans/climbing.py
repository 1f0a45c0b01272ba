"""Newton's method from several starts, for a fixed number of steps, each one wide batch."""

from typing import NamedTuple

import numpy as np

from jaxnc.auto.machines import Machine
from jaxnc.auto.plans.frames import Frames
from jaxnc.auto.plans.integrands import Integrand
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import where_rows

# A step may lose this much, so that a climber whose frame misleads it can measure a new one.
_SLACK = 0.02
# Down an exponential wall a step gains 1.26 times what was foreseen, and can be much longer.
_WALL = 1.15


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


def climb(machine: Machine, f: Integrand, start: Climbers, count: int) -> tuple[Climbers, Rows]:
    """The climbers after `count` steps, and their heights after each."""
    xp = machine.xp

    def advance(state: tuple[Climbers, Rows], _: Rows) -> tuple[tuple[Climbers, Rows], Rows]:
        old, lengths = state
        tried = old.centres + lengths[:, None] * old.steps
        heights, slopes, bends, anchors = f.quadratic(machine, tried, old.frames.axes, old.anchors)
        frames, to_frames, pivots = old.frames.with_precisions(machine, bends)
        whitened = to_frames @ slopes[..., None]
        steps = (frames.axes @ whitened)[..., 0]
        gains = (whitened**2).sum(axis=(1, 2)) / 2
        rose = (heights >= old.heights - _SLACK) & xp.isfinite(heights + gains)
        new = Climbers(tried, heights, frames, anchors, steps, gains, old.concave & (pivots > 0))
        on_a_wall = (heights - old.heights > _WALL * old.gains) & (gains > 1)
        longer = xp.where(on_a_wall, xp.minimum(2 * lengths, 8), xp.minimum(2 * lengths, 1))
        new = where_rows(rose, new, old)
        return (new, xp.where(rose, longer, lengths / 4)), new.heights

    (ends, _), heights = machine.scan(advance, (start, xp.ones_like(start.gains)), count)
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
