"""`jaxnc benchmark`: the table on the screen, and in a file."""

import csv
import os
from pathlib import Path

import jax
import numpyro

from jaxnc.benchmark.measuring import Measurement, Request, RowFailed
from jaxnc.benchmark.rows import ROWS
from jaxnc.benchmark.schedule import Line, Outcome, Schedule
from jaxnc.benchmark.scoring import FEWEST_REPLICATES
from jaxnc.runtime.settings import usable_cores
from jaxnc.studies import StudyError

FORMAT_VERSION = 1
_COLUMNS = (
    "row", "work", "replicates", "first s", "per s", "CPU per s", "RMSE", "error/stderr",
    "flagged", "answers",
)  # fmt: skip
_LAYOUT = "{:19}{:36}{:>10}{:>9}{:>11}{:>11}{:>8}{:>14}{:>9}  {}"


def _verdict(outcome: Outcome) -> str:
    if isinstance(outcome, RowFailed):
        return f"FAILED: {outcome}"
    return "right" if outcome.score.passed else "WRONG"


def _rate(outcome: Outcome) -> str:
    return f"{outcome.rate:.1f}" if isinstance(outcome, Measurement) else ""


def _cells(line: Line) -> dict[str, str]:
    cells = dict.fromkeys(_COLUMNS, "") | {
        "row": line.name,
        "work": ROWS[line.name].work,
        "per s": _rate(line.own),
        "CPU per s": _rate(line.on_cpu or line.own),
        "answers": _verdict(line.own),
    }
    if line.on_cpu and _verdict(line.on_cpu) != "right":
        cells["answers"] += f"; on the CPU {_verdict(line.on_cpu)}"
    if isinstance(line.own, RowFailed):
        return cells
    return cells | {
        "replicates": str(line.own.replicates),
        "first s": f"{line.own.first_seconds:.1f}",
        "RMSE": f"{line.own.score.rmse:.4f}",
        "error/stderr": f"{line.own.score.error_ratio:.2f}",
        "flagged": f"{line.own.score.flagged:.1%}",
    }


def _check(names: list[str], replicates: int | None) -> None:
    for name in names:
        if name not in ROWS:
            raise StudyError(f"There is no row called {name}. Choose from {', '.join(ROWS)}.")
    if replicates is not None and replicates < FEWEST_REPLICATES:
        raise StudyError(
            f"--replicates is {replicates}, but a check takes {FEWEST_REPLICATES} or more."
        )


def benchmark(names: list[str], replicates: int | None, float64: bool, output: Path | None) -> int:
    """Print the rows, and return 1 if any failed or gave wrong answers."""
    _check(names, replicates)
    try:
        schedule = Schedule(Request(replicates, float64))
    except RowFailed as failure:
        raise StudyError(f"JAX could not start its default device: {failure}") from None
    setting = {
        "device": schedule.machine.description,
        "cores": str(usable_cores()),
        "precision": "float64" if float64 else "float32",
        "JAX": jax.__version__,
        "NumPyro": numpyro.__version__,
    }
    if output is not None:
        output.parent.mkdir(parents=True, exist_ok=True)
    print(", ".join(f"{name} {value}" for name, value in setting.items()), end="\n\n")
    print(_LAYOUT.format(*_COLUMNS), flush=True)
    lines = {}
    # Each row is saved as it comes, so that a run which is cut short keeps what it found.
    with open(output or os.devnull, "w", buffering=1, encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow([*_COLUMNS, *setting, "format_version"])
        for line in schedule.run(list(dict.fromkeys(names or ROWS))):
            lines[line.name] = line
            cells = _cells(line).values()
            print(_LAYOUT.format(*cells), flush=True)
            table.writerow([*cells, *setting.values(), FORMAT_VERSION])
    design, by_nuts = (lines[x].own if x in lines else None for x in ("design", "design-nuts"))
    if isinstance(design, Measurement) and isinstance(by_nuts, Measurement):
        print(f"\nThe design study ran at {design.rate / by_nuts.rate:,.0f} times NUTS's rate.")
    return int(any(_cells(line)["answers"] != "right" for line in lines.values()))
