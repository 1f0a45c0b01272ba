"""Running parallel tempering in compiled chunks: warm-up in doubling rounds, then frozen."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc import Move, TemperedPath
from jaxnc.mcmc.adaptation import settling_gain
from jaxnc.mcmc.hmc import without_waits
from jaxnc.proposals import Proposal
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import State, by_platform, cheap_branch, switch
from jaxnc.tempering.kernel import RUNG_BLOCK, Ladder, TemperingState, scan_once
from jaxnc.tempering.ladder import Round, refit_scales, respace
from jaxnc.tempering.swaps import Swaps, neighbour_acceptance

# Enough for R-hat to compare, and few enough for each to be long.
DEFAULT_CHAINS = 4
# Chunks drive the progress bar, and their means give the stepping stones' error.
_NUM_CHUNKS = 32
# Rounds double in length; one shorter than the minimum would tune on noise.
_NUM_ROUNDS = 5
_MIN_ROUND = 8
# With more arithmetic in a step of all walkers, waiting for the host costs little.
_MOST_STRAIGHT_WORK = 2**25


class RunState(eqx.Module):
    """Everything that a run needs in order to go on: `Samples.state`."""

    state: TemperingState
    ladder: Ladder
    reference: Proposal | None
    from_prior: bool = eqx.field(static=True)

    def path(self, density: Density) -> TemperedPath:
        """The path that these walkers are on."""
        return TemperedPath(density, "prior" if self.from_prior else self.reference)


class Start(NamedTuple):
    """A run that is ready to go, and what setting it up cost."""

    key: PRNGKeyArray
    move: Move
    state: RunState
    first_round: Round
    num_evaluations: Array


class Settings(NamedTuple):
    """What stays fixed during a run. A record is one draw from each cold chain."""

    move: Move
    swaps: Swaps
    num_moves: int
    scans_per_record: int | Array
    records_per_chunk: int
    tune_steps: bool
    tune_ladder: bool
    record_swaps: bool
    straight: bool = False

    def branch(self, condition: Array, if_true: Callable[[], State], otherwise: State) -> State:
        """A choice, which a `straight` run makes without waiting for the host."""
        return (cheap_branch if self.straight else jax.lax.cond)(
            condition, if_true, lambda: otherwise
        )


class Tally(NamedTuple):
    """One chunk's draws, and its sums and means."""

    positions: Float[Array, "records chains dim"]
    log_densities: Float[Array, "records chains"]
    log_stones: Float[Array, "pairs chains"]
    ratio_means: Float[Array, "rungs chains"]
    ratio_variances: Float[Array, "rungs chains"]
    finite_shares: Float[Array, "rungs chains"]
    rejections: Float[Array, " pairs"]
    counts: dict[str, Array]
    nan_example: Float[Array, " dim"]
    swap_history: Array | None


def count_chains(num_chains: int | None, num_draws: int) -> int:
    """The number of chains that share `num_draws` draws: by default four, if that divides them."""
    num_chains = num_chains or math.gcd(num_draws, DEFAULT_CHAINS)
    if num_draws % num_chains or num_draws < 4 * num_chains:
        raise ValueError(
            f"num_draws must be a multiple of the {num_chains} chains, and at least "
            f"{4 * num_chains}; it is {num_draws}."
        )
    return num_chains


def chunk_length(num_records: int) -> int:
    """Records in a chunk: about a 32nd of the run, and a divisor of it if one is near."""
    ideal = -(-num_records // _NUM_CHUNKS)
    return next((n for n in range(ideal, 2 * ideal + 1) if num_records % n == 0), ideal)


def _adapt(
    run: RunState,
    sums: Round,
    acceptance: Array,
    record: Array,
    warmup: ArrayLike,
    settings: Settings,
) -> tuple[RunState, Round]:
    """One record's worth of warm-up."""
    ladder = run.ladder
    move = settings.move
    if settings.tune_steps:
        steps = move.adapt(ladder.log_step_sizes, acceptance, settling_gain(record))
        ladder = dataclasses.replace(ladder, log_step_sizes=steps)
    run, sums = dataclasses.replace(run, ladder=ladder), sums.add(ladder, run.state.walkers)

    def end_round() -> tuple[RunState, Round]:
        ladder = run.ladder
        state = run.state
        if settings.tune_steps and move.target_acceptance is not None:
            sweep = move.sweep_length(sums.origin.shape[1])
            ladder = refit_scales(
                ladder, sums, settings.scans_per_record * settings.num_moves / sweep
            )
        if settings.tune_ladder:
            ladder, nearest = respace(ladder, sums)
            # The hot rung's state may have zero likelihood, which no other rung may hold.
            nearest = jnp.minimum(nearest, run.ladder.num_rungs - 1 - ladder.reaches_reference)
            state = state._replace(
                walkers=state.walkers.take(nearest), descending=state.descending[nearest]
            )
        return dataclasses.replace(run, state=state, ladder=ladder), Round.begin(
            ladder, state.walkers
        )

    # Rounds double in length, and the last quarter of the warm-up tunes only the step sizes.
    ends = (3 * jnp.asarray(warmup) // 4) >> jnp.arange(_NUM_ROUNDS)
    is_end = jnp.any((record + 1 == ends) & (ends >= _MIN_ROUND))
    return settings.branch(is_end, end_round, (run, sums))


def _summarise(run: RunState, outputs: tuple, totals: tuple[dict, Array]) -> Tally:
    positions, log_densities, log_ratios, history = outputs
    betas = run.ladder.betas
    finite = jnp.isfinite(log_ratios)
    stones = (betas[:-1] - betas[1:])[:, None] * log_ratios[:, 1:]
    stones = jnp.where(finite[:, 1:], stones, -jnp.inf)
    return Tally(
        positions,
        log_densities,
        jax.nn.logsumexp(stones, axis=0) - jnp.log(len(stones)),
        jnp.nan_to_num(jnp.mean(log_ratios, axis=0, where=finite)),
        jnp.nan_to_num(jnp.var(log_ratios, axis=0, where=finite)),
        jnp.mean(finite, axis=0, dtype=betas.dtype),
        1 - jnp.mean(neighbour_acceptance(betas, log_ratios), axis=(0, 2)),
        *totals,
        history,
    )


def _chunk(
    key: PRNGKeyArray,
    density: Density,
    settings: Settings,
    carry: tuple[RunState, Round],
    chunk: ArrayLike,
    warmup: ArrayLike,
) -> tuple[tuple[RunState, Round], Tally]:
    first, _ = carry
    path = first.path(density)

    def scan(_: ArrayLike, inner: tuple) -> tuple:
        run, (counts, example), _, _ = inner
        state, info = scan_once(
            jax.random.fold_in(key, run.state.num_scans), run.state, path, run.ladder,
            settings.move, settings.swaps, settings.num_moves, all_at_once=settings.straight,
        )  # fmt: skip
        moved = info.source != jnp.arange(len(info.source))[:, None]
        found = {
            "moves_accepted": info.moves.acceptance,
            "swaps_proposed": jnp.sum(info.swap_proposed, axis=1),
            "swaps_accepted": jnp.sum(moved, axis=1),
            "round_trips": info.round_trips,
            "num_evaluations": info.moves.num_evaluations,
            "num_nan": info.moves.num_nan,
            "num_scans": 1,
        }
        counts = {
            name: total + jnp.asarray(found[name], total.dtype) for name, total in counts.items()
        }
        example = jnp.where(info.moves.num_nan > 0, info.moves.nan_example, example)
        return (
            dataclasses.replace(run, state=state),
            (counts, example),
            info.moves.acceptance,
            info.source,
        )

    def record(outer: tuple, index: Array) -> tuple[tuple, tuple]:
        run, sums, totals = outer
        inner = (run, totals, run.ladder.betas, jnp.zeros(run.state.descending.shape, jnp.int32))
        if isinstance(settings.scans_per_record, int) and settings.scans_per_record == 1:
            run, totals, acceptance, source = scan(0, inner)
        else:
            run, totals, acceptance, source = jax.lax.fori_loop(
                0, settings.scans_per_record, scan, inner
            )
        position, (base, log_ratios) = run.state.walkers
        history = source.astype(jnp.int16) if settings.record_swaps else None
        if settings.tune_steps or settings.tune_ladder:
            adapt = lambda: _adapt(run, sums, acceptance, index, warmup, settings)
            run, sums = settings.branch(index < warmup, adapt, (run, sums))
        return (run, sums, totals), (position[0], base[0] + log_ratios[0], log_ratios, history)

    by_rung = jnp.zeros_like(first.ladder.betas)
    zero = jnp.zeros((), jnp.int32)
    counts = dict.fromkeys(("moves_accepted", "swaps_proposed", "swaps_accepted"), by_rung)
    counts |= dict.fromkeys(("round_trips", "num_nan", "num_scans"), zero)
    counts["num_evaluations"] = jnp.zeros((), float)
    indices = chunk * settings.records_per_chunk + jnp.arange(
        settings.records_per_chunk, dtype=jnp.int32
    )
    totals = counts, jnp.zeros(density.dim, density.dtype)
    (run, sums, totals), outputs = jax.lax.scan(record, (*carry, totals), indices)
    return (run, sums), _summarise(run, outputs, totals)


@compiled
def run_chunk(
    key: PRNGKeyArray,
    density: Density,
    settings: Settings,
    carry: tuple[RunState, Round],
    chunk: ArrayLike,
    warmup: ArrayLike,
) -> tuple[tuple[RunState, Round], Tally]:
    """Run chunk number `chunk` of a run whose first `warmup` records adapt.

    An accelerator chooses once between two straight courses: one for any chunk, and a shorter one
    for a frozen ladder with short trajectories. Both give what a CPU's branches and loops give.
    """
    course = lambda settings: lambda: _chunk(key, density, settings, carry, chunk, warmup)
    ladder = carry[0].ladder
    work = density.work * carry[0].state.descending.size
    if (
        density.hosted
        or work > _MOST_STRAIGHT_WORK
        or not isinstance(settings.scans_per_record, int)
    ):
        return course(settings)()

    def straight() -> tuple[tuple[RunState, Round], Tally]:
        used = jnp.arange(len(ladder.betas)) < ladder.num_rungs
        sizes = jnp.where(used, jnp.exp(ladder.log_step_sizes), jnp.inf)
        together = len(sizes) if ladder.num_active is None else RUNG_BLOCK
        long, short, is_short = without_waits(settings.move, sizes.reshape(-1, together))
        frozen = settings._replace(move=short, tune_steps=False, tune_ladder=False, straight=True)
        courses = [
            jax.jit(course(x)) for x in (settings._replace(move=long, straight=True), frozen)
        ]
        return switch(
            jnp.int32(is_short & (jnp.asarray(chunk) * settings.records_per_chunk >= warmup)),
            courses,
        )

    return by_platform(course(settings), straight)
