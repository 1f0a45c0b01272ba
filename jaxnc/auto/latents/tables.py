"""Latents that are independent given the globals, alone or in pairs, and far from Gaussian.

One gradient holds the slope of every latent's own log density. So they all move together along
their knots, the slopes are integrated, and each is drawn from its table. In a pair, such as a
coefficient with its local scale, one is tabulated and the other is Gaussian given it.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxnc.auto.latents.conditional import LARGEST_VARIANCE, Conditional, Unsuitable, noise_of
from jaxnc.auto.latents.piecewise import Table
from jaxnc.auto.latents.trend import Trend
from jaxnc.auto.machines import OnHost
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# The first knots reach this far each way, in units of max(1, |latent|/4).
_FIRST_REACH = 10.0
# A table is good enough if the variance of its log weight is below the first, or has stopped
# falling at under the second times its last value.
_SMALL_MISFIT = 0.05
_STALLED = (0.7, 2.0)
_MOST_ROUNDS = 12
# The misfit of a table falls as the fourth power of its knots, and grows with the latents.
_KNOTS_FOR_1000_LATENTS = 36
_FEWEST_KNOTS = 28
# Single moves that look for what slopes cannot show, and the log weight and share that tell of it.
_NUM_MOVES = 64
_LARGEST_EXCESS = 3.0
_LEAST_LOG_SHARE = -5.0
# The share by which a slope may change with the other latents.
_LARGEST_COUPLING = 0.01
# In widths of the globals: where interpolated tables are tried.
_TRIAL = 1.5


class _Fit(NamedTuple):
    globals_: Rows
    table: Table
    partners: Rows


class _Interpolation(NamedTuple):
    """Tables that cost no evaluation: a `central` one, whose heights follow a `trend`."""

    central: _Fit
    trend: Trend

    def at(self, globals_: Rows) -> tuple[Table, Rows]:
        table = self.central.table
        each = lambda x: np.repeat(x, len(globals_), axis=1)
        heights = self.trend.at(globals_)
        moved = Table.normalised(each(table.knots), heights, each(table.bends), each(table.reaches))
        return moved, each(self.central.partners)


class Tables(Conditional):
    """A table for each latent, but for the `partners`, which are Gaussian given their `leaders`."""

    name = "tabulated"

    def __init__(
        self, machine: OnHost, is_global: Rows, leaders: Rows, partners: Rows, start: Rows
    ) -> None:
        model = machine.model
        knots = max(_FEWEST_KNOTS, int(_KNOTS_FOR_1000_LATENTS * (model.dim / 1000) ** 0.25))
        alone = np.setdiff1d(np.flatnonzero(~is_global), np.append(leaders, partners))
        places = np.concatenate([leaders, alone, partners])
        super().__init__(machine, np.flatnonzero(is_global), places, 4 * knots * model.dim)
        self._pairs = len(partners)
        centres, others = np.split(start[self.places], [len(self.places) - self._pairs])
        line = np.linspace(-_FIRST_REACH, _FIRST_REACH, knots)[:, None]
        self._knots = centres + line * np.maximum(1, abs(centres) / 4)
        self._partners = 0 * line + others
        self._between: _Interpolation | None = None

    @property
    def costs(self) -> tuple[float, float]:
        return 2 * (1 + 2 * bool(self._pairs)), 150 * self._knots.size

    def _join(self, globals_: Rows, latents: Rows) -> Rows:
        positions = np.empty((*latents.shape[:-1], self.model.dim))
        positions[..., self.globals_] = globals_
        positions[..., self.places] = latents
        return positions

    def _slopes(self, globals_: Rows, latents: Rows) -> Rows:
        """The gradient in the latents, for any leading axes."""
        return self.machine.slopes(self._join(globals_, latents))[1][..., self.places]

    def _partner(self, globals_: Rows, values: Rows, start: Rows) -> tuple[Rows, Rows]:
        """The mode and the precision of the partners."""
        if not self._pairs:
            return start, start
        steps = 1 + abs(start)
        both = np.stack([np.concatenate([values, x], axis=-1) for x in (start, start + steps)])
        here, there = self._slopes(globals_, both)[..., -self._pairs :]
        precision = finite(abs(here - there) / steps, 1.0) + 1e-300
        return start + finite(here / precision), precision

    def _tabulate(self, globals_: Rows, knots: Rows, starts: Rows) -> tuple[Table, Rows]:
        modes, precision = self._partner(globals_, knots, starts)
        slopes = self._slopes(globals_, np.concatenate([knots, modes], axis=-1))
        extra = np.zeros_like(knots)
        extra[..., : self._pairs] = -np.log(precision) / 2
        return Table.of(knots, slopes[..., : knots.shape[-1]], extra), modes

    def _partners_at(self, table: Table, partners: Rows, values: Rows) -> Rows:
        leaders = Table(*(x[..., : self._pairs] for x in table))
        return leaders.interpolate(partners, values[..., : self._pairs])

    def _refined(self, table: Table, partners: Rows) -> tuple[Rows, Rows]:
        knots = table.better_knots()
        return knots, self._partners_at(table, partners, knots)

    def _on_first_knots(self, globals_: Rows) -> tuple[Table, Rows]:
        first = (np.repeat(x[:, None], len(globals_), 1) for x in (self._knots, self._partners))
        return self._tabulate(globals_, *first)

    def _first_try(self, globals_: Rows) -> tuple[Table, Rows]:
        if self._between is None or (far := ~self._between.trend.serves(globals_)).all():
            return self._on_first_knots(globals_)
        table, modes = self._between.at(globals_)
        if far.any():
            fresh, modes[:, far] = self._on_first_knots(globals_[far])
            table.set_rows(far, fresh)
        return table, modes

    def fit(self, globals_: Rows) -> _Fit:
        whole, modes = self._first_try(globals_)
        rows = np.arange(len(globals_))
        last = np.inf
        table = whole
        for _ in range(_MOST_ROUNDS):
            misfit = table.misfit()
            stalled = (misfit > _STALLED[0] * last) & (misfit < _STALLED[1] * last)
            poor = ~((stalled | (misfit < _SMALL_MISFIT)) & table.holds_the_mass())
            rows = rows[poor]
            if not len(rows):
                break
            guess = self._refined(Table(*(x[:, poor] for x in table)), modes[:, rows])
            table, modes[:, rows] = self._tabulate(globals_[rows], *guess)
            last = misfit[poor]
            whole.set_rows(rows, table)
        return _Fit(globals_, whole, modes)

    def _weigh(self, fit: _Fit, values: Rows, noise: Rows) -> tuple[Rows, Rows]:
        """The log weights and the positions, given the tabulated latents and the others' noise."""
        starts = self._partners_at(fit.table, fit.partners, values)
        modes, precision = self._partner(fit.globals_, values, starts)
        terms = (np.log(precision) - noise**2 - math.log(2 * math.pi)) / 2
        latents = np.concatenate([values, modes + noise * precision**-0.5], axis=-1)
        positions = self._join(fit.globals_, latents)
        log_prob = fit.table.log_prob(values).sum(axis=-1) + terms.sum(axis=-1)
        return self.machine.values(positions) - log_prob, positions

    def _from_noise(self, fit: _Fit, noise: Rows) -> tuple[Rows, Rows]:
        own, others = np.split(noise, [self._knots.shape[1]], axis=-1)
        return self._weigh(fit, fit.table.quantile(own), others)

    def log_masses(self, fit: _Fit) -> Rows:
        line = np.random.default_rng(0).standard_normal(len(self.places))
        return self._from_noise(fit, np.tile(line, (len(fit.globals_), 1)))[0]

    def begin_from(self, fit: _Fit, row: int) -> None:
        table = Table(*(x[:, row] for x in fit.table))
        self._knots, self._partners = self._refined(table, fit.partners[:, row])

    def draw(self, fit: _Fit) -> tuple[Rows, Rows]:
        noise = self.machine.normal((len(fit.globals_), len(self.places)))
        return self._from_noise(fit, np.stack([noise, -noise]))

    def check(self, globals_: Rows, elsewhere: Rows) -> None:
        """A spike between two knots leaves no trace in their slopes, but it does in the density."""
        one = self.fit(globals_[None])
        rows = np.arange(_NUM_MOVES)
        spread = lambda x: np.broadcast_to(x, (len(x), _NUM_MOVES, x.shape[2]))
        fit = _Fit(globals_, Table(*map(spread, one.table)), spread(one.partners))
        medians = fit.table.quantile(np.zeros((_NUM_MOVES, self._knots.shape[1])))
        moved = medians.copy()
        columns = self.machine.rng.integers(medians.shape[1], size=_NUM_MOVES)
        moved[rows[1:], columns[1:]] = elsewhere[rows % len(elsewhere), self.places[columns]][1:]
        logs = self._weigh(fit, moved, np.zeros((_NUM_MOVES, self._pairs)))[0]
        excess = logs - logs[0]
        distances = abs(moved - medians)[rows, columns]
        log_shares = fit.table.log_prob(moved)[rows, columns] + excess + np.log(distances)
        if np.any((excess > _LARGEST_EXCESS) & (log_shares > _LEAST_LOG_SHARE)):
            raise Unsuitable("Some latents have mass that no table shows.")

    def probe(self, globals_: Rows, afar: Rows) -> None:
        """Latents that are apart near their mode may be coupled far from it, as by a second mode.

        The slopes of half of them must not change when the others come back from afar.
        """
        far = afar[:_NUM_MOVES, self.places]
        middle = len(self._knots) // 2
        near = np.append(self._knots[middle], self._partners[middle])
        stays = self.machine.uniform((len(far), self._knots.shape[1])) < 0.5
        stays = np.hstack([stays, stays[:, : self._pairs]])
        before, after = self._slopes(globals_, np.stack([far, np.where(stays, far, near)]))
        changes = finite(abs(after - before) / (1 + abs(before)))
        if np.any(stays & (changes > _LARGEST_COUPLING)):
            raise Unsuitable("The latents depend on each other far from their mode.")

    def _interpolation(self, centre: Rows, offsets: Rows) -> _Interpolation | None:
        """That about this centre, if it is nearly as good as fresh tables."""
        heights = lambda rows: np.hstack([self._on_first_knots(x[None])[0].heights for x in rows])
        trend = Trend.of(heights, centre, offsets)
        between = _Interpolation(_Fit(centre, *self._on_first_knots(centre[None])), trend)
        trials = centre + _TRIAL * self.machine.normal((8, 1, len(centre))) @ offsets.T
        distances = [self._on_first_knots(x)[0].distance(between.at(x)[0]) for x in trials]
        return between if np.mean(distances) < _SMALL_MISFIT else None

    def tune(self, globals_: Rows, offsets: Rows) -> Rows:
        for _ in range(2):
            self.begin_from(fit := self.fit(globals_[None]), 0)
        # Finding the mass takes more knots than holding it.
        share = np.clip((8 * finite(fit.table.misfit(), 1.0)[0] / _SMALL_MISFIT) ** 0.25, 0.5, 1)
        kept = np.linspace(0, len(self._knots) - 1, int(share * len(self._knots))).round()
        self._knots, self._partners = (x[kept.astype(int)] for x in (self._knots, self._partners))
        self.begin_from(self.fit(globals_[None]), 0)
        if noise_of(self.draw, self.fits(np.tile(globals_, (16, 1)))) > LARGEST_VARIANCE:
            raise Unsuitable("The latents are too irregular for their tables.")
        self._between = self._interpolation(globals_, offsets)
        return globals_
