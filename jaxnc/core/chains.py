"""Draws as methods see them."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxnc.core.density import Density
from jaxnc.core.types import AnyArray
from jaxnc.runtime.compiling import compiled

# Chains whose split R-hat exceeds this do not describe one distribution.
MAX_R_HAT = 1.2


class Chains(eqx.Module):
    """Draws in unconstrained space, with the log density at each.

    Attributes:
        scores: The gradients of the log density, for a method whose `uses_scores` is true.
    """

    positions: Float[Array, "chains draws dim"]
    log_densities: Float[Array, "chains draws"]
    scores: Float[Array, "chains draws dim"] | None = None

    @property
    def size(self) -> int:
        """The number of draws in all the chains."""
        return self.log_densities.size

    def between(self, start: int, stop: int | None) -> "Chains":
        """A block of consecutive draws from every chain."""
        return jax.tree.map(lambda x: x[:, start:stop], self)

    def pooled(self) -> tuple[Array, Array, Array | None]:
        """Positions, log densities and scores with the chains end to end."""
        fields = (self.positions, self.log_densities, self.scores)
        return jax.tree.map(lambda x: x.reshape(self.size, *x.shape[2:]), fields)


class Weighted(NamedTuple):
    """Points that represent a whole target, with log weights that need not be normalised."""

    positions: Float[Array, "n dim"]
    log_weights: Float[AnyArray, " n"]

    @classmethod
    def of(cls, chains: Chains | None) -> "Weighted | None":
        """The draws of these chains, if there are any."""
        if chains is None:
            return None
        return cls(chains.pooled()[0], np.zeros(chains.size, chains.positions.dtype))  # type: ignore[arg-type]


@compiled
def with_scores(density: Density, chains: Chains) -> Chains:
    """The chains, with the gradients at their draws if there are any."""
    if not density.differentiable:
        return chains
    scores = density.map(jax.grad(density.log_density), chains.pooled()[0])
    return Chains(chains.positions, chains.log_densities, scores.reshape(chains.positions.shape))
