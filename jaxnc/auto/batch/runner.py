"""Running a batch: a light plan for all, and more for the members that it does not suit."""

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
from jaxnc.auto.plans.pilots import Pilot
from jaxnc.core.results import Estimate
from jaxnc.core.status import Flag, Status, without
from jaxnc.core.types import Rows
from jaxnc.runtime.control import progress_bar
from jaxnc.runtime.devices import on_accelerator


@dataclasses.dataclass(frozen=True)
class _Retries:
    """When members are run again.

    Attributes:
        compiling: About the nanoseconds that a batch takes to compile, for each recipe.
        rough: A member whose error is so many times the wanted one is run again.
        disagreement: In standard errors, between a plan and the planner.
        most_doubted: If a larger share is doubted, the rest may have passed by luck alone.
        fewest_for_a_batch: To plan again, and to anneal, each compiles for as long as the planner
            takes for so many members.
        most_in_vain: After so many members in a row that the planner cannot mend, it tries no more.
        most_growth: A batch serves up to so many times the members that it was compiled for.
    """

    compiling: float = 5e9
    rough: float = 2.5
    num_spot_checks: int = 5
    members_for_a_spot_check: int = 10
    disagreement: float = 5.0
    most_doubted: float = 0.25
    fewest_for_a_batch: tuple[int, int] = 30, 120
    most_in_vain: int = 6
    most_growth: int = 4


_RETRIES = _Retries()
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
    is_rough = result.status.has(Flag.BUDGET_SPENT) & (result.stderr > _RETRIES.rough * wanted)
    # A second try would go beyond a limit that was set on the first.
    may_retry = call.default.max_evaluations is None or isinstance(call.method, Plan)
    return np.asarray(~without(result.status, ignored).ok | is_rough) & may_retry


def disagree(values: Rows, stderrs: Rows, others: Rows, their_stderrs: Rows) -> Rows:
    """Whether the planner's values show that those of a plan are wrong."""
    return abs(values - others) > _RETRIES.disagreement * np.hypot(stderrs, their_stderrs)


class Runner:
    """Runs `fn(jax.random.fold_in(key, i), i)` for many indices i, with plans from the `pilots`.

    Args:
        noun: What a progress bar calls the members.

    Attributes:
        methods: For each call of the default that `fn` makes, the one that batches use now.
        spent_on_pilots: The evaluations that all its plans took to make.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        fn: Member,
        pilots: Rows,
        batch_size: int | None = None,
        noun: str = "replicates",
    ) -> None:
        self._key = key
        self._batch_size = batch_size
        self._noun = noun
        self.spent_on_pilots = 0
        self._batches: Batches | None = None
        self._compiled_for = 0
        self._members = Members(key, fn, pilots[0])
        self._rng = generator_from(key)
        self._pilots: list[list[Pilot]] = [[] for _ in self._members.calls]
        self.methods: list[Plan] = [x.method for x in self._members.calls]
        numbers = [i for i, x in enumerate(self.methods) if not isinstance(x, Plan)]
        examples = self.calls_of(pilots) if numbers else []
        for number in numbers:
            self._plan(number, examples, anneals=False)

    @classmethod
    def run_all(
        cls,
        key: PRNGKeyArray,
        fn: Member,
        num: int,
        batch_size: int | None = None,
        retry: bool = True,
    ) -> Record:
        """The members below `num`, of which the first few are the pilots."""
        indices = np.arange(num)
        return cls(key, fn, indices[:NUM_PILOTS], batch_size).run(indices, retry)

    @property
    def has_recipes(self) -> bool:
        """Whether some call has a light recipe, and is not left to annealing."""
        return any(x._has_recipes for x in self.methods)

    def calls_of(self, indices: Rows) -> list[list[Call]]:
        """Those of each of these members, before any has a result."""
        return [self._members.replay(x, self._members.blanks)[1] for x in indices]

    def _plan(self, number: int, examples: list[list[Call]], anneals: bool) -> None:
        calls = [x[number] for x in examples]
        sources = (source for call in calls for source in call.sources)
        spent = lambda pilots: sum(x.model.spent for x in pilots)
        before = 0 if anneals else spent(self._pilots[number])
        pilots = [] if anneals else self._pilots[number] + pilots_among(sources, self._rng)
        layouts = [source.layout for source in calls[0].sources]
        self._pilots[number] = pilots
        self.methods[number] = plan_for_members(calls[0].default, layouts, pilots, self._rng)
        self.spent_on_pilots += spent(pilots) - before
        self._batches = None

    def plan_again(self, examples: list[list[Call]], anneals: bool) -> None:
        """With the calls of these members as further pilots; or with no pilot, to anneal."""
        for number in range(len(self.methods)):
            self._plan(number, examples, anneals)

    def batches(self, count: int) -> Batches:
        """The function with the present methods. It is compiled for about so many members."""
        is_narrow = self._batch_size is None and count > _RETRIES.most_growth * self._compiled_for
        if self._batches is None or is_narrow:
            self._compiled_for = count
            fn = self._members.by(self.methods)
            self._batches = Batches(self._key, fn, count, self._batch_size, self._members.like)
        return self._batches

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
        return count * each < _RETRIES.compiling * sum(len(x._recipes) for x in self.methods)

    def _on_host(self, number: int, call: Call, _: bool) -> Estimate:
        try:
            return call.by(dataclasses.replace(self.methods[number], _on_host=True))
        except ValueError:  # Data that cannot be right cost only their own member, as in a batch.
            blank = conformed(None, self._members.blanks[number])
            return dataclasses.replace(blank, status=Status.of({Flag.INVALID_INPUT: True}))

    def _stream(self, indices: np.ndarray) -> Iterator[Record]:
        """These members in order, a few at a time."""
        if self._batches is not None or not self._is_brief(len(indices)):
            return self.batches(len(indices)).stream(indices)
        records = (self._members.answered(x, self._members.blanks, self._on_host) for x in indices)
        return (jax.tree.map(lambda x: np.asarray(x)[None], record) for record in records)

    def _run(self, indices: np.ndarray) -> Record:
        table = None
        start = 0
        with progress_bar(len(indices), self._noun) as advance:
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

    def mend(self, table: Record, row: int, index: Rows) -> bool:
        """Hand the doubted calls of member `index` to the planner. Says whether that helped."""
        before = _row(table.results, row)

        def answer(number: int, call: Call, is_stale: bool) -> Estimate | None:
            old = before[number]
            new = self._by_planner(number, call) if is_stale or _is_doubted(old, call) else None
            return new if new is not None and (is_stale or new.ok or not old.ok) else None

        record = self._members.answered(index, before, answer)
        _write(table, row, record)
        pairs = zip(before, record.results, strict=True)
        return any(new.ok and (not old.ok or new.stderr < old.stderr) for old, new in pairs)

    def _calls_at(self, table: Record, indices: Rows, row: int) -> list[Call]:
        return self._members.replay(indices[row], _row(table.results, row))[1]

    def _unusual(self, result: Estimate) -> list[int]:
        """Trusted rows to check: the extremes of the value and of the error, and a typical one."""
        rows = np.flatnonzero(result.ok & np.isfinite(result.value))
        count = min(_RETRIES.num_spot_checks, len(rows) // _RETRIES.members_for_a_spot_check)
        if not count:
            return []
        by_value = rows[np.argsort(result.value[rows])]
        by_error = rows[np.argsort(result.stderr[rows])]
        chosen = by_value[0], by_error[-1], by_value[-1], by_value[len(rows) // 20], rows[-1]
        return list(dict.fromkeys(map(int, chosen[:count])))

    def _contradicted(self, table: Record, indices: Rows) -> list[int]:
        """Trusted rows on which the planner disagrees."""
        found = []
        for number, result in enumerate(table.results):
            for row in self._unusual(result) if self.methods[number]._has_recipes else ():
                other = self._by_planner(number, self._calls_at(table, indices, row)[number])
                if other is None or not other.ok:
                    continue
                if disagree(result.value[row], result.stderr[row], other.value, other.stderr):
                    found.append(row)
        return found

    def _retry_in_batches(self, table: Record, indices: Rows) -> None:
        """First with a new plan, and then by annealing."""
        for attempt, fewest in enumerate(_RETRIES.fewest_for_a_batch):
            if not self.has_recipes:
                return
            # A batch has no more digits under any plan.
            doubted = self.doubted(table, _OF_THE_MODEL | Flag.ROUNDING)
            wrong = self._contradicted(table, indices)
            if not wrong and len(doubted) < fewest:
                return
            spaced = doubted[:: max(1, len(doubted) // NUM_PILOTS)][:NUM_PILOTS]
            examples = [self._calls_at(table, indices, row) for row in [*wrong, *spaced]]
            self.plan_again(examples, anneals=attempt > 0)
            is_unsuited = bool(wrong) or len(doubted) > _RETRIES.most_doubted * len(indices)
            rows = np.arange(len(indices)) if is_unsuited else doubted
            _write(table, rows, self._run(indices[rows]))

    def run(self, indices: Rows, retry: bool) -> Record:
        """These members, as NumPy arrays."""
        table = self._run(indices)
        if not retry:
            return table
        self._retry_in_batches(table, indices)
        rows = self.doubted(table).tolist()
        num_in_vain = 0
        with progress_bar(len(rows), "retries") as advance:
            for row in rows:
                num_in_vain = 0 if self.mend(table, row, indices[row]) else num_in_vain + 1
                if num_in_vain == _RETRIES.most_in_vain:
                    break
                advance(1)
        return table
