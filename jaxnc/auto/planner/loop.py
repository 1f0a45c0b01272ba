"""The one loop: explore, fit, estimate, verify; and again if verifying turned up a candidate."""

from typing import NamedTuple

import numpy as np

from jaxnc.auto.planner.builder import WORTH_A_COMPONENT, ProposalBuilder
from jaxnc.auto.planner.candidates import Candidate, patches
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.estimate import HEAVY, Estimate
from jaxnc.auto.planner.fitting import fit_proposal
from jaxnc.auto.planner.integrand import Integrand
from jaxnc.auto.planner.near_copies import near_copies
from jaxnc.auto.planner.pool import Pool, resample
from jaxnc.auto.planner.production import Order, Production, draws_needed, produce
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.search import Search
from jaxnc.auto.planner.table_products import find_table_product
from jaxnc.auto.planner.walkers import Draws, Mover
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

_MOST_SEARCHES = 6
_MOST_FITS = 14
_MOST_ESTIMATES = 3
# The effort of one pilot run, and that of one fit.
_PILOT_EFFORT = 1e7
_FIT_EFFORT = 3e7
# Above each of these weight variances, one more fit that gains nothing is put up with.
_PATIENCE = np.array([1, 8, 60])
# The log share of Z that a search must find for another to follow.
_WORTH_SEARCHING = -5.5
# A search that finds a larger share must not be the last that had room.
_LEAST_NEWS = 0.01
# In so few dimensions, draws from afar often land in a mode that nobody found.
_FEW_DIMENSIONS = 3
# So many ellipses may lie along a ridge. An end of it matters down to so many nats below the bulk.
_ELLIPSES_OF_A_RIDGE = 12
_DEPTH_OF_AN_END = 6.0
_POINTS_INSIDE = 256


class Outcome(NamedTuple):
    """What the loop made; whether it could search; and whether its last search found nothing."""

    production: Production
    proposal: Proposal
    searched: bool
    exhausted: bool


class _Trial(NamedTuple):
    """How a proposal did in a pilot run.

    Attributes:
        score: How uneven the weights were: the lower, the better.
        level: Their median, as a log. It still shows progress where a few weights carry all, and
            the score is as bad as a pilot of that size can show.
        gap: How far that lies below the log of their mean.
    """

    score: float = np.inf
    level: float = -np.inf
    gap: float = 0.0

    def gains_on(self, best: "_Trial") -> bool:
        """Whether a tenth of the score or of the gap is gone. A rise of under 1 counts for none."""
        return self.score < 0.9 * best.score or self.level > best.level + max(1, 0.1 * self.gap)


class Loop:
    """The work on one integrand.

    Args:
        record: Every estimate so far, those of pilots and of other integrands included.
    """

    def __init__(
        self, integrand: Integrand, search: Search, order: Order, record: list[Estimate]
    ) -> None:
        self.integrand = integrand
        self.search = search
        self.builder = ProposalBuilder(integrand, search.rng)
        self._order = order
        self.record = record
        self._rng = search.rng
        self.mover = Mover(integrand, search.rng)
        self._weight_variance = np.inf
        self._first = len(record)
        self._walkers: Draws | None = None
        self._pools: list[Pool] = []
        self._unpatched: list[Draws] = []

    @property
    def proposal(self) -> Proposal:
        """The proposal as it stands."""
        return self.builder.proposal

    def begin(self, draws: Pool | None, seeds: Rows) -> bool:
        """Make a first proposal from the user's `draws`, or from the modes above some `seeds`."""
        builder = self.builder
        search = self.search
        walls = self.integrand.walls
        fit = None if draws is None else fit_proposal(draws, None, self._rng, None, walls)
        if draws is not None and fit is not None:
            builder.fit = fit
            builder.reserves = [fit]
            self._pools = [draws]
        else:
            if not search.modes:
                search.from_afar(seeds)
            candidates = search.take_candidates()
            if not candidates:
                return False
            builder.begin_with(candidates)
        if (
            self.integrand.dim <= _FEW_DIMENSIONS
            and search.afar is not None
            and self._order.searches
        ):
            low, middle, high = np.quantile(search.afar, [0.16, 0.5, 0.84], axis=0)
            builder.reserves.append(Proposal.of([Ellipse.of(middle, (high - low) / 2)]))
        builder.assemble()
        return True

    def _walk(self, pilot: Draws, estimate: Estimate) -> Rows:
        """Let the walkers loose. Returns their log weights beside the mean."""
        f = self.integrand
        mover = self.mover
        if self._walkers is None:
            size = max(8, f.affordable(_PILOT_EFFORT / 16, 32, 128, 0.002))
            pool = pilot.pool()
            self._walkers = mover.at(
                self.proposal, pool.points[resample(self._rng, pool.weights, size)]
            )
        self._walkers = mover.jump(self.proposal, self._walkers, pilot)
        # For a black box a walk is dear and slow, and even weights leave it little to find.
        if f.model.hosted and not (f.smooth or estimate.weight_variance > 0.3):
            return np.zeros(1)
        is_lost = estimate.ess < 0.03 * len(pilot.points)
        moves = (12 if is_lost else 3) * (1 if f.smooth else 2)
        trail = mover.walk(self.proposal, self._walkers, moves)[moves // 3 :]
        self._walkers = trail[-1]
        seen = Draws.joined(trail)
        # The steps of one walker lie together, so that they are held out together.
        seen = seen.rows(np.arange(len(seen.points)).reshape(len(trail), -1).T.ravel())
        worth = 1 / len(trail) + (0.4 if f.smooth else 0.05)
        pool = Pool(seen.points, np.full(len(seen.points), worth), seen.values, seen.slopes)
        self._pools.append(pool.rows(np.isfinite(seen.values)))
        self._unpatched.append(seen)
        return finite(seen.log_weights - estimate.log_z)

    def _pilot_size(self, is_first: bool) -> int:
        """A pilot is worth a fair share of what the estimate would cost without it."""
        f = self.integrand
        fair = 0 if is_first else min(self._weight_variance, 2) / self._order.stderr**2 / 8
        fewest = max(200 + 60 * f.dim, min(fair, 50 * _PILOT_EFFORT / f.price[1]))
        return max(f.affordable(_PILOT_EFFORT, int(min(fewest, 2500)), 4000, 0.3), 16)

    def _pilot(self, count: int) -> _Trial:
        """Try the proposal out, and set the weight variance."""
        pilot = self.mover.at(self.proposal, self.proposal.sample(self._rng, count))
        estimate = Estimate.of(pilot.log_weights)
        self.record.append(estimate)
        self.builder.log_z = estimate.log_z
        self._weight_variance = estimate.weight_variance
        if not estimate.ess:
            return _Trial()
        self._pools.append(pilot.pool())
        self._unpatched.append(pilot)
        logs = self._walk(pilot, estimate)
        # The variance of the weights is their mean under the posterior, which walkers follow.
        self._weight_variance += np.mean((logs > HEAVY) * np.exp(np.minimum(logs, np.log(count))))
        score = np.log1p(self._weight_variance) + np.log1p(np.mean(np.clip(logs, 0, 1e3)))
        level = float(np.median(finite(pilot.log_weights, -np.inf)))
        return _Trial(score, level, estimate.log_z - level if level > -np.inf else 0.0)

    def _patch(self, count: int) -> None:
        """Give components of their own to the latest points whose weights are still heavy."""
        if not self._unpatched:
            return
        seen = Draws.joined(self._unpatched)
        self._unpatched = []
        log_z = self.builder.log_z
        seen = seen.rows(seen.log_weights > log_z + HEAVY / 2)
        # The proposal has been refitted since they were weighed.
        logs = seen.values - self.proposal.log_prob(seen.points) - log_z
        heavy = seen.points[np.argsort(-logs)[: np.sum(logs > WORTH_A_COMPONENT)]]
        self.builder.take_up(patches(self.integrand, self.proposal, heavy, count))

    def _is_worth_refitting(self, pilot_size: int) -> bool:
        """Whether a better proposal could save more draws than another pilot and fit would cost."""
        f = self.integrand
        # The noise of the latents is beyond any proposal for the globals.
        mendable = (self._weight_variance - f.noise) / (1 + f.noise)
        needed = draws_needed(self.mover, self.proposal, self._weight_variance, self._order)
        saving = min(mendable / self._order.stderr**2, needed / 2)
        cost = 2 * pilot_size + _FIT_EFFORT / f.price[1]
        return mendable > 0.7 or saving > cost

    def _fit(self, fewest_fits: int = 0) -> None:
        """Pilot runs and fits, until the proposal is good enough or has stopped improving."""
        best = _Trial()
        stalls = 0
        with self.integrand.model.within(0.6):
            for index in range(_MOST_FITS):
                count = self._pilot_size(is_first=index == 0)
                trial = self._pilot(count)
                stalls = 0 if trial.gains_on(best) else stalls + 1
                best = _Trial(min(best.score, trial.score), max(best.level, trial.level))
                has_stalled = stalls > np.sum(self._weight_variance > _PATIENCE)
                done = has_stalled or not self._is_worth_refitting(count)
                if (done and index >= fewest_fits) or not self._pools or index == _MOST_FITS - 1:
                    break
                self.builder.refit(Pool.joined(self._pools))
                # What older proposals saw counts for less and less.
                self._pools = [x._replace(weights=0.6 * x.weights) for x in self._pools[-7:]]
                self._patch(count // 2)
            self._patch(count // 2)

    def _inside(self) -> Rows:
        """Points of the posterior from which to climb: in turn, heavy ones and ordinary ones."""
        pool = Pool.joined(self._pools[-2:])
        heavy = np.argsort(self.proposal.log_prob(pool.points) - pool.values)[:16]
        ordinary = self._rng.permutation(resample(self._rng, pool.weights, len(heavy)))
        return pool.points[np.column_stack([ordinary, heavy]).ravel()]

    def _tabulate_margins(self) -> None:
        if self._order.searches and self.search.afar is not None:
            with self.integrand.model.within(0.3):
                component = find_table_product(
                    self.integrand, self.proposal.heaviest, self.search.afar
                )
                if component:
                    self.builder.table_product = Proposal.of([component])
                    self.builder.assemble()

    def _ends_of_ridges(self) -> list[Candidate]:
        """A row of ellipses may stop short of the end of a thin ridge, and walkers stop with it."""
        f = self.integrand
        if len(self.proposal.ellipses) < _ELLIPSES_OF_A_RIDGE or f.model.hosted or not self._pools:
            return []
        pool = Pool.joined(self._pools[-2:])
        inside = resample(self._rng, pool.weights, _POINTS_INSIDE)
        lowest = np.median(pool.values[inside]) - _DEPTH_OF_AN_END
        points, heights = self.search.scattered(pool.points[inside], lowest)
        if not len(points):
            return []
        is_lacked = heights - self.proposal.log_prob(points) > self.builder.log_z + HEAVY
        return patches(f, self.proposal, points[is_lacked], self._pilot_size(False))

    def _explore(self) -> float:
        """One search. Returns the log share of Z that was new."""
        if self._pools:
            self.search.from_afar(self._inside())
        self.search.in_the_outskirts()
        self.search.around_new_modes()
        copies = near_copies(self.integrand, self.proposal, self.builder.log_z, self._rng)
        with self.integrand.model.within(0.3):
            return self.builder.take_up(
                self.search.take_candidates() + copies + self._ends_of_ridges()
            )
        self.search.thorough = False  # There was no room to weigh what it found.
        return -np.inf

    def _is_still_finding(self, num_known: int) -> bool:
        """Whether a search without gradients has just found modes that matter, beyond those known.

        The proposal may cover them. But they hint at others, which its walkers would seldom reach.
        """
        least = self.builder.log_z + _WORTH_SEARCHING
        has_news = any(x.log_mass > least for x in self.search.modes[num_known:])
        return has_news and not self.integrand.model.smooth

    def _estimate(self) -> Production:
        """The proposal is frozen before its draws are made, and refitted if they show a fault."""
        for left in reversed(range(_MOST_ESTIMATES)):
            state = self.mover, self.proposal, self._walkers, self._weight_variance
            made = produce(*state, self._order, may_retry=left > 0)
            explained = not any(x.exceeds(made.estimate) for x in self.record)
            self.record.append(made.estimate)
            if not left or (explained and not made.needs_refit) or made.given_up:
                break
            self._walkers = made.walkers
            if made.estimate.ess > 0:
                self._pools.append(made.draws.pool())
            self._unpatched.append(made.draws)
            if made.walkers is not None:
                self._unpatched.append(made.walkers)
            self._fit(fewest_fits=2)
        return made._replace(estimate=made.estimate.beside(self.record[self._first :]))

    def run(self) -> Outcome:
        """Go round until there is an estimate."""
        new = -np.inf
        self._tabulate_margins()
        self._fit()
        for _ in range(_MOST_SEARCHES if self._order.searches else 0):
            num_known = len(self.search.modes)
            new = self._explore()
            if new < _WORTH_SEARCHING and not self._is_still_finding(num_known):
                break
            if new > np.log(_LEAST_NEWS):
                self.search.reopen()
            # The pools say that there is nothing where the candidates are.
            self._pools = self._pools[-1:] if new < -2 else []
            self._fit(fewest_fits=1)
            if self._order.gives_up_at(self._weight_variance):
                break
        made = self._estimate()
        searched = (self.search.thorough and not self.search.hurried) or not self._order.searches
        is_dry = new < np.log(max(made.estimate.stderr, _LEAST_NEWS)) and not self.search.unresolved
        return Outcome(made, self.proposal, searched, is_dry)
