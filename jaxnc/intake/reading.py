"""Tracing a target and reading its draws, for a given method."""

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.core.methods import EvidenceMethod, Method
from jaxnc.core.types import TargetLike
from jaxnc.draws.source import Given, Source, is_empty, read_source
from jaxnc.intake.normalising import normalised
from jaxnc.targets.target import as_target


def read(
    key: PRNGKeyArray,
    target: TargetLike,
    given: Given,
    method: Method,
    dtype: np.dtype | None = None,
) -> Source:
    """Trace a target and read any draws, or raise if they do not suit `method`."""
    model = normalised(as_target(target).model)
    name = type(method).__name__
    if is_empty(model.example()):
        if not isinstance(method, EvidenceMethod):
            raise ValueError(
                f"The model has no continuous latent site, so {name} has nothing to move. "
                "jaxnc.evidence gives its exact value."
            )
    elif given.draws is None:
        if method.draws == "required":
            raise ValueError(
                f"{name} needs draws from the target. Pass them, get them from jaxnc.sample, or "
                "leave out method."
            )
        for option, default in Given._field_defaults.items():
            value = getattr(given, option)
            if value is not None and (default is None or value != default):
                raise ValueError(f"{option} describes draws, and there are none. Leave it out.")
    elif method.draws == "unused":
        raise ValueError(
            f"{name} does its own sampling and would ignore the draws. Leave them out."
        )
    return read_source(key, model, given, getattr(method, "max_evaluations", None), dtype)
