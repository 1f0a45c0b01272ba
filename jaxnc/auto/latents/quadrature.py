"""Groups of latents that are independent given the globals, each integrated by itself.

Given the globals, Z is a product of small integrals, and a product of independent unbiased
estimates is unbiased. Their variances add up, where that of one joint weight grows exponentially.

Arrays of latents have the shape (block, rows, groups), so that their long axes come last.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxnc.auto.latents.base import Latents
from jaxnc.auto.machines import Machine
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log
from jaxnc.numerics.lattices import Lattice

LARGEST_BLOCK = 4
# By the size of a block: the nodes that leave a nearly Gaussian group a variance of about 1e-4.
_FEWEST_NODES = {1: 5, 2: 21, 3: 53, 4: 127}
# With this much curvature at least, one step widens an axis thirtyfold at most.
_LEAST_CURVATURE = 1e-3
# Differences over a whole width lead to a point beside the mode, so a step may lose this much.
_SLACK = 0.5
# Beyond so many widths, a node at which the model overflows holds no mass.
_FAR_OUT = 6.0
# An axis that is shorter than so many roundings of its centre is not resolved.
_LEAST_ROUNDINGS = 10
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@functools.cache
def stencil(dim: int) -> np.ndarray:
    """The origin, a step each way along each axis, and one along each pair of axes."""
    unit = np.eye(dim)
    one, other = np.triu_indices(dim, 1)
    return np.vstack([np.zeros(dim), unit, -unit, unit[one] + unit[other]])


class Peaks(NamedTuple):
    """Each group's highest point so far, and the Gaussian that was measured there.

    Attributes:
        axes: Its whitening directions, along the first axis. They form a triangular matrix.
        steps: From the `places` to its centre.
        gains: The height that this step should add.
        rest: For each row, the terms that no group owns.
    """

    places: Rows
    heights: Rows
    axes: Rows
    steps: Rows
    gains: Rows
    rest: Rows

    @property
    def centres(self) -> Rows:
        """The best guesses at the modes."""
        return self.places + self.steps

    @property
    def widths(self) -> list[Rows]:
        """The diagonal of the axes."""
        return [axis[i] for i, axis in enumerate(self.axes)]

    def around(self, centres: Rows, whitened: Rows) -> Rows:
        """The latents at these offsets, which have a leading axis of their own."""
        return centres + sum(whitened[:, i, None] * axis for i, axis in enumerate(self.axes))


class Fit(NamedTuple):
    """The peaks of the groups at each row of globals."""

    globals_: Rows
    peaks: Peaks

    @property
    def modes(self) -> Rows:
        """As rows of latents."""
        return self.peaks.centres.swapaxes(0, 1).reshape(len(self.globals_), -1)


def _newton_step(machine: Machine, drops: Rows, old_axes: Rows) -> tuple[Rows, Rows, Rows]:
    """New axes, the step and its gain, from how far each point of the stencil lies below the first.

    This is Cholesky's elimination, written out for blocks so small that it fuses.
    """
    xp = machine.xp
    dim = len(old_axes)
    ahead = drops[:dim]
    behind = drops[dim : 2 * dim]
    bends = {(i, i): ahead[i] + behind[i] for i in range(dim)}
    for (i, j), drop in zip(np.transpose(np.triu_indices(dim, 1)), drops[2 * dim :], strict=True):
        bends[i, j] = drop - ahead[i] - ahead[j]
    slopes = list((behind - ahead) / 2)
    axes = list(old_axes)
    for i in range(dim):
        scale = 1 / xp.sqrt(xp.maximum(abs(bends[i, i]), _LEAST_CURVATURE))
        axes[i] = scale * axes[i]
        slopes[i] = scale * slopes[i]
        for j in range(i + 1, dim):
            overlap = scale * bends[i, j]
            axes[j] = axes[j] - overlap * axes[i]
            slopes[j] = slopes[j] - overlap * slopes[i]
            for k in range(j, dim):
                bends[j, k] = bends[j, k] - overlap * scale * bends[i, k]
    step = sum(slope * axis for slope, axis in zip(slopes, axes, strict=True))
    return xp.stack(axes), step, sum(slope**2 for slope in slopes) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Quadrature(Latents):
    """The rule for each group.

    Attributes:
        widths: About those of the latents of a block. The first differences go so far.
        fineness: The nodes, as a multiple of the fewest.
        num_newton: The steps from an anchor to the points around which the lattices lie.
        owners: For each term of the density, the group that it reads; or their number, if none.
            Indices are data, so `for_the_data` finds these for each data set.
    """

    widths: np.ndarray
    fineness: float = 1.0
    num_newton: int = 2
    owners: Rows = None

    @property
    def blocks(self) -> np.ndarray:
        """The places of the latents, with a column for each group."""
        return self.places.reshape(len(self.widths), -1)

    @property
    def num_nodes(self) -> int:
        """Those of each group."""
        return round(self.fineness * _FEWEST_NODES[len(self.blocks)])

    @property
    def _lattice(self) -> Lattice:
        return Lattice(self.num_nodes, len(self.blocks))

    def by_block(self, rows: Rows) -> Rows:
        """Rows of latents in the shape that is used here."""
        return rows.reshape(len(rows), *self.blocks.shape).swapaxes(0, 1)

    def as_rows(self, latents: Rows) -> Rows:
        """The way back. Leading axes are joined to the rows."""
        return latents.swapaxes(-3, -2).reshape(-1, self.blocks.size)

    def positions(self, machine: Machine, globals_: Rows, latents: Rows) -> Rows:
        """A row for each row of globals, under each leading index of the latents."""
        rows = self.as_rows(latents)
        repeated = machine.xp.tile(globals_, (len(rows) // len(globals_), 1))
        return self.join(machine, repeated, rows)

    def for_the_data(self, machine: Machine, position: Rows) -> Self:
        """The same with its `owners`. Each term changes with the bits of its own group's number."""
        count = self.blocks.shape[1]
        bits = 2 ** np.arange(count.bit_length())
        is_moved = (np.append(0, bits)[:, None] & (1 + np.arange(count))) > 0
        moves = np.zeros((len(is_moved), len(position)))
        # Unequal moves within a block cannot cancel in a sum or a difference of its latents.
        lengths = self.widths * np.sqrt(2 + np.arange(len(self.blocks)))
        moves[:, self.blocks] = is_moved[:, None] * lengths[:, None]
        # A term may have the same value at both ends of one move, but hardly of two.
        terms = machine.terms(position + machine.array(np.stack([moves, -moves / 2])))
        rounding = 8 * np.finfo(machine.dtype).eps * abs(finite(terms[:, :1]))
        has_changed = (abs(terms[:, 1:] - terms[:, :1]) > rounding).any(axis=0)
        numbers = (has_changed * bits[:, None].astype(np.int32)).sum(axis=0)
        owners = machine.xp.where((numbers > 0) & (numbers <= count), numbers - 1, count)
        return dataclasses.replace(self, owners=owners)

    def log_densities(self, machine: Machine, globals_: Rows, latents: Rows) -> tuple[Rows, Rows]:
        """Those of the groups, for latents with one leading axis; and the rest of the density."""
        positions = self.positions(machine, globals_, latents)
        sums = machine.summed_terms(positions, self.owners, self.blocks.shape[1] + 1)
        sums = sums.reshape(len(latents), len(globals_), -1)
        return sums[..., :-1], sums[0, :, -1]

    def start(self, machine: Machine, anchors: Rows) -> Peaks:
        """Peaks that have measured nothing yet, at these rows of latents."""
        places = self.by_block(anchors)
        zeros = machine.xp.zeros_like(places)
        axes = machine.array(np.diag(self.widths))[..., None, None] + zeros
        return Peaks(places, zeros[0] - np.inf, axes, zeros, zeros[0] + np.inf, zeros[0, :, 0])

    def climbed(self, machine: Machine, globals_: Rows, old: Peaks) -> Peaks:
        """One Newton step of each group. One that went down tries a shorter step next."""
        xp = machine.xp
        tried = old.centres
        offsets = machine.array(stencil(len(self.blocks)))[..., None, None]
        values, rest = self.log_densities(machine, globals_, old.around(tried, offsets))
        axes, steps, gains = _newton_step(machine, values[0] - values[1:], old.axes)
        has_risen = (values[0] >= old.heights - _SLACK) & xp.isfinite(gains + axes.sum(axis=(0, 1)))
        # If no step has succeeded yet, the stencil itself may reach beyond an edge.
        old_axes = xp.where(old.heights > -np.inf, old.axes, old.axes / 4)
        new = tried, values[0], axes, steps, gains
        kept = old.places, old.heights, old_axes, old.steps / 4, old.gains
        return Peaks._make([*jax.tree.map(functools.partial(xp.where, has_risen), new, kept), rest])

    def fit(self, machine: Machine, globals_: Rows, anchors: Rows) -> Fit:
        advance = lambda peaks, _: (self.climbed(machine, globals_, peaks), None)
        peaks = machine.scan(advance, self.start(machine, anchors), self.num_newton)[0]
        return Fit(globals_, peaks)

    def _log_volumes(self, machine: Machine, peaks: Peaks) -> Rows:
        """Those of the axes; NaN where floating point cannot hold them."""
        widths = machine.xp.stack(peaks.widths)
        is_held = widths > _LEAST_ROUNDINGS * np.finfo(machine.dtype).eps * abs(peaks.places)
        return log(machine.xp.where(is_held, widths, np.nan)).sum(axis=0)

    def log_masses_by_group(self, machine: Machine, peaks: Peaks) -> Rows:
        """Laplace's approximation to each group's log integral, which takes no more evaluations."""
        tops = peaks.heights + machine.xp.minimum(peaks.gains, 1)
        return tops + self._log_volumes(machine, peaks) + len(self.blocks) * _LOG_ROOT_TWO_PI

    def log_masses(self, machine: Machine, fit: Fit) -> Rows:
        return fit.peaks.rest + self.log_masses_by_group(machine, fit.peaks).sum(axis=1)

    def log_node_volumes(self, machine: Machine, peaks: Peaks, latents: Rows) -> Rows:
        """What a node at these latents would stand for, in the lattices around the peaks."""
        offsets = latents - peaks.centres
        whitened = []
        for i in reversed(range(len(offsets))):
            whitened.append(offsets[i] / peaks.widths[i])
            offsets = offsets - whitened[-1] * peaks.axes[i]
        density = self._lattice.log_density(machine.xp.stack(whitened, axis=1))
        return self._log_volumes(machine, peaks) - density - math.log(self.num_nodes)

    def integrated(
        self, machine: Machine, globals_: Rows, peaks: Peaks, uniforms: Rows
    ) -> tuple[Rows, Rows, Rows]:
        """Each group's log integral; and one of its nodes by weight, with its log density.

        The `uniforms` shift the lattice, but for the last along their first axis, which chooses.
        """
        xp = machine.xp
        whitened, volumes = self._lattice.nodes(uniforms[:-1])
        nodes = peaks.around(peaks.centres, whitened)
        values = self.log_densities(machine, globals_, nodes)[0]
        is_far = (abs(whitened) > _FAR_OUT).any(axis=1)
        values = xp.where(is_far, finite(values, -np.inf), values)
        top = finite(values.max(axis=0))
        sums = xp.cumsum(xp.exp(values - top) * volumes, axis=0)
        chosen = (sums[:-1] < uniforms[-1] * sums[-1]).sum(axis=0)
        is_chosen = chosen == np.arange(self.num_nodes, dtype=np.int32)[:, None, None]
        logs = top + log(sums[-1]) + self._log_volumes(machine, peaks)
        latents = xp.where(is_chosen[:, None], nodes, 0).sum(axis=0)
        return logs, latents, xp.where(is_chosen, values, 0).sum(axis=0)

    def weighed(
        self, machine: Machine, globals_: Rows, peaks: Peaks, uniforms: Rows
    ) -> tuple[Rows, Rows]:
        """Logarithms of unbiased estimates of the integral over all latents, and their positions.

        The true density at the chosen nodes enters the weight. So if terms were given to the wrong
        group, that costs variance and no bias.
        """
        logs, latents, values = self.integrated(machine, globals_, peaks, uniforms)
        positions = self.positions(machine, globals_, latents)
        ratios = machine.xp.where(logs == -np.inf, logs, logs - values)
        return machine.values(positions) + ratios.sum(axis=1), positions

    def draw(self, machine: Machine, fit: Fit) -> tuple[Rows, Rows]:
        uniforms = machine.uniform(self.uniforms_shape(len(fit.globals_)))
        logs, positions = self.weighed(machine, *fit, uniforms)
        return logs[None], positions[None]

    def uniforms_shape(self, num_rows: int) -> tuple[int, int, int]:
        """That of the uniforms for so many rows."""
        return len(self.blocks) + 1, num_rows, self.blocks.shape[1]
