"""Annealed importance sampling from the prior."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.annealing.search import find_modes, region_of, unvisited_share
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, credit, with_flags
from jaxnc.core.status import Flag, Status, budget_status
from jaxnc.core.weights import average_weights
from jaxnc.mcmc import Move, TemperedPath
from jaxnc.mcmc.annealing import NUM_STAGES, PILOT_GROWTH, Annealed, Schedule, anneal, plan_length
from jaxnc.mcmc.defaults import check_move, choose_move
from jaxnc.mcmc.moves import MovesItself
from jaxnc.mcmc.paths import require_prior
from jaxnc.mcmc.scout import Survey, raise_beta, resample, scout, scouting_moves
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_count, check_positive, option, refuse_ignored

# A path from the prior is about three times as long as one from a fitted proposal.
_MOST_EVALUATIONS_FROM_PRIOR = 30_000_000
# The size of the buffer of weights. More batches would be better spent on longer paths.
_MAX_BATCHES = 32
# The variance of a log weight up to which the mean of the weights is stable.
_STABLE_VARIANCE = 0.5
# The search for modes that the paths passed by takes this share of the budget, up to a limit.
_SEARCH_SHARE = 0.05
_MOST_FOR_SEARCH = 30_000
_MOST_MODES = 8


def _schedule(survey: Survey) -> Schedule:
    """Stages that each cover an equal number of the survey's levels."""
    rows = jnp.arange(len(survey.levels), dtype=survey.levels.dtype)
    last = survey.num_levels - 1
    places = jnp.linspace(0, 1, NUM_STAGES + 1, dtype=rows.dtype) * last
    betas = jnp.interp(places, rows, survey.levels).at[-1].set(1.0)
    nearest = jnp.round((places[1:] + places[:-1]) / 2).astype(jnp.int32)
    return Schedule(betas, survey.log_step_sizes[nearest], survey.scales[nearest])


class _Plan(NamedTuple):
    num_steps: Array
    is_pilot: Array
    num_runs: Array
    num_batches: Array
    batches_done: Array
    spent: Array
    log_weights: Array
    num_nan: Array
    ends: Array


class AnnealedImportance(MovesItself, EvidenceMethod):
    """Anneal from the prior to the posterior, and average the weights (Neal, 2001).

    A scouting population sets the schedule and the moves, and pilot runs set the length. All are
    frozen for the run that gives the estimate. Climbers then look for a narrow mode that the
    paths passed by, and raise `MISSED_MASS` if it matters.

    Args:
        target_stderr: The standard error to aim for.
        max_evaluations: The budget. By default 30 million, and less for a costly target.
        num_steps: The number of temperatures, in place of a choice from the two limits above.
        num_paths: Paths in a batch, of which there may be 32. By default up to 512, and fewer
            for a small budget.
        move: By default HMC, or as in `Multicanonical` in up to three dimensions or without a
            gradient.
    """

    target_stderr: float = option(0.03)
    max_evaluations: int | None = option(None)
    num_steps: int | None = option(None)
    num_paths: int | None = option(None)
    move: Move | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_positive("target_stderr", self.target_stderr)
        check_count("max_evaluations", self.max_evaluations, 5000, optional=True)
        check_count("num_steps", self.num_steps, optional=True)
        check_count("num_paths", self.num_paths, 16, optional=True)
        check_move(self.move)
        if self.num_steps is not None:
            refuse_ignored(self, ("target_stderr", "max_evaluations"), "when given num_steps")

    def _after_pilot(self, plan: _Plan, found: Annealed, budget: float) -> _Plan:
        """A longer pilot, or the length and the number of batches of the production run."""
        alive = jnp.isfinite(found.log_weights)
        steps = plan.num_steps.astype(float)
        variance = jnp.nan_to_num(jnp.var(found.log_weights, where=alive))
        allowed = alive.size * (0.7 * self.target_stderr) ** 2
        affordable = 0.95 * (budget - plan.spent) * steps / found.num_evaluations
        wanted = min(_STABLE_VARIANCE, np.log1p(allowed))
        length, again = plan_length(steps, variance, wanted, affordable)
        # Paths that start at zero likelihood add variance that no length removes; more paths do.
        relative_variance = jnp.exp(steps * variance / length) / jnp.mean(alive) - 1
        batches = jnp.clip(
            jnp.minimum(jnp.round(relative_variance / allowed), jnp.floor(affordable / length)),
            1,
            _MAX_BATCHES,
        )
        again &= budget - plan.spent > 12 * alive.size
        following = jnp.where(again, PILOT_GROWTH * steps, length).astype(jnp.int32)
        return plan._replace(
            num_steps=following, is_pilot=again, num_batches=batches.astype(jnp.int32)
        )

    @compiled
    def estimate(self, key: PRNGKeyArray, density: Density, chains: Chains | None) -> Evidence:
        move_key, prior_key, scout_key, key = jax.random.split(key, 4)
        require_prior(density, "AnnealedImportance")
        move = choose_move(move_key, self.move, density, near_prior=True)
        path = TemperedPath(density, "prior")
        budget = float(self.max_evaluations or density.default_budget(_MOST_EVALUATIONS_FROM_PRIOR))
        num_paths = min(self.num_paths or int(np.clip(budget // 250, 32, 512)), int(budget // 20))
        population = int(np.clip(budget // 800, 32, 256))
        survey = scout(
            scout_key,
            path,
            move,
            density.sample_prior(prior_key, population),
            0.0,
            raise_beta,
            budget=budget / 3,
            num_moves=max(
                2, min(scouting_moves(move, density.dim), int(budget / (100 * population)))
            ),
        )
        schedule = _schedule(survey)

        def run(plan: _Plan) -> _Plan:
            start_key, run_key = jax.random.split(jax.random.fold_in(key, plan.num_runs))
            found = anneal(
                run_key,
                path,
                move,
                schedule,
                density.sample_prior(start_key, num_paths),
                plan.num_steps,
                budget=jnp.inf
                if self.num_steps
                else (budget - plan.spent)
                / jnp.where(plan.is_pilot, 3, plan.num_batches - plan.batches_done),
            )
            plan = plan._replace(
                num_runs=plan.num_runs + 1, spent=plan.spent + found.num_evaluations
            )
            kept = plan._replace(
                log_weights=plan.log_weights.at[plan.batches_done].set(found.log_weights),
                batches_done=plan.batches_done + 1,
                num_nan=plan.num_nan + found.num_nan,
                ends=found.walkers.position,
            )
            replanned = self._after_pilot(plan, found, budget)
            return jax.tree.map(lambda a, b: jnp.where(plan.is_pilot, a, b), replanned, kept)

        first = jnp.clip(4 * survey.num_levels, 4, max(4, int(budget / (40 * num_paths))))
        zero = jnp.zeros((), jnp.int32)
        blank = jnp.full((_MAX_BATCHES, num_paths), -jnp.inf, density.dtype)
        steps = jnp.asarray(self.num_steps or first, jnp.int32)
        is_pilot = jnp.asarray(self.num_steps is None)
        # The search is paid for first.
        allowed = int(min(_SEARCH_SHARE * budget, _MOST_FOR_SEARCH))
        region_key, mode_key, check_key = jax.random.split(jax.random.fold_in(prior_key, 1), 3)
        modes = None
        spent = survey.num_evaluations
        if not density.discrete:
            region = region_of(region_key, density, None)
            modes, _, climbing = find_modes(mode_key, density, region, None, _MOST_MODES, allowed)
            spent += climbing
        ends = jnp.zeros((num_paths, density.dim), density.dtype)
        plan = _Plan(steps, is_pilot, zero, zero + 1, zero, spent, blank, zero, ends)
        plan = jax.lax.while_loop(lambda plan: plan.batches_done < plan.num_batches, run, plan)
        result = average_weights(plan.log_weights, count=plan.num_batches * num_paths)
        exhausted = (plan.spent > 0.5 * budget) & (self.num_steps is None)
        result = with_flags(result, budget_status(result.stderr, self.target_stderr, exhausted))
        if modes is not None:
            # A narrow mode holds little of a hot density, so the weights show nothing amiss.
            ends = plan.ends[resample(check_key, plan.log_weights[plan.num_batches - 1])]
            missed = unvisited_share(modes, ends, result.log_z) > 2 * result.stderr
            result = with_flags(result, Status.of({Flag.MISSED_MASS: missed}))
        extra = {
            "num_steps": plan.num_steps,
            "betas": schedule.betas,
            "lower_bound": jnp.mean(plan.log_weights[0]),
        }
        return credit(result, "AnnealedImportance", plan.spent, plan.num_nan, extra)
