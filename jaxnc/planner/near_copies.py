"""Leads from relabelling the atlas, for a model that is nearly symmetric.

A mixture whose components have different priors has a mode for each labelling, and no two are
alike enough to be folded. Climbing would have to find each by luck. Here the ellipses that have
been fitted are carried there, so each copy has the shape of the mass and not that of a mode's tip.
"""

import itertools

import numpy as np

from jaxnc.core.types import Rows
from jaxnc.modes import relabelling
from jaxnc.modes.relabelling import Relabelling, Shapes
from jaxnc.numerics.arrays import finite
from jaxnc.planner.atlas import Atlas
from jaxnc.planner.charts import Ellipse
from jaxnc.planner.integrand import Integrand
from jaxnc.planner.leads import Lead

# More labels have more orders than an atlas has room for, and more dimensions too large a matrix.
_MOST_LABELS = 8
_MOST_DIM = 100
# The ellipses that are relabelled in one generation, the generations, and all the leads.
_NUM_PARENTS = 8
_NUM_GENERATIONS = 5
_MOST_LEADS = 64
# The effort of a generation, and the log share of Z below which a copy is not followed.
_EFFORT = 1e7
_LEAST_LOG_SHARE = -8.0


def _maps(shapes: Shapes) -> list[Relabelling]:
    found = []
    for axes in relabelling.label_axes(shapes):
        count = relabelling.length_of(shapes, axes)
        if count <= _MOST_LABELS:
            pairs = itertools.combinations(range(count), 2)
            found += [relabelling.swap(shapes, axes, *pair) for pair in pairs]
            found += [relabelling.flip(shapes, axes, label) for label in range(count)]
    return found


def _images(f: Integrand, points: Rows, maps: Relabelling) -> tuple[Rows, Rows]:
    """Those of each point under its own map, or NaN outside the support; and each log|det|."""
    values, here = f.model.constrain(f.embed(points))
    wanted = np.take_along_axis(values, maps.sources, axis=1) * maps.signs
    images, there = relabelling.placed(f.model, wanted)
    return images[:, f.coordinates], here - there


def _carried(f: Integrand, ellipse: Ellipse, one: Relabelling) -> Ellipse | None:
    """The image of an ellipse, from that of the ends of its axes."""
    ends = ellipse.centre + np.vstack([ellipse.matrix.T, -ellipse.matrix.T])
    images = _images(f, ends, Relabelling.stack([one] * len(ends)))[0]
    ahead, behind = np.split(images, 2)
    axes = (ahead - behind).T / 2
    return Ellipse.of(images.mean(axis=0), axes) if np.isfinite(axes).all() else None


def _generation(
    f: Integrand, parents: list[Lead], maps: list[Relabelling], known: list[Ellipse], least: float
) -> list[Lead]:
    """The copies of the `parents` that are heavy enough and new. They join those `known`."""
    centres = np.array([x.ellipse.centre for x in parents])
    each = np.repeat(centres, len(maps), axis=0), Relabelling.stack(maps * len(parents))
    images, log_dets = _images(f, *each)
    is_new = lambda points, ellipse: ellipse.squared_distances(points) > 2 + f.dim / 2
    rows = np.flatnonzero(np.all([is_new(images, x) for x in known], axis=0))
    if f.folding and len(rows):  # An exact copy of what is known lies outside the domain.
        rows = rows[np.isfinite(f.folding.log_copies(f.embed(images[rows])))]
    own, moved = np.split(f.heights(np.vstack([centres, images[rows]])), [len(centres)])
    # An ellipse that spans two modes has a centre that is far lower than its mass suggests.
    volumes = np.array([x.ellipse.log_volume for x in parents])
    levels = np.minimum(np.array([x.log_mass for x in parents]) - own, volumes + 1)
    logs = finite(levels[rows // len(maps)] + moved + log_dets[rows], -np.inf)
    leads = list[Lead]()
    for index in np.argsort(-logs)[: np.sum(logs > least)]:
        parent, one = divmod(rows[index], len(maps))
        if len(leads) == _MOST_LEADS or not all(
            is_new(images[rows[index]], x.ellipse) for x in leads
        ):
            continue
        ellipse = _carried(f, parents[parent].ellipse, maps[one])
        if ellipse:
            leads.append(Lead(ellipse, logs[index]))
    known += [x.ellipse for x in leads]
    return leads


def near_copies(f: Integrand, atlas: Atlas, log_z: float, rng: np.random.Generator) -> list[Lead]:
    """The heaviest copies of the atlas's ellipses, of those copies, and so on, that it lacks."""
    maps = _maps(f.model.own.shapes) if f.dim <= _MOST_DIM else []
    count = f.affordable(_EFFORT, _NUM_PARENTS * 8, 4096, 0.02) // _NUM_PARENTS
    hubs = atlas.leading(_NUM_PARENTS)
    known = [*atlas.ellipses.values()]
    leads = list[Lead]()
    waiting = [Lead(x, log_z + hubs.log_shares[i]) for i, x in hubs.ellipses.items()]
    with f.model.within(0.1):
        for _ in range(_NUM_GENERATIONS * bool(maps and count)):
            parents = waiting[:_NUM_PARENTS]
            waiting = waiting[_NUM_PARENTS:]
            chosen = [maps[x] for x in rng.permutation(len(maps))[:count]]
            leads += (new := _generation(f, parents, chosen, known, log_z + _LEAST_LOG_SHARE))
            waiting = sorted(waiting + new, key=lambda x: -x.log_mass)
            if not waiting:
                break
    return sorted(leads, key=lambda x: -x.log_mass)[:_MOST_LEADS]
