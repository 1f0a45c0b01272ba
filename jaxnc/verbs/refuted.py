"""Nulls on the edge of a support that the data rule out, so that their evidence is just zero."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.model import Layout, TracedModel
from jaxnc.core.results import Evidence
from jaxnc.core.status import Flag, Status
from jaxnc.draws.source import Source
from jaxnc.numerics.arrays import namespace
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.verbs.evidence import estimate_source

_NUM_POINTS = 256
# The other flags tell of a search that found nothing, and nothing was there.
_OF_THE_MODEL = int(Flag.CONDITIONAL | Flag.UNKNOWN_CONSTANT)


def ruled_out(result: Evidence, is_refuted: Array | bool) -> Evidence:
    """The result, or where it `is_refuted` an exact zero."""
    xp = namespace(result.log_z)
    code = result.status.code
    return dataclasses.replace(
        result,
        log_z=xp.where(is_refuted, -np.inf, result.log_z),
        stderr=xp.where(is_refuted, 0, result.stderr),
        status=Status(xp.where(is_refuted, code & _OF_THE_MODEL, code)),
    )


@compiled_roughly
def _has_no_density(model: TracedModel, layout: Layout) -> Array:
    density = Density.build(model, layout)
    positions = np.random.default_rng(0).normal(size=(_NUM_POINTS, density.dim))
    return (density.map(density.log_density, positions.astype(density.dtype)) == -np.inf).all()


def estimate_or_zero(method: EvidenceMethod, sources: Sequence[Source]) -> Evidence:
    """Zero if neither the method nor some scattered points find any density."""
    result = estimate_source(method, sources)
    is_empty = _has_no_density(sources[0].model, sources[0].layout)
    return ruled_out(result, is_empty & result.status.has(Flag.NOT_CONVERGED))
