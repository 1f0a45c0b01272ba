"""Fitting an atlas to a pool. A new kind of chart is a function listed in `KINDS`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp
from jaxnc.planner.atlas import Atlas
from jaxnc.planner.cascades import cascades
from jaxnc.planner.ellipses import SMOOTH, Contest, Recipe, fit_ellipses
from jaxnc.planner.pool import Pool
from jaxnc.planner.products import products
from jaxnc.planner.wedges import fit_wedge

# From a pool to the recipes that are worth trying on it.
Kind: TypeAlias = Callable[[Pool], Iterator[Recipe]]
KINDS: tuple[Kind, ...] = products, cascades

_MOST_POINTS = 4000
# The share of a kind of chart that lost. It still reaches where the winner has seen no point.
_LEAST_SHARE = 0.1


def fit_atlas(
    pool: Pool,
    start: Atlas | None,
    rng: np.random.Generator,
    rival: Atlas | None = None,
    walls: Rows | None = None,
) -> Atlas | None:
    """Ellipses, perhaps grown from those of `start`; and other kinds if those fit roughly.

    A `rival` competes as it is, and so does a wedge between any flat `walls` that are known.
    Returns None if the points fit nothing.
    """
    atlas, ellipses = fit_ellipses(pool := pool.thinned(rng, _MOST_POINTS), start)
    # Values that are Gaussian up to a wall show no roughness.
    if atlas is None or (ellipses.roughness < SMOOTH and not rival and walls is None):
        return atlas
    fits = [atlas]
    logs = [ellipses.logs]
    as_it_is: Kind = lambda _: iter([lambda _: rival] if rival else [])
    wedge = lambda pool: fit_wedge(walls, pool, lambda x: fit_atlas(x, None, rng)) or atlas
    # A wedge has all the kinds within it.
    for kind in (*(KINDS if walls is None else [lambda _: iter([wedge])]), as_it_is):
        contest = Contest(pool)
        with contextlib.suppress(np.linalg.LinAlgError):
            for recipe in kind(pool):
                contest.enter(recipe)
            if contest.recipe and contest.score > ellipses.score - 1 - pool.points.shape[1] / 4:
                fits.append(contest.recipe(pool))
                logs.append(contest.logs)
    shares = np.ones(len(fits))
    for _ in range(20):  # EM, on the points that were held out
        terms = np.array(logs) + np.log(shares)[:, None]
        shares = ellipses.test.mean(finite(np.exp(terms - log_sum_exp(terms))).T) + 1e-9
    weights = [(x + _LEAST_SHARE) * np.exp(y.log_shares) for x, y in zip(shares, fits, strict=True)]
    return Atlas.of([chart for fit in fits for chart in fit.charts], np.concatenate(weights))
