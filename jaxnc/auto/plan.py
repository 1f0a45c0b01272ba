"""A plan as a method."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.auto.latents.quadrature import Quadrature
from jaxnc.auto.machines import InTrace, Machine, OnHost
from jaxnc.auto.plans.designs import Lattices
from jaxnc.auto.plans.recipe import Outcome, Recipe
from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod, SamplingMethod
from jaxnc.core.model import Layout
from jaxnc.core.results import Evidence, count
from jaxnc.core.samples import leaf_names
from jaxnc.core.status import USUAL_STDERR, Flag, Status, assess_error
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import log
from jaxnc.runtime.compiling import compiled

_NAMES = "Plan", "Auto"
_DIAGNOSTICS = "ess", "num_modes", "log_copies", "num_nan"
# What a call on the host takes beside its evaluations, in nanoseconds.
_EFFORT_OF_A_CALL = 3e7
# There a climber that has arrived costs nothing, so the others may take this many times the steps.
_PATIENCE = 3


def same_form(first: Layout, second: Layout) -> bool:
    """Whether two targets have the same sites, of the same shapes."""
    return (first.structure, first.shapes) == (second.structure, second.shapes)


def _sites(layout: Layout, coordinates: np.ndarray | None = None) -> str:
    names = leaf_names(layout.free)
    numbers = np.unique(layout.sites[coordinates])
    return ", ".join(f"{names[x]}{[*layout.shapes[x]] or ''}" for x in numbers)


def _in_words(layout: Layout, recipe: Recipe | None) -> list[str]:
    if recipe is None:
        return ["No light recipe suited the pilots, so each target is annealed."]
    latents = recipe.latents
    design = recipe.design
    lines = []
    if len(latents.places):
        way = "group by group," if isinstance(latents, Quadrature) else "by Gaussians"
        globals_ = _sites(layout, latents.globals_)
        lines.append(f"Integrate out {len(latents.places):,} latents, {way} given {globals_}.")
    if recipe.symmetries is not None:
        lines.append(f"Count the {len(recipe.symmetries.signs) + 1} labellings, where they hold.")
    starts = f"{len(recipe.starts)} starts" if len(recipe.starts) > 1 else "one start"
    lines.append(f"Take {recipe.num_steps} Newton steps from {starts}.")
    if recipe.num_rounds:
        lines.append(
            f"Adapt {design.num_ellipses} ellipses in {recipe.num_rounds} rounds of "
            f"{design.size:,} draws."
        )
    kind = "nodes of shifted lattices" if isinstance(design, Lattices) else "fresh draws"
    return [*lines, f"Weigh {recipe.num_blocks * design.size:,} {kind}, and verify."]


def _findings(recipe: Recipe, found: Outcome, wanted: float | None) -> dict[Flag, Rows]:
    """What verifying says of a recipe's estimate."""
    estimate = found.estimate
    failed = estimate.failed > (wanted or USUAL_STDERR) / 2
    return {
        Flag.HEAVY_TAILS: found.uneven,
        Flag.ESTIMATES_DISAGREE: found.contradicted,
        Flag.MISSED_MASS: found.unexplored,
        Flag.NAN_DENSITY: failed,
        # Far out, the latents' own algebra fails, which is no news about the model.
        Flag.RARE_NAN: (estimate.failed > 0) & ~failed & (not len(recipe.anchor)),
    }


def _followed(
    recipe: Recipe,
    names: tuple[str, ...],
    wanted: float | None,
    machine: Machine,
    hint: Rows | None,
    fewest_draws: int,
) -> tuple[Evidence, Weighted]:
    """The result of a recipe, credited to the first of these `names`; and its draws."""
    num_blocks = max(recipe.num_blocks, math.ceil(fewest_draws / recipe.design.effective_size))
    found = dataclasses.replace(recipe, num_blocks=num_blocks).follow(machine, hint)
    estimate = found.estimate
    typed = lambda x: machine.xp.asarray(x, machine.dtype)
    log_z = typed(estimate.log_z)
    stderr, status = assess_error(log_z, typed(estimate.stderr))
    flags = _findings(recipe, found, wanted) | {Flag.BUDGET_SPENT: stderr > (wanted or math.inf)}
    numbers = estimate.ess, found.num_modes, log(typed(found.num_copies)), found.num_nan
    result = Evidence(
        log_z,
        stderr=stderr,
        num_evaluations=count(machine.spent),
        status=status | Status.of(flags),
        diagnostics=dict(zip(_DIAGNOSTICS, map(typed, numbers), strict=True)),
        method_names=names,
    )
    return result, found.sample


@compiled
def follow(
    recipe: Recipe, names: tuple[str, ...], wanted: float | None, key: PRNGKeyArray,
    density: Density, chains: Chains | None, with_sample: bool, fewest_draws: int = 0,
) -> tuple[Evidence, Weighted | None]:  # fmt: skip
    """The same in JAX, with the draws only if they are wanted."""
    hint = None if chains is None else chains.positions[-1, -1]
    result, sample = _followed(recipe, names, wanted, InTrace(density, key), hint, fewest_draws)
    return result, sample if with_sample else None


class Placeholder(SamplingMethod):
    """It gives zeros in the form of a plan's result, and evaluates nothing."""

    @property
    def _draws_from_prior(self) -> bool:
        return False

    def _estimate(
        self, key: PRNGKeyArray, density: Density, chains: Chains | None, with_sample: bool
    ) -> tuple[Evidence, Weighted | None]:
        zero = jnp.zeros((), density.dtype)
        result = Evidence(
            zero,
            stderr=zero,
            num_evaluations=count(0),
            status=Status.of(),
            diagnostics=dict.fromkeys(_DIAGNOSTICS, zero),
            method_names=_NAMES,
        )
        return result, Weighted(jnp.zeros((1, density.dim), density.dtype), zero[None])


class Plan(SamplingMethod):
    """A recipe with fixed loops, for targets of the form of some pilots. `Auto().plan` makes one.

    For each data set it climbs to the modes, fits a proposal, and weighs fresh draws of it. A
    replicate that the recipe does not suit is flagged. Print the plan to see what it does. Draws
    are optional, and only give one more start.
    """

    _default: EvidenceMethod
    _recipes: Sequence[tuple[Layout, Recipe | None]] = eqx.field(static=True)
    target_stderr: float = eqx.field(static=True)
    _fewest_draws: int = eqx.field(static=True, default=0)
    _on_host: bool = eqx.field(static=True, default=False)

    @property
    def _draws_from_prior(self) -> bool:
        return any(recipe is None for _, recipe in self._recipes)

    @property
    def _has_recipes(self) -> bool:
        """Whether some form of target has a light recipe, and is not left to annealing."""
        return any(recipe is not None for _, recipe in self._recipes)

    def _recipe_for(self, layout: Layout) -> Recipe | None:
        for pilot, recipe in self._recipes:
            if same_form(pilot, layout):
                return recipe
        forms = " or ".join(f"({_sites(pilot)})" for pilot, _ in self._recipes) or "no parameters"
        raise ValueError(
            f"This plan is for targets with {forms}, and this one has ({_sites(layout)}). Give "
            "Auto().plan a list with a pilot of each form."
        )

    @property
    def _effort_on_host(self) -> float:
        """About the nanoseconds that NumPy takes for one target of each form."""
        recipes = (recipe for layout, recipe in self._recipes if sum(layout.sizes))
        evaluating = sum(x.effort if x else math.inf for x in recipes)
        return evaluating + _EFFORT_OF_A_CALL * len(self._recipes)

    def _with_more_care(self, num_repeats: int) -> "Plan":
        """On the host, with so many times the draws, and with climbers that may take longer."""

        def heavier(recipe: Recipe) -> Recipe:
            steps = _PATIENCE * recipe.num_steps
            blocks = num_repeats * recipe.num_blocks
            return dataclasses.replace(recipe, num_steps=steps, num_blocks=blocks)

        recipes = tuple((layout, recipe and heavier(recipe)) for layout, recipe in self._recipes)
        return dataclasses.replace(self, _recipes=recipes, _on_host=True)

    def _follow_on_host(self, machine: OnHost) -> tuple[Evidence, Weighted]:
        recipe = self._recipe_for(machine.model.layout)
        assert recipe is not None
        return _followed(recipe, _NAMES, self.target_stderr, machine, None, self._fewest_draws)

    def _estimate(
        self, key: PRNGKeyArray, density: Density, chains: Chains | None, with_sample: bool
    ) -> tuple[Evidence, Weighted | None]:
        recipe = self._recipe_for(density.layout)
        if recipe is not None:
            inputs = key, density, chains, with_sample, self._fewest_draws
            return follow(recipe, _NAMES, self.target_stderr, *inputs)
        if with_sample:
            result, sample = self._default._estimate_with_sample(key, density, chains)
        else:
            result = self._default.estimate(key, density, chains)
            sample = None
        found = {
            x: jnp.asarray(result.diagnostics.get(x, math.nan), density.dtype) for x in _DIAGNOSTICS
        }
        changes = {"diagnostics": found, "method_names": _NAMES, "method_index": jnp.int32(1)}
        return dataclasses.replace(result, **changes), sample

    def __str__(self) -> str:
        lines = [f"A plan for an error of {self.target_stderr:g}"]
        for layout, recipe in self._recipes:
            lines += [f"For {_sites(layout)}:", *(f"  {x}" for x in _in_words(layout, recipe))]
        return "\n".join(lines)

    __repr__ = __str__
