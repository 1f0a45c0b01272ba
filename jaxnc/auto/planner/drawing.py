"""Draws of the posterior, from the frozen proposal of an attempt."""

import math

import numpy as np

from jaxnc.auto.planner.planner import Attempt
from jaxnc.auto.planner.pool import resample, shares_of
from jaxnc.core.chains import Weighted
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows

# The numbers in a sample of the posterior, and bounds on its draws.
_SAMPLE_ENTRIES = 2**22
_SAMPLE_SIZES = (1024, 8192)
# Draws take at most this effort, and hold at most so many numbers.
_MOST_EFFORT = 1e10
_MOST_ENTRIES = 2**25
# A draw with less than this share of the mean weight is left out.
_LEAST_WEIGHT = 1e-10


def weighted_draws(attempt: Attempt, count: int) -> tuple[Rows, Rows]:
    """About so many fresh positions, in independent pairs of neighbours; and their log weights."""
    assert attempt.outcome is not None
    f = attempt.loop.integrand
    mover = attempt.loop.mover
    proposal = attempt.outcome.proposal
    points = proposal.sample(mover.rng, count)
    positions, values = f.lift_weighed(points)
    log_weights = values - proposal.log_prob(points)
    return f.folding.scatter(mover.rng, positions) if f.folding else positions, log_weights


def _has_draws(attempt: Attempt | None) -> bool:
    return bool(attempt and attempt.outcome and attempt.outcome.production.estimate.ess)


def _evenly(model: Evaluator, positions: Rows) -> Weighted:
    return Weighted(positions, np.zeros(len(positions), model.layout.dtype))


def even_positions(sample: Weighted, rng: np.random.Generator) -> Rows:
    """As many positions with equal weights, in their order. An annealed sample's are not equal."""
    positions = np.asarray(sample.positions, float)
    return positions[resample(rng, shares_of(np.asarray(sample.log_weights)), len(positions))]


def posterior_sample(
    model: Evaluator, attempt: Attempt | None, count: int | None = None
) -> Weighted:
    """Equally weighted positions from the draws that gave the estimate, or NaN if there is none."""
    affordable = _MOST_EFFORT / attempt.loop.integrand.price[1] if attempt else math.inf
    count = count or int(np.clip(min(_SAMPLE_ENTRIES / model.dim, affordable), *_SAMPLE_SIZES))
    positions = np.full((count, model.dim), np.nan)
    if attempt and attempt.outcome and _has_draws(attempt):
        f = attempt.loop.integrand
        draws = attempt.outcome.production.draws
        rng = attempt.loop.mover.rng
        with model.within(1.0):
            positions = f.lift(draws.points[resample(rng, shares_of(draws.log_weights), count)])
            positions = f.folding.scatter(rng, positions) if f.folding else positions
    return _evenly(model, positions.astype(model.layout.dtype))


def fresh_sample(model: Evaluator, attempt: Attempt | None, count: int) -> Weighted:
    """Weighted draws that are worth so many independent ones, as far as they can be afforded."""
    if not (attempt and attempt.outcome and _has_draws(attempt)):
        return posterior_sample(model, attempt)
    most = min(_MOST_EFFORT / attempt.loop.integrand.price[1], _MOST_ENTRIES / model.dim)
    variance = attempt.outcome.production.estimate.weight_variance
    if model.hosted or model.left < math.inf or most < _SAMPLE_SIZES[0]:
        return posterior_sample(model, attempt, int(max(min(count, most), _SAMPLE_SIZES[0])))
    positions, logs = weighted_draws(attempt, int(min(count * (1 + variance), most)))
    shares = shares_of(logs)
    kept = shares > _LEAST_WEIGHT / len(shares)
    dtype = model.layout.dtype
    return Weighted(positions[kept].astype(dtype), np.log(shares[kept]).astype(dtype))
