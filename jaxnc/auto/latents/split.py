"""Telling the few global parameters from the latents, and choosing how to approximate those.

A global is a parameter that shapes the others, as a scale does. That shows in the third
derivatives of the log density, which vanish among latents that are Gaussian given the globals.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxnc.auto.latents.arrangement import arrange
from jaxnc.auto.latents.conditional import Conditional
from jaxnc.auto.latents.groups import Groups, IrregularGroups, find_blocks
from jaxnc.auto.latents.laplace import Laplace
from jaxnc.auto.latents.sparsity import find_pattern
from jaxnc.auto.latents.tables import Tables
from jaxnc.auto.machines import OnHost
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# A mixture fits about this many dimensions from a few thousand draws.
MOST_GLOBALS = 16
# Above this many dimensions, a fit of the whole is too noisy even if nothing shapes the rest.
MANY_LATENTS = 100
# A centred scale has an influence of up to √2. Below this, it makes no funnel.
_LEAST_INFLUENCE = 0.25
# Under this effort for a draw, integrating out Gaussian latents pays even without a funnel.
_CHEAP = 300_000
# Third derivatives come from this many pairs of nudges, each of this many widths.
_NUM_NUDGES = 10
_NUDGE = 0.1


def _influences(
    model: Evaluator, point: Rows, widths: Rows, free: Rows, rng: np.random.Generator
) -> Rows:
    """For each `free` coordinate, how far it changes the whitened Hessian of the others."""
    one, other = rng.choice([-1.0, 1.0], (2, _NUM_NUDGES, model.dim))
    corners = np.stack([one + other, -one - other, one - other, other - one])
    slopes = model.slopes(np.vstack(point + _NUDGE * widths * free * corners))[1]
    thirds = np.tensordot([1, 1, -1, -1], slopes.reshape(corners.shape), 1) * widths
    # What a coordinate does to its own curvature is no influence.
    thirds = finite(thirds * one * other / (4 * _NUDGE**2))
    return free * thirds.std(axis=0, ddof=1)


def _shaping(
    model: Evaluator, place: tuple[Rows, Rows], known: Rows, rng: np.random.Generator
) -> Rows:
    """The `known` globals, with the coordinates that shape the others beside them."""
    free = ~known
    order = []
    levels = []
    while np.sum(~free) <= min(MOST_GLOBALS, model.dim - 1):
        influences = _influences(model, *place, free, rng)
        if influences.max() < np.finfo(model.dtype).eps ** 0.27:
            return ~free
        order.append(influences.argmax())
        levels.append(influences.max())
        free[order[-1]] = False
    # Some dependence is left among the latents. The globals are those that stand out from it.
    drops = [i + 1 for i in range(len(order) - 1) if levels[i] > max(2 * levels[i + 1], 0.5)]
    return known | np.isin(np.arange(model.dim), order[: max(drops, default=0)])


def _curved_alone(model: Evaluator, point: Rows, chosen: Rows) -> Rows:
    """Those `chosen` coordinates whose gradient is not linear when each moves by itself."""
    places = np.flatnonzero(chosen)
    found = np.zeros(model.dim, bool)
    steps = (places[:, None] == np.arange(model.dim)) * 0.3
    slopes = model.slopes(np.vstack([point, point + steps, point - steps]))[1][:, places]
    here, ahead, behind = slopes[0], *(x.diagonal() for x in np.split(slopes[1:], 2))
    allowed = 10 * np.finfo(model.dtype).eps ** 0.5 * (abs(ahead) + abs(behind))
    found[places] = ~(abs(ahead + behind - 2 * here) <= allowed)
    return found


def _curved(model: Evaluator, point: Rows, elsewhere: Rows, moving: Rows) -> Rows:
    """The `moving` coordinates whose gradient is not linear on the way to points `elsewhere`."""
    ends: Rows = np.where(moving, elsewhere, point)
    slopes = model.slopes(np.vstack([point, ends, 0.6 * point + 0.4 * ends]))[1]
    far, between = np.split(slopes[1:], 2)
    allowed = np.finfo(model.dtype).eps ** 0.5 * (abs(far) + np.median(abs(slopes), axis=0))
    return moving & ~np.all(abs(0.6 * slopes[0] + 0.4 * far - between) <= 10 * allowed, axis=0)


def _small_sites(model: Evaluator, point: Rows) -> Rows:
    """Lone numbers, and short vectors with bounds: where models keep their hyperparameters."""
    sizes = np.array(model.layout.sizes)
    ends = np.cumsum(model.layout.sizes)[:-1]
    own = np.split(model.constrain(point[None])[0][0], np.cumsum(model.own.sizes)[:-1])
    pairs = zip(np.split(point, ends), own, strict=True)
    bounded = np.array([x.shape != y.shape or not np.allclose(x, y) for x, y in pairs])
    return np.repeat(sizes <= np.where(bounded, min(MOST_GLOBALS // 3, sizes.max() - 1), 1), sizes)


def _tabulated(
    machine: OnHost, graph: sparse.csr_array, scales: Rows, points: list[Rows], elsewhere: Rows
) -> Iterator[Tables]:
    """Tables, if the latents are alone, or in pairs of which one is Gaussian given the other."""
    model = machine.model
    pairs = np.flatnonzero(~scales)[np.stack(sparse.triu(graph[~scales][:, ~scales], 1).nonzero())]
    if len(np.unique(pairs)) < pairs.size:
        return
    sides = (np.isin(np.arange(model.dim), x) for x in pairs)
    linear = [
        ~_curved(model, points[0], elsewhere, x)[y] for x, y in zip(sides, pairs, strict=True)
    ]
    if np.all(linear[0] | linear[1]):
        leaders, partners = np.where(linear[1], pairs, pairs[::-1])
        yield Tables(machine, scales, leaders, partners, points[-1])


def conditionals(
    model: Evaluator, hint: Rows | None, elsewhere: Rows, rng: np.random.Generator
) -> Iterator[Conditional]:
    """Approximations that may be worth their cost, the cheapest first.

    Args:
        hint: A position in the posterior, if one is known.
        elsewhere: Positions of many kinds, at which Gaussian latents must still be Gaussian.
    """
    # Near the origin scales are moderate, and random values leave no derivative zero by chance.
    points = [model.start() + 0.1 * rng.standard_normal(model.dim)]
    points += [] if hint is None else [hint]
    usable = np.isfinite(model.values(np.array(points)))
    points = [x for x, kept in zip(points, usable, strict=True) if kept]
    if not points or model.walled.sum() > MOST_GLOBALS:
        return
    machine = OnHost(model, rng)
    patterns = [find_pattern(model, x, rng) for x in points]
    graph = (patterns[0].graph + patterns[-1].graph).astype(bool)
    many = model.dim > MANY_LATENTS
    widths = [np.fmin(x.diagonal**-0.5, 1 + abs(y)) for x, y in zip(patterns, points, strict=True)]
    places = list(zip(points, widths, strict=True))
    degrees = np.diff(graph.indptr)
    strength = _influences(model, *places[-1], True, rng).max()
    sites = model.layout.sites
    small = _small_sites(model, points[0])
    thin = many and np.median(degrees) < model.dim / 4
    curved = _curved_alone(model, points[0], small | (model.dim <= 2 * MANY_LATENTS)) | model.walled

    def laplace(is_global: Rows, exact: bool) -> Iterator[Laplace]:
        is_global = is_global if is_global.any() else np.arange(model.dim) == degrees.argmax()
        plan = arrange(graph[~is_global][:, ~is_global], sites[~is_global], model.effort)
        cheap = exact and len(plan.vectors) * model.effort + plan.factoring_effort < _CHEAP
        # Far from the posterior a scale is pinned by the misfit, so its influence does not show.
        unseen = exact and many and hint is None
        if cheap or thin or unseen or strength > _LEAST_INFLUENCE:
            yield Laplace(machine, is_global, plan, points[-1], exact)

    if curved.sum() <= min(MOST_GLOBALS, 2 * np.sum(~curved)):
        scales = _shaping(model, places[0], curved, rng)
        scales |= _curved(model, points[0], elsewhere, ~scales)
        if scales.sum() <= min(MOST_GLOBALS, 2 * np.sum(~scales)):
            yield from laplace(scales, exact=True) if scales.any() or thin else ()
            return
    known = model.walled | (small & (small.sum() < MOST_GLOBALS))
    blocks = find_blocks(graph, known) if model.has_terms else None

    def grouped(kind: type[Groups]) -> list[Groups]:
        found = None if blocks is None else kind.of(machine, blocks, *places[-1], elsewhere)
        return [found] if found else []

    concave = grouped(Groups)
    yield from concave
    scales = _shaping(model, places[0], known, rng)
    # A scale's influence stands far above what is left among the latents.
    shaped = strength > 2 * _influences(model, *places[-1], ~scales, rng).max()
    if np.sum(~scales) >= max(3, scales.sum()) and (thin or shaped):
        # Groups that a lattice could not integrate are no nearer to Gaussian.
        yield from () if concave else laplace(scales, exact=False)
        hubs = scales | (degrees > max(model.dim / 4, MOST_GLOBALS + 2))
        if np.sum(hubs) <= MOST_GLOBALS:
            scales = hubs if hubs.any() else np.arange(model.dim) == degrees.argmax()
        if scales.any() and (thin or strength > _LEAST_INFLUENCE):
            yield from _tabulated(machine, graph, scales, points, elsewhere)
    # Without a global that they share, the whole target's product of margins serves better.
    if blocks is not None and degrees.max() > blocks.shape[1]:
        yield from grouped(IrregularGroups)
