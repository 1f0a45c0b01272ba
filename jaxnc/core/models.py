"""The ways of stating a density, behind one interface."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    ImproperUniform,
    Independent,
    LogNormal,
    MaskedDistribution,
    MultivariateNormal,
    Normal,
    constraints,
)

from jaxnc.core.functions import Function
from jaxnc.core.supports import bijection, is_constraint


class Model(eqx.Module):
    """A density of a `point` in the model's own space, or of its unconstrained image `free`."""

    @abc.abstractmethod
    def log_density(self, point: PyTree) -> Scalar:
        """The log density in the model's own space."""

    @abc.abstractmethod
    def supports(self, point: PyTree) -> list[Any]:
        """One constraint for each leaf of `point`, on which they may depend."""

    @abc.abstractmethod
    def constrain(self, free: PyTree) -> PyTree:
        """The point whose unconstrained image is `free`."""

    @abc.abstractmethod
    def free_parts(self, free: PyTree) -> tuple[Scalar, Scalar]:
        """The log prior with Jacobians, and the rest of the log density."""

    @abc.abstractmethod
    def example(self) -> PyTree | None:
        """The shapes and types of a point, if they are known without draws."""

    @property
    def has_prior(self) -> bool:
        """Whether `sample_prior` works and the first of `free_parts` is normalised."""
        return False

    @property
    def site_names(self) -> tuple[str, ...] | None:
        """The keys of a point, if it is known to be a dict."""
        return None

    @property
    def conditions(self) -> tuple[str, ...]:
        """Reasons why the normalising constant is not a plain marginal likelihood."""
        return ()

    def sample_prior(self, key: PRNGKeyArray) -> PyTree:
        """One point drawn from the prior."""
        raise NotImplementedError


def is_distribution(node: Any) -> bool:
    """Whether `node` is a NumPyro distribution."""
    return isinstance(node, Distribution)


def is_proper(distribution: Distribution) -> bool:
    """False for improper and masked distributions, however deeply they are wrapped."""
    if isinstance(distribution, ImproperUniform | MaskedDistribution):
        return False
    base = getattr(distribution, "base_dist", None)
    return base is None or is_proper(base)


def _scalar(value: Any, what: str) -> Scalar:
    if not (eqx.is_array_like(value) and jnp.size(value) == 1):
        found = f"shape {jnp.shape(value)}" if eqx.is_array_like(value) else type(value).__name__
        raise ValueError(
            f"The {what} must return one number for one point, but it returned {found}. Sum its "
            "terms, and check that the draws have one leading axis."
        )
    return jnp.reshape(jnp.asarray(value), ())


class FixedSupportModel(Model):
    """A model whose supports do not depend on the point."""

    def constrain_with_jacobian(self, free: PyTree) -> tuple[PyTree, Array]:
        """The point, and the log Jacobian of the map to it."""
        leaves, structure = jax.tree.flatten(free)
        values, log_jacobian = [], jnp.asarray(0.0)
        for leaf, support in zip(leaves, self.supports(free), strict=True):
            transform = bijection(support)
            values.append(leaf if transform is None else transform(leaf))
            if transform is not None:
                log_jacobian += jnp.sum(transform.log_abs_det_jacobian(leaf, values[-1]))
        return jax.tree.unflatten(structure, values), log_jacobian

    def constrain(self, free: PyTree) -> PyTree:
        return self.constrain_with_jacobian(free)[0]


class FunctionModel(FixedSupportModel):
    """A log density function, with supports and a starting point if the user gave them."""

    function: Function
    support: PyTree
    init: PyTree

    def log_density(self, point: PyTree) -> Scalar:
        return _scalar(self.function(point), "log density")

    def supports(self, point: PyTree) -> list[Any]:
        is_leaf = lambda node: node is None or is_constraint(node)
        structure: Any
        given, structure = jax.tree.flatten(self.support, is_leaf=is_leaf)
        try:
            branches = structure.flatten_up_to(point)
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

    def free_parts(self, free: PyTree) -> tuple[Scalar, Scalar]:
        point, log_jacobian = self.constrain_with_jacobian(free)
        return log_jacobian, self.log_density(point)

    def example(self) -> PyTree | None:
        return self.init

    @property
    def site_names(self) -> tuple[str, ...] | None:
        named = [tree for tree in (self.init, self.support) if isinstance(tree, dict)]
        return tuple(named[0]) if named else None


class PriorModel(FixedSupportModel):
    """A PyTree of independent NumPyro priors, times a likelihood function."""

    prior: PyTree
    log_likelihood: Function

    @property
    def _factors(self) -> list[Distribution]:
        return jax.tree.leaves(self.prior, is_leaf=is_distribution)

    def _like_prior(self, leaves: list[Any]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.prior, is_leaf=is_distribution), leaves)

    def _parts(self, point: PyTree) -> tuple[Scalar, Scalar]:
        pairs = zip(self._factors, jax.tree.leaves(point), strict=True)
        log_prior = sum(jnp.sum(factor.log_prob(leaf)) for factor, leaf in pairs)
        return jnp.asarray(log_prior), _scalar(self.log_likelihood(point), "log likelihood")

    def log_density(self, point: PyTree) -> Scalar:
        log_prior, log_likelihood = self._parts(point)
        return log_prior + log_likelihood

    def supports(self, point: PyTree) -> list[Any]:
        return [factor.support for factor in self._factors]

    def free_parts(self, free: PyTree) -> tuple[Scalar, Scalar]:
        point, log_jacobian = self.constrain_with_jacobian(free)
        log_prior, log_likelihood = self._parts(point)
        return log_prior + log_jacobian, log_likelihood

    def example(self) -> PyTree:
        def zeros(factor: Distribution) -> jax.ShapeDtypeStruct:
            floats = [x for x in jax.tree.leaves(factor) if eqx.is_inexact_array(x)]
            dtype = jnp.result_type(int) if factor.is_discrete else jnp.result_type(float, *floats)
            return jax.ShapeDtypeStruct(factor.shape(), dtype)

        return self._like_prior([zeros(factor) for factor in self._factors])

    def sample_prior(self, key: PRNGKeyArray) -> PyTree:
        keys = jax.random.split(key, len(self._factors))
        return self._like_prior([f.sample(k) for f, k in zip(self._factors, keys, strict=True)])

    @property
    def is_gaussian(self) -> bool:
        """Whether the prior is Gaussian in unconstrained space."""

        def core(factor: Distribution) -> Distribution:
            wrapper = isinstance(factor, Independent | ExpandedDistribution)
            return core(factor.base_dist) if wrapper else factor

        return all(
            isinstance(core(f), Normal | LogNormal | MultivariateNormal) for f in self._factors
        )

    @property
    def has_prior(self) -> bool:
        return all(is_proper(factor) for factor in self._factors)

    @property
    def site_names(self) -> tuple[str, ...] | None:
        return tuple(self.prior) if isinstance(self.prior, dict) else None

    @property
    def conditions(self) -> tuple[str, ...]:
        return () if self.has_prior else ("The prior is improper or masked.",)
