"""Tempering for `Auto(sampler=...)`: a run that fits its budget, and grows until it is enough."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.core.status import Flag
from jaxnc.mcmc import HMC
from jaxnc.mcmc.climbers import cost_of_climbing
from jaxnc.mcmc.defaults import default_move
from jaxnc.runtime import progress
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.runtime.control import on_host, repeat_while
from jaxnc.tempering import ParallelTempering
from jaxnc.tempering.driver import DEFAULT_CHAINS
from jaxnc.tempering.launch import given_chains, run_from, start_run
from jaxnc.tempering.report import Run
from jaxnc.tempering.stepping_stone import require_reference

# A longer run is thinned to as many draws.
_MOST_DRAWS = 8000
_FEWEST_DRAWS = 800
# Enough for a mode of weight 1% to be visited several times.
_WANTED_ESS = 600
_WANTED_ROUND_TRIPS = 100
# For sizing the first run, before the ladder is known.
_TYPICAL_RUNGS = 16
# Of a budget that the user set, the most that a first run can take. The survey has the rest.
_FIRST_RUN_SHARE = 0.76
# Smaller and smaller populations, ladders and trajectories, for such a budget.
_ECONOMIES = (2**30, 2**30, 2**30), (256, 32, 10), (128, 24, 6), (96, 16, 4), (64, 8, 3)


class _Attempt(NamedTuple):
    run: Run
    next_thinning: Array


@compiled_roughly
def _next_thinning(run: Run, thinning: Array, stderr: float, budget: float) -> Array:
    """How much longer the next run should be; zero if there should be none."""
    trips = jnp.maximum(run.diagnostics["round_trips"], 1)
    cost = run.diagnostics["evaluations_after_warmup"]
    shortfall = jnp.maximum(
        _WANTED_ROUND_TRIPS / trips, _WANTED_ESS / jnp.nanmin(run.diagnostics["ess"])
    )
    shortfall = jnp.maximum(shortfall, (run.diagnostics["stepping_stone_stderr"] / stderr) ** 2)
    affordable = (budget - run.num_evaluations) / cost
    longer = jnp.floor(thinning * jnp.minimum(jnp.clip(1.5 * shortfall, 2, 50), affordable))
    hopeless = run.status.has(Flag.NOT_CONVERGED)
    return jnp.where((shortfall > 1) & (longer >= 2 * thinning) & ~hopeless, longer, 0).astype(
        jnp.int32
    )


def _most_cost(sampler: ParallelTempering, density: Density, num_draws: int) -> float:
    """A bound on a first run of `num_draws` draws, its survey apart."""
    move = sampler.move or default_move(density)
    chains = given_chains(sampler) or DEFAULT_CHAINS
    rungs = len(sampler.temperatures or ()) or sampler.num_rungs or sampler.max_rungs
    scan = chains * (
        2 + rungs * (sampler.num_moves or move.sweep_length(density.dim)) * move.most_evaluations
    )
    # Chunks round the lengths up.
    scans = 1.15 * (sampler.num_warmup + sampler.thinning * num_draws / chains)
    return scans * scan + cost_of_climbing(sampler.population, density.dim) * sampler.jumps


def sampler_within(
    sampler: ParallelTempering, density: Density, limit: float
) -> ParallelTempering | None:
    """The richest form of the sampler whose first run cannot overrun the `limit`, if any."""
    for population, rungs, leapfrog in _ECONOMIES:
        move = sampler.move or default_move(density)
        changes = dict[str, Any](population=min(sampler.population, population))
        if isinstance(move, HMC):
            changes["move"] = dataclasses.replace(
                move, max_leapfrog=min(move.max_leapfrog, leapfrog)
            )
        if sampler.temperatures is None:
            changes["max_rungs"] = min(sampler.max_rungs, rungs)
        if (
            _most_cost(thrifty := dataclasses.replace(sampler, **changes), density, _FEWEST_DRAWS)
            <= _FIRST_RUN_SHARE * limit
        ):
            return thrifty
    return None


def temper(
    key: PRNGKeyArray,
    density: Density,
    sampler: ParallelTempering,
    budget: float,
    limit: float,
    stderr: float,
) -> Run:
    """A run of about the `budget`, and within the `limit`.

    For a discrete target it is lengthened until its own estimate of Z reaches `stderr`.
    """
    affordable = budget / (_TYPICAL_RUNGS * (8 if density.differentiable else max(2, density.dim)))
    num_draws = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
    while (
        num_draws > _FEWEST_DRAWS
        and _most_cost(sampler, density, num_draws) > _FIRST_RUN_SHARE * limit
    ):
        num_draws = max(_FEWEST_DRAWS, num_draws * 3 // 4)
    num_draws -= num_draws % (given_chains(sampler) or DEFAULT_CHAINS)
    progress.expect(min(budget, _most_cost(sampler, density, num_draws) / 3))
    start = start_run(sampler, key, density, num_draws, (1 - _FIRST_RUN_SHARE) * limit)
    if density.discrete:
        require_reference(start.state.ladder.reaches_reference, "The evidence of a discrete target")
    thinning: Any = np.int32(sampler.thinning)  # an array, so that longer runs compile nothing
    run = run_from(sampler, start, density, num_draws, thinning, warm_up=sampler.state is None)
    if not density.discrete:
        return run

    def lengthen(last: _Attempt) -> _Attempt:
        # The key can stay: each scan's randomness comes from its number, which carries on.
        spent = last.run.num_evaluations.astype(float)
        onward = start._replace(state=last.run.state, num_evaluations=spent)
        run = run_from(sampler, onward, density, num_draws, last.next_thinning, warm_up=False)
        return _Attempt(run, _next_thinning(run, last.next_thinning, stderr, budget))

    first = _Attempt(run, _next_thinning(run, thinning, stderr, budget))
    return repeat_while(lambda last: on_host(last.next_thinning) > 0, lengthen, first).run
