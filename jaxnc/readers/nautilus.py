"""A `nautilus.Sampler` that has run."""

import copy
from typing import Any

import numpy as np

from jaxnc.readers.run import Run, from_unit_cube, is_from


def recognises(source: object) -> bool:
    return is_from(source, "nautilus") and hasattr(source, "posterior")


def read(source: Any) -> Run:
    if source.log_z is None:
        raise ValueError("This nautilus sampler has no draws yet. Call run first.")
    is_named = source.pass_dict or not callable(source.prior)
    draws, log_weights, log_likelihoods = source.posterior(return_as_dict=is_named)
    if isinstance(draws, dict):  # A fixed parameter is no column.
        draws = {name: x for name, x in draws.items() if np.ptp(x) > 0}
    elif draws.dtype == object:
        draws = {name: np.array([row[name] for row in draws]) for name in draws[0]}
    # With a prior that changes nothing, its own method gives the points in the unit cube.
    plain = copy.copy(source)
    plain.prior = np.asarray
    plain.pass_dict = False
    plain.vectorized = True
    log_z = source.log_z, source.n_eff**-0.5
    return from_unit_cube(
        "nautilus", draws, np.exp(log_weights), plain.posterior()[0], log_likelihoods, log_z
    )
