"""The error bar and the diagnostics that every bridge shares.

Any bridge estimate is a constant plus log(mean of reference terms) − log(mean of target terms).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxnc.bridge.folds import Side
from jaxnc.core.results import Evidence, count
from jaxnc.core.status import MIN_OVERLAP, Flag, Status, assess_error
from jaxnc.numerics.linalg import matmul

# In standard errors. Chance exceeds it in under one run of 10,000.
_MAX_FOLD_Z = 4.5
# Tails count as heavy when so few terms carry the variance, and one can move log Z this much.
_MIN_VARIANCE_TERMS = 4.0
_MATERIAL_INFLUENCE = 0.01
# As in equation 28 of Wang and Meng.
_NUM_SUBSETS = 5


class _Spread(NamedTuple):
    """How one side's terms vary. An influence is what one term adds to the estimate."""

    log_mean: Array
    log_fold_means: Array
    log_subset_means: Array
    variance: Array
    fold_variances: Array
    fourth_powers: Array
    largest_influence: Array


def _spread(terms: Side, time: Array) -> _Spread:
    counts = terms.counts
    fold_means = terms.fold_means()
    total = jnp.sum(counts * fold_means)
    influences = terms.with_values((terms.values - fold_means[:, None, None]) / total).values
    squares = time * jnp.sum(influences**2, axis=(1, 2)) * counts / (counts - 1)
    block = terms.values.shape[2]
    subset = np.arange(block) * _NUM_SUBSETS // block
    if terms.length is None:  # a buffer fills from the front
        subset = np.arange(block) % _NUM_SUBSETS
    members = jnp.asarray(subset[:, None] == np.arange(_NUM_SUBSETS), terms.values.dtype)
    sizes = matmul(jnp.asarray(terms.mask, members.dtype)[:, 0], members) * terms.values.shape[1]
    return _Spread(
        jnp.log(total / jnp.sum(counts)),
        jnp.log(fold_means),
        jnp.log(matmul(jnp.sum(terms.values, axis=1), members) / sizes),
        jnp.sum(squares),
        squares * (total / (counts * fold_means)) ** 2,
        time**2 * jnp.sum(influences**4),
        jnp.max(jnp.abs(influences)),
    )


def summarise_terms(
    offsets: Array,
    target_terms: Side,
    reference_terms: Side,
    overlap: Array,
    magnitude: ArrayLike,
    *,
    average_folds: bool = False,
) -> Evidence:
    """The estimate from non-negative terms, with its error and its status.

    Args:
        offsets: The constant of each fold.
        target_terms: Terms at the target's draws, zero at padding.
        reference_terms: Terms at the reference's draws, zero at padding.
        overlap: The effective number of draws that both densities share.
        magnitude: The size of the log densities, which decides the rounding error.
        average_folds: Whether to average the folds' estimates, as the paper does, or pool them.
    """
    time = target_terms.correlation_time()
    target = _spread(target_terms, time)
    reference = _spread(reference_terms, reference_terms.correlation_time())
    folds = offsets + reference.log_fold_means - target.log_fold_means
    fold_variances = target.fold_variances + reference.fold_variances
    if average_folds:
        log_z = jnp.mean(folds)
        variance = jnp.mean(fold_variances) / len(folds)
    else:
        log_z = jnp.mean(offsets) + reference.log_mean - target.log_mean
        variance = target.variance + reference.variance
    stderr, status = assess_error(log_z, jnp.sqrt(variance), magnitude)

    rounding = jnp.maximum(stderr**2 - variance, 0.0) + 1e-12
    gaps = (folds[:, None] - folds) ** 2 / (fold_variances[:, None] + fold_variances + rounding)
    fold_z = jnp.sqrt(jnp.max(gaps))
    variance_terms = variance**2 / (target.fourth_powers + reference.fourth_powers)
    largest = jnp.maximum(target.largest_influence, reference.largest_influence)
    subsets = reference.log_subset_means - target.log_subset_means
    status |= Status.of(
        {
            Flag.LOW_OVERLAP: ~(overlap >= MIN_OVERLAP),
            Flag.FOLDS_DISAGREE: fold_z > _MAX_FOLD_Z,
            Flag.HEAVY_TAILS: (variance_terms < _MIN_VARIANCE_TERMS)
            & (largest > _MATERIAL_INFLUENCE),
        }
    )
    diagnostics = {
        "effective_overlap": overlap,
        "autocorrelation_time": time,
        "fold_log_z": folds,
        "fold_z": fold_z,
        "variance_terms": variance_terms,
        "variance_share_of_draws": target.variance / (target.variance + reference.variance),
        # Equation 28 of Wang and Meng.
        "subset_stderr": jnp.sqrt(jnp.mean(jnp.var(subsets, axis=1, ddof=1)) / subsets.size),
    }
    return Evidence(
        log_z, stderr=stderr, num_evaluations=count(0), status=status, diagnostics=diagnostics
    )
