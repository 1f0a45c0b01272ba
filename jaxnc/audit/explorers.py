"""The audit's search: climbers from far away, from images of the draws, and from single moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxnc.core.chains import Chains
from jaxnc.core.density import Density, compiled_by_cost
from jaxnc.core.types import Positions
from jaxnc.modes import relabelling
from jaxnc.modes.relabelling import Relabelling
from jaxnc.modes.rough import Climbed, climb_roughly, cost_of_a_climb
from jaxnc.modes.summands import summand_tops
from jaxnc.numerics import random
from jaxnc.numerics.linalg import matmul
from jaxnc.proposals import Gaussian
from jaxnc.proposals.gaussian import spread_of
from jaxnc.runtime.batching import spaced_rows
from jaxnc.runtime.compiling import compiled_roughly

# Climbers come in teams of eight: one from a draw, and the others from each kind of start.
_TEAM, _FROM_AFAR, _BEST_FROM_AFAR, _FROM_MOVES, _FROM_IMAGES = 8, 3, 1, 2, 1
# Enough steps to cross a thousand widths and settle, which takes longer in more dimensions.
_FEWEST_STEPS, _USUAL_STEPS, _MOST_STEPS = 7, 13, 36
# The share of the budget for trying starts, each of which costs one evaluation.
_SHARE_FOR_STARTS = 0.35
# As far as tempering looks without a prior, in units of max(1, |position|).
_REACH = 20.0
# Laplace's value is rough, so a mode counts until it is this many nats below a visited one.
_NEGLIGIBLE = 9.0
# In nats: more than chance and an unfinished climb add to a comparison.
_MARGIN = 1.0
# So many of the tried points are kept as they are, in case they lie on a plateau.
_NUM_PLATEAUS = 2
# Enough draws to show where the sampler has been.
_NUM_LANDMARKS = 512


class Effort(NamedTuple):
    """The size of a search."""

    num_teams: int
    num_steps: int
    num_afar: int
    num_moves: int

    @classmethod
    def within(cls, budget: int, density: Density) -> "Effort | None":
        """The largest search of about `budget` evaluations, or None if there is none."""
        each = int((1 - _SHARE_FOR_STARTS) * budget) // _TEAM
        wanted = range(_FEWEST_STEPS, min(_USUAL_STEPS + density.dim // 2, _MOST_STEPS) + 1)
        if not (
            steps := max((x for x in wanted if cost_of_a_climb(density, x) <= each), default=0)
        ):
            return None
        teams, tries = each // cost_of_a_climb(density, steps), int(_SHARE_FOR_STARTS * budget) // 2
        return cls(teams, steps, tries, tries)

    def cost(self, density: Density) -> int:
        """The most evaluations that it takes."""
        maps = relabelling.candidates(relabelling.own_layout(density).shapes)
        climbing = _TEAM * self.num_teams * cost_of_a_climb(density, self.num_steps)
        return climbing + self.num_afar + self.num_moves + len(maps.signs)


class Findings(NamedTuple):
    """What a search found.

    Attributes:
        modes: Where each climber ended.
        log_shares: The rough log mass of each mode, beside that of a mode with draws.
        leads: Which modes may hold mass that the draws lack.
        copies_missed: Whether the draws lack their own image under some exact symmetry.
    """

    modes: Climbed
    log_shares: Float[Array, " n"]
    leads: Bool[Array, " n"]
    copies_missed: Bool[Array, ""]
    num_evaluations: Array


def least_budget(density: Density) -> int:
    """The fewest evaluations in which a search fits."""
    return int(_TEAM * cost_of_a_climb(density, _FEWEST_STEPS) / (1 - _SHARE_FOR_STARTS)) + 2


def _negligible_gap(dim: int) -> float:
    """How many nats lighter a mode must look to be ignored. Laplace errs in each dimension."""
    return _NEGLIGIBLE + dim / 10


def _far_starts(key: PRNGKeyArray, density: Density, frame: Gaussian, count: int) -> Positions:
    """Draws from the prior, and from around the origin and the draws in case the prior is vague."""
    noise_key, size_key, prior_key = jax.random.split(key, 3)
    noise = random.normal(noise_key, (count, density.dim), density.dtype)
    share, row = random.uniform(size_key, (count, 1), density.dtype), np.arange(count)[:, None]
    near, far = jnp.log(3 * spread_of(frame)), jnp.log(_REACH * jnp.maximum(jnp.abs(frame.mean), 1))
    if density.model.sample is not None:
        # The prior says how far is plausible. Beyond that, a model's own solver may never end.
        far = jnp.minimum(far, near + np.log(_REACH))
    around_draws = frame.mean + jnp.exp(near + share * jnp.maximum(far - near, 1)) * noise
    wide = jnp.where(row % 3 == 0, (1 + 2 * share) * noise, around_draws)
    if density.model.sample is None:
        return wide
    return jnp.where(row % 5 < 3, density.sample_prior(prior_key, count), wide)


def _single_moves(
    key: PRNGKeyArray, draws: Positions, afar: Positions, num_slots: int, count: int
) -> tuple[Float[Array, "slots tries dim"], Bool[Array, "slots tries"]]:
    """For each slot, a draw with one coordinate set to many values; and which are new to it."""
    dim, tries = draws.shape[1], max(2, count // num_slots)
    # With more coordinates than slots, each search takes a different stretch of them.
    first = (random.uniform(key, (), jnp.float32) * dim).astype(jnp.int32)
    coordinates = (first + np.arange(num_slots) * max(1, dim // num_slots)) % dim
    rows = np.arange(num_slots * tries).reshape(num_slots, tries) % len(afar)
    # A spike most often lies at zero.
    values = jnp.where(np.arange(tries) == 0, 0.0, afar[rows, coordinates[:, None]])
    low, high = (x[coordinates, None] for x in (draws.min(axis=0), draws.max(axis=0)))
    is_new = jnp.abs(2 * values - low - high) > 1.5 * (high - low)
    chosen = (coordinates[:, None] == np.arange(dim))[:, None]
    return jnp.where(chosen, values[..., None], spaced_rows(draws, num_slots)[:, None]), is_new


def _best(points: Positions, merits: Array, count: int) -> Positions:
    size = min(count, len(points))
    return points[jax.lax.top_k(merits.astype(jnp.float32), size)[1][np.arange(count) % size]]


def _unvisited(modes: Climbed, num_controls: int, chains: Chains, frame: Gaussian) -> Array:
    """Which modes differ from all that the draws show. The first climbers began at draws."""
    positions, heights, _ = chains.pooled()
    count = min(_NUM_LANDMARKS, chains.size // 16 * 8)
    # Long stretches take turns, so that a draw's own neighbours in the chain do not vouch for it.
    rows = (np.arange(2 * count) * chains.size // (2 * count)).reshape(8, 2, -1)
    marks, others = (frame.whiten(positions[rows[:, side].ravel()]) for side in (0, 1))
    tops, typical = frame.whiten(modes.positions), jnp.mean(heights)

    def squared_distances(points: Array, to: Array) -> Array:
        return jnp.sum(points**2, 1, keepdims=True) + jnp.sum(to**2, 1) - 2 * matmul(points, to.T)

    # The mass of the empty ball around a point finds holes between the draws, in few dimensions.
    gaps = jnp.min(squared_distances(jnp.vstack([tops, others]), marks), axis=1)
    levels = jnp.concatenate([modes.log_densities, heights[rows[:, 1].ravel()]])
    balls = jnp.minimum(levels, typical) + tops.shape[1] / 2 * jnp.log(jnp.maximum(gaps, 1e-30))
    in_a_hole = balls[: len(tops)] > jnp.max(balls[len(tops) :]) + _MARGIN
    # In many dimensions, look along the line from the nearest mode that the draws lead to.
    controls = tops[:num_controls]
    nearest = jnp.argmin(squared_distances(tops, controls), axis=1)
    lines = tops - controls[nearest]
    extents = jnp.max(matmul(lines, jnp.vstack([marks, others]).T), axis=1)
    beyond = jnp.minimum(jnp.sum(lines * lines, 1), jnp.sum(lines * tops, 1)) > 1.2 * extents
    highest = jnp.maximum(jnp.max(modes.log_densities[:num_controls]), jnp.max(heights))
    # On the flank of that mode, the slope towards it gives between once and twice the rise.
    rises = modes.log_densities[nearest] - modes.log_densities
    slopes = jnp.sum(modes.gradients * (modes.positions[nearest] - modes.positions), axis=1)
    on_the_way = (rises > _MARGIN) & (slopes > 0.8 * rises) & (slopes < 3 * rises)
    return ((in_a_hole | beyond) & ~on_the_way) | (modes.log_densities > highest + _MARGIN)


def _plateaus(points: Positions, values: Array, gains: Array, draws: Positions) -> Climbed:
    """The tried points with the most mass around them; `log_masses` holds its rough log share.

    A broad mode under a spike has no mode of its own, so no climber stops there.
    """
    centre, spread = jnp.mean(draws, axis=0), jnp.std(draws, axis=0)
    stretches = jnp.maximum(jnp.abs(points - centre) / spread, 1.0)
    beyond = jnp.any(stretches > 2 * jnp.max(jnp.abs(draws - centre), axis=0) / spread, axis=1)
    # The first two standard deviations are the draws' own.
    log_volumes = jnp.sum(jnp.log(jnp.maximum(stretches / 2, 1.0)), axis=1)
    log_shares, best = jax.lax.top_k(
        jnp.where(beyond, gains + log_volumes, -jnp.inf), _NUM_PLATEAUS
    )
    found = points[best]
    return Climbed(found, values[best], spread * stretches[best] / 2, log_shares, 0 * found)


def _copies_missed(density: Density, draws: Positions, maps: Relabelling, exact: Array) -> Array:
    values = relabelling.own_rows(density, draws)

    def look_at_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, _ = state
        index = jnp.argmax(left)
        moved = Relabelling(maps.sources[index], maps.signs[index])(values)
        missed = relabelling.imbalance(values, moved) > relabelling.MAX_IMBALANCE
        return left.at[index].set(False), missed

    going = lambda state: jnp.any(state[0]) & ~state[1]
    return jax.lax.while_loop(going, look_at_next, (exact, jnp.zeros((), bool)))[1]


@compiled_by_cost
def _climb(
    key: PRNGKeyArray,
    density: Density,
    chains: Chains,
    frame: Gaussian,
    maps: Relabelling,
    effort: Effort,
) -> tuple[Climbed, Array, Array]:
    """The modes and then the plateaus; whether a copy is missed; and the evaluations spent."""
    (draws, heights, _), teams, dim = chains.pooled(), effort.num_teams, density.dim
    afar_key, move_key = jax.random.split(key)
    afar = _far_starts(afar_key, density, frame, effort.num_afar)
    num_slots = max(_FROM_MOVES * teams, min(dim, effort.num_moves // 4))
    moves, is_new = _single_moves(move_key, draws, afar, num_slots, effort.num_moves)
    images, log_dets = relabelling.images(density, draws[-1], maps)
    tried = jnp.vstack([afar, moves.reshape(-1, dim)])
    values, at_images = jnp.split(density.evaluate(jnp.vstack([tried, images]))[0], [len(tried)])
    at_afar, at_moves = jnp.split(values, [len(afar)])

    gains = at_moves.reshape(is_new.shape) - spaced_rows(heights, num_slots)[:, None]
    plateaus = _plateaus(tried, values, jnp.append(at_afar - jnp.mean(heights), gains), draws)
    gains = jnp.where(is_new | (gains > 2), gains, -jnp.inf)
    best_moves = moves[np.arange(num_slots), jnp.argmax(gains, axis=1)]
    is_far = jnp.any(jnp.abs(images - draws[-1]) > 6 * spread_of(frame), axis=1)
    tops = summand_tops(density, draws[-1], _REACH * spread_of(frame), (_FROM_AFAR - 1) * teams)
    starts = jnp.vstack(
        [
            spaced_rows(draws, teams),
            jnp.vstack([tops, afar])[: _FROM_AFAR * teams],
            _best(afar, at_afar, _BEST_FROM_AFAR * teams),
            _best(best_moves, jnp.max(gains, axis=1), _FROM_MOVES * teams),
            _best(images, jnp.where(is_far, at_images, -jnp.inf), _FROM_IMAGES * teams),
        ]
    )
    # Starts from afar stride out. Chosen ones begin with short steps, to stay in a narrow basin.
    strides = ((np.arange(len(starts)) - teams) // teams // _FROM_AFAR == 0)[:, None]
    distances = jnp.abs(starts - frame.mean) / spread_of(frame)
    reaches = jnp.where(strides, 0.05 * jnp.mean(distances, 1, keepdims=True) + 0.3, 0.03)
    modes, spent = climb_roughly(
        density, starts, reaches.astype(density.dtype), frame, effort.num_steps
    )

    exact = relabelling.is_exact(at_images + log_dets - heights[-1], heights[-1], dim)
    missed = _copies_missed(density, spaced_rows(draws, min(256, len(draws))), maps, exact)
    found = jax.tree.map(lambda *parts: jnp.concatenate(parts), modes, plateaus)
    return found, missed, spent + len(tried) + len(images)


@compiled_roughly
def _judge(modes: Climbed, teams: int, chains: Chains, frame: Gaussian) -> tuple[Array, Array]:
    on_a_plateau = np.arange(len(modes.positions))[::-1] < _NUM_PLATEAUS
    log_shares = modes.log_masses - ~on_a_plateau * jnp.mean(modes.log_masses[:teams])
    # A peak among the draws catches the controls too. If it towers over the draws by more than a
    # mode of theirs would, it is weighed against their own rough mass.
    heights, dim = chains.log_densities, len(frame.mean)
    towers = ~on_a_plateau & (modes.log_densities > jnp.max(heights) + dim / 2 + _MARGIN)
    unvisited = _unvisited(modes, teams, chains, frame)
    log_mass = jnp.mean(heights) + dim / 2 + frame.log_det
    log_shares = jnp.where(towers & ~unvisited, modes.log_masses - log_mass, log_shares)
    heavy = (log_shares > -_negligible_gap(dim)) & (unvisited | towers)
    # A heavy tail has about one draw's share beyond the last draw.
    return log_shares, jnp.where(on_a_plateau, log_shares > np.log(40 / chains.size), heavy)


def explore(
    key: PRNGKeyArray,
    density: Density,
    chains: Chains,
    frame: Gaussian,
    effort: Effort,
) -> Findings:
    """Search for mass away from the draws, to which `frame` was fitted."""
    maps = relabelling.candidates(relabelling.own_layout(density).shapes)
    chains = Chains(chains.positions, chains.log_densities)
    modes, copies_missed, spent = _climb(key, density, chains, frame, maps, effort)
    return Findings(modes, *_judge(modes, effort.num_teams, chains, frame), copies_missed, spent)
