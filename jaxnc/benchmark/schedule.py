"""Running rows so that compiling uses every core, and each timing has the machine to itself."""

import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxnc.benchmark.measuring import (
    Machine,
    Measurement,
    Request,
    RowFailed,
    Worker,
    describe_machine,
    measure,
)
from jaxnc.runtime.settings import usable_cores

# Accelerators are borrowed by the minute, so there the whole table ends within eight.
_SECONDS_ON_AN_ACCELERATOR = 465.0
# A step that takes longer is taken to hang. On an accelerator it must leave time for other rows.
_SECONDS_OF_A_STEP = {False: 900.0, True: 150.0}

Outcome = Measurement | RowFailed


class Line(NamedTuple):
    """A row on the default device; and if that is an accelerator, on the CPU's cores too."""

    name: str
    own: Outcome
    on_cpu: Outcome | None = None


class Schedule:
    """The clock of one table."""

    def __init__(self, request: Request) -> None:
        began = time.monotonic()
        probe = Worker(describe_machine, request)
        self.machine: Machine = probe.finish_step(began + _SECONDS_OF_A_STEP[True])
        probe.stop()
        self._requests = [request]
        if self.machine.is_accelerator:
            self._requests.append(request._replace(on_cpu=True))
        # Whoever sets the number of replicates sets the time too.
        self._is_hurried = self.machine.backend != "cpu" and request.replicates is None
        self._end = began + _SECONDS_ON_AN_ACCELERATOR if self._is_hurried else math.inf

    def _deadline(self) -> float:
        return min(self._end, time.monotonic() + _SECONDS_OF_A_STEP[self._is_hurried])

    def _timed(self, worker: Worker) -> Outcome:
        try:
            return worker.next_step(self._deadline())
        except RowFailed as failure:
            return failure
        finally:
            worker.stop()

    def _together(self, names: Sequence[str]) -> Iterator[Line]:
        workers = {
            name: [Worker(functools.partial(measure, name), x) for x in self._requests]
            for name in names
        }
        deadline = self._deadline()
        failures: dict[Worker, RowFailed] = {}
        for own in workers.values():
            for worker in own:
                try:
                    worker.finish_step(deadline)
                except RowFailed as failure:
                    failures[worker] = failure
        for name, own in workers.items():
            yield Line(name, *(failures.get(x) or self._timed(x) for x in own))

    def run(self, names: Sequence[str]) -> Iterator[Line]:
        """Each row as it is finished."""
        # Only a GPU both leaves the cores free and serves several processes.
        at_once = max(1, usable_cores() // 2) if self.machine.backend == "gpu" else 1
        for start in range(0, len(names), at_once):
            yield from self._together(names[start : start + at_once])
