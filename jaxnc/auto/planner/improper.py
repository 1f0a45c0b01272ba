"""Telling an infinite integral from a wide one."""

import numpy as np

from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.integrand import Integrand

# Offsets, in widths. The logarithm of a scale overflows after the first few.
_OFFSETS = np.array([8, 24, 72, 216, 648, 1e4, 1e6, 1e9, 1e12])
_MOST_COORDINATES = 64


def endless_coordinate(f: Integrand, around: Ellipse, rng: np.random.Generator) -> int | None:
    """A coordinate of a position along which the mass for each step does not fall away, if any.

    It makes no difference how far below the mode such a plateau lies.
    """
    sizes = np.array(f.model.layout.sizes)[f.model.layout.sites[f.coordinates]]
    chosen = np.argsort(sizes, kind="stable")[:_MOST_COORDINATES]
    steps = (chosen[:, None] == np.arange(f.dim)) * np.minimum(
        around.widths, 1 + abs(around.centre)
    )
    # At the very centre of a funnel, a line may hold infinite mass and the whole does not.
    base = around.colour(0.3 * rng.standard_normal(f.dim))
    steps = np.vstack([steps, -steps])
    heights = f.heights(np.vstack(base + _OFFSETS[:, None] * steps[:, None]))
    for index, logs in enumerate(heights.reshape(len(steps), -1) + np.log(_OFFSETS)):
        reached = logs[: np.argmin(np.append(np.isfinite(logs), False))]
        if len(reached) >= 3 and reached[-1] > reached[-2] - 0.01:
            return int(f.coordinates[chosen[index % len(chosen)]])
    return None
