"""The plot of a comparison over many units."""

import numpy as np

from jaxnc.fits.population import GroupComparison
from jaxnc.plots.axes import Axes, as_text, axes_for
from jaxnc.verbs.write_up import probability


def group(result: GroupComparison, *, ax: Axes | None = None) -> Axes:
    """Each unit's model probabilities, in order; with each model's frequency in the legend."""
    ax = axes_for(ax)
    shares = np.asarray(result.probabilities)[np.asarray(result.ok)]
    shares = shares[np.argsort(shares @ np.arange(shares.shape[1]))]
    edges = np.arange(len(shares) + 1)
    tops = np.cumsum(shares, axis=1)
    for index, name in enumerate(result.names):
        label = (
            f"{as_text(name)}: frequency {result._frequency(index)},"
            f" exceedance {probability(float(result.exceedance[index]))}"
        )
        bottoms = tops[:, index] - shares[:, index]
        ax.stairs(tops[:, index], edges, baseline=bottoms, fill=True, alpha=0.7, label=label)
    ax.set(xlim=(0, len(shares)), ylim=(0, 1), xlabel="units", ylabel="posterior probability")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    return ax
