"""Where no atlas fits the posterior, the general plan can still bridge the user's own draws."""

import dataclasses

import jax
import numpy as np

from jaxnc.auto.general.reference import MIN_ANNEALING_BUDGET
from jaxnc.auto.method import Auto
from jaxnc.auto.on_host import Planned
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import Evidence, count
from jaxnc.core.status import Flag, without
from jaxnc.planner.estimate import Estimate

_NOTE = "No proposal fitted this posterior, so the value rests on your draws as they are."


class _GeneralPlan(Auto):
    """`Auto` as it is under `jit`."""

    def _evaluator(self, *_: object) -> None:
        return None


def has_last_resort(method: Auto, model: Evaluator) -> bool:
    """Whether draws could be bridged. That needs many gradients, and keeps to no clock."""
    has_room = (method.max_evaluations or np.inf) >= 2 * MIN_ANNEALING_BUDGET
    return has_room and method.max_seconds is None and model.smooth and not model.density.hosted


def last_resort(method: Auto, planned: Planned) -> Auto | None:
    """The method for what is left of the budget, if uneven weights are the only doubt."""
    result, _, attempt = planned
    status = jax.device_get(result.status)
    rest = without(status, Flag.HEAVY_TAILS | Flag.LARGE_ERROR)
    if attempt is None or status.ok or not rest.ok or Flag.DRAWS_REPAIRED in rest:
        return None
    # Draws are not believed in a model with latents, since samplers miss the necks of its funnels.
    if attempt.has_latents:
        return None
    limit, spent = method.max_evaluations, int(result.num_evaluations)
    # The draws were thinned for the whole limit, and are evaluated again.
    if limit and spent > limit / 2:
        return None
    left = limit and limit - spent
    return _GeneralPlan(
        target_stderr=method.target_stderr, max_evaluations=left, audit=method.audit
    )


def is_better(bridged: Evidence, planned: Planned) -> bool:
    """Whether it has no doubt, and no estimate of the planner's shows more mass."""
    assert planned.attempt is not None
    found = Estimate(float(bridged.log_z), float(bridged.stderr), 0.0, np.inf, 0.0)
    return bool(bridged.ok) and not any(x.exceeds(found) for x in planned.attempt.loop.record)


def with_both_costs(kept: Evidence, other: Evidence, is_bridged: bool) -> Evidence:
    """The result that is `kept`, with the evaluations of both."""
    spent = int(kept.num_evaluations) + int(other.num_evaluations)
    return dataclasses.replace(
        kept, num_evaluations=count(spent), notes=(*kept.notes, *[_NOTE] * is_bridged)
    )
