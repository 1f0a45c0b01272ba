"""The marginal likelihood near one value of the parameters, from draws of the latents there.

The draws are reweighted, as in Geyer and Thompson (1992), and its curvature is that of Louis
(1982). Both are noisy if the latents say much more of the parameters than the data do. So the draws
also shift and stretch with the parameters, as gradients at other draws say that they would.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnc.core.model import Layout
from jaxnc.core.types import AnyArray, Rows
from jaxnc.numerics.arrays import finite, log_sum_exp
from jaxnc.runtime.executables import Batched
from jaxnc.runtime.programs import Program

_ROWS_AT_ONCE = 256
# The share of the draws that only teach the others how to move.
_TEACHING_SHARE = 0.25
_MOST_TEACHING = 1024
_NUM_LESSONS = 3
# A step is trusted while it leaves this share of the draws effective.
_LEAST_EFFECTIVE = 0.4
_MOST_STEPS = 20
_MOST_HALVINGS = 24
# In nats. A likelihood that rises by less beside a point without slope is flat there.
_LEAST_GAIN = 0.01
# The logarithm of a scale changes by no more than this in a step.
_LONGEST_BOUNDED_STEP = 1.5
# Differences of the gradient span this much of the parameters' widths given the latents.
_DIFFERENCE = 1e-3
_NUM_STRETCHES = 16
TINY_CURVATURE = 1e-7


class _Motion(NamedTuple):
    """The log density of parameters and latents; and how the latents follow the parameters."""

    log_density: Program
    layout: Layout
    origin: Array
    params: Array
    centre: Array
    shifts: AnyArray
    stretches: AnyArray


def _moved(motion: _Motion, params: Array, position: Array) -> Array:
    change = params - motion.origin
    logs = motion.stretches @ change
    position = motion.centre + motion.shifts @ change + jnp.exp(logs) * (position - motion.centre)
    return motion.log_density.inline(params, motion.layout.unravel(position)) + logs.sum()


def _values_and_scores(motion: _Motion, positions: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda x: jax.value_and_grad(_moved, 1)(motion, motion.params, x))(positions)


def _pulls(motion: _Motion, positions: Array) -> tuple[Array, Array]:
    """The gradients in the latents of the scores, and of the log density."""
    gradient = lambda params, x: (jax.grad(_moved, 2)(motion, params, x),) * 2
    return jax.vmap(lambda x: jax.jacfwd(gradient, has_aux=True)(motion.params, x))(positions)


class Level(NamedTuple):
    """The likelihood at some parameters.

    Attributes:
        gain: Its logarithm, less that at the origin.
        slopes: Its gradient from each of some stretches of the draws.
        effective: The share of the draws that still count.
    """

    params: Rows
    gain: float
    stderr: float
    slope: Rows
    slopes: Rows
    effective: float


class Likelihood:
    """From weighted `positions` of the latents, given the parameters at the `origin`.

    Attributes:
        spent: The evaluations so far.
    """

    def __init__(
        self, log_density: Program, layout: Layout, origin: Rows, positions: Rows, log_weights: Rows
    ) -> None:
        kept = np.isfinite(log_weights)
        positions = np.asarray(positions, float)[kept]
        log_weights = np.asarray(log_weights, float)[kept]
        still = np.zeros((positions.shape[1], len(origin)))
        self._motion = _Motion(
            log_density, layout, origin, origin, positions.mean(axis=0), still, still
        )
        self.spent = 0
        count = min(int(_TEACHING_SHARE * len(positions)), _MOST_TEACHING)
        self._positions = positions[: count or None]
        scores = self._evaluate(origin)[1]
        self._widths = np.maximum(np.mean(scores**2, axis=0), (1 + abs(origin)) ** -2.0) ** -0.5
        for _ in range(_NUM_LESSONS if count else 0):
            scores = self._learn(
                scores, np.exp(log_weights[:count] - log_sum_exp(log_weights[:count]))
            )
        self._positions = positions[count:]
        own = log_weights[count:] - log_sum_exp(log_weights[count:])
        self._offsets = own - self._evaluate(origin)[0]
        self.first = self.at(origin)

    def _map(self, function: Callable, params: Rows) -> list[Rows]:
        motion = self._motion._replace(params=params)
        size = min(_ROWS_AT_ONCE, len(self._positions))
        rows = jax.ShapeDtypeStruct((size, self._positions.shape[1]), motion.layout.dtype)
        self.spent += len(self._positions)
        return [x.astype(float) for x in Batched(function, motion, rows).map(self._positions)]

    def _evaluate(self, params: Rows) -> tuple[Rows, Rows]:
        values, scores = self._map(_values_and_scores, params)
        return finite(values, -np.inf), finite(scores)

    def _learn(self, scores: Rows, shares: Rows) -> Rows:
        """Improve the motion, and return the scores that it leaves.

        The shifts and stretches that would be exact for Gaussian latents are only directions. How
        far to go along each is a regression, so the variance of a score never grows.
        """
        motion = self._motion
        of_scores, gradients = map(finite, self._map(_pulls, motion.origin))
        offsets = self._positions - motion.centre
        mean_pull = np.tensordot(shares, of_scores, 1)
        apart = finite(mean_pull / (shares @ gradients**2)[:, None])
        together = offsets.T @ (shares[:, None] * (offsets @ mean_pull))
        stretch = np.einsum("ni,nik->ik", shares[:, None] * offsets, of_scores - mean_pull) / 2
        effects = gradients @ apart, gradients @ together, (gradients * offsets + 1) @ stretch
        centred = lambda x: np.sqrt(shares)[:, None] * (x - shares @ x)
        designs = np.stack(list(map(centred, effects))).T
        pairs = zip(designs, centred(scores).T, strict=True)
        sizes = np.array([np.linalg.lstsq(x, -y, 1e-8)[0] for x, y in pairs]).T
        self._motion = motion._replace(
            shifts=motion.shifts + sizes[0] * apart + sizes[1] * together,
            stretches=motion.stretches + sizes[2] * stretch,
        )
        return scores + sum(size * effect for size, effect in zip(sizes, effects, strict=True))

    def at(self, params: Rows) -> Level:
        """The likelihood there."""
        values, scores = self._evaluate(params)
        logs = finite(values + self._offsets, -np.inf)
        gain = log_sum_exp(logs)
        shares = np.exp(logs - gain)
        count = min(_NUM_STRETCHES, len(shares))
        sums = np.array([x.sum() for x in np.array_split(shares, count)])
        slopes = np.array([x.sum(axis=0) for x in np.array_split(shares[:, None] * scores, count)])
        effective = 1 / np.sum(shares**2) / len(shares)
        stderr = np.sqrt(count) * sums.std()
        return Level(params, gain, stderr, slopes.sum(axis=0), slopes / sums[:, None], effective)

    def information(self, params: Rows) -> tuple[Rows, Rows]:
        """Minus the Hessian; and the same from each stretch of the draws."""
        columns = []
        for step in np.diag(_DIFFERENCE * self._widths):
            behind, ahead = (self.at(params + sign * step) for sign in (-1, 1))
            differences = np.vstack([behind.slope - ahead.slope, behind.slopes - ahead.slopes])
            columns.append(differences / (2 * step.sum()))
        matrices = finite(np.stack(columns, axis=1))
        matrices = (matrices + matrices.mT) / 2
        return matrices[0], matrices[1:]

    def is_trusted(self, level: Level) -> bool:
        """Whether enough of the draws still count there."""
        return level.effective >= _LEAST_EFFECTIVE * self.first.effective

    def _off_a_saddle(self, level: Level, step: Rows) -> Level | None:
        """A level that is clearly higher, along a direction in which the likelihood curves up.

        A start with equal means, or with loadings of zero, has no slope to leave by.
        """
        for _ in range(_MOST_HALVINGS):
            trial = self.at(level.params + step)
            if self.is_trusted(trial):
                noise = 3 * np.hypot(trial.stderr, level.stderr)
                if trial.gain > level.gain + _LEAST_GAIN + noise:
                    return trial
            step = step / 2
        return None

    def climbed(self, is_bounded: Rows) -> tuple[Level, bool]:
        """The highest level within reach of the draws, and whether the climb ended by itself."""
        level = self.first
        for _ in range(_MOST_STEPS):
            units, values, vectors = spectrum(self.information(level.params)[0])
            along = vectors.T @ (units * level.slope)
            step = units * (vectors @ (along / np.maximum(abs(values), TINY_CURVATURE)))
            if step @ level.slope < 1e-6:
                upwards = _shortened(units * vectors[:, 0], is_bounded)
                beyond = self._off_a_saddle(level, upwards) if values[0] < 0 else None
                if beyond is None:
                    return level, True
                level = beyond
                continue
            step = _shortened(step, is_bounded)
            was_held_back = False
            for _ in range(_MOST_HALVINGS):
                trial = self.at(level.params + step)
                if trial.gain > level.gain and self.is_trusted(trial):
                    break
                was_held_back |= trial.gain > level.gain
                step /= 2
            else:
                return level, not was_held_back
            level = trial
            if was_held_back:
                return level, False
        return level, True


def _shortened(step: Rows, is_bounded: Rows) -> Rows:
    return step / max(1, np.max(abs(step) * is_bounded) / _LONGEST_BOUNDED_STEP)


def spectrum(information: Rows) -> tuple[Rows, Rows, Rows]:
    """The units in which its diagonal is one, and its eigenvalues and vectors in those."""
    diagonal = abs(information.diagonal())
    units = np.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(units, units))
    return units, values, vectors
