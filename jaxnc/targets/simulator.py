"""The host's side of a black box: batches, workers, the cache, and errors."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxnc.core.types import LogDensity, Point
from jaxnc.runtime import host_errors, progress
from jaxnc.runtime.threads import usual_blas_threads
from jaxnc.targets.cache import Cache
from jaxnc.targets.functions import is_hashable

# Each call of a verb evaluates this many points of a cache again.
NUM_CHECKS = 3
# More than rounding that differs between machines, and less than matters to log Z.
_TOLERANCE = 1e-7
# A batched function's points are cut into this many pieces for each core, so that none stays idle.
_PIECES_PER_CORE = 4


class WrongShape(ValueError):
    """A black box returned too few numbers or too many."""


# These say nothing of the point at which they were raised, so they never count as zero density.
_NEVER_FORGIVEN = WrongShape, MemoryError


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `black_box`. Those that cannot be hashed equal only themselves."""

    function: LogDensity
    batched: bool
    gradient: Callable[[Point], Point] | None
    executor: Any
    cache: Path | None

    @property
    def identity(self) -> tuple[object, ...]:
        """What tells these options from others."""
        return tuple(x if is_hashable(x) else id(x) for x in vars(self).values())

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Options) and self.identity == other.identity


@dataclasses.dataclass(frozen=True)
class _Task:
    """What a worker does with the leaves of some points. An exception comes back as a value."""

    function: LogDensity
    gradient: Callable[[Point], Point] | None
    batched: bool
    template: Point

    def _evaluate(self, columns: list[np.ndarray]) -> np.ndarray:
        count = len(columns[0])
        leaves = columns if self.batched else [x[0] for x in columns]
        point = jax.tree.map(lambda index: leaves[index].copy(), self.template)
        values = np.asarray(self.function(point), float)
        if values.size != count:
            raise WrongShape(
                f"The black box must return one number for each point, but gave {values.size} "
                f"for {count}. Sum its terms."
            )
        if self.gradient is None:
            return values.reshape(count, 1)
        point = jax.tree.map(lambda index: leaves[index].copy(), self.template)
        found = jax.tree.map(lambda _, x: np.asarray(x, float), point, self.gradient(point))
        slopes = jax.tree.leaves(found)
        if [x.size for x in slopes] != [x.size for x in columns]:
            raise WrongShape(
                f"The gradient must have the shapes of the point, {[np.shape(x) for x in leaves]}, "
                f"but has {[x.shape for x in slopes]}. Return one number for each of its entries."
            )
        return np.hstack([x.reshape(count, -1) for x in (values, *slopes)])

    def __call__(self, columns: list[np.ndarray]) -> np.ndarray | Exception:
        try:
            return self._evaluate(columns)
        except Exception as error:
            return error


class Simulator:
    """Evaluates a black box at points with this structure."""

    def __init__(self, options: Options, structure: PyTreeDef) -> None:
        self._options = options
        self._template = structure.unflatten(range(structure.num_leaves))
        self._opened: tuple[int, Cache] | None = None

    def _run(
        self, columns: list[np.ndarray], pieces: list[np.ndarray], sloped: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows of each piece with their results, as they finish."""
        function, batched, gradient, executor, _ = vars(self._options).values()
        task = _Task(function, gradient if sloped else None, batched, self._template)
        # A pool's `imap` hands results back one by one, so that a killed run loses fewer.
        spread = map if executor is None else getattr(executor, "imap", executor.map)
        outcomes = spread(task, [[x[rows] for x in columns] for rows in pieces])
        for rows, outcome in zip(pieces, outcomes, strict=True):
            if not isinstance(outcome, Exception):
                yield rows, outcome
            elif len(rows) > 1:
                # Halve the batch until the point that failed is alone.
                yield from self._run(columns, np.array_split(rows, 2), sloped)
                if not host_errors.is_forgiving():
                    raise outcome
            elif isinstance(outcome, _NEVER_FORGIVEN) or not host_errors.is_forgiving():
                point = jax.tree.map(
                    lambda index, row=rows[0]: columns[index][row].tolist(), self._template
                )
                outcome.add_note(f"The black box raised this at the point {point}.")
                raise outcome

    def _pieces(self, rows: np.ndarray) -> list[np.ndarray]:
        most = _PIECES_PER_CORE * (os.cpu_count() or 1) if self._options.executor else 1
        count = min(most, len(rows)) if self._options.batched else len(rows)
        return np.array_split(rows, count) if len(rows) else []

    def _verify(self, cache: Cache, columns: list[np.ndarray]) -> None:
        stored = [item for item in cache.results.items() if np.isfinite(item[1][0])]
        picks = [
            stored[i]
            for i in sorted(
                {len(stored) * (2 * n + 1) // (2 * NUM_CHECKS) for n in range(NUM_CHECKS)}
            )
            if stored
        ]
        layout = np.dtype([(str(i), x.dtype, x.shape[1:]) for i, x in enumerate(columns)])
        table = np.frombuffer(b"".join(point for point, _ in picks), layout)
        old = np.array([result[0] for _, result in picks])
        points = [table[str(i)].copy() for i in range(len(columns))]
        for rows, new in self._run(points, self._pieces(np.arange(len(picks))), False):
            if not np.allclose(new[:, 0], old[rows], rtol=_TOLERANCE, atol=_TOLERANCE):
                raise ValueError(
                    f"The cache {cache.path} comes from another function or other data: it "
                    f"holds {old[rows].tolist()} where this one gives {new[:, 0].tolist()}. "
                    "Choose another file, or delete this one."
                )

    def _cache(self, columns: list[np.ndarray]) -> Cache | None:
        """The cache, read and checked once in each call of a verb."""
        path = self._options.cache
        if path is None:
            return None
        if (
            self._opened is None
            or self._opened[0] != host_errors.call_number()
            or not path.exists()
        ):
            cache = Cache(path, [(x.dtype.name, x.shape[1:]) for x in columns])
            self._verify(cache, columns)
            self._opened = host_errors.call_number(), cache
        return self._opened[1]

    def __call__(self, columns: list[np.ndarray], sloped: bool) -> np.ndarray:
        """A row for each point: its value, and then its gradient if it is `sloped`.

        A point that holds NaN is padding, and is not evaluated.
        """
        flat = [x.reshape(len(x), -1) for x in columns]
        results = np.full((len(flat[0]), 1 + sloped * sum(x.shape[1] for x in flat)), np.nan)
        rows = np.flatnonzero(~np.any([np.isnan(x).any(axis=1) for x in flat], axis=0))
        name = lambda row: b"".join(x[row].tobytes() for x in flat)
        cache = self._cache(columns)
        if cache is not None:
            known = [cache.results.get(name(row), ())[: results.shape[1]] for row in rows]
            is_known = np.array([len(x) == results.shape[1] for x in known], bool)
            results[rows[is_known]] = np.reshape(
                [x for x in known if len(x) == results.shape[1]], (-1, results.shape[1])
            )
            rows = rows[~is_known]
        with usual_blas_threads():
            for finished, found in self._run(columns, self._pieces(rows), sloped):
                results[finished] = found
                if cache is not None:
                    cache.add(dict(zip(map(name, finished), found, strict=True)))
                progress.report(len(finished))
        return results
