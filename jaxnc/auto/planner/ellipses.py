"""Fitting one ellipse, or a mixture. A fitter learns from some points and is judged on others."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp
from jaxnc.proposals.steps import shrunk_moments

Fitter: TypeAlias = Callable[[Pool], Proposal]

# Beyond this, a covariance matrix costs more than the evaluations do.
MOST_DENSE_DIM = 600
_MOST_COMPONENTS = 48
_EM_STEPS = 5
# In nats: the least that a richer fit must gain, and the variance of log weights that needs none.
_LEAST_GAIN = 0.015
SMOOTH = 0.08


def _root(matrix: Rows, power: float) -> Rows:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** power @ vectors.T


def gaussian(pool: Pool, *, dense: bool, by_slopes: bool) -> Proposal:
    """One ellipse, from the points' moments or from those and their gradients'.

    With C and G the two covariances, the second solves ΣGΣ = C. That is exact for a Gaussian from
    any dim + 1 points, wherever they lie (Seyboldt, Carlson and Carpenter, 2026).
    """

    def standardised(rows: Rows) -> tuple[Rows, Rows, Rows]:
        rows = rows - (mean := pool.mean(rows))
        return mean, rows, np.sqrt(pool.mean(rows**2))

    moments = lambda rows: rows.T * (pool.weights / pool.worth) @ rows
    centre, offsets, widths = standardised(pool.points)
    if not by_slopes:
        root = widths[:, None] * _root(moments(offsets / widths), 0.5) if dense else widths
        return Proposal.of([Ellipse.of(centre, root)])
    pull, slopes, steepness = standardised(finite(pool.slopes))
    axes = np.sqrt(widths / steepness)
    if not dense:
        return Proposal.of([Ellipse.of(centre + axes**2 * pull, axes)])
    half = _root(moments(offsets / axes), 0.5)
    axes = axes[:, None] * half @ _root(half @ moments(slopes * axes) @ half, -0.25)
    return Proposal.of([Ellipse.of(centre + axes @ (pull @ axes), axes)])


def recentred(ellipse: Ellipse, pool: Pool) -> Proposal:
    """The same shape at the points' mean, from which their gradients take most of the noise.

    In hundreds of dimensions a slight skew puts the mean many widths from the mode, and there are
    too few points to improve on the shape that was measured there.
    """
    pull = ellipse.along_axes(pool.mean(finite(pool.slopes)))
    centre = pool.mean(pool.points) + ellipse.colour(pull) - ellipse.centre
    return Proposal.of([dataclasses.replace(ellipse, centre=centre)])


def _responsibilities(proposal: Proposal, pool: Pool) -> Rows:
    logs = (
        np.stack([x.log_core(pool.points) for x in proposal.ellipses.values()])
        + proposal.log_shares[:, None]
    )
    return finite(np.exp(logs - log_sum_exp(logs))) * pool.weights


def mixture(start: Proposal, pool: Pool) -> Proposal:
    """Steps of EM. Each ellipse keeps a little of its first shape, so that few points suffice."""
    proposal = start
    prior_count = pool.points.shape[1] / 2 + 2
    for _ in range(_EM_STEPS):
        shares = _responsibilities(proposal, pool)
        components = []
        for first, weights in zip(start.ellipses.values(), shares, strict=True):
            used = weights > 1e-4 * weights.max()
            noise = first.whiten(pool.points[used]).T
            mean, covariance = shrunk_moments(noise, weights[used], 1, prior_count)
            root = np.linalg.cholesky(covariance)
            inverse = np.linalg.inv(root)
            inverse = inverse * first.inverse if first.axes.ndim == 1 else inverse @ first.inverse
            log_det = first.log_det + np.log(root.diagonal()).sum()
            components.append(Ellipse(first.colour(mean), first.matrix @ root, inverse, log_det))
        proposal = Proposal.of(components, shares.sum(axis=1) + 1e-9)
    kept = np.flatnonzero(
        proposal.log_shares >= min(-np.log(pool.worth), proposal.log_shares.max())
    )
    return Proposal.of([proposal.components[x] for x in kept], np.exp(proposal.log_shares[kept]))


def _halved(proposal: Proposal, pool: Pool) -> Proposal:
    """Each ellipse that has points enough as two, along its least Gaussian direction."""
    components = []
    weights = []
    dim = pool.points.shape[1]
    for component, shares in zip(
        proposal.ellipses.values(), _responsibilities(proposal, pool), strict=True
    ):
        halves = [component]
        if shares.sum() > 4 * (dim + 4):
            noise = component.whiten(pool.points)
            noise *= np.minimum(1, (dim**0.5 + 3) / np.linalg.norm(noise, axis=1))[:, None]
            excess = noise.T * (shares * (np.sum(noise**2, axis=1) - dim - 2)) @ noise
            values, vectors = np.linalg.eigh(excess)
            line = vectors[:, np.argmax(abs(values))]
            axes = component.matrix - 0.3 * np.outer(component.matrix @ line, line)
            halves = [Ellipse.of(component.colour(x * line), axes) for x in (0.7, -0.7)]
        components += halves
        weights += [shares.sum() / len(halves) + 1e-9] * len(halves)
    return Proposal.of(components, weights)


class Contest:
    """The best fitter so far, with its fit.

    Attributes:
        logs: Its log densities at the held-out points, whose mean is its `score`.
        roughness: The variance of its log weights there.
    """

    def __init__(self, pool: Pool) -> None:
        self.train, self.test = pool.split()
        self.score = -np.inf
        self.roughness = np.inf
        self.fitter: Fitter | None = None
        self.fit: Proposal | None = None
        self.logs: Rows = None

    def enter(self, fitter: Fitter) -> Proposal | None:
        """The fitter's fit, unless the points are too few or too alike for it."""
        with contextlib.suppress(np.linalg.LinAlgError):
            fit = fitter(self.train)
            test = self.test
            logs = fit.log_prob(test.points)
            score = test.mean(logs)
            if score > self.score + _LEAST_GAIN:
                known = test.rows(np.isfinite(test.values))
                if known.worth:
                    ratios = known.values - logs[np.isfinite(test.values)]
                    self.roughness = known.mean((ratios - known.mean(ratios)) ** 2)
                self.score = score
                self.fitter = fitter
                self.fit = fit
                self.logs = logs
            return fit
        return None


def _first_fitters(pool: Pool, start: Proposal | None) -> Iterator[Fitter]:
    count, dim = pool.points.shape
    for dense in (False, True)[: 1 + (1.5 * dim + 4 < count and dim <= MOST_DENSE_DIM)]:
        for by_slopes in (False, True)[: 1 + (pool.slopes is not None)]:
            yield functools.partial(gaussian, dense=dense, by_slopes=by_slopes)
    if start is not None:
        yield lambda _: start
        if pool.slopes is not None:
            yield functools.partial(recentred, start.heaviest)
        if dim <= MOST_DENSE_DIM / len(start.components) ** 0.5:
            yield functools.partial(mixture, start)


def fit_ellipses(pool: Pool, start: Proposal | None) -> tuple[Proposal | None, Contest]:
    """The best ellipses, perhaps grown from those of `start`; and the contest that they won."""
    contest = Contest(pool)
    dim = pool.points.shape[1]
    for fitter in _first_fitters(pool, start) if len(pool.points) > 5 else ():
        contest.enter(fitter)
    grown = contest.fit
    failures = 0
    most = min(_MOST_COMPONENTS, contest.train.worth / (dim * (dim + 3) / 4))
    # Without values there is no roughness, and one failure is enough.
    patience = 2 if np.isfinite(contest.roughness) else 1
    while grown and failures < patience and len(grown.components) < most / 2:
        if contest.roughness < SMOOTH:
            break
        halves = _halved(grown, contest.train)
        grown = contest.enter(functools.partial(mixture, mixture(halves, contest.train)))
        failures += grown is not contest.fit
    return contest.fitter(pool) if contest.fitter else None, contest
