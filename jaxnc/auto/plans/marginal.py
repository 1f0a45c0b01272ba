"""The density of the globals, with a fixed number of steps for the latents at each of them."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxnc.auto.latents.annealing import Annealed
from jaxnc.auto.latents.arrangement import Arrangement
from jaxnc.auto.latents.factor import Factor
from jaxnc.auto.latents.laplace import difference_steps, log_volumes
from jaxnc.auto.machines import Machine
from jaxnc.auto.plans.integrands import WithLatents
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, take_columns, where_rows

_NEWTON_STEPS = 6


class _Fit(NamedTuple):
    globals_: Rows
    modes: Rows
    units: Rows
    factor: Factor

    def latents_from(self, noise: Rows) -> Rows:
        return self.modes + self.units * self.factor.solve_transposed(noise)

    def log_volumes(self, dtype: np.dtype) -> Rows:
        return log_volumes(self.modes, self.units[0], self.factor, dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Marginal(WithLatents):
    """The latents are drawn from a Gaussian at their mode, and then annealed.

    Attributes:
        units: The steps for differences of their gradients.
        num_newton: Newton steps for their mode. With none, they are Gaussian, and one is exact.
    """

    arrangement: Arrangement
    units: np.ndarray
    num_newton: int = 0
    num_steps: int = 0

    @classmethod
    def of(
        cls, globals_: Rows, latents: Rows, arrangement: Arrangement, anchor: Rows, dtype: np.dtype,
        exact: bool,
    ) -> "Marginal":  # fmt: skip
        """For latents near `anchor`, which are `exact` if they are Gaussian given the globals."""
        units = difference_steps(anchor, dtype, exact)
        return cls(globals_, latents, arrangement, units, 0 if exact else _NEWTON_STEPS)

    def annealed(self, num_steps: int) -> "Marginal":
        """The same, with so many steps of annealing."""
        return dataclasses.replace(self, num_steps=num_steps)

    def _slopes(self, machine: Machine, globals_: Rows, latents: Rows) -> tuple[Rows, Rows]:
        values, slopes = machine.slopes(self.lift(machine, globals_, latents))
        return values, take_columns(slopes, self.latents)

    def _newton(self, machine: Machine, globals_: Rows, latents: Rows) -> tuple[Rows, Rows, Factor]:
        """The log densities, the steps from there, and the factors of the Hessians."""
        xp = machine.xp
        units = machine.array(self.units)
        vectors = self.arrangement.vectors
        moved = latents + machine.array(np.vstack([0 * self.units, vectors]))[:, None] * units
        values, slopes = self._slopes(
            machine, xp.tile(globals_, (len(moved), 1)), moved.reshape(-1, len(units))
        )
        slopes = slopes.reshape(moved.shape) * units
        factor = self.arrangement.factorise((slopes[0] - slopes[1:]).swapaxes(0, 1))
        steps = units * factor.solve_transposed(factor.solve(slopes[0]))
        return values[: len(latents)], steps, factor

    def _fit(self, machine: Machine, globals_: Rows, anchors: Rows) -> _Fit:
        xp = machine.xp
        units = machine.array(self.units) + machine.xp.zeros_like(anchors)
        if not self.num_newton:
            _, steps, factor = self._newton(machine, globals_, anchors)
            return _Fit(globals_, anchors + steps, units, factor)
        slack = 30 * float(np.finfo(machine.dtype).eps)

        def advance(state: tuple, _: Rows) -> tuple[tuple, None]:
            latents, values, steps, factor = state
            new = self._newton(machine, globals_, latents + steps)
            rose = new[2].sound & (new[0] >= values - slack * abs(values))
            return where_rows(
                rose, (latents + steps, *new), (latents, values, steps / 4, factor)
            ), None

        # Any factor stands in until the first step has made one.
        ones = machine.array(self.arrangement.vectors) + xp.zeros_like(anchors)[:, None]
        factor = self.arrangement.factorise(ones)
        zeros = xp.zeros_like(anchors)
        start = anchors, zeros[:, 0] - np.inf, zeros, factor._replace(sound=zeros[:, 0] > 0)
        latents, _, steps, factor = machine.scan(advance, start, self.num_newton)[0]
        return _Fit(globals_, latents + steps, units, factor)

    def heights(self, machine: Machine, points: Rows, anchors: Rows) -> tuple[Rows, Rows]:
        fit = self._fit(machine, points, anchors)
        return machine.values(self.lift(machine, points, fit.modes)) + fit.log_volumes(
            machine.dtype
        ), fit.modes

    def _pull(self, machine: Machine, fit: _Fit, noise: Rows) -> Rows:
        """The gradient of the log weight in the noise."""
        slopes = finite(self._slopes(machine, fit.globals_, fit.latents_from(noise))[1])
        return fit.factor.solve(slopes * fit.units) + noise

    def weigh(self, machine: Machine, points: Rows, anchor: Rows) -> tuple[Rows, Rows]:
        xp = machine.xp
        paths = 2 if self.num_newton else 1
        fit = self._fit(machine, points, anchor + xp.zeros_like(points[:, :1]))
        fit = _tiled(machine, fit, paths)
        noise = machine.normal((len(points), len(anchor)))
        noise = xp.concatenate([noise, -noise][:paths])
        state = Annealed(noise, xp.zeros_like(noise), xp.zeros_like(noise[:, 0]))
        if self.num_steps:
            pull = lambda noise: self._pull(machine, fit, noise)
            step = lambda x, i: (
                x.advanced(i, self.num_steps, machine.normal(noise.shape), pull),
                (),
            )
            state = machine.scan(step, state, self.num_steps)[0]
        positions = self.lift(machine, fit.globals_, fit.latents_from(state.noise))
        own = (state.noise**2).sum(axis=1) / 2
        logs = machine.values(positions) + fit.log_volumes(machine.dtype) + own - state.heat
        return logs.reshape(paths, -1), positions.reshape(paths, len(points), -1)


def _tiled(machine: Machine, fit: _Fit, times: int) -> _Fit:
    return jax.tree.map(lambda x: machine.xp.tile(x, (times,) + (1,) * (x.ndim - 1)), fit)
