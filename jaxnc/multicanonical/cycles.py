"""Learning the weights in cycles (section 2.2 of Xiong and Li), and a run with them frozen."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.core.status import Flag, Status, nan_status
from jaxnc.mcmc import Move, Walkers
from jaxnc.mcmc.adaptation import TRACKING_GAIN
from jaxnc.mcmc.defaults import choose_move
from jaxnc.mcmc.paths import require_prior
from jaxnc.multicanonical.ensemble import Bins, Ensemble, Progress, walk
from jaxnc.numerics import random
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import scan_with_progress

# A walk without gradients diffuses, so it needs ten times the budget of annealing.
_MOST_WALK_EVALUATIONS = 100_000_000
# Production comes in blocks, for the progress bar and to bound the draws that are kept.
NUM_BLOCKS = 16
_DRAWS_PER_BLOCK = 256
# The first cycles have poor weights, so they are kept short.
_FIRST_THINNING = 4
# Only production enters the estimate, so it gets most of the budget.
_LEARNING_SHARE = 0.35
# A log ratio between the two ends of the range has a variance of about this ÷ round trips.
_VARIANCE_PER_TRIP = 1.5
# A bin with under this share of the mean visits, or fewer trips, spoils the error bar.
_MIN_FLATNESS = 0.1
_MIN_RANGE_CROSSINGS = 20
# The iteration starts from the last cycle's weights, so it settles quickly.
_POOLING_ITERATIONS = 50


class Sizes(NamedTuple):
    """How a budget is laid out. A block is `num_records` records of every walker."""

    budget: float
    num_walkers: int
    num_records: int
    population: int
    num_cycles: int

    @classmethod
    def plan(
        cls,
        density: Density,
        budget: int | None,
        num_walkers: int | None,
        num_cycles: int,
        move: Move | None,
    ) -> "Sizes":
        """Sizes for a budget; small budgets get few walkers, so that each can go far."""
        move_cost = 1 if move is None else move.most_evaluations
        budget = budget or density.default_budget(_MOST_WALK_EVALUATIONS)
        num_walkers = num_walkers or int(np.clip(budget // 10_000, 8, 64))
        # Half of the budget must cover the shortest blocks, since the scouts may take the rest.
        num_cycles = min(num_cycles, max(1, budget // (200 * move_cost)))
        blocks = (num_cycles + NUM_BLOCKS) * (_FIRST_THINNING * move_cost + 1)
        num_walkers = min(num_walkers, max(2, budget // (4 * blocks)))
        records = int(np.clip(budget / (num_walkers * blocks * 2), 1, 128))
        return cls(
            float(budget), num_walkers, records, int(np.clip(budget // 800, 32, 256)), num_cycles
        )


def prepare_move(key: PRNGKeyArray, move: Move | None, density: Density, method: str) -> Move:
    """The move for a walk over levels, whose edges are steps that gradients cannot see."""
    require_prior(density, method)
    return choose_move(key, move, density, hmc_from=np.inf, near_prior=True)


class Run(NamedTuple):
    """The state between blocks. `history` holds each cycle's histogram and its log weights."""

    key: PRNGKeyArray
    bins: Bins
    progress: Progress
    history: Float[Array, "2 cycles bins"]
    thinning: Array
    spent: Array
    trips_and_steps: Array

    @classmethod
    def begin(
        cls, key: PRNGKeyArray, bins: Bins, walkers: Walkers, sizes: Sizes, spent: ArrayLike
    ) -> "Run":
        """The state before the first cycle."""
        history = jnp.zeros((2, sizes.num_cycles, len(bins.log_theta)), bins.log_theta.dtype)
        progress = Progress(walkers, jnp.zeros(sizes.num_walkers, jnp.int32))
        thinning = jnp.int32(_FIRST_THINNING)
        spent = jnp.asarray(spent, float)
        return cls(key, bins, progress, history, thinning, spent, jnp.zeros(2, float))


class Block(NamedTuple):
    """What a block keeps: every value, and a few positions resampled towards the posterior."""

    values: Float[Array, "records walkers"]
    draws: Float[Array, "kept dim"]
    log_draw_weight: Array
    histogram: Float[Array, " bins"]
    round_trips: Array
    acceptance: Array
    num_evaluations: Array
    num_nan: Array


def _fill_gaps(log_theta: Array, known: Array) -> Array:
    """Give each unvisited bin the weight of the nearest visited one."""
    index = jnp.arange(len(known))
    distances = jnp.where(known, jnp.abs(index[:, None] - index), len(known))
    return log_theta[jnp.argmin(distances, axis=1)]


def pooled_update(history: Array, worths: Array) -> Array:
    """Multi-histogram reweighting of all cycles so far; `worths` counts each cycle's samples."""
    counts = history[0] * worths[:, None]
    log_totals = jnp.log(jnp.sum(counts, axis=0))
    log_sizes = jnp.log(jnp.sum(counts, axis=1))

    def refine(_: int, log_probabilities: Array) -> Array:
        log_norms = jax.nn.logsumexp(log_probabilities - history[1], axis=1)
        exposure = jax.nn.logsumexp((log_sizes - log_norms)[:, None] - history[1], axis=0)
        return jax.nn.log_softmax(log_totals - exposure)

    latest = jnp.sum(worths > 0) - 1
    estimate = jax.lax.fori_loop(0, _POOLING_ITERATIONS, refine, history[1, latest])
    return _fill_gaps(estimate, jnp.isfinite(log_totals))


def _ends(visited: Array) -> tuple[Array, Array]:
    """The bins that count as the two ends of the range: its outer twentieths."""
    low = jnp.argmax(visited)
    high = len(visited) - 1 - jnp.argmax(visited[::-1])
    margin = (high - low) // 20
    return low + margin, high - margin


def _learn(
    run: Run, block: Block, cycle: Array, move: Move, sizes: Sizes, update: str, stderr: float
) -> Run:
    """After a cycle: new weights, new step sizes, and the length of what follows."""
    bins = run.bins
    dtype = run.history.dtype
    steps = run.thinning.astype(float)
    history = run.history.at[:, cycle].set(
        jnp.stack([block.histogram * steps.astype(dtype), bins.log_theta])
    )
    if update == "pooled":
        log_theta = pooled_update(history, (jnp.arange(sizes.num_cycles) <= cycle).astype(dtype))
    else:  # update 2.9, in which an empty bin is given one sample
        log_theta = jax.nn.log_softmax(bins.log_theta + jnp.log(jnp.maximum(block.histogram, 1)))
    log_step_sizes = move.adapt(bins.log_step_sizes, block.acceptance, TRACKING_GAIN)

    # Later cycles have better weights, so they count for more in the rate of round trips.
    trips_and_steps = 0.5 * run.trips_and_steps + jnp.stack([block.round_trips, steps])
    wanted = max(_VARIANCE_PER_TRIP / stderr**2, 4.0 * sizes.num_walkers)
    needed = wanted * trips_and_steps[1] / jnp.maximum(trips_and_steps[0], 0.5) / NUM_BLOCKS
    step_cost = float(sizes.num_records * sizes.num_walkers * move.most_evaluations)
    cycles_left = sizes.num_cycles - 1 - cycle
    for_learning = (_LEARNING_SHARE * sizes.budget - run.spent) / jnp.maximum(cycles_left, 1)
    learning = jnp.minimum(jnp.minimum(2 * steps, needed / 2), for_learning / step_cost - 1)
    production = jnp.minimum(needed, (sizes.budget - run.spent) / (NUM_BLOCKS * step_cost) - 1)
    thinning = jnp.where(cycles_left > 0, jnp.maximum(learning, _FIRST_THINNING), production)
    return run._replace(
        bins=dataclasses.replace(bins, log_theta=log_theta, log_step_sizes=log_step_sizes),
        history=history,
        thinning=jnp.maximum(thinning, 1).astype(jnp.int32),
        trips_and_steps=trips_and_steps,
    )


@compiled
def _run_block(
    density: Density, move: Move, run: Run, index: Array, sizes: Sizes, update: str, stderr: float
) -> tuple[Run, Block]:
    walk_key, resample_key = jax.random.split(jax.random.fold_in(run.key, index))
    bins = run.bins
    dtype = density.dtype
    visited = (
        jnp.any(run.history[0] > 0, axis=0).at[bins.index(run.progress.walkers.statistic)].set(True)
    )
    progress, found = walk(
        walk_key,
        Ensemble(density, bins),
        move,
        run.progress,
        _ends(visited),
        sizes.num_records,
        run.thinning,
    )
    indices = bins.index(found.values.ravel())
    log_weights = bins.log_theta[indices] + found.values.ravel()
    strata = (
        jnp.arange(_DRAWS_PER_BLOCK, dtype=dtype) + random.uniform(resample_key, (), dtype)
    ) / _DRAWS_PER_BLOCK
    picks = random.categorical(strata, jnp.nan_to_num(jax.nn.softmax(log_weights), nan=1.0))
    block = Block(
        found.values,
        found.positions.reshape(-1, density.dim)[picks],
        jax.nn.logsumexp(log_weights),
        jnp.bincount(indices, length=len(bins.log_theta)).astype(dtype),
        found.crossings / 2.0,
        found.acceptance,
        found.num_evaluations,
        found.num_nan,
    )
    run = run._replace(progress=progress, spent=run.spent + found.num_evaluations)
    learn = lambda: _learn(run, block, index, move, sizes, update, stderr)
    return jax.lax.cond(index < sizes.num_cycles, learn, lambda: run), block


def run_cycles(
    density: Density, move: Move, run: Run, sizes: Sizes, update: str, stderr: float
) -> tuple[Run, Block]:
    """The learning cycles and then the production blocks, stacked along a leading axis."""
    step = lambda run, index: _run_block(density, move, run, index, sizes, update, stderr)
    return scan_with_progress(step, run, sizes.num_cycles + NUM_BLOCKS, "multicanonical")


def production_report(run: Run, blocks: Block) -> tuple[Block, dict[str, Array], Status]:
    """The production blocks, and the diagnostics of flatness, coverage and round trips."""
    production = jax.tree.map(lambda x: x[-NUM_BLOCKS:], blocks)
    histogram = jnp.sum(production.histogram, axis=0)
    learning = blocks.histogram[:-NUM_BLOCKS]
    known = jnp.any(learning > 0, axis=0) | (histogram > 0)
    flatness = jnp.min(histogram, where=known, initial=jnp.inf) / jnp.mean(histogram, where=known)
    round_trips = jnp.sum(production.round_trips)
    num_walkers = blocks.values.shape[-1]
    num_nan = jnp.sum(production.num_nan)
    diagnostics = {
        "flatness": flatness,
        "coverage": jnp.sum(histogram > 0) / jnp.sum(known),
        "round_trips": round_trips,
        "move_acceptance": jnp.mean(production.acceptance),
        "num_nan": num_nan.astype(jnp.int32),
        "bin_edges": run.bins.edges,
        "histograms": jnp.concatenate([learning, histogram[None]]),
    }
    # Walkers that have each crossed less than once still remember where they started.
    few_trips = (round_trips < max(_MIN_RANGE_CROSSINGS, num_walkers)) & (jnp.sum(known) > 1)
    status = Status.of({Flag.NOT_FLAT: flatness < _MIN_FLATNESS, Flag.FEW_ROUND_TRIPS: few_trips})
    return (
        production,
        diagnostics,
        status | nan_status(num_nan, jnp.sum(production.num_evaluations)),
    )


def log_ratio_of_sums(numerators: Array, denominators: Array) -> tuple[Array, Array]:
    """log(Σ numerators/Σ denominators) from each walker's log sum, with its error.

    The walkers, along the last axis, are independent once the weights are frozen.
    """
    count = numerators.shape[-1]
    influences = jax.nn.softmax(numerators) - jax.nn.softmax(denominators)
    stderr = jnp.sqrt(jnp.sum(influences**2, axis=-1) * count / (count - 1))
    # With few walkers the error is itself uncertain; this gives Student's 95% interval.
    stderr *= 1 + 1.3 / (count - 1)
    return jax.nn.logsumexp(numerators, axis=-1) - jax.nn.logsumexp(denominators, axis=-1), stderr
