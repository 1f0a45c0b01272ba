"""Tests of probability forecasts for events that did or did not happen."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

# The chance that a fault of the detectable size is found.
POWER = 0.8


class Reliability(NamedTuple):
    """What the tests say of the forecasts for one event.

    Attributes:
        p_values: Those of the mean forecast, of the `offset`, and of the isotonic fit.
        offset: The constant by which the log odds are too high.
        detectable: An offset that is found with the chance `POWER`.
    """

    mean: float
    mean_stderr: float
    offset: float
    offset_stderr: float
    detectable: float
    p_values: tuple[float, float, float]


def isotonic_fit(happened: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
    """The rising curve nearest to what happened, at forecasts that are sorted. Ties are pooled."""
    starts = np.flatnonzero(np.diff(forecasts, prepend=-1))
    counts = np.diff(starts, append=len(forecasts))
    shares = np.add.reduceat(happened.astype(float), starts) / counts
    return np.repeat(optimize.isotonic_regression(shares, weights=counts).x, counts)


def _miscalibration(happened: np.ndarray, forecasts: np.ndarray) -> float:
    """How much of the Brier score the isotonic fit removes (Dimitriadis and others, 2021)."""
    fit = isotonic_fit(happened, forecasts)
    return float(np.mean((happened - forecasts) ** 2 - (happened - fit) ** 2))


def reliability(
    forecasts: np.ndarray,
    happened: np.ndarray,
    chance: float,
    level: float,
    rng: np.random.Generator,
) -> Reliability:
    """Test independent forecasts of an event whose prior is `chance`, each test at this `level`.

    If they are right, their mean is that chance, and the events are draws from them. A constant in
    the log odds moves both the mean and the residuals, whose errors are uncorrelated, so its
    estimate weighs the two together. The null distributions come from redrawing the events.
    """
    order = np.argsort(forecasts)
    count = len(forecasts)
    forecasts = forecasts[order]
    happened = happened[order]
    # These bound the variances below, for forecasts that are nearly all alike or all certain.
    spread = max(forecasts.var(ddof=1), 1e-6)
    slope = np.mean(forecasts * (1 - forecasts)) + 1 / count
    mean_stderr = math.sqrt(spread / count)
    # Forecasts that hardly vary are held to no more than the estimates' own errors allow.
    mean_stderr = math.hypot(mean_stderr, 0.01 * slope)
    z_mean = (forecasts.mean() - chance) / mean_stderr
    weight = slope / mean_stderr
    information = weight**2 + count * slope
    score = lambda events, z: weight * z + np.sum(forecasts - events)
    observed = [abs(score(happened, z_mean)), _miscalibration(happened, forecasts)]
    null = []
    for _ in range(math.ceil(5 / level)):
        events = rng.random(count) < forecasts
        null.append(
            [abs(score(events, rng.standard_t(count - 1))), _miscalibration(events, forecasts)]
        )
    resampled = (1 + np.sum(np.array(null) >= observed, axis=0)) / (1 + len(null))
    # With few uncertain forecasts the score is far from normal, and a fault needs to be larger.
    margin = (special.ndtri(1 - level / 2) + special.ndtri(POWER)) * (1 + 1 / information)
    return Reliability(
        forecasts.mean(),
        mean_stderr,
        score(happened, z_mean) / information,
        information**-0.5,
        margin * information**-0.5,
        (2 * stats.t.sf(abs(z_mean), count - 1), *resampled),
    )
