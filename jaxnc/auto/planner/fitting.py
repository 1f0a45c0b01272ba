"""Fitting a proposal to a pool. A new kind of component is a function listed in `KINDS`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from jaxnc.auto.planner.conditional_gaussians import conditional_gaussians
from jaxnc.auto.planner.ellipses import SMOOTH, Contest, Fitter, fit_ellipses
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.products import products
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.walls import fit_within_walls
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp

# From a pool to the fitters that are worth trying on it.
Kind: TypeAlias = Callable[[Pool], Iterator[Fitter]]
KINDS: tuple[Kind, ...] = products, conditional_gaussians

_MOST_POINTS = 4000
# The share of a kind of component that lost. It still reaches where the winner has seen no point.
_LEAST_SHARE = 0.1


def fit_proposal(
    pool: Pool,
    start: Proposal | None,
    rng: np.random.Generator,
    rival: Proposal | None = None,
    walls: Rows | None = None,
) -> Proposal | None:
    """Ellipses, perhaps grown from those of `start`; and other kinds if those fit roughly.

    A `rival` competes as it is, and so does a fit within any flat `walls` that are known.
    Returns None if the points fit nothing.
    """
    proposal, ellipses = fit_ellipses(pool := pool.thinned(rng, _MOST_POINTS), start)
    # Values that are Gaussian up to a wall show no roughness.
    if proposal is None or (ellipses.roughness < SMOOTH and not rival and walls is None):
        return proposal
    fits = [proposal]
    logs = [ellipses.logs]
    as_it_is: Kind = lambda _: iter([lambda _: rival] if rival else [])
    within_walls = lambda pool: (
        fit_within_walls(walls, pool, lambda x: fit_proposal(x, None, rng)) or proposal
    )
    # A fit within walls tries all the kinds.
    for kind in (*(KINDS if walls is None else [lambda _: iter([within_walls])]), as_it_is):
        contest = Contest(pool)
        with contextlib.suppress(np.linalg.LinAlgError):
            for fitter in kind(pool):
                contest.enter(fitter)
            if contest.fitter and contest.score > ellipses.score - 1 - pool.points.shape[1] / 4:
                fits.append(contest.fitter(pool))
                logs.append(contest.logs)
    shares = np.ones(len(fits))
    for _ in range(20):  # EM, on the points that were held out
        terms = np.array(logs) + np.log(shares)[:, None]
        shares = ellipses.test.mean(finite(np.exp(terms - log_sum_exp(terms))).T) + 1e-9
    weights = [(x + _LEAST_SHARE) * np.exp(y.log_shares) for x, y in zip(shares, fits, strict=True)]
    return Proposal.of(
        [component for fit in fits for component in fit.components], np.concatenate(weights)
    )
