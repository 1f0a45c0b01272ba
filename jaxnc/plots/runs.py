"""Plots of how a run went."""

from collections.abc import Hashable

import numpy as np

from jaxnc.core.results import Result
from jaxnc.multicanonical import StatisticDensity
from jaxnc.plots.axes import Axes, axes_for, diagnostic
from jaxnc.tilting import Tilt
from jaxnc.tilting.table import TableLike, by_name, columns_of, numeric

_FROM_MULTICANONICAL = "It must come from Multicanonical or statistic_density."
_FROM_TEMPERING = "It must come from a run with method=ParallelTempering()."


def histograms(result: Result, *, ax: Axes | None = None) -> Axes:
    """Visits to each bin in the first, a middle and the last cycle, and in production."""
    ax = axes_for(ax)
    counts = diagnostic(result, "histograms", _FROM_MULTICANONICAL)
    used = np.flatnonzero(counts.any(axis=0))
    shares = counts[:, used[0] : used[-1] + 1] / counts.sum(axis=1, keepdims=True)
    for cycle in sorted({0, (len(counts) - 2) // 2, len(counts) - 2}):
        ax.stairs(shares[cycle], baseline=None, alpha=0.7, label=f"cycle {cycle + 1}")
    ax.stairs(shares[-1], baseline=None, color="black", linewidth=2, label="production")
    ax.set(xlabel="bin, from low values to high", ylabel="share of visits", ylim=(0, None))
    ax.legend()
    return ax


def density_of_states(result: Result, *, ax: Axes | None = None) -> Axes:
    """The density of a statistic, or of the log likelihood under the prior, on a log scale."""
    ax = axes_for(ax)
    edges = diagnostic(result, "bin_edges", _FROM_MULTICANONICAL)
    if isinstance(result, StatisticDensity):
        seen = np.isfinite(np.asarray(result.log_density))
        centres, logs, errors = (
            np.asarray(x)[seen] for x in (result.centres, result.log_density, result.stderr)
        )
        ax.errorbar(centres, logs / np.log(10), 1.96 * errors / np.log(10), fmt=".-", linewidth=1)
        ax.set_xlabel("statistic")
    else:
        edges = edges[np.isfinite(edges)]
        logs = np.asarray(result.diagnostics["log_bin_probabilities"])[1 : len(edges)] - np.log(
            np.diff(edges)
        )
        ax.plot((edges[1:] + edges[:-1]) / 2, logs / np.log(10), ".-", linewidth=1)
        ax.set_xlabel("log likelihood")
    ax.set_ylabel("log₁₀ density")
    return ax


def ladder(result: Result, *, ax: Axes | None = None) -> Axes:
    """Swap and move acceptance along a tempering ladder, titled with its round trips."""
    ax = axes_for(ax)
    betas = diagnostic(result, "betas", _FROM_TEMPERING)
    count = int(np.isfinite(betas).sum())
    found = result.diagnostics
    rungs = np.arange(count)
    ax.bar(
        rungs[1:] - 0.5,
        found["neighbour_acceptance"][: count - 1],
        alpha=0.5,
        label="swap with neighbour",
    )
    ax.plot(rungs, found["move_acceptance"][:count], "o-", color="C1", label="local move")
    ticks = np.unique(np.linspace(0, count - 1, min(count, 6)).round().astype(int))
    ax.set_xticks(ticks, [f"{betas[tick]:.2g}" for tick in ticks])
    title = f"{int(found['round_trips']):,} round trips, barrier Λ = {float(found['barrier']):.1f}"
    ax.set(xlabel="β of each rung", ylabel="acceptance", ylim=(0, 1.05), title=title)
    ax.legend()
    return ax


def tilted_marginal(
    data: TableLike, tilted: Tilt, column: Hashable | None = None, *, ax: Axes | None = None
) -> Axes:
    """One column before and after tilting; by default, the first that has a target."""
    ax = axes_for(ax)
    columns = columns_of(data)
    column = tilted.columns[0] if column is None else column
    by_name("column", {column: None}, list(columns))
    values = np.asarray(numeric(column, columns[column]), float)
    weights = np.asarray(tilted.weights, float)
    if tilted.column_weights is not None:
        row = tilted.columns.index(column) if column in tilted.columns else -1
        weights = weights + float(tilted.independent_weight) * np.asarray(
            tilted.column_weights[row]
        )
    edges = np.histogram_bin_edges(values, min(40, len(np.unique(values))))
    for label, shares, colour in (
        ("original", np.full(len(values), 1 / len(values)), "C1"),
        ("tilted", weights, "C0"),
    ):
        mean = shares @ values
        ax.stairs(
            np.histogram(values, edges, weights=shares)[0],
            edges,
            fill=True,
            alpha=0.4,
            color=colour,
            label=f"{label}, mean {mean:.3g}",
        )
        ax.axvline(mean, color=colour)
    ax.set(xlabel=str(column), ylabel="share of weight")
    ax.legend()
    return ax
