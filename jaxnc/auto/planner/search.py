"""The search for modes: from far points, from within the posterior, and around each new mode."""

import contextlib
import dataclasses
import math

import jax
import numpy as np

from jaxnc.auto.modes import outskirts
from jaxnc.auto.modes.climbing import Climbers, climb, cost_of_a_step
from jaxnc.auto.modes.shapes import Modes, add_modes, cost_of_a_shaping
from jaxnc.auto.modes.summands import summand_surface
from jaxnc.auto.modes.surface import Surface
from jaxnc.auto.planner.candidates import NEGLIGIBLE, SOURCES, Candidate, Found, hills
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.integrand import Integrand
from jaxnc.auto.planner.ruggedness import ruggedness
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows

# One search takes this much effort, but no fewer evaluations than these, with a gradient and
# without. It takes at most this share of what is left of a limit.
_EFFORT = 6e7
_FEWEST_EVALUATIONS = (3000, 7000)
_SHARE = 0.3
_USUAL_STEPS = 14
_MOST_STEPS = 40
# The matrices of all climbers together, and those of all new modes, hold about this many entries.
_ENTRIES = 2**17
_MOST_CLIMBERS = 96
# Under a limit, a search counts as one only with so many climbers, or fewer in few dimensions.
_ENOUGH_CLIMBERS = 12
_NUM_PRIOR_DRAWS = 2048
_NUM_PROBES = 512
_MOST_SURVEYS = 3
_MOST_HINTS = 32
_FAR_COORDINATES = 2.5
# One search of a rugged surface takes at most this effort. If that is less than it needs, so many
# starts must lead to the best mode.
_RUGGED_EFFORT = 6e9
_FEWEST_ARRIVALS = 3
_SIFTED_AT_ONCE = 2**14


def far_positions(model: Evaluator, centre: Rows, count: int, rng: np.random.Generator) -> Rows:
    """Draws from the prior; and for where it is absent or too vague, others on many scales."""
    sizes = np.exp(rng.uniform(-2.0, 2.5, (count, 1))) * np.maximum(1, abs(centre))
    wide = centre * (rng.random((count, 1)) < 0.7) + sizes * rng.standard_normal((count, model.dim))
    if model.model.sample is None:
        return model.admissible(wide, rng)
    drawn = model.sample_prior(rng, count)
    # The logarithm of a scale with a vague prior is often in the hundreds.
    drawn[::8] = np.sign(drawn[::8]) * np.log1p(abs(drawn[::8]))
    drawn[1::8] = wide[1::8]
    return model.admissible(np.where(abs(drawn) < 1e15, drawn, wide), rng)


def _table(modes: list[Candidate]) -> Modes:
    rows = [(x.centre, x.axes, x.inverse, log_mass, np.int32(0)) for x, log_mass in modes]
    return Modes._make([*map(np.array, zip(*rows, strict=True)), np.False_])


@dataclasses.dataclass
class Search:
    """The modes of an integrand that are known.

    Attributes:
        whole: The search of the whole target, if this one's integrand is another.
        candidates: What was found since it was last asked for.
        thorough: Whether the searches since the last `reopen` had room for enough climbers.
        hurried: Whether a limit cut short the look for narrow modes that others warn of.
        unresolved: Whether there are more modes than the finest search could tell the best of.
    """

    integrand: Integrand
    rng: np.random.Generator
    whole: "Search | None" = None
    modes: list[Candidate] = dataclasses.field(default_factory=list)
    candidates: list[Candidate] = dataclasses.field(default_factory=list)
    afar: Rows = None
    thorough: bool = False
    hurried: bool = False
    unresolved: bool = False
    _unsurveyed: list[Candidate] = dataclasses.field(default_factory=list)
    _followed: set[int] = dataclasses.field(default_factory=set)
    _num_climbers: int = 0
    _num_probed: int = 0

    def _points(self, share: float = _SHARE) -> int:
        f = self.integrand
        fewest = _FEWEST_EVALUATIONS[not f.model.smooth] / f.price_of_a_height[0]
        return f.affordable(_EFFORT, int(fewest), 60_000, share, of_heights=True)

    def _team(self, points: float) -> int:
        each = _USUAL_STEPS * cost_of_a_step(self.integrand.surface, self.integrand.dim)
        return int(np.clip(min(points / each, _ENTRIES / self.integrand.dim**2), 2, _MOST_CLIMBERS))

    def _is_known(self, points: Rows, heights: Rows) -> Rows:
        """Whether each point lies at the top of a known mode, and no higher."""
        known = np.zeros(len(points), bool)
        for mode in self.modes:
            near = (squares := mode.ellipse.squared_distances(points)) < 2 + points.shape[1] / 2
            known |= near & (heights < mode.height + 1 - squares / 4)
        return known

    def _left(self) -> float:
        return 0.7 * self.integrand.model.left / self.integrand.price_of_a_height[0]

    def _ascend(self, surface: Surface, starts: Rows, known: Modes | None = None) -> Climbers:
        low, high = np.quantile(self.afar, [0.16, 0.84], axis=0)
        scale = np.minimum((high - low) / 2, 10 * (1 + abs(np.median(starts, axis=0))))
        return climb(surface, starts, scale, known, _MOST_STEPS + starts.shape[1], self._left())

    def _climb(self, starts: Rows, *, stop_at_modes: bool, least_room: int = 0) -> Rows:
        """Add the new modes above these starts, and return where each climber ended."""
        f = self.integrand
        surface = self.integrand.surface
        # Without a gradient, the last steps to a known mode are too dear to take again.
        known = _table(self.modes) if stop_at_modes and self.modes and not f.smooth else None
        team = self._ascend(surface, starts, known)
        ends = team.positions
        new = np.isfinite(team.heights)
        if f.folding and new.any():
            ends[new] = f.project(f.lift(ends[new]))
        new = new & ~self._is_known(ends, team.heights)
        if not np.any(new):
            return ends
        room = min(_ENTRIES // f.dim**2, self._points() // cost_of_a_shaping(surface, f.dim) // 2)
        table = Modes.empty(int(np.clip(max(room, least_room), 2, new.sum() + 2)), starts[0])
        tops = ends[new], team.heights[new], team.axes[new]
        table = add_modes(surface, *tops, table, NEGLIGIBLE, self._left())[0]
        for centre, axes, _, log_mass in list(zip(*table[:4], strict=True))[: table.num_found]:
            mode = Candidate(Ellipse.of(centre, axes), log_mass)
            if not self._is_known(centre[None], mode.height):
                for record in self.modes, self.candidates, self._unsurveyed:
                    record.append(mode)
        return ends

    def _far_points(self, around: Rows, most: int) -> Rows:
        f = self.integrand
        centre = f.embed(around[None])[0]
        count = min(most, 64 + 2**15 // f.model.dim)
        return far_positions(f.model, centre, count, self.rng)[:, f.coordinates]

    def _heavy_modes(self) -> list[Candidate]:
        heaviest = max((x.log_mass for x in self.modes), default=0)
        return [x for x in self.modes if x.log_mass > heaviest - NEGLIGIBLE / 3]

    def in_the_outskirts(self) -> None:
        """Climb from where the density falls less than the known modes foretell, if any are new."""
        f = self.integrand
        modes = self._heavy_modes()
        if len(modes) <= self._num_probed or len(modes) * f.dim**2 > _ENTRIES:
            return
        known = len(self.modes)
        table = _table(modes)
        size = min(_NUM_PROBES, 64 + 2**15 // f.model.dim)
        # Modes of very unequal widths warn of yet narrower ones, which are hard to hit.
        wanted = (
            outskirts.batches_for(table, np.True_)
            if f.model.hosted or outskirts.are_unequal(table)
            else 0
        )
        most = min(
            max(wanted, self._points() / 4 / size),
            0.6 * f.model.left / f.price_of_a_height[0] / size,
        )
        afar = lambda _: self._far_points(modes[0].ellipse.centre, size)
        with f.model.within(0.7):
            found = outskirts.probe(f.heights, table, afar, int(most))
            self.hurried = bool(outskirts.are_unequal(table) and most < wanted and not found.blind)
            self._num_probed = len(modes)
            count = found.num_worth_climbing
            if count:
                self._climb(found.points[:count], stop_at_modes=True)
        # What this look found may be the first such warning, and no other look need follow.
        is_news = len(self.modes) > known and not outskirts.are_unequal(table)
        if is_news and outskirts.are_unequal(_table(self.modes)):
            self.in_the_outskirts()

    def _follow_the_whole(self) -> None:
        """Climb from its modes. One may be a funnel's tip, which is far down in the globals."""
        f = self.integrand
        modes = self.whole.modes if self.whole else []
        waiting = np.array([i for i in range(len(modes)) if i not in self._followed])
        if not len(waiting):
            return
        points = f.project(np.array([modes[i].ellipse.centre for i in waiting]))
        heights = f.heights(points)
        lowest = max((x.height for x in self.modes), default=-np.inf) - NEGLIGIBLE / 3
        order = self._best(Found([], points, np.where(heights > lowest, heights, -np.inf)))
        chosen, later = np.split(order, [_MOST_HINTS])
        if len(chosen):
            self._climb(points[chosen], stop_at_modes=True, least_room=len(chosen))
        self._followed.update(np.delete(waiting, later))

    def _search_the_whole(self) -> None:
        """Several modes may mean many. With its gradient, the whole can afford their climbers."""
        whole = self.whole
        if not (whole and whole.modes and whole.integrand.smooth) or self.integrand.smooth:
            return
        num_known = 1
        for _ in range(_MOST_SURVEYS):
            if len(self._heavy_modes()) <= num_known:
                return
            num_known = len(self._heavy_modes())
            whole.from_afar(whole.heaviest_centres()[:1])
            whole.around_new_modes()
            self._follow_the_whole()

    def from_afar(self, inside: Rows, size: float = 1.0) -> None:
        """Climb from the points `inside`, and from the highest of many far ones and from others."""
        f = self.integrand
        points = int(size * self._points())
        self.afar = self._far_points(inside[0], _NUM_PRIOR_DRAWS)
        team = max(2, int(size * self._team(0.6 * self._points())))
        tried = self.afar[: max(8, points // 10)]
        with f.model.within(_SHARE if self.modes else 2 * _SHARE):
            heights = f.heights(tried)
            # A likelihood may be finite on little of the prior.
            while np.isfinite(heights).sum() < team and len(heights) < 20 * points:
                more = self._far_points(inside[0], points // 4 + 8)
                tried = np.vstack([tried, more])
                heights = np.append(heights, f.heights(more))
            best = np.argsort(-heights)[: team // 2]
            others = np.setdiff1d(np.flatnonzero(np.isfinite(heights)), best)[: team - len(best)]
            starts = tried[np.append(best, others)]
            inside = inside[: 1 + team // 4]
            first = len(starts) if f.smooth else 1
            self._climb(np.vstack([inside, starts[:first]]), stop_at_modes=False)
            self._follow_the_whole()
            self._search_the_whole()
            if len(starts) > first:
                self._climb(starts[first:], stop_at_modes=True)
            self._num_climbers += team
            wanted = min(_ENOUGH_CLIMBERS, 2 + 2 * f.dim, self._team(0.6 * self._points(np.inf)))
            self.thorough = self._num_climbers >= wanted

    def reopen(self) -> None:
        """A search that found mass says nothing of what is left, so its climbers count no more."""
        self._num_climbers = 0
        self.thorough = False

    def scattered(self, inside: Rows, lowest: float) -> tuple[Rows, Rows]:
        """Points `inside` with a few coordinates set afar, if they are high; the highest first."""
        f = self.integrand
        afar = self._far_points(inside[0], self._points())
        is_far = self.rng.random(afar.shape) < _FAR_COORDINATES / f.dim
        points = np.where(is_far, afar, np.resize(inside, afar.shape))
        heights = f.heights(points)
        order = np.argsort(-heights)[: np.sum(heights > lowest)]
        return points[order], heights[order]

    def up_each_summand(self) -> None:
        """Climb from the tops of the summands, if the whole target is a sum of a few densities."""
        f = self.integrand
        last = None
        if not self.modes or not (found := summand_surface(f.model, self._team(self._points()))):
            return
        surface, count = found
        # These are only candidates, so a run-time error of the model just ends the climb.
        with f.model.within(_SHARE), contextlib.suppress(jax.errors.JaxRuntimeError):
            # Where sums are multiplied, the highest mode of one is the way to those of the next.
            for _ in range(_MOST_SURVEYS):
                highest = max(self.modes, key=lambda x: x.height)
                if highest is last:
                    break
                last = highest
                starts = np.tile(highest.ellipse.centre, (count, 1))
                tops = self._ascend(surface, starts).positions
                order = self._best(Found([], tops, f.heights(tops)))
                if len(order):
                    self._climb(tops[order], stop_at_modes=True)
            highest_first = sorted(self.modes, key=lambda x: -x.height)
            self.candidates += hills(surface, tops, highest_first[:_MOST_HINTS])

    def _sift(self, top: Candidate, rugged: Rows, count: int) -> Rows:
        """The highest of many points, which are far in the `rugged` coordinates and some others."""
        f = self.integrand
        best = np.zeros((0, self.integrand.dim))
        heights = np.zeros(0)
        centre = f.embed(top.ellipse.centre[None])[0]
        team = self._team(self._points())
        for start in range(0, count, _SIFTED_AT_ONCE):
            points = far_positions(f.model, centre, min(_SIFTED_AT_ONCE, count - start), self.rng)
            is_far = rugged | (self.rng.random(points.shape) < 0.5)
            points = np.where(is_far, points, centre)
            best = np.vstack([best, points])
            heights = np.append(heights, f.heights(points))
            kept = np.argsort(-heights)[:team]
            best = best[kept]
            heights = heights[kept]
        return best

    def where_rugged(self) -> None:
        """If some coordinate of the whole target has very many modes, search as finely as they lie.

        A mode that only one such start leads to shows that others as good were missed (Good, 1953).
        """
        f = self.integrand
        if not self.modes or f.model.hosted:
            return
        with f.model.within(_SHARE):
            for _ in range(_MOST_SURVEYS):
                top = max(self.modes, key=lambda x: x.log_mass)
                most = f.affordable(_RUGGED_EFFORT, 0, 2**22, 1 / _MOST_SURVEYS)
                rugged, needed = ruggedness(f, top.ellipse.centre, self.afar, most // 4, self.rng)
                if not rugged.any():
                    return
                self.unresolved = True
                starts = self._sift(top, rugged, min(needed, most))
                ends = self._climb(starts, stop_at_modes=False)
                best = max(self.modes, key=lambda x: x.log_mass)
                arrived = best.ellipse.squared_distances(ends) < 2 * f.dim + 4
                self.unresolved = needed > most and arrived.sum() < _FEWEST_ARRIVALS
                if best.log_mass < top.log_mass + 1:
                    return

    def around_new_modes(self) -> None:
        """Ask each source about the heaviest of the modes that have not been looked around."""
        f = self.integrand
        points = self._points() // 2
        lightest = max((x.log_mass for x in self.modes), default=0) - NEGLIGIBLE / 3
        self._unsurveyed.sort(key=lambda mode: -mode.log_mass)
        chosen = [x for x in self._unsurveyed[:_MOST_SURVEYS] if x.log_mass > lightest]
        del self._unsurveyed[:_MOST_SURVEYS]
        with f.model.within(_SHARE):
            each = min(points // (2 * len(chosen) or 1), 2**22 // f.dim) + 1
            found = [
                source(f, mode, self.rng.permutation(self.afar), each, self.rng)
                for mode in chosen
                for source in SOURCES
            ]
            self.candidates += [candidate for x in found for candidate in x.candidates]
            # The sources take turns, each with its highest point first.
            ranked = [(rank, x.points[i]) for x in found for rank, i in enumerate(self._best(x))]
            starts = [point for _, point in sorted(ranked, key=lambda pair: pair[0])]
            if starts:
                self._climb(np.array(starts[: self._team(points)]), stop_at_modes=True)

    def _best(self, found: Found) -> Rows:
        order = np.argsort(-found.heights)
        return order[(np.isfinite(found.heights) & ~self._is_known(*found[1:]))[order]]

    def continued_on(self, f: Integrand) -> "Search":
        """The search for another integrand of the same model. This one's must be the whole."""
        if f is self.integrand:
            return self
        return Search(f, self.rng, self, unresolved=self.unresolved)

    def heaviest_centres(self) -> Rows:
        """Those of the modes that look heaviest, in that order."""
        modes = sorted(self.modes, key=lambda x: -x.log_mass)[:_MOST_HINTS]
        return np.array([x.ellipse.centre for x in modes])

    def take_candidates(self) -> list[Candidate]:
        """The new candidates, with the masses that they have in the integrand."""
        candidates, self.candidates, folding = self.candidates, [], self.integrand.folding
        copies = math.log(folding.num_copies) if folding else 0.0
        return [x._replace(log_mass=x.log_mass + copies) for x in candidates]
