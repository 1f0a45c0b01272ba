"""Telling a surface with thousands of modes, as in the search for a period, from a smooth one."""

import numpy as np

from jaxnc.auto.planner.integrand import Integrand
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

_FIRST_POINTS = 64
# In more dimensions no search could be fine enough, and the look itself would be dear.
_MOST_DIMENSIONS = 32
# A third of the points on a line of noise are tops. With under this share, the line is resolved.
_UNRESOLVED_SHARE = 0.1
# In nats. A lower top may be rounding.
_LEAST_PROMINENCE = 0.1
# The starts for each point of a resolved line, since the other coordinates must be near enough too.
_STARTS_FOR_A_POINT = 40


def _is_unresolved(f: Integrand, centre: Rows, coordinates: Rows, values: Rows) -> Rows:
    """For each of the `coordinates`, whether the heights at its row of `values` look like noise."""
    is_moved = (coordinates[:, None] == np.arange(f.dim))[:, None]
    points = np.where(is_moved, values[..., None], centre)
    heights = finite(f.heights(np.concatenate(points)), np.nan).reshape(values.shape)
    rises = heights[:, 1:-1] - np.maximum(heights[:, :-2], heights[:, 2:])
    return np.mean(rises > _LEAST_PROMINENCE, axis=1) > _UNRESOLVED_SHARE


def ruggedness(
    f: Integrand, centre: Rows, afar: Rows, most: int, rng: np.random.Generator
) -> tuple[Rows, int]:
    """Which coordinates are rugged on lines through the `centre`, and the starts that they need.

    The lines span the range of the points `afar`, and take up to about `most` evaluations.
    """
    rugged = np.zeros(f.dim, bool)
    count = _FIRST_POINTS
    chosen = np.arange(f.dim if f.dim <= _MOST_DIMENSIONS else 0)
    while len(chosen) and count * len(chosen) <= most:
        levels = (np.arange(count) + rng.random(count)) / count
        values = np.quantile(afar[:, chosen], levels, axis=0).T
        chosen = chosen[_is_unresolved(f, centre, chosen, values)]
        rugged[chosen] = True
        count *= 4 if len(chosen) else 1
    return rugged, _STARTS_FOR_A_POINT * count
