"""Finding the range of a statistic: thresholds that each halve the remaining prior mass."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxnc.core.density import Density
from jaxnc.mcmc import Move, Walkers
from jaxnc.mcmc.paths import Parts
from jaxnc.mcmc.scout import Survey, scout, scouting_moves
from jaxnc.multicanonical.ensemble import Bins, PriorPath

# Walkers start from these, so several at each level keep them apart.
_KEPT_PER_LEVEL = 8
_EDGE_MARGIN = 1e-3
# The search ends once the mass that is left seems to hold only this share of the evidence. That is
# far past the posterior's bulk, because a narrow spike on a broad peak shows only from close by.
_SEARCHED_SHARE = 1e-6
# The levels that together hold under this share of the evidence need no bins of their own.
_NEGLIGIBLE_SHARE = 0.01


class _Above(PriorPath):
    """The prior where sign·y is at least the level."""

    sign: Array

    def parts(self, position: Float[Array, " dim"]) -> tuple[Scalar, Scalar]:
        log_prior, value = self.density.parts(position)
        return log_prior, self.sign * value

    def log_density(self, parts: Parts, level: ArrayLike) -> Array:
        log_prior, statistic = parts
        return jnp.where(statistic >= level, log_prior, -jnp.inf)


class Limits(NamedTuple):
    """Where a search ends: at a value, at a log mass, or where the evidence has converged."""

    value: ArrayLike = math.inf
    log_mass: ArrayLike = -math.inf
    evidence: bool = False


def find_levels(
    key: PRNGKeyArray,
    density: Density,
    move: Move,
    limits: Limits,
    sign: ArrayLike,
    *,
    population: int,
    max_levels: int,
    budget: float,
) -> Survey:
    """Climb sign·y by halving. The survey's first level is −∞: the whole prior."""

    def halve(values: Array, level: Array, log_mass: Array, log_z: Array) -> tuple:
        # With ties, the median may be the least value; then the next one up makes progress.
        ordered = jnp.sort(values)
        above_least = jnp.min(values, where=values > ordered[0], initial=jnp.inf)
        threshold = jnp.maximum(ordered[len(values) // 2], above_least)
        kept = values >= threshold
        log_z = jnp.logaddexp(
            log_z, log_mass + jax.nn.logsumexp(values, where=~kept) - math.log(len(values))
        )
        remaining = log_mass + jnp.log(jnp.mean(kept, dtype=values.dtype))
        is_last = (threshold >= limits.value) | (remaining <= limits.log_mass)
        is_last |= limits.evidence & (remaining + ordered[-1] < log_z + math.log(_SEARCHED_SHARE))
        threshold = jnp.where(jnp.isfinite(threshold), threshold, level)
        return threshold, jnp.where(kept, 0.0, -jnp.inf).astype(values.dtype), is_last, log_z

    prior_key, scout_key = jax.random.split(key)
    affordable = int(budget / (60 * population))
    return scout(
        scout_key,
        _Above(density, jnp.asarray(sign, density.dtype)),
        move,
        density.sample_prior(prior_key, population),
        -jnp.inf,
        halve,
        jnp.full((), -jnp.inf, density.dtype),
        max_levels=max_levels,
        num_moves=max(3, min(scouting_moves(move, density.dim), affordable)),
        num_kept=_KEPT_PER_LEVEL,
        budget=budget,
    )


def spread_walkers(kept: Walkers, first_row: ArrayLike, num_rows: ArrayLike, count: int) -> Walkers:
    """Walkers spread evenly over the levels, as they will be in the flat ensemble."""
    walker = jnp.arange(count)
    return kept.take(
        (first_row + (2 * walker + 1) * num_rows // (2 * count), walker % _KEPT_PER_LEVEL)
    )


def _log_masses_between(survey: Survey) -> Array:
    """The log mass from each level to the next; the last level has all that is left."""
    rows = jnp.arange(len(survey.levels))
    beyond = jnp.where(rows + 1 < survey.num_levels, jnp.roll(survey.log_masses, -1), -jnp.inf)
    between = survey.log_masses + jnp.log(-jnp.expm1(beyond - survey.log_masses))
    return jnp.where(rows < survey.num_levels, between, -jnp.inf)


def drop_negligible_levels(survey: Survey) -> Survey:
    """End a survey of the log likelihood at the first level with next to no evidence above it."""
    shares = jax.nn.softmax(_log_masses_between(survey) + survey.levels)
    needed = jnp.sum(jnp.cumsum(shares[::-1]) >= _NEGLIGIBLE_SHARE, dtype=jnp.int32)
    has_spare = (needed > 0) & (needed < survey.num_levels)
    return survey._replace(
        num_levels=jnp.where(has_spare, needed + 1, survey.num_levels),
        finished=survey.finished | has_spare,
    )


def bins_from_levels(survey: Survey) -> Bins:
    """One bin for each level, weighted by the mass that the survey found in it."""
    rows = jnp.arange(len(survey.levels))
    log_theta = _log_masses_between(survey)
    used = rows < survey.num_levels
    last = survey.num_levels - 1
    # Where y takes few values, a level is one of them, and the next program may round it
    # differently. So each edge lies a little below its level.
    levels = jnp.where(used, survey.levels, jnp.inf)
    gaps = jnp.diff(levels, append=jnp.inf)
    margins = _EDGE_MARGIN * jnp.nan_to_num(jnp.minimum(gaps[:-1], gaps[1:]), posinf=0.0)
    return Bins(
        levels[1:] - margins,
        log_theta[jnp.minimum(rows, last)],
        jnp.minimum(rows, last).astype(log_theta.dtype),
        survey.log_step_sizes,
        survey.scales,
    )


def _tail_at(survey: Survey, values: Array) -> tuple[Array, Array]:
    """The log mass beyond each value and its fractional level, extrapolated past the last one."""
    rows = jnp.arange(len(survey.levels))
    last = jnp.maximum(survey.num_levels - 1, 1)
    levels = jnp.where(rows <= last, survey.levels, jnp.inf)
    row = jnp.clip(jnp.searchsorted(levels, values) - 1, 1, jnp.maximum(last - 1, 1))
    share = jnp.nan_to_num((values - levels[row]) / (levels[row + 1] - levels[row]))
    share = jnp.clip(share, -1.0, 2.0)
    drop = jnp.where(last > 1, survey.log_masses[row + 1] - survey.log_masses[row], 0.0)
    return survey.log_masses[row] + share * drop, jnp.minimum(row + share, last).astype(
        values.dtype
    )


def bins_from_tails(edges: Array, upper: Survey, lower: Survey, count: int) -> tuple[Bins, Walkers]:
    """Given bins, weighted and tuned from searches of both tails, and `count` walkers in them."""
    log_above, upper_level = _tail_at(upper, edges)
    log_below, lower_level = _tail_at(lower, -edges)
    pad = lambda values, low, high: jnp.pad(values, 1, constant_values=(low, high))
    difference = lambda big, small: big + jnp.log(jnp.maximum(-jnp.expm1(small - big), 1e-3))
    log_above, log_below = pad(log_above, 0.0, -jnp.inf), pad(log_below, -jnp.inf, 0.0)
    in_upper_half = log_above[:-1] < log_below[1:]
    log_theta = jnp.where(
        in_upper_half,
        difference(log_above[:-1], log_above[1:]),
        difference(log_below[1:], log_below[:-1]),
    )
    # One table runs from the deepest lower level, through the prior, to the deepest upper one.
    middle = lower.num_levels - 1
    rows = jnp.arange(len(lower.levels) + len(upper.levels)) - middle
    join = lambda up, down: jnp.where(
        (rows >= 0).reshape(-1, *[1] * (up.ndim - 1)),
        up[jnp.clip(rows, 0, upper.num_levels - 1)],
        down[jnp.clip(-rows, 0, middle)],
    )
    levels = middle + jnp.where(
        in_upper_half, pad(upper_level, 0, 0)[:-1], -pad(lower_level, 0, 0)[1:]
    )
    tuning = join(upper.log_step_sizes, lower.log_step_sizes), join(upper.scales, lower.scales)
    unflipped = lower.kept._replace(parts=(lower.kept.base, -lower.kept.statistic))
    kept = jax.tree.map(join, upper.kept, unflipped)
    return Bins(edges, log_theta, levels, *tuning), spread_walkers(
        kept, 0, middle + upper.num_levels, count
    )
