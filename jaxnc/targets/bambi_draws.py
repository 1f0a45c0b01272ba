"""Undoing what Bambi does to its draws after sampling."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors


def _name(term: Any) -> str:
    return term.alias or term.name


def as_sampled(model: Any, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws with one leading axis, with the offsets of group effects and the centred intercepts."""
    draws = dict(draws)
    backend = model.backend
    for rv in backend.model.free_RVs:
        effect = rv.name.removesuffix("_offset")
        if rv.name not in draws and effect in draws:
            draws[rv.name] = draws[effect] / _scales(backend.model, rv, draws)
    for built in backend.distributional_components.values():
        component = built.component
        if component.intercept_term and component.common_terms and model.center_predictors:
            name = _name(component.intercept_term)
            if name in draws:
                intercept = draws[name]
                slopes = [
                    draws[_name(x)].reshape(len(intercept), -1, *intercept.shape[1:])
                    for x in component.common_terms.values()
                ]
                means = built.design_matrix_without_intercept.mean(axis=0)
                draws[name] = intercept + np.tensordot(
                    np.concatenate(slopes, axis=1), means, (1, 0)
                )
    return draws


def _scales(model: Any, offsets: Any, draws: dict[str, np.ndarray]) -> np.ndarray:
    """The draws of what multiplies these offsets, whatever its name is, shaped to match them."""
    effect = model[offsets.name.removesuffix("_offset")]
    parents = [x for x in ancestors([effect], model.free_RVs) if x in model.free_RVs]
    (scale,) = (x.name for x in parents if x is not offsets)
    own, dims = (model.named_vars_to_dims.get(x) or () for x in (scale, offsets.name))
    return np.expand_dims(draws[scale], [i for i, dim in enumerate(dims, 1) if dim not in own])
