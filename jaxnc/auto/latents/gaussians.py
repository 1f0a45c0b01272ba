"""Latents that are drawn from a Gaussian at their mode, which may be bent, and then annealed.

The sparse Hessian at the mode whitens them, as in the Laplace approximation of Kristensen and
others' TMB.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxnc.auto.latents.annealing import Annealed
from jaxnc.auto.latents.arrangement import Arrangement
from jaxnc.auto.latents.base import Latents
from jaxnc.auto.latents.bend import Bends
from jaxnc.auto.latents.factor import Factor
from jaxnc.auto.machines import Machine
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite, log, take_columns, where_rows

_NEWTON_STEPS = 6
# A log density, and a difference of gradients, may be off by so many roundings.
_ROUNDINGS = 30
# The spacing of numbers may be this share of a width.
_MOST_BLUR = 0.02
# A row that ends with a gap below this has found its mode.
_CLOSE = 0.1
_WIDENING = 3.0


class Fit(NamedTuple):
    """The modes, with the `products` of their Hessians and each colour's vector.

    Attributes:
        gaps: The squared length of each row's last Newton step, in widths.
    """

    globals_: Rows
    modes: Rows
    products: Rows
    factor: Factor
    gaps: Rows

    @property
    def converged(self) -> Rows:
        """Whether each row has found its mode."""
        return self.gaps < _CLOSE


def defensive_noise(
    machine: Machine, shape: tuple[int, int], share: float
) -> tuple[Rows, Rows | float]:
    """Noise with a `share` of its entries widened, and log weights that make each row normal.

    This is the defensive mixture of Hesterberg (1995), entry by entry.
    """
    xp = machine.xp
    noise = machine.normal(shape)
    if not share:
        return noise, 0.0
    noise = xp.where(machine.uniform(shape) < share, _WIDENING * noise, noise)
    ratios = xp.exp((1 - _WIDENING**-2) / 2 * noise**2) / _WIDENING
    return noise, -log(1 + share * (ratios - 1)).sum(axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussians(Latents):
    """The Gaussians of one arrangement of latents.

    Attributes:
        units: The steps for differences of their gradients. Hessians are in these units.
        eps: The spacing of the numbers in which the model is evaluated.
        exact: Whether the latents are Gaussian. One Newton step then finds their mode.
        num_steps: Those of annealing.
        bends: Maps of the whitened latents. They suit one data set, so only the planner has them.
        share_widened: See `defensive_noise`.
    """

    arrangement: Arrangement
    units: np.ndarray
    eps: float
    exact: bool
    num_steps: int = 0
    bends: Bends | None = None
    share_widened: float = 0.0

    @classmethod
    def of(
        cls,
        globals_: Rows,
        places: Rows,
        arrangement: Arrangement,
        anchor: Rows,
        dtype: np.dtype,
        exact: bool,
    ) -> Self:
        """For latents near `anchor`."""
        eps = float(np.finfo(dtype).eps)
        # Long differences lose the fewest digits, and on a Gaussian they lose nothing else.
        step = 1.0 if exact else _ROUNDINGS * eps**0.5
        return cls(globals_, places, arrangement, step * (1 + abs(anchor)), eps, exact)

    def slack(self, values: Rows) -> Rows:
        """How far rounding alone may lower these log densities."""
        return _ROUNDINGS * self.eps * abs(values)

    def slopes(self, machine: Machine, globals_: Rows, latents: Rows) -> tuple[Rows, Rows]:
        """The log densities, and their gradients in the latents."""
        values, slopes = machine.slopes(self.join(machine, globals_, latents))
        return values, take_columns(slopes, self.places)

    def moved_slopes(
        self, machine: Machine, globals_: Rows, latents: Rows, vectors: np.ndarray
    ) -> tuple[Rows, Rows]:
        """The same, in `units`, after a step along each of the `vectors`, which is axis 1."""
        units = machine.array(self.units)
        moved = latents[:, None] + machine.array(vectors) * units
        repeated = machine.xp.repeat(globals_, len(vectors), axis=0)
        values, slopes = self.slopes(machine, repeated, moved.reshape(-1, len(units)))
        return values.reshape(moved.shape[:2]), slopes.reshape(moved.shape) * units

    def _newton_step(self, machine: Machine, globals_: Rows, latents: Rows) -> tuple[Rows, Fit]:
        """The log densities at these latents, and the fits that one step from there gives."""
        vectors = np.vstack([0 * self.units, self.arrangement.vectors])
        values, slopes = self.moved_slopes(machine, globals_, latents, vectors)
        products = slopes[:, :1] - slopes[:, 1:]
        factor = self.arrangement.factorise(products)
        whitened = factor.solve(slopes[:, 0])
        modes = latents + machine.array(self.units) * factor.solve_transposed(whitened)
        lengths = (whitened**2).sum(axis=1) * (not self.exact)
        gaps = machine.xp.where(factor.sound, lengths, np.inf)
        return values[:, 0], Fit(globals_, modes, products, factor, gaps)

    def fit(self, machine: Machine, globals_: Rows, anchors: Rows) -> Fit:
        if self.exact:
            return self._newton_step(machine, globals_, anchors)[1]

        def advance(state: tuple[Rows, Rows, Fit], _: Rows) -> tuple[tuple[Rows, Rows, Fit], None]:
            highest, values, old = state
            new_values, new = self._newton_step(machine, globals_, old.modes)
            rose = new.factor.sound & (new_values >= values - self.slack(values))
            shorter = old._replace(modes=highest + (old.modes - highest) / 4)
            return where_rows(rose, (old.modes, new_values, new), (highest, values, shorter)), None

        # Any factor stands in until the first step has made one.
        zeros = machine.xp.zeros_like(anchors[:, 0])
        products = machine.array(self.arrangement.vectors) + zeros[:, None, None]
        factor = self.arrangement.factorise(products)._replace(sound=zeros > 0)
        start = anchors, zeros - np.inf, Fit(globals_, anchors, products, factor, zeros + np.inf)
        return machine.scan(advance, start, _NEWTON_STEPS)[0][2]

    def log_volumes(self, machine: Machine, fit: Fit) -> Rows:
        """The log mass of each row's Gaussian, if its height is one; NaN if it has none."""
        units = machine.array(self.units)
        band = fit.factor.band
        logs = len(units) / 2 * math.log(2 * math.pi) + log(units).sum() - fit.factor.log_det
        # Latents that are narrower than floating point can hold have a density of mere rounding.
        blur = (self.eps * abs(fit.modes) / units)[:, : band.shape[1]] * band[..., 0]
        return where_rows(fit.factor.sound & (blur.max(axis=1) < _MOST_BLUR), logs, np.nan)

    def log_masses(self, machine: Machine, fit: Fit) -> Rows:
        tops = machine.values(self.join(machine, fit.globals_, fit.modes))
        return tops + self.log_volumes(machine, fit)

    def _latents(self, machine: Machine, fit: Fit, noise: Rows) -> tuple[Rows, Rows, Rows]:
        """Those that this noise makes, and the first two derivatives of its bend."""
        bent, *derivatives = self.bends.at(fit.globals_)(noise) if self.bends else (noise, 1, 0)
        offsets = machine.array(self.units) * fit.factor.solve_transposed(bent)
        return fit.modes + offsets, *derivatives

    def _to_weights(self, machine: Machine, fit: Fit, noise: Rows, stretches: Rows) -> Rows:
        """What turns the log density of the latents into their log weight."""
        return (log(stretches) + noise**2 / 2).sum(axis=1) + self.log_volumes(machine, fit)

    def weigh(self, machine: Machine, fit: Fit, noise: Rows) -> tuple[Rows, Rows]:
        """The log weights of the latents that this noise makes, and their positions."""
        latents, stretches, _ = self._latents(machine, fit, noise)
        positions = self.join(machine, fit.globals_, latents)
        logs = machine.values(positions) + self._to_weights(machine, fit, noise, stretches)
        return logs, positions

    def weigh_with_slopes(self, machine: Machine, fit: Fit, noise: Rows) -> tuple[Rows, Rows]:
        """Those log weights, and their gradients in the noise."""
        latents, stretches, curves = self._latents(machine, fit, noise)
        values, slopes = self.slopes(machine, fit.globals_, latents)
        whitened = fit.factor.solve(finite(slopes) * machine.array(self.units))
        logs = values + self._to_weights(machine, fit, noise, stretches)
        return logs, stretches * whitened + curves / stretches + noise

    def draw(self, machine: Machine, fit: Fit) -> tuple[Rows, Rows]:
        """Latents that are not Gaussian take two paths, from mirror images."""
        xp = machine.xp
        count = len(fit.modes)
        noise, log_ratios = defensive_noise(machine, fit.modes.shape, self.share_widened)
        if not self.exact:
            noise = xp.concatenate([noise, -noise])
            fit = jax.tree.map(lambda x: xp.concatenate([x, x]), fit._replace(products=None))

        def step(state: Annealed, index: Rows) -> tuple[Annealed, None]:
            pull = lambda noise: self.weigh_with_slopes(machine, fit, noise)[1]
            return state.advanced(index, self.num_steps, machine.normal(noise.shape), pull), None

        state = Annealed(noise, xp.zeros_like(noise), xp.zeros_like(noise[:, 0]))
        if self.num_steps:
            state = machine.scan(step, state, self.num_steps)[0]
        logs, positions = self.weigh(machine, fit, state.noise)
        logs = (logs - state.heat).reshape(-1, count) + log_ratios
        return logs, positions.reshape(len(logs), count, -1)
