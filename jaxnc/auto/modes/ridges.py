"""The tails of a mode that its Gaussian does not cover."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxnc.auto.modes.climbing import climb
from jaxnc.auto.modes.shapes import Modes
from jaxnc.auto.modes.surface import Surface, apply
from jaxnc.core.types import Position, Positions
from jaxnc.numerics.arrays import finite, namespace, where_rows
from jaxnc.numerics.linalg import invert, log_abs_det
from jaxnc.runtime.control import repeat_while

# A walker stops where the mass is this many nats below the mode's.
_NUM_STEPS = 10
_DEPTH = 9.0
# In widths: the first step, and the distance from the crest beyond which the next is no longer.
_FIRST_STEP = 2.0
_FAR_OFF = 3.0
_STEPS_TO_THE_CREST = 4


class _Walk(NamedTuple):
    positions: Positions
    steps: Positions
    across: Array
    active: Array
    ridges: tuple[Array, ...]
    num_steps: Array
    spent: Array


@np.errstate(all="ignore")
def follow_ridges(
    surface: Surface, centre: Position, axes: Array, budget: ArrayLike = np.inf
) -> tuple[tuple[Array, ...], Array]:
    """Gaussians along the tails of a mode that are heavier than its own, and their cost.

    A walker follows the crest outwards along each coordinate, each way, in steps that double where
    it is straight. That finds a bent ridge, and the long shelf of a scale that may be zero. The
    Gaussians are rows of log masses beside the mode's, centres and axes; most rows are empty.
    """
    xp = namespace(centre)
    dim = len(centre)
    spread = xp.sqrt((axes**2).sum(axis=1))
    inverse = invert(axes)
    ways = xp.concat([axes / spread[:, None], -axes / spread[:, None]])
    lines = apply(axes, ways)
    none = Modes.empty(1, centre)
    height = surface.values(centre[None, None], xp.ones(1, bool))[0, 0]

    def advance(old: _Walk) -> _Walk:
        aims = old.positions + old.steps
        left = budget - old.spent
        team = climb(
            surface, aims, 10 * spread, none, _STEPS_TO_THE_CREST, left, old.across, old.active
        )
        points = team.positions
        is_first = old.num_steps == 0
        drops = height - team.heights
        # The axes across the crest lack one direction, which the step along it fills.
        along = (points - old.positions) * xp.where(is_first, 0.5, 0.7)
        shapes = team.axes + along[:, :, None] * ways[:, None]
        log_masses = finite(log_abs_det(shapes) - log_abs_det(axes) - drops, -np.inf)
        active = old.active & (log_masses > -_DEPTH)
        # A straight Gaussian must be wider to hold a stretch of crest that bends.
        turn = points - aims
        turned = apply(invert(where_rows(~active, axes, shapes)), turn)
        length = xp.sqrt((turned**2).sum(axis=1))
        shapes += (turn / (4 * length + 1e-9)[:, None])[:, :, None] * turned[:, None]
        squares = (apply(inverse, points - centre) ** 2).sum(axis=1)
        used = active & (drops < squares / 2 - 0.7)
        found = (
            xp.where(used, log_masses, -np.inf),
            where_rows(~used, centre, points),
            where_rows(~used, axes, shapes),
        )
        row = xp.arange(_NUM_STEPS) == old.num_steps
        growth = xp.where(is_first | (length > _FAR_OFF), 1, 2)
        return _Walk(
            where_rows(active, points, old.positions),
            where_rows(active, (points - old.positions) * growth[:, None], 0 * old.steps),
            where_rows(active, team.axes, old.across),
            active,
            tuple(
                where_rows(row, new[None], table)
                for new, table in zip(found, old.ridges, strict=True)
            ),
            old.num_steps + 1,
            old.spent + team.spent,
        )

    table = lambda x: xp.broadcast_to(x, (_NUM_STEPS, 2 * dim, *x.shape))
    first = _Walk(
        centre + 0 * lines, _FIRST_STEP * lines, axes - lines[:, :, None] * ways[:, None],
        xp.ones(2 * dim, bool),
        (table(xp.full((), -np.inf, dtype=centre.dtype)), table(centre), table(axes)),
        xp.zeros((), "int32"), xp.ones((), float),
    )  # fmt: skip
    cost = lambda walk: (
        surface.cost_of_a_survey(dim) * (walk.active.sum() if surface.skips else 2 * dim)
    )
    going = lambda walk: (
        walk.active.any() & (walk.num_steps < _NUM_STEPS) & (walk.spent + cost(walk) <= budget)
    )
    last = repeat_while(going, advance, first)
    return tuple(x.reshape(-1, *x.shape[2:]) for x in last.ridges), last.spent


def heaviest(modes: tuple[Array, ...], ridges: tuple[Array, ...], size: int) -> tuple[Array, ...]:
    """`size` rows of log masses, centres and axes: the `modes`, then the heaviest `ridges`."""
    xp = namespace(modes[0])
    ranks = xp.concat([xp.where(modes[0] > -np.inf, np.inf, -np.inf), ridges[0]])
    rows = xp.argsort(-ranks)[np.minimum(np.arange(size), len(ranks) - 1)]
    log_masses, *rest = (xp.concat(pair)[rows] for pair in zip(modes, ridges, strict=True))
    # A light ridge is there to bound the weights, which takes more than its share of the draws.
    lifted = xp.where(
        ranks[rows] < np.inf, xp.maximum(log_masses, 0.6 * log_masses - 1), log_masses
    )
    return xp.where(np.arange(size) < len(ranks), lifted, -np.inf), *rest
