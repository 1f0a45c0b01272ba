"""A Stan model with its data, through jaxnc's own entry point or through BridgeStan."""

import abc
import ctypes
import enum
import re
import threading
import weakref
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxnc.core.types import Rows

# Stan keeps one tape of derivatives for all threads.
_LOCK = threading.RLock()
_BROKEN = 2


class Task(enum.IntEnum):
    """What to work out for each row, numbered as in `entry.cpp`. A gradient follows its value."""

    VALUE = 0
    VALUE_WITHOUT_JACOBIAN = 1
    GRADIENT = 2
    CONSTRAIN = 3
    UNCONSTRAIN = 4


class Binding(abc.ABC):
    """Rows in Stan's own order.

    Attributes:
        names: The entries of the parameters, such as `beta.2`.
        free_names: Those of their unconstrained images.
        message: The reason for the last rejection.
    """

    names: list[str]
    free_names: list[str]
    message = ""

    @abc.abstractmethod
    def _fill(self, task: Task, rows: Rows, found: Rows, outcomes: Rows) -> None: ...

    def map(self, task: Task, rows: Rows) -> tuple[Rows, Rows]:
        """The results, and which rows Stan rejected. Those and any with NaN get NaN."""
        dim = len(self.free_names)
        usable = np.isfinite(rows).all(axis=1)
        width = {Task.GRADIENT: 1 + dim, Task.CONSTRAIN: len(self.names), Task.UNCONSTRAIN: dim}
        found = np.full((len(rows), width.get(task, 1)), np.nan)
        rejected = ~usable & False
        own = found[usable]
        outcomes = np.zeros(usable.sum(), np.int8)
        with _LOCK:
            self._fill(task, np.ascontiguousarray(rows[usable], float), own, outcomes)
        if np.any(outcomes == _BROKEN):
            raise ValueError(
                f"The Stan program failed. Check its sizes and indices: {self.message}"
            )
        own[outcomes > 0] = np.nan
        found[usable] = own
        rejected[usable] = outcomes > 0
        return found, rejected


class OwnBinding(Binding):
    """A library that `build` made, from a program with these `lines`."""

    def __init__(self, path: Path, data: str, seed: int, lines: Sequence[str]) -> None:
        self._lines = lines
        try:
            self._library = library = ctypes.CDLL(str(path))
        except OSError as error:
            raise RuntimeError(
                f"The Stan model was built, but cannot be loaded: {error}. Activate the "
                f"environment that holds CmdStan, and delete {path} to have it built again."
            ) from error
        library.jaxnc_text.restype = ctypes.c_char_p
        library.jaxnc_new.restype = ctypes.c_void_p
        with _LOCK:
            self._model = ctypes.c_void_p(library.jaxnc_new(data.encode(), ctypes.c_uint(seed)))
            if not self._model:
                raise ValueError(
                    f"Stan does not take these data: {self._text()}\nPass all that the data block "
                    "declares, in those sizes, as a dict or the path of a JSON file."
                )
            weakref.finalize(self, library.jaxnc_delete, self._model)
            self.names, self.free_names = self._names(True), self._names(False)

    def _text(self) -> str:
        text = self._library.jaxnc_text().decode(errors="replace")
        # Stan counts the lines of its own copy, so the statement itself is shown.
        statement = lambda place: f"(at `{self._lines[int(place[1]) - 1].strip()}`)"
        return re.sub(r"\(in 'model.stan', line (\d+),[^)]*\)", statement, text)

    def _names(self, constrained: bool) -> list[str]:
        self._library.jaxnc_names(self._model, ctypes.c_bool(constrained))
        return self._text().split()

    def _fill(self, task: Task, rows: Rows, found: Rows, outcomes: Rows) -> None:
        self._library.jaxnc_map(
            self._model, int(task), *rows.shape, rows.ctypes, found.shape[1], found.ctypes,
            outcomes.ctypes,
        )  # fmt: skip
        if outcomes.any():
            self.message = self._text()


class HeldBinding(Binding):
    """Another as a function of some parameters, with the rest at zero in unconstrained space."""

    def __init__(self, whole: Binding, kept: Collection[str]) -> None:
        self._whole = whole
        is_kept = lambda names: np.array([x.partition(".")[0] in kept for x in names], bool)
        self._own = is_kept(whole.names)
        self._free = is_kept(whole.free_names)
        self.names = np.array(whole.names)[self._own].tolist()
        self.free_names = np.array(whole.free_names)[self._free].tolist()

    def _fill(self, task: Task, rows: Rows, found: Rows, outcomes: Rows) -> None:
        whole = np.zeros((len(rows), len(self._free)))
        if task is Task.UNCONSTRAIN:
            whole = self._whole.map(Task.CONSTRAIN, whole)[0]
        whole[:, self._own if task is Task.UNCONSTRAIN else self._free] = rows
        results, outcomes[:] = self._whole.map(task, whole)
        columns = {
            Task.GRADIENT: np.append(True, self._free),
            Task.CONSTRAIN: self._own,
            Task.UNCONSTRAIN: self._free,
        }
        found[:] = results[:, columns.get(task, slice(None))]
        self.message = self._whole.message


class BridgeStanBinding(Binding):
    """A `bridgestan.StanModel`. It does not tell a rejection from other errors."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.names = model.param_names()
        self.free_names = model.param_unc_names()

    def _fill(self, task: Task, rows: Rows, found: Rows, outcomes: Rows) -> None:
        model = self._model
        function = {
            Task.VALUE: lambda x: model.log_density(x, propto=False),
            Task.VALUE_WITHOUT_JACOBIAN: lambda x: model.log_density(
                x, propto=False, jacobian=False
            ),
            Task.GRADIENT: lambda x: np.append(*model.log_density_gradient(x, propto=False)),
            Task.CONSTRAIN: model.param_constrain,
            Task.UNCONSTRAIN: model.param_unconstrain,
        }[task]
        for index, row in enumerate(rows):
            try:
                found[index] = function(row)
            except RuntimeError as error:
                outcomes[index] = 1
                self.message = str(error)
