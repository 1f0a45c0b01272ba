"""The ladder of a batch: a light plan for all, and more for the members that it does not suit."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxnc.auto.batch.calls import Call
from jaxnc.auto.batch.compiled import Batches, Member
from jaxnc.auto.batch.members import Members, Record, conformed
from jaxnc.auto.plan import Plan
from jaxnc.auto.planner.call import generator_from
from jaxnc.auto.planning import pilots_among, plan_for_members
from jaxnc.auto.plans.tuning import Pilot
from jaxnc.core.results import Estimate
from jaxnc.core.status import Flag, Status, without
from jaxnc.runtime.control import progress_bar
from jaxnc.runtime.devices import on_accelerator


@dataclasses.dataclass(frozen=True)
class _Ladder:
    """When members move up.

    Attributes:
        compiling: About the nanoseconds that a batch takes to compile, for each recipe.
        rough: A member whose error is so many times the wanted one is run again.
        disagreement: In standard errors, between a plan and the planner.
        most_doubted: If a larger share is doubted, the rest may have passed by luck alone.
        fewest_for_a_rung: To plan again, and to anneal, each compiles for as long as the planner
            takes for so many members.
        most_in_vain: After so many members in a row that the planner cannot mend, it tries no more.
    """

    compiling: float = 5e9
    rough: float = 2.5
    num_spot_checks: int = 5
    members_for_a_spot_check: int = 10
    disagreement: float = 5.0
    most_doubted: float = 0.25
    fewest_for_a_rung: tuple[int, int] = 30, 120
    most_in_vain: int = 6


_LADDER = _Ladder()
NUM_PILOTS = 4
# No other method would change these.
_OF_THE_MODEL = Flag.INVALID_INPUT | Flag.UNKNOWN_CONSTANT


def _row(table: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda x: x[index], table)


def _write(table: PyTree, rows: np.ndarray | slice | int, new: PyTree) -> None:
    for column, values in zip(jax.tree.leaves(table), jax.tree.leaves(new), strict=True):
        column[rows] = values


def _is_doubted(result: Estimate, call: Call, ignored: Flag = _OF_THE_MODEL) -> np.ndarray:
    """Whether another method might do better."""
    wanted = call.default.target_stderr
    is_rough = result.status.has(Flag.BUDGET_SPENT) & (result.stderr > _LADDER.rough * wanted)
    # A second try would go beyond a limit that was set on the first.
    may_retry = call.default.max_evaluations is None or isinstance(call.method, Plan)
    return np.asarray(~without(result.status, ignored).ok | is_rough) & may_retry


def _have_same_data(first: Call, second: Call) -> bool:
    numbers = (jax.tree.leaves([x.model for x in call.sources]) for call in (first, second))
    return all(np.array_equal(x, y, equal_nan=True) for x, y in zip(*numbers, strict=True))


class Runner:
    """Runs `fn(jax.random.fold_in(key, i), i)` for i below `num`.

    Attributes:
        methods: For each call of the default that `fn` makes, the one that batches use now.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        fn: Member,
        num: int,
        batch_size: int | None,
        num_pilots: int = NUM_PILOTS,
    ) -> None:
        self._key = key
        self._indices = np.arange(num)
        self._batch_size = batch_size
        self._members = Members(key, fn)
        self._rng = generator_from(key)
        self._pilots: list[list[Pilot]] = [[] for _ in self._members.calls]
        self.methods: list[Plan] = [x.method for x in self._members.calls]
        if self.methods:
            first = range(min(num, num_pilots))
            examples = [self._members.replay(x, self._members.blanks)[1] for x in first]
        for number, method in enumerate(self.methods):
            if not isinstance(method, Plan):
                self._plan(number, [calls[number] for calls in examples])

    def _plan(self, number: int, examples: list[Call], anneals: bool = False) -> None:
        """Plan one of the calls, with these examples of it as further pilots; or with none."""
        sources = (source for call in examples for source in call.sources)
        pilots = [] if anneals else self._pilots[number] + pilots_among(sources, self._rng)
        layouts = [source.layout for source in examples[0].sources]
        self._pilots[number] = pilots
        self.methods[number] = plan_for_members(examples[0].default, layouts, pilots, self._rng)

    def batches(self, count: int) -> Batches:
        """The function with the present methods, compiled for so many members."""
        return Batches(self._key, self._members.by(self.methods), count, self._batch_size)

    def _is_brief(self, count: int) -> bool:
        """Whether NumPy would finish so many members before their batch had been compiled.

        The user's own plan is always compiled, so that it gives what it gives under `vmap`. Draws
        come from a sampler, which a replay would run again.
        """
        members = self._members
        is_users = any(isinstance(x.method, Plan) for x in members.calls)
        if not self.methods or is_users or members.has_draws or on_accelerator():
            return False
        each = members.effort_of_replays + sum(x._effort_on_host for x in self.methods)
        return count * each < _LADDER.compiling * sum(len(x._recipes) for x in self.methods)

    def _on_host(self, number: int, call: Call) -> Estimate:
        try:
            return call.by(dataclasses.replace(self.methods[number], _on_host=True))
        except ValueError:  # Data that cannot be right cost only their own member, as in a batch.
            blank = conformed(None, self._members.blanks[number])
            return dataclasses.replace(blank, status=Status.of({Flag.INVALID_INPUT: True}))

    def _stream(self, indices: np.ndarray) -> Iterator[Record]:
        """These members in order, a few at a time."""
        if not self._is_brief(len(indices)):
            return self.batches(len(indices)).stream(indices)
        records = (self._members.one_by_one(x, self._on_host) for x in indices)
        return (jax.tree.map(lambda x: np.asarray(x)[None], record) for record in records)

    def _run(self, indices: np.ndarray) -> Record:
        table = None
        start = 0
        with progress_bar(len(indices), "replicates") as advance:
            for batch in self._stream(indices):
                if table is None:
                    column = lambda x: np.empty((len(indices), *x.shape[1:]), x.dtype)
                    table = jax.tree.map(column, batch)
                size = max(map(len, jax.tree.leaves(batch)), default=0)
                _write(table, slice(start, start + size), batch)
                start += size
                advance(size)
        assert table is not None
        return table

    def doubted(self, table: Record, ignored: Flag = _OF_THE_MODEL) -> np.ndarray:
        """The rows in which another method might do better for some call."""
        pairs = zip(table.results, self._members.calls, strict=True)
        return np.flatnonzero(np.any([_is_doubted(*x, ignored) for x in pairs], axis=0))

    def _by_planner(self, number: int, call: Call) -> Estimate | None:
        # Data that cannot be right raise here. The batch has flagged them already.
        with contextlib.suppress(ValueError):
            blank = self._members.blanks[number]
            result = conformed(jax.device_get(call.by(call.default)), blank)
            by_auto: Any = np.int32(len(blank.method_names) - 1)
            return dataclasses.replace(result, method_index=by_auto)
        return None

    def mend(self, table: Record, row: int, index: int) -> bool:
        """Hand the doubted calls of member `index` to the planner. Says whether that helped."""
        results = _row(table.results, row)
        outputs, calls = self._members.replay(index, results)
        has_helped = False
        for number, before in enumerate(list(calls)):
            old = results[number]
            call = calls[number]
            # A call's data may depend on an earlier result.
            is_stale = not _have_same_data(before, call)
            new = self._by_planner(number, call) if is_stale or _is_doubted(old, call) else None
            if new is None or not (is_stale or new.ok or not old.ok):
                continue
            has_helped |= bool(new.ok) and (not old.ok or bool(new.stderr < old.stderr))
            results[number] = new
            outputs, calls = self._members.replay(index, results)
        _write(table, row, Record(outputs, results))
        return has_helped

    def _calls_of(self, table: Record, row: int) -> list[Call]:
        return self._members.replay(self._indices[row], _row(table.results, row))[1]

    def _unusual(self, result: Estimate) -> list[int]:
        """Trusted rows to check: the extremes of the value and of the error, and a typical one."""
        rows = np.flatnonzero(result.ok & np.isfinite(result.value))
        count = min(_LADDER.num_spot_checks, len(rows) // _LADDER.members_for_a_spot_check)
        if not count:
            return []
        by_value = rows[np.argsort(result.value[rows])]
        by_error = rows[np.argsort(result.stderr[rows])]
        chosen = by_value[0], by_error[-1], by_value[-1], by_value[len(rows) // 20], rows[-1]
        return list(dict.fromkeys(map(int, chosen[:count])))

    def _contradicted(self, table: Record) -> list[int]:
        """Trusted rows on which the planner disagrees."""
        found = []
        for number, result in enumerate(table.results):
            for row in self._unusual(result) if self.methods[number]._has_recipes else ():
                call = self._calls_of(table, row)[number]
                other = self._by_planner(number, call)
                if other is None or not other.ok:
                    continue
                gap = abs(other.value - result.value[row])
                if gap > _LADDER.disagreement * np.hypot(other.stderr, result.stderr[row]):
                    found.append(row)
        return found

    def _climb(self, table: Record) -> None:
        """The rungs that run in batches."""
        for rung, fewest in enumerate(_LADDER.fewest_for_a_rung):
            if not any(x._has_recipes for x in self.methods):
                return
            # A batch has no more digits on any rung.
            doubted = self.doubted(table, _OF_THE_MODEL | Flag.ROUNDING)
            wrong = self._contradicted(table)
            if not wrong and len(doubted) < fewest:
                return
            spaced = doubted[:: max(1, len(doubted) // NUM_PILOTS)][:NUM_PILOTS]
            examples = [self._calls_of(table, row) for row in [*wrong, *spaced]]
            for number in range(len(self.methods)):
                self._plan(number, [calls[number] for calls in examples], anneals=rung > 0)
            is_unsuited = bool(wrong) or len(doubted) > _LADDER.most_doubted * len(self._indices)
            rows = np.arange(len(self._indices)) if is_unsuited else doubted
            _write(table, rows, self._run(self._indices[rows]))

    def run(self, retry: bool, indices: np.ndarray | None = None) -> Record:
        """Every member, or else these, as NumPy arrays."""
        self._indices = self._indices if indices is None else indices
        table = self._run(self._indices)
        if not retry:
            return table
        self._climb(table)
        rows = self.doubted(table).tolist()
        num_in_vain = 0
        with progress_bar(len(rows), "retries") as advance:
            for row in rows:
                num_in_vain = 0 if self.mend(table, row, self._indices[row]) else num_in_vain + 1
                if num_in_vain == _LADDER.most_in_vain:
                    break
                advance(1)
        return table
