"""Running the planner on pilots, and keeping what it learnt as a plan."""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.auto.machines import OnHost
from jaxnc.auto.plan import Plan, same_form
from jaxnc.auto.planner.call import generator_from
from jaxnc.auto.planner.planner import Planner
from jaxnc.auto.planner.production import Order
from jaxnc.auto.plans.pilots import Pilot
from jaxnc.auto.plans.recipe import Recipe
from jaxnc.auto.plans.tuning import tune
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.model import Layout
from jaxnc.core.types import DrawsLike, TargetLike
from jaxnc.draws.on_host import KnownDraws, admit_known
from jaxnc.draws.source import Given, Source
from jaxnc.intake.reading import read
from jaxnc.numerics.random import check_key
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.host_errors import forgiving, surface_host_errors
from jaxnc.runtime.settings import lenient

if TYPE_CHECKING:
    from jaxnc.auto.method import Auto

# A pilot's own value only checks the rehearsals.
_PILOT_ORDER = Order(0.05, limited=False, searches=True, may_give_up=True)


class Example(NamedTuple):
    """A pilot target, and any draws from it."""

    model: Evaluator
    draws: KnownDraws | None


def _pilot(example: Example, rng: np.random.Generator) -> Pilot:
    example.model.prepare()
    attempt = Planner(
        example.model, example.draws and example.draws.settled(), _PILOT_ORDER, rng
    ).run()
    if attempt is None or attempt.outcome is None or not attempt.outcome.production.estimate.ess:
        raise ValueError(
            "The evidence of a pilot target is not finite, so nothing can be learnt from it. "
            "jaxnc.evidence on that target says why."
        )
    return Pilot.of(example.model, attempt, rng)


def _evaluations(recipe: Recipe, machine: OnHost) -> int:
    """Those that it takes in a trace."""
    recipe.follow(machine)
    return machine.spent + machine.spared


def _tuned(
    default: "Auto", pilots: list[Pilot], rng: np.random.Generator, has_a_runner: bool
) -> Recipe | None:
    """The lightest recipe, with as many of its blocks as a limit on the evaluations allows."""
    limit = default.max_evaluations
    recipe = tune(pilots, default.target_stderr, rng, is_retried=has_a_runner and limit is None)
    if recipe is None:
        return None
    model = pilots[0].model
    machine = OnHost(model, rng)
    needed = _evaluations(recipe, machine)
    recipe = dataclasses.replace(recipe, effort=machine.spent * model.effort)
    if limit is None or needed <= limit:
        return recipe
    least = _evaluations(dataclasses.replace(recipe, num_blocks=1), OnHost(model, rng))
    if least > limit:
        raise ValueError(
            f"A plan for this target needs {least:,} evaluations, and max_evaluations is "
            f"{limit:,}. Raise it, or leave it out."
        )
    num_further = (recipe.num_blocks - 1) * (limit - least) // (needed - least)
    return dataclasses.replace(recipe, num_blocks=1 + num_further)


def _recipe(default: "Auto", examples: list[Example], rng: np.random.Generator) -> Recipe | None:
    layout = examples[0].model.layout
    if default.sampler is not None or any(x != layout.dtype for x in layout.leaf_dtypes):
        return None
    with forgiving(), np.errstate(all="ignore"):
        return _tuned(default, [_pilot(x, rng) for x in examples], rng, has_a_runner=False)


def plan_for(default: "Auto", examples: Sequence[Example], rng: np.random.Generator) -> Plan:
    """A plan with one recipe for each form of target among the examples."""
    if default.max_seconds is not None:
        raise ValueError("A plan has no clock, so it cannot keep max_seconds. Use max_evaluations.")
    forms: list[tuple[Layout, Recipe | None]] = []
    for layout in (x.model.layout for x in examples):
        if not any(same_form(layout, known) for known, _ in forms):
            alike = [x for x in examples if same_form(layout, x.model.layout)]
            forms.append((layout, _recipe(default, alike, rng)))
    return Plan(default, tuple(forms), default.target_stderr)


def pilots_among(sources: Iterable[Source], rng: np.random.Generator) -> list[Pilot]:
    """Those members of a batch from which something can be learnt. Nobody chose them as pilots."""
    pilots = []
    for source in (x for x in sources if sum(x.layout.sizes)):
        model = Evaluator(source.model, source.layout)
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            example = Example(model, admit_known(source, model)[0])
            with forgiving():
                pilots.append(_pilot(example, rng))
    return pilots


def plan_for_members(
    default: "Auto", layouts: Sequence[Layout], pilots: Sequence[Pilot], rng: np.random.Generator
) -> Plan:
    """A plan for targets of these forms. Those that have no pilot, or no recipe, are annealed."""
    forms: list[tuple[Layout, Recipe | None]] = []
    for layout in layouts:
        if any(same_form(layout, known) for known, _ in forms):
            continue
        alike = [x for x in pilots if same_form(layout, x.model.layout)]
        recipe = None
        with forgiving(), np.errstate(all="ignore"), contextlib.suppress(ValueError):
            recipe = _tuned(default, alike, rng, has_a_runner=True) if alike else None
        forms.append((layout, recipe))
    return Plan(default, tuple(forms), default.target_stderr)


@lenient
def plan_from_pilots(
    default: "Auto", key: PRNGKeyArray, target: TargetLike | Sequence[TargetLike], draws: DrawsLike
) -> Plan:
    """See `Auto.plan`."""
    check_key(key)
    if not isinstance(target, list | tuple):
        target = [target]
        draws = [draws]
    draws = [None] * len(target) if draws is None else draws
    if not target or not isinstance(draws, list | tuple) or len(draws) != len(target):
        raise ValueError(
            "With a list of pilot targets, give at least one, and for draws a list of the same "
            "length. Its entries may be None."
        )
    examples = []
    with surface_host_errors(), np.errstate(all="ignore"), jax.core.eval_context():
        for each, given in zip(target, draws, strict=True):
            if is_traced(key, each, given):
                raise ValueError(
                    "Planning looks at values, so it cannot run inside jit, vmap or replicate. "
                    "Make the plan outside, from a pilot data set, and use it inside."
                )
            if sum((source := read(key, each, Given(given), default)).layout.sizes):
                model = Evaluator(source.model, source.layout)
                examples.append(Example(model, admit_known(source, model)[0]))
        return plan_for(default, examples, generator_from(key))
