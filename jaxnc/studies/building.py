"""Turning the tables of a config into problems and methods."""

import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from jaxnc import bridge, importance, mcmc, multicanonical, proposals, saris, tempering
from jaxnc.auto.adaptive import AdaptiveImportance
from jaxnc.auto.method import Auto
from jaxnc.auto.nested import NestedLaplace
from jaxnc.core.methods import Method
from jaxnc.core.types import Record
from jaxnc.studies.config import StudyError, check_name
from jaxnc.studies.design import logistic_design
from jaxnc.studies.experiments import BUILT_IN
from jaxnc.studies.planned import Planned

_EXPORTS = [
    getattr(m, name)
    for m in (bridge, importance, multicanonical, saris, tempering)
    for name in m.__all__
]
METHODS: Record = {
    c.__name__: c
    for c in (Auto, AdaptiveImportance, NestedLaplace, *_EXPORTS)
    if inspect.isclass(c) and issubclass(c, Method)
}
_PARTS: Record = METHODS | {
    part.__name__: part
    for part in (
        proposals.EM,
        mcmc.RandomWalk,
        mcmc.HMC,
        mcmc.CrankNicolson,
        saris.q_path,
        saris.paper_schedule,
    )
}


def _import(name: str, folder: Path) -> Callable[..., PyTree]:
    module_name, _, attribute = name.partition(":")
    sys.path.extend(
        place for place in (str(folder.resolve()), str(Path.cwd())) if place not in sys.path
    )
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise StudyError(
            f"Cannot import {name!r}: {error}. Put the module beside the config file."
        ) from error
    check_name(
        f"function in {module_name}", attribute, [n for n in dir(module) if not n.startswith("__")]
    )
    return getattr(module, attribute)


def _build(kind: str, table: Record, known: Record, folder: Path) -> Any:
    options = dict(table)
    if "name" not in options:
        raise StudyError(
            f'Each {kind} needs a name = "...", but one has only {", ".join(options) or "nothing"}.'
        )
    name = options.pop("name")
    if not (isinstance(name, str) and ":" in name):
        check_name(kind, name, known)
    factory = known.get(name) or _import(name, folder)
    parameters = inspect.signature(factory).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in options:
            check_name(
                f"option of {name}",
                key,
                [*parameters, "grid", *(["label", "num_draws"] if kind == "method" else [])],
            )
    for key, value in options.items():
        if isinstance(value, dict) and "name" in value:
            options[key] = _build("part", value, _PARTS, folder)
        elif value == "none" and kind != "problem":  # TOML has no null
            options[key] = None
    try:
        return factory(**options)
    except (TypeError, ValueError) as error:
        raise StudyError(f"{name}: {' '.join(str(error).split())}") from error


def build_problem(table: Record, folder: Path) -> Any:
    """A built-in problem, or the user's own `module:function` called with the options."""
    return _build("problem", table, BUILT_IN | {"logistic_design": logistic_design}, folder)


def build_method(table: Record, folder: Path) -> Any:
    """A method by name, or None for the default."""
    return _build("method", table, METHODS | {"Plan": Planned}, folder) if table else None
