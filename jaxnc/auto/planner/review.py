"""What the user's draws lack, seen by holding them against the posterior that the loop found.

The value does not rest on the draws. This only tells the user whether their own summaries do.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxnc.auto.planner.candidates import Candidate
from jaxnc.auto.planner.ellipses import MOST_DENSE_DIM
from jaxnc.auto.planner.estimate import HEAVY
from jaxnc.auto.planner.integrand import Integrand
from jaxnc.auto.planner.pool import shares_of
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.walkers import Draws
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.samples import leaf_names
from jaxnc.core.types import Rows
from jaxnc.draws.mismatch import z_threshold
from jaxnc.draws.on_host import KnownDraws, look_gaussian
from jaxnc.numerics.arrays import finite
from jaxnc.numerics.autocorrelation import autocorrelation_time, variance_of_mean

# Missing less of the mass than this changes no summary that anybody reads.
_LEAST_SHARE = 0.01
# So does a shift of a quantile by fewer ranks than this share.
_LEAST_SHIFT = 0.05
_RANKS = np.array([0.1, 0.5, 0.9])
APPROXIMATION = (
    "The draws are Gaussian, as those of a variational or Laplace approximation are, and do not "
    "follow this posterior. They served only as a start."
)
_MOST_NOTES = 3
_MOST_GRADIENTS = 1000


class Review(NamedTuple):
    """Notes for the user, and whether sound chains seem to come from another target."""

    notes: tuple[str, ...] = ()
    mismatch: bool = False
    z_score: float = 0.0


def entry_names(model: Evaluator) -> list[str]:
    """A name for each entry of a point in the model's own space."""
    names = leaf_names(model.model.forward.results.point)
    return [
        f"{name}{list(entry) if entry else ''}"
        for name, shape in zip(names, model.own.shapes, strict=True)
        for entry in np.ndindex(shape)
    ]


def describe(f: Integrand, point: Rows, others: Rows) -> str:
    """The entry of a point, in the model's own space, that sets it furthest from the `others`."""
    own, *rest = f.model.constrain(f.embed(np.vstack([point, others])))[0]
    centre = np.median(rest, axis=0)
    spread = np.median(abs(rest - centre), axis=0) + 1e-12 * abs(centre)
    index = np.argmax(finite(abs(own - centre) / (spread + 1e-300)))
    return f"{entry_names(f.model)[index]} = {own[index]:.3g}"


def _largest_z(series: Rows) -> float:
    worst = series[:, np.argmax(finite(abs(series.mean(axis=0)) / series.std(axis=0)))]
    return float(abs(worst.mean()) / np.sqrt(variance_of_mean(worst[None]) + 1e-300))


def _identity_z(model: Evaluator, draws: KnownDraws) -> float:
    """How clearly E[∇log q] = 0 or E[(x − x̄)·∇log qᵀ] = −I fails, along its worst direction."""
    rows = draws.rows[:: -(-len(draws.rows) // _MOST_GRADIENTS)]
    if not model.smooth or model.left < len(rows):
        return math.inf
    offsets = rows - rows.mean(axis=0)
    slopes = finite(model.slopes(rows)[1])
    offsets = offsets / rows.std(axis=0)
    slopes = slopes * rows.std(axis=0)
    terms = [slopes, offsets * slopes + 1]
    if model.dim <= MOST_DENSE_DIM:
        # A mean-field fit meets the diagonal. The gradients' own axes are blind to the outcome.
        axes = np.linalg.eigh(slopes[::2].T @ slopes[::2])[1][:, [0, -1]]
        terms.append(((offsets @ axes) * (slopes @ axes) + 1)[1::2])
    return max(map(_largest_z, terms))


def _missed_modes(
    f: Integrand, own: Rows, first: Proposal, modes: list[Candidate], found: Draws, log_z: float
) -> list[str]:
    ratios = found.values - log_z - first.log_prob(found.points)
    shares = shares_of(found.log_weights) * (ratios > HEAVY)
    notes = list[str]()
    if not modes or shares.sum() < _LEAST_SHARE:
        return notes
    both = np.vstack([found.points, own])
    nearest = np.argmax([x.log_mass + x.ellipse.log_prob(both) for x in modes], axis=0)
    totals = np.bincount(nearest[: len(shares)], shares)
    excess = np.append(shares_of(found.log_weights), np.full(len(own), -1 / len(own)))
    for index in np.argsort(-totals)[:_MOST_NOTES]:
        ellipse = modes[index].ellipse
        is_close = ellipse.squared_distances(both) < f.dim + 2 * (2 * f.dim) ** 0.5
        # In a long tail it may be only the fit that lacks the mass, and not the draws.
        lacking = max(excess @ is_close, excess @ (nearest == index))
        if 2 * lacking > totals[index] > max(_LEAST_SHARE, 10 * is_close[len(shares) :].mean()):
            # In a hierarchy, a mode's tip may lie far from its mass.
            weights = shares * (nearest[: len(shares)] == index) / totals[index]
            mean = weights @ found.points
            within = abs(ellipse.centre - mean) <= 2 * np.sqrt(weights @ (found.points - mean) ** 2)
            place = ellipse.centre if within.all() else mean
            notes.append(
                f"The draws miss a mode near {describe(f, place, own[::16])}, which holds "
                f"{totals[index]:.0%} of the mass."
            )
    return list(dict.fromkeys(notes))


def _widens(rows: Rows, coordinate: int) -> float:
    """The correlation between a coordinate and the spread of the others."""
    others = np.delete(rows - np.median(rows, axis=0), coordinate, axis=1) / np.delete(
        rows.std(axis=0), coordinate
    )
    return finite(np.corrcoef(rows[:, coordinate], np.log(np.sum(others**2, axis=1)))[0, 1])


def _missed_tail(f: Integrand, own: Rows, rows: Rows, found: Draws, worth: float) -> list[str]:
    shares = shares_of(found.log_weights)
    low = own.min(axis=0)
    high = own.max(axis=0)
    beyond = np.stack([shares @ (found.points < low), shares @ (found.points > high)])
    side, index = np.unravel_index(beyond.argmax(), beyond.shape)
    if beyond.max() < max(_LEAST_SHARE, (8 + np.log(f.dim)) / worth):
        return []
    edge = np.where(np.arange(f.dim) == index, (low, high)[side], np.median(own, axis=0))
    where = describe(f, edge, own[::16])
    is_neck = _widens(rows[::4], f.coordinates[index]) * (1, -1)[side] > 0.3
    region = "the neck of a funnel," if is_neck else "the region"
    return [
        f"The draws miss {region} {('below', 'above')[side]} {where}, which holds "
        f"{beyond.max():.0%} of the mass."
    ]


def _shift(own: Rows, num_chains: int, found: Draws) -> tuple[float, int]:
    """The z-score of the quantile that is misplaced most, if materially; and its coordinate."""
    shares = shares_of(found.log_weights)
    edges = np.quantile(own, _RANKS, axis=0)
    gaps = abs(np.stack([shares @ (found.points <= x) for x in edges]) - _RANKS[:, None])
    rank, index = np.unravel_index(gaps.argmax(), gaps.shape)
    below = (own[:, index] <= edges[rank, index]).reshape(num_chains, -1).astype(float)
    variance = variance_of_mean(below) + 0.25 * np.sum(shares**2)
    return float(gaps.max() / np.sqrt(variance)) * (gaps.max() > _LEAST_SHIFT), index


def review(
    f: Integrand,
    draws: KnownDraws,
    first: Proposal,
    modes: list[Candidate],
    found: Draws,
    log_z: float,
) -> Review:
    """Compare the `draws`, to which `first` was fitted, with those that were `found`."""
    own = f.project(draws.rows)
    num_chains = len(draws.positions)
    threshold = z_threshold(f.dim)
    shift, index = _shift(own, num_chains, found)
    notes = _missed_modes(f, own, first, modes, found, log_z)
    if notes:
        return Review(tuple(notes))
    gaussian = look_gaussian(draws.positions)
    limit = z_threshold(f.model.dim) + 1
    z_score = _identity_z(f.model, draws) if gaussian or shift > threshold else 0.0
    if gaussian and z_score > limit and (shift > threshold or z_score < math.inf):
        return Review((APPROXIMATION,), z_score=max(shift, finite(z_score)))
    time = float(autocorrelation_time(own[:, index].reshape(num_chains, -1)))
    if shift > threshold and z_score > 2 * threshold and time < 10:
        # Draws that only stop short of a tail are right as far as they go.
        inside = np.all((found.points >= own.min(axis=0)) & (found.points <= own.max(axis=0)), 1)
        if not inside.any() or _shift(own, num_chains, found.rows(inside))[0] > threshold:
            return Review(mismatch=True, z_score=shift)
    notes = _missed_tail(f, own, draws.rows, found, len(own) / min(time, 4))
    if not notes and shift > threshold:
        name = entry_names(f.model)[0] if f.model.dim == 1 else "some parameters"
        notes = [f"The draws give {name} the wrong share of the mass, so it was sampled again."]
    return Review(tuple(notes))
