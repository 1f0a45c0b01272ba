"""`Auto` with no pilot and no planner, as under `jit` and `vmap`: it anneals."""

import dataclasses
import math

import jax
from jaxtyping import PRNGKeyArray

from jaxnc.auto.annealing.estimate import LEAST_BUDGET, Request, anneal_evidence
from jaxnc.auto.tempering import sampler_within, temper
from jaxnc.bridge.annealed import default_budget
from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.results import Evidence, with_flags
from jaxnc.core.status import Flag, Status, budget_status
from jaxnc.importance.plain import sample_once
from jaxnc.tempering import ParallelTempering
from jaxnc.tempering.stepping_stone import stepping_stone_evidence

_UNSEARCHED = (
    "The limit left no room to look for mass beyond the draws. Raise it, or pass audit=False."
)


def sample_briefly(
    key: PRNGKeyArray, density: Density, chains: Chains | None, request: Request
) -> Evidence:
    """All that a tiny limit allows: one pass of importance sampling, and no search."""
    assert request.limit is not None
    result = sample_once(key, density, chains, request.limit, request.stderr)
    if chains is None or not request.searches:
        return result
    result = with_flags(result, Status.of({Flag.MISSED_MASS: True}))
    return dataclasses.replace(result, notes=(*result.notes, _UNSEARCHED))


def _by_tempering(
    key: PRNGKeyArray, density: Density, request: Request, sampler: ParallelTempering
) -> tuple[Evidence, Weighted | None] | None:
    """A discrete target gets the run's own estimate. For another, its draws begin the annealing."""
    share = 1 if density.discrete else 0.5
    limit = share * (request.limit or math.inf)
    affordable = sampler_within(sampler, density, limit)
    if affordable is None:
        return None
    temper_key, key = jax.random.split(key)
    budget = share * (request.limit or default_budget(density))
    run = temper(temper_key, density, affordable, budget, limit, request.stderr)
    if density.discrete:
        result = stepping_stone_evidence(run)
        result = with_flags(result, budget_status(result.stderr, request.stderr))
        return result, Weighted.of(run.chains)
    rest = request._replace(limit=request.limit and int(limit), reviews=False)
    result, sample = anneal_evidence(key, density, run.chains, rest)
    result = dataclasses.replace(
        result,
        num_evaluations=result.num_evaluations + run.num_evaluations,
        diagnostics=run.diagnostics | result.diagnostics,
        method_names=("Auto: tempering, then population annealing",),
    )
    return result, sample


def estimate_in_a_trace(
    key: PRNGKeyArray,
    density: Density,
    chains: Chains | None,
    request: Request,
    sampler: ParallelTempering | None,
) -> tuple[Evidence, Weighted | None]:
    """The estimate, and any posterior draws behind it."""
    found = None if sampler is None else _by_tempering(key, density, request, sampler)
    if found is not None:
        return found
    if density.discrete or (request.limit or math.inf) < LEAST_BUDGET:
        return sample_briefly(key, density, chains, request), Weighted.of(chains)
    return anneal_evidence(key, density, chains, request)
