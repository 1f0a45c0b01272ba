"""The evidence from stored log densities alone, by reciprocal importance sampling.

For any normalised φ inside the support, 1/Z is the mean of φ/q over the draws (Gelfand and Dey,
1994). Its variance is finite only where q is not small, so φ is a fit to other draws, confined to
a region in which they are dense.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxnc.core.chains import Chains
from jaxnc.core.results import Evidence
from jaxnc.core.status import MAX_RELIABLE_STDERR, Flag, Status
from jaxnc.core.types import Positions
from jaxnc.core.weights import average_weights
from jaxnc.importance.implied import grid_error, jacobian_not_ruled_out, wrongly_scaled
from jaxnc.numerics.linalg import matmul
from jaxnc.proposals import Gaussian, Proposal, select_gaussian, select_mixture
from jaxnc.proposals.base import Choice
from jaxnc.proposals.funnel import fit_funnel
from jaxnc.proposals.gaussian_fit import diagonal_fit, moment_fit
from jaxnc.proposals.selection import held_out_score
from jaxnc.runtime.batching import chunk_size_for, map_in_chunks, spaced_rows
from jaxnc.runtime.compiling import compiled

# Each part is weighed with a fit to the others. The noise of the fits then counts up to twice.
_NUM_PARTS = 5
_SHARED_NOISE = 1.5
# Draws from φ that find its mass inside the region, and draws that show where the support is.
_NUM_SIMULATED = 16_384
_NUM_LANDMARKS = 1024
# The region leaves out this share of φ where it is lowest, and where draws are sparsest beside it.
_LOW_SHARES = (0.01, 0.1, 0.3, 0.6, 0.8, 0.92)
_SPARSE_SHARES = (0.02, 0.1, 0.3, 0.6)
# Bounds on sums and differences are tried for every pair of up to this many coordinates.
_MOST_FOR_PAIRS = 24
_DRAWS_PER_DIM_FOR_A_MIXTURE = 15
_MOST_FOR_A_MIXTURE = 64
# The variance of the log ratios inside the region: what each unit of it costs in log draws, and
# the most that leaves the largest ratios likely to be seen.
_COST_OF_SPREAD = 3.0
_LARGEST_SPREAD = 1.0
# In standard errors, over many statistics.
_MAX_DISAGREEMENT = 5.0


class _Place(NamedTuple):
    """What decides whether points are in the region."""

    log_probs: Array
    sparseness: Array
    within_bounds: Bool[Array, " n"]
    whitened: Positions


def _directions(points: Positions, frame: Gaussian) -> Array:
    """Those along which a support is likely to end: the usual ones, and the most skewed."""
    dim = points.shape[1]
    whitened = frame.whiten(points)
    unit = np.eye(dim, dtype=points.dtype)
    rows, columns = np.triu_indices(dim * (dim <= _MOST_FOR_PAIRS), 1)
    skew = matmul(jnp.sum(whitened**2, axis=1) - dim, whitened)
    skew = (
        skew * frame.inverse_scale if frame.scale.ndim == 1 else matmul(skew, frame.inverse_scale)
    )
    return jnp.vstack(
        [unit, unit[rows] + unit[columns], unit[rows] - unit[columns], unit.sum(0), skew]
    )


def _fit(key: PRNGKeyArray, points: Positions, others: Positions) -> tuple[Proposal, Gaussian]:
    """The best of a few fits, and the Gaussian among them."""
    gaussian = select_gaussian(points, None, others)
    funnel = fit_funnel(points, gaussian)
    options: list[Proposal] = [
        gaussian,
        dataclasses.replace(funnel, inner=moment_fit(funnel.straighten(points))),
    ]
    if (
        len(points) >= max(80, _DRAWS_PER_DIM_FOR_A_MIXTURE * points.shape[1])
        and points.shape[1] <= _MOST_FOR_A_MIXTURE
    ):
        options.append(select_mixture(key, points, others))
    scores = jnp.stack([held_out_score(option, others) for option in options])
    return Choice(tuple(options), jnp.argmax(jnp.nan_to_num(scores, nan=-jnp.inf))), gaussian


class _Part(NamedTuple):
    """What one part of the draws gives.

    Attributes:
        logs: log(φ/q) at its draws.
        variance: That of φ's log mass.
        z_scores: Tests of the support.
        fitted: The log density of the fit at its draws.
        log_means: φ's mean of the logarithm of each column; `log_variances` has their variances.
    """

    logs: Array
    variance: Array
    z_scores: Array
    fitted: Array
    log_means: Array
    log_variances: Array


def _one_part(
    key: PRNGKeyArray, known: Chains, weighed: Chains, log_columns: Callable[[Array], Array]
) -> _Part:
    fit_key, draw_key = jax.random.split(key)
    cut = 4 * known.log_densities.shape[1] // 5
    points = known.between(0, cut).pooled()[0]
    others, values, _ = known.between(cut, None).pooled()
    fit, frame = _fit(fit_key, points, others)
    directions = _directions(points, frame)
    extents = matmul(points, directions.T)
    marks = frame.whiten(spaced_rows(points, min(len(points), _NUM_LANDMARKS)))

    def place(some: Positions) -> _Place:
        along = matmul(some, directions.T)
        whitened = frame.whiten(some)
        log_probs = fit.log_prob(some)
        gaps = jnp.sum(whitened**2, 1) + jnp.min(
            jnp.sum(marks**2, 1) - 2 * matmul(whitened, marks.T), 1
        )
        inside = jnp.all((along >= extents.min(axis=0)) & (along <= extents.max(axis=0)), axis=1)
        # The mass that φ gives to the empty ball around a point.
        return _Place(
            log_probs,
            log_probs + some.shape[1] / 2 * jnp.log(jnp.maximum(gaps, 1e-30)),
            inside,
            whitened,
        )

    groups = fit.sample(draw_key, _NUM_SIMULATED), others, weighed.pooled()[0]
    every = map_in_chunks(place, jnp.vstack(groups), chunk_size_for(len(marks) // 4))
    ends = np.cumsum([0, *map(len, groups)])
    own, tuning, last = (
        jax.tree.map(lambda x, i=i: x[ends[i] : ends[i + 1]], every) for i in range(3)
    )
    floors = jnp.quantile(own.log_probs[:1024], jnp.array(_LOW_SHARES, points.dtype))
    ceilings = jnp.quantile(own.sparseness[:1024], 1 - jnp.array(_SPARSE_SHARES, points.dtype))

    def regions(of: _Place) -> Array:
        kept = (of.log_probs >= floors[:, None, None]) & (of.sparseness <= ceilings[:, None])
        return (kept & of.within_bounds).reshape(-1, len(of.log_probs))

    # The largest ratios are seldom seen, so a region is judged by the spread of them all.
    members = regions(tuning)
    sizes = jnp.sum(members, axis=1, dtype=points.dtype)
    ratios = (tuning.log_probs - values) * jnp.ones_like(members)
    spreads = jnp.var(ratios, axis=1, where=members) * (1 + 2 * jnp.sqrt(2 / sizes))
    merits = jnp.where(
        sizes >= min(10, len(values) // 4), jnp.log(sizes) - _COST_OF_SPREAD * spreads, -jnp.inf
    )
    best = jnp.argmax(jnp.nan_to_num(merits, nan=-jnp.inf))
    inside = regions(own)[best]
    share = jnp.mean(inside, dtype=points.dtype)
    logs = jnp.where(
        regions(last)[best], last.log_probs - weighed.pooled()[1] - jnp.log(share), -jnp.inf
    )
    # Weighted by φ/q, the draws must look like φ's own. They cannot, where φ leaves the support.
    features = lambda of: jnp.column_stack([of.whitened, of.whitened**2, of.sparseness])
    expected = jnp.mean(features(own), axis=0, where=inside[:, None])
    shares = jax.nn.softmax(logs)[:, None]
    terms = jnp.nan_to_num(shares * (features(last) - expected))
    noise = jnp.sum(terms**2, 0) + jnp.var(features(own), 0, where=inside[:, None]) / jnp.sum(
        inside, dtype=points.dtype
    )
    return _Part(
        logs.reshape(weighed.log_densities.shape),
        (1 / share - 1) / _NUM_SIMULATED,
        jnp.sum(terms, 0) / jnp.sqrt(noise),
        last.log_probs.reshape(weighed.log_densities.shape),
        *(f(log_columns(groups[0]), axis=0, where=inside[:, None]) for f in (jnp.mean, jnp.var)),
    )


@compiled
def from_stored_values(key: PRNGKeyArray, chains: Chains) -> Evidence:
    """log Z of the function whose values are stored, in the space of the draws."""
    num_chains, length = chains.log_densities.shape
    size = length // _NUM_PARTS
    frame = diagonal_fit(chains.pooled()[0])
    level = jnp.mean(chains.log_densities)
    coarseness = grid_error(chains.log_densities)
    positive = jnp.all(chains.positions > 0, axis=(0, 1))
    log_columns = lambda x: jnp.log(jnp.where(positive, jnp.maximum(frame.colour(x), 1e-30), 1))
    chains = Chains(frame.whiten(chains.positions), chains.log_densities - level)

    def part(number: Array) -> _Part:
        rolled = jax.tree.map(
            lambda x: jnp.roll(x[:, : size * _NUM_PARTS], -number * size, 1), chains
        )
        known = rolled.between(size, None)
        weighed = rolled.between(0, size)
        return _one_part(jax.random.fold_in(key, number), known, weighed, log_columns)

    parts = jax.lax.map(part, jnp.arange(_NUM_PARTS, dtype=jnp.int32))
    logs, variances, z_scores = parts[:3]
    used = chains.between(0, size * _NUM_PARTS)
    in_order = lambda x: jnp.moveaxis(x, 0, 1).reshape(num_chains, -1)
    result = average_weights(in_order(logs), correlated=True)
    misscaled = wrongly_scaled(used.log_densities, in_order(parts.fitted))
    offsets = log_columns(used.pooled()[0]).reshape(used.positions.shape)
    offsets -= jnp.repeat(parts.log_means, size, axis=0)
    jacobians = jacobian_not_ruled_out(
        jax.nn.softmax(in_order(logs), axis=None), offsets, parts.log_variances.mean(axis=0),
        parts.log_means.mean(axis=0),
    )  # fmt: skip
    spread = jnp.var(logs, where=logs > -jnp.inf)
    time = jnp.sum(jax.nn.softmax(logs, axis=None) ** 2) ** -1 / result.diagnostics["ess"]
    support_z = jnp.max(jnp.abs(jnp.sum(z_scores, axis=0))) / jnp.sqrt(time * _NUM_PARTS)
    return dataclasses.replace(
        result,
        log_z=level + frame.log_det - result.log_z,
        stderr=jnp.sqrt(
            _SHARED_NOISE * result.stderr**2
            + jnp.mean(variances) / _NUM_PARTS
            + coarseness**2
            + (jnp.finfo(level.dtype).eps * level) ** 2
        ),
        num_evaluations=jnp.int32(0),
        status=result.status
        | Status.of(
            {
                Flag.HEAVY_TAILS: spread > _LARGEST_SPREAD,
                Flag.UNSUPPORTED_FIT: ~(support_z < _MAX_DISAGREEMENT)
                | misscaled
                | jacobians.any(),
                Flag.ROUNDING: coarseness > MAX_RELIABLE_STDERR,
            }
        ),
        diagnostics=result.diagnostics
        | {
            "support_z": support_z,
            "log_ratio_variance": spread,
            "wrongly_scaled": misscaled,
            "may_hold_jacobian": jacobians,
        },
        method_names=("reciprocal importance sampling",),
    )
