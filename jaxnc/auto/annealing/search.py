"""Climbing to modes under `jit`. A narrow one has far more of the space in its basin than in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.modes.climbing import climb, cost_of_a_step
from jaxnc.auto.modes.shapes import Modes, add_modes, cost_of_a_shaping, log_volume
from jaxnc.auto.modes.summands import summand_tops
from jaxnc.auto.modes.surface import surface_of
from jaxnc.core.density import Density
from jaxnc.core.types import Position, Positions
from jaxnc.numerics import random
from jaxnc.numerics.linalg import matmul
from jaxnc.runtime.batching import spaced_rows

# Each climber keeps a square matrix.
MOST_DIMENSIONS = 100
_MOST_CLIMBERS = 32
_POINTS_FOR_A_CLIMBER = 8
_USUAL_STEPS = 25
# A mode so many nats lighter than the heaviest is left out. Laplace's values are rough.
_NEGLIGIBLE = 30.0
_DRAWS_AT_A_MODE = 16
_UNEQUAL_HEIGHTS = 2.0


class Region(NamedTuple):
    """Points from wherever the posterior might lie, with their middle and their spread."""

    points: Positions
    centre: Position
    widths: Position


def region_of(key: PRNGKeyArray, density: Density, draws: Positions | None) -> Region:
    """From the prior; or without one, on many scales around the draws or the start."""
    count = _MOST_CLIMBERS * _POINTS_FOR_A_CLIMBER
    if density.model.sample is not None:
        points = jnp.clip(jnp.nan_to_num(density.sample_prior(key, count)), -1e15, 1e15)
        # A geometric mean is not carried away by a heavy tail.
        gaps = abs(points - points[::-1]) + 1e-12
        widths = 1.3 * jnp.exp(jnp.mean(jnp.log(gaps), axis=0))
        near = jnp.clip(points, -3 * widths - abs(points[0]), 3 * widths + abs(points[0]))
        return Region(points, near.mean(axis=0), widths)
    centre = density.start() if draws is None else draws.mean(axis=0)
    unit = jnp.maximum(abs(centre), 1 if draws is None else draws.std(axis=0))
    sizes = jnp.geomspace(0.2, 20, count, dtype=density.dtype)[:, None]
    points = centre + sizes * unit * random.normal(key, (count, density.dim), density.dtype)
    # Every stretch of the points holds all the scales.
    points = points.reshape(-1, _POINTS_FOR_A_CLIMBER, density.dim).swapaxes(0, 1)
    return Region(points.reshape(count, -1).at[0].set(centre), centre, 3 * unit)


class Found(NamedTuple):
    """The modes that climbers reached, or None if there could be no search.

    Attributes:
        is_rugged: Whether there were more separate, unequal ones than there was room for.
    """

    modes: Modes | None
    is_rugged: Array
    spent: Array


def _is_rugged(modes: Modes) -> Array:
    # Climbers stop anywhere down a funnel or along a ridge. Such places lie together, or are all of
    # one height, and then none that was missed can hold much more than the others.
    are_apart = 2 * modes.num_apart > len(modes.centres)
    heights = modes.log_masses - log_volume(modes.axes)
    return modes.overflowed & are_apart & (jnp.ptp(heights) > _UNEQUAL_HEIGHTS)


def find_modes(
    key: PRNGKeyArray,
    density: Density,
    region: Region,
    inside: Positions | None,
    room: int,
    budget: float,
) -> Found:
    """Up to `room` modes.

    Climbers start from the tops of any summands, from points `inside` the posterior, from the
    highest points of the region and from others.
    """
    surface = surface_of(density)
    dim = density.dim
    each = _POINTS_FOR_A_CLIMBER + _USUAL_STEPS * cost_of_a_step(surface, dim)
    shaping = 2 * cost_of_a_shaping(surface, dim)
    weighing = room * _DRAWS_AT_A_MODE
    team = int(min((budget - weighing - shaping) / 2 / each, _MOST_CLIMBERS))
    if dim > MOST_DIMENSIONS or team < 2:
        return Found(None, jnp.array(False), jnp.zeros((), float))
    tried = region.points[: team * _POINTS_FOR_A_CLIMBER]
    highest = tried[jax.lax.top_k(density.evaluate(tried)[0], team // 2)[1]]
    starts = [summand_tops(density, highest[0], region.widths, team // 2)]
    if inside is not None:
        starts.append(spaced_rows(inside, 1 + team // 8))
    mixed = jnp.stack([highest, tried[: len(highest)]], axis=1).reshape(-1, dim)
    points = jnp.vstack([*starts, mixed])[:team]
    left = budget - weighing - len(tried)
    ends = climb(surface, points, region.widths, None, 2 * _USUAL_STEPS + dim, 0.7 * left)
    table = Modes.empty(room, region.centre)
    modes, spent = add_modes(
        surface, ends.positions, ends.heights, ends.axes, table, _NEGLIGIBLE, left - ends.spent
    )
    spent += len(tried) + ends.spent + weighing
    return Found(_weighed(key, density, modes), _is_rugged(modes), spent)


def _weighed(key: PRNGKeyArray, density: Density, modes: Modes) -> Modes:
    """With masses from a few draws, since Laplace's value is far off at a funnel's tip."""
    noise = random.normal(key, (_DRAWS_AT_A_MODE, density.dim), density.dtype)
    draws = modes.centres[:, None] + matmul(noise, modes.axes.mT)
    values = density.evaluate(draws.reshape(-1, density.dim))[0].reshape(draws.shape[:2])
    # The upper quartile is carried away neither by one heavy weight nor by a wall.
    highest = jax.lax.top_k(values + jnp.sum(noise**2, axis=1) / 2, _DRAWS_AT_A_MODE // 4)[0]
    return modes._replace(
        log_masses=jnp.minimum(highest[:, -1] + log_volume(modes.axes), modes.log_masses)
    )


def unvisited_share(modes: Modes, points: Positions, log_z: Array) -> Array:
    """The mass, over Z, of the modes that hold far fewer of these posterior points than is due."""
    due = jnp.exp(jnp.minimum(modes.log_masses - log_z, 0))
    is_near = modes.squared_distances(points) < 2 * points.shape[1] + 6
    return jnp.sum(due, where=jnp.mean(is_near, axis=0, dtype=due.dtype) < due / 4)
