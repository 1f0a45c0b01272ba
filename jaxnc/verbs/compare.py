"""Bayes factors and model probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxnc.core.results import Evidence, shared_fields, warn_if_unreliable
from jaxnc.fits.population import with_the_population
from jaxnc.fits.result import Fits
from jaxnc.runtime.settings import lenient
from jaxnc.verbs.comparison import Comparison, prior_weights, side_by_side


def _in_order(fits: Any, units: tuple) -> Evidence:
    """A grouping need not give its data sets in the same order twice."""
    places = {name: row for row, name in enumerate(fits.names)}
    rows = np.array([places[name] for name in units])
    return jax.tree.map(lambda x: np.asarray(x)[rows], Evidence(fits.log_z, **shared_fields(fits)))


@lenient
def compare(
    results: Mapping[str, Evidence], *, prior: Mapping[str, float] | Sequence[float] | None = None
) -> Comparison:
    """Turn independent evidence estimates into Bayes factors and model probabilities.

    A doubt about any estimate makes `ok` false, since every probability depends on all of them.
    So does an improper prior that only some of the models have. Results of `fit_many` give a
    `GroupComparison`, which also says how common each model is among the data sets.

    Args:
        results: An `Evidence` for each model, by name. Batches are compared replicate by replicate.
        prior: Prior model probabilities, by name or in order. By default they are equal.
    """
    if not isinstance(results, Mapping) or not all(
        isinstance(r, Evidence) for r in results.values()
    ):
        raise TypeError('compare takes a dict of evidences, such as {"null": a, "full": b}.')
    if len(results) < 2:
        raise ValueError("compare needs the evidences of at least two models.")
    fits = [x for x in results.values() if isinstance(x, Fits)]
    if any(len(fits) < len(results) or set(x.names) != set(fits[0].names) for x in fits):
        raise ValueError("Give fit_many the same data sets, under the same names, for every model.")
    if not fits:
        comparison = side_by_side(results, prior)
    else:
        units = fits[0].names
        each = side_by_side({name: _in_order(x, units) for name, x in results.items()}, prior)
        comparison = with_the_population(
            each, units, np.asarray(prior_weights(prior, tuple(results)))
        )
    warn_if_unreliable(comparison)
    return comparison
