"""What the verbs return."""

import dataclasses
import html
import inspect
import warnings
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxnc.core.conditions import Condition, from_stored_notes
from jaxnc.core.status import ReliabilityWarning, Status, nan_status
from jaxnc.core.types import AnyArray, Diagnostics, Record
from jaxnc.numerics.arrays import namespace
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.extras import require

DICT_FORMAT_VERSION = 1
# Strict JSON has no such numbers. `float` reads these strings.
NON_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
# Smaller errors, as of a probability near 0 or 1, are written with an exponent.
_MOST_DECIMALS = 7

AnyResult = TypeVar("AnyResult", bound="Result")
AnyEstimate = TypeVar("AnyEstimate", bound="Estimate")


def count(value: ArrayLike) -> Int[Array, ""]:
    """An evaluation count in the widest integer type that is switched on."""
    if isinstance(value, jax.Array) and jax.typeof(value).dtype == jnp.result_type(int):
        return value
    largest = jnp.iinfo(jnp.result_type(int)).max // 128 * 127
    xp = namespace(value)
    return xp.asarray(xp.minimum(xp.asarray(value, float), float(largest)), jnp.result_type(int))


def with_error(value: ArrayLike, stderr: ArrayLike) -> str:
    """`value ± stderr`, to two significant digits of the error."""
    number = float(np.asarray(value))
    error = float(np.asarray(stderr))
    digits = max(int(1 - np.floor(np.log10(error))), 0) if 0 < error < np.inf else 4
    if digits <= _MOST_DECIMALS:
        return f"{number:.{digits}f} ± {error:.{digits}f}"
    written = f"{number:.3g}" if abs(number) < 1e-4 else f"{number:.{_MOST_DECIMALS}f}"
    return f"{written} ± {error:.1e}"


def plain(tree: PyTree) -> PyTree:
    """Arrays as nested lists that strict JSON can hold."""

    def listed(leaf: ArrayLike) -> PyTree:
        values = np.asarray(leaf)
        if values.dtype.kind != "f" or np.isfinite(values).all():
            return values.tolist()
        return jax.tree.map(lambda number: NON_FINITE.get(str(number), number), values.tolist())

    return jax.tree.map(listed, tree)


class Result(eqx.Module):
    """The base of every result.

    Attributes:
        status: The reasons for any doubt, with remedies.
        diagnostics: Arrays by name; each method documents its own.
        notes: Remarks that hold for every replicate.
        conditions: The improper priors and fixed sites on which the value depends, as data.
    """

    status: Status = eqx.field(kw_only=True)
    diagnostics: Diagnostics = eqx.field(kw_only=True, default_factory=dict)
    notes: tuple[str, ...] = eqx.field(kw_only=True, static=True, default=())
    conditions: tuple[Condition, ...] = eqx.field(kw_only=True, static=True, default=())

    # The attributes that `to_dict` and `to_frame` export.
    _exported: ClassVar[tuple[str, ...]] = ()

    def __setstate__(self, state: Record) -> None:
        """A pickle of an earlier release lacks the fields that came later."""
        later = {x.name: None for x in dataclasses.fields(self) if x.default is None}
        vars(self).update(later | {"conditions": from_stored_notes(state["notes"])} | state)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """False where `status` gives a reason not to trust the result."""
        return self.status.ok

    def to_dict(self) -> Record:
        """Plain Python numbers, strings, lists and dicts, which `jaxnc.from_dict` reads back.

        For strict JSON, numbers that are not finite become "NaN", "Infinity" and "-Infinity".
        """
        content = {name: getattr(self, name) for name in self._exported}
        content |= {"ok": self.ok, "status": self.status.code, "diagnostics": self.diagnostics}
        return plain(content) | {
            "flags": [flag.name for flag in self.status.flags],
            "notes": list(self.notes),
            "conditions": [vars(x) | {"shape": list(x.shape)} for x in self.conditions],
            "format_version": DICT_FORMAT_VERSION,
        }

    def to_frame(self) -> Any:
        """A pandas frame with a row for each replicate and a column for each scalar."""
        return require("pandas", "frames").DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {name: getattr(self, name) for name in self._exported}
        columns |= {"ok": self.ok, "status": self.status.code, "flags": self.status._words()}
        columns |= {k: v for k, v in self.diagnostics.items() if k not in columns}
        batch = self.status.code.shape
        return {
            name: np.ravel(value)
            for name, value in columns.items()
            if (eqx.is_array(value) or isinstance(value, str)) and np.shape(value) == batch
        }

    def _headline(self) -> str:
        raise NotImplementedError

    def __str__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.status.code):
            return eqx.tree_pformat(self)
        lines = [self._headline()]
        if not np.all(self.ok) and self.ok.ndim == 0:
            lines.append("NOT RELIABLE")
        if self.status.flags:
            lines += [f"  {line}" for line in str(self.status).splitlines()]
        return "\n".join(lines + [f"  {note}" for note in self.notes])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'


class Estimate(Result):
    """A result that is one number with an error bar.

    Attributes:
        stderr: The standard error, rounding included.
        num_evaluations: Evaluations of the target; one with its gradient counts once.
    """

    stderr: Float[AnyArray, "*batch"] = eqx.field(kw_only=True)
    num_evaluations: Int[AnyArray, "*batch"] = eqx.field(kw_only=True, converter=count)
    method_names: tuple[str, ...] = eqx.field(kw_only=True, static=True, default=("custom",))
    method_index: Int[AnyArray, "*batch"] = eqx.field(
        kw_only=True, default_factory=lambda: jax.device_put(np.int32(0))
    )

    _label: ClassVar[str]

    @property
    def value(self) -> Float[Array, "*batch"]:
        """The estimate, whatever this kind of result calls it."""
        return getattr(self, self._exported[0])

    @property
    def method(self) -> Any:
        """The name of the method that gave the estimate; an array of names for a batch."""
        names = np.asarray(self.method_names)[np.asarray(self.method_index)]
        return names if names.ndim else str(names)

    def _headline(self) -> str:
        values = np.asarray(self.value)
        errors = np.asarray(self.stderr)
        methods = ", ".join(np.unique(self.method))
        cost = f"{methods}; {np.mean(np.asarray(self.num_evaluations)):,.0f} evaluations"
        if values.ndim == 0:
            return f"{self._label} = {with_error(values, errors)}  ({cost})"
        finite = np.isfinite(values)
        text = f"{self._label}: {values.size} estimates, {np.count_nonzero(self.ok)} ok"
        if not finite.all():
            text += f", {np.count_nonzero(~finite)} not finite"
        if finite.any():
            text += (
                f"; mean {values[finite].mean():.4f}, spread {values[finite].std():.2g}, "
                f"median stderr {np.median(errors[finite]):.2g}"
            )
        return f"{text}  ({cost} each)"


class Evidence(Estimate):
    """A log normalising constant.

    Attributes:
        log_z: The estimate of log Z.
    """

    log_z: Float[AnyArray, "*batch"]

    _label: ClassVar[str] = "log Z"
    _exported: ClassVar[tuple[str, ...]] = ("log_z", "stderr", "num_evaluations", "method")


class Ratio(Estimate):
    """A log ratio of two normalising constants.

    Attributes:
        log_ratio: The estimate of log(Z0/Z1).
    """

    log_ratio: Float[AnyArray, "*batch"]

    _label: ClassVar[str] = "log(Z0/Z1)"
    _exported: ClassVar[tuple[str, ...]] = ("log_ratio", "stderr", "num_evaluations", "method")


def credit(
    result: AnyEstimate,
    name: str,
    num_evaluations: ArrayLike,
    num_nan: ArrayLike,
    diagnostics: Diagnostics | None = None,
) -> AnyEstimate:
    """Record which method made `result`, at what cost, and how many NaN densities it met."""
    return dataclasses.replace(
        result,
        method_names=(name,),
        num_evaluations=count(num_evaluations),
        status=result.status | nan_status(num_nan, num_evaluations),
        diagnostics=result.diagnostics | {"num_nan": jnp.asarray(num_nan)} | (diagnostics or {}),
    )


def shared_fields(result: Estimate) -> Record:
    """Everything but the value, to build another kind of estimate from."""
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(Estimate)}


def as_ratio(result: Evidence) -> Ratio:
    """The same estimate, read as log(Z0/Z1)."""
    return Ratio(result.log_z, **shared_fields(result))


def as_evidence(result: Ratio) -> Evidence:
    """The same estimate, when the denominator is normalised."""
    return Evidence(result.log_ratio, **shared_fields(result))


def with_flags(result: AnyResult, status: Status) -> AnyResult:
    """`result`, with the flags of `status` added to its own."""
    return dataclasses.replace(result, status=result.status | status)


def warn_if_unreliable(result: Result) -> None:
    """Issue one `ReliabilityWarning` if `ok` is known false, or the user's draws mislead."""
    if is_traced(result):
        return
    misleading = [
        x for name, x in result.diagnostics.items() if name.startswith("draws_misleading")
    ]
    if not np.all(jax.device_get(result.status).ok) or np.any(misleading):
        warn_caller(str(result))


def warn_caller(message: str) -> None:
    """Issue a `ReliabilityWarning` at the first line outside this package."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxnc."):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
