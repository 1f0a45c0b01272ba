"""The ways of stating a density, behind one interface."""

import abc
import typing
from collections.abc import Collection, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.constraints import Constraint

from jaxnc.core.conditions import improper
from jaxnc.core.density import float_type
from jaxnc.core.model import (
    Image,
    Layout,
    Native,
    Preimage,
    Traceable,
    TracedModel,
    Traits,
    with_atoms,
)
from jaxnc.core.samples import leaf_names
from jaxnc.core.types import Free, LabelsBySite, Point
from jaxnc.numerics.random import key_shape
from jaxnc.runtime.programs import Program, shape_of
from jaxnc.targets.bounds import bounded, unclamped_when_built
from jaxnc.targets.charts import chart_of, family_of, is_improper, is_masked, mask_of
from jaxnc.targets.constants import density_in_words, has_atoms, is_unchecked, support_in_words
from jaxnc.targets.functions import Function, with_usable_arguments
from jaxnc.targets.pinning import pin_for
from jaxnc.targets.supports import bijection, is_constraint, preimage_of


class Model(Traceable):
    """A density of a `point` in the model's own space, or of its unconstrained image `free`."""

    @abc.abstractmethod
    def log_density(self, point: Point) -> Scalar:
        """The log density in the model's own space."""

    @abc.abstractmethod
    def forward(self, free: Free) -> Image:
        """The point at `free`, and the density there."""

    @abc.abstractmethod
    def inverse(self, point: Point) -> Preimage:
        """The way back, with checks."""

    @abc.abstractmethod
    def example(self) -> Point | None:
        """The shapes and types of a point, if they are known without draws."""

    def current(self) -> "Model":
        """The model with whatever it derives from its data worked out afresh."""
        return self

    def sample(self, key: PRNGKeyArray) -> Free:
        """A draw from the prior, if `can_sample`."""
        raise NotImplementedError

    def start(self) -> Point | None:
        """The user's starting point."""
        return None

    def native(self) -> Native | None:
        """The same model on NumPy rows, if it lives outside JAX."""
        return None

    def padding(self) -> Free | None:
        """Which unconstrained coordinates the model ignores, if it keeps any such."""
        return None

    @property
    def traits(self) -> Traits:
        """What holds whatever the data are."""
        return Traits()

    @property
    def can_sample(self) -> bool:
        """Whether `sample` works. It may, although the prior is no separate part of the density."""
        return self.traits.has_prior

    def labels(self) -> LabelsBySite:
        """The names of the sites' axes, with the labels along each, if the model has any."""
        return {}

    def complete(self, draws: PyTree) -> PyTree:
        """A dict of draws, with any sites that its library reports in another form restored."""
        return draws

    @property
    def site_names(self) -> tuple[str, ...] | None:
        """The keys of a point, if it is known to be a dict."""
        return None

    def parents(self) -> dict[str, frozenset[str]] | None:
        """The sites on which each site's prior depends. None if the model has no named priors."""
        return None

    def holdable(self) -> Point:
        """The shapes of the sites that `holding` takes."""
        return self.example()

    def sites_at(self, free: Free) -> Point:
        """The point at `free`, with any deterministic sites, and the terms that cut its prior."""
        return self.forward(free).point

    def holding(self, held: Mapping[str, np.ndarray], standardised: Collection[str]) -> "Model":
        """The model that has constants in the place of some sites, if it has `parents`.

        Args:
            held: Values in the shapes of the sites, with NaN for the entries that stay free.
            standardised: Sites to write as a location plus a scale times a standard variable, where
                their family allows it, since that scale may now be zero.
        """
        raise NotImplementedError

    @property
    def observed_shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the terms of each observed site."""
        raise TypeError(
            "Only a NumPyro or a PyMC model tells its observations apart. Use Target.from_numpyro "
            "or Target.from_pymc."
        )

    @property
    def has_observed_terms(self) -> bool:
        """Whether the likelihood is the sum of the `observed_terms`."""
        return False

    def observed_terms(self, free: Free) -> dict[str, Array]:
        """The log likelihood of each entry of each observed site."""
        raise NotImplementedError

    def left_out(self, kept: Mapping[str, ArrayLike]) -> "Model":
        """The model with only some terms of these observed sites."""
        raise NotImplementedError

    def trace_at(self, example: Point | None) -> tuple[TracedModel, Layout]:
        """The model with the data that it holds now, for points like `example` or like its own."""
        if example is None and (example := self.example()) is None:
            raise ValueError(
                "Without draws, the shape of a point is unknown. Pass draws, give the Target an "
                "init=, or build it with Target.from_prior or Target.from_numpyro."
            )

        def trace(model: Model) -> tuple[TracedModel, Layout]:
            inverse = Program.trace(model.inverse, shapes)
            layout = Layout.of(inverse.results.free, float_type(shapes))
            forward = Program.trace(model.forward, layout.free)
            padding = model.padding()
            if layout.dtype == np.float64:
                # Terms in float32 or int32 data alone would otherwise stay in float32.
                forward = forward.in_float64()
            sample = Program.trace(model.sample, key_shape()) if model.can_sample else None
            flat = None if padding is None else layout.ravel(padding) > 0
            known = model.start(), flat, model.traits, model.native()
            return TracedModel(forward, inverse, sample, *known), layout

        shapes = jax.tree.map(shape_of, example)
        return with_usable_arguments(trace, self)

    def traced(self, layout: Layout) -> TracedModel:
        model = self.current()
        return model.trace_at(Program.trace(model.forward, layout.free).results.point)[0]


def is_distribution(node: object) -> bool:
    """Whether `node` is a NumPyro distribution."""
    return isinstance(node, Distribution)


def _scalar(value: PyTree, what: str) -> Scalar:
    if not (eqx.is_array_like(value) and jnp.size(value) == 1):
        found = f"shape {jnp.shape(value)}" if eqx.is_array_like(value) else type(value).__name__
        raise ValueError(
            f"The {what} must return one number for one point, but it returned {found}. Sum its "
            "terms, and check that the draws have one leading axis."
        )
    return jnp.reshape(jnp.asarray(value), ())


def by_field(structure: PyTreeDef, leaves: list[Preimage]) -> Preimage:
    """The `Preimage` of a point from those of its leaves."""
    fields = range(len(Preimage._fields))
    return Preimage(*(structure.unflatten([leaf[i] for leaf in leaves]) for i in fields))


class FunctionModel(Model):
    """A log density function, with supports and a starting point if the user gave them."""

    function: Function
    support: PyTree
    init: Point

    def log_density(self, point: Point) -> Scalar:
        return _scalar(self.function(point), "log density")

    def _supports(self, point: Point) -> list[Constraint]:
        is_leaf = lambda node: node is None or is_constraint(node)
        given, structure = jax.tree.flatten(self.support, is_leaf=is_leaf)
        try:
            branches = typing.cast(PyTreeDef, structure).flatten_up_to(point)
        except ValueError as error:
            raise ValueError(
                f"support has the structure {structure}, but a point has "
                f"{jax.tree.structure(point)}. Give one constraint for each leaf, with "
                "constraints.real for those without bounds."
            ) from error
        return [
            constraints.real if support is None else support
            for support, branch in zip(given, branches, strict=True)
            for _ in jax.tree.leaves(branch)
        ]

    def forward(self, free: Free) -> Image:
        leaves, structure = jax.tree.flatten(free)
        values = []
        log_jacobian = jnp.asarray(0.0)
        for leaf, transform in zip(leaves, map(bijection, self._supports(free)), strict=True):
            values.append(leaf if transform is None else transform(leaf))
            if transform is not None:
                log_jacobian += jnp.sum(transform.log_abs_det_jacobian(leaf, values[-1]))
        point = jax.tree.unflatten(structure, values)
        return Image((log_jacobian, self.log_density(point)), point, log_jacobian)

    def inverse(self, point: Point) -> Preimage:
        leaves, structure = jax.tree.flatten(point)
        return by_field(structure, list(map(preimage_of, leaves, self._supports(point))))

    def example(self) -> Point | None:
        return self.init

    def start(self) -> Point | None:
        return self.init

    @property
    def site_names(self) -> tuple[str, ...] | None:
        named = [tree for tree in (self.init, self.support) if isinstance(tree, dict)]
        return tuple(named[0]) if named else None


class PriorModel(Model):
    """A PyTree of independent NumPyro priors, times a likelihood function."""

    prior: PyTree
    log_likelihood: Function

    @property
    def _factors(self) -> list[Distribution]:
        return jax.tree.leaves(self.prior, is_leaf=is_distribution)

    @property
    def _structure(self) -> PyTreeDef:
        return jax.tree.structure(self.prior, is_leaf=is_distribution)

    def log_density(self, point: Point) -> Scalar:
        pairs = zip(self._factors, jax.tree.leaves(point), strict=True)
        log_prior = sum(jnp.sum(bounded(factor).log_prob(leaf)) for factor, leaf in pairs)
        return log_prior + _scalar(self.log_likelihood(point), "log likelihood")

    def forward(self, free: Free) -> Image:
        values = []
        log_prior = jnp.asarray(0.0)
        log_jacobian = jnp.asarray(0.0)
        for factor, leaf in zip(self._factors, jax.tree.leaves(free), strict=True):
            mapped = chart_of(factor).forward(leaf)
            values.append(mapped.value)
            log_jacobian += jnp.sum(mapped.log_jacobian)
            log_prior += jnp.sum(mapped.weighted(mask_of(factor)))
        point = self._structure.unflatten(values)
        log_likelihood = _scalar(self.log_likelihood(point), "log likelihood")
        return Image((log_prior, log_likelihood), point, log_jacobian)

    def inverse(self, point: Point) -> Preimage:
        supports = [chart_of(factor).support for factor in self._factors]
        return by_field(self._structure, list(map(preimage_of, jax.tree.leaves(point), supports)))

    def example(self) -> Point:
        def zeros(factor: Distribution) -> jax.ShapeDtypeStruct:
            floats = [x for x in jax.tree.leaves(factor) if eqx.is_inexact_array(x)]
            discrete = chart_of(factor).support.is_discrete
            dtype = jnp.result_type(int) if discrete else jnp.result_type(float, *floats)
            return jax.ShapeDtypeStruct(factor.shape(), dtype)

        return self._structure.unflatten(map(zeros, self._factors))

    def sample(self, key: PRNGKeyArray) -> Free:
        pairs = zip(self._factors, jax.random.split(key, len(self._factors)), strict=True)
        return self._structure.unflatten(chart_of(factor).sample(key) for factor, key in pairs)

    @property
    def traits(self) -> Traits:
        named = dict(zip(leaf_names(self.example()), self._factors, strict=True))
        flat = tuple(
            improper(name, x.shape(), support_in_words(x), density_in_words(x))
            for name, x in named.items()
            if is_improper(x) or is_masked(x)
        )
        if flat:
            return Traits(conditions=flat)
        gaussians = dist.Normal | dist.LogNormal | dist.MultivariateNormal
        named = {x: y for x, y in named.items() if not chart_of(y).support.is_discrete}
        return Traits(
            True, all(isinstance(family_of(f), gaussians) for f in self._factors),
            unchecked=tuple(name for name, x in named.items() if is_unchecked(x)),
            doubts=tuple(with_atoms(name) for name, x in named.items() if has_atoms(x)),
        )  # fmt: skip

    @property
    def site_names(self) -> tuple[str, ...] | None:
        return tuple(self.prior) if isinstance(self.prior, dict) else None

    def parents(self) -> dict[str, frozenset[str]] | None:
        named = isinstance(self.prior, dict) and all(map(is_distribution, self.prior.values()))
        return dict.fromkeys(self.prior, frozenset()) if named else None

    def holding(self, held: Mapping[str, np.ndarray], standardised: Collection[str]) -> Model:
        pins = {name: pin_for(name, self.prior[name], value) for name, value in held.items()}

        def log_likelihood(inner: Function, point: Point) -> Scalar:
            values = {name: pins[name](point.get(name, 0.0), x) for name, x in held.items()}
            with unclamped_when_built():
                return inner(point | values)

        free = {x: y for x, y in self.prior.items() if np.isnan(held.get(x, np.nan)).any()}
        return PriorModel(free, Function(log_likelihood, self.log_likelihood))
