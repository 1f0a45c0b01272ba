"""The density of the globals, with a fixed number of steps for the latents at each of them."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxnc.auto.latents.annealing import Annealed
from jaxnc.auto.latents.arrangement import Arrangement
from jaxnc.auto.latents.bend import Bend, hermite_terms
from jaxnc.auto.latents.factor import Factor
from jaxnc.auto.latents.laplace import difference_steps, log_volumes
from jaxnc.auto.plans.integrands import Integrand
from jaxnc.auto.plans.machines import Machine
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log, take_columns, where_rows

# Four points integrate what a bend can correct.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(4)


class _Fit(NamedTuple):
    globals_: Rows
    modes: Rows
    units: Rows
    factor: Factor
    bend: Bend | None = None

    def log_volumes(self, dtype: np.dtype) -> Rows:
        return log_volumes(self.modes, self.units[0], self.factor, dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Marginal(Integrand):
    """The latents are drawn from a Gaussian at their mode, which is bent and then annealed.

    Attributes:
        latents: Their places in a position, in the order of the `arrangement`.
        units: The steps for differences of their gradients.
        num_newton: Newton steps for their mode. With none, they are Gaussian, and one is exact.
    """

    latents: np.ndarray
    arrangement: Arrangement
    units: np.ndarray
    num_newton: int = 0
    num_bends: int = 0
    num_steps: int = 0

    @classmethod
    def of(
        cls, globals_: Rows, latents: Rows, arrangement: Arrangement, anchor: Rows, dtype: np.dtype,
        exact: bool,
    ) -> "Marginal":  # fmt: skip
        """For latents near `anchor`, which are `exact` if they are Gaussian given the globals."""
        units = difference_steps(anchor, dtype, exact)
        if exact:
            return cls(globals_, latents, arrangement, units)
        # A bend also finishes what Newton's method began, but needs latents that do not touch.
        apart = arrangement.sources[0].shape[1] == 1
        return cls(globals_, latents, arrangement, units, *((4, 2) if apart else (6, 0)))

    def annealed(self, num_steps: int) -> "Marginal":
        """The same, with so many steps of annealing."""
        return dataclasses.replace(self, num_steps=num_steps)

    def lift(self, machine: Machine, points: Rows, anchors: Rows) -> Rows:
        places = np.argsort(np.append(self.coordinates, self.latents))
        return take_columns(machine.xp.hstack([points, anchors]), places)

    def anchor_of(self, position: Rows) -> Rows:
        return position[..., self.latents]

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

    def _placed(self, fit: _Fit, noise: Rows) -> tuple[Rows, Rows, Rows]:
        """The latents that this noise makes, and the first two derivatives of their bend."""
        bent, first, second = fit.bend(noise) if fit.bend else (noise, 1, 0)
        return fit.modes + fit.units * fit.factor.solve_transposed(bent), first, second

    def _pull(self, machine: Machine, fit: _Fit, noise: Rows) -> Rows:
        """The gradient of the log weight in the noise."""
        latents, first, second = self._placed(fit, noise)
        slopes = finite(self._slopes(machine, fit.globals_, latents)[1])
        return first * fit.factor.solve(slopes * fit.units) + second / first + noise

    def _bent(self, machine: Machine, fit: _Fit) -> _Fit:
        """Latents that do not touch can all go to a node at once. The border is only shifted."""
        xp = machine.xp
        count = len(fit.modes)
        in_band = np.arange(len(self.latents)) < fit.factor.band.shape[1]
        nodes = xp.repeat(machine.array(np.outer(_NODES, in_band)), count, axis=0)
        weights = np.einsum("n,tl->tnl", _NODE_WEIGHTS, in_band | (np.arange(4) == 0)[:, None])

        def improve(bend: Bend, _: Rows) -> tuple[Bend, None]:
            tiled = _tiled(machine, fit._replace(bend=bend), len(_NODES))
            terms = hermite_terms(nodes, self._pull(machine, tiled, nodes))
            terms = terms.reshape(4, len(_NODES), count, -1)
            terms = (terms * machine.array(weights / _NODE_WEIGHTS.sum())[:, :, None]).sum(axis=1)
            # Where the target is much narrower than the fit, a full step would overshoot.
            return bend.improved(terms / xp.maximum(1, 1 - 4 * terms[1])), None

        zeros = xp.zeros_like(fit.modes)
        start = Bend(zeros, zeros + 1, zeros, zeros + 1)
        return fit._replace(bend=machine.scan(improve, start, self.num_bends)[0])

    def weigh(self, machine: Machine, points: Rows, anchor: Rows) -> tuple[Rows, Rows]:
        xp = machine.xp
        paths = 2 if self.num_newton else 1
        fit = self._fit(machine, points, anchor + xp.zeros_like(points[:, :1]))
        fit = _tiled(machine, self._bent(machine, fit) if self.num_bends else fit, paths)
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
        latents, first, _ = self._placed(fit, state.noise)
        positions = self.lift(machine, fit.globals_, latents)
        own = (state.noise**2 / 2 + (log(first) if fit.bend else 0)).sum(axis=1)
        logs = machine.values(positions) + fit.log_volumes(machine.dtype) + own - state.heat
        return logs.reshape(paths, -1), positions.reshape(paths, len(points), -1)


def _tiled(machine: Machine, fit: _Fit, times: int) -> _Fit:
    return jax.tree.map(lambda x: machine.xp.tile(x, (times,) + (1,) * (x.ndim - 1)), fit)
