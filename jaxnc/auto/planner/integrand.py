"""What the loop integrates: the whole target, or its globals with the latents integrated out."""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxnc.auto.latents.conditional import Conditional
from jaxnc.auto.modes.surface import Surface
from jaxnc.auto.planner.folding import Folding
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import choose, finite


class Weighed(NamedTuple):
    """Logarithms of unbiased estimates of an integrand. NaN is a failure of the model."""

    values: Rows
    slopes: Rows | None


@dataclasses.dataclass
class Integrand(abc.ABC):
    """A function of some `coordinates` of a position, whose integral is Z.

    Attributes:
        folding: If there is one, only one copy counts, times the number of copies.
        bounds: If there are any, only points between these two rows count.
    """

    model: Evaluator
    coordinates: Rows
    folding: Folding | None
    bounds: Rows = dataclasses.field(default=None, kw_only=True)

    @property
    def dim(self) -> int:
        """The length of a point."""
        return len(self.coordinates)

    @property
    def walls(self) -> Rows | None:
        """The model's flat walls, in these coordinates."""
        walls = self.model.flat_walls
        return None if walls is None else walls[:, [*self.coordinates, -1]]

    @property
    @abc.abstractmethod
    def smooth(self) -> bool:
        """Whether it has `slopes`."""

    @property
    @abc.abstractmethod
    def price(self) -> tuple[float, float]:
        """About the evaluations and the effort that one point takes."""

    @property
    def price_of_a_height(self) -> tuple[float, float]:
        """The same for a point of a search."""
        return self.price

    @property
    def noise(self) -> float:
        """The relative variance that weights have even if the proposal is perfect."""
        return 0.0

    @abc.abstractmethod
    def heights(self, points: Rows) -> Rows:
        """Logarithms that are free of noise, with no fold, and −∞ for a failure."""

    @abc.abstractmethod
    def weigh(self, points: Rows, *, with_slopes: bool = False) -> Weighed:
        """The integrand at each row."""

    @abc.abstractmethod
    def lift(self, points: Rows) -> Rows:
        """A position for each point."""

    def lift_weighed(self, points: Rows) -> tuple[Rows, Rows]:
        """Positions, and estimates of the integrand that are proper weights for just those."""
        return self.lift(points), self.weigh(points).values

    @property
    def surface(self) -> Surface:
        """The `heights`, as climbers see them."""

        def values(points: Rows, wanted: Rows) -> Rows:
            found = np.full(points.shape[:2], -np.inf)
            if wanted.any():
                found[wanted] = self.heights(np.vstack(points[wanted])).reshape(-1, points.shape[1])
            return found

        def gradients(points: Rows, wanted: Rows) -> tuple[Rows, Rows]:
            found = np.full(points.shape[:2], -np.inf)
            slopes = np.zeros(points.shape)
            if wanted.any():
                new, pull = self.model.slopes(np.vstack(points[wanted]))
                found[wanted] = finite(new, -np.inf).reshape(-1, points.shape[1])
                slopes[wanted] = pull.reshape(-1, *points.shape[1:])
            return found, slopes

        return Surface(values, gradients if self.smooth else None, True)

    def embed(self, points: Rows) -> Rows:
        """Positions that hold these points, and are elsewhere the model's start."""
        positions = np.tile(self.model.start(), (len(points), 1))
        positions[:, self.coordinates] = points
        return positions

    def project(self, positions: Rows) -> Rows:
        """The point of each position, in the copy that counts."""
        return (self.folding.fold(positions) if self.folding else positions)[:, self.coordinates]

    def log_copies(self, positions: Rows) -> Rows | float:
        """What the fold and the bounds add to the log density."""
        logs = self.folding.log_copies(positions) if self.folding else 0.0
        if self.bounds is None:
            return logs
        points = positions[:, self.coordinates]
        low, high = self.bounds
        return np.where(np.all((low < points) & (points < high), axis=1), logs, -np.inf)

    def affordable(
        self, effort: float, fewest: int, most: int, share: float, *, of_heights: bool = False
    ) -> int:
        """As many points as this `effort` buys, within bounds and a `share` of what is left."""
        evaluations, each = self.price_of_a_height if of_heights else self.price
        return int(min(np.clip(effort / each, fewest, most), share * self.model.left / evaluations))


class Whole(Integrand):
    """The target itself."""

    @property
    def smooth(self) -> bool:
        return self.model.smooth

    @property
    def price(self) -> tuple[float, float]:
        return 1, self.model.effort

    def heights(self, points: Rows) -> Rows:
        return finite(self.model.values(points), -np.inf)

    def weigh(self, points: Rows, *, with_slopes: bool = False) -> Weighed:
        if with_slopes and self.smooth:
            values, slopes = self.model.slopes(points)
            return Weighed(values + self.log_copies(points), finite(slopes))
        return Weighed(self.model.values(points) + self.log_copies(points), None)

    def lift(self, points: Rows) -> Rows:
        return points


@dataclasses.dataclass
class Marginal(Integrand):
    """The density of the globals, from one mirrored pair of draws of the latents."""

    conditional: Conditional

    @property
    def smooth(self) -> bool:
        return False

    @property
    def price(self) -> tuple[float, float]:
        return self.conditional.price

    @property
    def price_of_a_height(self) -> tuple[float, float]:
        return self.conditional.untuned_price or self.price

    @property
    def noise(self) -> float:
        return self.conditional.noise

    def heights(self, points: Rows) -> Rows:
        return self.conditional.heights(points)

    def _pairs(self, fit: object) -> tuple[Rows, Rows]:
        logs, positions = self.conditional.draw(fit)
        return logs + np.stack([self.log_copies(x) + 0 * x[:, 0] for x in positions]), positions

    def weigh(self, points: Rows, *, with_slopes: bool = False) -> Weighed:
        logs = np.hstack([self._pairs(x)[0] for x in self.conditional.fits(points)])
        return Weighed(np.logaddexp.reduce(logs) - np.log(len(logs)), None)

    def _chosen(self, points: Rows, num_draws: int) -> tuple[Rows, Rows]:
        """For each point, one of a few draws of the latents, by weight; and their mean weight."""
        found = []
        for fit in self.conditional.fits(points):
            draws = [self._pairs(fit) for _ in range(num_draws)]
            logs, positions = map(np.concatenate, zip(*draws, strict=True))
            chosen = choose(self.conditional.machine.rng, finite(logs, -np.inf))
            mean = np.logaddexp.reduce(logs) - np.log(len(logs))
            found.append((positions[chosen, np.arange(len(chosen))], mean))
        positions, means = map(np.concatenate, zip(*found, strict=True))
        return positions, means

    def lift(self, points: Rows) -> Rows:
        """The latents are chosen from a few draws, so they are close to exact."""
        return self._chosen(points, 1 if self.conditional.exact else 3)[0]

    def lift_weighed(self, points: Rows) -> tuple[Rows, Rows]:
        return self._chosen(points, 1)
