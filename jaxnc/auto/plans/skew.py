"""Bending each half of each axis of a lone ellipse, to follow a skewed target (Geweke, 1989).

One data set may be close to Gaussian and the next far from it, as when all its counts are zero.
"""

from typing import NamedTuple

import numpy as np

from jaxnc.auto.machines import Machine
from jaxnc.auto.plans.mixtures import Mixture
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log, namespace

# The fall of the target is measured so many widths out.
_REACH = 2.5
# Bounds on how many times further a Gaussian must go to fall as far.
_STRETCHES = 0.6, 3.0


class Skew(NamedTuple):
    """A map of each half axis from z to z + bend·z², which levels off where the bend is negative.

    So a Gaussian's tail can become an exponential one, as that of a log rate is.
    """

    ahead: Rows
    behind: Rows

    @classmethod
    def around(cls, machine: Machine, ellipse: Mixture) -> "Skew":
        """The bends with which the ellipse's Gaussian falls as far as the target does."""
        xp = machine.xp
        dim = ellipse.centres.shape[1]
        offsets = machine.array(_REACH * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)]))
        values = machine.values(ellipse.centres[0] + offsets @ ellipse.frames.axes[0].T)
        # A wall, or a point without a value, says nothing of the tail.
        falls = finite(values[0] - values[1:], _REACH**2 / 2)
        stretches = xp.clip(_REACH / xp.sqrt(2 * xp.maximum(falls, 1e-3)), *_STRETCHES)
        bends = (stretches - 1) * stretches / _REACH
        return cls(bends[:dim], bends[dim:])

    def applied(self, ellipse: Mixture, points: Rows) -> tuple[Rows, Rows]:
        """The images of the ellipse's draws, and the log Jacobians."""
        xp = namespace(points)
        whitened = ellipse.whiten(points)[0].T
        bent = abs(whitened) * xp.where(whitened > 0, self.ahead, self.behind)
        # Along a tail that is lighter than a Gaussian's, the slope falls no lower than a half.
        damping = 1 / (1 - 2 * xp.minimum(bent, 0))
        images = whitened * (1 + bent * damping)
        slopes = 1 + bent * damping * (1 + damping)
        return ellipse.centres[0] + images @ ellipse.frames.axes[0].T, log(slopes).sum(axis=1)
