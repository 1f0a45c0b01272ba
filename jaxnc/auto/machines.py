"""The two ways to run a step that is written once: in NumPy on the host, and in a trace."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import sparse

from jaxnc.auto.modes import relabelling
from jaxnc.auto.modes.relabelling import Relabelling
from jaxnc.core.density import Density
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import AnyArray, Rows
from jaxnc.numerics import random
from jaxnc.runtime.batching import map_in_chunks
from jaxnc.runtime.lanes import in_lanes
from jaxnc.runtime.terms import program_of_terms, terms_at

State = TypeVar("State")
# The host holds about so many terms at once.
_MOST_TERMS = 2**20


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
    def terms(self, positions: Rows) -> Rows:
        """What each log density is the sum of, for any leading axes."""

    @abc.abstractmethod
    def summed_terms(self, rows: Rows, owners: Rows, count: int) -> Rows:
        """For each row, the sum of the terms that each of `count` owners has."""

    @abc.abstractmethod
    def uniform(self, shape: tuple[int, ...]) -> Rows:
        """Fresh uniform draws."""

    @abc.abstractmethod
    def normal(self, shape: tuple[int, ...]) -> Rows:
        """Fresh standard normal draws."""

    @abc.abstractmethod
    def scan(
        self, step: Callable[[State, Rows], tuple[State, PyTree]], state: State, count: int
    ) -> tuple[State, PyTree]:
        """`lax.scan` over the numbers below `count`."""

    def scan_rows(
        self,
        step: Callable[[State], tuple[State, Rows]],
        state: State,
        count: int,
        is_busy: Callable[[State], Rows],
    ) -> tuple[State, Rows]:
        """The same for a `step` that treats each row alone. It may skip those that are not busy."""
        return self.scan(lambda state, _: step(state), state, count)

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
    """It compiles nothing that the planner has not.

    Attributes:
        spared: The further evaluations that a trace would have taken.
    """

    xp: ClassVar[ModuleType] = np
    model: Evaluator
    rng: np.random.Generator
    spared: int = 0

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

    def terms(self, positions: Rows) -> Rows:
        rows = positions.reshape(-1, positions.shape[-1])
        self.spent += len(rows)
        return self.model.terms(rows).reshape(*positions.shape[:-1], -1)

    def summed_terms(self, rows: Rows, owners: Rows, count: int) -> Rows:
        ends = np.arange(len(owners) + 1)
        members = sparse.csc_array((np.ones(len(owners)), owners, ends), (count, len(owners)))
        parts = np.array_split(rows, min(len(rows), 1 + len(rows) * len(owners) // _MOST_TERMS))
        return np.vstack([(members @ self.terms(x).T).T for x in parts])

    def uniform(self, shape: tuple[int, ...]) -> Rows:
        return self.rng.random(shape)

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

    def scan_rows(
        self,
        step: Callable[[State], tuple[State, Rows]],
        state: State,
        count: int,
        is_busy: Callable[[State], Rows],
    ) -> tuple[State, Rows]:
        before = self.spent
        state, first = step(state)
        in_full = count * (self.spent - before)
        outputs = np.tile(first, (count, 1))
        for index in range(1, count):
            rows = np.flatnonzero(is_busy(state))
            if not len(rows):
                break
            new, outputs[index:, rows] = step(jax.tree.map(operator.itemgetter(rows), state))
            for column, values in zip(*map(jax.tree.leaves, (state, new)), strict=True):
                column[rows] = values
        self.spared += in_full - (self.spent - before)
        return state, outputs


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

    def _map(self, function: Callable[[Array], PyTree], rows: Array) -> PyTree:
        return map_in_chunks(functools.partial(in_lanes, function), rows, self.density.chunk_size)

    def _evaluate(self, positions: Array, with_slopes: bool) -> list[Array]:
        function = self.density.log_density
        return jax.tree.leaves(
            self._map(jax.value_and_grad(function) if with_slopes else function, positions)
        )

    def _images(self, positions: Array, maps: Relabelling) -> tuple[Array, Array]:
        return jax.vmap(lambda x: relabelling.images(self.density, x, maps), out_axes=1)(positions)

    def _terms_at(self, position: Array) -> Array:
        program = program_of_terms(self.density.model.forward)
        if program is None:
            raise ValueError(
                "This plan integrates groups one by one, which a model that calls code outside JAX "
                "does not allow. Make the plan from a pilot that calls it too."
            )
        return terms_at(program, self.density.layout.unravel(position)).astype(self.dtype)

    def terms(self, positions: Array) -> Array:
        rows = positions.reshape(-1, positions.shape[-1])
        self.spent += len(rows)
        return self._map(self._terms_at, rows).reshape(*positions.shape[:-1], -1)

    def summed_terms(self, rows: Array, owners: Array, count: int) -> Array:
        def sums_of(chunk: Array) -> Array:
            terms = in_lanes(self._terms_at, chunk)
            return jax.ops.segment_sum(terms.T, owners, count).T

        self.spent += len(rows)
        return map_in_chunks(sums_of, rows, self.density.chunk_size)

    def _next_key(self) -> Array:
        self._num_draws += 1
        return random.substream(self.key, self._num_draws, self._turn)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return random.uniform(self._next_key(), shape, self.dtype)

    def normal(self, shape: tuple[int, ...]) -> Array:
        return random.normal(self._next_key(), shape, self.dtype)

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
