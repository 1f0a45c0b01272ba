"""What all plots share."""

from typing import Any, TypeAlias

import numpy as np

from jaxnc.core.results import Result
from jaxnc.runtime.extras import require

# Matplotlib is optional, so its class cannot be named here.
Axes: TypeAlias = Any
DOUBT_COLOUR = "tab:red"
Z95 = 1.96


def axes_for(ax: Axes | None, num_rows: int | None = None) -> Axes:
    """The given axes, or those of a new figure, which may be as high as so many labelled rows."""
    size = num_rows and (6.4, 0.9 + 0.5 * num_rows)
    return (
        ax or require("matplotlib.pyplot", "plots").subplots(figsize=size, layout="constrained")[1]
    )


def diagnostic(result: Result, name: str, remedy: str) -> np.ndarray:
    """One diagnostic of a single result, or an error that says how to record it."""
    if result.ok.ndim:
        raise ValueError(
            "This is a batch of results. Plot one: jax.tree.map(lambda x: x[0], results)."
        )
    if name not in result.diagnostics:
        raise ValueError(f"This result has no {name!r} to plot. {remedy}")
    return np.asarray(result.diagnostics[name])


def as_text(name: str) -> str:
    """A name that Matplotlib will not read as a formula."""
    return name.replace("$", r"\$")
