"""Looking for other basins on the way from the known modes to far points.

A narrow mode beside a broad one attracts few starts, and most of its basin lies low. But there the
density falls less than the known modes foretell, and one evaluation is enough to see that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnc.auto.modes.shapes import Modes, log_volume
from jaxnc.core.types import AnyArray, Positions
from jaxnc.numerics.arrays import finite, namespace
from jaxnc.runtime.control import repeat_while

NUM_LEADS = 2
# Probes lie between these shares of the way to a far point.
_NEAREST = 0.2
_FARTHEST = 0.9
# A probe is a lead if the density there has fallen by less than this share of what was foretold.
_SHORTFALL = 0.9
# If more of the probes are leads, Gaussians describe the outskirts too poorly to show anything.
_MOST_LEADS = 0.15
# Each dimension makes a narrow basin so many times harder to hit. Batches follow, up to a limit.
_HARDER = 2.5
_USUAL_BATCHES = 6
MOST_BATCHES = 96
# Modes are unequal if their typical widths differ by this factor.
_UNEQUAL = 1.7


class Leads(NamedTuple):
    """The probes where the density fell least, with each fall as a share of the one foretold."""

    points: Positions
    falls: Float[Array, " n"]
    num_batches: Array
    blind: Bool[Array, ""]

    @property
    def num_worth_climbing(self) -> Array:
        """They come first."""
        return (self.falls < _SHORTFALL).sum() * ~self.blind


def are_unequal(modes: Modes) -> Bool[Array, ""]:
    """Whether some modes are much narrower than others, which warns of yet narrower ones."""
    xp = namespace(modes.centres)
    found = modes.log_masses > -np.inf
    logs = log_volume(modes.axes) / modes.centres.shape[1]
    spread = xp.where(found, logs, -np.inf).max() - xp.where(found, logs, np.inf).min()
    return spread > np.log(_UNEQUAL)


def thorough_batches(dim: int) -> int:
    """How many batches a wave needs among unequal modes."""
    return round(min(_HARDER ** min(dim - 1, MOST_BATCHES), MOST_BATCHES))


def batches_for(modes: Modes, first_look: Bool[AnyArray, ""]) -> Array:
    """Many among unequal modes; otherwise a few, once."""
    thorough = thorough_batches(modes.centres.shape[1])
    usual = first_look * min(thorough, _USUAL_BATCHES)
    return namespace(modes.centres).where(are_unequal(modes), thorough, usual)


def probe(
    values: Callable[[Positions], Array],
    modes: Modes,
    afar: Callable[[Array], Positions],
    most: AnyArray,
) -> Leads:
    """Evaluate up to `most` batches, each of them on the way to the points `afar(its number)`."""
    xp = namespace(modes.centres)
    dim = modes.centres.shape[1]
    tops = modes.log_masses - log_volume(modes.axes)

    def once_more(old: Leads) -> Leads:
        ends = afar(old.num_batches)
        centres = modes.centres[np.arange(len(ends)) % xp.maximum(modes.num_found, 1)]
        shares = np.linspace(_NEAREST, _FARTHEST, len(ends), dtype=ends.dtype)[:, None]
        points = centres + shares * (ends - centres)
        distances = modes.squared_distances(points)
        foretold = tops.max() - (tops - distances / 2).max(axis=1)
        falls = finite((tops.max() - values(points)) / foretold, np.inf)
        falls = xp.where(distances.min(axis=1) > 4 + 2 * dim, falls, np.inf).astype(ends.dtype)
        blind = (falls < _SHORTFALL).sum() > _MOST_LEADS * (falls < np.inf).sum()
        points = xp.concat([old.points, points])
        falls = xp.concat([old.falls, falls])
        best = falls.argsort()[:NUM_LEADS]
        return Leads(points[best], falls[best], old.num_batches + 1, blind)

    nothing = xp.full(NUM_LEADS, np.inf, dtype=modes.centres.dtype)
    first = Leads(modes.centres[:NUM_LEADS], nothing, xp.zeros((), "int32"), xp.zeros((), bool))
    first = first._replace(points=xp.resize(first.points, (NUM_LEADS, dim)))
    return repeat_while(lambda leads: (leads.num_batches < most) & ~leads.blind, once_more, first)
