"""The one problem type that users learn."""

import typing
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from jaxnc.core.density import Density
from jaxnc.core.types import LogDensity, Point, TargetLike
from jaxnc.runtime.extras import require
from jaxnc.runtime.settings import lenient
from jaxnc.targets.functions import Function, with_usable_arguments
from jaxnc.targets.models import FunctionModel, Model, PriorModel, is_distribution
from jaxnc.targets.numpyro_model import NumPyroModel
from jaxnc.targets.supports import is_constraint
from jaxnc.targets.wrapped import PriorAlone


def _check_callable(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.")


class Target(eqx.Module):
    """An unnormalised density of one point, which is an array or any PyTree.

    The function is traced at every call of a verb, so it may read its data from anywhere. They
    become arguments of the compiled program, and new data of the same shape compile nothing.

    Args:
        log_density: Maps a point to its log density. Minus infinity is legal; NaN is not.
        support: NumPyro constraints in the shape of a point, or one constraint for every leaf.
        init: A point to start from when there are no draws.

    Examples:
        >>> target = Target(lambda x: -0.5 * jnp.sum(x**2), init=jnp.zeros(3))
        >>> float(target.log_density(jnp.ones(3)))
        -1.5
    """

    model: Model

    def __init__(
        self, log_density: LogDensity, *, support: PyTree = None, init: Point = None
    ) -> None:
        if isinstance(log_density, Model):
            self.model = log_density
            return
        _check_callable("log_density", log_density)
        for leaf in jax.tree.leaves(support, is_leaf=is_constraint):
            if not is_constraint(leaf):
                raise TypeError(
                    f"support holds {leaf!r}. Use NumPyro constraints, such as "
                    "constraints.positive or constraints.interval(0, 1)."
                )
        self.model = FunctionModel(Function(log_density), support, jax.tree.map(jnp.asarray, init))

    @classmethod
    def from_prior(cls, prior: PyTree, log_likelihood: LogDensity) -> "Target":
        """A prior times a likelihood; the normalising constant is the evidence.

        Args:
            prior: A NumPyro distribution, or a PyTree of independent ones.
            log_likelihood: Maps a point in the shape of `prior` to one number.
        """
        factors = jax.tree.leaves(prior, is_leaf=is_distribution)
        if not factors or not all(is_distribution(factor) for factor in factors):
            raise TypeError(
                "prior must be a NumPyro distribution, or a dict, list or tuple of them. For a "
                "log prior function, use Target(lambda x: log_prior(x) + log_likelihood(x))."
            )
        _check_callable("log_likelihood", log_likelihood)
        model: Any = PriorModel(prior, Function(log_likelihood))
        return cls(model)

    @classmethod
    @lenient
    def from_numpyro(
        cls, model: Callable[..., object], /, *args: object, **kwargs: object
    ) -> "Target":
        """The posterior of `model(*args, **kwargs)`, with discrete latent sites summed out."""
        _check_callable("model", model)
        wrapped: Any = NumPyroModel.read(Function(model, *args, **kwargs))
        return cls(wrapped)

    @classmethod
    @lenient
    def from_pymc(cls, model: Any) -> "Target":
        """The posterior of a PyMC model, or of a Bambi one. It needs the `pymc` extra.

        Constants that PyMC's priors lack are restored, or else the result is `CONDITIONAL`.
        """
        require("pymc", "pymc")
        from jaxnc.targets.pymc_model import PyMCModel

        wrapped: Any = PyMCModel.read(model)
        return cls(wrapped)

    @classmethod
    def from_stan(cls, program: Any, data: Any = None, *, seed: int | None = None) -> "Target":
        """The density of a Stan program, with the constants of its `~` statements.

        It needs the `stan` extra and a CmdStan, which builds the program once. A prior that does
        not integrate to one, as where a bound cuts it, is rescaled. If it is improper, or cannot be
        told from the likelihood, the result is `CONDITIONAL`, and a note names the cause.

        Args:
            program: The path of a Stan file, a `cmdstanpy.CmdStanModel`, or a BridgeStan model.
            data: A dict, or the path of a JSON file. A BridgeStan model has its own.
            seed: That of the fit, if the transformed data call an `_rng` function.
        """
        from jaxnc.stan.model import StanModel

        wrapped: Any = StanModel.read(program, data, seed)
        return cls(wrapped)

    def prior(self) -> "Target":
        """The prior alone, without observed sites, factors or potentials.

        Its evidence is 1 if it is normalised, so `evidence(key, target.prior())` checks that.
        """
        if isinstance(self.model, FunctionModel) or self.model.native():
            raise ValueError(
                "A bare log density or a Stan program does not tell its prior from its likelihood. "
                "Estimate the evidence of Target(log_prior, ...), or of the program without data."
            )
        wrapped: Any = PriorAlone(self.model)
        return Target(wrapped)

    @lenient
    def log_density(self, point: Point) -> Scalar:
        """The unnormalised log density at a point of the model's own space."""
        return with_usable_arguments(lambda model: model.log_density(point), self.model)

    @lenient
    def density(self, point: Point = None) -> Density:
        """The target as a function of one unconstrained vector, for kernels.

        Args:
            point: Any point, if the target has neither a prior nor an `init` to show their shape.
        """
        return Density.build(*self.model.current().trace_at(point))


def as_target(target: TargetLike) -> Target:
    """Accept a plain function wherever a `Target` is wanted."""
    if isinstance(target, Target):
        return target
    if isinstance(target, Model):
        return Target(typing.cast(Any, target))
    if not callable(target) or is_distribution(target):
        raise TypeError(
            f"The target must be a jaxnc.Target or a log density function, not "
            f"{type(target).__name__}. For a NumPyro model use Target.from_numpyro(model, ...)."
        )
    return Target(target)
