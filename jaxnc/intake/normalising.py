"""Priors whose constants may be wrong: their integral is estimated, and divided out."""

import dataclasses

import jax
import numpy as np

from jaxnc.auto.planner.call import plan_evidence
from jaxnc.auto.planner.production import Order
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import with_error
from jaxnc.runtime.control import is_traced
from jaxnc.targets.models import Model
from jaxnc.targets.wrapped import PriorAlone, Rescaled

# Small beside the error of an estimate, to which it adds.
_STDERR = 0.002


def normalised(model: Model) -> Model:
    """The model with the data that it holds now, and a prior that integrates to one if it can."""
    traits = (model := model.current()).traits
    if not traits.unchecked:
        return model
    names = ", ".join(map(repr, traits.unchecked))
    changed = lambda shift=0.0, **fields: Rescaled(
        model, shift, dataclasses.replace(traits, unchecked=(), **fields)
    )
    traced, layout = PriorAlone(model).trace_at(None)
    if traits.conditions or traits.doubts or is_traced(traced):
        return changed(
            conditions=(
                *traits.conditions,
                f"The constant of the prior of {names} was not checked.",
            )
        )
    with jax.core.eval_context(), np.errstate(all="ignore"):
        order = Order(_STDERR, limited=False, searches=True)
        mass = plan_evidence(jax.random.key(0), Evaluator(traced, layout), None, order, False)[0]
    log_mass = float(mass.log_z)
    stderr = float(mass.stderr)
    if not mass.ok:
        doubt = f"The prior of {names} may lack a constant, and its integral could not be found."
        return changed(doubts=(doubt,))
    if abs(log_mass) < 4 * stderr < 8 * _STDERR:
        return changed()
    remark = (
        f"As the prior of {names} is written, the whole prior has the log integral "
        f"{with_error(log_mass, stderr)}. That was subtracted."
    )
    return changed(-log_mass, remarks=(*traits.remarks, remark), constant_stderr=stderr)
