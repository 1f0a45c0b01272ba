"""Runs of annealing in rounds: a search, some that tune, those that count, and a last check.

The search starts from the prior. Each later run starts from a reference that was fitted to the
particles before it, at a pace that follows from their spread. Then both are frozen, and runs are
repeated until the error is small enough. Last, the particles walk on, to see whether they drift
into a tail that the runs were too quick for. If they do, the reference is fitted to them, and the
count begins anew. Every round is the same compiled code.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.annealing import population
from jaxnc.auto.annealing.fitting import Clues, fitted_reference
from jaxnc.auto.annealing.funnels import Funnel, cost_of_funnels, find_funnels
from jaxnc.auto.annealing.moves import Steps
from jaxnc.auto.annealing.population import NUM_ISLANDS, Course, Run
from jaxnc.auto.annealing.reference import ReferencePath
from jaxnc.auto.annealing.tally import TAIL_SHARE, Kept, Tally
from jaxnc.numerics.arrays import finite
from jaxnc.runtime.compiling import compiled, compiled_roughly
from jaxnc.runtime.control import on_host, repeat_while, when

# By chance, walks put about this much more in the tail than the runs did.
_NOISE_OF_THE_TAIL = 0.004


class Phase(enum.IntEnum):
    """What the next round does."""

    SEARCH = 0
    TUNE = 1
    COUNT = 2
    VERIFY = 3
    DONE = 4


@dataclasses.dataclass(frozen=True)
class Sizes:
    """What is static in the rounds.

    Attributes:
        budget: The evaluations that they may take.
        usual_budget: Beyond this they go on only while the error is above `tolerated_stderr`.
        trial_share: Of what is left of the budget, the most for a run that does not count.
        counting_share: Of all that is spent, the least for the runs that count.
        island_variance: The variance of an island's log Z to tune for. The mean of such estimates
            has light tails, so more runs then gain as much as slower ones.
        most_mean_weight: If the posterior's importance weights, in units of Z, have a smaller
            mean and none exceeds `most_weight`, a run needs no stages.
        fewest_runs: Of those that count. Their islands give the error bar its own precision.
        fewest_walks: The moves of the last check, after importance sampling and after annealing.
    """

    stderr: float
    budget: float
    usual_budget: float
    island_size: int
    finds_funnels: bool
    tolerated_stderr: float = 0.1
    trial_share: float = 0.3
    counting_share: float = 0.25
    checking_share: float = 0.08
    search_pace: float = 0.5
    first_pace: float = 0.15
    island_variance: float = 0.04
    most_slowing: float = 4.0
    most_tuning_runs: int = 8
    most_mean_weight: float = 3.0
    most_weight: float = 25.0
    fewest_runs: int = 4
    fewest_walks: tuple[int, int] = 12, 24
    tuning_walks: int = 8


class Rounds(NamedTuple):
    """The state between two runs.

    Attributes:
        run: The last one.
        is_direct: Whether runs go in one step with no move, which is importance sampling.
        offset: The last estimate of log Z that did not count.
        floor: The highest value that some earlier run shows log Z to exceed.
        search_ess: The effective number of islands in the last search.
        spent_counting: The evaluations of the runs that count.
        nan_share: That of the last local moves in the posterior which met NaN.
    """

    phase: Array
    path: ReferencePath
    funnels: Funnel | None
    run: Run
    pace: Array
    is_direct: Array
    number: Array
    num_tuned: Array
    offset: Array
    floor: Array
    search_ess: Array
    tally: Tally
    kept: Kept
    spent: Array
    spent_counting: Array
    num_nan: Array
    nan_share: Array

    @property
    def overflow(self) -> Array:
        """After the last check: the share of the posterior that the runs did not reach."""
        return jnp.maximum(self.run.tail_share - TAIL_SHARE - _NOISE_OF_THE_TAIL, 0)


@compiled_roughly
def _begin(path: ReferencePath, sizes: Sizes, spent: Array) -> Rounds:
    density = path.density
    zero = jnp.zeros((), density.dtype)
    run = Run.blank(Steps.first(path.reference.axes[0]), sizes.island_size)
    return Rounds(
        phase=jnp.int32(Phase.SEARCH),
        path=path,
        funnels=Funnel.blank(density) if sizes.finds_funnels else None,
        run=run,
        pace=zero + sizes.search_pace,
        is_direct=jnp.array(False),
        number=jnp.int32(0),
        num_tuned=jnp.int32(0),
        offset=zero,
        floor=zero - jnp.inf,
        search_ess=zero,
        tally=Tally.blank(density.dtype),
        kept=Kept.blank(run),
        spent=jnp.asarray(spent, float),
        spent_counting=jnp.zeros((), float),
        num_nan=jnp.zeros((), float),
        nan_share=zero,
    )


def _refitted(key: PRNGKeyArray, clues: Clues, sizes: Sizes, state: Rounds) -> Rounds:
    """With a reference that is fitted to the last run's particles, and their funnels."""
    path = state.path
    run = state.run
    walkers = run.moved.walkers
    points = walkers.position.reshape(-1, path.density.dim)
    # Islands that disagree have their weights drawn together, or the fit would rest on one.
    logs = run.log_weights.ravel() / jnp.maximum(1, jnp.sqrt(run.island_variance))
    shares = finite(jax.nn.softmax(logs))
    points = jnp.where(shares[:, None] > 0, points, points[jnp.argmax(shares)])
    is_first = state.phase == Phase.SEARCH
    reference, metric = fitted_reference(key, path, clues, points, shares, state.offset, is_first)
    choose = functools.partial(jnp.where, is_first)
    steps = jax.tree.map(choose, Steps.first(metric), run.moved.steps)
    state = state._replace(
        path=path.from_reference(reference), run=run._replace(moved=run.moved._replace(steps=steps))
    )
    if not sizes.finds_funnels:
        return state
    funnels = find_funnels(path.density, points, (walkers.base + walkers.statistic).ravel(), shares)
    return state._replace(funnels=funnels, spent=state.spent + cost_of_funnels(path.density.dim))


def _after_search(state: Rounds, clues: Clues, sizes: Sizes) -> tuple[Array, Array]:
    """The next phase and pace. On a rugged surface, islands that disagree found different modes."""
    cost = state.run.spent
    is_unsettled = clues.is_rugged & (state.search_ess < NUM_ISLANDS / 2)
    is_affordable = state.spent + sizes.most_slowing * cost < sizes.trial_share * sizes.budget
    searches_again = is_unsettled & is_affordable
    phase = jnp.where(sizes.budget - state.spent < 2 * cost, Phase.COUNT, Phase.TUNE)
    pace = jnp.where(searches_again, state.pace / sizes.most_slowing, sizes.first_pace)
    return jnp.where(searches_again, Phase.SEARCH, phase), pace


def _after_tuning(state: Rounds, sizes: Sizes) -> tuple[Array, Array]:
    """The next phase and pace. The variance of an island falls in proportion to the pace."""
    variance = state.run.island_variance
    cost = state.run.spent - state.run.spent_walking
    wanted = jnp.maximum(variance / sizes.island_variance, 1)
    # A run may cost more than the last did, so a part of the budget is kept back.
    possible = 0.7 * (sizes.budget - state.spent) / cost
    tolerable = 2 * variance / NUM_ISLANDS / sizes.tolerated_stderr**2
    usual = (sizes.usual_budget - state.spent) / cost
    affordable = jnp.minimum(jnp.maximum(jnp.maximum(usual, tolerable), 1), possible)
    slowing = jnp.minimum(wanted, sizes.most_slowing)
    is_last_chance = affordable < 3 * slowing
    slowing = jnp.where(is_last_chance, jnp.minimum(wanted, affordable), slowing)
    is_tuned = ((wanted < 2) & (state.num_tuned > 1)) | (state.num_tuned >= sizes.most_tuning_runs)
    phase = jnp.where(is_tuned | is_last_chance | state.is_direct, Phase.COUNT, Phase.TUNE)
    return phase, state.pace / slowing.astype(state.pace.dtype)


def _after_counting(state: Rounds, sizes: Sizes) -> Array:
    """The next phase."""
    stderr = state.tally.stderr
    is_enough = state.tally.num_islands >= sizes.fewest_runs * NUM_ISLANDS
    # A short count would more often stop before it met its heavier weights than after.
    is_long = state.spent_counting >= sizes.counting_share * state.spent
    is_enough &= is_long | (stderr <= sizes.stderr / 2)
    is_reached = is_enough & (stderr <= 0.9 * sizes.stderr)
    is_content = (state.spent > sizes.usual_budget) & (stderr < sizes.tolerated_stderr)
    is_spent = state.spent + 1.2 * state.run.spent > (1 - sizes.checking_share) * sizes.budget
    is_empty = state.tally.log_sum == -jnp.inf
    return jnp.where(is_reached | is_content | is_spent | is_empty, Phase.VERIFY, Phase.COUNT)


def _needs_no_annealing(run: Run, log_z: Array, sizes: Sizes) -> Array:
    """Whether the posterior's particles all lie where the run's reference has its fair share.

    The mean of their importance weights is one more than the relative variance of such weights.
    """
    shares = jax.nn.softmax(run.log_weights)
    weights = jnp.where(shares > 0, jnp.exp(run.moved.walkers.statistic - log_z), 0)
    mean = jnp.mean(jnp.sum(shares * weights, axis=1))
    is_even = (mean < sizes.most_mean_weight) & (weights.max() < sizes.most_weight)
    return is_even & (run.island_variance < 1)


def _learnt(key: PRNGKeyArray, clues: Clues, sizes: Sizes, state: Rounds) -> Rounds:
    """The state after a run that does not count."""
    own = Tally.of(state.run.island_log_z)
    log_z = state.offset + own.log_mean
    # An unbiased estimate exceeds Z 10,000 times over less than once in 10,000, whatever its error.
    floor = log_z + jnp.log(jnp.maximum(1 - 6 * own.stderr, 1e-4))
    was_searching = state.phase == Phase.SEARCH
    state = state._replace(
        offset=finite(log_z, state.offset),
        floor=jnp.fmax(state.floor, floor),
        is_direct=~was_searching & _needs_no_annealing(state.run, log_z, sizes),
        num_tuned=state.num_tuned + ~was_searching,
        search_ess=jnp.where(was_searching, finite(own.ess), state.search_ess),
    )
    choose = functools.partial(jnp.where, was_searching)
    options = _after_search(state, clues, sizes), _after_tuning(state, sizes)
    phase, pace = jax.tree.map(choose, *options)
    # A reference that needs no annealing is kept as it is.
    refits = (phase != Phase.SEARCH) & ~state.is_direct
    state = when(refits, functools.partial(_refitted, key, clues, sizes), state)
    return state._replace(phase=phase.astype(jnp.int32), pace=pace)


def _counted(sizes: Sizes, state: Rounds) -> Rounds:
    """The state after a run that counts."""
    state = state._replace(
        tally=state.tally.plus(Tally.of(state.run.island_log_z)),
        kept=state.kept.with_run(state.run, state.number),
        spent_counting=state.spent_counting + state.run.spent,
    )
    return state._replace(phase=_after_counting(state, sizes).astype(jnp.int32))


def _begins_anew(state: Rounds, sizes: Sizes) -> Array:
    """Whether the last check found mass that spoils the error, with room to go round again."""
    is_spoilt = jnp.hypot(state.tally.stderr, state.overflow) > sizes.stderr
    has_room = state.spent < sizes.trial_share * jnp.minimum(sizes.usual_budget, sizes.budget)
    return is_spoilt & (state.overflow > sizes.stderr / 3) & has_room


def _uncounted(state: Rounds) -> Rounds:
    return state._replace(
        tally=Tally.blank(state.pace.dtype),
        kept=Kept.blank(state.run),
        spent_counting=jnp.zeros_like(state.spent),
    )


def _course(state: Rounds, sizes: Sizes) -> Course:
    """That of the next round."""
    left = sizes.budget - state.spent
    is_verifying = state.phase == Phase.VERIFY
    for_checking = jnp.maximum(sizes.checking_share * sizes.budget, state.spent)
    is_one_step = state.is_direct | (state.phase == Phase.DONE)
    budget = jnp.select(
        [is_verifying, is_one_step, state.phase == Phase.COUNT],
        [jnp.minimum(left, for_checking), 0, left],
        sizes.trial_share * left,
    )
    # A run that tunes walks on too, so that the next reference is fitted to the tails as well.
    affordable = sizes.checking_share * sizes.budget * state.run.num_stages / state.run.spent / 4
    fewest_walks = jnp.select(
        [is_verifying, state.phase == Phase.TUNE],
        [
            jnp.where(state.is_direct, *sizes.fewest_walks),
            jnp.minimum(affordable, sizes.tuning_walks),
        ],
    )
    no_tail = jnp.full_like(state.offset, jnp.inf)
    threshold = when(is_verifying, lambda _: state.kept.tail_threshold, no_tail)
    return Course(state.pace, state.offset, budget, fewest_walks, threshold)


@compiled
def _advance(key: PRNGKeyArray, state: Rounds, clues: Clues, sizes: Sizes, goal: Array) -> Rounds:
    # Under `vmap`, a replicate that waits goes through the others' rounds, and must not slow them.
    state = state._replace(phase=jnp.where(state.phase < goal, state.phase, Phase.DONE))
    start_key, run_key, fit_key = jax.random.split(jax.random.fold_in(key, state.number), 3)
    phase = state.phase
    start = functools.partial(population.restarted, start_key, state.path)
    first = when(phase != Phase.VERIFY, start, state.run.resumed())
    run = population.anneal(run_key, state.path, state.funnels, first, _course(state, sizes))
    met_nan = jnp.mean(run.moved.met_nan, where=run.log_weights > -jnp.inf, dtype=state.pace.dtype)
    state = state._replace(
        run=run,
        number=state.number + 1,
        spent=state.spent + run.spent,
        num_nan=state.num_nan + run.moved.num_nan,
        nan_share=jnp.where(run.spent > run.log_weights.size, finite(met_nan), state.nan_share),
    )
    state = when(phase == Phase.COUNT, functools.partial(_counted, sizes), state)
    learns = (phase < Phase.COUNT) | ((phase == Phase.VERIFY) & _begins_anew(state, sizes))
    state = when(learns, lambda x: _learnt(fit_key, clues, sizes, _uncounted(x)), state)
    is_done = (phase == Phase.VERIFY) & ~learns
    return state._replace(phase=jnp.where(is_done, Phase.DONE, state.phase))


def run_rounds(
    key: PRNGKeyArray, path: ReferencePath, clues: Clues, sizes: Sizes, spent: Array
) -> Rounds:
    """All rounds, after `spent` evaluations. The reference of the `path` is that of the search."""

    def reach(both: tuple[Any, Rounds]) -> tuple[Any, Rounds]:
        """Replicates begin each late phase together, or every round would cost as the dearest."""
        goal, state = both
        is_short = lambda state: on_host(state.phase) < on_host(goal)
        return goal + 1, repeat_while(
            is_short, lambda x: _advance(key, x, clues, sizes, goal), state
        )

    first = np.int32(Phase.COUNT), _begin(path, sizes, spent)
    return repeat_while(lambda both: both[0] <= int(Phase.DONE), reach, first)[1]
