"""A CmdStanPy fit, its CSV files, or their folder."""

import csv
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxnc.readers.run import Run, is_from

_QUESTION = (
    "Its lp__ lacks the constants of ~ statements, and holds a Jacobian. Pass "
    "Target.from_stan(program, data) as the target."
)
# A row that begins with a spreadsheet's error, such as #N/A or #NAME?, is no comment.
_COMMENT = re.compile('"?#(?![A-Z]+[/!?])')
# Every method of CmdStan writes a column of its own, such as lp__ or log_p__.
_OWN_COLUMN = re.compile(r"\w__\b")
_SEPARATOR = re.compile(r"[,;\t]")


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def recognises(source: object) -> bool:
    is_list = isinstance(source, list | tuple) and len(source) > 0 and all(map(_is_path, source))
    return is_list or _is_path(source) or is_from(source, "cmdstanpy")


def _table(path: Path) -> tuple[tuple[str, ...], np.ndarray]:
    """The columns of one file, and its rows after any warm-up.

    CmdStanPy 2 reads a CSV file only with a JSON file beside it, which CmdStan need not write.
    """
    is_csv = path.suffix.lower() == ".csv"
    lines = path.read_text("utf-8-sig", "replace").splitlines() if is_csv else []
    own = [i for i, line in enumerate(lines) if line.strip(' ,;"') and not _COMMENT.match(line)]
    separator = own and _OWN_COLUMN.search(lines[own[0]]) and _SEPARATOR.search(lines[own[0]])
    if not separator:
        raise TypeError(
            f"The draws are a path, {str(path)!r}, and only CmdStan's CSV files are read from one. "
            "Their first row that is no comment names columns such as lp__. "
            "Open other files with their own library, or with pandas, and pass what it returns."
        )
    start = next((i for i, x in enumerate(lines) if "Adaptation terminated" in x), own[0])
    kept = [lines[own[0]], *(lines[i] for i in own if i > start)]
    names, *rows = csv.reader(kept, delimiter=separator[0], skipinitialspace=True)
    if any(len(row) != len(names) for row in rows):
        raise ValueError(f"Some row of {path} is cut short, or has too many cells. Remove it.")
    named = [place for place, name in enumerate(names) if name.strip()]
    try:
        # A spreadsheet that parts its cells by semicolons writes decimal commas.
        numbers = np.array([[row[x].replace(",", ".") for x in named] for row in rows], float)
    except ValueError as error:
        raise ValueError(f"Some row of {path} holds text, and {error}. Mend it.") from error
    return tuple(names[x].strip() for x in named), numbers.reshape(len(rows), len(named))


def _from_files(source: Any) -> Run:
    paths = [*map(Path, [source] if _is_path(source) else source)]
    paths = [
        file for x in paths for file in (sorted(x.glob("*.[cC][sS][vV]")) if x.is_dir() else [x])
    ]
    tables = list(map(_table, paths))
    if len({names for names, _ in tables}) != 1:
        raise ValueError(f"{source} does not hold the files of one fit. List those of its chains.")
    columns = dict(zip(tables[0][0], np.vstack([rows for _, rows in tables]).T, strict=True))
    num_chains = len(tables) if len({len(rows) for _, rows in tables}) == 1 else 1
    return Run("CmdStan", columns, num_chains, question=_QUESTION)


def read(source: Any) -> Run:
    if not is_from(fit := source, "cmdstanpy"):
        return _from_files(source)
    kind = type(fit).__name__
    if kind not in ("CmdStanMCMC", "CmdStanVB", "CmdStanLaplace", "CmdStanPathfinder"):
        raise TypeError(f"A {kind} holds no draws of the posterior. Pass what sample() returns.")
    # It leaves out saved warm-up. The target picks its parameters from among the variables.
    draws = fit.stan_variables(**{"mean": False} if kind == "CmdStanVB" else {})
    return Run("CmdStan", draws, getattr(fit, "chains", 1), question=_QUESTION)
