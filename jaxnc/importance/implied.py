"""What stored values imply about their draws, where there is no target to check them against."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnc.numerics.autocorrelation import variance_of_mean

# In standard errors: how far the draws must be from holding a Jacobian, and how near to none.
_RULED_OUT = 2.5
_CONSISTENT = 4.5
# In nats. A Jacobian that would move log Z by less does not matter.
_HARMLESS = 0.01


def grid_error(values: Array) -> Array:
    """The bias from values that were written with few digits, and so lie on a grid."""
    gaps = jnp.diff(jnp.sort(values, axis=None))
    step = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf))
    return jnp.where(step < jnp.inf, step**2 / 12, 0.0)


def wrongly_scaled(values: Array, fitted: Array) -> Array:
    """Whether the values fall where a `fitted` log density rises, or rise at another rate."""
    (own, shared), (_, other) = jnp.cov(jnp.stack([values.ravel(), fitted.ravel()]))
    correlation = shared / jnp.sqrt(own * other)
    rate = jnp.sqrt(own / other)
    return (correlation < -0.3) | ((correlation > 0.95) & (abs(jnp.log(rate)) > np.log(1.6)))


def jacobian_not_ruled_out(
    shares: Float[Array, "chains draws"],
    offsets: Float[Array, "chains draws dim"],
    variances: Float[Array, " dim"],
    logs: Float[Array, " dim"],
) -> Array:
    """For each column, whether the values may be the density of its logarithm.

    Weighted by their `shares`, the draws must have the fitted density's mean of each logarithm,
    from which they lie by the `offsets`. A Jacobian lowers their mean by its variance. `logs` are
    those means, with zero for a column that is not positive.
    """
    terms = jnp.moveaxis(shares.size * shares[..., None] * offsets, 2, 0)
    stderr = jnp.sqrt(jnp.vectorize(variance_of_mean, signature="(c,d)->()")(terms))
    shift = terms.mean(axis=(1, 2))
    cleared = (shift + variances > _RULED_OUT * stderr) & (shift > -_CONSISTENT * stderr)
    return ~cleared & (abs(logs) > _HARMLESS)
