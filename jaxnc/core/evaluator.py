"""A model as the planner sees it: NumPy rows in, NumPy rows out, with every evaluation counted."""

import contextlib
import copy
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxnc.core.density import Density
from jaxnc.core.model import Layout, Preimage, TracedModel
from jaxnc.core.types import Rows
from jaxnc.runtime import cost, host_errors
from jaxnc.runtime.batching import chunk_size_for
from jaxnc.runtime.devices import on_accelerator, relative_speed
from jaxnc.runtime.executables import Batched
from jaxnc.runtime.programs import Program
from jaxnc.runtime.terms import program_of_terms, terms_at

# Wider batches gain little on a CPU, and waste more in padding.
_WIDEST_ON_A_CPU = 128
_WIDEST = 1024
# Once padding has wasted about the effort of compiling, a few points get a narrower batch.
# That effort grows with the model's operations, within these bounds.
_NARROWING = 8
_COMPILING_AN_OPERATION = 5e6
_COMPILING = (3e8, 2e9)
# Above this much arithmetic for a point, running costs more than compiling another program does.
_HEAVY_WORK = 20_000
# What the host spends on a point beside the model: a fixed part, and one for each coordinate.
_OVERHEAD = 600
_OVERHEAD_PER_DIM = 60
# Terms that cancel can be large enough to lose whole nats once a coordinate is this large. A point
# out there that beats all others by so many nats is nudged by these multiples of its rounding.
_FAR_OUT = 15.0
_SUSPICIOUS_GAIN = 5.0
_NUDGES = np.arange(8.0, 72.0, 8.0)
# A model that raises at so many points before it gives one value will raise at all, and slowly.
_MOST_FAILED_AT_FIRST = 512


class Exhausted(Exception):
    """The evaluations or the seconds that were allowed are used up."""


class Part(NamedTuple):
    """A program of a model, with the layouts of its positions and of its `own` points."""

    program: Program
    layout: Layout
    own: Layout = None  # type: ignore[assignment]


def _log_density(part: Part, position: Array) -> Array:
    first, second = part.program.inline(part.layout.unravel(position), only="parts")
    return jnp.where(first == -jnp.inf, first, first + second).astype(position.dtype)


def log_densities(part: Part, positions: Array) -> Array:
    return jax.vmap(functools.partial(_log_density, part))(positions)


def gradients(part: Part, positions: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(functools.partial(_log_density, part)))(positions)


def density_terms(part: Part, positions: Array) -> Array:
    return jax.vmap(lambda x: terms_at(part.program, part.layout.unravel(x)))(positions)


def constrained(part: Part, positions: Array) -> tuple[Array, Array]:
    def one(position: Array) -> tuple[Array, Array]:
        field = functools.partial(part.program.inline, part.layout.unravel(position), quiet=True)
        return part.own.ravel(field(only="point")), field(only="log_jacobian")

    return jax.vmap(one)(positions)


def unconstrained(part: Part, values: Array) -> Preimage:
    def one(row: Array) -> Preimage:
        free, mended, *faults = part.program.inline(part.own.unravel(row))
        by_leaf = [jnp.stack(jax.tree.leaves(x)) for x in faults]
        return Preimage(part.layout.ravel(free), part.layout.ravel(mended), *by_leaf)

    return jax.vmap(one)(values)


def prior_draws(part: Part, words: Array) -> Array:
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda key: part.layout.ravel(part.program.inline(key)))(keys)


class Evaluator:
    """Evaluates a model in padded batches of one or two sizes, so that it compiles seldom.

    A value that is NaN or +∞ comes back as NaN, and so does that of a point at which the model
    raises a run-time error, or which only rounding makes the highest so far.

    Args:
        limit: A ceiling on the evaluations. Padding counts only where it takes time: not on an
            accelerator, whose lanes would be idle, nor for code outside JAX, which skips it.
        seconds: A ceiling on the time from now on, compiling apart.
        is_one_of_many: Whether so many others will share its programs that compiling is free.

    Attributes:
        effort: About the nanoseconds that a point takes. Sizes come from it, never from a clock.
        failure: The last run-time error of the model.
        walled: The coordinates along which the density is known to be cut off.
        flat_walls: Planes that are known to cut it off, as rows of a normal and an offset.
    """

    def __init__(
        self,
        model: TracedModel,
        layout: Layout,
        limit: int | None = None,
        seconds: float | None = None,
        is_one_of_many: bool = False,
    ) -> None:
        code = model.forward.code
        self.model = model
        self.layout = layout
        self.dim = sum(layout.sizes)
        self.own = Layout.of(model.forward.results.point, layout.dtype)
        self._cost = cost.cost_of_trace(code.jaxpr, code.num_constants)
        self._native, self.hosted = model.native, self._cost.hosted and model.native is None
        self._skips_nan = self._cost.hosted
        # A model that calls its host is no faster on an accelerator, and sees every point.
        is_wide = on_accelerator() and not (self._cost.hosted or code.jaxpr.effects)
        self._work = (model.native or self._cost).work / (relative_speed() if is_wide else 1)
        self._free_padding = is_wide or self._skips_nan
        self.effort = self._work + _OVERHEAD + _OVERHEAD_PER_DIM * self.dim
        self._chunk_size = chunk_size_for(max(self._cost.footprint, self.dim), self._cost.stored)
        widest = _WIDEST if is_wide else _WIDEST_ON_A_CPU
        self._size = 2 * widest if self._skips_nan else min(self._chunk_size, widest)
        if limit is not None and not (self.hosted or is_wide):
            self._size = max(1, min(self._size, limit // 256))
        compiling = np.clip(_COMPILING_AN_OPERATION * self._cost.operations, *_COMPILING)
        self._compiling = 0 if is_one_of_many else compiling
        self.walled = np.zeros(self.dim, bool)
        self.flat_walls: Rows | None = None
        self._limit = limit or math.inf
        self._seconds = seconds or math.inf
        self._begin()

    def _begin(self) -> None:
        self.spent = self.num_nan = self.num_failed = self._padding = 0
        self.failure: Exception | None = None
        self._began = time.perf_counter()
        self._highest = -np.inf
        self._programs: dict[tuple[Callable, int], Batched] = {}

    def with_data_of(self, model: TracedModel) -> "Evaluator":
        """A fresh evaluator for a model that differs from this one in its data alone."""
        other = copy.copy(self)
        other.model = model
        other._begin()
        return other

    @contextlib.contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._began += time.perf_counter() - began

    def _ready(self, function: Callable, size: int | None = None) -> Batched:
        with self._off_the_clock():
            program = self._program(function, size)
            program.wait()
        return program

    def prepare(self) -> None:
        """Start on the programs that the planner nearly always needs, so they compile together."""
        if self._native:
            return
        for_draws = [] if self.model.sample is None else [prior_draws]
        functions = self._for_values, *for_draws, unconstrained, constrained
        with self._off_the_clock():
            for function in functions:
                self._program(function)

    def _program(self, function: Callable, size: int | None = None) -> Batched:
        is_density = function in (log_densities, gradients, density_terms)
        size = size or (self._size if is_density else int(np.clip(2**13 // self.dim, 1, 256)))
        if (function, size) not in self._programs:
            rows = ((size, self.dim), self.layout.dtype)
            program: Program | None = self.model.forward
            if function is unconstrained:
                program = self.model.inverse
                rows = ((size, sum(self.own.sizes)), rows[1])
            elif function is density_terms:
                program = program_of_terms(self.model.forward)
            elif function is prior_draws:
                program = self.model.sample
                rows = ((size, 2), np.dtype("uint32"))
            assert program is not None
            self._programs[function, size] = Batched(
                function, Part(program, self.layout, self.own), jax.ShapeDtypeStruct(*rows),
                rough=not is_density, settles=is_density and self._cost.work > _HEAVY_WORK,
            )  # fmt: skip
        return self._programs[function, size]

    @functools.cached_property
    def smooth(self) -> bool:
        """Whether there is a gradient."""
        try:
            with self._off_the_clock():
                if self._native is None:
                    self._program(gradients)
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    @property
    def _for_values(self) -> Callable:
        light = self._native is None and self._cost.work < _HEAVY_WORK
        return gradients if light and self.smooth else log_densities

    @property
    def dtype(self) -> np.dtype:
        """The type in which the model is evaluated, which may be wider than its own."""
        if self._native:
            return np.dtype("float64")
        function = gradients if self.smooth else log_densities
        with self._off_the_clock():
            return self._program(function).dtype

    @property
    def density(self) -> Density:
        """The model as JAX kernels see it."""
        work = max(self._cost.work, 1)
        return Density(
            self.model, self.layout, self._chunk_size, work, self.smooth, self._cost.hosted
        )

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def left(self) -> float:
        """The evaluations that remain, at the pace so far."""
        elapsed = self._elapsed + 1e-9
        in_time = (self._seconds - elapsed) * max(self.spent, self._size) / elapsed
        return max(0.0, min(self._limit - self.spent, in_time) - self._price(0, self._size))

    def _price(self, count: int, size: int) -> int:
        """The evaluations that so many points take, in a batch of this size."""
        return min(count, size) if self._free_padding else size

    @contextlib.contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Allow a block this share of what is left, and leave it quietly if that runs out."""
        limits = self._limit, self._seconds
        self._limit = self.spent + share * (self._limit - self.spent)
        self._seconds = self._elapsed + share * (self._seconds - self._elapsed)
        try:
            with contextlib.suppress(Exhausted):
                yield
        finally:
            self._limit, self._seconds = limits

    def _guarded(self, function: Callable, batch: Rows) -> PyTree:
        """One batch. If the model raises, its points are tried alone to find those at fault."""
        if self._native:
            values, slopes, rejected = self._native.evaluate(batch, function is gradients)
            if rejected:
                self.num_failed += rejected
                self.failure = RuntimeError(self._native.message)
            return (values, slopes) if function is gradients else values
        program = self._ready(function, len(batch))
        try:
            return program(batch)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            is_hopeless = self.num_failed >= _MOST_FAILED_AT_FIRST and self._highest == -np.inf
            if self.hosted or is_hopeless or not host_errors.is_forgiving():
                raise
            self.failure = error
        if len(batch) == 1:
            self.num_failed += 1
            blank = np.full((1, self.dim), np.nan)
            return (blank[:, 0], blank) if function is gradients else blank[:, 0]
        return _joined([self._guarded(function, row[None]) for row in batch])

    def _is_rounding(self, function: Callable, point: Rows, value: float) -> bool:
        """Whether the density jumps about between the nearest numbers that can be held."""
        nudges = np.resize(np.column_stack([_NUDGES, -_NUDGES]), self._size)
        batch = point * (1 + np.finfo(self.dtype).eps * nudges[:, None])
        count = self._price(2 * len(_NUDGES), self._size)
        if self._skips_nan:
            batch[count:] = np.nan
        found = jax.tree.leaves(self._guarded(function, batch))[0][:count]
        self.spent += count
        bends = found[:-1:2] + found[1::2] - 2 * value
        # Far down a slope, whole nats between neighbours are no surprise. Far up, they are.
        unresolved = value > max(0, 2 * self._highest) and np.any(abs(found - value) > 1)
        return bool(unresolved or np.any(abs(bends) > 1 + 1e-6 * abs(value)))

    def _sifted(self, function: Callable, rows: Rows, values: Rows) -> Rows:
        """The values, with NaN for those that are records by rounding alone."""
        values = np.where(values < np.inf, values, np.nan)
        while (top := np.fmax.reduce(values, initial=-np.inf)) > self._highest:
            best = np.nanargmax(values)
            suspect = top > self._highest + _SUSPICIOUS_GAIN and abs(rows[best]).max() > _FAR_OUT
            price = self._price(2 * len(_NUDGES), self._size)
            suspect &= not self.hosted and self.spent + price <= self._limit
            if suspect and self._is_rounding(function, rows[best], top):
                values[best] = np.nan
            else:
                self._highest = top
        return values

    def _size_for(self, count: int) -> int:
        """That of the batch which takes the first of so many points."""
        narrow = self._size // _NARROWING
        if self._skips_nan or not narrow or count > self._size // 2:
            return self._size
        self._padding += self._size - count
        return narrow if self._padding * self._work > self._compiling else self._size

    def _evaluate(self, function: Callable, points: Rows) -> PyTree:
        found = list[tuple]()
        start = 0
        while start < len(points) or not found:
            # A slow simulator gets few points at once, so that a limit on the time holds.
            timed = self.hosted and self._seconds < math.inf
            count = int(np.clip(min(self.left / 8, 1 + self.spent), 1, self._size)) if timed else 0
            size = self._size_for(len(points) - start)
            rows = points[start : start + (count or size)]
            price = self._price(len(rows), size)
            if self.spent + price > self._limit or self._elapsed > self._seconds:
                raise Exhausted
            # Code outside JAX skips rows of NaN. Any other model may loop for ever on them.
            batch = np.full((size, self.dim), np.nan if self._skips_nan else 0.0)
            usable = np.isfinite(rows).all(axis=1)
            if not self._skips_nan and usable.any():
                batch[:] = rows[usable.argmax()]
            batch[: len(rows)][usable] = rows[usable]
            result = self._guarded(function, batch)
            self.spent = self.spent + price
            values, *rest = (x[: len(rows)] for x in jax.tree.leaves(result))
            values = self._sifted(function, rows, np.where(usable, values, -np.inf))
            self.num_nan += int(np.isnan(values).sum())
            found.append((values, *rest))
            start += len(rows)
        return [x.astype(float) for x in _joined(found)]

    def values(self, points: Rows) -> Rows:
        """The log density at each row."""
        return self._evaluate(self._for_values, points)[0]

    def slopes(self, points: Rows) -> tuple[Rows, Rows]:
        """The log densities and their gradients."""
        return tuple(self._evaluate(gradients, points))

    @property
    def has_terms(self) -> bool:
        """Whether the `terms` can be read."""
        return self._native is None and program_of_terms(self.model.forward) is not None

    def terms(self, points: Rows) -> Rows:
        """For each row, what its log density is the sum of."""
        if self.spent + len(points) > self._limit or self._elapsed > self._seconds:
            raise Exhausted
        self.spent += len(points)
        # They are asked for at several nodes of each point.
        size = min(self._chunk_size, 2 * self._size)
        return self._ready(density_terms, size).map(np.nan_to_num(points))

    def constrain(self, positions: Rows) -> tuple[Rows, Rows]:
        """Points of the model's own space with their leaves end to end, and the log Jacobians."""
        if self._native:
            return self._native.constrain(positions)
        return tuple(x.astype(float) for x in self._ready(constrained).map(positions))

    def unconstrain(self, values: Rows) -> Preimage:
        """The way back, with a column of faults for each leaf."""
        return (self._native.unconstrain if self._native else self._ready(unconstrained).map)(
            values
        )

    def flatten(self, points: PyTree) -> Rows:
        """A batch of points in the model's own space, with their leaves end to end."""
        return np.hstack(
            [np.asarray(x, float).reshape(len(x), -1) for x in jax.tree.leaves(points)]
        )

    def start(self) -> Rows:
        """The user's starting point, or the origin of unconstrained space."""
        if self.model.init is None:
            return np.zeros(self.dim)
        values = self.flatten(jax.tree.map(lambda x: np.asarray(x)[None], self.model.init))
        return self.unconstrain(values).mended[0].astype(float)

    def admissible(self, positions: Rows, rng: np.random.Generator) -> Rows:
        """The positions, moved within any walls that are known."""
        return positions

    def sample_prior(self, rng: np.random.Generator, count: int) -> Rows:
        """Positions drawn from the prior. Those that floating point cannot hold are not finite."""
        return self._ready(prior_draws).map(rng.integers(2**32, size=(count, 2))).astype(float)


def _joined(parts: list[PyTree]) -> PyTree:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)
