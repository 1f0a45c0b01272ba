"""The dict that a sampler's `run` returns, or that sampler."""

from typing import Any

import numpy as np

from jaxnc.readers.run import Run, from_unit_cube, is_from


def recognises(source: object) -> bool:
    is_result = isinstance(source, dict) and {"weighted_samples", "logz"} <= source.keys()
    return is_result or is_from(source, "ultranest")


def read(source: Any) -> Run:
    result = source if isinstance(source, dict) else getattr(source, "results", None)
    if not result:
        raise ValueError("This UltraNest sampler has no draws yet. Call run first.")
    fields = "upoints", "points", "weights", "logl"
    cube, points, weights, log_likelihoods = (
        np.asarray(result["weighted_samples"][x]) for x in fields
    )
    # Derived parameters follow the free ones, and have no column in the cube.
    draws = dict(zip(result["paramnames"][: cube.shape[1]], points.T, strict=False))
    log_z = result["logz"], result["logzerr"]
    return from_unit_cube("UltraNest", draws, weights, cube, log_likelihoods, log_z)
