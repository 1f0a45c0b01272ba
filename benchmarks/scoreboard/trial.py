"""One generated case, in two steps: what is prepared once, and the estimate that is scored."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxnc
from benchmarks.scoreboard.cases import generate
from benchmarks.scoreboard.quadrature import TOLERANCE
from benchmarks.scoreboard.samplers import Fit
from benchmarks.scoreboard.ways import WAYS, with_draws

Record = dict[str, Any]
Estimate = jaxnc.Evidence | jaxnc.Ratio


@contextlib.contextmanager
def precision(dtype: str) -> Iterator[None]:
    """Set for the whole process, as users do. `jax.enable_x64` would not reach other threads."""
    before = jax.enable_x64.value
    jax.config.update("jax_enable_x64", dtype == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def judge(result: Estimate, exact: float) -> Record:
    """A result is right if it is `ok`, and within four standard errors."""
    error = float(result.log_ratio if isinstance(result, jaxnc.Ratio) else result.log_z) - exact
    score = error / float(np.hypot(result.stderr, TOLERANCE))
    return {
        "verdict": "flagged" if not result.ok else "right" if abs(score) <= 4 else "wrong",
        "error": error,
        "score": score,
    }


def observe(call: Callable[[], Estimate]) -> tuple[Estimate, Record]:
    """The result of a call, and what the scoreboard keeps of it."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=jaxnc.ReliabilityWarning):
        result = jax.block_until_ready(call())
    return result, {
        "seconds": time.process_time() - began,
        "stderr": float(result.stderr),
        "evaluations": int(result.num_evaluations),
        "flags": [flag.name for flag in result.status.flags],
        "text": str(result),
    }


@dataclasses.dataclass
class Generated:
    """The cases of the generator, each named by its seed.

    Attributes:
        verdicts_only: Whether to save the work of the yardsticks: first calls, NUTS runs that give
            only a time, and the plain bridge that shows a repair to be needless.
        is_hard: Whether the models are those of the hard family.
    """

    verdicts_only: bool = False
    is_hard: bool = False

    def _start_afresh(self) -> None:
        if not self.verdicts_only:
            jax.clear_caches()  # Every time is that of a first call.

    def describe(self, name: str) -> Record:
        case = generate(int(name), self.is_hard)
        return {
            "family": case.family, "way": case.way, "dtype": case.dtype,
            "model": case.part.description,
        }  # fmt: skip

    def command(self, name: str) -> str:
        return f"python -m benchmarks.scoreboard {'--hard ' * self.is_hard}--case {name}"

    def prepare(self, name: str) -> Record:
        self._start_afresh()
        case = generate(int(name), self.is_hard)
        fit = Fit({})
        if not (self.verdicts_only and case.way == "no draws"):
            with precision(case.dtype):
                fit = WAYS[case.way].prepare(case.part.model, jax.random.key(case.seed))
        fit = fit._replace(nuts_seconds=None) if self.verdicts_only else fit
        return {"fit": fit._asdict(), "log_z": float(case.part.log_z())}

    def score(self, name: str, prepared: Record) -> Record:
        self._start_afresh()
        case = generate(int(name), self.is_hard)
        fit = Fit(**prepared["fit"])
        exact = prepared["log_z"]
        arguments = case.part.model, jax.random.key(case.seed + 1), fit
        with precision(case.dtype):
            result, record = observe(lambda: WAYS[case.way].call(*arguments))
            if jaxnc.Flag.DRAWS_REPAIRED in result.status and not self.verdicts_only:
                plain = observe(lambda: with_draws(*arguments, method=jaxnc.WarpIII()))[0]
                # The plain bridge's own error bar may be wide, so it is held to the default's.
                close = abs(float(plain.log_z) - exact) < 2 * max(record["stderr"], 0.01)
                record["needless_repair"] = bool(plain.ok) and close
        return (
            record
            | judge(result, exact)
            | {"nuts_seconds": None if self.verdicts_only else fit.nuts_seconds}
        )
