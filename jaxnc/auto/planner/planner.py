"""The planner: what to integrate, and what to say of the result."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxnc.auto.latents.conditional import Unsuitable
from jaxnc.auto.latents.split import MANY_LATENTS, conditionals
from jaxnc.auto.planner.candidates import NEGLIGIBLE
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.estimate import Estimate
from jaxnc.auto.planner.folding import Folding, plan_folding
from jaxnc.auto.planner.improper import endless_coordinate
from jaxnc.auto.planner.integrand import Integrand, Marginal, Whole
from jaxnc.auto.planner.loop import Loop, Outcome
from jaxnc.auto.planner.pool import Pool, resample, shares_of
from jaxnc.auto.planner.production import MOST_EFFORT, Order
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.search import Search, far_positions
from jaxnc.auto.planner.symmetries import find_symmetries
from jaxnc.auto.planner.walkers import Mover
from jaxnc.core.evaluator import Evaluator, Exhausted
from jaxnc.core.status import MAX_RELIABLE_STDERR
from jaxnc.core.types import Rows
from jaxnc.draws.axes import MIN_DRAWS
from jaxnc.draws.on_host import KnownDraws

# Learning the structure of a model takes about this many evaluations, and more for each dimension.
_FOR_STRUCTURE = 2000
_NUM_HINTS = 8
_MOST_DRAWS = 4000
_PROBING_EFFORT = 4e7
_MOST_PROBES = 8192
# A search of the whole target keeps square matrices.
_MOST_WITHOUT_STRUCTURE = 3000
# In nats, beside one for each dimension: more than a mode rises above the centre of good draws.
_FAR_HIGHER = 5.0
_DRAWS_AT_A_FOLD = 2000
_LEAST_INSIDE = 0.01
# By chance, so many of 256 images outweigh all 256 originals about once in 10,000 calls.
_MOST_UNCOVERED = 0.05


class Attempt(NamedTuple):
    """A loop that has run. With no `outcome`, its integral is infinite along `endless`."""

    loop: Loop
    outcome: Outcome | None
    endless: int | None = None

    @property
    def stderr(self) -> float:
        """The error, or infinity if it cannot be believed."""
        if self.outcome is None:
            return 0.0
        estimate = self.outcome.production.estimate
        return estimate.stderr if estimate.steady and self.outcome.exhausted else math.inf


class Planner:
    """One call of the default.

    Attributes:
        draws: Those that were `given`, unless too few of them have a density to fit anything.
        record: Every estimate that was made, whatever became of its attempt.
    """

    def __init__(
        self, model: Evaluator, draws: KnownDraws | None, order: Order, rng: np.random.Generator
    ) -> None:
        self.model = model
        self.given = draws
        self.order = order
        self.rng = rng
        self.draws = None if draws and draws.strayed and len(draws.rows) < MIN_DRAWS else draws
        self.record: list[Estimate] = []
        self._search = Search(Whole(model, np.arange(model.dim), None), rng)
        self._seeds = model.start()[None] if draws is None else self._some(draws.rows, 32)

    def _some(self, rows: Rows, count: int) -> Rows:
        return rows[self.rng.permutation(len(rows))[:count]]

    def _look_around(self) -> None:
        """A first search of the whole target. Its modes show what kind of model this is."""
        if self.model.dim <= MANY_LATENTS and (self.order.searches or self.draws is None):
            self._search.from_afar(self._seeds, size=1 / 3)
            self._search.up_each_summand()
            self._search.where_rugged()
        if self._search.modes:
            centres = self._search.heaviest_centres()[:_NUM_HINTS]
            self._seeds = np.vstack([centres] if self.draws is None else [self._seeds, centres])

    def _folding(self) -> Folding | None:
        """That for the symmetries whose copies no chain would cover by itself."""
        if not self.order.searches or (self.draws is None and not self._search.modes):
            return None
        afar = far_positions(self.model, self._seeds[0], _NUM_HINTS, self.rng)
        tops = [
            x.ellipse.colour(self.rng.standard_normal(self.model.dim)) for x in self._search.modes
        ]
        symmetries = lambda rows: find_symmetries(
            self.model, rows, np.vstack([*tops[:_NUM_HINTS], afar])
        )
        with self.model.within(0.1):
            # A mere start, as from another model, does not show which copies a chain would cover.
            if self.draws is not None and (self.order.reviews or not self._search.modes):
                rows = self.draws.rows[:: -(-self.draws.rows.size // 2**20)]
                return plan_folding(self.model, rows, symmetries(rows))
            proposal = Proposal.of([max(self._search.modes, key=lambda x: x.log_mass).ellipse])
            mover = Mover(self._search.integrand, self.rng)
            noise = self.rng.standard_normal
            walkers = mover.at(
                proposal, proposal.heaviest.colour(0.7 * noise((64, self.model.dim)))
            )
            walkers = walkers.rows(np.isfinite(walkers.values))
            if len(walkers.points) and any(found := symmetries(walkers.points)):
                rows = np.vstack([x.points for x in mover.walk(proposal, walkers, 12)[4:]])
                return plan_folding(self.model, rows, found)
        return None

    def _elsewhere(self) -> Rows:
        """Positions of many kinds, at which to try what seems true of the latents."""
        centre = self._seeds[0]
        afar = far_positions(self.model, centre, _NUM_HINTS, self.rng)
        spread = np.geomspace(0.3, 3, _NUM_HINTS)[:, None] * max(np.std(centre), 1)
        near = centre + spread * self.rng.standard_normal(afar.shape)
        afar = np.where(abs(afar - centre) < 30 * (1 + abs(centre)), afar, near[::-1])
        rows = np.vstack([centre, 0 * centre, -centre, self._seeds[-_NUM_HINTS:], near, afar])
        # A smooth function that is written with `abs` or `clip` has a false gradient at zero.
        return np.where(rows == 0, 1e-6 * near[0], rows)

    def _integrands(self, folding: Folding | None) -> Iterator[Integrand]:
        """Those worth trying, the most promising first."""
        model = self.model
        if model.smooth and model.left > 4 * (_FOR_STRUCTURE + 4 * min(model.dim, 512)):
            hint = None if self.draws is None and not self._search.modes else self._seeds[0]
            self._others = others = self._elsewhere()
            with contextlib.suppress(Unsuitable):
                for conditional in conditionals(model, hint, others, self.rng):
                    # The latents' own density covers the copies that differ in them alone.
                    moved = folding.scatter(self.rng, others) if folding else others
                    own = np.any(abs(moved - others)[:, conditional.globals_] > 1e-3)
                    yield Marginal(
                        model, conditional.globals_, folding if own else None, conditional
                    )
        if model.dim <= _MOST_WITHOUT_STRUCTURE:
            yield Whole(model, np.arange(model.dim), folding) if folding else self._search.integrand
        elif not self.record:
            raise ValueError(
                f"The target has {model.dim:,} dimensions. Beyond {_MOST_WITHOUT_STRUCTURE:,}, the "
                "default needs a gradient, and latents that interact little given a few others, "
                "and it found no such structure. Integrate some parameters out in the model, or "
                "pass draws and name a method, such as AnnealedBridge()."
            )

    def _pool(self, f: Integrand) -> Pool | None:
        draws = self.draws
        if draws is None:
            return None
        rows = slice(None, None, -(-len(draws.rows) // _MOST_DRAWS))
        points = f.project(draws.rows[rows])
        same = f is self._search.integrand
        values = draws.values.ravel()[rows] if f.dim == self.model.dim else np.nan * points[:, 0]
        slopes = np.vstack(draws.slopes)[rows] if same and draws.slopes is not None else None
        return Pool(points, np.full(len(points), 0.5), values, slopes)

    def _prepare_latents(self, f: Marginal, around: Ellipse) -> Rows:
        """Check and tune the latents' density. Returns the centre of the globals that it shows.

        No search of the globals sees a second mode of the latents, so this looks for one.
        """
        latents = f.conditional
        whole = self._search.integrand
        log_mass = f.heights(around.centre[None])[0] + around.log_volume
        latents.freeze(around.colour(self.rng.standard_normal((32, f.dim))))
        if self._search.modes:
            latents.explain(self._search.heaviest_centres())
        # A fit that fails at a mode explains nothing. That is excused only where there is no mass,
        # as at the tip of a funnel.
        for mode in self._search.modes:
            if mode.log_mass > log_mass - NEGLIGIBLE / 3:
                latents.probe(mode.ellipse.centre[f.coordinates], self._others)
        if self.order.searches:
            count = whole.affordable(_PROBING_EFFORT, 16, _MOST_PROBES, 0.05) + 2
            latents.probe(around.centre, far_positions(self.model, self._seeds[0], count, self.rng))
        latents.check(around.centre, self._others)
        return latents.tune(around.centre, around.matrix)

    def _prepare_near_the_mass(self, f: Marginal, loop: Loop, seeds: Rows) -> None:
        """Poor draws may lie at the tip of a funnel, where no density of the latents would pass."""
        around = loop.proposal.heaviest
        try:
            centre = self._prepare_latents(f, around)
        except Unsuitable:
            if loop.search.modes or not self.order.searches:
                raise
            f.conditional.thaw()
            loop.search.from_afar(seeds, size=1 / 3)
            floor = f.heights(around.centre[None])[0] + f.dim + _FAR_HIGHER
            higher = [x for x in loop.search.modes if x.height > floor]
            if not higher:
                raise
            around = max(higher, key=lambda x: x.log_mass).ellipse
            centre = self._prepare_latents(f, around)
        loop.builder.move(around, centre)

    def _attempt(self, f: Integrand) -> Attempt | None:
        if isinstance(f, Marginal) and self.order.searches:
            self._search.in_the_outskirts()  # With a gradient, the whole is far cheaper to search.
        search = self._search.continued_on(f)
        if self.draws is not None and not self.order.searches:
            low, high = np.quantile(f.project(self.draws.rows), [0, 1], axis=0)
            f.bounds = low - (high - low) / 2, high + (high - low) / 2
        loop = Loop(f, search, self.order, self.record)
        seeds = f.project(self._seeds)
        if isinstance(f, Marginal):
            f.heights(seeds[:4])
        if not loop.begin(self._pool(f), seeds):
            return None
        around = loop.proposal.heaviest
        # Where many copies overlap, one of them is too thin a wedge for any component to hit.
        if isinstance(f, Whole) and f.folding:
            drawn = loop.proposal.sample(self.rng, _DRAWS_AT_A_FOLD)
            inside = np.isfinite(f.folding.log_copies(drawn)).mean()
            if inside < _LEAST_INSIDE:
                together = self._unfolded(f.folding)
                if not inside or (together and together.stderr < math.inf):
                    return together
        if isinstance(f, Marginal):
            self._prepare_near_the_mass(f, loop, seeds)
        if not self.model.model.traits.has_prior:
            with self.model.within(0.2):
                endless = endless_coordinate(f, around, self.rng)
                if endless is not None:
                    return Attempt(loop, None, endless)
        return Attempt(loop, loop.run())

    def _unfolded(self, folding: Folding) -> Attempt | None:
        """An attempt on all copies at once. It has missed some unless its proposal is symmetric."""
        attempt = self._attempt(f := self._search.integrand)
        if attempt is None or (outcome := attempt.outcome) is None:
            return attempt
        made = outcome.production.draws
        points = made.points[resample(self.rng, shares_of(made.log_weights), 256)]
        own, images = (
            f.heights(x) - outcome.proposal.log_prob(x)
            for x in (points, folding.scatter(self.rng, points))
        )
        covered = np.mean(images > own.max()) < _MOST_UNCOVERED
        return attempt._replace(outcome=outcome._replace(exhausted=outcome.exhausted and covered))

    def _suffices(self, attempt: Attempt) -> bool:
        """Whether to try no other integrand. Once the effort is spent, any sound error will do."""
        made = attempt.outcome and attempt.outcome.production
        wanted = max(self.order.stderr, 0.01)
        # More draws would not mend the error of failed fits, but a small whole target may.
        failing = made and made.estimate.failed > wanted and self.model.dim <= MANY_LATENTS
        spent = not self.order.limited and self.model.spent * self.model.effort > MOST_EFFORT
        return (
            attempt.stderr < MAX_RELIABLE_STDERR
            if spent
            else attempt.stderr < 5 * wanted and not failing
        )

    def run(self) -> Attempt | None:
        """The first attempt that succeeds, or else the best. None if nothing finite was found."""
        attempts: list[Attempt] = []
        with contextlib.suppress(Exhausted):
            self._look_around()
            for f in self._integrands(self._folding()):
                if isinstance(f, Marginal):  # Annealing so many latents is a last resort.
                    self.order = self.order._replace(may_give_up=False)
                try:
                    attempts += filter(None, [self._attempt(f)])
                except Unsuitable as fault:
                    if fault.positions is not None and self.model.dim <= MANY_LATENTS:
                        self._search.from_afar(fault.positions, size=1 / 3)
                if attempts and self._suffices(attempts[-1]):
                    break
        return min(attempts, key=lambda x: x.stderr, default=None)
