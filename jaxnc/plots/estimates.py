"""Plots of estimates and their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnc.core.results import Estimate, Evidence
from jaxnc.core.types import Record
from jaxnc.plots.axes import DOUBT_COLOUR, Z95, Axes, as_text, axes_for, diagnostic
from jaxnc.verbs.comparison import Comparison
from jaxnc.verbs.write_up import probability


def overlap(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """Log ratios at the target's and the reference's draws, before and after a warp.

    The more the two histograms of a colour coincide, the better the bridge.
    """
    ax = axes_for(ax)
    remedy = "Pass divergences=True to a warp method."
    ratios = {
        (stage, side): diagnostic(result, f"{side}_log_ratios_{stage}", remedy)
        - float(result.value)
        for stage in ("before", "after")
        for side in ("target", "reference")
    }
    # The scale is linear near zero and logarithmic beyond, as the two stages differ vastly.
    squashed = {key: np.arcsinh(values[np.isfinite(values)]) for key, values in ratios.items()}
    low, high = np.quantile(np.concatenate(list(squashed.values())), [0.002, 0.998])
    edges = np.linspace(low, high, 70)
    for (stage, side), values in squashed.items():
        share = float(result.diagnostics[f"overlap_{stage}"])
        filled = side == "target"
        ax.stairs(
            np.histogram(values, edges)[0] / len(values),
            np.sinh(edges),
            fill=filled,
            alpha=0.4 if filled else 1.0,
            color="C0" if stage == "after" else "C1",
            label=f"{side} draws, {stage} (overlap {share:.2f})",
        )
    ax.set(xscale="asinh", xlabel="log(target / reference) − log Z", ylabel="share of draws")
    ticks = [0, *(sign * 10**power for sign in (-1, 1) for power in range(9))]
    ticks = sorted(tick for tick in ticks if low <= np.arcsinh(tick) <= high)
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.legend(fontsize="small")
    return ax


def sensitivity(
    result: Evidence, against: Evidence | None = None, *, ax: Axes | None = None
) -> Axes:
    """The Bayes factor against a setting, with its 95% band; doubtful settings are red.

    Args:
        result: From `jaxnc.sensitivity`, for settings that are numbers.
        against: The other model's evidence: one, or one a setting. Without it, log Z is shown.
    """
    values = result.diagnostics.get("values", 0)
    if np.ndim(values) != 1:
        raise ValueError(
            "Pass the result of jaxnc.sensitivity, for settings that are single numbers."
        )
    logs, errors, ok = (np.asarray(x) for x in (result.log_z, result.stderr, result.ok))
    if against is not None:
        logs = logs - against.log_z
        errors = np.hypot(errors, against.stderr)
        ok = ok & against.ok
    ax = axes_for(ax)
    order = np.argsort(values)
    values, logs, errors, ok = (np.asarray(x)[order] for x in (values, logs, errors, ok))
    shown = (lambda x: x) if against is None else np.exp
    ax.fill_between(values, shown(logs - Z95 * errors), shown(logs + Z95 * errors), ok, alpha=0.3)
    ax.plot(values, np.where(ok, shown(logs), np.nan), marker=".")
    ax.plot(values[~ok], shown(logs[~ok]), "x", color=DOUBT_COLOUR)
    if against is not None:
        ax.axhline(1, color="grey", linewidth=0.8)
    ax.set(
        xscale="log" if values[0] > 0 and values[-1] > 10 * values[0] else "linear",
        yscale="linear" if against is None else "log",
        xlabel="setting",
        ylabel="log Z" if against is None else "Bayes factor",
    )
    return ax


def comparison(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """Log Bayes factors against the best model, with 95% intervals; doubtful ones are red."""
    if result.ok.ndim:
        raise ValueError(
            "This is a batch of comparisons. Plot one: jax.tree.map(lambda x: x[0], results)."
        )
    ax = axes_for(ax, len(result.names))
    for row, (value, error, ok) in enumerate(
        zip(result.log_bayes_factors, result.log_bayes_factor_stderr, result.model_ok, strict=True)
    ):
        if value == -np.inf:
            ax.text(0.01, row, "ruled out", va="center", transform=ax.get_yaxis_transform())
        ax.errorbar(
            value,
            row,
            xerr=Z95 * error,
            fmt="o" if ok else "x",
            color="C0" if ok else DOUBT_COLOUR,
            capsize=4,
        )
    labels = [
        f"{as_text(name)}\nprobability {probability(float(share))}{'' if ok else ', not reliable'}"
        for name, share, ok in zip(result.names, result.probabilities, result.model_ok, strict=True)
    ]
    ax.axvline(0, color="0.8", zorder=0)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel="log Bayes factor against the best model", ylim=(len(labels) - 0.5, -0.5))
    return ax


def saris_trace(result: Estimate, *, ax: Axes | None = None) -> Axes:
    """The iterates of `Saris(trace=True)`, or a likelihood-ratio test's online statistic."""
    ax = axes_for(ax)
    traces = getattr(result, "traces", None)
    trace = (
        np.asarray(traces["statistic"])
        if traces
        else diagnostic(result, "trace", "Pass Saris(trace=True).")
    )
    value = float(result.value)
    margin = Z95 * float(result.stderr)
    ax.plot(trace, linewidth=0.7, label="iterate")
    ax.axhspan(value - margin, value + margin, color="C1", alpha=0.3, label="95% interval")
    ax.axhline(value, color="C1", label="estimate")
    # A start far from the answer would otherwise flatten everything after it.
    reach = 1.5 * max(np.nanquantile(np.abs(trace - value), 0.97), margin)
    if np.isfinite(reach) and reach > 0:
        ax.set_ylim(value - reach, value + reach)
    ax.set(xlabel="step", ylabel=result._label)
    ax.legend()
    return ax


def study(
    summary: Sequence[Record] | Any, measure: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """One measure for each combination in a study, with 95% Monte Carlo intervals.

    Args:
        summary: The rows that `run_study` returns, or summary.csv as a pandas frame.
        measure: A column of it. By default "rmse", or "mean" if the truth is unknown.
        ax: The axes to draw on.
    """
    ax = axes_for(ax)
    rows: Any = summary.to_dict("records") if hasattr(summary, "to_dict") else summary
    measure = measure or ("rmse" if any(np.isfinite(row["rmse"]) for row in rows) else "mean")
    methods = list(dict.fromkeys(row["method"] for row in rows))
    labels = []
    for place, row in enumerate(rows):
        settings = list(row)[1 : list(row).index("num_replicates")]
        parts = [
            row["method"],
            *(f"{name}={row[name]}" for name in settings if row[name] == row[name]),
        ]
        labels.append(
            ", ".join(parts) + (f" ({row['num_failed']} failed)" if row["num_failed"] else "")
        )
        error = Z95 * row.get(f"{measure}_error", np.nan)
        ax.errorbar(
            row[measure],
            place,
            xerr=error,
            fmt="o",
            capsize=3,
            color=f"C{methods.index(row['method'])}",
        )
    values = np.array([row[measure] for row in rows])
    if np.all(values > 0) and values.max() > 10 * values.min():
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=5)
    ax.set_yticks(range(len(rows)), labels)
    ax.set(xlabel=measure.replace("_", " ").replace("rmse", "RMSE"), ylim=(len(rows) - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.3)
    return ax
