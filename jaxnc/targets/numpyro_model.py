"""A NumPyro model as a density."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxnc.core import conditions
from jaxnc.core.model import Image, Preimage, Traits, with_atoms
from jaxnc.core.types import Free, Point
from jaxnc.numerics.elementary import long_sum
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.programs import Program, inputs_read
from jaxnc.targets.bounds import bounded
from jaxnc.targets.charts import Chart, Mapped, family_of, mask_of, pad_axes
from jaxnc.targets.dataflow import cutting_factors, params_that_matter
from jaxnc.targets.enumeration import summed_log_density, with_a_way_to_sum
from jaxnc.targets.functions import Function, with_usable_arguments
from jaxnc.targets.holding import run_holding
from jaxnc.targets.masking import run_masked
from jaxnc.targets.masks import FlatCells, idle_cells
from jaxnc.targets.models import Model, by_field
from jaxnc.targets.sites import (
    Latent,
    Site,
    Sites,
    Trace,
    Visit,
    at_step,
    log_probs,
    nth_value,
    read_sites,
    record_of,
    run_with,
)
from jaxnc.targets.supports import preimage_of


class NumPyroModel(Model):
    """The joint density of a model's continuous latent sites, with discrete ones summed out.

    Idle cells (see `masks`) are left out of unconstrained space. Where their number is traced they
    stay in it as padding.

    Attributes:
        idle: The idle cells of each masked site, once `current` has found them.
        flat: The sites with masked cells that are not idle, and how many if that is known.
        cuts: The factors that are either constant or −∞.
    """

    function: Function
    sites: Sites = eqx.field(static=True)
    idle: dict[str, Array] = eqx.field(default_factory=dict)
    flat: FlatCells = eqx.field(static=True, default=())
    cuts: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def read(cls, function: Function) -> "NumPyroModel":
        """Check the model's structure. `current` does the rest, at each call."""
        return cls(function, with_usable_arguments(read_sites, function))

    def current(self) -> "NumPyroModel":
        def read(function: Function) -> NumPyroModel:
            sites = with_a_way_to_sum(function, read_sites(function))
            sites = dataclasses.replace(sites, params=params_that_matter(function, sites))
            cuts = cutting_factors(function, sites)
            return NumPyroModel(function, sites, *idle_cells(function, sites), cuts)

        return with_usable_arguments(read, self.function)

    def _run(self, visit: Visit, key: PRNGKeyArray | int = 0) -> Trace:
        """A run in which `visit` sees the continuous sites, and discrete ones take any value."""
        either = lambda site, chart: (
            (nth_value(chart), None) if chart.support.is_discrete else visit(site, chart)
        )
        return run_with(self.function, either, key)

    def _kept(self, latent: Latent) -> np.ndarray | None:
        """The indices of the cells that are not idle, if those that are can be left out."""
        idle = self.idle.get(latent.name)
        if idle is None or is_traced(idle) or not idle.any():
            return None
        return np.flatnonzero(~idle)

    def _without_idle(self, latent: Latent, free: Array) -> Array:
        kept = self._kept(latent)
        event = latent.free_shape[len(latent.cells) :]
        return free if kept is None else free.reshape(math.prod(latent.cells), *event)[kept]

    def _with_idle(self, latent: Latent, free: Array) -> Array:
        kept = self._kept(latent)
        if kept is None:
            return free
        whole = jnp.zeros((math.prod(latent.cells), *free.shape[1:]), free.dtype)
        return whole.at[kept].set(free).reshape(latent.free_shape)

    def padding(self) -> Free | None:
        traced = [x for x in self.sites.continuous if is_traced(self.idle.get(x.name))]
        if not traced:
            return None
        return {
            x.name: jnp.broadcast_to(
                pad_axes(self.idle[x.name], len(x.free_shape) - len(x.cells)), x.free_shape
            )
            if x in traced
            else self._without_idle(x, jnp.zeros(x.free_shape, bool))
            for x in self.sites.continuous
        }

    def _idle_values(self) -> Scalar | float:
        """What summing over idle discrete cells adds to the log density."""
        masked = [latent for latent in self.sites.discrete if latent.name in self.idle]
        return sum(jnp.sum(self.idle[x.name]) * math.log(x.num_values or 1) for x in masked)

    def log_density(self, point: Point) -> Scalar:
        model = self.current()
        point = {name: jnp.asarray(point[name]) for name in model.site_names}
        if model.sites.discrete:
            return summed_log_density(model.function, model.sites, point) - model._idle_values()
        sites = (x for x in model._run_at(point).values() if x["type"] == "sample")
        return sum((jnp.sum(log_probs(site)) for site in sites), jnp.asarray(0.0))

    def forward(self, free: Free) -> Image:
        whole = {x.name: self._with_idle(x, free[x.name]) for x in self.sites.continuous}

        def visit(site: Site, chart: Chart) -> tuple[Array, Mapped]:
            mapped = chart.forward(at_step(whole[site["name"]], site, len(chart.free_shape)))
            return mapped.value, mapped

        trace = self._run(visit)
        point = {name: record_of(trace[name]).value for name in whole}
        log_prior = log_jacobian = jnp.asarray(0.0)
        for name in whole:
            site = trace[name]
            mapped = record_of(trace[name])
            counts = ~self.idle.get(name, np.False_)
            scale = site["scale"]
            axes = site["fn"].event_dim - family_of(site["fn"]).event_dim
            terms = mapped.weighted(
                mask_of(site["fn"]), None if scale is None else pad_axes(scale, axes)
            )
            total = jnp.sum if name not in self.idle else lambda x, at=counts: jnp.sum(x, where=at)
            log_jacobian += total(mapped.log_jacobian)
            log_prior += total(mapped.log_jacobian if name in self.sites.entangled else terms)
        for name, idle in (self.padding() or {}).items():
            log_prior += jnp.sum(jax.scipy.stats.norm.logpdf(free[name]), where=idle)
        if self.sites.discrete:
            separate = whole.keys() - self.sites.entangled
            rest = summed_log_density(self.function, self.sites, point, separate)
            rest -= self._idle_values()
        else:
            observed = [x for x in trace.values() if x["type"] == "sample" and x["is_observed"]]
            rest = sum((long_sum(log_probs(site)) for site in observed), jnp.asarray(0.0))
        return Image((log_prior, rest), point, log_jacobian)

    def inverse(self, point: Point) -> Preimage:
        def visit(site: Site, chart: Chart) -> tuple[Array, Preimage]:
            value = given = at_step(point[site["name"]], site, len(chart.shape))
            idle = self.idle.get(site["name"])
            if idle is None:
                return value, preimage_of(value, chart.support)
            # A sampler wanders without bound in idle cells, so they may hold anything.
            idle = at_step(idle, site, len(chart.cells))
            centre = chart.value_at(jnp.zeros(chart.free_shape, value.dtype)).astype(value.dtype)
            value = jnp.where(pad_axes(idle, chart.family.event_dim), centre, value)
            plain = preimage_of(given, chart.support).free
            return value, preimage_of(value, chart.support)._replace(free=plain)

        def over_steps(latent: Latent) -> Preimage:
            free, mended, *faults = record_of(trace[latent.name])
            free, mended = (self._without_idle(latent, x) for x in (free, mended))
            return Preimage(free, mended, *map(jnp.any, faults))

        trace = self._run(visit)
        latents = sorted(self.sites.continuous, key=lambda x: x.name)
        return by_field(jax.tree.structure(self.example()), list(map(over_steps, latents)))

    def example(self) -> Point:
        data = [x for x in jax.tree.leaves(self.function) if eqx.is_inexact_array(x)]
        dtype = jnp.result_type(float, *data)
        return {x.name: jax.ShapeDtypeStruct(x.shape, dtype) for x in self.sites.continuous}

    def sample(self, key: PRNGKeyArray) -> Free:
        def visit(site: Site, chart: Chart) -> tuple[Array, PyTree]:
            free = chart.sample(site["kwargs"]["rng_key"])
            return chart.value_at(free), free

        model_key, noise_key = jax.random.split(key)
        trace = run_with(self.function, visit, model_key)
        free = {
            x.name: self._without_idle(x, record_of(trace[x.name])) for x in self.sites.continuous
        }
        for index, (name, idle) in enumerate((self.padding() or {}).items()):
            noise = jax.random.normal(jax.random.fold_in(noise_key, index), idle.shape)
            free[name] = jnp.where(idle, noise, free[name])
        return free

    @property
    def can_sample(self) -> bool:
        return not any(latent.improper for latent in self.sites.continuous)

    def _flat_shape(self, latent: Latent) -> tuple[int, ...]:
        """That of the part of a site which has no constant."""
        count = dict(self.flat).get(latent.name)
        is_whole = latent.improper or latent.scaled or count in (None, math.prod(latent.cells))
        return latent.shape if is_whole else (count or 0,)

    @property
    def traits(self) -> Traits:
        unnormalised = [
            latent
            for latent in (*self.sites.continuous, *self.sites.discrete)
            if latent.improper or latent.scaled or latent.name in dict(self.flat)
        ]
        found = (
            *map(conditions.held, self.sites.params),
            *(
                conditions.improper(x.name, self._flat_shape(x), x.support, x.density)
                for x in unnormalised
            ),
        )
        proper = all(latent.num_values for latent in unnormalised) and not self.sites.entangled
        latents = self.sites.continuous
        return Traits(
            proper, False, found,
            unchecked=tuple(x.name for x in latents if x.unchecked and not x.improper),
            doubts=tuple(with_atoms(x.name) for x in latents if x.has_atoms),
            cuts=self.cuts,
        )  # fmt: skip

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(latent.name for latent in self.sites.continuous)

    def _run_at(self, values: Point) -> Trace:
        """A run with these values for the sites, and any value for the discrete ones left out."""

        def visit(site: Site, chart: Chart) -> tuple[Array, None]:
            if site["name"] not in values:
                return nth_value(chart), None
            return at_step(values[site["name"]], site, len(chart.shape)), None

        return run_with(self.function, visit)

    def holdable(self) -> Point:
        labels = {x.name: jax.ShapeDtypeStruct(x.shape, np.int32) for x in self.sites.discrete}
        return self.example() | labels

    def parents(self) -> dict[str, frozenset[str]]:
        def terms(values: Point) -> dict[str, PyTree]:
            trace = self._run_at(values)
            return {x: jax.tree.leaves(trace[x]["fn"]) for x in values}

        return inputs_read(terms, self.holdable())

    def _derived(self, values: Point) -> Point:
        trace = self._run_at(values)
        found = {name: x["value"] for name, x in trace.items() if x["type"] == "deterministic"}
        return found | {name: log_probs(trace[name]) for name in self.cuts}

    @property
    def named_sites(self) -> Point:
        """The shapes of all that a hypothesis may read."""
        return self.holdable() | jax.eval_shape(self._derived, self.holdable())

    @property
    def summed_sites(self) -> set[str]:
        """Those that have no one value at a point: the discrete ones, and what depends on them."""
        summed = {x.name for x in self.sites.discrete}
        read = inputs_read(self._derived, self.holdable()) if summed else {}
        return summed | {name for name, latents in read.items() if latents & summed}

    def sites_at(self, free: Free) -> Point:
        point = self.forward(free).point
        summed = self.summed_sites
        return {x: y for x, y in self._derived(point).items() if x not in summed} | point

    def _terms_at(self, values: Point) -> dict[str, Array]:
        def by_cell(site: Site) -> Array:
            family = family_of(site["fn"])
            terms = jnp.where(mask_of(site["fn"]), bounded(family).log_prob(site["value"]), 0.0)
            axes = site["fn"].event_dim - family.event_dim
            return terms if site["scale"] is None else pad_axes(site["scale"], axes) * terms

        trace = self._run_at(values)
        return {name: by_cell(trace[name]) for name in self.sites.observed}

    @property
    def observed_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = lambda model: jax.eval_shape(lambda x: model._terms_at(x), model.example())
        return {name: x.shape for name, x in with_usable_arguments(shapes, self).items()}

    @property
    def has_observed_terms(self) -> bool:
        return not self.sites.discrete

    def observed_terms(self, free: Free) -> dict[str, Array]:
        return self._terms_at(self.forward(free).point)

    def left_out(self, kept: Mapping[str, ArrayLike]) -> Model:
        return dataclasses.replace(self, function=Function(run_masked, self.function, dict(kept)))

    def _check_values(self, name: str, held: np.ndarray) -> None:
        """Raise unless a discrete site can take these."""
        prior = lambda: self._run_at(jax.tree.map(jnp.ones_like, self.example()))[name]["fn"]
        support = lambda: family_of(prior()).enumerate_support(expand=False).ravel()
        values = Program.trace(support).with_stand_ins()
        if not np.isin(held[~np.isnan(held)], values).all():
            raise ValueError(
                f"{name!r} is held at {held}, which is outside its support. Give whole numbers "
                f"from {values.min()} to {values.max()}."
            )

    def holding(self, held: Mapping[str, np.ndarray], standardised: Collection[str]) -> Model:
        for latent in self.sites.discrete:
            if latent.name in held:
                self._check_values(latent.name, held[latent.name])
        bound = lambda function: run_holding(function, held, standardised)
        return NumPyroModel(Function(bound, self.function), self.sites)
