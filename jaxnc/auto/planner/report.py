"""From the planner's last attempt to an `Evidence`. It is made of NumPy arrays."""

import math

import numpy as np
from numpy.typing import DTypeLike

from jaxnc.auto.planner.estimate import Estimate
from jaxnc.auto.planner.integrand import Marginal
from jaxnc.auto.planner.planner import Attempt, Planner
from jaxnc.auto.planner.pool import shares_of
from jaxnc.auto.planner.review import APPROXIMATION, Review, describe, review
from jaxnc.core.chains import MAX_R_HAT
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import Evidence
from jaxnc.core.samples import leaf_names
from jaxnc.core.status import MAX_RELIABLE_STDERR, NOTICEABLE_NAN_SHARE, Flag, Status
from jaxnc.draws.on_host import KnownDraws
from jaxnc.numerics.tails import pareto_k

# Failures of the model in this share of the mass are a doubt.
_MOST_FAILED = 1e-3


def _rounding(model: Evaluator, log_z: float) -> float:
    """The error of holding the result in the model's type, and of evaluating the model in it."""
    spacing = float(np.spacing(abs(model.layout.dtype.type(log_z)) + np.float32(1)))
    # A log density is rounded about four times on its way to log Z.
    return spacing * math.sqrt((4 if model.dtype == model.layout.dtype else 1) / 12)


def _evidence(
    model: Evaluator, estimate: Estimate, name: str, flags: dict, notes: list[str], found: dict
) -> Evidence:
    types: dict[type, DTypeLike] = {float: model.layout.dtype, int: np.int32}
    typed = lambda x: np.asarray(x, types.get(type(x)))
    return Evidence(
        typed(float(estimate.log_z)),
        stderr=typed(float(estimate.stderr)),
        num_evaluations=np.asarray(model.spent),
        status=Status.of(flags),
        diagnostics={
            name: typed(x) for name, x in (found | {"num_nan": int(model.num_nan)}).items()
        },
        notes=tuple(notes),
        method_names=(f"Auto: {name}",),
    )


def _no_value(model: Evaluator, attempt: Attempt | None) -> Evidence:
    if attempt is not None:
        site = leaf_names(model.layout.free)[model.layout.sites[attempt.endless]]
        note = (
            f"The posterior is improper: its mass does not fall away along {site!r}, so Z is "
            "infinite. Give that site a proper prior."
        )
    elif model.spent > model.left:
        note = "The limit was reached before any estimate could be made. Raise it."
    else:
        note = "No point with a finite density was found. Pass draws, or give the Target an init."
    nothing = Estimate(math.inf if attempt else math.nan, math.inf, math.inf, 0.0, 1.0)
    return _evidence(model, nothing, "no estimate", {Flag.NOT_CONVERGED: True}, [note], {})


def _of_the_draws(
    planner: Planner, attempt: Attempt, draws: KnownDraws
) -> tuple[Review, list[str]]:
    """What makes summaries of the draws wrong, and what is only a matter of labels."""
    assert attempt.outcome is not None
    loop = attempt.loop
    f = attempt.loop.integrand
    made = attempt.outcome.production
    found = Review()
    labels = list[str]()
    if draws.strayed:
        found = Review((APPROXIMATION,))
    elif loop.builder.reserves and made.estimate.steady:
        found = review(
            f, draws, loop.builder.reserves[0], loop.search.modes, made.draws, made.estimate.log_z
        )
    if not planner.order.searches:
        return found._replace(notes=(), mismatch=found.z_score > 0), labels
    if f.folding:
        total = f.folding.num_copies
        visited = f.folding.num_visited(draws.rows)
        labels.append(
            f"The draws cover one of {total:,} equivalent labellings; log {total:,} was added."
            if visited == 1
            else f"The draws visit {visited:,} of {total:,} equivalent labellings; all count."
        )
    notes = [*found.notes]
    if draws.warm_up:
        notes.insert(
            0, f"The chains begin with warm-up, so {draws.warm_up} draws of each were left out."
        )
    fold = f.folding.fold if f.folding else lambda rows: rows
    if not notes and not found.mismatch and draws.r_hat(fold) > MAX_R_HAT:
        notes.append(
            "The chains disagree, so each region was weighed by its own share of the mass."
        )
    return found._replace(notes=tuple(notes)), labels


def notes_on_errors(model: Evaluator) -> list[str]:
    """How often the model raised a run-time error, if it did."""
    if not model.num_failed:
        return []
    lines = str(model.failure).strip().splitlines()
    cause = next((x for x in reversed(lines) if "Error: " in x), lines[0]).split("Error: ")[-1]
    return [
        f"The model raised an error at {model.num_failed:,} points, which counted as zero "
        f"density: {cause[:200]}"
    ]


def report(planner: Planner, attempt: Attempt | None) -> Evidence:
    """The result, with every doubt that any attempt raised."""
    model = planner.model
    order = planner.order
    if attempt is None or attempt.outcome is None:
        return _no_value(model, attempt)
    f = attempt.loop.integrand
    made, proposal, searched, exhausted = attempt.outcome
    estimate = made.estimate
    rounding = _rounding(model, made.estimate.log_z)
    draws = planner.given if order.reviews else None
    seen, labels = _of_the_draws(planner, attempt, draws) if draws else (Review(), [])
    notes = [*labels, *seen.notes]
    is_marginal = isinstance(f, Marginal)
    # A marginal also fails where only its own algebra does, and that is in the error bar.
    failed = estimate.failed > (order.stderr if is_marginal else _MOST_FAILED) and model.num_nan > 0
    is_noticed = estimate.failed > NOTICEABLE_NAN_SHARE and model.num_nan > 0 and not is_marginal
    if failed:
        notes.append(f"It failed at {describe(f, made.failure, made.draws.points[:256])}, for one.")
    notes += notes_on_errors(model)
    if not searched:
        notes.append("The limit left no room to look for mass beyond the regions that are known.")
    elif not exhausted:
        notes.append("Every search found new modes that matter, so more are likely.")
    flags = {
        Flag.NOT_CONVERGED: not np.isfinite(estimate.log_z),
        Flag.LARGE_ERROR: estimate.stderr > MAX_RELIABLE_STDERR,
        Flag.HEAVY_TAILS: not estimate.steady,
        Flag.ESTIMATES_DISAGREE: any(x.exceeds(estimate) for x in planner.record),
        Flag.MISSED_MASS: not (searched and exhausted),
        Flag.NAN_DENSITY: failed,
        Flag.RARE_NAN: is_noticed and not failed,
        Flag.ROUNDING: rounding > max(order.stderr, 1e-4),
        Flag.DRAWS_MISMATCH: seen.mismatch,
        Flag.DRAWS_REPAIRED: bool(labels or seen.notes),
        Flag.BUDGET_SPENT: estimate.stderr > order.stderr,
    }
    weights = shares_of(made.log_weights)
    found = {
        "ess": float(estimate.ess),
        "pareto_k": float(pareto_k(weights / weights.max())) if len(weights) > 20 else math.nan,
        "overflow_share": float(estimate.overflow),
        "num_modes": len(attempt.loop.search.modes),
        "num_components": len(proposal.components),
        "num_globals": f.dim * is_marginal,
        "mismatch_z": float(seen.z_score),
        "log_copies": math.log(f.folding.num_copies) if f.folding else 0.0,
        "audit_evaluations": float(model.spent - len(weights) * f.price[0]),
        "draws_misleading": bool(seen.notes),
    }
    name = "adaptive importance sampling"
    if isinstance(f, Marginal):
        name = f"importance sampling with {f.conditional.name} latents"
    estimate = estimate._replace(stderr=math.hypot(estimate.stderr, rounding))
    return _evidence(model, estimate, name, flags, notes, found)
