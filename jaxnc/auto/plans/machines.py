"""The two ways to follow a recipe: in NumPy while it is tuned, and in JAX from then on."""

import abc
import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxnc.auto.modes import relabelling
from jaxnc.auto.modes.relabelling import Relabelling
from jaxnc.core.density import Density
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import AnyArray, Rows
from jaxnc.numerics import random

State = TypeVar("State")


@dataclasses.dataclass
class Machine(abc.ABC):
    """A model, random numbers and a loop. A value that is +∞ comes back as NaN.

    Attributes:
        spent: The evaluations so far.
    """

    xp: ClassVar[ModuleType]
    spent: int = dataclasses.field(default=0, kw_only=True)

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The type in which the model is evaluated."""

    @abc.abstractmethod
    def array(self, values: Rows) -> Rows:
        """Numbers of the kind that this machine works with."""

    @abc.abstractmethod
    def _evaluate(self, positions: Rows, with_slopes: bool) -> list[Rows]: ...

    @abc.abstractmethod
    def _images(self, positions: Rows, maps: Relabelling) -> tuple[Rows, Rows]: ...

    @abc.abstractmethod
    def normal(self, shape: tuple[int, ...]) -> Rows:
        """Fresh standard normal draws."""

    @abc.abstractmethod
    def scan(
        self, step: Callable[[State, Rows], tuple[State, PyTree]], state: State, count: int
    ) -> tuple[State, PyTree]:
        """`lax.scan` over the numbers below `count`."""

    def _mapped(self, positions: Rows, with_slopes: bool) -> list[Rows]:
        rows = positions.reshape(-1, positions.shape[-1])
        shape = positions.shape[:-1]
        self.spent += len(rows)
        values, *slopes = (
            x.reshape(shape + x.shape[1:]) for x in self._evaluate(rows, with_slopes)
        )
        return [self.xp.where(values < np.inf, values, np.nan), *slopes]

    def values(self, positions: Rows) -> Rows:
        """The log densities, for any leading axes."""
        return self._mapped(positions, False)[0]

    def slopes(self, positions: Rows) -> list[Rows]:
        """The log densities and their gradients."""
        return self._mapped(positions, True)

    def images(self, positions: Rows, maps: Relabelling | None) -> tuple[Rows, Rows]:
        """The positions and their images, of shape (1 + maps, n, dim); and each map's log|det|."""
        same = positions[None], self.xp.zeros_like(positions[None, :, 0])
        if maps is None:
            return same
        return tuple(
            map(self.xp.concatenate, zip(same, self._images(positions, maps), strict=True))
        )


@dataclasses.dataclass
class OnHost(Machine):
    """It compiles nothing that the planner has not."""

    xp: ClassVar[ModuleType] = np
    model: Evaluator
    rng: np.random.Generator

    @property
    def dtype(self) -> np.dtype:
        return self.model.layout.dtype

    def array(self, values: Rows) -> Rows:
        return np.asarray(values, float)

    def _evaluate(self, positions: Rows, with_slopes: bool) -> list[Rows]:
        return [*self.model.slopes(positions)] if with_slopes else [self.model.values(positions)]

    def _images(self, positions: Rows, maps: Relabelling) -> tuple[Rows, Rows]:
        values, here = self.model.constrain(positions)
        images, there = relabelling.placed(self.model, np.concatenate(maps(values).swapaxes(0, 1)))
        return images.reshape(-1, *positions.shape), here - there.reshape(-1, len(positions))

    def normal(self, shape: tuple[int, ...]) -> Rows:
        return self.rng.standard_normal(shape)

    def scan(
        self, step: Callable[[State, Rows], tuple[State, PyTree]], state: State, count: int
    ) -> tuple[State, PyTree]:
        outputs = []
        for index in range(count):
            state, output = step(state, self.array(index))
            outputs.append(output)
        return state, jax.tree.map(lambda *x: np.stack(x), *outputs)


@dataclasses.dataclass
class InTrace(Machine):
    """Each draw has a key of its own, from its place in the code and the turn of its loops."""

    xp: ClassVar[ModuleType] = jnp
    density: Density
    key: PRNGKeyArray
    _num_draws: int = 0
    _turn: Rows = np.uint32(0)

    @property
    def dtype(self) -> np.dtype:
        return self.density.dtype

    def array(self, values: Rows) -> Array:
        return jnp.asarray(values, self.dtype)

    def _evaluate(self, positions: Array, with_slopes: bool) -> list[Array]:
        function = self.density.log_density
        found = self.density.map(
            jax.value_and_grad(function) if with_slopes else function, positions
        )
        return jax.tree.leaves(found)

    def _images(self, positions: Array, maps: Relabelling) -> tuple[Array, Array]:
        return jax.vmap(lambda x: relabelling.images(self.density, x, maps), out_axes=1)(positions)

    def normal(self, shape: tuple[int, ...]) -> Array:
        self._num_draws += 1
        key = random.substream(self.key, self._num_draws, self._turn)
        return random.normal(key, shape, self.dtype)

    def scan(
        self, step: Callable[[State, Array], tuple[State, PyTree]], state: State, count: int
    ) -> tuple[State, PyTree]:
        outer = self._turn
        before = self.spent

        def turn(state: State, index: AnyArray) -> tuple[State, PyTree]:
            self._turn = outer * np.uint32(count) + index
            self.spent = 0
            return step(state, index.astype(self.dtype))

        found = jax.lax.scan(turn, state, np.arange(count, dtype=np.uint32))
        self._turn, self.spent = outer, before + count * self.spent
        return found
