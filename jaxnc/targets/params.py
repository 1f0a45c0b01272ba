"""The `param` sites of a NumPyro model, as one unconstrained vector."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from jaxnc.core.types import Point
from jaxnc.runtime.programs import Program
from jaxnc.targets.functions import Function, with_usable_arguments
from jaxnc.targets.numpyro_model import NumPyroModel
from jaxnc.targets.sites import NumPyroFunction, feasible, run_with
from jaxnc.targets.supports import bijection, to_free
from jaxnc.targets.target import Target


def _run_with_values(model: NumPyroFunction, values: Point) -> None:
    handlers.substitute(model, data=values)()


class Params:
    """Those on which the density of a target depends.

    Attributes:
        start: Their initial values, as such a vector.
        is_bounded: Which of its entries have a constraint.
        names: The site of each entry.
    """

    def __init__(self, target: object) -> None:
        if not isinstance(target, Target) or not isinstance(target.model, NumPyroModel):
            raise TypeError(
                "Only a NumPyro model tells its parameters from its latents. Write those as "
                "numpyro.param sites, and pass Target.from_numpyro(model, ...)."
            )
        self.model = target.model.current()
        self._supports: dict[str, Constraint] = {}

        def initial(function: Function) -> dict[str, PyTree]:
            trace = run_with(function, feasible)
            free = {}
            for name in self.model.sites.params:
                support = trace[name]["kwargs"].get("constraint", constraints.real)
                self._supports[name] = support
                unconstrain = lambda x, support=support: to_free(jnp.asarray(x, float), support)
                free[name] = jax.tree.map(unconstrain, trace[name]["value"])
            return free

        trace = lambda function: Program.trace(lambda: initial(function))
        free = with_usable_arguments(trace, self.model.function).with_stand_ins()
        start, self._unravel = ravel_pytree(free)
        self.start = np.asarray(start, float)
        sizes = [sum(map(np.size, jax.tree.leaves(free[name]))) for name in sorted(free)]
        self.names = np.repeat(sorted(free), sizes)
        self.is_bounded = np.array([bijection(self._supports[x]) is not None for x in self.names])
        for name in self.names[~np.isfinite(self.start)]:
            raise ValueError(
                f"The param site {str(name)!r} starts on or beyond a bound. Start it inside."
            )

    def values(self, vector: Array) -> Point:
        """By site, in the model's own space."""
        found = self._unravel(jnp.asarray(vector))
        maps = {name: bijection(support) for name, support in self._supports.items()}
        return {name: own(x) if (own := maps[name]) else x for name, x in found.items()}

    def model_with(self, values: Point) -> NumPyroModel:
        """The model with these values."""
        function = Function(_run_with_values, self.model.function, values)
        return dataclasses.replace(self.model, function=function)
