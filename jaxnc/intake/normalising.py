"""Priors whose constants may be wrong: their integral is estimated, and divided out."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import numpy as np

from jaxnc.auto.planner.call import estimate_by_planner
from jaxnc.auto.planner.production import Order
from jaxnc.core.conditions import unchecked
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.model import Layout, TracedModel, Traits
from jaxnc.core.results import Evidence, with_error, with_flags
from jaxnc.core.status import Flag, Status
from jaxnc.runtime.control import is_traced
from jaxnc.stan.model import StanModel
from jaxnc.stan.program import Instance
from jaxnc.targets.models import Model
from jaxnc.targets.wrapped import PriorAlone, Rescaled

# Small beside the error of an estimate, to which it adds.
_STDERR = 0.002
# Beyond this error, nobody could tell a prior that integrates to one from one that nearly does.
_MOST_FOR_ONE = 0.02
# A prior that reaches this, or its inverse, has mass where floating point fails.
_TINY = 1e-40


def _integral(traced: TracedModel, layout: Layout) -> Evidence:
    with jax.core.eval_context(), np.errstate(all="ignore"):
        model = Evaluator(traced, layout)
        order = Order(_STDERR, limited=False, searches=True)
        mass, sample, _ = estimate_by_planner(
            jax.random.key(0), model, None, order, bool(traced.native)
        )
        if sample is None:
            return mass
        # Stan rejects what underflows, which would pass for a cut.
        sizes = abs(model.constrain(np.asarray(sample.positions, float))[0])
        underflows = np.any((sizes > 1 / _TINY) | ((sizes > 0) & (sizes < _TINY)))
        return with_flags(mass, Status.of({Flag.PRIOR_UNDERFLOW: underflows}))


def _rescaling(traits: Traits, masses: Iterable[Evidence]) -> tuple[float, Traits] | None:
    """What to add to the log density, from the prior's integral under each reading of it."""
    checked = dataclasses.replace(traits, unchecked=())
    seen = []
    for mass in masses:
        stderr = float(mass.stderr)
        if mass.ok and abs(mass.log_z) < 4 * stderr < 4 * _MOST_FOR_ONE:
            return 0.0, dataclasses.replace(
                checked, constant_stderr=stderr * (stderr > 2 * _STDERR)
            )
        seen.append(mass)
    # It need not be known which reading is meant, if all give one constant.
    if not seen or not all(x.ok and abs(x.log_z - mass.log_z) <= 4 * stderr for x in seen):
        return None
    remark = (
        f"As the prior of {', '.join(map(repr, traits.unchecked))} is written, the whole prior has "
        f"the log integral {with_error(mass.log_z, stderr)}. That was subtracted."
    )
    remarks = *traits.remarks, remark
    return -float(mass.log_z), dataclasses.replace(checked, remarks=remarks, constant_stderr=stderr)


@functools.lru_cache(4)
def _of_a_program(instance: Instance) -> tuple[float, Traits]:
    traits = dataclasses.replace(instance.traits, unchecked=instance.unsettled)
    shift = 0.0
    if instance.unsettled:
        masses = (_integral(*StanModel(x, Traits()).trace_at(None)) for x in instance.priors())
        shift, traits = _rescaling(traits, masses) or (
            0.0,
            Traits(conditions=(*traits.conditions, instance.without_a_constant())),
        )
    halves = sum(instance.halved.values())
    if halves:
        names = ", ".join(map(repr, instance.halved))
        remark = f"Half of each prior of {names} is out of bounds, so {halves} log 2 was added."
        traits = dataclasses.replace(traits, remarks=(*traits.remarks, remark))
    return shift + halves * float(np.log(2)), traits


def normalised(model: Model) -> Model:
    """The model with the data that it holds now, and a prior that integrates to one if it can."""
    model = model.current()
    traits = model.traits
    if not traits.unchecked:
        return model
    if isinstance(model, StanModel):
        assert model.instance is not None
        shift, traits = _of_a_program(model.instance)
        return StanModel(model.functions.shifted(shift), traits)
    names = ", ".join(map(repr, traits.unchecked))
    checked = dataclasses.replace(traits, unchecked=())
    traced, layout = PriorAlone(model).trace_at(None)
    if traits.conditions or traits.doubts or is_traced(traced):
        conditions = *traits.conditions, unchecked(names)
        return Rescaled(model, 0.0, dataclasses.replace(checked, conditions=conditions))
    doubt = f"The prior of {names} may lack a constant, and its integral could not be found."
    failure = 0.0, dataclasses.replace(checked, doubts=(doubt,))
    return Rescaled(model, *_rescaling(traits, [_integral(traced, layout)]) or failure)
