"""Running the recursion on a source, and putting an error bar on it.

Near the root, an increment is noise − slope·(log r − truth). Solving for the truth gives the
average iterate plus (mean increment)/slope. That term removes what the average still owes to its
start, and its size is the test for drift.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxnc.core.results import Ratio
from jaxnc.core.status import MIN_OVERLAP, Flag, Status, assess_error, budget_status, nan_status
from jaxnc.numerics.autocorrelation import autocorrelation_time
from jaxnc.runtime.control import strided_loop
from jaxnc.saris import recursion
from jaxnc.saris.sources import Draw, Source

# Batch means give the error bar, which needs some tens of them to be steady.
_NUM_BATCHES = 200
_MIN_BATCHES_TO_STOP = 40
_BATCHES_BETWEEN_CHECKS = 10
# In standard errors and in nats: more than a settled recursion shows by chance.
_MAX_DRIFT_Z = 4.0
_MAX_WANDER = 1.0
# Each crossing is about one independent look at the ratio.
_MIN_CROSSINGS = 20
# One batch with this share of the variance marks a heavy tail.
_MAX_BATCH_SHARE = 0.25
_LONGEST_BLOCK = 64


class Plan(NamedTuple):
    """The settings of a run. If `frozen`, log r stays put after heating: importance sampling."""

    num_steps: int
    num_heating: int
    step_size: optax.ScalarOrSchedule | None = None
    target_stderr: float | None = None
    trace: bool = False
    frozen: bool = False


class Opening(NamedTuple):
    """What a pilot says: where to start, how to scale the steps, and what to watch for."""

    log_ratio: Array
    gain: ArrayLike = 1.0
    # Crossings are changes of sign of log f0 − log f1 − `border`; None if none are needed.
    border: Array | None = None
    must_cross: ArrayLike = False
    magnitude: ArrayLike = 0.0
    num_evaluations: ArrayLike = 0.0


class _Walk(NamedTuple):
    source_state: PyTree
    recursion: recursion.SarisState
    side: Array
    # Evaluations, NaN and crossings. Stacked, they would stop a batch from being vectorised.
    totals: tuple[Array, ...]


class _Progress(NamedTuple):
    filled: Array
    walk: _Walk
    batches: Array
    trace: Array
    done: Array


def _row(noise: PyTree, index: ArrayLike) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), noise)


def _estimate(batches: Array, filled: Array, frozen: bool) -> tuple[Array, ...]:
    """From batch means of (increment, slope, iterate): the correction, its error, and more."""
    used = (jnp.arange(len(batches)) < filled).reshape(-1, *[1] * (batches.ndim - 2))
    increments, slopes, iterates = jnp.moveaxis(batches, 1, 0)
    increment, slope, average = (
        jnp.sum(x, axis=0, where=used) / filled for x in (increments, slopes, iterates)
    )
    shift = increment / slope
    # Feedback makes successive increments cancel; adding it back leaves the noise.
    noise = (increments - (shift * slopes if frozen else increment)) / slope + iterates - average
    noise = jnp.sum(jnp.where(used, noise, 0.0).reshape(len(batches), -1), axis=1)
    variance = autocorrelation_time(noise[None]) * jnp.sum(noise**2) / (filled * (filled - 1))
    if frozen:  # log(Σ f0/π̃) − log(Σ r·f1/π̃), exactly
        variance /= (1 - jnp.sum(shift) ** 2 / 4) ** 2
        shift = 2 * jnp.arctanh(shift / 2)
    wander = jnp.sqrt(jnp.max(jnp.sum((iterates - average) ** 2, axis=0, where=used) / filled))
    peak_share = jnp.max(noise**2) / jnp.sum(noise**2)
    return jnp.sum(average), jnp.sum(shift), jnp.sqrt(variance), jnp.min(slope), wander, peak_share


def run(
    key: PRNGKeyArray, source: Source, source_state: PyTree, opening: Opening, plan: Plan, name: str
) -> Ratio:
    """Heat, then average. An array of recursions gives the sum of their log ratios."""
    start = opening.log_ratio
    dtype = opening.log_ratio.dtype
    num_averaged = plan.num_steps - plan.num_heating
    length = -(-num_averaged // _NUM_BATCHES)
    num_batches = num_averaged // length
    heating = plan.num_steps - num_batches * length

    def advance(noise: PyTree, index: Array, walk: _Walk, sums: tuple, trace: Array) -> tuple:
        state = walk.recursion
        # The iterate is kept relative to the start, so that small steps survive rounding.
        source_state, draw = source.draw(noise, walk.source_state, start + state.log_ratio, index)
        increment = jnp.mean(draw.increment, axis=0)
        slope = jnp.mean(draw.slope, axis=0)
        moved = recursion.step(
            state._replace(count=index),
            increment,
            plan.step_size,
            num_heating=heating,
            gain=opening.gain,
        )
        if plan.frozen:
            moved = moved._replace(
                log_ratio=jnp.where(index < heating, moved.log_ratio, state.log_ratio)
            )
        side = walk.side if opening.border is None else draw.difference > opening.border
        counted = index >= heating
        found = draw.num_evaluations, counted * draw.num_nan, counted * jnp.sum(side != walk.side)
        totals = jax.tree.map(jnp.add, walk.totals, found)
        if plan.trace:
            trace = trace.at[index].set(jnp.sum(start + moved.log_ratio))
        sums = jax.tree.map(jnp.add, sums, (increment, slope, state.log_ratio))
        # The batches give the count and the average, so the loop need not carry them along.
        moved = moved._replace(count=state.count, average=state.average)
        return _Walk(source_state, moved, side, totals), sums, trace

    def run_steps(first: Array, end: Array, carry: tuple) -> tuple:
        """Steps up to `end`, with their randomness drawn a block at a time."""
        block = -(-length // -(-length // _LONGEST_BLOCK))

        def run_block(number: Array | int, carry: tuple) -> tuple:
            low = first + number * block
            noise = source.noise(jax.random.fold_in(key, low), source_state, block)
            step = lambda turn, carry: advance(_row(noise, turn), low + turn, *carry)
            return strided_loop(jnp.minimum(block, end - low), block, step, carry, one_stride=True)[
                0
            ]

        if block == length:
            return run_block(0, carry)
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-length // block)), run_block, carry)

    def run_batch(carry: _Progress) -> _Progress:
        batch, walk, batches, trace, _ = carry
        # Batches below zero are the heating, so that the step is compiled once.
        first = heating + batch * length
        empty = walk, tuple(jnp.zeros_like(batches[0])), trace
        walk, sums, trace = run_steps(jnp.maximum(first, 0), first + length, empty)
        batches = batches.at[jnp.maximum(batch, 0)].set(jnp.stack(sums) / length)
        filled = batch + 1
        done = jnp.zeros((), bool)
        if plan.target_stderr is not None:
            due = (filled >= _MIN_BATCHES_TO_STOP) & (filled % _BATCHES_BETWEEN_CHECKS == 0)
            reached = lambda: (
                _estimate(batches, filled.astype(dtype), plan.frozen)[2] <= plan.target_stderr
            )
            done = jax.lax.cond(due, reached, lambda: done)
        return _Progress(filled, walk, batches, trace, done)

    def first_draw() -> Draw:
        noise = _row(source.noise(key, source_state, 1), 0)
        return source.draw(noise, source_state, start, jnp.int32(0))[1]

    shape = jax.eval_shape(first_draw).difference.shape
    walk = _Walk(
        source_state,
        recursion.init(jnp.zeros_like(start)),
        jnp.zeros(shape, bool),
        tuple(jnp.zeros(3, float)),
    )
    trace = jnp.full(plan.num_steps if plan.trace else 0, jnp.nan, dtype)
    filled, walk, batches, trace, _ = jax.lax.while_loop(
        lambda carry: (carry.filled < num_batches) & (plan.target_stderr is None or ~carry.done),
        run_batch,
        _Progress(
            jnp.int32(-heating // length),
            walk,
            jnp.zeros((num_batches, 3, *start.shape), dtype),
            trace,
            jnp.zeros((), bool),
        ),
    )

    average, shift, error, slope, wander, peak_share = _estimate(
        batches, filled.astype(dtype), plan.frozen
    )
    log_ratio = jnp.sum(start) + (average + shift)
    cost, num_nan, crossings = walk.totals
    stderr, status = assess_error(log_ratio, error, opening.magnitude)
    overlap = slope * filled * length * shape[0]
    drifting = (jnp.abs(shift) > _MAX_DRIFT_Z * stderr + 1e-3) | (wander > _MAX_WANDER)
    status |= nan_status(num_nan, cost) | budget_status(stderr, plan.target_stderr)
    status |= Status.of(
        {
            Flag.DRIFTING: jnp.abs(shift) > _MAX_WANDER * 3 if plan.frozen else drifting,
            Flag.NO_CROSSING: opening.must_cross & (crossings < _MIN_CROSSINGS),
            Flag.LOW_OVERLAP: source.needs_overlap & ~(overlap >= MIN_OVERLAP),
            Flag.HEAVY_TAILS: (peak_share > _MAX_BATCH_SHARE) & (filled >= 100) & (stderr > 0.005),
        }
    )
    diagnostics = {
        "start": jnp.sum(start),
        "average": jnp.sum(start) + average,
        "drift": shift,
        "slope": slope,
        "crossings": crossings.astype(jnp.int32),
        "num_steps": heating + filled * length,
        "num_averaged": filled * length,
        "num_nan": num_nan.astype(jnp.int32),
    }
    return Ratio(
        log_ratio,
        stderr=stderr,
        num_evaluations=cost + opening.num_evaluations,
        status=status,
        diagnostics=diagnostics | ({"trace": trace} if plan.trace else {}),
        method_names=(name,),
    )
