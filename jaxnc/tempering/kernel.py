"""One scan of parallel tempering: local moves on every rung, then swaps."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc import Move, TemperedPath, Tuning, Walkers
from jaxnc.mcmc.moves import metropolis_hastings
from jaxnc.mcmc.tuning import MAX_DENSE_DIM, unit_scale
from jaxnc.numerics.arrays import where_rows
from jaxnc.proposals import Proposal
from jaxnc.runtime.control import unfused_loop
from jaxnc.tempering.swaps import Swaps, even_odd_swaps, partner_rows, weighted_swap

# A ladder that tunes its length is moved in blocks of this many rungs, so that its unused rungs
# cost nothing and a new length compiles nothing.
RUNG_BLOCK = 4


class Ladder(eqx.Module):
    """Inverse temperatures from cold to hot, with each rung's tuning.

    Attributes:
        num_active: How many rungs are in use, a multiple of four; None if all are.
        reaches_reference: Whether the hottest rung has β = 0, where it takes independent draws.
        jumps: An independence proposal that the coldest rung tries once in each scan.
    """

    betas: Float[Array, " rungs"]
    log_step_sizes: Float[Array, " rungs"]
    scales: Float[Array, "rungs dim *dim"]
    num_active: Int[Array, ""] | None = None
    reaches_reference: bool = eqx.field(static=True, default=False)
    jumps: Proposal | None = None

    @classmethod
    def of(cls, betas: ArrayLike, density: Density, move: Move) -> "Ladder":
        """Rungs at `betas`, falling from one, with the steps that suit a standard normal."""
        betas = jnp.asarray(betas, density.dtype)
        dim = density.dim
        dense = dim <= MAX_DENSE_DIM and move.target_acceptance is not None
        unit = unit_scale(dim, density.dtype, dense)
        steps = jnp.full_like(betas, math.log(move.initial_step_size(dim)))
        return cls(betas, steps, jnp.broadcast_to(unit, (len(betas), *unit.shape)))

    @property
    def num_rungs(self) -> Array | int:
        """The number of rungs in use."""
        return len(self.betas) if self.num_active is None else self.num_active


class TemperingState(NamedTuple):
    """Independent ladders of walkers; `descending` marks those that last touched the hot end."""

    walkers: Walkers
    descending: Bool[Array, "rungs chains"]
    num_scans: Int[Array, ""]

    @classmethod
    def init(
        cls, path: TemperedPath, positions: Float[Array, "rungs chains dim"]
    ) -> "TemperingState":
        """The state at `positions`."""
        walkers, _ = path.evaluate(positions)
        return cls(walkers, jnp.zeros(positions.shape[:2], bool), jnp.zeros((), jnp.int32))


class Exploration(NamedTuple):
    """What the local moves of a scan did. `nan_example` is valid if `num_nan` is positive."""

    acceptance: Float[Array, " rungs"]
    num_evaluations: Int[Array, ""]
    num_nan: Int[Array, ""]
    nan_example: Float[Array, " dim"]

    def noting(self, is_nan: Array, proposals: Array, cost: ArrayLike) -> "Exploration":
        """Add the cost and any NaN of a batch of evaluations."""
        flat = is_nan.ravel()
        count = jnp.sum(is_nan, dtype=jnp.int32)
        example = proposals.reshape(flat.size, -1)[jnp.argmax(flat)]
        return Exploration(
            self.acceptance,
            self.num_evaluations + jnp.asarray(cost * flat.size, jnp.int32),
            self.num_nan + count,
            jnp.where(count > 0, example, self.nan_example),
        )


class StepInfo(NamedTuple):
    """The local moves, the rung that each state came from, and the round trips that ended."""

    moves: Exploration
    source: Int[Array, "rungs chains"]
    swap_proposed: Bool[Array, "rungs chains"]
    round_trips: Int[Array, ""]


def _explore(
    key: PRNGKeyArray, path: TemperedPath, move: Move, ladder: Ladder, walkers: Walkers, count: int,
    all_at_once: bool,
) -> tuple[Walkers, Exploration]:  # fmt: skip
    size = len(ladder.betas) if ladder.num_active is None else RUNG_BLOCK

    def moved_block(block: Array | int, walkers: Walkers, report: Exploration) -> tuple:
        """The block's own walkers and acceptance, and the report with its counts added."""
        cut = lambda x: jax.lax.dynamic_slice_in_dim(x, block * size, size)
        betas, steps, scales = (
            cut(x)[:, None] for x in (ladder.betas, ladder.log_step_sizes, ladder.scales)
        )
        tuning = Tuning(jnp.exp(steps), scales, ladder.scales.ndim == 3)

        def move_once(index: Array | int, inner: tuple[Walkers, Exploration, Array]) -> tuple:
            moved, report, acceptance = inner
            step_key = jax.random.fold_in(key, block * count + index)
            moved, info = move.step(step_key, path, moved, betas, tuning)
            report = report.noting(info.is_nan, info.proposal, info.num_evaluations)
            return moved, report, acceptance + jnp.mean(info.acceptance, axis=1) / count

        inner = (jax.tree.map(cut, walkers), report, jnp.zeros(size, betas.dtype))
        return unfused_loop(count, move_once, inner)

    def move_block(block: Array | int, carry: tuple[Walkers, Exploration]) -> tuple:
        paste = lambda x, part: jax.lax.dynamic_update_slice_in_dim(x, part, block * size, 0)
        moved, report, acceptance = moved_block(block, *carry)
        report = report._replace(acceptance=paste(report.acceptance, acceptance))
        return jax.tree.map(paste, carry[0], moved), report

    zero = jnp.zeros((), jnp.int32)
    blank = Exploration(
        jnp.zeros_like(ladder.betas), zero, zero, jnp.zeros_like(walkers.position[0, 0])
    )
    if ladder.num_active is None:
        return move_block(0, (walkers, blank))
    if not all_at_once:
        return jax.lax.fori_loop(0, ladder.num_active // size, move_block, (walkers, blank))
    blocks = jnp.arange(len(ladder.betas) // size, dtype=jnp.int32)
    moved, reports, acceptance = jax.vmap(moved_block, (0, None, None))(blocks, walkers, blank)
    joined = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (moved, acceptance))
    active = blocks < ladder.num_active // size
    moved, acceptance = where_rows(jnp.repeat(active, size), joined, (walkers, blank.acceptance))
    cost, num_nan = (jnp.sum(x * active, dtype=jnp.int32) for x in reports[1:3])
    example = reports.nan_example[jnp.argmax(reports.num_nan * active)]
    return moved, Exploration(acceptance, cost, num_nan, example)


def _permute(values: Array, source: Array) -> Array:
    return values.at[source, jnp.arange(source.shape[1])].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _exchange(values: Array, source: Array, parity: Array) -> Array:
    """`_permute` for even–odd swaps. All chains share the partners, so whole rows are read."""
    stays = source == jnp.arange(len(source), dtype=source.dtype)[:, None]
    stays = stays.reshape(*stays.shape, *[1] * (values.ndim - 2))
    return jnp.where(stays, values, partner_rows(values, parity))


def tempering_step(
    key: PRNGKeyArray,
    state: TemperingState,
    path: TemperedPath,
    ladder: Ladder,
    move: Move,
    swaps: Swaps = "even-odd",
    num_moves: int = 1,
) -> tuple[TemperingState, StepInfo]:
    """Move every rung `num_moves` times, then swap. Each rung's density is left invariant.

    `swaps` takes the same values as in `ParallelTempering`.
    """
    return scan_once(key, state, path, ladder, move, swaps, num_moves, all_at_once=False)


def scan_once(
    key: PRNGKeyArray, state: TemperingState, path: TemperedPath, ladder: Ladder, move: Move,
    swaps: Swaps, num_moves: int, *, all_at_once: bool,
) -> tuple[TemperingState, StepInfo]:  # fmt: skip
    """`tempering_step`. With `all_at_once`, unused rungs move too, and are then put back."""
    move_key, reference_key, swap_key, jump_key, accept_key = jax.random.split(key, 5)
    walkers, report = _explore(move_key, path, move, ladder, state.walkers, num_moves, all_at_once)
    hottest = ladder.num_rungs - 1
    num_chains = state.descending.shape[1]
    if ladder.reaches_reference:
        fresh, is_nan = path.evaluate(path.sample_reference(reference_key, num_chains))
        walkers = jax.tree.map(lambda x, new: x.at[hottest].set(new), walkers, fresh)
        report = report.noting(is_nan, fresh.position, 1)
    if ladder.jumps is not None:
        cold = walkers.take(0)
        position = ladder.jumps.sample(jump_key, num_chains)
        back, forth = jnp.split(ladder.jumps.log_prob(jnp.vstack([cold.position, position])), 2)
        cold, jump = metropolis_hastings(accept_key, path, cold, 1.0, position, back - forth)
        walkers = jax.tree.map(lambda x, new: x.at[0].set(new), walkers, cold)
        report = report.noting(jump.is_nan, position, 1)

    rungs = jnp.arange(len(ladder.betas), dtype=jnp.int32)[:, None]
    log_ratios = walkers.statistic
    even_odd = isinstance(swaps, str) and swaps == "even-odd"
    if even_odd or len(rungs) == 1:
        source, proposed = even_odd_swaps(
            swap_key, state.num_scans, ladder.betas, ladder.num_rungs, log_ratios
        )
        swap = lambda values: _exchange(values, source, state.num_scans)
    else:
        source, proposed = weighted_swap(
            swap_key, swaps, ladder.betas, ladder.num_rungs, walkers.position, log_ratios
        )
        swap = lambda values: _permute(values, source)
    walkers, descending = jax.tree.map(swap, (walkers, state.descending | (rungs == hottest)))
    info = StepInfo(report, source, proposed, jnp.sum(descending[0], dtype=jnp.int32))
    return TemperingState(walkers, descending & (rungs > 0), state.num_scans + 1), info
