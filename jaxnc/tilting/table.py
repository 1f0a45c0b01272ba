"""Arrays, dicts of columns, and pandas or polars frames, read and rebuilt in one way."""

import difflib
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxnc.runtime.batching import chunk_size_for
from jaxnc.runtime.control import is_traced

# A frame of pandas or Polars, a dict of columns, or an array. Neither library is required.
TableLike: TypeAlias = Any
# One column of such a table.
Column: TypeAlias = Any
# Numbers by column name, or in order.
ByColumn: TypeAlias = Any

# In bytes, as XLA wants on a CPU.
_ALIGNMENT = 64


def _is_frame(data: TableLike, library: str) -> bool:
    return hasattr(data, "columns") and any(
        c.__module__.startswith(library) for c in type(data).__mro__
    )


def _as_array(values: Column) -> Column:
    return values if isinstance(values, jax.Array) else np.asarray(values)


def columns_of(data: TableLike) -> dict[Hashable, Column]:
    """The columns by name; an array's are named by position."""
    if hasattr(data, "columns"):
        if len(set(data.columns)) < len(data.columns):
            raise ValueError(f"The column names {list(data.columns)} repeat. Make them unique.")
        data = {name: data[name] for name in data.columns}
    elif not isinstance(data, Mapping):
        array = _as_array(data)
        if array.ndim not in (1, 2):
            raise ValueError(f"data must have one row for each case, not shape {array.shape}.")
        data = {0: array} if array.ndim == 1 else dict(enumerate(array.T))
    lengths = {name: len(column) for name, column in data.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ValueError(f"data needs columns of one length above zero, but has {lengths}.")
    return dict(data)


def numeric(name: Hashable, column: Column) -> Column:
    """A column as a NumPy or JAX vector of numbers, or an error that names it."""
    if isinstance(column, jax.Array):
        values: Column = column
    elif hasattr(column, "isna") and getattr(column.dtype, "kind", "O") in "biuf":
        plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
    else:
        values = column.to_numpy() if hasattr(column, "to_numpy") else np.asarray(column)
    if values.dtype.kind == "O" and not any(isinstance(x, str | bytes) for x in values):
        values = np.array(
            [
                x if isinstance(x, int | float | np.number | np.bool_) else _number(x)
                for x in values
            ],
            float,
        )
    if values.dtype.kind not in "biufV" or values.ndim != 1:
        raise TypeError(
            f"The column {name!r} holds text or other things without a mean. Leave it out of "
            "means, or turn its categories into 0/1 columns."
        )
    if not is_traced(values) and (missing := np.count_nonzero(~np.isfinite(values))):
        raise ValueError(
            f"The column {name!r} has {missing} missing or infinite values. Drop or impute those "
            "rows, or leave the column out of means."
        )
    return values


def _number(value: Column) -> float:
    try:
        return float(value)
    except TypeError:
        return np.nan


def by_name(what: str, given: ByColumn, names: list[Hashable]) -> dict[Hashable, Column]:
    """`given`, a mapping or one value for each of `names`, as a dict in its own order."""
    if hasattr(given, "items"):
        for name in given.keys():  # noqa: SIM118 - a pandas Series iterates over its values
            if name not in names:
                close = difflib.get_close_matches(str(name), list(map(str, names)), 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"There are {names[:30]}."
                raise ValueError(f"{what} names the unknown column {name!r}. {hint}")
        return dict(given.items())
    values = given if isinstance(given, list | tuple) else _as_array(given).reshape(-1)
    if len(values) != len(names) or (not isinstance(given, list | tuple) and np.ndim(given) > 1):
        raise ValueError(
            f"{what} needs one value for each of the {len(names)} columns, or a dict for some of "
            f"them; it has {len(values)}. For many targets use jax.vmap."
        )
    return dict(zip(names, values, strict=True))


class Table(NamedTuple):
    """The targeted columns, one to a row, and their targets. Both are less `offsets`.

    Subtracting a value of the column on the host keeps its variation when it becomes float32.
    """

    values: Array
    targets: Array
    offsets: Array
    # How finely the given values were resolved, relative to their size.
    resolution: float


def _stack(values: list[Column], dtype: DTypeLike) -> Column:
    return (jnp if is_traced(values) else np).stack(values).astype(dtype)


def _shifted(columns: list[np.ndarray], offsets: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The columns less their offsets, at an address that lets JAX use them without a copy."""
    length = len(columns[0])
    size = len(columns) * length * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    values = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(-1, length)
    # The columns of an array are interleaved, so each stretch of rows is read while it is cached.
    for start in range(0, length, step := chunk_size_for(len(columns))):
        part = slice(start, start + step)
        for out, column, offset in zip(values, columns, offsets, strict=True):
            np.subtract(column[part], offset, out=out[part], dtype=float, casting="same_kind")
    return values


def read_table(data: TableLike, means: ByColumn) -> tuple[tuple[Hashable, ...], Table]:
    """The names and the numbers of the columns that `means` targets."""
    columns = columns_of(data)
    targets = by_name("means", means, list(columns))
    if not targets:
        raise ValueError("means is empty. Give a target for at least one column.")
    for name, target in targets.items():
        if (
            isinstance(target, str)
            or np.ndim(target)
            or not (is_traced(target) or np.isfinite(_number(target)))
        ):
            numeric(name, columns[name])
            raise ValueError(
                f"The target for {name!r} must be one finite number, not {target!r}. To leave a "
                "column free, pass a dict without it."
            )
    rows = [numeric(name, columns[name]) for name in targets]
    floats = [row.dtype for row in rows if row.dtype.kind == "f"]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats) if floats else float)
    resolution = max([float(np.finfo(each).eps) for each in floats] or [0.0])
    if is_traced(rows):
        values = _stack(rows, dtype)
        offsets = np.zeros(len(rows))
    else:
        offsets = np.array([float(row[0]) for row in rows])
        values = _shifted([np.asarray(row) for row in rows], offsets, dtype)
    shifted = [
        (t if is_traced(t) else float(t)) - float(o)
        for t, o in zip(targets.values(), offsets, strict=True)
    ]
    return tuple(targets), Table(values, _stack(shifted, dtype), offsets.astype(dtype), resolution)  # type: ignore[arg-type]


def take_rows(
    data: TableLike, rows: Column, rows_by_column: dict[Hashable, Column] | None = None
) -> Column:
    """`data` at the indices `rows`, in the same container; some columns may have their own.

    With a leading axis of replicates, frames come back long, with a "replicate" column.
    """
    own: Column = rows_by_column or {}
    if not hasattr(data, "columns"):

        def take(column: Column, index: Column) -> Column:
            column = _as_array(column)
            if isinstance(column, jax.Array) or is_traced(index):
                return jnp.asarray(column)[index]
            return column[np.asarray(index)]

        if not isinstance(data, Mapping) and not own:
            return take(data, rows)
        taken = {
            name: take(column, own.get(name, rows)) for name, column in columns_of(data).items()
        }
        if isinstance(data, Mapping):
            return taken
        first = taken[0]
        stack = jnp.stack if isinstance(first, jax.Array) else np.stack
        return first if np.ndim(data) == 1 else stack(list(taken.values()), axis=-1)

    if rows.ndim > 1 and "replicate" in data.columns:
        raise ValueError('Replicates add a column "replicate", which data already has. Rename it.')
    flat = {name: np.ravel(x) for name, x in (dict.fromkeys(data.columns, rows) | own).items()}
    labels = {"replicate": np.repeat(np.arange(len(rows)), rows.shape[1])} if rows.ndim > 1 else {}
    if _is_frame(data, "polars"):
        return type(data)(labels | {name: data[name].gather(index) for name, index in flat.items()})
    if not _is_frame(data, "pandas"):
        raise TypeError(
            f"Cannot rebuild a {type(data).__name__}. Pass a pandas or polars frame, or a dict."
        )
    return type(data)(
        labels
        | {name: data[name].iloc[index].reset_index(drop=True) for name, index in flat.items()}
    )
