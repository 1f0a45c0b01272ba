"""The planner's use of `Gaussians`, for latents that are Gaussian given the globals, or nearly so.

A little skew in each of many latents adds up, so it bends every whitened coordinate, and anneals
what is left.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnc.auto.latents.arrangement import Arrangement
from jaxnc.auto.latents.bend import Bends, hermite_terms
from jaxnc.auto.latents.conditional import LARGEST_VARIANCE, Conditional, Unsuitable, noise_of
from jaxnc.auto.latents.gaussians import Fit, Gaussians
from jaxnc.auto.latents.newton import Newton, Precedents
from jaxnc.auto.latents.trend import Trend
from jaxnc.auto.machines import OnHost
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# Squared distances from the mode, in widths: one that a weight hardly feels, and one at which
# differences of heights still give slopes.
_FOR_DRAWS = 1e-2
_FOR_HEIGHTS = 1e-4
# In nats.
_FAR_BELOW = 25.0
# Variances of a log weight: one that leaves little to gain, and the most that annealing removes.
_SMALL_VARIANCE = 0.03
_MOST_TO_ANNEAL = 200.0
# A Hessian of so few gradients costs little more than the steps that would take its place.
_MOST_COLOURS_READ = 8
# A trend that would hold more numbers follows the modes alone.
_MOST_IN_A_TREND = 2**24
# The gain and the number of pairs of each step that fits the bend.
_BENDING = (0.8, 32), (0.8, 32), (0.8, 64), (0.5, 96), (0.35, 128)
# In widths of the globals. A bend serves as well if its centre is no further off.
_FAR_OFF = 1.5
_DRAWS_FOR_A_VARIANCE = 48
_NUM_TRIALS = 32
_CHECKING_EFFORT = 3e7
# A probe may be off by a nat, and by this share of its terms. So many that are not are handed on.
_RELATIVE_SLACK = 0.01
_MOST_FAULTS = 8
# A Gaussian is too thin for an exponential tail, whose rare weights would then go unseen. So about
# this many latents of a draw, and at most this share, have wider noise.
_NUM_WIDENED = 0.4
_MOST_WIDENED = 0.03


class _Trial(NamedTuple):
    """A way to start fits. Its `loss` is the fits that failed, and then the evaluations."""

    loss: tuple[int, int]
    log_weights: Rows
    trend: Trend | None
    is_trusted: bool


def _typical(machine: OnHost, count: int, dim: int) -> Rows:
    """Whitened globals, of which the second half mirrors the first."""
    noise = machine.normal((count // 2, dim)).clip(-2, 2)
    return np.vstack([noise, -noise])


def _way_up(places: Rows, logs: Rows) -> Rows:
    """The mean of a unit Gaussian with these logarithms at `_typical` places, if clearly far."""
    half = len(places) // 2
    dim = places.shape[1]
    rises = finite(logs[:half] - logs[half:]) / 2
    way = np.linalg.lstsq(places[:half], rises)[0]
    noise = np.sum((rises - places[:half] @ way) ** 2) / (half - dim) * dim / half
    return way * (way @ way > max(_FAR_OFF**2, 9 * noise))


class Laplace(Conditional):
    """It finds the modes as closely as each use needs, and tunes the bends and the annealing.

    Args:
        start: A position from which to find the latents' mode.
        exact: Whether the latents are Gaussian. One Newton step then finds their mode.
    """

    name = "Gaussian"

    def __init__(
        self, machine: OnHost, is_global: Rows, arrangement: Arrangement, start: Rows, exact: bool
    ) -> None:
        globals_ = np.flatnonzero(is_global)
        places = np.flatnonzero(~is_global)[arrangement.order]
        super().__init__(machine, globals_, places, arrangement.entries)
        self.exact = exact
        self.start = start[places]
        dtype = self.model.dtype
        self.latents = Gaussians.of(globals_, places, arrangement, self.start, dtype, exact)
        self._newton = Newton(machine, self.latents)
        self._precedents = Precedents(min(self._batch, 256))
        self._best_fit = list[Rows]()
        # That of the modes, and under them of the products of their Hessians.
        self._trend: Trend | None = None
        self._trusts_the_trend = False
        self._unit_products: Rows = None

    def _change(self, **changes: Any) -> None:
        self.latents = dataclasses.replace(self.latents, **changes)

    @property
    def costs(self) -> tuple[float, float]:
        passes = 1 if self.exact else 2 * (self.latents.num_steps + 1)
        plan = self.latents.arrangement
        fitting = (1 if self.exact else 3) * plan.factoring_effort
        return passes, fitting + passes * (4 * plan.entries + 60 * len(self.places))

    def fit(self, globals_: Rows) -> Fit:
        spread = lambda row: np.repeat(row[None], len(globals_), axis=0)
        modes = spread(self.start)
        if self.exact and not self._trend:
            return self.fit_quickly(globals_)
        products: Rows = spread(self._best_fit[2][0]) if self._best_fit else None
        if not self._trend:
            return self._newton.solve(globals_, modes, products, _FOR_DRAWS)
        near = self._trend.serves(globals_)
        foreseen = self._trend.at(globals_[near])
        modes[near] = foreseen[0]
        units = self._unit_products
        products[near, : len(units)] = units * np.sinh(foreseen[1:].swapaxes(0, 1))
        is_trusted = near & self._trusts_the_trend
        return self._newton.solve(globals_, modes, products, _FOR_DRAWS, is_trusted)

    def fit_quickly(self, globals_: Rows) -> Fit:
        if self.exact:
            starts = np.tile(self.start, (len(globals_), 1))
            return self.latents.fit(self.machine, globals_, starts)
        if not self._best_fit:
            return self.fit(globals_)
        modes, products = self._precedents.nearest(globals_, self._best_fit)
        fit = self._newton.solve(globals_, modes, products, _FOR_HEIGHTS)
        self._precedents.add(fit)
        return fit

    def log_masses(self, fit: Fit) -> Rows:
        logs = self.latents.log_masses(self.machine, fit)
        # A climber would spend long on fits that fail. Near the top, `check` must get to see them.
        return np.where(fit.converged | (logs > self._best - _FAR_BELOW), logs, np.nan)

    def begin_from(self, fit: Fit, row: int) -> None:
        self.start = fit.modes[row]
        self._best_fit = [x[[row]] for x in fit[:3]]

    def draw(self, fit: Fit) -> tuple[Rows, Rows]:
        return self.latents.draw(self.machine, fit)

    def _check_gaussian(self, fit: Fit) -> None:
        """Gaussian latents have equal weights. Even the far flank of a narrow mode spoils that."""
        each = self.model.effort + 8 * self.latents.arrangement.entries
        count = int(np.clip(min(_CHECKING_EFFORT / each, self.model.left / 20), 2, 4096))
        noise = np.linspace(0, 1, count)[:, None] * self.machine.normal((count, len(self.places)))
        spread = lambda x: np.broadcast_to(x, (count, *x.shape[1:]))
        logs = self.latents.weigh(self.machine, jax.tree.map(spread, fit), noise)[0]
        gaps = abs(logs - np.median(logs))
        rounding = 100 * self.latents.eps * abs(logs[0])
        if gaps.max() > min(1e-3 + 30 * np.median(gaps), 1.0) + rounding:
            raise Unsuitable("The latents are not Gaussian near their mode.")

    def check(self, globals_: Rows, elsewhere: Rows) -> None:
        """A density that is log-concave has one mode, and tails that are at most exponential."""
        if self.exact:
            self._check_gaussian(self.fit(globals_[None]))
            return
        here = np.tile(globals_, (len(elsewhere), 1))
        latents = elsewhere[:, self.places]
        values, slopes = self._newton.slopes(here, latents)
        products = self._newton.hessians(here, latents, slopes)
        concave = self.latents.arrangement.factorise(products, np.full(len(here), 0.01)).sound
        # Far down an exponential wall, differences are mere rounding.
        usable = np.isfinite(products).all(axis=(1, 2)) & (abs(values) < 1e3 * abs(values).min())
        fit = self._newton.solve(here, latents, None, _FOR_HEIGHTS)
        masses = self.log_masses(fit)[fit.gaps < _FOR_HEIGHTS]
        if np.any(usable & ~concave) or not len(masses) or np.ptp(masses) > 0.5:
            raise Unsuitable("The density of the latents is not log-concave.")

    def probe(self, globals_: Rows, afar: Rows) -> None:
        """A log-concave density lies under its tangents, and a Gaussian's rise twice as far as it.

        Another mode breaks that in much of its basin, however low the density is there.
        """
        mode = self.fit_quickly(globals_[None]).modes
        offsets = np.linspace(0, 2, len(afar))[:, None].clip(0, 1) * (afar[:, self.places] - mode)
        here = np.tile(globals_, (len(afar), 1))
        values, slopes = self._newton.slopes(here, mode + offsets)
        drops = values[0] - values
        rises = -np.sum(slopes * offsets, axis=1)
        faults = abs(rises - 2 * drops) if self.exact else drops - rises
        faults = finite(faults / (1 + _RELATIVE_SLACK * (abs(drops) + abs(rises))))
        worst = np.argsort(-faults)[: min(np.sum(faults > 1), _MOST_FAULTS)]
        if len(worst):
            reason = "The density of the latents changes its shape far from their mode."
            raise Unsuitable(reason, self.latents.join(self.machine, here, mode + offsets)[worst])

    def explain(self, positions: Rows) -> None:
        """At its own globals, no position may be higher than the mode that a fit finds."""
        fits = list(self._in_batches(self.fit, positions[:, self.globals_], priced=False))
        modes = np.vstack([self.latents.join(self.machine, x.globals_, x.modes) for x in fits])
        tops = self.model.values(modes)
        volumes = np.concatenate([self.latents.log_volumes(self.machine, x) for x in fits])
        sound = np.concatenate([x.converged for x in fits]) & np.isfinite(volumes)
        if np.any(sound & (self.model.values(positions) - tops > 1 + 1e-4 * abs(tops))):
            raise Unsuitable("The latents have a second mode.")

    def _follow_modes(self, centre: Rows, offsets: Rows) -> None:
        """Start later fits on the trend of earlier ones, if that loses none and saves evaluations.

        They keep its Hessians, which are most of their cost, if that adds little to the variance.
        """
        if not self._best_fit:
            return
        sizes = abs(self._best_fit[2][0])
        is_whole = (2 * len(centre) + 1) * sizes.size <= _MOST_IN_A_TREND
        # Most entries are products of scales, so their logarithms follow the globals in a line.
        units = (0.01 * sizes + 1e-8 * sizes.max())[: len(sizes) * is_whole]
        self._unit_products = units
        batches = functools.partial(self._in_batches, priced=False)
        trials = centre + 1.5 * _typical(self.machine, _NUM_TRIALS, len(centre)) @ offsets.T
        seed = self.machine.rng.integers(2**32)

        def modes_and_products(globals_: Rows) -> Rows:
            parts = []
            for fit in batches(self.fit_quickly, globals_):
                logs = np.arcsinh(fit.products[:, : len(units)] / units).swapaxes(0, 1)
                parts.append(np.vstack([fit.modes[None], logs]))
            return np.hstack(parts)

        def tried(trend: Trend | None, is_trusted: bool) -> _Trial:
            self._trend = trend
            self._trusts_the_trend = is_trusted
            spent = self.model.spent
            lost = 0
            logs = []
            same_noise = np.random.default_rng(seed).standard_normal
            for fit in batches(self.fit, trials):
                lost += np.sum(~fit.converged)
                logs.append(self.latents.weigh(self.machine, fit, same_noise(fit.modes.shape))[0])
            return _Trial((lost, self.model.spent - spent), np.concatenate(logs), trend, is_trusted)

        plain = tried(None, False)
        trend = Trend.of(modes_and_products, centre, offsets)
        other = tried(trend, is_whole)
        if is_whole and not np.mean((other.log_weights - plain.log_weights) ** 2) < _SMALL_VARIANCE:
            other = tried(trend, False)
        *_, self._trend, self._trusts_the_trend = min(plain, other, key=lambda x: x.loss)

    def _bend(self, centre: Rows, offsets: Rows) -> Rows:
        """Fit the bends, and return the centre of the globals that their weights show.

        Laplace's error grows faster with the latents than the globals' width shrinks, so the top of
        the heights can be many widths from the mass.
        """
        bends = Bends.none(centre, np.linalg.inv(offsets), len(self.places))
        for step, (gain, count) in enumerate(_BENDING):
            self._change(bends=bends)
            places = _typical(self.machine, max(count, 4 * len(centre)), len(centre))
            terms = []
            logs = []
            for fit in self.fits(places @ offsets.T + bends.centre):
                noise = self.machine.normal(fit.modes.shape)
                first, pull = self.latents.weigh_with_slopes(self.machine, fit, noise)
                second, back = self.latents.weigh_with_slopes(self.machine, fit, -noise)
                terms.append((hermite_terms(noise, pull) + hermite_terms(-noise, back)) / 2)
                logs.append((first + second) / 2)
            bends = bends.improved(places, np.concatenate(terms, axis=1), gain)
            # The first weights have no bend yet, and no step would follow a move after the last.
            if (
                0 < step < len(_BENDING) - 1
                and (way := _way_up(places, np.concatenate(logs))).any()
            ):
                bends = bends.around(bends.centre + offsets @ way)
        self._change(bends=bends)
        return bends.centre

    def tune(self, globals_: Rows, offsets: Rows) -> Rows:
        if self.exact:
            if len(self.latents.arrangement.vectors) > _MOST_COLOURS_READ:
                self._follow_modes(globals_, offsets)
            return globals_
        typical = lambda: (
            _typical(self.machine, _DRAWS_FOR_A_VARIANCE, len(globals_)) @ offsets.T + globals_
        )
        variance = lambda: noise_of(self.draw, self.fits(typical()))
        self._follow_modes(globals_, offsets)
        plain = variance()
        if plain > _SMALL_VARIANCE:
            centre = self._bend(globals_, offsets)
            if np.any(centre != globals_):
                globals_ = centre
                self._follow_modes(globals_, offsets)
            # The variances are noisy, and neither shows the long tails that a bend mends.
            best = variance()
            if best > 2 * plain:
                self._change(bends=None)
                best = plain
            if best > _MOST_TO_ANNEAL:
                raise Unsuitable("The latents are too far from Gaussian.")
            self._anneal_enough(best, variance)
        # Not before, since a widened draw's low weight would swamp a variance of logarithms.
        self._change(share_widened=min(_NUM_WIDENED / len(self.places), _MOST_WIDENED))
        return globals_

    def _anneal_enough(self, best: float, variance: Callable[[], float]) -> None:
        """Choose the steps that give the least variance for the effort."""
        # The globals add a variance of their own, of about a quarter.
        loss = lambda variance: self.price[1] * (1.25 * math.exp(min(1.5 * variance, 100)) - 1)
        least = loss(best)
        chosen = 0
        num_steps = max(6, int(best))
        while num_steps < 1000:
            self._change(num_steps=num_steps)
            # Steps that would not pay even if they left a fifth of the variance are not tried.
            found = variance() if loss(best / 5) < least else math.inf
            if not loss(found) < least:
                break
            best = found
            least = loss(found)
            chosen = num_steps
            num_steps *= 3
        self._change(num_steps=chosen)
        self.noise = math.expm1(min(best, LARGEST_VARIANCE))
        if best > LARGEST_VARIANCE:
            raise Unsuitable("The latents are too far from Gaussian.")
