"""A NumPyro model within a region that reads discrete sites, as a model of its own."""

import dataclasses
from collections.abc import Callable, Collection

import jax.numpy as jnp
import numpyro
from jaxtyping import ArrayLike
from numpyro import handlers

from jaxnc.core.types import Point
from jaxnc.targets.functions import Function
from jaxnc.targets.masking import Masked
from jaxnc.targets.numpyro_model import NumPyroModel
from jaxnc.targets.sites import NumPyroFunction, is_latent

Test = Callable[[Point], ArrayLike]


def _run_within(model: NumPyroFunction, test: Test, without: Collection[str]) -> None:
    trace = handlers.trace(Masked(model, dict.fromkeys(without, False))).get_trace()
    named = (x for x in trace.values() if is_latent(x) or x["type"] == "deterministic")
    is_inside = test({site["name"]: site["value"] for site in named})
    numpyro.factor("the hypothesis", jnp.where(is_inside, 0.0, -jnp.inf))


def within(model: NumPyroModel, test: Test, with_data: bool) -> NumPyroModel:
    """The model, or its prior alone, with no density outside the region."""
    without = () if with_data else tuple(x for x in model.sites.observed if x not in model.cuts)
    bound = lambda function: _run_within(function, test, without)
    return dataclasses.replace(model, function=Function(bound, model.function))
