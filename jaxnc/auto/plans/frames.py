"""Batches of triangular axes, which change by modest factors and so keep their digits."""

from typing import NamedTuple

import numpy as np

from jaxnc.auto.machines import Machine
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import log, namespace

# A pivot is at least this, so one change widens a frame less than fivefold.
_LEAST_PIVOT = 0.05


def _factors(machine: Machine, matrices: Rows) -> tuple[Rows, Rows, Rows]:
    """L and L⁻¹, where LLᵀ is each matrix, made positive as by Gill and Murray (1974).

    The last value is the least pivot before that.
    """
    xp = machine.xp
    dim = matrices.shape[-1]
    index = np.arange(dim)
    identity = machine.array(np.eye(dim)) + xp.zeros_like(matrices)
    largest = xp.maximum(abs(matrices).max(axis=(1, 2)), _LEAST_PIVOT)

    def eliminate(state: tuple[Rows, Rows], j: Rows) -> tuple[tuple[Rows, Rows], tuple]:
        rest, rows = state
        here = index == j
        column, row = ((x * here[:, None]).sum(axis=1) for x in state)
        own = (column * here).sum(axis=1)
        below = column * (index > j)
        pivot = xp.maximum(xp.maximum(abs(own), (below**2).max(axis=1) / largest), _LEAST_PIVOT)
        root = xp.sqrt(pivot)[:, None]
        below = below / root
        row = row / root
        state = rest - below[..., None] * below[:, None], rows - below[..., None] * row[:, None]
        return state, (below + here * root, row, own)

    columns, rows, pivots = machine.scan(eliminate, (matrices, identity), dim)[1]
    return columns.transpose(1, 2, 0), rows.transpose(1, 0, 2), pivots.min(axis=0)


class Frames(NamedTuple):
    """Upper triangular `axes`, whose covariance is axes·axesᵀ, and their inverses."""

    axes: Rows
    inverse: Rows

    @classmethod
    def like(cls, axes: np.ndarray) -> "Frames":
        """One frame with the covariance of these axes."""
        inverse = np.linalg.qr(np.linalg.inv(axes)).R
        inverse *= np.sign(inverse.diagonal())[:, None]
        return cls(np.triu(np.linalg.inv(inverse)), inverse)

    @property
    def log_det(self) -> Rows:
        """That of the axes."""
        return log(namespace(self.axes).diagonal(self.axes, axis1=-2, axis2=-1)).sum(axis=-1)

    def with_precisions(self, machine: Machine, whitened: Rows) -> tuple["Frames", Rows, Rows]:
        """The frames for these precisions; the map of gradients to them; and the least pivots."""
        lower, inverse, pivots = _factors(machine, whitened)
        return Frames(self.axes @ inverse.mT, lower.mT @ self.inverse), inverse, pivots

    def with_covariances(self, machine: Machine, whitened: Rows) -> "Frames":
        """The frames for these covariances."""
        upper, inverse = (x[:, ::-1, ::-1] for x in _factors(machine, whitened[:, ::-1, ::-1])[:2])
        return Frames(self.axes @ upper, inverse @ self.inverse)

    def exact(self) -> "Frames":
        """With a step of Newton's method on the inverses, in which rounding has built up."""
        return Frames(self.axes, 2 * self.inverse - self.inverse @ (self.axes @ self.inverse))
