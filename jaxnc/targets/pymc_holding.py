"""A PyMC model with constants in the place of some variables, or of some of their entries."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import ModelFreeRV, fgraph_from_model, model_from_fgraph

from jaxnc.targets.pinning import refuse_entries
from jaxnc.targets.pymc_constants import kind_of

# Families whose last two parameters are a location and a scale.
_SHIFTED = "NormalRV", "HalfNormalRV", "StudentTRV", "CauchyRV", "LaplaceRV", "LogisticRV"
_TIED = re.compile("Simplex|Ordered|Sum|Cholesky|Multivariate")


def _standard_form(rv: Any) -> tuple[Any, Any] | None:
    """A standard variable of the same family and shape, and the function that maps it to `rv`."""
    kind = kind_of(rv)
    op = rv.owner.op
    if kind == "MvNormalRV":
        mean, covariance = op.dist_params(rv.owner)
        # PyMC multiplies a given factor out. A singular product could not be factored again.
        factor = covariance.owner.inputs[0] if covariance.owner else covariance
        if getattr(factor.tag, "lower_triangular", False):
            standard = pm.Normal.dist(shape=rv.shape)
            return standard, lambda z: mean + pt.sum(factor * z[..., None, :], axis=-1)
    if kind not in _SHIFTED:
        return None
    *shape, location, scale = op.dist_params(rv.owner)
    standard = op(*shape, 0.0, 1.0, size=rv.shape, rng=op.rng_param(rv.owner))
    return standard, lambda z: location + scale * z


def with_held(
    model: pm.Model, held: Mapping[str, np.ndarray], standardised: Collection[str]
) -> Any:
    """A new model. See `Model.holding`."""
    for name, values in held.items():
        transform = model.rvs_to_transforms[model[name]]
        steps = getattr(transform, "transform_list", [transform])
        if np.isnan(values).any() and any(_TIED.search(type(x).__name__) for x in steps):
            raise refuse_entries(name)
    graph, _ = fgraph_from_model(model, inlined_views=True)
    whole = {name: x for name, x in held.items() if not np.isnan(x).any()}
    for node in [x for x in graph.toposort() if isinstance(x.op, ModelFreeRV)]:
        variable = node.outputs[0]
        rv = node.inputs[0]
        name = variable.name
        seen = variable
        users = [x for x in graph.clients[variable] if x[0] in graph.apply_nodes]
        if name in standardised and name not in whole and (form := _standard_form(rv)):
            form[0].name = name
            graph.change_node_input(node, 0, form[0], import_missing=True, check=False)
            seen = form[1](variable)
        if name in held and name not in whole:
            seen = pt.where(np.isnan(held[name]), seen, np.nan_to_num(held[name]))
        seen = variable.type.filter_variable(seen.astype(variable.dtype))
        for user, index in users:
            graph.change_node_input(user, index, seen, import_missing=True, check=False)
    changed = model_from_fgraph(graph)
    return pm.do(changed, whole, make_interventions_shared=False) if whole else changed
