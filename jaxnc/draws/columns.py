"""Putting columns such as `beta[0]`, `beta[0,1]` or Stan's `beta.1` back together."""

import math
import re
from collections.abc import Hashable, Mapping

import numpy as np

from jaxnc.core.types import Labels, LabelsBySite
from jaxnc.draws.containers import CHAIN_COLUMNS, are_labels
from jaxnc.draws.labels import aligned

_INDEXED = re.compile(r"(.+?)(?:\[(.*)\]|((?:\.\d+)+))")
_BOOKKEEPING = re.compile(r".*__|Unnamed: \d+|level_\d|\.draw|\.iteration|lp|log_prob|")
# These may also be the names of parameters.
_COUNTERS = "index", "draw", "iteration", "step", *CHAIN_COLUMNS

Columns = Mapping[Hashable, np.ndarray]


def without_bookkeeping(columns: Columns) -> dict[Hashable, np.ndarray]:
    """The columns that are neither counters nor a sampler's own statistics."""
    return {
        name: values
        for name, values in columns.items()
        if not _BOOKKEEPING.fullmatch(str(name)) and not (name in _COUNTERS and are_labels(values))
    }


def _assemble(name: str, entries: dict[tuple[str, ...], np.ndarray], wanted: Labels) -> np.ndarray:
    # Numbers are sorted, whether they count from 0 or 1. Others keep their order.
    axes = [list(dict.fromkeys(labels)) for labels in zip(*entries, strict=False)]
    axes = [sorted(axis, key=int) if all(map(str.isdigit, axis)) else axis for axis in axes]
    shape = tuple(map(len, axes))
    if math.prod(shape) != len(entries) or len(set(map(len, entries))) > 1:
        raise ValueError(
            f"The {len(entries)} columns of {name!r} do not fill an array of shape {shape}. Keep "
            "a column for every entry."
        )
    labels = (tuple(map(list.__getitem__, axes, index)) for index in np.ndindex(shape))
    values = np.stack([entries[label] for label in labels], axis=-1).reshape(-1, *shape)
    return aligned(values, tuple((None, tuple(axis)) for axis in axes), wanted)


def grouped(
    columns: Columns, wanted: tuple[str, ...] | None = None, known: LabelsBySite | None = None
) -> dict[Hashable, np.ndarray]:
    """The columns, with the entries of each array (or of the `wanted` ones) stacked."""
    whole: dict[Hashable, np.ndarray] = {}
    entries: dict[str, dict[tuple[str, ...], np.ndarray]] = {}
    for name, values in columns.items():
        match = _INDEXED.fullmatch(str(name))
        if match and match[1] not in columns and (wanted is None or match[1] in wanted):
            labels = match[3][1:].split(".") if match[3] else match[2].replace("][", ",").split(",")
            entries.setdefault(match[1], {})[tuple(map(str.strip, labels))] = values
        else:
            whole[name] = values
    return whole | {
        name: _assemble(name, found, (known or {}).get(name, ())) for name, found in entries.items()
    }


def as_matrix(columns: Columns) -> np.ndarray:
    """One array: the only one that the columns make up, or else all of them side by side."""
    arrays = list(grouped(columns).values())
    return arrays[0] if len(arrays) == 1 else np.column_stack(list(columns.values()))
