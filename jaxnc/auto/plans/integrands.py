"""What a recipe integrates. An *anchor* holds the latents, if there are any, near their mode."""

import abc
import dataclasses

import numpy as np

from jaxnc.auto.machines import Machine
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, take_columns

# The steps of differences, in widths: those of gradients, and those of values.
_SHORT_STEP = 0.05
_LONG_STEP = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Integrand(abc.ABC):
    """A function of some `coordinates` of a position, whose integral is Z."""

    coordinates: np.ndarray

    @abc.abstractmethod
    def heights(self, machine: Machine, points: Rows, anchors: Rows) -> tuple[Rows, Rows]:
        """Logarithms that are free of noise, and a better anchor for each point."""

    @abc.abstractmethod
    def weigh(self, machine: Machine, points: Rows, anchor: Rows) -> tuple[Rows, Rows]:
        """Logarithms of unbiased estimates, of shape (paths, n), and their positions."""

    @abc.abstractmethod
    def lift(self, machine: Machine, points: Rows, anchors: Rows) -> Rows:
        """The positions of these parts."""

    @abc.abstractmethod
    def anchor_of(self, position: Rows) -> Rows:
        """What a position holds beside its point."""

    def for_the_data(self, machine: Machine, point: Rows, anchor: Rows) -> "Integrand":
        """The same, with whatever it must learn of the machine's data set near these."""
        return self

    def quadratic(self, machine: Machine, centres: Rows, axes: Rows, anchors: Rows) -> list[Rows]:
        """Heights, slopes and minus the Hessians along the `axes`; and better anchors."""
        xp = machine.xp
        count, dim = centres.shape
        unit = np.eye(dim)
        one, other = np.triu_indices(dim, 1)
        offsets = np.vstack([np.zeros(dim), unit, -unit, unit[one] + unit[other]])
        points = centres[:, None] + machine.array(_LONG_STEP * offsets) @ axes.mT
        anchors = xp.repeat(anchors, len(offsets), axis=0)
        heights, anchors = self.heights(machine, points.reshape(-1, dim), anchors)
        heights = heights.reshape(count, -1)
        # A point without a value lies beyond an edge, and is only known to be far down.
        drops = xp.minimum(finite(heights[:, :1] - heights, np.inf), 30 + abs(heights[:, :1]))
        ahead = drops[:, 1 : 1 + dim]
        behind = drops[:, 1 + dim : 1 + 2 * dim]
        places = np.diag(1 + dim + np.arange(dim))
        places[one, other] = places[other, one] = 1 + 2 * dim + np.arange(len(one))
        mixed = drops[:, places] - ahead[:, None] - ahead[..., None]
        bends = xp.where(unit > 0, (ahead + behind)[:, None], mixed) / _LONG_STEP**2
        return [heights[:, 0], (behind - ahead) / (2 * _LONG_STEP), bends, anchors[:: len(offsets)]]


@dataclasses.dataclass(frozen=True, eq=False)
class WithLatents(Integrand):
    """The density of the globals. `latents` has the places of the rest, in an anchor's order."""

    latents: np.ndarray

    def lift(self, machine: Machine, points: Rows, anchors: Rows) -> Rows:
        places = np.argsort(np.append(self.coordinates, self.latents))
        return take_columns(machine.xp.hstack([points, anchors]), places)

    def anchor_of(self, position: Rows) -> Rows:
        return position[..., self.latents]


@dataclasses.dataclass(frozen=True, eq=False)
class Whole(Integrand):
    """The target itself, which is `smooth` if it has a gradient."""

    smooth: bool

    def heights(self, machine: Machine, points: Rows, anchors: Rows) -> tuple[Rows, Rows]:
        return machine.values(points), anchors

    def weigh(self, machine: Machine, points: Rows, anchor: Rows) -> tuple[Rows, Rows]:
        return machine.values(points)[None], points[None]

    def lift(self, machine: Machine, points: Rows, anchors: Rows) -> Rows:
        return points

    def anchor_of(self, position: Rows) -> Rows:
        return position[..., :0]

    def quadratic(self, machine: Machine, centres: Rows, axes: Rows, anchors: Rows) -> list[Rows]:
        if not self.smooth:
            return super().quadratic(machine, centres, axes, anchors)
        points = machine.xp.concatenate(
            [centres[:, None], centres[:, None] + _SHORT_STEP * axes.mT], 1
        )
        values, slopes = machine.slopes(points)
        slopes = slopes @ axes
        bends = (slopes[:, :1] - slopes[:, 1:]) / _SHORT_STEP
        return [values[:, 0], slopes[:, 0], (bends + bends.mT) / 2, anchors]
