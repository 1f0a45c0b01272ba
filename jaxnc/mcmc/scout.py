"""A quick population run along a path, which finds its levels and how to move at each.

The population is reweighted, resampled and moved, level by level (Del Moral, Doucet and Jasra,
2006). Its estimates are never reported: it only sets up the methods that follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxnc.core.chains import Weighted
from jaxnc.mcmc.adaptation import TRACKING_GAIN, Tuned, tuned_step
from jaxnc.mcmc.moves import Move
from jaxnc.mcmc.paths import Path, Walkers, tempered
from jaxnc.mcmc.tuning import MAX_DENSE_DIM, blend_scale, second_moments, unit_scale
from jaxnc.numerics import random
from jaxnc.runtime.control import strided_while

# The share of the effective sample that survives a step between levels.
_RETAINED_ESS = 0.7
# At that rate, enough for a posterior some hundreds of nats into its prior.
_MAX_LEVELS = 400
# Beyond this many mean deviations, one walker would set the scale for all.
_OUTLIER_DEVIATIONS = 6.0

# (values, level, log mass, memory) -> (next level, log weight increments, is last, memory)
Rule = Callable[[Array, Array, Array, PyTree], tuple[Array, Array, Array, PyTree]]


class Survey(NamedTuple):
    """A row for each level, of which the first `num_levels` are filled; then the totals."""

    levels: Float[Array, " rows"]
    log_masses: Float[Array, " rows"]
    log_step_sizes: Float[Array, " rows"]
    scales: Float[Array, "rows dim *dim"]
    kept: Walkers
    num_levels: Array
    finished: Array
    num_evaluations: Array
    population: Walkers


class _Progress(NamedTuple):
    survey: Survey
    level: Array
    log_mass: Array
    is_last: Array
    log_step_size: Array
    scale: Array
    memory: PyTree


def _population_scale(positions: Array, previous: Array) -> Array:
    centred = positions - jnp.mean(positions, axis=0)
    limit = _OUTLIER_DEVIATIONS * jnp.mean(jnp.abs(centred), axis=0)
    centred = jnp.clip(centred, -limit, limit)
    dense = previous.ndim == 2
    count = len(positions)
    covariance = second_moments(centred - jnp.mean(centred, axis=0), dense) / count
    return blend_scale(covariance, count / 2, previous, dense)


def resample(key: PRNGKeyArray, log_weights: Array, count: int | None = None) -> Array:
    """Indices by systematic resampling: by default, as many as there are weights."""
    count = count or len(log_weights)
    strata = (jnp.arange(count) + random.uniform(key, (), log_weights.dtype)) / count
    weights = jnp.nan_to_num(jax.nn.softmax(log_weights), nan=1.0)
    return random.categorical(strata.astype(weights.dtype), weights)


def equally_weighted(key: PRNGKeyArray, sample: Weighted, count: int) -> Array:
    """`count` points by systematic resampling, in their old order."""
    return sample.positions[resample(key, jnp.asarray(sample.log_weights), count)]


def scout(
    key: PRNGKeyArray,
    path: Path,
    move: Move,
    start: Float[Array, "population dim"],
    first_level: ArrayLike,
    rule: Rule,
    memory: PyTree = (),
    *,
    num_moves: int,
    max_levels: int = _MAX_LEVELS,
    num_kept: int = 1,
    burn_in: int = 1,
    budget: ArrayLike = jnp.inf,
) -> Survey:
    """Follow `rule` from `first_level` until it ends, or the rows or the `budget` run out.

    The first level gets `burn_in` times as many moves, for a `start` that is not in equilibrium.
    """
    count, dim = start.shape
    dtype = start.dtype
    tunable = move.target_acceptance is not None
    unit = unit_scale(dim, dtype, dense=tunable and dim <= MAX_DENSE_DIM)

    can_move = lambda spent: spent + count * move.most_evaluations <= budget

    def visit(carry: _Progress) -> _Progress:
        survey, level, log_mass, is_last, log_step_size, scale, memory = carry
        row = survey.num_levels
        walkers = survey.population
        move_key, resample_key = jax.random.split(jax.random.fold_in(key, row))
        scale = _population_scale(walkers.position, scale) if tunable else scale

        def one_move(index: Array, state: Tuned) -> Tuned:
            step_key = jax.random.fold_in(move_key, index)
            return tuned_step(step_key, path, move, state, level, scale, TRACKING_GAIN)[0]

        _, (walkers, log_step_size, cost) = strided_while(
            lambda turn: (
                (turn[0] < jnp.where(row == 0, burn_in, 1) * num_moves)
                & can_move(turn[1].num_evaluations)
            ),
            lambda turn: (turn[0] + 1, one_move(*turn)),
            (jnp.zeros((), int), Tuned(walkers, log_step_size, survey.num_evaluations)),
            1 if path.density.hosted else num_moves,
        )
        kept = walkers.take(jnp.arange(num_kept) * count // num_kept)
        rows = jax.tree.map(
            lambda table, value: table.at[row].set(value),
            tuple(survey[:5]),
            (level, log_mass, log_step_size, scale, kept),
        )
        next_level, increments, next_is_last, memory = rule(
            walkers.statistic, level, log_mass, memory
        )
        # A rule that cannot go further, as on a plateau, ends the survey here.
        finished = is_last | ~(next_level > level)
        population = walkers.take(
            jnp.where(finished, jnp.arange(count), resample(resample_key, increments))
        )
        log_mass += jax.nn.logsumexp(increments) - jnp.log(count)
        survey = Survey._make((*rows, row + 1, finished, cost, population))
        return _Progress(survey, next_level, log_mass, next_is_last, log_step_size, scale, memory)

    def going(carry: _Progress) -> Array:
        survey = carry.survey
        spare = (survey.num_levels < max_levels) & can_move(survey.num_evaluations)
        return (spare & ~survey.finished) | (survey.num_levels == 0)

    walkers, _ = path.evaluate(start)
    zero = jnp.zeros((), dtype)
    false = jnp.zeros((), bool)
    blank = (zero, zero, zero, unit, walkers.take(slice(num_kept)))
    tables = jax.tree.map(lambda x: jnp.broadcast_to(x, (max_levels, *x.shape)), blank)
    survey = Survey._make(
        (*tables, jnp.zeros((), jnp.int32), false, jnp.asarray(count, float), walkers)
    )
    log_step_size = zero + jnp.log(move.initial_step_size(dim))
    carry = _Progress(survey, zero + first_level, zero, false, log_step_size, unit, memory)
    return jax.lax.while_loop(going, visit, carry).survey


def raise_beta(values: Array, beta: Array, log_mass: Array, memory: PyTree) -> tuple:
    """The `Rule` of a tempered path: go as far as keeps most of the effective sample."""
    alive = jnp.isfinite(values)
    centred = values - jnp.max(values)

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        weights = jnp.exp(jnp.exp(middle) * centred)
        enough = jnp.sum(weights) ** 2 >= _RETAINED_ESS * jnp.sum(alive) * jnp.sum(weights**2)
        return jnp.where(enough, middle, bounds[0]), jnp.where(enough, bounds[1], middle)

    smallest = 0.9 * jnp.log(jnp.finfo(values.dtype).tiny)
    low, _ = jax.lax.fori_loop(
        0, 16, halve, (jnp.asarray(smallest, values.dtype), jnp.ones_like(beta))
    )
    higher = jnp.minimum(jnp.maximum(beta + jnp.exp(low), 1.001 * beta), 1.0)
    return higher, tempered(higher - beta, values), higher >= 1, memory


def scouting_moves(move: Move, dim: int) -> int:
    """Moves at each level: a few sweeps, so that the population follows the path."""
    return min(3 * move.sweep_length(dim), max(100, move.sweep_length(dim)))
