"""Steps of fitting that the planner runs in NumPy, and plans and named methods in JAX."""

import numpy as np

from jaxnc.numerics.arrays import Either, namespace
from jaxnc.numerics.linalg import solve_each

# Beyond this, a log width would overflow.
_LARGEST_LOG_WIDTH = 30
# A step of Fisher scoring takes no square as larger than this many variances.
_LARGEST_SQUARE = 13
_NUM_SCORINGS = 6


def shrunk_moments(
    whitened: Either, weights: Either, for_mean: Either, for_shape: Either
) -> tuple[Either, Either]:
    """EM's new mean and covariance for each component, in the space that its old ones whiten.

    The old mean and shape count as so many draws, as in the conjugate prior of Fraley and Raftery
    (2007), so few points suffice.

    Args:
        whitened: The points, of shape (components, dim, n).
        weights: Each component's weight for each point.
        for_mean: The draws that the old mean is worth, as one number or one for each component.
        for_shape: The same for the old covariance.
    """
    xp = namespace(whitened)
    count = weights.sum(axis=-1)
    near_mean, near_shape = ((count + x)[..., None, None] for x in (for_mean, for_shape))
    weighted = whitened * weights[..., None, :]
    means = weighted.sum(axis=-1, keepdims=True) / near_mean
    prior = xp.asarray(for_shape)[..., None, None] * np.eye(means.shape[-2], dtype=means.dtype)
    scatter = weighted @ whitened.mT - near_mean * means * means.mT
    return means[..., 0], (scatter + prior) / near_shape


def _least_squares(features: Either, weights: Either, targets: Either) -> Either:
    """With a column of `weights` for each of the `targets`, and one draw's pull towards zero."""
    size = features.shape[1]
    squares = (features[:, :, None] * features[:, None]).reshape(len(features), -1)
    normal = (weights.T @ squares).reshape(-1, size, size) + np.eye(size, dtype=features.dtype)
    return solve_each(normal, (weights * targets).T @ features).T


def log_widths_at(features: Either, coefficients: Either) -> Either:
    """Those that `fit_means_and_widths` foretells."""
    return (features @ coefficients).clip(-_LARGEST_LOG_WIDTH, _LARGEST_LOG_WIDTH)


def fit_means_and_widths(
    for_means: Either, for_widths: Either, values: Either, weights: Either, log_widths: Either
) -> tuple[Either, Either]:
    """A funnel: each column of `values` has a mean and a log width that are linear in features.

    The two are fitted in turn, by weighted least squares and by Fisher scoring from these first
    `log_widths`. The first feature of the widths must be one. Returns both sets of coefficients.
    """
    xp = namespace(values)
    column = weights[:, None]
    first = np.eye(len(log_widths), 1, dtype=values.dtype)
    for _ in range(_NUM_SCORINGS):
        precisions = xp.exp(-2 * log_widths_at(for_widths, log_widths))
        means = _least_squares(for_means, column * precisions, values)
        squares = (values - for_means @ means) ** 2 * precisions
        level = weights @ squares / weights.sum()
        scores = (xp.minimum(squares / level, _LARGEST_SQUARE) - 1) / 2
        log_widths = (
            log_widths + _least_squares(for_widths, column, scores) + first * xp.log(level) / 2
        )
    return means, log_widths
