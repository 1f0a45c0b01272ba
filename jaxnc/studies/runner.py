"""Running a study from its config, and resuming it."""

import contextlib
import functools
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from jaxnc import plots
from jaxnc.core.black_box import surface_host_errors
from jaxnc.core.control import progress_bar
from jaxnc.core.extras import require
from jaxnc.core.results import with_error
from jaxnc.core.tables import format_table
from jaxnc.studies.building import build_method, build_problem
from jaxnc.studies.config import Cell, StudyError, cells_of, read_config
from jaxnc.studies.experiments import Experiment, as_experiment, as_row
from jaxnc.studies.store import FORMAT_VERSION, Columns, Store, atomically
from jaxnc.studies.summary import mean_with_error, summarise_columns
from jaxnc.verbs.replicate import Batches, bytes_per_replicate

_SECONDS_BETWEEN_SAVES = 2.0
_STANDARD = ("estimate", "stderr", "truth", "ok", "status", "num_evaluations", "seconds")
_SHOWN = ("bias", "sd", "rmse", "coverage", "flagged")
Replicate = Callable[[PRNGKeyArray], Any]


@contextlib.contextmanager
def _precision(name: str) -> Iterator[None]:
    # `jax.enable_x64` holds for one thread only, and a black box is called on others.
    before = jax.config.values["jax_enable_x64"]
    jax.config.update("jax_enable_x64", name == "float64")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def _one_replicate(experiment: Experiment, method: Any, num_draws: int) -> Replicate:
    # Compiled, so that the traces for checking, sizing and running are one trace.
    return jax.jit(lambda key: as_row(experiment.run(key, method, num_draws), experiment.truth))


def _check_runs(cell: Cell, replicate: Replicate) -> None:
    """Trace a cell, so that any mistake in it shows before the first replicate runs."""
    try:
        needed = bytes_per_replicate(jax.random.key(0), replicate)
    except (TypeError, ValueError) as error:
        raise StudyError(f"{cell.labels['method']}: {' '.join(str(error).split())}") from error
    memory = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if hasattr(os, "sysconf")
        else math.inf
    )
    if needed > 2 * memory:
        raise StudyError(
            f"One replicate of {cell.labels['method']} needs about {needed / 2**30:,.0f} GB; the "
            f"limit is this machine's {memory / 2**30:,.0f} GB. Use fewer draws or dimensions."
        )


def _run_cell(
    store: Store, index: int, replicate: Replicate, config: dict[str, Any], start: int, label: str
) -> None:
    total, pending, saved_at = config["replicates"], [], time.monotonic()
    # Every cell gets the same keys, so methods are compared on the same draws.
    batches = Batches(jax.random.key(config["seed"]), replicate, total, config.get("batch_size"))
    try:
        with progress_bar(total - start, label) as advance:
            for first in range(start, total, batches.size):
                began = time.perf_counter()
                batch = batches.run(first, total)
                size = len(batch["estimate"])
                pending.append(
                    batch | {"seconds": np.full(size, (time.perf_counter() - began) / batches.size)}
                )
                advance(size)
                if (
                    jax.process_index() == 0
                    and time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES
                ):
                    store.save(index, start, pending)
                    start, pending, saved_at = first + size, [], time.monotonic()
    finally:  # also after Ctrl-C
        if pending and jax.process_index() == 0:
            store.save(index, start, pending)


def _summary_row(cell: Cell, columns: Columns) -> dict[str, Any]:
    summary = summarise_columns(columns, columns["truth"], float(np.sum(columns["seconds"])))
    row = cell.labels | summary.to_dict() | {"seconds": float(np.mean(columns["seconds"]))}
    for name in sorted(columns.keys() - _STANDARD):
        own = f"own_{name}" if name in row else name
        row[own], row[f"{own}_error"] = mean_with_error(columns[name].astype(float))
    return row


def _result_rows(cells: list[Cell], store: Store) -> Iterator[dict[str, Any]]:
    for index, cell in enumerate(cells):
        columns = store.load(index)
        for number, values in enumerate(zip(*(x.tolist() for x in columns.values()), strict=True)):
            yield (
                cell.labels
                | {"replicate": number, "format_version": FORMAT_VERSION}
                | dict(zip(columns, values, strict=True))
            )


def format_summary(rows: list[dict[str, Any]]) -> str:
    """The summary rows of a study as a table."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    labels = [
        n for n in names if any(n in list(row)[: list(row).index("num_replicates")] for row in rows)
    ]
    extras = sorted(
        n[:-6] for n in names[names.index("seconds") :] if n.endswith("_error") and n[:-6] in names
    )
    known = any(math.isfinite(row["bias"]) for row in rows)
    measures = [*(_SHOWN if known else ("mean", "sd", "flagged")), *extras]
    measure = lambda row, n: (
        with_error(row[n], row[f"{n}_error"]) if math.isfinite(row.get(n, math.nan)) else "-"
    )
    cells = [
        [
            *(str(row.get(name, "")) for name in labels),
            *(measure(row, name) for name in measures),
            str(row["num_failed"]),
            f"{row['evaluations']:.3g}",
            f"{row['precision_per_second']:.3g}",
        ]
        for row in rows
    ]
    return format_table([*labels, *measures, "failed", "evaluations", "precision/s"], cells)


def _write_outputs(
    store: Store, cells: list[Cell], report: Callable[[str], Any]
) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    extras: dict[str, None] = {}
    for index, cell in enumerate(cells):
        columns = store.load(index)
        rows.append(_summary_row(cell, columns))
        extras |= dict.fromkeys(columns)
    labels = list(dict.fromkeys(name for cell in cells for name in cell.labels))
    store.write_csv(
        "results.csv",
        list(dict.fromkeys([*labels, "replicate", *_STANDARD, *extras, "format_version"])),
        _result_rows(cells, store),
    )
    store.write_csv(
        "summary.csv", list(dict.fromkeys([*labels, *(name for row in rows for name in row)])), rows
    )
    if not (store.folder / "summary.png").exists():
        try:
            figure = require("matplotlib.figure", "plots").Figure(
                (7, 1.5 + 0.3 * len(rows)), layout="constrained"
            )
        except ImportError as error:
            report(f"No figure was drawn. {error}")
        else:
            plots.study(rows, ax=figure.subplots())
            with atomically(store.folder / "summary.png") as file:
                figure.savefig(file, format="png", dpi=130)
    return rows


def run_study(
    config_path: str | Path,
    output: str | Path | None = None,
    *,
    quick: bool = False,
    overwrite: bool = False,
    report: Callable[[str], Any] = print,
) -> list[dict[str, Any]]:
    """Run the study in a TOML file, or what is left of it, and return its summary rows.

    Args:
        config_path: The config file.
        output: The folder for its files. By default results/, then the config's name.
        quick: Whether to apply the config's [quick] table.
        overwrite: Whether to discard results that are in `output` already.
        report: Receives each line of progress, and the table.
    """
    path = Path(config_path)
    config = read_config(path, quick=quick)
    store = Store(Path(output or Path("results") / (path.stem + "-quick" * quick)))
    cells, leads = cells_of(config), jax.process_index() == 0
    with _precision(config["precision"]), surface_host_errors():
        methods = [build_method(cell.method, path.parent) for cell in cells]
        problem = functools.cache(lambda text: build_problem(json.loads(text), path.parent))
        try:
            experiments = [as_experiment(problem(json.dumps(cell.problem))) for cell in cells]
        except TypeError as error:
            raise StudyError(str(error)) from error
        if not overwrite:
            store.check(config)
        done = np.array(
            [0 if overwrite else len(store.load(i)["estimate"]) for i in range(len(cells))],
            np.int32,
        )
        if jax.process_count() > 1:
            done = np.asarray(multihost_utils.broadcast_one_to_all(done))
        left = {
            i: _one_replicate(experiments[i], methods[i], cell.num_draws)
            for i, cell in enumerate(cells)
            if done[i] < config["replicates"]
        }
        for index, replicate in left.items():
            _check_runs(cells[index], replicate)
        if leads:
            if overwrite:
                store.clear()
            store.begin(config)
        for index in list(left):
            label = " ".join(f"{k}={v}" for k, v in cells[index].labels.items()).removeprefix(
                "method="
            )
            if leads:
                report(
                    f"[{index + 1}/{len(cells)}] {label}"
                    + (f", resuming at {done[index]}" if done[index] else "")
                )
            _run_cell(store, index, left.pop(index), config, int(done[index]), label)
    if not leads:
        return []
    rows = _write_outputs(store, cells, report)
    report(
        f"{format_summary(rows)}\n{config['replicates']:,} replicates each. "
        f"The results are in {store.folder}"
    )
    return rows
