"""What every verb does before and after its method runs."""

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.auto.annealing.estimate import Request
from jaxnc.auto.machines import OnHost
from jaxnc.auto.method import Auto
from jaxnc.auto.plan import Placeholder, Plan
from jaxnc.auto.planner.call import Planned, estimate_by_planner, generator_from
from jaxnc.auto.planner.drawing import fresh_sample, posterior_sample
from jaxnc.auto.planner.pool import resample, shares_of
from jaxnc.auto.second_engine import annealed_if_needed, can_anneal
from jaxnc.auto.standard import sample_briefly
from jaxnc.core.budget import LEAST_FOR_DRAWS, spendable
from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.methods import EvidenceMethod, Method
from jaxnc.core.model import Traits
from jaxnc.core.results import AnyResult, Estimate, Evidence, count
from jaxnc.core.status import Flag, Status, assess_error, judge_rounding, without
from jaxnc.core.types import Record
from jaxnc.draws.admission import Admission, admit_draws, admit_target, place_draws
from jaxnc.draws.on_host import KnownDraws, admit_known
from jaxnc.draws.source import Source
from jaxnc.mcmc.user_moves import pin_moves
from jaxnc.numerics.arrays import namespace
from jaxnc.runtime import progress
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.runtime.host_errors import forgiving
from jaxnc.verbs.rounding import allow_for_rounded_data, allow_for_rounding, with_bias

# About what a mixture needs before it beats a Gaussian.
_ADVISED_DRAWS_PER_DIM = 10
_POINTS_FOR_ROUNDING = 8


class Admitted(NamedTuple):
    """A verb's input, ready for a method.

    Attributes:
        budget: What is left of the method's `max_evaluations`.
        unevaluated: Whether that was too little to evaluate any of the draws.
    """

    key: PRNGKeyArray
    density: Density
    chains: Chains | None
    admission: Admission
    budget: int | None = None
    unevaluated: bool = False


def check_method(method: object, kinds: Any, verb: str, example: str) -> None:
    """Raise unless `method` is an instance of one of `kinds`."""
    if isinstance(method, type):
        raise TypeError(f"Pass an instance of the method: method={method.__name__}().")
    if not isinstance(method, kinds):
        raise TypeError(
            f"{verb} cannot use {method if isinstance(method, str) else type(method).__name__!r} "
            f"as its method. Pass a method object, such as jaxnc.{example}()."
        )


def admit(source: Source, method: Method) -> Admitted:
    """Convert and check what was read."""
    chains = None
    spent = 0
    limit = getattr(method, "max_evaluations", None)
    unevaluated = source.reading is not None and limit is not None and limit < LEAST_FOR_DRAWS
    if source.reading is None:
        key, density, admission = admit_target(source, method._draws_from_prior)
    elif unevaluated:
        key, density, chains = place_draws(*source[:3], source.reading)
        admission = Admission(Status(np.int32(0)), {}, np.int32(0))  # type: ignore[arg-type]
    else:
        key, density, chains, admission, spent = admit_draws(source, method.uses_scores, limit)
    if density.discrete and not method.accepts_discrete:
        raise ValueError(
            f"The points hold integers, which {type(method).__name__} cannot move. For a "
            "continuous target, pass floats. For a discrete one, give ParallelTempering or "
            "Multicanonical a move of your own, such as move=jaxnc.mcmc.Metropolis(propose)."
        )
    budget = limit and spendable(limit, density, spent)
    return Admitted(key, density, chains, admission, budget, unevaluated)


def notes_on(density: Density, chains: Chains | None) -> tuple[str, ...]:
    """Remarks on the input that hold whatever its values are."""
    if chains is None or chains.size > density.dim:
        return density.model.traits.notes
    return (
        *density.model.traits.notes,
        f"There are only {chains.size} draws for {density.dim} dimensions. A target far from "
        f"Gaussian needs at least {_ADVISED_DRAWS_PER_DIM * density.dim} draws.",
    )


def _concluded(
    result: AnyResult,
    admission: Admission,
    notes: tuple[str, ...],
    traits: tuple[Traits, ...],
    wanted_stderr: float | None = None,
) -> AnyResult:
    """Merge what admission found into a method's result. Invalid input leaves only NaN."""
    xp = namespace(admission.status.code, result.status.code)
    invalid = admission.status.has(Flag.INVALID_INPUT)
    # A repair answers the doubts about the draws that it replaced.
    doubts = without(admission.status, Flag.CHAINS_DISAGREE, result.status.has(Flag.DRAWS_REPAIRED))
    replaced = result.diagnostics.get("draws_misleading", False) & result.status.has(
        Flag.DRAWS_REPAIRED
    )
    status = (
        result.status
        | without(doubts, Flag.DRAWS_MISMATCH, replaced)
        | Status.of({Flag.CONDITIONAL: any(x.conditions for x in traits)})
        | Status.of({Flag.UNKNOWN_CONSTANT: any(x.doubts for x in traits)})
    )
    if isinstance(result, Estimate):
        status = judge_rounding(status, result.value, result.stderr, wanted_stderr)
        status |= Status.of({Flag.ROUNDING: admission.status.has(Flag.ROUNDING)})
        extra = math.hypot(*(x.constant_stderr for x in traits))
        if extra:
            result = dataclasses.replace(result, stderr=xp.hypot(result.stderr, extra))
    blank = lambda x: xp.where(invalid, np.nan, x) if eqx.is_inexact_array(x) else x
    blanked = (result._exported[0], "stderr") if isinstance(result, Estimate) else ("draws",)
    changes: Record = {name: jax.tree.map(blank, getattr(result, name)) for name in blanked}
    cost: Any = result.num_evaluations  # type: ignore[attr-defined]
    changes["num_evaluations"] = count(cost.astype(float) + admission.num_evaluations)
    return dataclasses.replace(
        result,
        status=Status(xp.where(invalid, int(Flag.INVALID_INPUT), status.code)),
        diagnostics=admission.diagnostics | result.diagnostics,
        notes=(*result.notes, *notes),
        conditions=tuple(condition for x in traits for condition in x.conditions),
        **changes,
    )


conclude = compiled_roughly(_concluded)


def conclude_admitted(
    method: EvidenceMethod, admitted: Admitted, with_sample: bool
) -> tuple[Evidence, Weighted | None]:
    """Run `method`, and conclude. The second value is the posterior, if it is wanted and known."""
    key, density, chains, admission, budget, unevaluated = admitted
    if budget is not None:
        # A method's own checks of its options would refuse what admission has left of a small one.
        object.__setattr__(method := copy.copy(method), "max_evaluations", budget)
    method = pin_moves(method, density)
    sample = None
    stderr = getattr(method, "target_stderr", None)
    with progress.counting(budget):
        if unevaluated:
            sample = Weighted.of(chains)
            request = Request(stderr, budget, getattr(method, "audit", False))  # type: ignore[arg-type]
            result = sample_briefly(key, density, chains, request)
        elif with_sample:
            result, sample = method._estimate_with_sample(key, density, chains)
        else:
            result = method.estimate(key, density, chains)
    traits = (density.model.traits,)
    return conclude(result, admission, notes_on(density, chains), traits, stderr), sample


@compiled_roughly
def _exactly(source: Source) -> Evidence:
    """The evidence of a model without parameters is its likelihood."""
    value = jnp.add(*source.model.forward(source.layout.unravel(jnp.zeros(0)), only="parts"))
    value = value.astype(source.layout.dtype)
    # Data that the model rules out give Z = 0, and there is no doubt about that.
    stderr, status = assess_error(jnp.where(value == -jnp.inf, 0, value), jnp.zeros_like(value))
    notes = source.model.traits.notes
    status |= Status.of({Flag.CONDITIONAL: bool(source.model.traits.conditions)})
    return Evidence(
        value,
        stderr=stderr,
        num_evaluations=count(1),
        status=status,
        notes=notes,
        conditions=source.model.traits.conditions,
        method_names=("exact",),
    )


def _was_widened(model: Evaluator) -> bool:
    return model.dtype != model.layout.dtype and not model.model.native


def _follow_on_host(source: Source, plan: Plan, model: Evaluator) -> tuple[Evidence, Weighted]:
    """A plan in NumPy, with admission and conclusion. Only the model is compiled."""
    rng = generator_from(source.key)
    with np.errstate(all="ignore"), forgiving():
        admission = admit_known(source, model)[1]
        result, sample = plan._follow_on_host(OnHost(model, rng))
        traits = source.model.traits
        result = _concluded(result, admission, traits.notes, (traits,), plan.target_stderr)
        if _was_widened(model) and np.isfinite(result.log_z):
            rows = resample(rng, shares_of(sample.log_weights), _POINTS_FOR_ROUNDING)
            positions = sample.positions[rows]
            result = allow_for_rounded_data(result, model, positions, plan.target_stderr)
    return result, jax.tree.map(lambda x: x.astype(source.layout.dtype), sample)


def run_planner(
    source: Source,
    method: Auto,
    model: Evaluator,
    with_sample: bool,
    start: KnownDraws | None = None,
    num_draws: int = 0,
) -> Planned:
    """The planner with admission and conclusion. A `start` stands in for the user's draws.

    If it anneals, the result and the sample need not be those of the attempt. With
    `num_draws`, the sample is worth about so many independent ones.
    """
    with np.errstate(all="ignore"), progress.counting(method.max_evaluations):
        model.prepare()
        draws, admission = admit_known(source, model)
        may_anneal = can_anneal(method, model)
        order = method._order(draws)._replace(reviews=start is None, may_give_up=may_anneal)
        rounds = may_round(model.density, model.dtype)
        wants_sample = (with_sample or rounds) and not num_draws
        planned = estimate_by_planner(source.key, model, draws or start, order, wants_sample)
        if may_anneal and (
            annealed := annealed_if_needed(source.key, method, model, draws, planned)
        ):
            # Annealing works in the model's own type.
            rounds = may_round(model.density, model.layout.dtype)
            planned = annealed
        result, sample, attempt = planned
        if num_draws and sample is None:
            with forgiving():
                sample = fresh_sample(model, attempt, num_draws)
        chains = Chains(draws.positions, draws.values) if draws and not draws.strayed else None
        notes = notes_on(model.density, chains)
        result = _concluded(result, admission, notes, (source.model.traits,))
        if _was_widened(model) and attempt and attempt.outcome and np.isfinite(result.log_z):
            with forgiving(), model.within(1.0):
                positions = posterior_sample(model, attempt, _POINTS_FOR_ROUNDING).positions
                result = allow_for_rounded_data(result, model, positions, method.target_stderr)
        result = jax.device_put(result)
    if rounds and sample is not None:
        forward = source.model.forward
        wanted = method.target_stderr
        result = allow_for_rounding(result, forward, source.layout, sample, wanted)
    return Planned(result, sample, attempt)


def may_round(density: Density, dtype: np.dtype) -> bool:
    """Whether a model that is evaluated in this type has steps whose rounding can be measured."""
    return dtype == np.float32 and not (density.hosted or density.discrete)


def estimate_from(
    source: Source, method: EvidenceMethod, with_sample: bool, num_draws: int = 0
) -> tuple[Evidence, Density, Weighted | None]:
    """Admit, estimate and conclude; with the density, and the posterior if it is wanted.

    The default and its plans make that sample worth about `num_draws` independent ones.
    """
    if isinstance(method, Plan):
        method = dataclasses.replace(method, _fewest_draws=num_draws)
    if not sum(source.layout.sizes):
        density = Density(source.model, source.layout)
        dtype = source.layout.dtype
        result = _exactly(source)
        sample: Weighted | None = Weighted(jnp.zeros((1, 0), dtype), jnp.zeros(1, dtype))
    elif type(method) is Auto and (model := method._evaluator(*source[1:3], source)):
        result, sample, _ = run_planner(source, method, model, with_sample, None, num_draws)
        return result, model.density, sample
    elif isinstance(method, Plan) and method._on_host:
        model = Evaluator(source.model, source.layout, is_one_of_many=True)
        density = model.density
        dtype = model.dtype
        result, sample = _follow_on_host(source, method, model)
    else:
        admitted = admit(source, method)
        density = admitted.density
        dtype = admitted.density.dtype
        with_sample |= may_round(density, dtype) and admitted.chains is None
        result, sample = conclude_admitted(method, admitted, with_sample)
        sample = sample or Weighted.of(admitted.chains)
    if isinstance(method, Placeholder) and may_round(density, dtype):
        result = with_bias(result, jnp.zeros_like(result.stderr), None)
    elif sample is not None and may_round(density, dtype):
        wanted = getattr(method, "target_stderr", None)
        result = allow_for_rounding(result, source.model.forward, source.layout, sample, wanted)
    return result, density, sample
