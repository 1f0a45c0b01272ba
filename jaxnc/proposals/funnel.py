"""A proposal whose spread in each coordinate grows or shrinks with one other, as in a funnel."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.core.types import Position, Positions
from jaxnc.numerics.linalg import matmul
from jaxnc.proposals.base import Proposal
from jaxnc.proposals.steps import fit_means_and_widths

# A rate under this many standard errors is taken to be zero.
_LEAST_Z = 3.0


class Funnel(Proposal):
    """x = centre + exp(rates·u)·y, for y from `inner`; u is the coordinate `is_scale` of x."""

    inner: Proposal
    is_scale: Position
    centre: Position
    rates: Position

    def _log_widths(self, points: Positions) -> Array:
        return matmul(points, self.is_scale)[:, None] * self.rates

    def straighten(self, points: Positions) -> Positions:
        """y."""
        return (points - self.centre) * jnp.exp(-self._log_widths(points))

    def log_prob(self, points: Positions) -> Float[Array, " n"]:
        return self.inner.log_prob(self.straighten(points)) - jnp.sum(self._log_widths(points), 1)

    def sample(self, key: PRNGKeyArray, count: int) -> Positions:
        straight = self.inner.sample(key, count)
        return self.centre + straight * jnp.exp(self._log_widths(straight))


def fit_funnel(points: Positions, inner: Proposal) -> Funnel:
    """The strongest funnel in standardised `points`, around an `inner` yet to be fitted."""
    count, dim = points.shape
    sizes = jnp.log(jnp.abs(points) + 1e-12)
    links = matmul(points.T, (sizes - sizes.mean(axis=0)) / sizes.std(axis=0)) * (
        1 - jnp.eye(dim, dtype=points.dtype)
    )
    is_scale = (jnp.arange(dim) == jnp.argmax(jnp.sum(links**2, axis=1))).astype(points.dtype)
    scale = matmul(points, is_scale)[:, None]
    ones = jnp.ones_like(points[:, :1])
    # The sizes' own slopes are noisy, but near enough however deep the funnel is.
    slopes = jnp.mean((scale - scale.mean()) * sizes, axis=0) / jnp.var(scale)
    first = jnp.stack([jnp.mean(sizes - slopes * scale, axis=0), slopes])
    (centre,), (_, rates) = fit_means_and_widths(
        ones, jnp.hstack([ones, scale]), points, ones[:, 0], first
    )
    kept = (1 - is_scale) * (jnp.abs(rates) * (2 * count) ** 0.5 > _LEAST_Z)
    return Funnel(
        inner, is_scale, jnp.where(kept > 0, centre, 0.0), jnp.where(kept > 0, rates, 0.0)
    )
