"""Holding a row's estimates against their exact values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

# An honest error bar is exceeded five times over far less often than once in a thousand.
_FAR_OFF = 5.0
_MOST_FAR_OFF = 1e-3
# Honest error bars give 1, and chance takes it above 2 in one of 10,000 sets of eight replicates.
_LARGEST_ERROR_RATIO = 2.0
FEWEST_REPLICATES = 8
# A mean error of this part of an error bar is no news, however many replicates show it.
_HARMLESS_BIAS = 0.25
_MOST_FLAGGED = 0.25


class Answers(NamedTuple):
    """Estimates along the first axis, with the values that they should have."""

    estimate: ArrayLike
    stderr: ArrayLike
    ok: ArrayLike
    exact: ArrayLike


class Score(NamedTuple):
    """How good some answers are.

    Attributes:
        error_ratio: The root mean square of the trusted errors, in units of their `stderr`.
    """

    rmse: float
    error_ratio: float
    flagged: float
    passed: bool


def score(answers: Answers) -> Score:
    """They pass if few are flagged, and the rest are unbiased with honest error bars."""
    ok = np.asarray(answers.ok)
    flagged = 1 - ok.mean()
    if not ok.any():
        return Score(np.nan, np.nan, flagged, False)
    errors = (np.asarray(answers.estimate, float) - answers.exact)[ok]
    scores = errors / np.asarray(answers.stderr)[ok]
    ratio = np.sqrt(np.mean(scores**2))
    checks = (
        ratio < _LARGEST_ERROR_RATIO,
        np.mean(abs(scores) > _FAR_OFF) < _MOST_FAR_OFF,
        abs(scores.mean()) < _HARMLESS_BIAS + 4 / np.sqrt(len(scores)),
        flagged <= _MOST_FLAGGED,
    )
    return Score(np.sqrt(np.mean(errors**2)), ratio, flagged, all(checks))
