"""Climbing by BFGS, in a team that keeps step.

In many dimensions it keeps only the diagonal of each update (Gilbert and Lemaréchal, 1989).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnc.auto.modes.shapes import Modes
from jaxnc.auto.modes.surface import Surface, along, apply, stretched, survey
from jaxnc.core.types import Position, Positions
from jaxnc.numerics.arrays import finite, namespace, where_rows
from jaxnc.runtime.control import repeat_while

# The steps that a line search tries, as multiples of the one that it expects.
_TRIALS = np.array([2.0, 0.6, 0.1])
# A first guess at a width, as a share of the region searched: small enough to stay in one basin.
_FIRST_WIDTH = 0.03
# In nats. A climber that gains less twice in a row has arrived.
_LEAST_GAIN = 0.02
# The squared slope at which a climber that was given its axes has arrived.
_NEAR_ENOUGH = 0.5


class Climbers(NamedTuple):
    """A team of climbers. The columns of `axes` span about one width each, and are conjugate.

    With a gradient, `axes` may hold the diagonals alone, where matrices would be too large.

    Attributes:
        slopes: The gradients along those axes.
        strides: The share of a Newton step that each expects to take.
        stalls: How many steps in a row have gained nothing.
        overshot: Whether the last step went beyond the points that were tried, and was taken back.
    """

    positions: Positions
    heights: Float[Array, " n"]
    axes: Float[Array, "n dim *dim"]
    slopes: Positions
    strides: Float[Array, " n"]
    stalls: Array
    overshot: Bool[Array, " n"]
    active: Bool[Array, " n"]
    num_steps: Array
    spent: Array


def cost_of_a_step(surface: Surface, dim: int) -> int:
    """The evaluations that one climber takes for one step."""
    return len(_TRIALS) + surface.cost_of_a_survey(dim)


def _search_line(surface: Surface, team: Climbers, limits: Positions) -> tuple[Array, Array]:
    """The share of a Newton step to take, and whether any share that was tried went uphill."""
    xp = namespace(limits)
    direction = along(team.axes, team.slopes)
    longest = (limits / (abs(direction) + 1e-30)).min(axis=1)
    strides = xp.minimum(team.strides, longest / 2)[:, None] * _TRIALS.astype(limits.dtype)
    tried = team.positions[:, None] + strides[..., None] * direction[:, None]
    gains = finite(surface.values(tried, team.active) - team.heights[:, None], -np.inf)
    gain = gains.max(axis=1)
    best = gains.argmax(axis=1)[:, None]
    stride = xp.take_along_axis(strides, best, axis=1)[:, 0]
    # The top of the parabola through that point is exact for a Gaussian.
    expected = stride * (team.slopes**2).sum(axis=1)
    bend = xp.maximum(finite(1 - gain / expected, 0.5), 1e-3)
    # Unless the longest step bears it out, a wall may stand just beyond the best one.
    foreseen = expected * (strides[:, 0] / stride) * (1 - bend * strides[:, 0] / stride)
    trusted = (gains[:, 0] > foreseen - 0.2 * gain) & ~team.overshot
    top = stride * xp.clip(
        0.5 / bend, xp.where(team.overshot, 1.0, 0.5), xp.where(trusted, 3.0, 1.0)
    )
    top = xp.minimum(top, longest).astype(limits.dtype)
    return xp.where(gain > 0, top, strides[:, -1] / 10), gain > 0


def _learn(
    axes: Array, step: Positions, change: Positions, slopes: Positions, least_factor: ArrayLike
) -> tuple[Array, Array]:
    """BFGS's update in product form, given a `step` and the `change` in the slopes that it made."""
    xp = namespace(axes)
    inner, squares = ((step * x).sum(axis=1, keepdims=True) for x in (change, step))
    sound = (inner[:, 0] != 0) & xp.isfinite(inner / squares)[:, 0]
    root = xp.sqrt(inner / squares)
    # Curvature often falls on the way up, and BFGS alone is slow to lengthen its axes.
    factor = xp.clip(1 / root, least_factor, 3.0)
    turn = (root * step - factor * change) / inner
    # In a heavy tail the slope grows on the way up. The axis along the step can only be too short.
    factor = xp.where(inner > 0, factor, 1.0)
    turn = xp.where(inner > 0, turn, 2 * step / squares)
    if axes.ndim == 2:  # The diagonal of the same update.
        lengths = (factor + step * turn) ** 2 + step**2 * (
            (turn**2).sum(1, keepdims=True) - turn**2
        )
        new_axes = axes * xp.sqrt(lengths)
        new_slopes = slopes * xp.sqrt(lengths)
    else:
        new_axes = factor[..., None] * axes + apply(axes, step)[:, :, None] * turn[:, None]
        new_slopes = factor * slopes + turn * (step * slopes).sum(axis=1, keepdims=True)
    return where_rows(sound, new_axes, axes), where_rows(sound, new_slopes, slopes)


@np.errstate(all="ignore")
def climb(
    surface: Surface,
    starts: Positions,
    scale: Position,
    known: Modes | None,
    max_steps: int,
    budget: ArrayLike = np.inf,
    axes: Array | None = None,
    wanted: Array | None = None,
    is_cold: bool = False,
) -> Climbers:
    """Climb from each of `starts` to a new mode, or into a `known` one.

    `scale` is the size of the region searched. The `budget` must cover one step of them all.
    Climbers that are given their first `axes` stay within the span of those, and take
    their lengths as right unless `is_cold`.
    """
    xp = namespace(starts)
    count, dim = starts.shape
    each = cost_of_a_step(surface, dim)
    ones = xp.ones(count, starts.dtype)
    paid = lambda rows: rows.sum() if surface.skips else count
    is_new = lambda points: True if known is None else ~known.holds(points)
    cost = lambda team: each * paid(team.active)

    def advance(old: Climbers) -> Climbers:
        strides, uphill = _search_line(surface, old, 2 * (scale + abs(old.positions - starts)))
        step = (uphill * strides)[:, None] * old.slopes
        points = old.positions + along(old.axes, step)
        heights, slopes, factors = survey(surface, points, old.axes, old.heights, old.active)
        kept = old.active & (~uphill | (heights > old.heights)) & xp.isfinite(heights)
        least = xp.where(
            (old.num_steps == 0) & (is_cold and surface.gradients is not None), 1e-6, 1.0
        )
        axes, slopes = _learn(
            stretched(old.axes, factors), step / factors, (old.slopes - slopes) * factors,
            slopes * factors, least,
        )  # fmt: skip
        moved = kept & uphill
        promised = strides * (old.slopes**2).sum(axis=1)
        gain = xp.where(moved, heights - old.heights, promised)
        stalls = xp.where((gain < _LEAST_GAIN) & ~(moved & (strides > 3)), old.stalls + 1, 0)
        positions = where_rows(kept, points, old.positions)
        slopes = where_rows(kept, slopes, old.slopes)
        squares = (slopes**2).sum(axis=1)
        # Only axes of the right length make a small slope mean that the top is near.
        flat = (
            (squares < 2 * _LEAST_GAIN) & (surface.gradients is None) & (old.num_steps > 1)
            if is_cold
            else squares < _NEAR_ENOUGH
        )
        return Climbers(
            positions,
            where_rows(kept, heights, old.heights),
            where_rows(kept, axes, old.axes),
            slopes,
            where_rows(
                moved, xp.sqrt(xp.minimum(strides, 4.0)), xp.where(uphill, old.strides, strides)
            ),
            stalls.astype("int32"),
            uphill & ~kept,
            old.active & (stalls < 2) & ~flat & is_new(positions),
            old.num_steps + 1,
            old.spent + cost(old),
        )

    is_cold = is_cold or axes is None
    wanted = ones > 0 if wanted is None else wanted
    if axes is None:
        axes = ones[:, None, None] * xp.eye(dim, dtype=starts.dtype) * (_FIRST_WIDTH * scale)
    heights, slopes, factors = survey(surface, starts, axes, 0 * ones, wanted)
    arrived = (((slopes * factors) ** 2).sum(axis=1) < _NEAR_ENOUGH) & (not is_cold)
    first = Climbers(
        starts, heights, stretched(axes, factors), slopes * factors,
        30 * ones if is_cold and surface.gradients else ones, xp.zeros(count, "int32"), ones < 0,
        wanted & xp.isfinite(heights) & is_new(starts) & ~arrived, xp.zeros((), "int32"),
        xp.asarray(surface.cost_of_a_survey(dim) * paid(wanted), dtype=float),
    )  # fmt: skip
    going = lambda team: (
        team.active.any() & (team.num_steps < max_steps) & (team.spent + cost(team) <= budget)
    )
    return repeat_while(going, advance, first)
