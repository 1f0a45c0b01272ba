"""Finding the modes of a density in few evaluations, by waves of climbers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.core.density import Density, compiled_by_cost
from jaxnc.core.types import Position, Positions
from jaxnc.importance.components import NEGLIGIBLE, broad_component, with_ridges
from jaxnc.modes import outskirts, starts
from jaxnc.modes.climbing import climb, cost_of_a_step
from jaxnc.modes.shapes import Modes, add_modes, cost_of_a_shaping
from jaxnc.modes.summands import summand_tops
from jaxnc.modes.surface import Surface, surface_of
from jaxnc.numerics import random
from jaxnc.numerics.arrays import namespace, where_rows
from jaxnc.runtime.control import on_host, repeat_while, when
from jaxnc.runtime.host_errors import forgiving

MOST_MODES = 24
_TEAM, _MOST_WAVES = 8, 12
# Among several modes, the search ends after so many waves that found none.
_QUIET_WAVES = 2
# Points that are tried for the first starts: in all, and more for each dimension.
_NUM_TRIED, _MORE_PER_DIM = 128, 16
# Values that are tried for each coordinate alone.
_NUM_MOVES = 18
# A climb takes about so many steps, and more for each dimension. It is given five times as many.
_USUAL_STEPS, _STEPS_PER_DIM = 8, 0.6
# Without a prior, points are tried out to this many times max(1, |init|).
_REACH = 20.0


class Found(NamedTuple):
    """What a search found.

    Attributes:
        components: Rows of log masses, centres and axes, for the modes and their ridges.
        unfinished: Whether it stopped while more modes were likely.
        tried: The points that it began with.
        log_weights: Theirs, as draws from the prior; −∞ if there is none.
    """

    modes: Modes
    components: tuple[Array, ...]
    unfinished: Array
    tried: Positions
    heights: Array
    log_weights: Array
    spent: Array


@compiled_by_cost
def _scatter(
    key: PRNGKeyArray, number: Array, density: Density, count: int
) -> tuple[Positions, Position, Array]:
    """A batch of points from the prior, or around the start; their spread; their log densities."""
    key, unknown = jax.random.fold_in(key, number), jnp.full(count, jnp.inf, density.dtype)
    if density.model.sample is None:
        start, (size_key, noise_key) = density.start(), jax.random.split(key)
        sizes = _REACH ** (1.5 * random.uniform(size_key, (count, 1), density.dtype) - 0.5)
        scale, noise = (
            jnp.maximum(jnp.abs(start), 1),
            random.normal(noise_key, (count, density.dim), density.dtype),
        )
        return (start + sizes * scale * noise).at[0].set(start), 3 * scale, unknown
    points = density.sample_prior(key, count)
    centred = jnp.clip(points - jnp.mean(points, axis=0), -1e15, 1e15)
    # A geometric mean is not carried away by a heavy tail.
    spread = 2 * jnp.exp(jnp.mean(jnp.log(jnp.abs(centred - centred[::-1]) + 1e-12), axis=0))
    priors = density.map(lambda x: density.parts(x)[0], points) if density.has_prior else unknown
    return points, spread, priors


class _Starts(NamedTuple):
    points: Positions
    num_used: Array
    num_batches: Array
    blind: Array


class _Waves(NamedTuple):
    """`quiet` and `batches_in_vain` count the waves and the probing since the last new mode."""

    modes: Modes
    number: Array
    quiet: Array
    spent: Array
    batches_in_vain: Array
    blind: Array


def _team_size(surface: Surface, dim: int, budget: float) -> int:
    climbing = cost_of_a_step(surface, dim) * (_USUAL_STEPS + _STEPS_PER_DIM * dim)
    return int(np.clip(0.4 * budget // climbing, 1, _TEAM))


def least_budget(density: Density) -> int:
    """The fewest evaluations for a search: a few starts, two steps and one mode."""
    surface = surface_of(density)
    return 8 * cost_of_a_step(surface, density.dim) + 2 * cost_of_a_shaping(surface, density.dim)


def find_modes(key: PRNGKeyArray, density: Density, budget: float, num_components: int) -> Found:
    """Search with up to `budget` evaluations, which must be at least `least_budget`."""
    surface, dim = surface_of(density), density.dim
    size, mirrors = _team_size(surface, dim, budget), starts.mirrors(density.layout.sizes)
    num_tried = 2 * int(np.clip(budget // 16, size, (_NUM_TRIED + _MORE_PER_DIM * dim) // 2))
    scatter = lambda number: tuple(map(on_host, _scatter(key, number, density, num_tried)))
    tried, scale, log_priors = scatter(np.int32(0))
    xp, most_steps = namespace(tried), int(5 * (_USUAL_STEPS + _STEPS_PER_DIM * dim))
    values = lambda points: surface.values(points[None], xp.ones(1, bool))[0]
    heights, shaping = values(tried), cost_of_a_shaping(surface, dim)
    own_tops = on_host(summand_tops(density, tried[heights.argmax()], scale, (size + 1) // 2))
    promising = xp.concat([own_tops, tried[xp.argsort(-heights)]])[:size]
    # Climbing from the lowest third takes longest, and is least likely to end well.
    usable = xp.argsort(heights <= xp.sort(heights)[num_tried // 3], stable=True)

    num_moves = min(_NUM_MOVES, num_tried)
    looking = dim * num_moves + len(mirrors.signs)
    climbing = 3 * size * cost_of_a_step(surface, dim) + shaping

    def look_around(last: _Waves) -> _Starts:
        """Leads in the outskirts; then single moves and images of a mode, the newest first."""
        affordable = (budget - last.spent - looking - climbing) // (2 * num_tried)
        batches = outskirts.batches_for(last.modes, last.quiet == 0)
        afar = lambda batch: scatter(np.int32(outskirts.MOST_BATCHES) * last.number + batch)[0]
        leads = outskirts.probe(values, last.modes, afar, xp.minimum(batches, affordable))
        count = xp.maximum(last.modes.num_found, 1)
        centre = last.modes.centres[(count - 1 - last.quiet) % count]
        rows = (last.number * num_moves + np.arange(num_moves)) % num_tried
        lines = starts.single_moves(centre, tried[rows]).reshape(-1, dim)
        found = values(points := xp.concat([lines, mirrors(centre)]))
        tops = starts.local_tops(found[: len(lines)].reshape(dim, -1)).ravel()
        distances = last.modes.squared_distances(points).min(axis=1)
        # An image counts only if it is far higher than the known modes would make it.
        mirrored = xp.where(found > found.max() - distances / 8, found, -np.inf)[len(tops) :]
        merits = xp.where(distances > 16 + dim, xp.concat([tops, mirrored]), -np.inf)
        # A small team has no climber to spare for them.
        is_lead = np.arange(outskirts.NUM_LEADS) < xp.minimum(leads.num_worth_climbing, size // 3)
        points = xp.concat([leads.points, points])
        merits = xp.concat([xp.where(is_lead, np.inf, -np.inf), merits])
        most = xp.minimum(size * 3 // 4 + 1 + is_lead.sum(), size)
        num_best = xp.minimum((merits > -np.inf).sum(), most).astype("int32")
        return _Starts(points[xp.argsort(-merits)[:size]], num_best, leads.num_batches, leads.blind)

    def wave(last: _Waves) -> _Waves:
        count = xp.asarray(min((size + 1) // 2 + len(own_tops), size), "int32")
        highest = _Starts(promising, count, 0 * count, count < 0)
        best = when(last.number > 0, lambda _: look_around(last), highest)
        is_best = xp.arange(size) < best.num_used
        spent = last.spent + looking * (last.number > 0) + num_tried * best.num_batches
        others = tried[usable[(last.number * size + np.arange(size)[::-1]) % num_tried]]
        # Where there are two modes there may be more, anywhere.
        wanted, left = is_best | (last.modes.num_found != 1), budget - spent
        points = where_rows(is_best, best.points, others)
        team = climb(
            surface, points, scale, last.modes, most_steps, 0.8 * left - shaping, None, wanted
        )
        tops = team.positions, xp.where(wanted, team.heights, -np.inf), team.axes
        modes, more = add_modes(surface, *tops, last.modes, NEGLIGIBLE, left - team.spent)
        quiet = xp.where(modes.num_found > last.modes.num_found, 0, last.quiet + 1).astype("int32")
        in_vain = (quiet > 0) * (last.batches_in_vain + best.num_batches)
        blind = xp.where(best.num_batches > 0, best.blind, last.blind)
        return _Waves(modes, last.number + 1, quiet, spent + team.spent + more, in_vain, blind)

    def going(last: _Waves) -> Array:
        affordable = last.spent + looking + climbing < budget
        wanted = (last.quiet < xp.clip(last.modes.num_found, 1, _QUIET_WAVES)) & (
            last.number < _MOST_WAVES
        )
        return (last.number == 0) | (wanted & affordable & ~last.modes.overflowed)

    if checks_gradient := density.hosted and surface.gradients is not None:
        # A fault in the user's gradient must show, before climbers begin to forgive failures.
        surface.gradients(tried[heights.argmax()][None, None], xp.ones(1, bool))  # type: ignore[misc]
    zero, nothing = xp.zeros((), "int32"), Modes.empty(min(MOST_MODES, num_components), tried[0])
    with forgiving(), np.errstate(all="ignore"):
        spent = xp.asarray(num_tried + checks_gradient, dtype=float)
        first = _Waves(nothing, zero, zero, spent, zero, zero > 0)
        modes, _, quiet, spent, in_vain, blind = repeat_while(going, wave, first)
        log_weights = xp.where(heights > -np.inf, heights - log_priors, -np.inf)
        slab = broad_component(modes, tried, log_weights, scale)
        components, more = with_ridges(surface, modes, slab, num_components, budget - spent)
        hurried = outskirts.are_unequal(modes) & (in_vain < outskirts.thorough_batches(dim))
    # With more separate modes than climbers, a few quiet waves show little.
    crowded = modes.num_apart > _TEAM
    still_finding = (quiet < _QUIET_WAVES) & (modes.num_found > 1)
    unfinished = modes.overflowed | still_finding | crowded | (hurried & ~blind)
    return Found(modes, components, unfinished, tried, heights, log_weights, spent + more)
