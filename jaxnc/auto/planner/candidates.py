"""Candidates: places that may hold mass. A new source of them is a function listed in `SOURCES`.

A source looks around one mode. It gives candidates, and points from which to climb.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxnc.auto.modes import starts
from jaxnc.auto.modes.ridges import follow_ridges
from jaxnc.auto.modes.shapes import cost_of_a_shaping, log_volume, measure_shape
from jaxnc.auto.modes.surface import Surface
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.integrand import Integrand
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp

# In nats. A rough value of a mass may be too low by nearly this much.
NEGLIGIBLE = 25.0
# Offsets from a mode along a line, in its widths.
_LADDER = np.array([2.0, 4, 7, 12, 25, 60, 200])
_INFLATIONS = 2.0 ** np.arange(1.5, 11, 0.75)
_DRAWS_PER_INFLATION = 4
# A curvature below this share of the largest is mere rounding.
_UNREAD = 1e-5
# Patches: how many at a time, how often each is measured, and the dimensions that they serve.
_MOST_PATCHES = 6
_SHAPINGS = 3
_MOST_PATCHED_DIM = 48


class Candidate(NamedTuple):
    """An ellipse around a region, with a rough value of its mass."""

    ellipse: Ellipse
    log_mass: float

    @property
    def height(self) -> float:
        """The log density at the centre."""
        return self.log_mass - self.ellipse.log_volume


class Found(NamedTuple):
    """What a source gives: candidates, and starting points with their heights."""

    candidates: list[Candidate]
    points: Rows
    heights: Rows


# From an integrand, a mode, a few far points, how many points it may try, and a generator.
Source: TypeAlias = Callable[[Integrand, Candidate, Rows, int, np.random.Generator], Found]


def images(
    f: Integrand, mode: Candidate, afar: Rows, count: int, rng: np.random.Generator
) -> Found:
    """The mode with signs flipped and labels exchanged, in case the model is nearly symmetric."""
    centre = mode.ellipse.centre
    sites = f.model.layout.sites[f.coordinates]
    by_site = [np.where(sites == x, -centre, centre) for x in np.unique(sites)]
    points = np.vstack([by_site, starts.mirrors(np.bincount(sites).tolist())(centre)])
    points = rng.permutation(points[mode.ellipse.squared_distances(points) > 9])[:count]
    return Found([], points, f.heights(points) if len(points) else np.zeros(0))


def _shelf(
    mode: Candidate, index: int, values: Rows, heights: Rows, width: float
) -> list[Candidate]:
    """The mode, with one coordinate spread over what its line holds beyond the mode's own tails."""
    ellipse = mode.ellipse
    middles = (values[1:] + values[:-1]) / 2
    levels = np.minimum(heights[1:], heights[:-1]) - mode.height
    offsets = (middles - ellipse.centre[index]) / width
    beyond = (abs(offsets) > 3) & (levels > -1 - 2 * np.log1p(offsets**2 / 3))
    logs = np.where(beyond, levels + np.log(np.diff(values) / width / 2.5), -np.inf)
    log_share = log_sum_exp(logs)
    if not log_share > -7:
        return []
    centre = ellipse.centre.copy()
    axes = ellipse.matrix.copy()
    shares = np.exp(logs - log_share)
    centre[index] = shares @ middles
    spread = np.sqrt(shares @ ((middles - centre[index]) ** 2 + np.diff(values) ** 2 / 12))
    # Adding along the coordinate's own row of the inverse leaves all others as they were.
    axes[index] += (spread - width) * width * ellipse.inverse[:, index]
    return [Candidate(Ellipse.of(centre, axes), mode.log_mass + log_share)]


def line_knots(around: Ellipse, afar: Rows) -> tuple[Rows, Rows]:
    """Rising values to try for each coordinate, and its width when the others are held."""
    centre = around.centre
    straight = around.axes.ndim == 1
    widths = around.axes if straight else 1 / np.linalg.norm(around.inverse, axis=0)
    near = centre + np.append(_LADDER, -_LADDER)[:, None] * widths
    return np.sort(np.vstack([afar, near, centre, 0 * centre, -centre]), axis=0).T, widths


def heights_along(f: Integrand, centre: Rows, chosen: Rows, values: Rows) -> Rows:
    """The heights when each `chosen` coordinate alone takes the `values` in its row."""
    points = np.where((chosen[:, None] == np.arange(f.dim))[:, None], values[..., None], centre)
    return f.heights(np.concatenate(points)).reshape(values.shape)


def lines(f: Integrand, mode: Candidate, afar: Rows, count: int, rng: np.random.Generator) -> Found:
    """One coordinate at a time over its whole range, which finds spikes, slabs and wells."""
    centre = mode.ellipse.centre
    chosen = rng.permutation(f.dim)[: max(1, count // (2 * len(_LADDER) + 10))]
    length = max(count // len(chosen) - 2 * len(_LADDER), 4)
    values, widths = line_knots(mode.ellipse, afar[:length])
    heights = heights_along(f, centre, chosen, values := values[chosen])
    each = zip(chosen, values, heights, widths[chosen], strict=True)
    tops = starts.local_tops(heights) > -np.inf
    tops &= abs(values - centre[chosen, None]) > widths[chosen, None]
    points = np.where(
        chosen[tops.nonzero()[0], None] == np.arange(f.dim), values[tops, None], centre
    )
    return Found([x for line in each for x in _shelf(mode, *line)], points, heights[tops])


def inflations(
    f: Integrand, mode: Candidate, afar: Rows, count: int, rng: np.random.Generator
) -> Found:
    """The mode made wider and wider, which finds a plateau under a spike."""
    ellipse = mode.ellipse
    noise = rng.standard_normal((_DRAWS_PER_INFLATION, f.dim))
    points = ellipse.colour(np.concatenate(_INFLATIONS[:, None, None] * noise))
    logs = f.heights(points).reshape(-1, len(noise)) + np.sum(noise**2, axis=1) / 2
    log_masses = np.median(logs, axis=1) + ellipse.log_volume + f.dim * np.log(_INFLATIONS)
    wider = lambda i: Ellipse.of(ellipse.centre, _INFLATIONS[i] * ellipse.axes)
    best = {int(np.argmax(log_masses)), 3 + int(np.argmax(log_masses[3:]))}
    candidates = [
        Candidate(wider(i), log_masses[i]) for i in best if log_masses[i] > mode.log_mass - 12
    ]
    return Found(candidates, points[:0], np.zeros(0))


def hills(summands: Surface, tops: Rows, modes: list[Candidate]) -> list[Candidate]:
    """The modes, widened to each summand whose top lies under the first of them.

    No climb can end on a hill that has a narrow peak at its top, yet the hill may hold the mass.
    """
    first = modes[0].ellipse
    dim = len(first.centre)
    is_hidden = first.squared_distances(tops) < 2 + dim
    if summands.gradients is None or not is_hidden.any():
        return []
    slopes = summands.gradients(
        tops[:, None] + np.vstack([0 * first.centre, first.matrix.T]), is_hidden
    )[1]
    found = []
    for own in slopes[is_hidden]:
        hessian = finite(first.inverse.T @ (own[0] - own[1:]))
        for mode in modes:
            axes = mode.ellipse.matrix
            bends, turn = np.linalg.eigh(axes.T @ (hessian + hessian.T) @ axes / 2)
            # Along directions that the summand does not read, the mode stays as it is.
            widths = np.where(bends > _UNREAD * abs(bends).max(), bends, 1).clip(max=1) ** -0.5
            if widths.max() > _INFLATIONS[0]:
                wider = Ellipse.of(mode.ellipse.centre, axes @ turn * widths)
                found.append(Candidate(wider, mode.log_mass))
    return found


def cores(f: Integrand, mode: Candidate, afar: Rows, count: int, rng: np.random.Generator) -> Found:
    """The middle of the mode, where in many dimensions few draws go, and a narrow mode may hide."""
    count = 0 if f.model.hosted or f.dim < 4 else count
    noise = rng.uniform(0.2, 0.7, (count, 1)) * rng.standard_normal((count, f.dim))
    heights = f.heights(points := mode.ellipse.colour(noise)) if count else np.zeros(0)
    raised = heights + np.sum(noise**2, axis=1) / 2 > mode.height + 1
    return Found([], points[raised] if count else afar[:0], heights[raised])


def ridges(
    f: Integrand, mode: Candidate, afar: Rows, count: int, rng: np.random.Generator
) -> Found:
    """The crests of ridges, which a walker without gradients would take too long to follow."""
    candidates = []
    if not f.model.smooth and 1 < f.dim < (count / 20) ** 0.5:
        rows = follow_ridges(f.surface, mode.ellipse.centre, mode.ellipse.matrix, count)[0]
        found = [row for row in zip(*rows, strict=True) if row[0] > -np.inf]
        candidates = [
            Candidate(Ellipse.of(*shape), mode.log_mass + float(x)) for x, *shape in found
        ]
    return Found(candidates, afar[:0], np.zeros(0))


SOURCES: tuple[Source, ...] = images, lines, inflations, cores, ridges


def patches(f: Integrand, proposal: Proposal, heavy: Rows, count: int) -> list[Candidate]:
    """Ellipses from the curvature at points whose weights were `heavy`, the heaviest first.

    A few such points cannot teach a fit the shape of their region (Raftery and Bao, 2010).
    """
    candidates = list[Candidate]()
    ellipses = proposal.ellipses
    surface = f.surface
    most = count // (_SHAPINGS * cost_of_a_shaping(surface, f.dim)) * (f.dim <= _MOST_PATCHED_DIM)
    for _ in range(min(most, _MOST_PATCHES)):
        if not len(heavy):
            break
        nearest = max(ellipses.values(), key=lambda x: x.log_prob(heavy[:1])[0])
        shape = measure_shape(surface, heavy[0], nearest.matrix / 3, np.int32(_SHAPINGS))
        heavy = heavy[1:]
        log_mass = shape.height + log_volume(shape.axes)
        if np.isfinite(log_mass):
            candidates.append(Candidate(Ellipse.of(shape.centre, shape.axes), float(log_mass)))
            heavy = heavy[candidates[-1].ellipse.squared_distances(heavy) > 2 * f.dim + 4]
    return candidates
