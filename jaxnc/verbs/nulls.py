"""Point nulls: reading the values at which sites are held, and the smaller model that has them."""

import re
from collections.abc import Iterable, Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxnc.core.evaluator import Evaluator
from jaxnc.core.model import Traits
from jaxnc.core.types import Point, Rows
from jaxnc.runtime.programs import Program, inputs_read
from jaxnc.targets.models import Model

Held = dict[str, np.ndarray]
_ENTRY = re.compile(r"(.+)\[([-\d\s,:]+)\]")


def _index(text: str) -> tuple[int | slice, ...]:
    bounds = lambda part: (int(x) if x.strip() else None for x in part.split(":"))
    return tuple(slice(*bounds(x)) if ":" in x else int(x) for x in text.split(","))


def read_held(given: Mapping[str, ArrayLike], example: Point) -> Held:
    """Values in the shapes of their sites, with NaN for the entries that stay free."""
    held: Held = {}
    for label, value in given.items():
        entry = None if label in example else _ENTRY.fullmatch(str(label))
        name = entry[1] if entry else label
        if name not in example:
            raise ValueError(
                f"{name!r} is no latent site, so it cannot be held. Use one of "
                f"{sorted(example)}, or an entry such as 'name[0]'. For a deterministic site, give "
                "a function that tests for a narrow interval."
            )
        values = held.setdefault(name, np.full(example[name].shape, np.nan))
        try:
            values[_index(entry[2]) if entry else ...] = np.asarray(value, float)
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"{label!r} cannot be held at {value!r}, since {name!r} has the shape "
                f"{values.shape}. Count entries from 0, and give numbers of that shape."
            ) from error
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(f"{label!r} cannot be held at {value!r}. Give a finite value.")
    return held


def is_improper(name: str, traits: Traits) -> bool:
    """Whether the prior of this site has no constant."""
    return any(x.site == name and x.is_arbitrary for x in traits.conditions)


def refuse_improper(names: Iterable[str], traits: Traits) -> None:
    """Raise if a hypothesis is about a site whose prior has no constant."""
    for name in names:
        if is_improper(name, traits):
            raise ValueError(
                f"The prior of {name!r} is improper, so a hypothesis about it has no Bayes factor: "
                "the prior's arbitrary constant would decide it. Give that site a proper prior."
            )


def by_site(model: Evaluator, positions: Rows) -> Held:
    """The points at these positions, with a leading axis."""
    return model.own.structure.unflatten(model.own.unravel_rows(model.constrain(positions)[0]))


def on_the_edge(held: Held, model: Evaluator, points: Held) -> set[str]:
    """The sites that are held on a bound of their support. Raises if one is held outside it.

    Args:
        points: Some from the posterior, since a support may depend on other sites.
    """
    # Discrete sites, and entries that their support ties to others, are checked as they are held.
    is_plain = lambda name: model.layout.free[name].shape == held[name].shape
    held = {x: y for x, y in held.items() if x in points and (is_plain(x) or np.isfinite(y).all())}
    pinned = {x: np.where(np.isnan(y), points[x], y) for x, y in held.items()}
    found = model.unconstrain(model.flatten(points | pinned))
    column = {name: index for index, name in enumerate(sorted(points))}
    for name, values in held.items():
        if found.outside[:, column[name]].all():
            raise ValueError(
                f"{name!r} is held at {values}, which is outside its support. Give a value within "
                "it, or on its edge."
            )
    return {name for name in held if found.on_bound[:, column[name]].any()}


def related(links: Mapping[str, Iterable[str]], names: Iterable[str]) -> set[str]:
    """The names, and all that their links lead to."""
    found = set[str]()
    new = set(names)
    while new:
        found |= new
        new = {x for name in new for x in links.get(name, ())} - found
    return found


def parents_in(model: Model) -> dict[str, frozenset[str]]:
    """The sites on which each prior depends, or an error if the model does not name them."""
    parents = model.parents()
    if parents is None:
        raise ValueError(
            "A hypothesis changes the prior, so it needs a target that names its sites and knows "
            "their priors. Use Target.from_numpyro, Target.from_pymc, or Target.from_prior with a "
            "dict of distributions."
        )
    return parents


def null_model(model: Model, held: Held, edges: set[str]) -> tuple[Model, bool]:
    """The model with those constants, and whether its other sites still mean what they did.

    A scale of zero leaves no density to the sites below it, so they are written non-centred.
    """
    below = {name for name, parents in parents_in(model).items() if parents & edges}
    return model.holding(held, below), not below


def refuse_if_cut_off(null: Model) -> None:
    """Raise if a term that cuts the prior, and reads only held sites, rules the null out."""
    cuts = null.traits.cuts
    if not cuts:
        return
    free = null.trace_at(None)[1].free
    terms = lambda free: {name: x for name, x in null.sites_at(free).items() if name in cuts}
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), free)
    reads = inputs_read(terms, free)
    for name, value in Program.trace(lambda: terms(zeros)).with_stand_ins().items():
        if not reads[name] and np.any(value == -np.inf):
            raise ValueError(
                f"The term {name!r} cuts a held value off from the prior. If that lies on the "
                "edge, let the term allow it, with >= or <=."
            )
