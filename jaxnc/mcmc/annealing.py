"""Annealing along a tempered path, forwards or backwards, with its log weights (Neal, 2001)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxnc.mcmc.adaptation import Tuned, tuned_step
from jaxnc.mcmc.moves import Move
from jaxnc.mcmc.paths import TemperedPath, Walkers, tempered

# Knots of a schedule: enough to follow a path, and few enough for a pilot to tune each.
NUM_STAGES = 32
# Each pilot is this much longer than the last, and takes at most this share of a full run.
PILOT_GROWTH = 3
_PILOT_SHARE = 0.15
# Up to here the variance of a log weight falls as 1/steps, so a pilot predicts longer runs well.
_NEAR_EQUILIBRIUM = 2.0
# Shorter paths save nothing beside the pilots.
_MIN_STEPS = 8


class Schedule(eqx.Module):
    """Inverse temperatures at equal shares of a run, with the tuning of each stage between them.

    A run of any length interpolates it, so one compiled loop serves pilots and production.
    """

    betas: Float[Array, " stages_plus_1"]
    log_step_sizes: Float[Array, " stages"]
    scales: Float[Array, "#stages dim *dim"]

    def beta(self, progress: Array) -> Array:
        """β at a share `progress` of the way from the reference."""
        return jnp.interp(
            progress, jnp.linspace(0, 1, len(self.betas), dtype=progress.dtype), self.betas
        )


class Annealed(NamedTuple):
    """The outcome of a run. `profile` holds sums over each stage's steps, for retuning.

    Its rows are the step count, Δβ·mean ℓ, Δβ²·var ℓ and the log step size.
    """

    walkers: Walkers
    log_weights: Float[Array, " paths"]
    profile: Float[Array, "4 stages"]
    num_evaluations: Array
    num_nan: Array


def anneal(
    key: PRNGKeyArray,
    path: TemperedPath,
    move: Move,
    schedule: Schedule,
    start: Float[Array, "paths dim"],
    num_steps: ArrayLike,
    *,
    reverse: ArrayLike = False,
    gain: ArrayLike = 0.0,
    budget: ArrayLike = jnp.inf,
) -> Annealed:
    """Anneal from the reference to the target, or back again if `reverse`.

    Either way the log weight is Σ |Δβ|·ℓ, the log ratio of the backward to the forward path
    measure. That needs `gain` zero; above zero, step sizes adapt on the way. A run that
    reaches its `budget` covers the rest of the way in one step.
    """
    dtype = start.dtype
    stages = len(schedule.log_step_sizes)

    def progress(index: Array) -> Array:
        done = jnp.where(reverse, num_steps - index, index)
        return done.astype(dtype) / jnp.asarray(num_steps, dtype)

    def stage_at(share: Array) -> Array:
        return jnp.minimum((share * stages).astype(jnp.int32), stages - 1)

    def advance(index: Array, carry: tuple[Annealed, Array]) -> tuple[Annealed, Array]:
        run, offset = carry
        before, after = progress(index), progress(index + 1)
        beta = schedule.beta(after)
        change = jnp.abs(beta - schedule.beta(before))
        ratios = run.walkers.statistic
        alive = jnp.isfinite(ratios) & jnp.isfinite(run.log_weights)
        mean = jnp.mean(ratios, where=alive)
        variance = jnp.var(ratios, where=alive)
        stage = stage_at(after)
        log_step_size = schedule.log_step_sizes[stage] + offset
        scale = schedule.scales[0 if len(schedule.scales) == 1 else stage]
        state = Tuned(run.walkers, log_step_size, run.num_evaluations)
        (walkers, adapted, cost), info = tuned_step(
            jax.random.fold_in(key, index), path, move, state, beta, scale, gain, alive
        )
        row = jnp.stack([jnp.ones_like(mean), change * mean, change**2 * variance, adapted])
        run = Annealed(
            walkers,
            run.log_weights + tempered(change, ratios),
            run.profile.at[:, stage_at((before + after) / 2)].add(row),
            cost,
            run.num_nan + jnp.sum(info.is_nan, dtype=jnp.int32),
        )
        return run, jnp.where(jnp.asarray(gain) > 0, offset + adapted - log_step_size, offset)

    walkers, is_nan = path.evaluate(start)
    run = Annealed(
        walkers,
        jnp.zeros(len(start), dtype),
        jnp.zeros((4, stages), dtype),
        jnp.asarray(len(start), float),
        jnp.sum(is_nan, dtype=jnp.int32),
    )
    affordable = lambda run: run.num_evaluations + len(start) * move.most_evaluations <= budget
    index, (run, _) = jax.lax.while_loop(
        lambda turn: (turn[0] < num_steps) & affordable(turn[1][0]),
        lambda turn: (turn[0] + 1, advance(*turn)),
        (jnp.zeros((), jnp.int32), (run, jnp.zeros((), dtype))),
    )
    rest = jnp.abs(schedule.beta(progress(jnp.asarray(num_steps))) - schedule.beta(progress(index)))
    return run._replace(log_weights=run.log_weights + tempered(rest, run.walkers.statistic))


def plan_length(
    steps: Array, variance: Array, wanted: float, affordable: Array
) -> tuple[Array, Array]:
    """The steps that bring a pilot's `variance` of log weights down to the `wanted` one.

    The second value says whether that is too rough a guess, so that a longer pilot should follow.
    """
    length = jnp.maximum(jnp.minimum(steps * variance / wanted, affordable), _MIN_STEPS)
    return length, (variance > _NEAR_EQUILIBRIUM) & (PILOT_GROWTH * steps < _PILOT_SHARE * length)


def equalise(knots: Array, lengths: Array, shares: Array) -> Array:
    """Where the running sum of the `lengths` between `knots` reaches each of `shares`."""
    cumulative = jnp.concatenate([jnp.zeros(1, lengths.dtype), jnp.cumsum(lengths)])
    return jnp.interp(shares, cumulative / cumulative[-1], knots)


def retune(schedule: Schedule, profiles: Float[Array, "2 4 stages"]) -> Schedule:
    """Respace a schedule so that each stage of a two-way run dissipates the same."""
    steps, work, roughness, log_step_sizes = jnp.moveaxis(profiles, 1, 0)
    # The lag between the two directions also sees slow mixing, which the variance does not.
    dissipation = jnp.maximum(work[1] - work[0], jnp.min(roughness, axis=0))
    lengths = jnp.sqrt(jnp.nan_to_num(dissipation, posinf=0.0))
    lengths += 0.05 * jnp.mean(lengths) + 1e-10
    shares = jnp.linspace(0, 1, len(schedule.betas), dtype=lengths.dtype)
    betas = equalise(schedule.betas, lengths, shares).at[-1].set(1.0)
    middles = lambda edges: (edges[1:] + edges[:-1]) / 2
    tuned = jnp.sum(log_step_sizes, axis=0) / jnp.sum(steps, axis=0)
    tuned = jnp.where(jnp.sum(steps, axis=0) > 0, tuned, schedule.log_step_sizes)
    tuned = jnp.interp(middles(betas), middles(schedule.betas), tuned)
    return Schedule(betas, tuned, schedule.scales)
