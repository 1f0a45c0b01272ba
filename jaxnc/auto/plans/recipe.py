"""A recipe: climb, adapt a mixture, freeze it, estimate, verify. Every loop has a fixed length."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxnc.auto.latents.base import Latents
from jaxnc.auto.machines import Machine
from jaxnc.auto.modes.relabelling import Relabelling, is_broken, is_exact
from jaxnc.auto.planner.estimate import Estimate
from jaxnc.auto.plans.climbing import Climbers, climb, recentre
from jaxnc.auto.plans.designs import Design, RandomPairs
from jaxnc.auto.plans.frames import Frames
from jaxnc.auto.plans.mixtures import Mixture, first_mixture
from jaxnc.auto.plans.skew import Skew
from jaxnc.core.chains import Weighted
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log_sum_exp, take_columns, where_rows

# A map that holds to rounding at this many points does not hold by chance. It may hold in one
# region alone, so it is tried at some starts too.
_NUM_TESTS = 2
_NUM_FAR_TESTS = 6
# The nearest and the farthest probe around a mode, in widths; and the nats that one may be off by.
_PROBE_WIDTHS = (2, 40)
_SLACK = 0.1
# The first round adapts to this power of the integrand, whose tails and arms are easier to find.
# The power grows by the second number over all rounds, up to 1.
_FLATTEST = 0.5
_SHARPENING = 0.75


class _Block(NamedTuple):
    """Draws of one mixture, with a weight for each path and the share of mass that had no value."""

    log_weights: Rows
    paths: Rows
    positions: Rows
    num_nan: Rows
    lost: Rows


class Outcome(NamedTuple):
    """The estimate for one data set, with what verifying found.

    Attributes:
        uneven: Whether the weights vary too much for their error bar to be believed.
        contradicted: Whether the rounds of adaptation saw more mass than the estimate holds.
        unexplored: Whether there are signs of more modes than the recipe can find or hold.
    """

    estimate: Estimate
    sample: Weighted
    num_modes: Rows
    num_copies: Rows
    num_nan: Rows
    uneven: Rows
    contradicted: Rows
    unexplored: Rows


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """What carries over from the pilots to targets of their form.

    Attributes:
        by_gradients: Whether its climbers have gradients. Otherwise they compare heights.
        starts: Points from which to climb. The first is a mode of a pilot.
        frame: The shape of that mode.
        anchor: Its latents.
        symmetries: All but the identity of a group of maps. Each counts only where it holds.
        num_rounds: The blocks of draws to which the mixture adapts.
        num_blocks: Those that give the value, once it is frozen.
        probes: Far points at which to test that the target is log-concave, if that is needed.
        candidates: Neighbouring points for each start but the first, of which a data set climbs
            from its highest.
        num_recentrings: The steps from each mode towards the centre of its mass.
        effort: About the nanoseconds that its evaluations take on the host, if they were counted.
    """

    latents: Latents
    by_gradients: bool
    starts: np.ndarray
    frame: Frames
    anchor: np.ndarray
    symmetries: Relabelling | None
    num_steps: int
    design: Design
    num_rounds: int = 0
    num_blocks: int = 1
    probes: np.ndarray | None = None
    num_recentrings: int = 0
    candidates: np.ndarray | None = None
    effort: float = math.inf

    def for_the_data(self, machine: Machine) -> "Recipe":
        """The same, with latents that know the machine's data set."""
        near = (machine.array(x[None]) for x in (self.starts[0], self.anchor))
        position = self.latents.join(machine, *near)[0]
        return dataclasses.replace(self, latents=self.latents.for_the_data(machine, position))

    def climb(self, machine: Machine, hint: Rows | None = None) -> tuple[Climbers, Rows]:
        """From the starts, of which a position that is known to be good replaces the last."""
        xp = machine.xp
        starts = machine.array(self.starts)
        anchors = machine.array(np.tile(self.anchor, (len(starts), 1)))
        home = starts[0]
        if self.candidates is not None:
            candidates = machine.array(self.candidates)
            best = xp.argmax(finite(machine.values(candidates), -np.inf), axis=1)
            starts = xp.vstack([starts[:1], candidates[np.arange(len(best)), best]])
        if hint is not None:
            starts = xp.vstack([starts[:-1], hint[self.latents.globals_]])
            anchors = xp.vstack([anchors[:-1], hint[self.latents.places]])
        start = Climbers.at(machine, starts, home, self.frame, anchors)
        return climb(machine, self.latents, self.by_gradients, start, self.num_steps)

    def is_concave(self, machine: Machine, ends: Climbers, best: Rows) -> Rows:
        """Whether the top, the probes and some points around it lie under each other's tangents.

        Those near another mode, in a funnel or on a bent ridge do not.
        """
        if self.probes is None:
            return np.True_
        xp = machine.xp
        top = ends.centres[best]
        count = len(self.probes)
        # In mirrored pairs at set distances, so that chance leaves no gap on either side.
        reaches = machine.array(np.geomspace(*_PROBE_WIDTHS, count // 2))[:, None]
        directions = machine.normal((count // 2, len(top)))
        directions = directions / xp.sqrt(xp.mean(directions**2, axis=1, keepdims=True))
        around = reaches * directions @ ends.frames.axes[best].T
        offsets = xp.vstack([0 * top[None], machine.array(self.probes) - top, around, -around])
        values, slopes = machine.slopes(top + offsets)
        rises = slopes @ offsets.T - (slopes * offsets).sum(axis=1, keepdims=True)
        rounding = 1e-4 * (abs(values)[:, None] + abs(rises) + abs(values))
        return ~(values[:, None] + rises + _SLACK + rounding < values).any()

    def _holding(self, machine: Machine, ends: Climbers, best: Rows) -> Rows:
        """Which maps are symmetries of this data set. They form a group of their own."""
        if self.symmetries is None:
            return np.ones(1, bool)
        xp = machine.xp
        anchor = ends.anchors[best]
        dim = self.starts.shape[1]
        afar = machine.array(self.starts[1 : 1 + _NUM_FAR_TESTS])
        noise = machine.normal((_NUM_TESTS + len(afar), dim + len(anchor)))
        near = ends.centres[best] + noise[:_NUM_TESTS, :dim] @ ends.frames.axes[best].T
        positions = self.latents.join(
            machine, xp.vstack([near, afar]), anchor + 0.1 * noise[:, dim:]
        )
        images, log_dets = machine.images(positions, self.symmetries)
        logs = machine.values(images) + log_dets
        changes = (logs - logs[0]).astype(machine.dtype)
        same = is_exact(changes, logs[0], positions.shape[1])[:, :_NUM_TESTS].all(axis=1)
        return (same & ~is_broken(changes, logs[0]).any(axis=1)) | (np.arange(len(logs)) == 0)

    def _images(self, machine: Machine, points: Rows, anchor: Rows, holding: Rows) -> list[Rows]:
        """The copies of the points, and what each adds to the log density of a mixture there."""
        xp = machine.xp
        if self.symmetries is None:
            return [points[None], xp.zeros_like(points[None, :, 0])]
        positions = self.latents.join(machine, points, anchor + xp.zeros_like(points[:, :1]))
        images, log_dets = machine.images(positions, self.symmetries)
        images = take_columns(images.reshape(-1, images.shape[2]), self.latents.globals_)
        logs = xp.where(holding[:, None], finite(log_dets, -np.inf), -np.inf)
        images = xp.where(holding[:, None, None], images.reshape(-1, *points.shape), points)
        return [images, logs - xp.log(machine.array(holding.sum()))]

    def follow(self, machine: Machine, hint: Rows | None = None) -> Outcome:
        """The estimate for the machine's target."""
        return self.for_the_data(machine)._follow(machine, hint)

    def _follow(self, machine: Machine, hint: Rows | None) -> Outcome:
        xp = machine.xp
        count, dim = self.starts.shape
        design = self.design
        ends = recentre(machine, self.climb(machine, hint)[0], self.num_recentrings)
        best = xp.argmax(finite(ends.heights - ends.gains, -np.inf))
        holding = self._holding(machine, ends, best)
        anchor = ends.anchors[best]
        copies = self._images(machine, ends.centres, anchor, holding)[0]
        mixture, num_modes = first_mixture(machine, ends, copies, design.num_ellipses)
        is_lone = design.num_ellipses == 1 and self.symmetries is None and not len(anchor)
        skew = (
            Skew.around(machine, mixture) if is_lone and isinstance(design, RandomPairs) else None
        )

        # One loop adapts and then estimates, so that the model is compiled into it only once.
        def draw(mixture: Mixture, index: Rows) -> tuple[Mixture, _Block]:
            points = design.sample(machine, mixture)
            moved, log_jacobians = (points, 0.0) if skew is None else skew.applied(mixture, points)
            fit = self.latents.fit(machine, moved, anchor + xp.zeros_like(moved[:, :1]))
            values, positions = self.latents.draw(machine, fit)
            values = values + log_jacobians
            seen = design.seen(mixture, *self._images(machine, points, anchor, holding))
            paths = finite(values - seen.log_density, -np.inf)
            failed = xp.isnan(values).any(axis=0)
            logs = log_sum_exp(paths) - math.log(len(paths))
            if self.num_rounds:
                power = xp.minimum(_FLATTEST + _SHARPENING * index / self.num_rounds, 1)
                flattened = power * logs + (power - 1) * seen.log_density
                spare = np.arange(design.num_ellipses) >= num_modes
                adapted = mixture.adapted(machine, seen, finite(flattened, -np.inf), spare)
                mixture = where_rows(index < self.num_rounds, adapted, mixture)
            lost = machine.array(failed & seen.central).mean()
            return mixture, _Block(logs, paths, positions, failed.sum(), lost)

        blocks = machine.scan(draw, mixture, self.num_rounds + self.num_blocks)[1]
        frozen = _Block(*(x[self.num_rounds :] for x in blocks))
        estimate, uneven = design.estimate(frozen.log_weights.ravel(), frozen.lost.mean())
        earlier = Estimate.of(blocks.log_weights[: max(self.num_rounds, 1)].ravel())
        # The paths of one point depend on each other, so they lie side by side.
        paths = frozen.paths.swapaxes(1, 2).ravel()
        positions = frozen.positions.swapaxes(1, 2).reshape(len(paths), -1)
        positions = self._scattered(machine, positions, holding)
        # One climber that gets far above all others shows that the search was too small.
        lonely = xp.sum(ends.heights > ends.heights[best] - dim / 2 - 3) < min(2, count // 4)
        unexplored = (
            lonely | (num_modes > design.num_ellipses) | ~self.is_concave(machine, ends, best)
        )
        return Outcome(
            estimate, Weighted(positions, paths), num_modes, holding.sum(),
            frozen.num_nan.sum(), uneven, earlier.exceeds(estimate), unexplored,
        )  # fmt: skip

    def _scattered(self, machine: Machine, positions: Rows, holding: Rows) -> Rows:
        """The positions, dealt out over the copies in turn."""
        if self.symmetries is None:
            return positions
        rows = np.arange(len(positions))
        images = machine.images(positions, self.symmetries)[0]
        copies = machine.xp.argsort(~holding)[rows // 2 % holding.sum()]
        return machine.xp.where(machine.xp.isfinite(images), images, positions)[copies, rows]
