"""The interface of a normalised density that can be drawn from."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree


class Proposal(eqx.Module):
    """A normalised density on unconstrained space. Both methods work on batches of points."""

    @abc.abstractmethod
    def log_prob(self, points: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """The normalised log density."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dim"]:
        """Independent draws."""

    def sample_with_log_prob(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
        """Draws and their log densities, which some proposals get more cheaply together."""
        points = self.sample(key, count)
        return points, self.log_prob(points)


class Choice(Proposal):
    """One of several proposals, picked by an index that may be traced."""

    options: tuple[Proposal, ...]
    index: Int[Array, ""]

    def log_prob(self, points: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return jax.lax.switch(self.index, [lambda p=p: p.log_prob(points) for p in self.options])

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dim"]:
        return jax.lax.switch(self.index, [lambda p=p: p.sample(key, count) for p in self.options])


def conform(proposal: PyTree, dim: int, dtype: jnp.dtype) -> PyTree:
    """A user's proposal in the target's floating-point type, checked for dimension."""
    own = jax.eval_shape(lambda: proposal.sample(jax.random.key(0), 1)).shape[-1]
    if own != dim:
        raise ValueError(
            f"The {type(proposal).__name__} has {own} dimensions, but the target has {dim} in "
            "unconstrained space. Build it on the flattened, unconstrained parameters."
        )
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, proposal)
