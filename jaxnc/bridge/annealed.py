"""Two-way annealing between a fitted proposal and the target, on the paths of Neal (2001)."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.bridge.cross_fit import magnitude_of
from jaxnc.bridge.estimate import bridge_sides
from jaxnc.bridge.folds import NUM_FOLDS, Side, split_folds, split_roles
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, credit, with_flags
from jaxnc.core.status import budget_status
from jaxnc.mcmc import Move, TemperedPath
from jaxnc.mcmc.annealing import (
    NUM_STAGES,
    PILOT_GROWTH,
    Annealed,
    Schedule,
    anneal,
    plan_length,
    retune,
)
from jaxnc.mcmc.defaults import check_move, choose_move
from jaxnc.proposals import Gaussian, Proposal, select_gaussian
from jaxnc.proposals.base import conform
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_count, check_positive, option, refuse_ignored

# Plans aim below the requested error, so that noise in the plan seldom leaves them above it.
SAFETY_FACTOR = 0.65
# Some tens of seconds for a cheap target, and enough for thin, curved ridges.
_MOST_EVALUATIONS = 10_000_000
# The first pilot only finds the step sizes, so it cannot judge the schedule.
_MIN_PILOTS = 2
# A small budget gets few paths, so that each can have this many evaluations.
_LEAST_FOR_A_PATH = 200


def default_budget(density: Density, overhead: int | None = None) -> int:
    """The default of `max_evaluations`, allowing for the work of a proposal, or of a Gaussian."""
    return density.default_budget(_MOST_EVALUATIONS, overhead or density.dim**2 // 8)


def _starts(chains: Chains, count: int) -> Array:
    """`count` draws spread evenly over all the chains, in their order."""
    return chains.pooled()[0][(2 * np.arange(count) + 1) * chains.size // (2 * count)]


class _Plan(NamedTuple):
    """The state between runs: the next run's settings, and the last run's outcome."""

    key: PRNGKeyArray
    schedule: Schedule
    num_steps: Array
    is_pilot: Array
    finished: Array
    num_runs: Array
    spent: Array
    log_weights: Array
    num_nan: Array


class AnnealedBridge(EvidenceMethod):
    """Anneal from a fitted proposal to the target and back, and bridge the two sets of weights.

    It turns evaluations into accuracy on any geometry. Pilot runs on the first half of the draws
    tune the schedule and the step sizes, which are then frozen. The diagnostics `lower_bound` and
    `upper_bound` are the mean log weights of the two directions, which bracket log Z.

    Args:
        target_stderr: The standard error to aim for.
        max_evaluations: The budget. By default 10 million, and less for a costly target.
        num_steps: The number of temperatures, in place of a choice from the two limits above.
        num_paths: Annealing paths in each direction, rounded down to a multiple of three.
        move: By default HMC, or a random walk if the target has no gradient.
        proposal: Where to anneal from. By default, a Gaussian fitted to the draws.
    """

    target_stderr: float = option(0.01)
    max_evaluations: int | None = option(None)
    num_steps: int | None = option(None)
    num_paths: int = option(144)
    move: Move | None = eqx.field(default=None, kw_only=True)
    proposal: Proposal | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_positive("target_stderr", self.target_stderr)
        check_count("max_evaluations", self.max_evaluations, optional=True)
        check_count("num_steps", self.num_steps, optional=True)
        check_count("num_paths", self.num_paths, 12)
        check_move(self.move)
        if self.num_steps is not None:
            refuse_ignored(self, ("target_stderr", "max_evaluations"), "when given num_steps")

    @property
    def uses_scores(self) -> bool:
        return True

    @compiled
    def estimate(self, key: PRNGKeyArray, density: Density, chains: Chains | None) -> Evidence:
        assert chains is not None
        fit, validation, held_out = split_roles(chains)
        points, _, scores = fit.pooled()
        frame = select_gaussian(points, scores, validation.pooled()[0])
        proposal = (
            frame if self.proposal is None else conform(self.proposal, density.dim, density.dtype)
        )
        budget = self.max_evaluations or default_budget(density)
        method = dataclasses.replace(
            self, num_paths=min(self.num_paths, max(12, budget // _LEAST_FOR_A_PATH))
        )
        result = anneal_between(method, key, density, proposal, frame, fit, held_out, float(budget))
        advice = budget_status(result.stderr, self.target_stderr, self.num_steps is None)
        return with_flags(result, advice)


def _next_plan(method: AnnealedBridge, plan: _Plan, runs: Annealed, budget: ArrayLike) -> _Plan:
    """After a run: another pilot, the production run, or the end."""
    num_paths = runs.log_weights.shape[1]
    steps = plan.num_steps.astype(float)
    cost = jnp.sum(runs.num_evaluations)
    spent = plan.spent + cost
    step_cost = cost / steps
    forward, backward = jnp.mean(runs.log_weights, axis=1, where=jnp.isfinite(runs.log_weights))
    # Near equilibrium the gap equals the variance of a log weight, and falls as 1/steps.
    spread = jnp.mean(jnp.var(runs.log_weights, axis=1, where=jnp.isfinite(runs.log_weights)))
    gap = jnp.nan_to_num(jnp.where(spread < 1, spread, jnp.maximum(backward - forward, 1)))
    wanted = 2 * num_paths * (SAFETY_FACTOR * method.target_stderr) ** 2
    production, rough = plan_length(steps, gap, wanted, 0.9 * (budget - spent) / step_cost)
    if method.num_steps is not None:
        production = jnp.asarray(method.num_steps, float)
        rough = plan_length(steps, gap, 0.0, production)[1]
    early = (plan.num_runs + 1 < _MIN_PILOTS) & (spent + 3 * cost < budget)
    pilot_steps = jnp.where(early, steps, PILOT_GROWTH * steps)
    rough &= spent + 8 * num_paths * PILOT_GROWTH < budget
    tuned = retune(plan.schedule, runs.profile)
    return _Plan(
        jax.random.fold_in(plan.key, 0),
        jax.tree.map(lambda a, b: jnp.where(plan.is_pilot, a, b), tuned, plan.schedule),
        jnp.where(plan.is_pilot, jnp.where(rough | early, pilot_steps, production), steps).astype(
            jnp.int32
        ),
        rough | early,
        ~plan.is_pilot,
        plan.num_runs + 1,
        spent,
        runs.log_weights,
        jnp.sum(runs.num_nan, dtype=jnp.int32),
    )


@compiled
def anneal_between(
    method: AnnealedBridge,
    key: PRNGKeyArray,
    density: Density,
    proposal: Proposal,
    frame: Gaussian,
    tuning_draws: Chains,
    held_out: Chains,
    budget: ArrayLike,
) -> Evidence:
    """Run the method from a given proposal, preconditioned by `frame`, within `budget`."""
    move_key, key = jax.random.split(key)
    # The path is short and well preconditioned, so one trajectory a step pays in any dimension.
    move = choose_move(move_key, method.move, density, hmc_from=1)
    path = TemperedPath(density, proposal)
    dtype = density.dtype
    num_paths = min(method.num_paths, held_out.size) // NUM_FOLDS * NUM_FOLDS

    def run(plan: _Plan) -> _Plan:
        draw_key, run_key = jax.random.split(jax.random.fold_in(plan.key, 1))
        draws = jnp.where(
            plan.is_pilot, _starts(tuning_draws, num_paths), _starts(held_out, num_paths)
        )
        starts = jnp.stack([proposal.sample(draw_key, num_paths), draws])
        gain = jnp.where(plan.is_pilot, 1.0, 0.0).astype(dtype)
        allowed = (budget - plan.spent) / jnp.where(plan.is_pilot, 6, 2)
        allowed = allowed if method.num_steps is None else jnp.inf
        runs = jax.lax.map(
            lambda way: anneal(
                way[0], path, move, plan.schedule, way[1], plan.num_steps,
                reverse=way[2], gain=gain, budget=allowed,
            ),
            (jax.random.split(run_key), starts, jnp.array([False, True])),
        )  # fmt: skip
        return _next_plan(method, plan, runs, budget)

    # A poor proposal changes fastest near the two ends, so the first schedule dwells there.
    inner = jax.nn.sigmoid(jnp.linspace(-10, 5, NUM_STAGES - 1, dtype=dtype))
    schedule = Schedule(
        jnp.concatenate([jnp.zeros(1, dtype), inner, jnp.ones(1, dtype)]),
        jnp.full(NUM_STAGES, np.log(move.initial_step_size(density.dim)), dtype),
        frame.scale[None],
    )
    zero = jnp.zeros((), jnp.int32)
    weights = jnp.zeros((2, num_paths), dtype)
    true = jnp.ones((), bool)
    spent = jnp.zeros((), float)
    # Without room for a pilot, the first run is the last.
    with_pilot = true & (jnp.asarray(budget) >= 8 * NUM_STAGES * num_paths)
    plan = _Plan(key, schedule, zero + NUM_STAGES, with_pilot, ~true, zero, spent, weights, zero)
    plan = jax.lax.while_loop(lambda plan: ~plan.finished, run, plan)

    forward, backward = plan.log_weights
    result = bridge_sides(
        Side.of_chains(split_folds(backward[None], NUM_FOLDS), num_paths),
        Side.independent(forward.reshape(NUM_FOLDS, -1)),
        magnitude_of(held_out),
    )
    extra = {
        "lower_bound": jnp.mean(forward),
        "upper_bound": jnp.mean(backward),
        "num_steps": plan.num_steps,
    }
    return credit(result, "AnnealedBridge", plan.spent, plan.num_nan, extra)
