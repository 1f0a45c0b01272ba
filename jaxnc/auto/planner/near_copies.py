"""Candidates from relabelling the proposal, for a model that is nearly symmetric.

A mixture whose components have different priors has a mode for each labelling, and no two are
alike enough to be folded. Climbing would have to find each by luck. Here the ellipses that have
been fitted are carried there, so each copy has the shape of the mass and not that of a mode's tip.
"""

import itertools

import numpy as np

from jaxnc.auto.modes import relabelling
from jaxnc.auto.modes.relabelling import Relabelling, Shapes
from jaxnc.auto.planner.candidates import Candidate
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.integrand import Integrand
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# More labels have more orders than a proposal has room for, and more dimensions too large a matrix.
_MOST_LABELS = 8
_MOST_DIM = 100
# The ellipses that are relabelled in one generation, the generations, and all the candidates.
_NUM_PARENTS = 8
_NUM_GENERATIONS = 5
_MOST_CANDIDATES = 64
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
    f: Integrand,
    parents: list[Candidate],
    maps: list[Relabelling],
    known: list[Ellipse],
    least: float,
) -> list[Candidate]:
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
    candidates = list[Candidate]()
    for index in np.argsort(-logs)[: np.sum(logs > least)]:
        parent, one = divmod(rows[index], len(maps))
        if len(candidates) == _MOST_CANDIDATES or not all(
            is_new(images[rows[index]], x.ellipse) for x in candidates
        ):
            continue
        ellipse = _carried(f, parents[parent].ellipse, maps[one])
        if ellipse:
            candidates.append(Candidate(ellipse, logs[index]))
    known += [x.ellipse for x in candidates]
    return candidates


def near_copies(
    f: Integrand, proposal: Proposal, log_z: float, rng: np.random.Generator
) -> list[Candidate]:
    """The heaviest copies of the proposal's ellipses, of those copies, and so on, that it lacks."""
    maps = _maps(f.model.own.shapes) if f.dim <= _MOST_DIM else []
    count = f.affordable(_EFFORT, _NUM_PARENTS * 8, 4096, 0.02) // _NUM_PARENTS
    hubs = proposal.leading(_NUM_PARENTS)
    known = [*proposal.ellipses.values()]
    candidates = list[Candidate]()
    waiting = [Candidate(x, log_z + hubs.log_shares[i]) for i, x in hubs.ellipses.items()]
    with f.model.within(0.1):
        for _ in range(_NUM_GENERATIONS * bool(maps and count)):
            parents = waiting[:_NUM_PARENTS]
            waiting = waiting[_NUM_PARENTS:]
            chosen = [maps[x] for x in rng.permutation(len(maps))[:count]]
            candidates += (new := _generation(f, parents, chosen, known, log_z + _LEAST_LOG_SHARE))
            waiting = sorted(waiting + new, key=lambda x: -x.log_mass)
            if not waiting:
                break
    return sorted(candidates, key=lambda x: -x.log_mass)[:_MOST_CANDIDATES]
