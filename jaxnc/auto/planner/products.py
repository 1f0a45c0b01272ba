"""Fitting a product of margins, along the coordinates or along independent directions."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxnc.auto.planner.components import Ellipse, Product
from jaxnc.auto.planner.ellipses import Fitter, gaussian
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.numerics.arrays import log_sum_exp

# Each margin is summed up by its quantiles at these normal scores, which keeps its tails.
_EDGES = np.linspace(-3.6, 3.6, 73)
_NUM_STEPS = 30


def fit_product(frame: Ellipse, pool: Pool) -> Proposal:
    """EM for every coordinate of the `frame` at once."""
    values = frame.whiten(pool.points)
    dim = pool.points.shape[1]
    ranks = special.ndtr((_EDGES[1:] + _EDGES[:-1]) / 2)
    cells = np.diff(special.ndtr(_EDGES))
    quantiles = np.empty((len(ranks), dim))
    for index, order in enumerate(np.argsort(values.T, axis=1)):
        rows = np.searchsorted(np.cumsum(pool.weights[order]), ranks * pool.worth)
        quantiles[:, index] = values[order[rows], index]
    # Every parameter adds about 1/worth to the variance of the weights.
    size = int(np.clip(pool.worth / dim / 8, 2, 5))
    places = np.linspace(16, len(ranks) - 17, size).astype(int)
    spans = quantiles[8:] - quantiles[:-8] + 1e-9
    narrowest = spans[16:-16].min(axis=0)
    middle = len(ranks) // 2
    component = Product(
        frame,
        np.tile(np.append(np.full(size, 0.98 / size), 0.02)[:, None], dim),
        quantiles[np.append(places, middle)],
        np.vstack([spans[places - 4] / 2, quantiles[middle + 12] - quantiles[middle - 12] + 1e-9]),
    )
    for _ in range(_NUM_STEPS):
        logs = component.log_terms(quantiles)
        counts = np.exp(logs - log_sum_exp(logs)) * (pool.worth * cells[:, None])
        totals = counts.sum(axis=1) + 1e-9
        normals = counts[:-1]
        component.centres[:-1] = np.sum(normals * quantiles, axis=1) / totals[:-1]
        squares = np.sum(normals * (quantiles - component.centres[:-1, None]) ** 2, axis=1)
        component.widths[:-1] = np.sqrt((squares + 2 * narrowest**2) / (totals[:-1] + 2))
        totals[-1] += 0.05 * pool.worth / (dim + 2)
        component.weights[:] = totals / totals.sum(axis=0)
    return Proposal.of([component])


def independent_frame(pool: Pool, whitening: Ellipse) -> Ellipse:
    """The turn of a whitening frame whose axes are least Gaussian: FastICA (Hyvärinen, 1999).

    Its contrast has an odd part for skew, and an even one for wells and heavy tails.
    """
    noise = whitening.whiten(pool.points)
    shares = pool.weights / pool.worth
    turn = np.eye(noise.shape[1])
    for _ in range(_NUM_STEPS):
        along = noise @ turn
        bell = np.exp(-(along**2) / 2)
        even = shares @ bell - 0.5**0.5
        odd = shares @ (along * bell)
        # The weights of the two parts are those of Hyvärinen's (1998) approximation to entropy.
        slopes = bell * (7.4 * odd * (1 - along**2) - 33.7 * even * along)
        bends = -along * slopes - bell * (14.8 * odd * along + 33.7 * even)
        pull = noise.T * shares @ slopes - turn * (shares @ bends)
        left, _, right = np.linalg.svd(pull + 1e-3 * turn)
        turn = left @ right
    return Ellipse.of(whitening.centre, whitening.matrix @ turn)


def products(pool: Pool) -> Iterator[Fitter]:
    """Along the coordinates; and if the points suffice to find them, along independent axes."""
    yield functools.partial(fit_product, gaussian(pool, dense=False, by_slopes=False).heaviest)
    if 1 < pool.points.shape[1] < (pool.worth / 2) ** 0.5:
        whitening = gaussian(pool, dense=True, by_slopes=False).heaviest
        yield functools.partial(fit_product, independent_frame(pool, whitening))
