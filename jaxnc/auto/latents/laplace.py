"""Latents that are Gaussian given the globals, or nearly so.

Newton's method finds their mode, and the sparse Hessian there whitens them, as in the Laplace
approximation of Kristensen and others' TMB. A little skew in each of many latents adds up, so every
whitened coordinate is then bent, and annealing removes what is left.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxnc.auto.latents.annealing import Annealed
from jaxnc.auto.latents.arrangement import Arrangement
from jaxnc.auto.latents.bend import Bends, hermite_terms
from jaxnc.auto.latents.conditional import LARGEST_VARIANCE, Conditional, Unsuitable
from jaxnc.auto.latents.factor import Factor
from jaxnc.auto.latents.newton import Fit, Newton, Precedents
from jaxnc.auto.latents.trend import Trend
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log, where_rows

# Squared distances from the mode, in widths: one that a weight hardly feels, and one at which
# differences of heights still give slopes.
_FOR_DRAWS = 1e-2
_FOR_HEIGHTS = 1e-4
# The spacing of numbers may be this share of a width.
_MOST_BLUR = 0.02
# In nats.
_FAR_BELOW = 25.0
# Variances of a log weight: one that leaves little to gain, and the most that annealing removes.
_SMALL_VARIANCE = 0.03
_MOST_TO_ANNEAL = 200.0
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
# this many latents of a draw, and at most this share, have noise that is so many times as wide.
_NUM_WIDENED = 0.4
_MOST_WIDENED = 0.03
_WIDENING = 3.0


def difference_steps(latents: Rows, dtype: np.dtype, exact: bool) -> Rows:
    """Long differences lose the fewest digits, and on a Gaussian they lose nothing else."""
    return (1.0 if exact else 30 * float(np.finfo(dtype).eps) ** 0.5) * (1 + abs(latents))


def defensive_noise(
    rng: np.random.Generator, shape: tuple[int, int], share: float
) -> tuple[Rows, Rows | float]:
    """Noise with a `share` of its entries widened, and log weights that make each row normal.

    This is the defensive mixture of Hesterberg (1995), entry by entry.
    """
    noise = rng.standard_normal(shape)
    if not share:
        return noise, 0.0
    noise.flat[rng.choice(noise.size, rng.binomial(noise.size, share), replace=False)] *= _WIDENING
    ratios = np.exp((1 - _WIDENING**-2) / 2 * noise**2) / _WIDENING
    return noise, -np.log(1 + share * (ratios - 1)).sum(axis=1)


def log_volumes(modes: Rows, units: Rows, factor: Factor, dtype: np.dtype) -> Rows:
    """The log mass of each row's Gaussian, if its height is one; NaN if it has none."""
    logs = modes.shape[1] / 2 * math.log(2 * math.pi) + log(units).sum() - factor.log_det
    # Latents that are narrower than floating point can hold have a density of mere rounding.
    size = factor.band.shape[1]
    eps = float(np.finfo(dtype).eps)
    blur = (eps * abs(modes) / units)[:, :size] * factor.band[..., 0]
    return where_rows(factor.sound & (blur.max(axis=1) < _MOST_BLUR), logs, np.nan)


def _typical(rng: np.random.Generator, count: int, dim: int) -> Rows:
    """Whitened globals, of which the second half mirrors the first."""
    noise = rng.standard_normal((count // 2, dim)).clip(-2, 2)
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
    """A bent Gaussian, followed by `num_steps` of annealing.

    Args:
        start: A position from which to find the latents' mode.
        exact: Whether the latents are Gaussian. One Newton step then finds their mode.
    """

    name = "Gaussian"

    def __init__(
        self, model: Evaluator, is_global: Rows, arrangement: Arrangement, start: Rows, exact: bool
    ) -> None:
        super().__init__(model, is_global, arrangement.entries)
        self.latents = self.latents[arrangement.order]
        self.exact = exact
        self.arrangement, self.start = arrangement, start[self.latents]
        self._units = difference_steps(self.start, model.dtype, exact)
        rounding = 30 * float(np.finfo(model.dtype).eps)
        self._newton = Newton(self.slopes, arrangement, self._units, rounding)
        self._precedents = Precedents(min(self._batch, 256))
        self._best_fit = list[Rows]()
        self._bends: Bends | None = None
        self._trend: Trend | None = None
        self.num_steps = 0
        self._share_widened = 0.0

    @property
    def costs(self) -> tuple[float, float]:
        passes = 1 if self.exact else 2 * (self.num_steps + 1)
        plan = self.arrangement
        fitting = (1 if self.exact else 3) * plan.factoring_effort
        return passes, fitting + passes * (4 * plan.entries + 60 * len(self.latents))

    def fit(self, globals_: Rows) -> Fit:
        spread = lambda row: np.repeat(row[None], len(globals_), axis=0)
        if self.exact:
            return self._newton.one_step(globals_, spread(self.start))
        modes, products = (
            (spread(x[0]) for x in self._best_fit[1:])
            if self._best_fit
            else (spread(self.start), None)
        )
        if self._trend:
            near = self._trend.serves(globals_)
            modes[near] = self._trend.at(globals_[near])
        return self._newton.solve(globals_, modes, products, _FOR_DRAWS)

    def fit_quickly(self, globals_: Rows) -> Fit:
        if self.exact or not self._best_fit:
            return self.fit(globals_)
        modes, products = self._precedents.nearest(globals_, self._best_fit)
        fit = self._newton.solve(globals_, modes, products, _FOR_HEIGHTS)
        self._precedents.add(fit)
        return fit

    def _log_volumes(self, fit: Fit) -> Rows:
        return log_volumes(fit.modes, self._units, fit.factor, self.model.dtype)

    def log_masses(self, fit: Fit) -> Rows:
        logs = self.model.values(self.join(fit.globals_, fit.modes)) + self._log_volumes(fit)
        # A climber would spend long on fits that fail. Near the top, `check` must get to see them.
        return np.where(fit.converged | (logs > self._best - _FAR_BELOW), logs, np.nan)

    def begin_from(self, fit: Fit, row: int) -> None:
        self.start = fit.modes[row]
        self._best_fit = [x[[row]] for x in fit[:3]]

    def _weigh(self, fit: Fit, noise: Rows, with_slopes: bool) -> tuple[Rows, Rows, Rows | None]:
        """The latents that this noise makes, their log weights, and its gradient in the noise."""
        bent, first, second = self._bends.at(fit.globals_)(noise) if self._bends else (noise, 1, 0)
        latents = fit.modes + self._units * fit.factor.solve_transposed(bent)
        rest = np.sum(np.log(first) + noise**2 / 2, axis=1) + self._log_volumes(fit)
        if not with_slopes:
            return latents, self.model.values(self.join(fit.globals_, latents)) + rest, None
        values, slopes = self.slopes(fit.globals_, latents)
        pull = first * fit.factor.solve(finite(slopes) * self._units) + second / first + noise
        return latents, values + rest, pull

    def _anneal(self, fit: Fit, noise: Rows, rng: np.random.Generator) -> tuple[Rows, Rows]:
        state = Annealed(noise, 0.0, 0.0)
        pull = lambda noise: self._weigh(fit, noise, True)[2]
        for index in range(self.num_steps):
            state = state.advanced(index, self.num_steps, rng.standard_normal(noise.shape), pull)
        noise, _, heat = state
        latents, logs, _ = self._weigh(fit, noise, False)
        return logs - heat, self.join(fit.globals_, latents)

    def draw(self, fit: Fit, rng: np.random.Generator) -> tuple[Rows, Rows]:
        noise, log_ratios = defensive_noise(rng, fit.modes.shape, self._share_widened)
        paths = [self._anneal(fit, sign * noise, rng) for sign in (1, -1)[: 2 - self.exact]]
        logs, positions = map(np.stack, zip(*paths, strict=True))
        return logs + log_ratios, positions

    def _check_gaussian(self, fit: Fit, rng: np.random.Generator) -> None:
        """Gaussian latents have equal weights. Even the far flank of a narrow mode spoils that."""
        each = self.model.effort + 8 * self.arrangement.entries
        count = int(np.clip(min(_CHECKING_EFFORT / each, self.model.left / 20), 2, 4096))
        noise = np.linspace(0, 1, count)[:, None] * rng.standard_normal((count, len(self.latents)))
        spread = lambda x: np.broadcast_to(x, (count, *x.shape[1:]))
        many = Fit._make([*map(spread, fit[:3]), Factor(*map(spread, fit.factor)), fit.gaps])
        logs = self._weigh(many, noise, False)[1]
        gaps = abs(logs - np.median(logs))
        rounding = 100 * np.finfo(self.model.dtype).eps * abs(logs[0])
        if gaps.max() > min(1e-3 + 30 * np.median(gaps), 1.0) + rounding:
            raise Unsuitable("The latents are not Gaussian near their mode.")

    def check(self, globals_: Rows, elsewhere: Rows, rng: np.random.Generator) -> None:
        """A density that is log-concave has one mode, and tails that are at most exponential."""
        if self.exact:
            self._check_gaussian(self.fit(globals_[None]), rng)
            return
        here = np.tile(globals_, (len(elsewhere), 1))
        latents = elsewhere[:, self.latents]
        values, slopes = self.slopes(here, latents)
        products = self._newton.hessians(here, latents, slopes)
        concave = self.arrangement.factorise(products, np.full(len(here), 0.01)).sound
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
        offsets = np.linspace(0, 2, len(afar))[:, None].clip(0, 1) * (afar[:, self.latents] - mode)
        values, slopes = self.slopes(globals_, mode + offsets)
        drops = values[0] - values
        rises = -np.sum(slopes * offsets, axis=1)
        faults = abs(rises - 2 * drops) if self.exact else drops - rises
        faults = finite(faults / (1 + _RELATIVE_SLACK * (abs(drops) + abs(rises))))
        worst = np.argsort(-faults)[: min(np.sum(faults > 1), _MOST_FAULTS)]
        if len(worst):
            reason = "The density of the latents changes its shape far from their mode."
            raise Unsuitable(reason, self.join(globals_, mode + offsets[worst]))

    def explain(self, positions: Rows) -> None:
        """At its own globals, no position may be higher than the mode that a fit finds."""
        fits = list(self._in_batches(self.fit, positions[:, self.globals_], priced=False))
        tops = np.concatenate([self.model.values(self.join(x.globals_, x.modes)) for x in fits])
        sound = np.concatenate([x.converged & np.isfinite(self._log_volumes(x)) for x in fits])
        if np.any(sound & (self.model.values(positions) - tops > 1 + 1e-4 * abs(tops))):
            raise Unsuitable("The latents have a second mode.")

    def _follow_modes(self, centre: Rows, offsets: Rows, rng: np.random.Generator) -> None:
        """Start later fits on the trend of the modes, if that loses none and saves evaluations."""
        batches = functools.partial(self._in_batches, priced=False)
        modes = lambda rows: np.vstack([x.modes for x in batches(self.fit_quickly, rows)])
        trials = centre + 1.5 * _typical(rng, _NUM_TRIALS, len(centre)) @ offsets.T

        def loss(trend: Trend | None) -> tuple[int, int]:
            self._trend, spent = trend, self.model.spent
            lost = sum(np.sum(~x.converged) for x in batches(self.fit, trials))
            return lost, self.model.spent - spent

        self._trend = min(None, Trend.of(modes, centre, offsets), key=loss)

    def _bend(self, centre: Rows, offsets: Rows, rng: np.random.Generator) -> Rows:
        """Fit the bends, and return the centre of the globals that their weights show.

        Laplace's error grows faster with the latents than the globals' width shrinks, so the top of
        the heights can be many widths from the mass.
        """
        bends = Bends.none(centre, np.linalg.inv(offsets), len(self.latents))
        for step, (gain, count) in enumerate(_BENDING):
            self._bends = bends
            places = _typical(rng, max(count, 4 * len(centre)), len(centre))
            terms = []
            logs = []
            for fit in self.fits(places @ offsets.T + bends.centre):
                noise = rng.standard_normal(fit.modes.shape)
                (_, first, pull), (_, second, back) = (
                    self._weigh(fit, x, True) for x in (noise, -noise)
                )
                terms.append((hermite_terms(noise, pull) + hermite_terms(-noise, back)) / 2)
                logs.append((first + second) / 2)
            bends = bends.improved(places, np.concatenate(terms, axis=1), gain)
            # The first weights have no bend yet, and no step would follow a move after the last.
            if (
                0 < step < len(_BENDING) - 1
                and (way := _way_up(places, np.concatenate(logs))).any()
            ):
                bends = bends.around(bends.centre + offsets @ way)
        self._bends = bends
        return bends.centre

    def tune(self, globals_: Rows, offsets: Rows, rng: np.random.Generator) -> Rows:
        if self.exact:
            return globals_
        typical = lambda: _typical(rng, _DRAWS_FOR_A_VARIANCE, len(globals_)) @ offsets.T + globals_
        variance = lambda: self.variance(typical(), rng)
        self._follow_modes(globals_, offsets, rng)
        plain = variance()
        if plain > _SMALL_VARIANCE:
            centre = self._bend(globals_, offsets, rng)
            if np.any(centre != globals_):
                self._follow_modes(globals_ := centre, offsets, rng)
            # The variances are noisy, and neither shows the long tails that a bend mends.
            best = variance()
            if best > 2 * plain:
                self._bends = None
                best = plain
            if best > _MOST_TO_ANNEAL:
                raise Unsuitable("The latents are too far from Gaussian.")
            self._anneal_enough(best, variance)
        # Not before, since a widened draw's low weight would swamp a variance of logarithms.
        self._share_widened = min(_NUM_WIDENED / len(self.latents), _MOST_WIDENED)
        return globals_

    def _anneal_enough(self, best: float, variance: Callable[[], float]) -> None:
        """Choose the steps that give the least variance for the effort."""
        # The globals add a variance of their own, of about a quarter.
        loss = lambda variance: self.price[1] * (1.25 * math.exp(min(1.5 * variance, 100)) - 1)
        least = loss(best)
        chosen = 0
        self.num_steps = max(6, int(best))
        while (
            self.num_steps < 1000 and loss(best / 5) < least and loss(found := variance()) < least
        ):
            best, least, chosen = found, loss(found), self.num_steps
            self.num_steps *= 3
        self.num_steps = chosen
        self.noise = math.expm1(min(best, LARGEST_VARIANCE))
        if best > LARGEST_VARIANCE:
            raise Unsuitable("The latents are too far from Gaussian.")
