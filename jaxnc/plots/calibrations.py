"""Plots of a calibration."""

import numpy as np

from jaxnc.numerics.reliability import isotonic_fit
from jaxnc.plots.axes import Axes, axes_for
from jaxnc.verbs.calibration import Calibration

_NUM_REDRAWS = 200


def calibration(result: Calibration, *, ax: Axes | None = None) -> Axes:
    """How often each model was true, against its probability, by isotonic regression.

    Right probabilities keep the curve inside its band at 95% of the places.
    """
    ax = axes_for(ax)
    rng = np.random.default_rng(0)
    # With two models, one curve is the other turned over.
    for index in range(len(result.names) == 2, len(result.names)):
        order = np.argsort(result.probabilities[:, index])
        forecasts = result.probabilities[order, index]
        colour = f"C{index}"
        redrawn = rng.random((_NUM_REDRAWS, len(order))) < forecasts
        band = np.quantile([isotonic_fit(x, forecasts) for x in redrawn], [0.025, 0.975], axis=0)
        ax.fill_between(forecasts, *band, color=colour, alpha=0.2, linewidth=0)
        fit = isotonic_fit(result.true_model[order] == index, forecasts)
        ax.plot(forecasts, fit, color=colour, label=result.names[index])
    ax.plot([0, 1], [0, 1], color="grey", linestyle=":")
    ax.set(xlabel="posterior probability of the model", ylabel="share in which it is true")
    ax.legend()
    return ax


def bayes_factors(result: Calibration, *, threshold: float = 10.0, ax: Axes | None = None) -> Axes:
    """Under each model, how often its Bayes factor over its best rival exceeds each value."""
    ax = axes_for(ax)
    rates = result.rates(threshold)
    for name in result.names:
        logs = np.sort(result.log_bayes_factors(name))
        label = f"{name} true: {rates[name][0]:.0%} right, {rates[name][1]:.1%} wrong"
        ax.step(logs, 1 - np.arange(len(logs)) / max(len(logs), 1), label=label)
    for side in (-1, 1):
        ax.axvline(side * np.log(threshold), color="grey", linestyle=":")
    reach = 4 + np.log(threshold)
    ax.set(xlim=(-reach, reach), xlabel="log Bayes factor of the true model", ylabel="share above")
    ax.legend(fontsize="small")
    return ax
