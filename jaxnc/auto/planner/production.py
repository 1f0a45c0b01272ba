"""The run that gives the value: how it is sized, drawn and verified."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from jaxnc.auto.planner.estimate import HEAVY, Estimate, heaviest_excess
from jaxnc.auto.planner.pool import shares_of
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.walkers import Draws, Mover
from jaxnc.core.evaluator import Exhausted
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp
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
_MOST_EXTENSIONS = 4
# Weights with a larger relative variance would be doubted whatever was spent. If they are left to
# population annealing, so many draws give a stand-in.
_HOPELESS_WEIGHT_VARIANCE = 60.0
_DRAWS_BEFORE_GIVING_UP = 64
# The walk that verifies a run is no shorter, with a gradient and without.
_FEWEST_MOVES = (6, 16)
_EVEN_WEIGHT_VARIANCE = 0.5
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

    def gives_up_at(self, weight_variance: float) -> bool:
        """Whether weights with this relative variance are left to population annealing."""
        return self.may_give_up and weight_variance > _HOPELESS_WEIGHT_VARIANCE


class Production(NamedTuple):
    """An estimate with all its log weights, some of its draws, and the walkers that checked it.

    Attributes:
        needs_refit: Whether they met so much beyond the proposal that it should be fitted again.
        failure: A point that matters, at which the integrand could not be evaluated.
        given_up: Whether the run was cut short, as the order allowed.
    """

    estimate: Estimate
    log_weights: Rows
    draws: Draws
    walkers: Draws | None
    needs_refit: bool
    failure: Rows | None
    given_up: bool = False


def _weights_near(points: Rows, draws: Draws, proposal: Proposal) -> Rows | float:
    """The largest weight among each point's neighbours, beside the mean; if it has near ones.

    An ellipse that was laid over a tail has far more of the draws than of the mass.
    """
    known = draws.rows(np.isfinite(draws.log_weights))
    if points.shape[1] > _MOST_FOR_NEIGHBOURS or len(known.points) < 8 * _NUM_NEIGHBOURS:
        return np.inf
    whiten = proposal.heaviest.whiten
    rows = spatial.KDTree(whiten(known.points)).query(finite(whiten(points)), _NUM_NEIGHBOURS)[1]
    return len(draws.points) * np.append(shares_of(known.log_weights), np.inf)[rows].max(axis=1)


class _Run:
    """Draws from one proposal."""

    def __init__(self, mover: Mover, proposal: Proposal) -> None:
        self.mover = mover
        self.proposal = proposal
        self.logs = np.zeros(0)
        self.kept = list[Draws]()
        self.failed = 0.0
        self.failure: Rows | None = None
        self._log_density_at_failure = -np.inf

    @property
    def effort_each(self) -> float:
        f = self.mover.integrand
        return f.price[1] + len(self.proposal.components) * (150 + 15 * f.dim)

    def affordable(self, share: float) -> float:
        f = self.mover.integrand
        return share * f.model.left / f.price[0]

    def _count_failures(self, draws: Draws) -> None:
        """The mass at a point without a value is taken to be that of the Gaussians around it."""
        points = draws.points[np.isnan(draws.values)]
        if len(points):
            proposal = self.proposal
            ellipses = self.proposal.ellipses
            least = proposal.log_shares[[*ellipses]].max() - 2
            places = [x for x in ellipses if proposal.log_shares[x] > least]
            cores = [ellipses[x].log_core(points) + proposal.log_shares[x] for x in places]
            logs = log_sum_exp(np.array(cores)) - log_sum_exp(proposal.log_shares[places])
            weights = np.exp(finite(logs - proposal.log_prob(points), -np.inf))
            self.failed += np.minimum(weights, _weights_near(points, draws, proposal)).sum()
            if not logs.max() < self._log_density_at_failure:
                self.failure = points[logs.argmax()]
                self._log_density_at_failure = logs.max()

    def extend(self, count: float) -> None:
        mover = self.mover
        f = self.mover.integrand
        size = min(_BLOCK_ENTRIES // f.dim, 4096)
        # A limit may end the run within a block, so blocks are small beside what is left.
        size = int(np.clip(min(self.affordable(0.1), 1e9 / self.effort_each), 2, size)) // 2 * 2
        progress.expect(count)
        with f.model.within(1.0), progress_bar(int(count), "draws") as advance:
            for start in range(0, int(count), size):
                points = self.proposal.sample(mover.rng, min(size, int(count) - start))
                draws = mover.at(self.proposal, points, with_slopes=False)
                self._count_failures(draws)
                self.logs = np.append(self.logs, draws.log_weights)
                if sum(x.points.size for x in self.kept) < _BLOCK_ENTRIES * _BLOCKS_KEPT / 4:
                    self.kept.append(draws)
                advance(len(points))

    def estimate(self, at_walkers: Rows | None = None) -> Estimate:
        found = Estimate.of(self.logs, at_walkers, self.failed / len(self.logs))
        return found._replace(stderr=np.hypot(found.stderr, heaviest_excess(self.logs)))


def _size(run: _Run, weight_variance: float, order: Order) -> float:
    """The draws that such weights need, as far as they can be afforded."""
    needed = weight_variance / (_AIM * order.stderr) ** 2
    each = run.effort_each
    if not order.limited:
        needed = np.clip(_USUAL_EFFORT / each, needed / _TOLERATED**2, needed)
        hopeless = weight_variance > _HOPELESS_WEIGHT_VARIANCE
        needed = min(needed, (_USUAL_EFFORT / 5 if hopeless else MOST_EFFORT) / each)
    slight = 0 if run.mover.integrand.model.hosted else _SLIGHT_EFFORT / each
    return max(needed, _FEWEST_DRAWS, slight)


def draws_needed(mover: Mover, proposal: Proposal, weight_variance: float, order: Order) -> float:
    """Those that a run from this proposal would take."""
    return _size(_Run(mover, proposal), weight_variance, order)


def _verify(
    run: _Run, walkers: Draws | None, weight_variance: float
) -> tuple[Draws | None, Rows | None]:
    """The walkers after a longer walk, and the weights that a run has where they went."""
    mover = run.mover
    f = run.mover.integrand
    # For a black box a walk is dear and slow, and even weights leave it little to find.
    if walkers is None or (f.model.hosted and not f.smooth and weight_variance < 0.15):
        return walkers, None
    with f.model.within(1.0):
        each = len(walkers.points) * mover.evaluations
        room = 0.7 * f.model.left / f.price[0] / each
        # Without a gradient they need more moves, unless those are dear and the weights even.
        cheap = (
            _USUAL_EFFORT / 10 / (each * f.price[1])
            if weight_variance < _EVEN_WEIGHT_VARIANCE
            else np.inf
        )
        fewest = _FEWEST_MOVES[0] if f.smooth else np.clip(cheap, *_FEWEST_MOVES)
        moves = int(min(np.clip(len(run.logs) / 4 / each, fewest, 200), room))
        if moves < 4:
            return walkers, None
        trail = mover.walk(run.proposal, walkers, moves)
        return trail[-1], np.column_stack([x.log_weights for x in trail[moves // 4 :]])
    return walkers, None


def _shows_a_fault(run: _Run, estimate: Estimate, foreseen: float, reachable: float) -> bool:
    """Whether the proposal is clearly worse than the weight variance that was `foreseen` said."""
    has_a_heavy_draw = np.log(estimate.largest_share * len(run.logs)) > HEAVY
    is_worse = estimate.weight_variance > 3 * foreseen + 1 and has_a_heavy_draw
    return is_worse or estimate.overflow > reachable / 2 or not estimate.steady


def _further_draws(run: _Run, estimate: Estimate, order: Order) -> float:
    """Those that would bring the error down to the order's, as far as they can be afforded."""
    count = len(run.logs)
    weight_variance = estimate.weight_variance + heaviest_excess(run.logs) ** 2 * count
    # More draws do not shrink what the walkers added, so they must leave room for it.
    added = estimate.stderr**2 - weight_variance / count
    room = max(order.stderr**2 - added, order.stderr**2 / 2) ** 0.5
    needed = _size(run, weight_variance, order._replace(stderr=room))
    return min(needed - count, run.affordable(0.98))


def produce(
    mover: Mover,
    proposal: Proposal,
    walkers: Draws | None,
    weight_variance: float,
    order: Order,
    may_retry: bool,
) -> Production:
    """Draw until the error is small enough, or the proposal shows a fault that a retry mends."""
    run = _Run(mover, proposal)
    share = 0.9 if weight_variance < _EVEN_WEIGHT_VARIANCE else 0.8
    given_up = order.gives_up_at(weight_variance)
    wanted = min(_size(run, weight_variance, order), run.affordable(share))
    wanted = min(wanted, _DRAWS_BEFORE_GIVING_UP) if given_up else wanted
    # A long run is verified early, so that little is lost if the proposal has to change.
    is_long = wanted * run.effort_each > _USUAL_EFFORT / 50 and wanted > 8 * _FEWEST_DRAWS
    is_early = may_retry and is_long
    run.extend(max(2, wanted / 4 if is_early else wanted))
    if not len(run.logs):
        raise Exhausted
    if given_up:
        made = run.estimate(), run.logs, Draws.joined(run.kept), walkers
        return Production(*made, needs_refit=False, failure=run.failure, given_up=True)
    walkers, at_walkers = _verify(run, walkers, weight_variance)
    for _ in range(_MOST_EXTENSIONS):
        estimate = run.estimate(at_walkers)
        count = len(run.logs)
        reachable = max(order.stderr, (weight_variance / max(wanted, count)) ** 0.5)
        can_refit = may_retry and run.affordable(0.5) > count
        needs_refit = can_refit and _shows_a_fault(run, estimate, weight_variance, reachable)
        is_precise = estimate.stderr <= order.stderr and not is_early
        # If no draw had weight, nothing says how many more would do.
        if needs_refit or is_precise or not estimate.ess:
            break
        more = _further_draws(run, estimate, order)
        if more < count / 10:
            break
        run.extend(more)
        is_early = False
    draws = Draws.joined(run.kept)
    return Production(run.estimate(at_walkers), run.logs, draws, walkers, needs_refit, run.failure)
