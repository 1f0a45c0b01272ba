"""Plots of a posterior over models."""

import numpy as np

from jaxnc.plots.axes import DOUBT_COLOUR, Z95, Axes, as_text, axes_for
from jaxnc.spaces.result import ModelSpace
from jaxnc.verbs.comparison import Comparison
from jaxnc.verbs.write_up import factor


def _bars(
    ax: Axes, names: list[str], values: np.ndarray, errors: np.ndarray, ok: list[bool]
) -> None:
    colours = ["C0" if x else DOUBT_COLOUR for x in ok]
    ax.barh(range(len(names)), values, xerr=Z95 * np.asarray(errors), color=colours, alpha=0.7)
    labels = [
        as_text(name) + " (not reliable)" * (not x) for name, x in zip(names, ok, strict=True)
    ]
    ax.set_yticks(range(len(names)), labels)
    ax.set_ylim(len(names) - 0.4, -0.6)


def inclusion(space: ModelSpace, *, ax: Axes | None = None) -> Axes:
    """Each term's probability with its 95% interval, beside its prior one and its factor."""
    ax = axes_for(ax, max(len(space.terms), 3))
    ratios = list(map(space.inclusion, space.terms))
    shown = np.asarray(space.inclusion_probabilities), np.asarray(space.inclusion_stderr)
    _bars(ax, list(space.terms), *shown, [bool(x.ok) for x in ratios])
    rows = np.arange(len(ratios))
    ax.vlines(space.prior_inclusion_probabilities, rows - 0.4, rows + 0.4, "black", "dotted")
    ax.set(xlim=(0, 1), xlabel="inclusion probability (dotted: prior)")
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [factor(float(x.log_ratio), float(x.stderr)) for x in ratios])
    right.set_ylabel("inclusion Bayes factor")
    return ax


def model_probabilities(
    result: ModelSpace | Comparison, count: int = 10, *, ax: Axes | None = None
) -> Axes:
    """The `count` most probable models with 95% intervals, and what all others hold."""
    if result.ok.ndim:
        raise ValueError("This is a batch. Plot one: jax.tree.map(lambda x: x[0], results).")
    ax = axes_for(ax)
    probabilities = np.asarray(result.probabilities)
    best = np.argsort(-probabilities, kind="stable")[:count]
    if isinstance(result, ModelSpace):
        names = [" + ".join(terms) or "(no terms)" for terms in result.best(count)]
    else:
        names = [result.names[x] for x in best]
    errors = np.asarray(result.probability_stderr)[best]
    ok = np.asarray(result.model_status.ok)[best]
    _bars(ax, names, probabilities[best], errors, ok.tolist())
    rest = f" (all other models: {1 - probabilities[best].sum():.2g})"
    ax.set(xlabel="posterior probability" + rest * (len(probabilities) > count), xlim=(0, None))
    return ax
