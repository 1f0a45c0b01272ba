"""One run: islands of particles go from the reference to the target (Hukushima and Iba, 2003).

At each stage they are reweighted, resampled within their island and moved. Each island gives an
unbiased estimate of Z, and their spread is its error.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.auto.annealing.funnels import Funnel
from jaxnc.auto.annealing.moves import NUM_SCOUTS, Moved, Steps, cost_of_a_stage, move
from jaxnc.auto.annealing.reference import ReferencePath
from jaxnc.mcmc.paths import Walkers
from jaxnc.numerics import random
from jaxnc.numerics.arrays import finite
from jaxnc.runtime.control import when

NUM_ISLANDS = 16
# An island is resampled once its effective size falls below this share.
_RESAMPLING_SHARE = 0.75
# Tails that the reference lacks open only as β nears 1, so each halving of 1 − β counts as this
# much of the path's length, times log 2.
_LENGTH_OF_THE_APPROACH = 0.25
# The tail that walks watch holds this share of the mass that the runs found.
TAIL_SHARE = 0.02
_REFINEMENTS = 1, 3, 1, 9
_WALKS_AVERAGED = 12
_MOST_WALKS = 128


class Course(NamedTuple):
    """How a run is to go.

    Attributes:
        pace: The standard deviation of each stage's log weights. The variance of the estimates
            falls in proportion to it, and the number of stages grows.
        offset: About log Z, so that float32 can add up many small weights.
        budget: The evaluations that it may take. It always reaches the target.
        fewest_walks: The moves to make once it is there. They go on if the tail is filling.
        threshold: The log ratio of target to reference at which that tail begins.
    """

    pace: Array
    offset: Array
    budget: Array
    fewest_walks: Array
    threshold: Array


class Run(NamedTuple):
    """A population on its way, with the scouts' islands first.

    Attributes:
        log_weights: Their mean over an island estimates its Z, less the offset.
        num_walks: The stages that came after it reached the target.
        tail_share: That of the particles in the tail, as a running mean over the latest walks.
        spent: The evaluations so far.
    """

    moved: Moved
    log_weights: Float[Array, "islands particles"]
    beta: Array
    num_stages: Array
    num_walks: Array
    tail_share: Array
    spent: Array
    spent_walking: Array

    @classmethod
    def blank(cls, steps: Steps, island_size: int) -> "Run":
        """One with no particles yet."""
        zeros = jnp.zeros((NUM_SCOUTS + NUM_ISLANDS, island_size), steps.size.dtype)
        positions = jnp.zeros((*zeros.shape, len(steps.metric)), zeros.dtype)
        moved = Moved(Walkers(positions, (zeros, zeros)), steps, zeros > 0, jnp.int32(0))
        zero = jnp.zeros((), zeros.dtype)
        none = jnp.int32(0)
        free = jnp.zeros((), float)
        return cls(moved, zeros, zero, none, none, zero + TAIL_SHARE, free, free)

    def resumed(self) -> "Run":
        """The same particles, with their counts set to zero."""
        moved = self.moved._replace(num_nan=jnp.int32(0))
        return self._replace(
            moved=moved, num_stages=jnp.int32(0), num_walks=jnp.int32(0), spent=0 * self.spent
        )

    @property
    def island_log_z(self) -> Float[Array, " islands"]:
        """The estimates of the islands that did no tuning, less the offset."""
        return _log_means(self.log_weights[NUM_SCOUTS:])

    @property
    def island_variance(self) -> Array:
        """That of those estimates. An island that died out counts as very low."""
        logs = self.island_log_z
        return finite(jnp.var(jnp.maximum(logs, logs.max() - 20)), 100)


def _log_means(log_weights: Array) -> Array:
    return jax.nn.logsumexp(log_weights, axis=-1) - math.log(log_weights.shape[-1])


def _next_beta(run: Run, pace: Array, stages_left: Array, is_late: Array) -> Array:
    """A step whose log weights spread by about `pace`, unless the budget needs a longer one."""
    ratios = run.moved.walkers.statistic[:NUM_SCOUTS].ravel()
    is_alive = jnp.isfinite(ratios)
    median = jnp.sort(jnp.where(is_alive, ratios, jnp.inf))[is_alive.sum() // 2]
    # Only the upper half counts: a particle of very low weight is merely lost.
    excess = jnp.where(is_alive, jnp.maximum(ratios - median, 0), 0)
    largest = jnp.max(excess)
    spread = finite(largest * jnp.sqrt(2 * jnp.mean((excess / largest) ** 2, where=is_alive)))
    approach = _LENGTH_OF_THE_APPROACH / (1 - run.beta + 1 / run.moved.walkers.position.shape[-1])
    tiny = float(jnp.finfo(ratios.dtype).tiny)
    beta = run.beta + jnp.maximum(pace / (spread + approach), tiny)
    in_even_ratios = beta ** (1 - 1 / stages_left).astype(beta.dtype)
    beta = jnp.where(is_late, jnp.maximum(beta, in_even_ratios), beta)
    return jnp.where(stages_left < 2, 1, jnp.minimum(beta, 1))


def _resampled(key: PRNGKeyArray, walkers: Walkers, log_weights: Array) -> tuple[Walkers, Array]:
    """Systematically, in those islands whose weights have become uneven."""
    num_islands, size = log_weights.shape
    shares = jax.nn.softmax(log_weights, axis=1)
    is_uneven = jnp.sum(shares**2, axis=1, keepdims=True) * size * _RESAMPLING_SHARE > 1
    strata = (jnp.arange(size) + random.uniform(key, (num_islands, 1), shares.dtype)) / size
    parents = jnp.where(is_uneven, random.categorical(strata, shares[:, None]), jnp.arange(size))
    evened = jnp.where(is_uneven, _log_means(log_weights)[:, None], log_weights)
    return walkers.take((jnp.arange(num_islands)[:, None], parents)), evened


def restarted(key: PRNGKeyArray, path: ReferencePath, last: Run) -> Run:
    """Fresh draws of the reference, with the steps that the `last` run had come to."""
    shape = last.log_weights.shape
    walkers, is_nan = path.evaluate(path.sample_reference(key, (shape[0], shape[1])))
    run = Run.blank(last.moved.steps, shape[1])
    moved = run.moved._replace(walkers=walkers, num_nan=is_nan.sum(dtype=jnp.int32))
    return run._replace(moved=moved, spent=run.spent + is_nan.size)


def anneal(
    key: PRNGKeyArray, path: ReferencePath, funnels: Funnel | None, first: Run, course: Course
) -> Run:
    """The run at its end."""

    def refinement_of(run: Run) -> Array:
        """Some walks take many short steps, which reach further down a neck."""
        return jnp.where(
            run.beta < 1, 0, jnp.array(_REFINEMENTS)[run.num_walks % len(_REFINEMENTS)]
        )

    def cost_of(run: Run) -> Array:
        each = cost_of_a_stage(path, funnels, run.moved.steps, refinement_of(run))
        return jnp.asarray(run.log_weights.size * each, float)

    def advance(run: Run) -> Run:
        stage_key = random.substream(key, 0, run.num_stages)
        stages_left = (course.budget - run.spent) / cost_of(run)
        beta = _next_beta(run, course.pace, stages_left, run.spent > 0.8 * course.budget)
        ratios = run.moved.walkers.statistic - course.offset
        log_weights = finite(run.log_weights + (beta - run.beta) * ratios, -jnp.inf)
        walkers, log_weights = _resampled(stage_key, run.moved.walkers, log_weights)
        can_move = stages_left >= 1
        step = functools.partial(move, stage_key, path, funnels, beta, refinement_of(run))
        moved = when(can_move, step, run.moved._replace(walkers=walkers))
        shares = jax.nn.softmax(log_weights.ravel())
        in_tail = jnp.sum(shares, where=moved.walkers.statistic.ravel() > course.threshold)
        is_walking = run.beta == 1
        tail_share = run.tail_share + is_walking * (in_tail - run.tail_share) / _WALKS_AVERAGED
        spent = run.spent + can_move * cost_of(run)
        counts = run.num_stages + 1, run.num_walks + is_walking
        spent_walking = run.spent_walking + is_walking * cost_of(run)
        return Run(moved, log_weights, beta, *counts, tail_share, spent, spent_walking)

    def goes_on(run: Run) -> Array:
        is_filling = (run.tail_share > 1.25 * TAIL_SHARE) & (run.num_walks < _MOST_WALKS)
        walks_on = (run.num_walks + 1 <= course.fewest_walks) | is_filling
        return (run.beta < 1) | (walks_on & (run.spent + cost_of(run) <= course.budget))

    return jax.lax.while_loop(goes_on, advance, first)
