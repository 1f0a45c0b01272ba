"""Figures of results. They need the `plots` extra; each takes axes as `ax` and returns them."""

from jaxnc.plots.calibrations import bayes_factors, calibration
from jaxnc.plots.estimates import comparison, overlap, saris_trace, sensitivity, study
from jaxnc.plots.groups import group
from jaxnc.plots.runs import density_of_states, histograms, ladder, tilted_marginal
from jaxnc.plots.spaces import inclusion, model_probabilities

__all__ = [
    "bayes_factors",
    "calibration",
    "comparison",
    "density_of_states",
    "group",
    "histograms",
    "inclusion",
    "ladder",
    "model_probabilities",
    "overlap",
    "saris_trace",
    "sensitivity",
    "study",
    "tilted_marginal",
]
