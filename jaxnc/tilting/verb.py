"""Reweighting a table so that its means hit given values."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxnc.core.results import warn_if_unreliable
from jaxnc.core.status import Flag, Status
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.options import check_choice, check_count
from jaxnc.runtime.settings import lenient
from jaxnc.tilting.dual import DIVERGENCES
from jaxnc.tilting.result import Tilt
from jaxnc.tilting.solve import column_ranges, solve_table
from jaxnc.tilting.table import ByColumn, Column, Table, TableLike, by_name, numeric, read_table

# Weights are concentrated if the tilt cut the ESS by this factor and left it, or one row, so.
_ESS_LOSS = 4.0
_FEW_ROWS = 20.0
_HEAVY_ROW = 0.2


class _Attempt(NamedTuple):
    """What an error message needs, after the result itself has been blanked."""

    means: Array
    met: Array


def _each_column_alone(table: Table, base: Array, divergence: str) -> tuple[Array, Array]:
    def alone(column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        one = Table(column[0][None], column[1][None], column[2][None], table.resolution)
        solved = solve_table(one, base, divergence, None, False)
        return solved.weights, solved.met[0]

    weights, met = jax.lax.map(alone, tuple(table[:3]))
    return jnp.vstack([weights, base]), met


@compiled
def tilt_table(
    table: Table,
    columns: tuple[Hashable, ...],
    base: Array | None,
    divergence: str,
    tolerance: Array | None,
    nearest: bool,
    num_independent: int,
) -> tuple[Tilt, _Attempt]:
    """`tilt` after its input has been read."""
    num_rows = table.values.shape[1]
    dtype = table.values.dtype
    base = jnp.ones(num_rows, dtype) if base is None else base.astype(dtype)
    invalid = ~(
        jnp.all(base >= 0)
        & jnp.isfinite(jnp.sum(base) + jnp.sum(table.values) + jnp.sum(table.targets))
    )
    base = base / jnp.sum(base)
    column_weights = None
    alone_met = jnp.ones(len(columns), bool)
    extended = table
    extended_base = base
    if num_independent:  # the pseudo-rows all sit at the target, so one row stands for them
        column_weights, alone_met = _each_column_alone(table, base, divergence)
        extended = table._replace(values=jnp.hstack([table.values, table.targets[:, None]]))
        extended_base = jnp.append(base * num_rows, num_independent).astype(dtype) / (
            num_rows + num_independent
        )
    solved = solve_table(extended, extended_base, divergence, tolerance, nearest)

    weights = solved.weights[:num_rows]
    met = solved.met & alone_met
    missed = ~jnp.all(met) & ~invalid
    approximated = missed & nearest & solved.converged
    failed = invalid | (missed & ~approximated)
    ess = 1 / jnp.sum(weights**2)
    max_weight = jnp.max(weights)
    few = (ess < _FEW_ROWS) | (max_weight > _HEAVY_ROW)
    status = Status.of(
        {
            Flag.INVALID_INPUT: invalid,
            Flag.UNREACHABLE: missed & ~approximated,
            Flag.NEAREST_TARGET: approximated,
            Flag.CONCENTRATED_WEIGHTS: ~failed & few & (_ESS_LOSS * ess * jnp.sum(base**2) < 1),
        }
    )
    blank = lambda x: jnp.where(failed, jnp.nan, x)
    result = Tilt(
        weights=blank(weights),
        multipliers=blank(solved.multipliers),
        log_z=blank(solved.log_z),
        means=solved.means + table.offsets,
        targets=table.targets + table.offsets,
        ess=blank(ess),
        max_weight=blank(max_weight),
        independent_weight=blank(jnp.sum(solved.weights[num_rows:])),
        column_weights=column_weights,
        columns=columns,
        divergence=divergence,
        status=status,
        diagnostics={
            "num_iterations": solved.num_iterations,
            "largest_miss": jnp.max(solved.misses),
        },
    )
    return result, _Attempt(solved.means, met)


def _refuse(
    table: Table,
    columns: tuple[Hashable, ...],
    base: Column | None,
    attempt: _Attempt,
    slack: Column,
) -> None:
    ends = column_ranges(table.values, jnp.ones(table.values.shape[1]) if base is None else base)
    targets, low, high, means = (
        np.asarray(x, float) + table.offsets for x in (table.targets, *ends, attempt.means)
    )
    outside = (table.targets + slack < ends[0]) | (table.targets - slack > ends[1])
    for i in np.flatnonzero(outside & ~attempt.met):
        raise ValueError(
            f"The target {targets[i]:.8g} for the column {columns[i]!r} is outside its range, "
            f"{low[i]:.8g} to {high[i]:.8g}, among rows of positive base weight. Choose a target "
            "inside it, or pass nearest=True."
        )
    missed = "; ".join(
        f"{columns[i]!r} reached {means[i]:.6g} for a target of {targets[i]:.6g}"
        for i in np.flatnonzero(~attempt.met)
    )
    raise ValueError(
        f"The targets are jointly unreachable: no weights give them all at once ({missed}). They "
        "lie outside the convex hull of the rows, or contradict dependent columns. Move them, or "
        "pass nearest=True, a tolerance or num_independent=1."
    )


def read_base_weights(base_weights: Column | None, num_rows: int) -> Column:
    """Base weights as a checked vector, or None."""
    if base_weights is None:
        return None
    base = numeric("base_weights", base_weights)
    if len(base) != num_rows:
        raise ValueError(f"base_weights has {len(base)} entries, but data has {num_rows} rows.")
    if not is_traced(base) and (np.any(base < 0) or not np.any(base > 0)):
        raise ValueError("base_weights must not be negative, and some must be positive.")
    return base


def _read_tolerance(
    tolerance: ByColumn, columns: tuple[Hashable, ...], dtype: DTypeLike
) -> Array | None:
    if tolerance is None:
        return None
    if not hasattr(tolerance, "items") and np.ndim(tolerance) == 0:
        tolerance = [tolerance] * len(columns)
    named = by_name("tolerance", tolerance, list(columns))
    values = jnp.array([named.get(name, 0.0) for name in columns], dtype)
    if not is_traced(values) and not np.all((values >= 0) & np.isfinite(values)):
        raise ValueError(f"tolerance must be finite and not negative, but is {named}.")
    return values


@lenient
def tilt(
    data: TableLike,
    means: ByColumn,
    *,
    divergence: str = "entropy",
    base_weights: Column | None = None,
    tolerance: ByColumn = None,
    nearest: bool = False,
    num_independent: int = 0,
) -> Tilt:
    """The row weights closest to the base weights under which the columns have given means.

    It runs under `jit` and `vmap`, and is differentiable in `means`. An unreachable target raises
    `ValueError`; where values are traced it gives NaN weights and a status.

    Args:
        data: An array with a row for each case, a dict of columns, or a pandas or polars frame.
        means: A target for every column, or a dict for some; an array's columns are numbered.
        divergence: "entropy", "empirical_likelihood" or "euclidean".
        base_weights: Design weights. By default they are equal.
        tolerance: How far a mean may miss, in its column's units: a number, or one for each target.
        nearest: Whether to settle for the nearest reachable means, in standard deviations.
        num_independent: Pseudo-rows, each standing for a draw with independent, separately tilted
            columns. They bring any target inside every column's range within reach.

    Examples:
        >>> result = tilt({"treated": [0, 0, 0, 1]}, {"treated": 0.4})
        >>> [round(weight, 3) for weight in result.weights.tolist()]
        [0.2, 0.2, 0.2, 0.4]
    """
    check_choice("divergence", divergence, DIVERGENCES)
    check_count("num_independent", num_independent, 0)
    if bool(nearest) + (tolerance is not None) + bool(num_independent) > 1:
        raise ValueError(
            "nearest, tolerance and num_independent each relax the targets. Choose one."
        )
    columns, table = read_table(data, means)
    base = read_base_weights(base_weights, table.values.shape[1])
    slack = _read_tolerance(tolerance, columns, table.values.dtype)
    result, attempt = tilt_table(
        table, columns, base, divergence, slack, bool(nearest), num_independent
    )
    if not is_traced(result, attempt) and Flag.UNREACHABLE in result.status:
        _refuse(table, columns, base, jax.device_get(attempt), 0.0 if slack is None else slack)
    warn_if_unreliable(result)
    return result
