"""From the options of `ParallelTempering` to a finished run."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc import Move, RandomWalk, TemperedPath
from jaxnc.mcmc.defaults import choose_move
from jaxnc.mcmc.tuning import MAX_DENSE_DIM
from jaxnc.numerics.linalg import safe_cholesky
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import scan_with_progress
from jaxnc.tempering.driver import RunState, Settings, Start, chunk_length, count_chains, run_chunk
from jaxnc.tempering.kernel import RUNG_BLOCK, Ladder, TemperingState
from jaxnc.tempering.ladder import Round, ladder_from_survey
from jaxnc.tempering.options import TemperingOptions
from jaxnc.tempering.report import Run, report_run
from jaxnc.tempering.start import fit_jumps, resolve_path, survey_path


def _fixed_temperatures(sampler: TemperingOptions) -> tuple[float, ...] | None:
    return (1.0,) if sampler.num_rungs == 1 else sampler.temperatures


def _given_ladder(
    sampler: TemperingOptions, density: Density, move: Move, temperatures: tuple[float, ...]
) -> Ladder:
    count = len(temperatures)
    dim = density.dim
    dtype = density.dtype
    ladder = Ladder.of(1 / np.array(temperatures), density, move)
    if sampler.covariances is not None:
        given = sampler.covariances.astype(dtype)
        if given.shape not in ((count,), (count, dim, dim)):
            raise ValueError(
                f"covariances must have shape ({count},) or ({count}, {dim}, {dim}), one for "
                f"each temperature, not {given.shape}."
            )
        scales = (
            safe_cholesky(given)
            if given.ndim == 3
            else jnp.sqrt(given)[:, None] * jnp.ones(dim, dtype)
        )
        ladder = dataclasses.replace(ladder, log_step_sizes=jnp.zeros(count, dtype), scales=scales)
    return dataclasses.replace(ladder, reaches_reference=temperatures[-1] == math.inf)


def _first_positions(
    sampler: TemperingOptions, key: PRNGKeyArray, density: Density, rungs: int, chains: int
) -> Array:
    shape = (rungs, chains, density.dim)
    if sampler.init is not None:
        points = jax.tree.map(jnp.asarray, sampler.init)
        if any(leaf.shape[:1] != (rungs,) for leaf in jax.tree.leaves(points)):
            raise ValueError(f"init needs a leading axis of length {rungs}, one point a rung.")
        return jnp.broadcast_to(jax.vmap(density.unconstrain)(points)[:, None], shape)
    if density.has_prior:
        return density.sample_prior(key, rungs * chains).reshape(shape)
    return jnp.broadcast_to(density.start(), shape)


@compiled
def _start(
    sampler: TemperingOptions, key: PRNGKeyArray, density: Density, num_chains: int, budget: float
) -> Start:
    move_key, start_key, jump_key, run_key = jax.random.split(key, 4)
    move = choose_move(
        move_key, sampler.move if sampler.covariances is None else RandomWalk(), density
    )
    temperatures = _fixed_temperatures(sampler)
    cost = jnp.zeros((), float)
    finite = temperatures is not None and temperatures[-1] < math.inf
    kind = resolve_path(sampler.path, density, finite_temperatures=finite)
    powers = isinstance(kind, str) and kind == "powers"
    if sampler.state is not None:
        path = sampler.state.path(density)
        ladder = sampler.state.ladder
        state = sampler.state.state
        if state.walkers.position.shape[2] != density.dim:
            raise ValueError("state comes from a target of another dimension. Leave it out.")
        # Cached densities would be stale if the target's data have changed since.
        state = state._replace(walkers=path.evaluate(state.walkers.position)[0])
    elif temperatures is None or (isinstance(kind, str) and kind == "fitted"):
        path, survey = survey_path(
            start_key, density, kind, move,
            population=max(sampler.population, num_chains), num_kept=num_chains,
            search_scale=sampler.search_scale, hottest_beta=powers / sampler.max_temperature,
            budget=budget,
        )  # fmt: skip
        slots = (
            len(temperatures or ())
            or sampler.num_rungs
            or sampler.max_rungs // RUNG_BLOCK * RUNG_BLOCK
        )
        ladder, walkers = ladder_from_survey(
            survey, slots, not (temperatures or sampler.num_rungs), not powers
        )
        ladder = (
            ladder if temperatures is None else _given_ladder(sampler, density, move, temperatures)
        )
        if sampler.jumps and not density.discrete and density.dim <= MAX_DENSE_DIM:
            jumps, climbing = fit_jumps(
                jump_key, density, kind, survey.population.position, sampler.search_scale
            )
            ladder = dataclasses.replace(ladder, jumps=jumps)
            cost = cost + climbing
        state = TemperingState(walkers, jnp.zeros((slots, num_chains), bool), jnp.int32(0))
        cost += survey.num_evaluations
    else:
        if powers and not finite:
            raise ValueError('An infinite temperature needs a reference. Change path="powers".')
        path = TemperedPath(density, None if powers else kind)
        ladder = _given_ladder(sampler, density, move, temperatures)
        state = TemperingState.init(
            path, _first_positions(sampler, start_key, density, len(temperatures), num_chains)
        )
        cost += state.descending.size
    from_prior = isinstance(path.reference, str)
    run = RunState(state, ladder, None if from_prior else path.reference, from_prior)  # type: ignore[arg-type]
    return Start(run_key, move, run, Round.begin(ladder, state.walkers), cost)


def given_chains(sampler: TemperingOptions) -> int | None:
    """The number of ladders, if the options or the state to continue from fix it."""
    return sampler.num_chains if sampler.state is None else sampler.state.state.descending.shape[1]


def start_run(
    sampler: TemperingOptions,
    key: PRNGKeyArray,
    density: Density,
    num_draws: int,
    budget: float = math.inf,
) -> Start:
    """Set up a run of `num_draws` draws, with this `budget` for its survey."""
    return _start(sampler, key, density, count_chains(given_chains(sampler), num_draws), budget)


def run_from(
    sampler: TemperingOptions,
    start: Start,
    density: Density,
    num_draws: int,
    thinning: int | Array,
    *,
    warm_up: bool,
) -> Run:
    """Sample in unconstrained space. `thinning` may be traced."""
    num_records = num_draws // start.state.state.descending.shape[1]
    length = chunk_length(num_records)
    warm_chunks = warm_up * -(-sampler.num_warmup // (sampler.thinning * length))
    sweep = 1 if sampler.covariances is not None else start.move.sweep_length(density.dim)
    settings = Settings(
        start.move,
        sampler.swaps,
        sampler.num_moves or sweep,
        thinning,
        length,
        tune_steps=sampler.covariances is None,
        tune_ladder=_fixed_temperatures(sampler) is None,
        record_swaps=sampler.record_swaps,
    )
    warmup = np.int32(warm_chunks * length)
    (state, _), tallies = scan_with_progress(
        lambda carry, chunk: run_chunk(start.key, density, settings, carry, chunk, warmup),
        (start.state, start.first_round),
        warm_chunks + -(-num_records // length),
        "tempering",
    )
    return report_run(density, state, tallies, warm_chunks, num_records, start.num_evaluations)
