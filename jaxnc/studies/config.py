"""Reading and checking a study's TOML file."""

import dataclasses
import difflib
import itertools
import json
import math
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxnc.core.types import Record
from jaxnc.studies.summary import Summary

CONFIG_VERSION = 1
STANDARD_COLUMNS = ("estimate", "stderr", "truth", "ok", "status", "num_evaluations", "seconds")
# A grid key with one of these names gets a prefix in the tables.
_TAKEN = {
    *STANDARD_COLUMNS,
    *("method", "replicate", "format_version"),
    *(field.name + end for field in dataclasses.fields(Summary) for end in ("", "_error")),
}
MAX_CELLS = 1000
MAX_ROWS = 10_000_000
MAX_DRAWS = 10_000_000
_DEFAULTS = {
    "format_version": CONFIG_VERSION,
    "seed": 0,
    "num_draws": 0,
    "precision": "float64",
    "methods": [{}],
}
_KEYS = (*_DEFAULTS, "replicates", "problem", "batch_size", "quick", "description")
# Methods whose own option is called num_draws. For the others it overrides the study's.
_OWN_DRAWS = ("PriorMonteCarlo", "SteppingStone")
_QUICK_KEYS = ("replicates", "num_draws", "problem", "methods")
_LARGEST = {
    "dim": 5000,
    "size": 1000,
    "num_terms": 2000,
    "num_components": 10_000,
    "max_evaluations": 10**12,
}
_LARGEST_BY_DEFAULT = 10**8
_MOST_NESTING = 32


class StudyError(ValueError):
    """A study cannot start or go on. The message is one line, with the remedy."""


def check_name(kind: str, name: object, known: Collection[str]) -> None:
    """Raise, with the likeliest correction, unless `name` is one of `known`."""
    if isinstance(name, str) and name in known:
        return
    lowered = {each.lower(): each for each in known}
    close = difflib.get_close_matches(str(name).lower(), lowered, 1)
    hint = (
        f"Did you mean {lowered[close[0]]!r}?"
        if close
        else f"Choose from: {', '.join(sorted(known))}."
    )
    raise StudyError(f"Unknown {kind} {name!r}. {hint}")


def _parse(path: Path) -> Record:
    try:
        content = tomllib.loads(path.read_text(json.detect_encoding(path.read_bytes())))
    except OSError as error:
        raise StudyError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise StudyError(
            f"{path} is not Unicode text (byte {error.start}). Save it as UTF-8."
        ) from error
    except tomllib.TOMLDecodeError as error:
        raise StudyError(f"{path} is not valid TOML: {error}.") from error
    except RecursionError:
        raise StudyError(f"{path} nests its values too deeply. Flatten them.") from None
    except ValueError as error:  # Python refuses to read thousands of digits.
        raise StudyError(f"{path} holds an integer that is far too long. Shorten it.") from error
    _check_plain(path, content)
    return content


def _check_plain(path: Path, value: object, depth: int = 0) -> None:
    if depth > _MOST_NESTING:
        raise StudyError(f"{path} nests its values too deeply. Flatten them.")
    if isinstance(value, int) and abs(value) >= 2**64:
        raise StudyError(f"{path} holds an integer of more than 64 bits. Shorten it.")
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _check_plain(path, inner, depth + 1)


def _whole(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value // 1:
        raise StudyError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise StudyError(f"{name} is {value:,}, but must be from {least} to the limit of {most:,}.")
    return int(value)


def _check_sizes(name: str, value: object) -> None:
    if isinstance(value, dict):
        for key, inner in value.items():
            _check_sizes(key, inner)
    elif isinstance(value, list):
        for inner in value:
            _check_sizes(name, inner)
    elif (
        isinstance(value, int)
        and name != "seed"
        and value > (most := _LARGEST.get(name, _LARGEST_BY_DEFAULT))
    ):
        raise StudyError(f"{name} is {value:,}, which is above the limit of {most:,}.")


def _grid_of(where: str, table: Any) -> dict[str, list[Any]]:
    if not isinstance(table, dict):
        raise StudyError(
            f'{where} must be a table with a name, such as name = "...", not {table!r}.'
        )
    grid = table.get("grid", {})
    if not isinstance(grid, dict) or not all(
        isinstance(values, list) and values for values in grid.values()
    ):
        raise StudyError(f"The grid of {where} must give a list of values for each option.")
    both = set(grid) & set(table)
    if both:
        raise StudyError(f"{where} sets {sorted(both)[0]} both alone and in its grid. Keep one.")
    return grid


def _expand(table: Record) -> list[tuple[Record, Record]]:
    """For each point of a table's grid: all its settings, and those that vary."""
    grid = table.get("grid", {})
    fixed = {k: v for k, v in table.items() if k != "grid"}
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return [(fixed | point, point) for point in points]


@dataclasses.dataclass(frozen=True)
class Cell:
    """One problem and one method, each with one choice of options."""

    problem: Record
    method: Record
    num_draws: int
    labels: Record


def cells_of(config: Record) -> list[Cell]:
    """Every combination that a checked config asks for."""
    cells = []
    for problem, problem_point in _expand(config["problem"]):
        for method, method_point in itertools.chain(*map(_expand, config["methods"])):
            label = method.pop("label", method.get("name", "default"))
            given = (
                config["num_draws"]
                if method.get("name") in _OWN_DRAWS
                else method.pop("num_draws", config["num_draws"])
            )
            num_draws = _whole("num_draws", given, 0, MAX_DRAWS)
            varying = {
                f"problem_{k}" if k in {*method_point, *_TAKEN} else k: v
                for k, v in problem_point.items()
            } | {f"method_{k}" if k in _TAKEN else k: v for k, v in method_point.items()}
            labels = {
                k: v if isinstance(v, str | int | float) else str(v) for k, v in varying.items()
            }
            cells.append(Cell(problem, method, num_draws, {"method": str(label)} | labels))
    return cells


def read_config(path: Path, *, quick: bool = False) -> Record:
    """The settings that decide a study's numbers, with defaults filled in and sizes checked."""
    given = _parse(path)
    version = _whole("format_version", given.get("format_version", CONFIG_VERSION), 1, 10**6)
    if version != CONFIG_VERSION:
        raise StudyError(
            f"{path} has format_version {version!r}; this jaxnc reads {CONFIG_VERSION}. "
            "Upgrade jaxnc."
        )
    for key in given:
        check_name("key", key, _KEYS)
    overrides = given.pop("quick", {"replicates": 4})
    if not isinstance(overrides, dict):
        raise StudyError("quick must be a table of smaller settings, under [quick].")
    for key in overrides:
        check_name("key in [quick]", key, _QUICK_KEYS)
    config: Record = _DEFAULTS | given | (overrides if quick else {})
    config.pop("description", None)
    for key, example in (
        ("replicates", "replicates = 1000"),
        ("problem", '[problem] with name = "funnel"'),
    ):
        if key not in config:
            raise StudyError(
                f"{path} has no {key}. Add, for example, {example}, above the first [[methods]]."
            )
    if not isinstance(config["methods"], list) or not config["methods"]:
        raise StudyError("Write each method as its own [[methods]] table, with double brackets.")
    check_name("precision", config["precision"], ("float32", "float64"))
    limits = {
        "seed": (0, 2**31 - 1),
        "replicates": (1, MAX_ROWS),
        "num_draws": (0, MAX_DRAWS),
        "batch_size": (1, 10**5),
    }
    config |= {key: _whole(key, config[key], *limits[key]) for key in limits if key in config}
    size = lambda where, table: math.prod(map(len, _grid_of(where, table).values()))
    num_cells = size("[problem]", config["problem"]) * sum(
        size("[[methods]]", table) for table in config["methods"]
    )
    if num_cells > MAX_CELLS or num_cells * config["replicates"] > MAX_ROWS:
        raise StudyError(
            f"The study has {num_cells:,} combinations of {config['replicates']:,} replicates; "
            "the limits are "
            f"{MAX_CELLS:,} combinations and {MAX_ROWS:,} replicates in all. Split it."
        )
    _check_sizes("", [config["problem"], config["methods"]])
    return config
