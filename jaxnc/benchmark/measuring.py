"""Timing one row in a process of its own, so that a crash or a hang stops no other."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnc.auto.batch.compiled import Batches, by_key
from jaxnc.benchmark.rows import ROWS, Job
from jaxnc.benchmark.scoring import Answers, Score, score
from jaxnc.core.status import ReliabilityWarning
from jaxnc.runtime.devices import PRETEND_ACCELERATOR, on_accelerator
from jaxnc.runtime.settings import usable_cores

# An accelerator is idle on a batch that keeps a CPU busy.
_MORE_ON_AN_ACCELERATOR = 64
# A row with its own number of replicates starts no batch after so many seconds.
_SECONDS_OF_BATCHES = 5.0
# Quadrature takes longer than the estimate does, so only this many data sets get it.
_MOST_QUADRATURES = 64


class Request(NamedTuple):
    """What the user asked for, and whether to leave any accelerator aside."""

    replicates: int | None
    float64: bool
    on_cpu: bool = False


class Machine(NamedTuple):
    """JAX's default devices."""

    description: str
    backend: str
    is_accelerator: bool


class Measurement(NamedTuple):
    """A finished row. Its `first_seconds` go to planning and compiling, or to a first call."""

    replicates: int
    first_seconds: float
    rate: float
    score: Score


class RowFailed(Exception):
    """The process of a row raised an error, died, or ran out of time."""


def describe_machine(request: Request) -> Iterator[Machine]:
    """Its one step."""
    description = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    yield Machine(description, jax.default_backend(), on_accelerator())


def _scored(job: Job, answers: Answers) -> Score:
    if not callable(job.exact):
        return score(answers._replace(exact=job.exact))
    flagged = 1 - np.count_nonzero(answers.ok) / np.size(answers.ok)
    stride = -(-np.size(answers.ok) // _MOST_QUADRATURES)
    some = jax.tree.map(lambda x: x[::stride], answers)
    exact = np.array([job.exact(data) for data in some.exact.astype(float)])
    return score(some._replace(exact=exact))._replace(flagged=float(flagged))


def _single_call(job: Job, index: int) -> Answers:
    return jax.tree.map(lambda x: np.asarray(x)[None], job.run(jax.random.key(index)))


def measure(name: str, request: Request) -> Iterator[Measurement | None]:
    """Two steps: getting ready, which may share the machine, and the timed run, which may not."""
    row = ROWS[name]
    began = time.perf_counter()
    job = row.job()
    scale = _MORE_ON_AN_ACCELERATOR if row.batched and on_accelerator() else 1
    count = request.replicates or scale * row.replicates
    if row.batched:
        batches = Batches(jax.random.key(0), by_key(job.run), count, None)
        stream = batches.stream(range(count))
        size = batches.size
    else:
        _single_call(job, count)
        stream = (_single_call(job, index) for index in range(count))
        size = 1
    first_seconds = time.perf_counter() - began
    yield None

    may_stop = row.batched and request.replicates is None
    parts = []
    began = time.perf_counter()
    for start, part in zip(range(0, count, size), stream, strict=True):
        parts.append(part)
        seconds = time.perf_counter() - began
        if may_stop and seconds > _SECONDS_OF_BATCHES and start + size >= row.replicates:
            break
    answers = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    done = len(answers.ok)
    yield Measurement(done, first_seconds, done / seconds, _scored(job, answers))


def _serve(pipe: Connection, steps: Callable[[Request], Iterator], request: Request) -> None:
    # Several processes share one card.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if request.on_cpu:
        os.environ.pop(PRETEND_ACCELERATOR, None)
        jax.config.update("jax_platforms", "cpu")
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    jax.config.update("jax_enable_x64", request.float64)
    warnings.simplefilter("ignore", ReliabilityWarning)
    try:
        for found in steps(request):
            pipe.send(found)
            pipe.recv()
    except Exception as error:
        pipe.send(RowFailed(f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"))


class Worker:
    """A process that takes its first step at once, and each later one when it is told to."""

    def __init__(self, steps: Callable[[Request], Iterator], request: Request) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, steps, request), daemon=True)
        self._process.start()
        theirs.close()

    def finish_step(self, deadline: float) -> Any:
        """What the step gave, by this time of `time.monotonic`."""
        try:
            is_ready = self._pipe.poll(max(0.0, deadline - time.monotonic()))
            found = self._pipe.recv() if is_ready else RowFailed("out of time")
        except (EOFError, OSError):
            self._process.join()
            found = RowFailed(f"its process ended with the code {self._process.exitcode}")
        if isinstance(found, RowFailed):
            self.stop()
            raise found
        return found

    def next_step(self, deadline: float) -> Any:
        """Take another step, and return what it gave."""
        self._pipe.send(None)
        return self.finish_step(deadline)

    def stop(self) -> None:
        """End the process, which frees the device's memory."""
        self._process.kill()
        self._process.join()
