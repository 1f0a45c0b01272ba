"""Randomly shifted lattices for integrals over a few unbounded coordinates.

The rule is unbiased. Its map to the line has such heavy tails that a posterior becomes smooth and
periodic on the cube, so its error falls faster than any power of its size (Sloan and Joe, 1994).
"""

import dataclasses
import functools
import math

import numpy as np

from jaxnc.numerics.arrays import Either, log, namespace

# So many of the possible generators are compared.
_MOST_GENERATORS = 200


@functools.cache
def _unit_points(count: int, dim: int) -> np.ndarray:
    """Korobov's points in the unit cube, with the least error for smooth periodic functions."""
    multiples = np.arange(count)[:, None]
    points = lambda base: multiples * [pow(base, i, count) for i in range(dim)] % count / count
    error = lambda x: np.prod(1 + 2 * np.pi**2 * (x**2 - x + 1 / 6), axis=1).mean()
    return min(
        map(points, range(1, 1 + count // 2, 1 + count // (2 * _MOST_GENERATORS))), key=error
    )


@dataclasses.dataclass(frozen=True)
class Lattice:
    """So many nodes for a function of about unit width. Each coordinate is a Student t of 2 df."""

    count: int
    dim: int

    @property
    def scale(self) -> float:
        """A finer lattice gains most if it also reaches further."""
        return 1.3 * self.count ** (0.5 / self.dim)

    def nodes(self, shifts: Either) -> tuple[Either, Either]:
        """For uniform shifts of the shape (dim, ...): nodes, and the volume that each stands for.

        Both have a leading axis of nodes.
        """
        xp = namespace(shifts)
        unit = _unit_points(self.count, self.dim).astype(shifts.dtype)
        shifted = unit.reshape(unit.shape + (1,) * (shifts.ndim - 1)) + shifts
        signed = 2 * (shifted - xp.floor(shifted)) - 1
        stretches = 1 / xp.sqrt(xp.maximum(1 - signed**2, 1e-7))
        product = stretches.prod(axis=1)
        # NumPy takes a cube by its slow general power.
        volumes = product**2 * product * ((2 * self.scale) ** self.dim / self.count)
        return self.scale * signed * stretches, volumes

    def log_density(self, points: Either) -> Either:
        """That of a node, at points whose coordinates lie along their second axis."""
        logs = log(1 + (points / self.scale) ** 2).sum(axis=1)
        return -1.5 * logs - self.dim * math.log(2 * self.scale)
