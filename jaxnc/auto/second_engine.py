"""Where no proposal fits the posterior, the planner hands it to population annealing."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.auto.annealing.estimate import Request, anneal_evidence
from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import Planned
from jaxnc.auto.planner.estimate import Estimate
from jaxnc.auto.planner.report import notes_on_errors
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import count
from jaxnc.core.status import Flag, without
from jaxnc.draws.on_host import KnownDraws
from jaxnc.numerics.random import kernel_key

# A shape that the planner cannot fit is not annealed with fewer evaluations either.
_LEAST_LIMIT = 200_000
# The doubts that come of a proposal, and not of the model or the draws.
_OF_THE_PROPOSAL = Flag.HEAVY_TAILS | Flag.LARGE_ERROR | Flag.MISSED_MASS | Flag.ESTIMATES_DISAGREE
_INCOMPLETE = "Your draws cover only a part of the posterior, so summaries of them are wrong."


def can_anneal(method: Auto, model: Evaluator) -> bool:
    """Annealing takes many evaluations in one compiled loop, which keeps to no clock."""
    has_room = (method.max_evaluations or math.inf) >= 2 * _LEAST_LIMIT
    return has_room and method.max_seconds is None and not model.hosted


def annealed_if_needed(
    key: PRNGKeyArray, method: Auto, model: Evaluator, draws: KnownDraws | None, planned: Planned
) -> Planned | None:
    """The better of two results, at the cost of both; or None if the planner's is all there is."""
    first, _, attempt = planned
    is_mendable = not first.ok and without(first.status, _OF_THE_PROPOSAL).ok
    left = method.max_evaluations and method.max_evaluations - model.spent
    # A run-time error of the model would end the compiled loop. A native one only rejects points.
    may_raise = model.num_failed and model.model.native is None
    if attempt is None or not is_mendable or may_raise or (left or math.inf) < _LEAST_LIMIT:
        return None
    # Annealing searches such a surface less finely than the planner did.
    if attempt.loop.search.unresolved:
        return None
    dtype = model.layout.dtype
    chains = draws and Chains(draws.positions.astype(dtype), draws.values.astype(dtype))
    request = Request(method.target_stderr, left, method.audit or draws is None)
    density = Density.build(model.model, model.layout)
    second, sample = jax.device_get(anneal_evidence(kernel_key(key), density, chains, request))
    spent = count(model.spent + int(second.num_evaluations))
    own = Estimate(float(second.log_z), float(second.stderr), 0.0, np.inf, 0.0)
    # Annealing may have missed mass that some run of the planner saw.
    is_too_low = any(x.exceeds(own) for x in attempt.loop.record)
    if is_too_low or not (second.ok or second.stderr < first.stderr):
        return planned._replace(result=dataclasses.replace(first, num_evaluations=spent))
    notes = tuple(notes_on_errors(model))
    if Flag.DRAWS_REPAIRED in second.status:
        notes += (_INCOMPLETE,)
    return Planned(dataclasses.replace(second, num_evaluations=spent, notes=notes), sample, attempt)
