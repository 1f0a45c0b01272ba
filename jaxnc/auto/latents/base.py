"""How latents are integrated out at given globals. The planner and plans both use these kernels.

An *anchor* holds the latents, if there are any, near their mode.
"""

import abc
import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jaxnc.auto.machines import Machine
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import take_columns


@dataclasses.dataclass(frozen=True, eq=False)
class Latents(abc.ABC):
    """A split of a position, with a density for its latents given each row of globals.

    Attributes:
        globals_: The places of the globals.
        places: Those of the latents, in an anchor's order.
    """

    globals_: np.ndarray
    places: np.ndarray

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.append(self.globals_, self.places))

    def join(self, machine: Machine, globals_: Rows, latents: Rows) -> Rows:
        """The positions with these parts."""
        return take_columns(machine.xp.hstack([globals_, latents]), self._order)

    def for_the_data(self, machine: Machine, position: Rows) -> Self:
        """The same, with whatever it must learn of the machine's data set near this position."""
        return self

    @abc.abstractmethod
    def fit(self, machine: Machine, globals_: Rows, anchors: Rows) -> Any:
        """The density at each row, in a fixed number of steps. Its `modes` are better anchors."""

    @abc.abstractmethod
    def log_masses(self, machine: Machine, fit: Any) -> Rows:
        """Laplace's approximation to the log integral over the latents, which is free of noise."""

    @abc.abstractmethod
    def draw(self, machine: Machine, fit: Any) -> tuple[Rows, Rows]:
        """Logarithms of unbiased estimates of it, of shape (paths, rows), and their positions."""


@dataclasses.dataclass(frozen=True)
class _Points:
    positions: Rows
    modes: Rows


@dataclasses.dataclass(frozen=True, eq=False)
class NoLatents(Latents):
    """Every coordinate is a global."""

    @classmethod
    def of(cls, dim: int) -> Self:
        """For positions of this length."""
        return cls(np.arange(dim), np.arange(0))

    def fit(self, machine: Machine, globals_: Rows, anchors: Rows) -> _Points:
        return _Points(globals_, anchors)

    def log_masses(self, machine: Machine, fit: _Points) -> Rows:
        return machine.values(fit.positions)

    def draw(self, machine: Machine, fit: _Points) -> tuple[Rows, Rows]:
        return machine.values(fit.positions)[None], fit.positions[None]
