"""How an approximation changes with the globals near their centre, from a few fits around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# In widths of the globals: where a trend is measured, and how far it serves.
_STEP = 2.0
_REACH = 4.0


class Trend(NamedTuple):
    """A parabola along each axis of the globals, for an array of shape (..., rows, latents)."""

    centre: Rows
    whitening: Rows
    central: Rows
    terms: Rows

    @classmethod
    def of(cls, function: Callable[[Rows], Rows], centre: Rows, offsets: Rows) -> "Trend":
        """That of a `function` of rows of globals, whose axes are the columns of `offsets`."""
        steps = _STEP * np.vstack([0 * centre, offsets.T, -offsets.T])
        central, up, down = np.split(function(centre + steps), [1, 1 + len(centre)], axis=-2)
        terms = np.concatenate([(up - down) / 2, (up + down) / 2 - central], axis=-2)
        return cls(centre, np.linalg.inv(offsets), central, terms)

    def _places(self, globals_: Rows) -> Rows:
        return (globals_ - self.centre) @ self.whitening.T

    def serves(self, globals_: Rows) -> Rows:
        """Whether each row is within reach."""
        return abs(self._places(globals_)).max(axis=1) < _REACH

    def at(self, globals_: Rows) -> Rows:
        """The values at these rows. Beyond its reach the trend stays as it is."""
        places = finite(self._places(globals_)).clip(-_REACH, _REACH) / _STEP
        return self.central + np.hstack([places, places**2]) @ self.terms
