"""A batch's function, whose calls of the default can be seen, and answered from outside."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxnc.auto.batch.calls import Call, taken_over
from jaxnc.auto.batch.compiled import Member, as_member
from jaxnc.auto.plan import Placeholder
from jaxnc.core.methods import Method
from jaxnc.core.results import Estimate
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import namespace
from jaxnc.runtime.compiling import Skeleton
from jaxnc.runtime.cost import cost_of_trace
from jaxnc.runtime.programs import Program


class Record(NamedTuple):
    """What the function returned, and the result of each of its calls; for one member or many."""

    outputs: PyTree
    results: list[Estimate]


def conformed(result: Estimate | None, like: Estimate) -> Estimate:
    """A result in the form of another, so that both fit one table. What it lacks is left blank."""
    known = dict(jax.tree.leaves_with_path(result))

    def entry(path: tuple, blank: Array) -> Array:
        value = known.get(path, np.nan if blank.dtype.kind == "f" else 0)
        return namespace(value).asarray(value, blank.dtype)

    return jax.tree.map_with_path(entry, like)


def _have_same_data(first: Call, second: Call) -> bool:
    numbers = (jax.tree.leaves([x.model for x in call.sources]) for call in (first, second))
    return all(np.array_equal(x, y, equal_nan=True) for x, y in zip(*numbers, strict=True))


class Members:
    """Member i is `fn(jax.random.fold_in(key, i), i)`, for indices `like` this one.

    Attributes:
        blanks: A result for each call, with the form that every answer to it is given.
        has_draws: Whether some call comes with draws.
    """

    def __init__(self, key: PRNGKeyArray, fn: Member, like: Rows) -> None:
        self._key = key
        self._fn = fn
        self.like = np.asarray(like, np.uint32)
        self._calls: list[Call] = []
        self._skeletons: list[Skeleton] = []
        self.has_draws = False
        shapes = jax.eval_shape(
            lambda key, index: self._record(key, index, self._note).results, key, self.like
        )
        self.blanks: list[Estimate] = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def _note(self, number: int, call: Call) -> Estimate:
        self.has_draws |= any(x.reading is not None for x in call.sources)
        self._calls.append(call._replace(sources=(), others=()))
        return call.by(Placeholder())

    def _record(
        self, key: PRNGKeyArray, index: Array, answer: Callable[[int, Call], Estimate]
    ) -> Record:
        results: list[Estimate] = []

        def handler(call: Call) -> Estimate:
            results.append(answer(len(results), call))
            return results[-1]

        with taken_over(handler):
            return Record(jax.tree.map(jnp.asarray, self._fn(key, index)), results)

    @property
    def calls(self) -> Sequence[Call]:
        """The calls without their data."""
        return self._calls

    def by(self, methods: Sequence[Method]) -> Member:
        """The function, with one of these methods for each call."""
        answer = lambda number, call: conformed(call.by(methods[number]), self.blanks[number])
        return functools.partial(self._record, answer=answer)

    @functools.cached_property
    def _replay(self) -> Program:
        def run(key: PRNGKeyArray, index: Array, results: list[Estimate]) -> PyTree:
            data = []

            def answer(number: int, call: Call) -> Estimate:
                skeleton, arrays = Skeleton.split((call.sources, call.others))
                self._skeletons[number:] = [skeleton]
                data.append(arrays)
                return results[number]

            member = functools.partial(self._record, answer=answer)
            return as_member(member, key, index).outputs, data

        return Program.trace(run, self._key, self.like, self.blanks)

    def replay(self, index: Rows, results: list[Estimate]) -> tuple[PyTree, list[Call]]:
        """A member's outputs if its calls have these results, and those calls with their data."""
        outputs, data = self._replay(self._key, np.asarray(index, np.uint32), results)
        inputs = (x.fill(arrays) for x, arrays in zip(self._skeletons, data, strict=True))
        pairs = zip(self._calls, inputs, strict=True)
        return outputs, [call._replace(sources=x[0], others=x[1]) for call, x in pairs]

    @property
    def effort_of_replays(self) -> float:
        """About the nanoseconds that `answered` takes for a member, beside its calls."""
        code = self._replay.code
        cost = cost_of_trace(code.jaxpr, code.num_constants)
        # Code outside JAX, such as a simulator, may take any time.
        return math.inf if cost.hosted else (1 + len(self._calls)) * cost.work

    def answered(
        self,
        index: Rows,
        results: list[Estimate],
        answer: Callable[[int, Call, bool], Estimate | None],
    ) -> Record:
        """A member whose calls are answered in turn, outside any trace.

        `answer` is also told whether an earlier answer has changed the call's data. If it gives
        None, the call keeps its place in the `results`.
        """
        results = list(results)
        outputs, calls = self.replay(index, results)
        for number, before in enumerate(calls):
            call = calls[number]
            new = answer(number, call, call is not before and not _have_same_data(before, call))
            if new is not None:
                results[number] = conformed(jax.device_get(new), self.blanks[number])
                outputs, calls = self.replay(index, results)
        return Record(jax.device_get(outputs), results)
