"""For funnels and bent ridges: a few coordinates place and scale the others."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.ellipses import Fitter, fit_ellipses, gaussian
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.core.types import Rows
from jaxnc.proposals.steps import fit_means_and_widths, log_widths_at

_MOST_DRIVERS = 5
_NUM_CANDIDATES = 3
_MOST_DIM = 64
# In nats: what another driver must gain.
_LEAST_GAIN = 0.05


def _features(drivers: Rows) -> tuple[Rows, Rows]:
    """Those of the means, which are quadratic, and of the log widths, which have two slopes."""
    ones = np.ones((len(drivers), 1))
    first, second = np.triu_indices(drivers.shape[1])
    # Beyond where anybody has been, a width that went on growing would overflow.
    near = np.clip(drivers, -12, 12)
    return (
        np.hstack([ones, drivers, drivers[:, first] * drivers[:, second]]),
        np.hstack([ones, near, np.hypot(near, 2) - 2]),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class ConditionalGaussian:
    """In a `frame`, the drivers follow the `head`, and the others are mean + width·`rest`.

    Attributes:
        means: A column of coefficients for each of the others, as in `log_widths`.
    """

    frame: Ellipse
    is_driver: Rows
    head: Proposal
    means: Rows
    log_widths: Rows
    rest: Ellipse

    def _given(self, drivers: Rows) -> tuple[Rows, Rows]:
        for_means, for_widths = _features(drivers)
        return for_means @ self.means, log_widths_at(for_widths, self.log_widths)

    def log_prob(self, points: Rows) -> Rows:
        values = self.frame.whiten(points)
        means, log_widths = self._given(drivers := values[:, self.is_driver])
        noise = (values[:, ~self.is_driver] - means) * np.exp(-log_widths)
        logs = self.head.log_prob(drivers) + self.rest.log_prob(noise)
        return logs - log_widths.sum(axis=1) - self.frame.log_det

    def sample_pairs(self, rng: np.random.Generator, count: int) -> Rows:
        values = np.empty((2 * count, len(self.is_driver)))
        values[:, self.is_driver] = drivers = self.head.sample(rng, 2 * count)
        means, log_widths = self._given(drivers)
        noise = np.concatenate(self.rest.sample_pairs(rng, count))
        values[:, ~self.is_driver] = means + np.exp(log_widths) * noise
        return self.frame.colour(values).reshape(count, 2, -1)


def _round(pool: Pool) -> Proposal:
    dense = pool.worth > 10 * pool.points.shape[1] ** 2
    return gaussian(pool, dense=dense, by_slopes=False)


def _fit(is_driver: Rows, fit_head: Callable[[Pool], Proposal], pool: Pool) -> Proposal:
    frame = gaussian(pool, dense=False, by_slopes=False).heaviest
    values = frame.whiten(pool.points)
    for_means, for_widths = _features(values[:, is_driver])
    others = values[:, ~is_driver]
    even = np.zeros((for_widths.shape[1], others.shape[1]))
    means, log_widths = fit_means_and_widths(for_means, for_widths, others, pool.weights, even)
    noise = (others - for_means @ means) * np.exp(-log_widths_at(for_widths, log_widths))
    part = lambda points: Pool(points, pool.weights, np.nan * pool.values)
    head, rest = fit_head(part(values[:, is_driver])), _round(part(noise)).heaviest
    return Proposal.of([ConditionalGaussian(frame, is_driver, head, means, log_widths, rest)])


def _promise(pool: Pool) -> Rows:
    """For each coordinate, the third moments by which it would place or scale the others."""
    frame = _round(pool).heaviest
    values = (pool.points - frame.centre) / frame.widths
    # What the other coordinates leave unexplained shows a thin ridge, which the margins hide.
    residuals = frame.whiten(pool.points) @ np.linalg.inv(frame.matrix)
    residuals = np.clip(residuals / np.sqrt(pool.mean(residuals**2)), -5, 5)
    weighted = residuals.T * pool.weights / pool.worth
    moments = (weighted @ values**2) ** 2 + (weighted * residuals.T @ values) ** 2
    return moments.sum(axis=0) - moments.diagonal()


def conditional_gaussians(pool: Pool) -> Iterator[Fitter]:
    """The fitter with the drivers that pay, added one at a time."""
    dim = pool.points.shape[1]
    train, test = pool.split()
    if not 1 < dim <= min(_MOST_DIM, train.worth / 4):
        return
    score = lambda fit: test.mean(fit.log_prob(test.points))
    chosen, best, order = np.zeros(dim, bool), score(_round(train)), np.argsort(-_promise(train))
    for count in range(min(_MOST_DRIVERS, dim - 1)):
        candidates = order[~chosen[order]][:_NUM_CANDIDATES]
        options = [chosen | (np.arange(dim) == x) for x in candidates]
        scores = np.nan_to_num([score(_fit(x, _round, train)) for x in options], nan=-np.inf)
        if scores.max() < best + _LEAST_GAIN or train.worth < 8 * (count + 2) ** 2:
            break
        chosen = options[scores.argmax()]
        best = scores.max()
    if chosen.any():
        yield functools.partial(_fit, chosen, lambda x: fit_ellipses(x, None)[0] or _round(x))
