"""The density of the globals, with each group of latents integrated in a fixed number of steps."""

import dataclasses

from jaxnc.auto.latents.quadrature import Peaks, Quadrature
from jaxnc.auto.machines import Machine
from jaxnc.auto.plans.integrands import WithLatents
from jaxnc.core.types import Rows


@dataclasses.dataclass(frozen=True, eq=False)
class Grouped(WithLatents):
    """The lattices lie around the points that `num_newton` steps reach from the anchor."""

    quadrature: Quadrature
    num_newton: int

    @classmethod
    def of(cls, quadrature: Quadrature, num_newton: int) -> "Grouped":
        """For any data set of the form that the quadrature was made for."""
        general = dataclasses.replace(quadrature, owners=None)
        return cls(general.globals_, general.blocks.ravel(), general, num_newton)

    def for_the_data(self, machine: Machine, point: Rows, anchor: Rows) -> "Grouped":
        position = self.lift(machine, point[None], anchor[None])[0]
        return dataclasses.replace(self, quadrature=self.quadrature.for_the_data(machine, position))

    def peaks(self, machine: Machine, points: Rows, anchors: Rows) -> Peaks:
        """Those of the groups at each point."""
        advance = lambda peaks, _: (self.quadrature.climbed(machine, points, peaks), None)
        return machine.scan(advance, self.quadrature.start(machine, anchors), self.num_newton)[0]

    def heights(self, machine: Machine, points: Rows, anchors: Rows) -> tuple[Rows, Rows]:
        peaks = self.peaks(machine, points, anchors)
        heights = peaks.rest + self.quadrature.log_masses(machine, peaks).sum(axis=1)
        return heights, self.quadrature.as_rows(peaks.centres)

    def weigh(self, machine: Machine, points: Rows, anchor: Rows) -> tuple[Rows, Rows]:
        peaks = self.peaks(machine, points, anchor + machine.xp.zeros_like(points[:, :1]))
        uniforms = machine.uniform(self.quadrature.uniforms_shape(len(points)))
        logs, positions = self.quadrature.weighed(machine, points, peaks, uniforms)
        return logs[None], positions[None]
