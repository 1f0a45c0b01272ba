"""Running a study from its config, and resuming it."""

import contextlib
import functools
import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PRNGKeyArray

from jaxnc.auto.batch.compiled import by_key, bytes_per_replicate
from jaxnc.auto.batch.runner import NUM_PILOTS, Runner
from jaxnc.core.methods import Method
from jaxnc.core.types import Point, Record
from jaxnc.runtime.control import progress_bar
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.studies.building import build_method, build_problem
from jaxnc.studies.config import Cell, StudyError, cells_of, read_config
from jaxnc.studies.experiments import Experiment, as_experiment, as_row
from jaxnc.studies.files import exclusively
from jaxnc.studies.outputs import format_summary, write_outputs
from jaxnc.studies.planned import Planned
from jaxnc.studies.store import Store

_SECONDS_BETWEEN_SAVES = 2.0
Replicate = Callable[[PRNGKeyArray], Point]


class _Job(NamedTuple):
    """One replicate of a cell, and how the batch runner is to treat its calls of the default."""

    replicate: Replicate
    num_pilots: int = NUM_PILOTS
    retry: bool = True


def _job(cell: Cell, experiment: Experiment, method: Method | Planned | None) -> _Job:
    given = method.default() if isinstance(method, Planned) else method
    run = lambda key: as_row(experiment.run(key, given, cell.num_draws), experiment.truth)
    return _Job(run, method.num_pilots, method.retry) if isinstance(method, Planned) else _Job(run)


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


def _run_cell(store: Store, index: int, job: _Job, config: Record, start: int, label: str) -> None:
    total = config["replicates"]
    pending = []
    saved_at = time.monotonic()
    # Every cell gets the same keys, so methods are compared on the same draws.
    key = jax.random.key(config["seed"])
    pilots = np.arange(min(total, job.num_pilots))
    runner = Runner(key, by_key(job.replicate), pilots, config.get("batch_size"))
    batches = runner.batches(total)
    try:
        with progress_bar(total - start, label) as advance:
            firsts = range(start, total, batches.size)
            began = time.perf_counter()
            for first, table in zip(firsts, batches.stream(range(start, total)), strict=True):
                # Each member is mended alone, so that a resumed study gives the same numbers.
                for row in runner.doubted(table).tolist() if job.retry else ():
                    runner.mend(table, row, first + row)
                batch = table.outputs
                size = len(batch["estimate"])
                pending.append(
                    batch | {"seconds": np.full(size, (time.perf_counter() - began) / batches.size)}
                )
                began = time.perf_counter()
                advance(size)
                if (
                    jax.process_index() == 0
                    and time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES
                ):
                    store.save(index, start, pending)
                    start = first + size
                    pending = []
                    saved_at = time.monotonic()
    finally:  # also after Ctrl-C
        if pending and jax.process_index() == 0:
            store.save(index, start, pending)


def _replicates_done(store: Store, config: Record, num_cells: int) -> np.ndarray:
    store.check(config)
    return np.array([len(store.load(i)["estimate"]) for i in range(num_cells)], np.int32)


def run_study(
    config_path: str | Path,
    output: str | Path | None = None,
    *,
    quick: bool = False,
    overwrite: bool = False,
    report: Callable[[str], object] = print,
) -> list[Record]:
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
    cells = cells_of(config)
    leads = jax.process_index() == 0
    with (
        jax.enable_x64(config["precision"] == "float64"),
        surface_host_errors(),
        contextlib.ExitStack() as held,
    ):
        methods = [build_method(cell.method, path.parent) for cell in cells]
        problem = functools.cache(lambda text: build_problem(json.loads(text), path.parent))
        try:
            experiments = [as_experiment(problem(json.dumps(cell.problem))) for cell in cells]
        except TypeError as error:
            raise StudyError(str(error)) from error
        job = functools.cache(lambda i: _job(cells[i], experiments[i], methods[i]))
        done = np.zeros(len(cells), np.int32)
        if not overwrite:
            done = _replicates_done(store, config, len(cells))
        for index in np.flatnonzero(done < config["replicates"]).tolist():
            _check_runs(cells[index], job(index).replicate)
        if leads:
            if not held.enter_context(exclusively(store.folder)):
                report(f"{store.folder} cannot be locked. Start no other run on it.")
            if overwrite:
                store.clear()
            # Another run may have got further before the lock was taken.
            done = _replicates_done(store, config, len(cells))
            store.begin(config)
            changes = store.version_changes()
            if changes:
                report(
                    f"This study was run with other versions: {', '.join(changes)}. study.json "
                    "lists the batches that later versions add."
                )
        if jax.process_count() > 1:
            done = np.asarray(multihost_utils.broadcast_one_to_all(done))
        for index in np.flatnonzero(done < config["replicates"]).tolist():
            label = " ".join(f"{k}={v}" for k, v in cells[index].labels.items()).removeprefix(
                "method="
            )
            if leads:
                report(
                    f"[{index + 1}/{len(cells)}] {label}"
                    + (f", resuming at {done[index]}" if done[index] else "")
                )
            _run_cell(store, index, job(index), config, int(done[index]), label)
        if not leads:
            return []
        rows = write_outputs(store, cells, report)
    report(
        f"{format_summary(rows)}\n{config['replicates']:,} replicates each. "
        f"The results are in {store.folder}"
    )
    return rows
