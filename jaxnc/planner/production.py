"""The run that gives the value: how it is sized, drawn and verified."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from jaxnc.core.evaluator import Exhausted
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp
from jaxnc.planner.atlas import Atlas
from jaxnc.planner.estimate import HEAVY, Estimate, heaviest_excess
from jaxnc.planner.pool import shares_of
from jaxnc.planner.walkers import Draws, Mover
from jaxnc.runtime import progress
from jaxnc.runtime.control import progress_bar

# With no limit, the first effort goes to reach the requested error, and the second to come within
# the third times it. The last is spent in any case, since nobody would notice the saving.
_USUAL_EFFORT = 1e10
MOST_EFFORT = 4e10
_TOLERATED = 3.0
_SLIGHT_EFFORT = 2e7
# Aiming this far below the requested error makes a second helping rare.
_AIM = 0.85
# Fewer draws show too little of the tail of their weights.
_FEWEST_DRAWS = 500
# Weights with a larger relative variance are annealed, if that can be afforded.
_LARGEST_MISFIT = 5.0
_HOPELESS_MISFIT = 60.0
_PILOT_PATHS = 256
# The walk that verifies a run is no shorter, with a gradient and without.
_FEWEST_MOVES = (6, 16)
_EVEN_MISFIT = 0.5
# A block of draws holds up to this many numbers, and so many blocks are kept.
_BLOCK_ENTRIES = 2**19
_BLOCKS_KEPT = 4
# In up to so many dimensions, so many neighbours bound the weight at a point that failed.
_MOST_FOR_NEIGHBOURS = 16
_NUM_NEIGHBOURS = 4


class Order(NamedTuple):
    """What the user asked for.

    Attributes:
        limited: Whether they set a limit on the evaluations, all of which may then be spent.
        searches: Whether to look for mass beyond their draws.
        reviews: Whether to say what those draws lack. False for points that are only a start.
        may_give_up: Whether to stop at hopeless weights, and leave them to population annealing.
    """

    stderr: float
    limited: bool
    searches: bool
    reviews: bool = True
    may_give_up: bool = False

    def gives_up_at(self, misfit: float) -> bool:
        """Whether weights with this relative variance are left to population annealing."""
        return self.may_give_up and misfit > _HOPELESS_MISFIT


class Production(NamedTuple):
    """An estimate with all its log weights, some of its draws, and the walkers that checked it.

    Attributes:
        lead: Whether they met so much beyond the atlas that it should be fitted again.
        failure: A point that matters, at which the integrand could not be evaluated.
        given_up: Whether the run was cut short, as the order allowed.
    """

    estimate: Estimate
    log_weights: Rows
    draws: Draws
    walkers: Draws | None
    num_steps: int
    lead: bool
    failure: Rows | None
    given_up: bool = False


def _weights_near(points: Rows, draws: Draws, atlas: Atlas) -> Rows | float:
    """The largest weight among each point's neighbours, beside the mean; if it has near ones.

    An ellipse that was laid over a tail has far more of the draws than of the mass.
    """
    known = draws.rows(np.isfinite(draws.log_weights))
    if points.shape[1] > _MOST_FOR_NEIGHBOURS or len(known.points) < 8 * _NUM_NEIGHBOURS:
        return np.inf
    whiten = atlas.heaviest.whiten
    rows = spatial.KDTree(whiten(known.points)).query(finite(whiten(points)), _NUM_NEIGHBOURS)[1]
    return len(draws.points) * np.append(shares_of(known.log_weights), np.inf)[rows].max(axis=1)


class _Run:
    """Draws from one atlas, each annealed for `num_steps`."""

    def __init__(self, mover: Mover, atlas: Atlas, num_steps: int) -> None:
        self.mover = mover
        self.atlas = atlas
        self.num_steps = num_steps
        self.logs = np.zeros(0)
        self.kept = list[Draws]()
        self.failed = 0.0
        self.failure: Rows | None = None
        self._log_density_at_failure = -np.inf

    @property
    def points_each(self) -> int:
        return 1 + self.num_steps * self.mover.evaluations

    @property
    def effort_each(self) -> float:
        f = self.mover.integrand
        charts = len(self.atlas.charts)
        return self.points_each * f.price[1] + (1 + self.num_steps) * charts * (150 + 15 * f.dim)

    def affordable(self, share: float) -> float:
        f = self.mover.integrand
        return share * f.model.left / f.price[0] / self.points_each

    def _count_failures(self, draws: Draws) -> None:
        """The mass at a point without a value is taken to be that of the Gaussians around it."""
        points = draws.points[np.isnan(draws.values)]
        if len(points):
            atlas = self.atlas
            ellipses = self.atlas.ellipses
            least = atlas.log_shares[[*ellipses]].max() - 2
            places = [x for x in ellipses if atlas.log_shares[x] > least]
            cores = [ellipses[x].log_core(points) + atlas.log_shares[x] for x in places]
            logs = log_sum_exp(np.array(cores)) - log_sum_exp(atlas.log_shares[places])
            weights = np.exp(finite(logs - atlas.log_prob(points), -np.inf))
            self.failed += np.minimum(weights, _weights_near(points, draws, atlas)).sum()
            if not logs.max() < self._log_density_at_failure:
                self.failure = points[logs.argmax()]
                self._log_density_at_failure = logs.max()

    def extend(self, count: float) -> None:
        mover = self.mover
        f = self.mover.integrand
        size = min(_BLOCK_ENTRIES // f.dim, 1024 if self.num_steps else 4096)
        # A limit may end the run within a block, so blocks are small beside what is left.
        size = int(np.clip(min(self.affordable(0.1), 1e9 / self.effort_each), 2, size)) // 2 * 2
        progress.expect(count * self.points_each)
        with f.model.within(1.0), progress_bar(int(count), "draws") as advance:
            for start in range(0, int(count), size):
                points = self.atlas.sample(mover.rng, min(size, int(count) - start))
                draws = mover.at(self.atlas, points, with_slopes=self.num_steps > 0)
                self._count_failures(draws)
                if self.num_steps:
                    draws = mover.anneal(self.atlas, draws, self.num_steps)
                self.logs = np.append(self.logs, draws.log_weights)
                if sum(x.points.size for x in self.kept) < _BLOCK_ENTRIES * _BLOCKS_KEPT / 4:
                    self.kept.append(draws)
                advance(len(points))

    def estimate(self, at_walkers: Rows | None = None) -> Estimate:
        found = Estimate.of(self.logs, at_walkers, self.failed / len(self.logs))
        return found._replace(stderr=np.hypot(found.stderr, heaviest_excess(self.logs)))


def _size(run: _Run, misfit: float, order: Order) -> float:
    """The draws that such weights need, as far as they can be afforded."""
    needed = misfit / (_AIM * order.stderr) ** 2
    each = run.effort_each
    if not order.limited:
        needed = np.clip(_USUAL_EFFORT / each, needed / _TOLERATED**2, needed)
        # Weights this uneven would be doubted whatever was spent.
        hopeless = misfit > _HOPELESS_MISFIT
        needed = min(needed, (_USUAL_EFFORT / 5 if hopeless else MOST_EFFORT) / each)
    slight = 0 if run.mover.integrand.model.hosted else _SLIGHT_EFFORT / each
    return max(needed, _FEWEST_DRAWS, slight)


def draws_needed(mover: Mover, atlas: Atlas, misfit: float, order: Order) -> float:
    """Those that a run from this atlas would take, without annealing."""
    return _size(_Run(mover, atlas, 0), misfit, order)


def _choose_steps(mover: Mover, atlas: Atlas, misfit: float, order: Order) -> tuple[int, float]:
    """The steps of annealing that cost least for even weights, and the misfit that they leave."""
    best = (0, misfit)
    steps = 4
    spreads = list[float]()
    # Uneven weights hide part of their variance, so they count as worse than they look.
    loss = lambda steps, misfit: (1 + steps * mover.evaluations) * misfit * (1 + misfit / 4)
    while best[1] > _LARGEST_MISFIT or loss(steps, best[1] / 4) < loss(*best) and best[0]:
        pilot = _Run(mover, atlas, steps)
        dear = not order.limited and 8 * _PILOT_PATHS * pilot.effort_each > MOST_EFFORT
        if dear or pilot.affordable(0.15) < _PILOT_PATHS:
            break
        pilot.extend(_PILOT_PATHS)
        found = max(pilot.estimate().misfit, 0.1)
        if best[1] < 30 and loss(steps, found) > loss(*best):
            break
        best = (steps, found)
        steps = 3 * steps
        # A few paths cannot measure a large misfit, but their log weights must draw together.
        spreads.append(np.ptp(np.quantile(finite(pilot.logs, -1e30), [0.5, 1.0])))
        if len(spreads) > 2 and not spreads[-1] < 0.7 * spreads[-3]:
            break
    return best


def _verify(run: _Run, walkers: Draws | None, misfit: float) -> tuple[Draws | None, Rows | None]:
    """The walkers after a longer walk, and the weights that a run has where they went."""
    mover = run.mover
    f = run.mover.integrand
    # For a black box a walk is dear and slow, and even weights leave it little to find.
    if walkers is None or (f.model.hosted and not f.smooth and misfit < 0.15):
        return walkers, None
    with f.model.within(1.0):
        each = len(walkers.points) * mover.evaluations
        spent = len(run.logs) * run.points_each
        room = 0.7 * f.model.left / f.price[0] / each - run.num_steps
        # Without a gradient they need more moves, unless those are dear and the weights even.
        cheap = _USUAL_EFFORT / 10 / (each * f.price[1]) if misfit < _EVEN_MISFIT else np.inf
        fewest = _FEWEST_MOVES[0] if f.smooth else np.clip(cheap, *_FEWEST_MOVES)
        moves = int(min(np.clip(spent / 4 / each, fewest, 200), room))
        if moves < 4:
            return walkers, None
        # The step is tuned further, and annealing back must use the one that went forward.
        trail = Mover(f, mover.rng, mover.step).walk(run.atlas, walkers, moves)
        if run.num_steps:
            starts = trail[:: -max(2 * run.num_steps, moves // 4)][
                : 1 + moves // run.num_steps // 4
            ]
            back = mover.anneal(run.atlas, Draws.joined(starts), run.num_steps, reverse=True)
            return trail[-1], back.log_weights.reshape(len(starts), -1).T
        return trail[-1], np.column_stack([x.log_weights for x in trail[moves // 4 :]])
    return walkers, None


def produce(
    mover: Mover, atlas: Atlas, walkers: Draws | None, misfit: float, order: Order, retries: int
) -> Production:
    """Draw until the error is small enough, or until the atlas shows a fault that a retry mends."""
    steps = 0
    if not order.gives_up_at(misfit):
        steps, misfit = _choose_steps(mover, atlas, misfit, order)
    run = _Run(mover, atlas, steps)
    share = 0.9 if misfit < 0.5 else 0.8
    given_up = order.gives_up_at(misfit)
    wanted = min(_size(run, misfit, order), run.affordable(share))
    wanted = min(wanted, _PILOT_PATHS / 4) if given_up else wanted
    # A long run is verified early, so that little is lost if the atlas has to change.
    early = retries and wanted * run.effort_each > _USUAL_EFFORT / 50 and wanted > 8 * _FEWEST_DRAWS
    run.extend(max(2, wanted / 4 if early else wanted))
    if not len(run.logs):
        raise Exhausted
    if given_up:
        made = run.estimate(), run.logs, Draws.joined(run.kept), walkers, steps
        return Production(*made, lead=False, failure=run.failure, given_up=True)
    walkers, at_walkers = _verify(run, walkers, misfit)
    for _ in range(4):
        estimate = run.estimate(at_walkers)
        worse = (
            estimate.misfit > 3 * misfit + 1
            and np.log(estimate.largest_share * len(run.logs)) > HEAVY
        )
        reachable = max(order.stderr, (misfit / max(wanted, len(run.logs))) ** 0.5)
        lead = worse or estimate.overflow > reachable / 2 or not estimate.steady
        lead &= bool(retries) and run.affordable(0.5) > len(run.logs)
        misfit_seen = estimate.misfit + heaviest_excess(run.logs) ** 2 * len(run.logs)
        # More draws do not shrink what the walkers added, so they must leave room for it.
        added = estimate.stderr**2 - misfit_seen / len(run.logs)
        room = max(order.stderr**2 - added, order.stderr**2 / 2) ** 0.5
        needed = _size(run, misfit_seen, order._replace(stderr=room))
        more = min(needed - len(run.logs), run.affordable(0.98))
        if lead or (estimate.stderr <= order.stderr and not early) or more < len(run.logs) / 10:
            break
        run.extend(more)
        early = False
    estimate = run.estimate(at_walkers)
    draws = Draws.joined(run.kept)
    return Production(estimate, run.logs, draws, walkers, steps, lead, run.failure)
