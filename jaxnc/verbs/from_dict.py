"""Reading back what `to_dict()` stored."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxnc.core.conditions import Condition, from_stored_notes
from jaxnc.core.results import DICT_FORMAT_VERSION, NON_FINITE, Estimate, Evidence, Ratio, Result
from jaxnc.core.samples import Samples
from jaxnc.core.status import Status
from jaxnc.core.types import Record
from jaxnc.fits.maximum import MaximumLikelihood
from jaxnc.fits.population import GroupComparison
from jaxnc.fits.prediction import CrossValidation
from jaxnc.fits.result import Fits
from jaxnc.multicanonical import StatisticDensity
from jaxnc.saris import LikelihoodRatioTest
from jaxnc.spaces.result import ModelSpace
from jaxnc.tilting import Tilt
from jaxnc.verbs.average import Average
from jaxnc.verbs.calibration import Calibration
from jaxnc.verbs.comparison import Comparison

# A dict does not name its kind. It is known by the entries that the kind exports.
_KINDS = (
    Fits,
    MaximumLikelihood,
    GroupComparison,
    CrossValidation,
    ModelSpace,
    Average,
    Calibration,
    Comparison,
    Tilt,
    StatisticDensity,
    LikelihoodRatioTest,
    Samples,
    Evidence,
    Ratio,
)


def _arrays(value: PyTree) -> PyTree:
    """Nested lists as NumPy arrays, which keep all their digits whatever JAX's precision is."""
    if isinstance(value, Mapping):
        return {name: _arrays(inner) for name, inner in value.items()}
    # Some JSON writers put null for a number that is not finite.
    number = lambda x: np.nan if x is None else float(x) if x in NON_FINITE.values() else x
    if not isinstance(value, tuple):
        try:
            array = np.array(jax.tree.map(number, value, is_leaf=lambda x: x is None))
        except ValueError:  # a list of arrays that differ in shape
            return list(map(_arrays, value))
        return array if array.dtype != object else list(map(_arrays, value))
    return tuple(map(_arrays, value))


def _hashable(name: object) -> object:
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def _fields(kind: type[Result], data: Record) -> Record:
    code: Any = np.asarray(data["status"], np.int32)
    fields: Record = {"status": Status(code), "traces": {}, "column_weights": None}
    for field in dataclasses.fields(kind):
        if (
            field.name not in ("status", "conditions", "evidence")
            and data.get(field.name) is not None
        ):
            read = _hashable if field.metadata.get("static") else _arrays
            fields[field.name] = read(data[field.name])
        elif field.name in kind._exported:
            fields[field.name] = np.array(np.nan)
    if "conditions" in data:
        stored = data["conditions"]
        fields["conditions"] = tuple(Condition(**x | {"shape": tuple(x["shape"])}) for x in stored)
    else:
        fields["conditions"] = from_stored_notes(fields.get("notes", ()))
    if issubclass(kind, Estimate):
        names, index = np.unique(data.get("method", "joint SARIS"), return_inverse=True)
        index = np.broadcast_to(index.reshape(code.shape) if len(names) > 1 else 0, code.shape)
        fields |= {"method_names": tuple(names.tolist()), "method_index": index.astype(np.int32)}
    if data.get("evidence"):
        fields["evidence"] = from_dict(data["evidence"])
    if kind is CrossValidation:
        fields["group_status"] = Status(fields["group_status"].astype(np.int32))
    if issubclass(kind, Calibration | Comparison | ModelSpace):
        # Dicts without each model's own status pass the doubts of all on to each.
        each: Any = fields.get(
            "model_status", np.broadcast_to(code[..., None], fields["log_z"].shape)
        )
        fields["model_status"] = Status(each.astype(np.int32))
    return {f.name: fields[f.name] for f in dataclasses.fields(kind) if f.name in fields}


def from_dict(data: Record) -> Any:
    """The result that `to_dict()` stored, from this release or an earlier one.

    A sampler's state, a fit's traces and the draws behind an estimate are not stored.

    Examples:
        >>> import json, jaxnc
        >>> text = json.dumps(jaxnc.tilt(np.arange(9.0), [4.5]).to_dict(), allow_nan=False)
        >>> round(float(from_dict(json.loads(text)).means[0]), 3)
        4.5
    """
    if not isinstance(data, Mapping):
        raise TypeError(
            f"from_dict takes what to_dict() returned, not {type(data).__name__}. Read a file "
            "with json.load first."
        )
    version = data.get("format_version")
    if isinstance(version, int) and version > DICT_FORMAT_VERSION:
        raise ValueError(
            f"This result has format version {version}; this jaxnc reads {DICT_FORMAT_VERSION}. "
            "Upgrade jaxnc."
        )
    kind = next((k for k in _KINDS if {*k._exported, "status"} <= data.keys()), None)
    if kind is None or version is None:
        raise ValueError(
            f"A dict with the entries {list(data)} is no stored result. Pass all that one "
            "result's to_dict() returned."
        )
    fields = _fields(kind, data)
    result = kind(**fields)
    if "num_evaluations" not in fields:
        return result
    # The constructor rounds a count to what JAX can hold.
    return eqx.tree_at(lambda r: r.num_evaluations, result, fields["num_evaluations"])
