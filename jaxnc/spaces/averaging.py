"""Draws from a space of models, in which what a model excludes is shown as such."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import generator_from
from jaxnc.auto.planner.pool import resample
from jaxnc.core.evaluator import Evaluator, Part
from jaxnc.core.samples import leaf_names
from jaxnc.core.types import Rows, TargetLike
from jaxnc.draws.source import Source
from jaxnc.numerics.random import check_key
from jaxnc.runtime.control import progress_bar
from jaxnc.runtime.executables import Batched
from jaxnc.runtime.options import check_count
from jaxnc.runtime.settings import lenient
from jaxnc.spaces.estimators import estimator_for
from jaxnc.spaces.rules import Included
from jaxnc.targets.target import as_target
from jaxnc.verbs.average import pooled

# The draws come from at most this many choices of a model, each of which takes a fit.
_MOST_CHOICES = 1000
_NUM_PROBES = 4
Parents: TypeAlias = Mapping[str, frozenset[str]]


def _likelihood_slopes(part: Part, positions: Array) -> Array:
    likelihood = lambda x: part.program.inline(part.layout.unravel(x), only="parts")[1]
    return jax.vmap(jax.grad(likelihood))(positions)


def _with_their_parents(
    read: Rows, model: Evaluator, position: Rows, parents: Parents, rng: np.random.Generator
) -> Rows:
    """The entries that are `read`, and those on which their priors depend."""
    names = np.array(leaf_names(model.layout.free))[model.layout.sites]
    new = read
    while new.any():
        above = np.isin(names, [x for name in set(names[new]) for x in parents.get(name, ())])
        moved = position + 0.1 * new * rng.standard_normal(model.dim)
        before, after = model.slopes(np.vstack([position, moved]))[1]
        new = above & ~read & ~np.isclose(before, after, 1e-9, 1e-12)
        read = read | new
    return read


def _entries_read(
    source: Source, model: Evaluator, positions: Rows, parents: Parents, rng: np.random.Generator
) -> dict[str, Rows]:
    """For each entry of each site, whether the data depend on it, if only through other sites."""
    layout = source.layout
    read = np.ones(model.dim, bool)
    if model.smooth:
        rows = jax.ShapeDtypeStruct((_NUM_PROBES, model.dim), layout.dtype)
        slopes = Batched(_likelihood_slopes, Part(source.model.forward, layout), rows, rough=True)
        read = slopes(np.resize(positions, rows.shape)).any(axis=0)
        read = _with_their_parents(read, model, positions[0], parents, rng)
    leaves = zip(layout.unravel_rows(read[None]), layout.shapes, model.own.shapes, strict=True)
    # The entries of a simplex, for one, are not those of its unconstrained image.
    flags = (x[0] if shape == own else np.full(own, x.any()) for x, shape, own in leaves)
    return dict(zip(leaf_names(layout.free), flags, strict=True))


@lenient
def averaged_draws(
    key: PRNGKeyArray, make_target: Callable[[Included], TargetLike], terms: tuple[str, ...],
    masks: Rows, weights: Rows, num_draws: int,
) -> tuple[dict[str, Rows], Rows]:  # fmt: skip
    """Draws by site, and the row of each one's model.

    An entry is excluded where the data do not depend on it, though they do in some other model.
    """
    check_key(key)
    check_count("num_draws", num_draws)
    rng = generator_from(key)
    choices = rng.permutation(resample(rng, weights, min(num_draws, _MOST_CHOICES)))
    models = np.resize(choices, num_draws)
    make = lambda mask: make_target(dict(zip(terms, mask, strict=True)))
    with np.errstate(all="ignore"), progress_bar(num_draws, "draws") as advance:
        estimator = estimator_for(make, Auto(), masks, min(len(np.unique(models)), 100), rng)

        def fitted(mask: Rows, count: int) -> tuple[dict[str, Rows], dict[str, Rows]]:
            if not sum((source := estimator.source(mask)).layout.sizes):
                return {}, {}
            model = Evaluator(source.model, source.layout)
            positions = estimator.positions(mask, count)
            leaves = model.own.unravel_rows(model.constrain(positions)[0])
            sites = dict(zip(leaf_names(model.own.free), leaves, strict=True))
            return sites, _entries_read(source, model, positions, parents, rng)

        def draws_of(row: int, count: int) -> dict[str, Rows]:
            sites, read = fitted(masks[row], count)
            advance(count)
            lacks = lambda name: ~read[name] & ever_read.get((name, read[name].shape), False)
            return {name: np.where(lacks(name), np.nan, x) for name, x in sites.items()}

        # Each term is in one of these models, the largest first.
        by_size = masks[np.argsort(-masks.sum(axis=1), kind="stable")]
        parents: dict[str, frozenset[str]] = {}
        ever_read: dict[tuple, Rows] = {}
        for mask in by_size[np.unique(by_size.argmax(axis=0))]:
            parents |= as_target(make(mask)).model.current().parents() or {}
            for name, read in fitted(mask, _NUM_PROBES)[1].items():
                ever_read[name, read.shape] = read | ever_read.get((name, read.shape), False)
        return pooled(models, draws_of), models
