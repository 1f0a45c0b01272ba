"""A first mixture from the modes: one Gaussian for each, others for their ridges and any slab."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxnc.core.types import Position, Positions
from jaxnc.modes.ridges import follow_ridges, heaviest
from jaxnc.modes.shapes import Modes
from jaxnc.modes.surface import Surface
from jaxnc.numerics.arrays import finite, namespace, where_rows
from jaxnc.runtime.control import repeat_while

# In nats: a lighter mode changes no digit, even if Laplace's value is rough.
NEGLIGIBLE = 10.0
# The lighter modes are left to the refits.
_MODES_WITH_RIDGES = 4
# In more dimensions, ridges cost more to follow and to refit than they save.
MOST_DIM_FOR_RIDGES, _MOST_FOR_RIDGES = 8, 2500


def broad_component(
    modes: Modes, tried: Positions, log_weights: Array, scale: Position
) -> tuple[Array, ...]:
    """A broad Gaussian for what the prior's draws weigh away from all modes, as a slab does."""
    xp, (count, dim) = namespace(tried), tried.shape
    logs = xp.where(modes.squared_distances(tried).min(axis=1) > 16 + 2 * dim, log_weights, -np.inf)
    weights = finite(xp.exp(logs - logs.max()))
    total = weights.sum() + 1e-30
    centre = (weights[:, None] * finite(tried)).sum(axis=0) / total
    squares = finite(weights[:, None] * (tried - centre) ** 2).sum(axis=0)
    widths = xp.sqrt((squares + (scale / 2) ** 2) / (total + 1))
    level = finite(logs.max() + xp.log(total / count) - modes.log_masses.max(), -np.inf)
    level = xp.where(level > -NEGLIGIBLE / 2, xp.minimum(level, 0), -np.inf)
    return level.astype(tried.dtype), centre, widths * xp.eye(dim, dtype=tried.dtype)


class _Covering(NamedTuple):
    ridges: tuple[Array, ...]
    number: Array
    spent: Array


def with_ridges(
    surface: Surface, modes: Modes, slab: tuple[Array, ...], size: int, budget: Array
) -> tuple[tuple[Array, ...], Array]:
    """`size` rows of log masses, centres and axes, and the evaluations that they took."""
    xp, order = namespace(modes.centres), (-modes.log_masses).argsort()
    budget = xp.minimum(budget, _MOST_FOR_RIDGES)
    with np.errstate(invalid="ignore"):
        # Laplace's values are rough, so each mode begins with a fair share.
        levels = 0.5 * (modes.log_masses - modes.log_masses.max())
    levels = xp.where(modes.log_masses > -np.inf, levels, -np.inf)
    cores = levels, modes.centres, modes.axes

    def follow(old: _Covering) -> _Covering:
        index, share = (
            order[old.number],
            (budget - old.spent) / xp.minimum(modes.num_found - old.number, 1.5),
        )
        (log_masses, *shapes), spent = follow_ridges(
            surface, modes.centres[index], modes.axes[index], share
        )
        joined = [
            xp.concat(pair)
            for pair in zip(old.ridges, (log_masses + levels[index], *shapes), strict=True)
        ]
        rows = xp.argsort(-joined[0])[: len(levels)]
        return _Covering(tuple(x[rows] for x in joined), old.number + 1, old.spent + spent)

    row, empty = np.arange(len(levels)) == 0, (xp.full_like(levels, -np.inf), *cores[1:])
    ridges = tuple(where_rows(row, new[None], x) for new, x in zip(slab, empty, strict=True))
    last = _Covering(ridges, xp.zeros((), "int32"), xp.zeros((), float))
    if modes.centres.shape[1] <= MOST_DIM_FOR_RIDGES:
        most = xp.minimum(modes.num_found, _MODES_WITH_RIDGES)
        last = repeat_while(lambda x: (x.number < most) & (x.spent + 2 < budget), follow, last)
    return heaviest(cores, last.ridges, size), last.spent
