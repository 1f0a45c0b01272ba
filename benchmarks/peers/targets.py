"""The benchmark's densities for peers, in NumPy or in `jax.numpy` as `xp`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Function = Callable[[Any], Any]
_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18]) / 4


def _logsumexp(values: Any, xp: Any) -> Any:
    top = values.max()
    return top + xp.log(xp.exp(values - top).sum())


def log_density(name: str, facts: dict[str, np.ndarray], xp: Any = np) -> Function:
    """The log density, or for a problem with a prior the log likelihood, at one point."""
    if name == "twenty modes":
        first, second = facts["means"].T.copy()
        return lambda x: (
            _logsumexp(-50 * ((x[0] - first) ** 2 + (x[1] - second) ** 2), xp)
            - math.log(0.4 * math.pi)
        )
    if name == "skew-t mixture":
        df, inverses = facts["df"], facts["inverses"].reshape(-1, 10)
        constants = (
            facts["log_factors"]
            + math.log(2)
            + special.gammaln(df / 2 + 5)
            - special.gammaln(df / 2)
            - 5 * np.log(df * np.pi)
        )

        def skew_t(x: np.ndarray) -> float:
            z = (inverses @ x).reshape(-1, 10) - facts["offsets"]
            skews = special.log_expit((facts["skews"] * z).sum(axis=1))
            return _logsumexp(
                constants - (df / 2 + 5) * np.log1p((z * z).sum(axis=1) / df) + skews, np
            )

        return skew_t
    if name == "funnel":
        return lambda x: (
            -0.5
            * (x[0] ** 2 + x[1:] @ x[1:] * np.exp(-x[0]) + 15 * x[0] + 16 * math.log(2 * math.pi))
        )
    if name == "eggbox":
        return lambda x: (2 + xp.cos(x[0] / 2) * xp.cos(x[1] / 2)) ** 5
    if name == "eight schools":
        constant = np.log(_ERRORS).sum() + 4 * math.log(2 * math.pi)
        return lambda x: -0.5 * (((x[2:] - _EFFECTS) / _ERRORS) ** 2).sum() - constant

    def correlated(x: np.ndarray) -> float:
        logs = np.append(x[0], (x[1:] - 0.9 * x[:-1]) / math.sqrt(0.19)) / math.sqrt(8)
        return (
            8 * (logs - np.exp(logs)).sum()
            + 100 * (7.5 * math.log(8) - math.lgamma(8))
            - 49.5 * math.log(0.19)
        )

    return correlated


def prior_transform(
    name: str, xp: Any = np, ndtri: Function = special.ndtri
) -> tuple[Function, int]:
    """The map from the unit cube to the prior, and its dimension."""
    if name != "eight schools":
        return (lambda u: 10 * math.pi * u) if name == "eggbox" else (lambda u: 14 * u - 2), 2

    def schools(u: Any) -> Any:
        mu, tau = 30 * u[:1] - 15, 15 * u[1:2]
        return xp.concatenate([mu, tau, mu + tau * ndtri(u[2:])])

    return schools, 10
