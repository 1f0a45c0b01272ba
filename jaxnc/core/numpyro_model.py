"""A NumPyro model as a density."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, Scalar
from numpyro import handlers
from numpyro.infer import init_to_feasible
from numpyro.infer.util import constrain_fn, log_density, potential_energy

from jaxnc.core.extras import require
from jaxnc.core.functions import NEEDS_VALUES, Function, compile_data_in
from jaxnc.core.models import Model, is_proper
from jaxnc.core.supports import bijection


@dataclasses.dataclass(frozen=True)
class Sites:
    """What one run of a model shows about it."""

    latent: tuple[tuple[str, tuple[int, ...]], ...]
    observed: frozenset[str]
    summed_out: tuple[str, ...]
    plate_depth: int
    proper: bool
    conditions: tuple[str, ...]


def _seeded(model: Any) -> Any:
    # Discrete sites need some value when a run is only meant to reveal supports.
    return handlers.seed(model, rng_seed=0)


def _refuse_without_evidence(name: str, site: dict[str, Any]) -> None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {name!r} is subsampled, so the model's density is random and has no "
            "evidence. Remove subsample_size."
        )
    if site["type"] != "sample" or site["is_observed"]:
        return
    if name.endswith("_unwrapped") and not is_proper(site["fn"]):
        raise ValueError(
            f"The site {name!r} comes from CircularReparam, whose density repeats for ever and "
            "has no evidence. Pass the model without that reparameterisation."
        )
    if site["fn"].is_discrete and not site["fn"].has_enumerate_support:
        raise ValueError(
            f"The discrete site {name!r} has no finite support to sum over. Marginalise it in "
            "the model, or use Target.from_prior with a move of your own."
        )


def _read_sites(trace: dict[str, dict[str, Any]]) -> Sites:
    latent, observed, summed_out, conditions, depth = [], [], [], [], 0
    proper = True
    for name, site in trace.items():
        _refuse_without_evidence(name, site)
        if site["type"] == "param":
            conditions.append(f"The param site {name!r} is held at its initial value.")
        if site["type"] != "sample":
            continue
        depth = max([depth, *(-frame.dim for frame in site["cond_indep_stack"])])
        if site["is_observed"]:
            observed.append(name)
        elif site["fn"].is_discrete:
            summed_out.append(name)
        else:
            bijection(site["fn"].support)
            latent.append((name, jnp.shape(site["value"])))
            if not is_proper(site["fn"]) or site["scale"] is not None:
                proper = False
                conditions.append(f"The prior of {name!r} is improper, masked or scaled.")
    if not latent:
        raise ValueError(
            "The model has no continuous latent site, so there is nothing to integrate. "
            "numpyro.infer.util.log_density gives its evidence exactly."
        )
    return Sites(
        tuple(latent), frozenset(observed), tuple(summed_out), depth, proper, tuple(conditions)
    )


@functools.lru_cache(maxsize=128)
def _inspect(structure: Any, leaves: tuple[Any, ...]) -> Sites | None:
    """The sites of a model given by shapes; None if it needs the values of its data."""
    found = []

    def run(model: Function) -> None:
        feasible = handlers.substitute(_seeded(model), substitute_fn=_feasible_value)
        found.append(_read_sites(handlers.trace(feasible).get_trace()))

    try:
        eqx.filter_eval_shape(run, jax.tree.unflatten(structure, leaves))
    except NEEDS_VALUES:
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
            return None
        raise
    return found[0]


def _feasible_value(site: dict[str, Any]) -> Any:
    # Improper priors cannot be sampled; all others can, which also works inside `scan`.
    if site["type"] == "sample" and not site["is_observed"] and not is_proper(site["fn"]):
        return init_to_feasible(site)
    return None


def _sites_of(model: Function) -> Sites | None:
    leaves, structure = jax.tree.flatten(model)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
    return _inspect(structure, tuple(shapes))


class NumPyroModel(Model):
    """The joint density of a model's continuous latent sites, with discrete ones summed out."""

    model: Function
    sites: Sites = eqx.field(static=True)

    def __init__(self, model: Function) -> None:
        sites = _sites_of(model)
        if sites is None:
            model = compile_data_in(model)
            sites = _sites_of(model)
        if sites is None:
            raise TypeError(
                "The model needs the values of its arguments, but they are traced by jit or "
                "vmap. Compute sizes and masks outside the model and pass them in."
            )
        if sites.summed_out:
            require("funsor", "discrete")
        self.model, self.sites = model, sites

    def _enumerated(self) -> Any:
        from numpyro.contrib.funsor import config_enumerate, enum

        return enum(config_enumerate(self.model), -self.sites.plate_depth - 1)

    def log_density(self, point: dict[str, Any]) -> Scalar:
        point = {name: point[name] for name in self.site_names}
        if self.sites.summed_out:
            from numpyro.contrib.funsor import log_density as summed_log_density

            return summed_log_density(_seeded(self._enumerated()), (), {}, point)[0]
        return log_density(_seeded(self.model), (), {}, point)[0]

    def supports(self, point: dict[str, Any]) -> list[Any]:
        trace = handlers.trace(handlers.substitute(_seeded(self.model), point)).get_trace()
        return [trace[name]["fn"].support for name in sorted(point)]

    def constrain(self, free: dict[str, Any]) -> dict[str, Any]:
        return constrain_fn(_seeded(self.model), (), {}, free)

    def free_parts(self, free: dict[str, Any]) -> tuple[Scalar, Scalar]:
        if self.sites.summed_out:
            joint = -potential_energy(_seeded(self._enumerated()), (), {}, free, enum=True)
            return jnp.zeros_like(joint), joint
        # NumPyro adds Jacobians as factors, which look observed. Sites that a plain run of the
        # model did not observe therefore belong to the prior.
        recorder = handlers.trace(_seeded(self.model))
        potential_energy(recorder, (), {}, free)
        parts = [jnp.asarray(0.0), jnp.asarray(0.0)]
        for name, log_prob in _site_log_probs(recorder.trace).items():
            parts[name in self.sites.observed] += log_prob
        return parts[0], parts[1]

    def example(self) -> dict[str, jax.ShapeDtypeStruct]:
        data = [x for x in jax.tree.leaves(self.model) if eqx.is_inexact_array(x)]
        dtype = jnp.result_type(float, *data)
        return {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in self.sites.latent}

    def sample_prior(self, key: PRNGKeyArray) -> dict[str, Any]:
        trace = handlers.trace(handlers.seed(self.model, key)).get_trace()
        return {name: trace[name]["value"] for name in self.site_names}

    @property
    def has_prior(self) -> bool:
        return self.sites.proper and not self.sites.summed_out

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.sites.latent)

    @property
    def conditions(self) -> tuple[str, ...]:
        return self.sites.conditions


def _site_log_probs(trace: dict[str, dict[str, Any]]) -> dict[str, Scalar]:
    return {
        name: jnp.sum(
            site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
        )
        for name, site in trace.items()
        if site["type"] == "sample"
    }
