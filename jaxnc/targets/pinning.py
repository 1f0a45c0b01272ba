"""Putting values in the place of some entries of a site, whose others keep a proper prior.

Where the entries are tied, as those of a simplex are, the rest follow their conditional prior. For
the families here, that is a draw from the whole prior which is rescaled or shifted to make room.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution

from jaxnc.targets.charts import family_of
from jaxnc.targets.supports import cell_support


def pinned(value: ArrayLike, held: ArrayLike) -> Array:
    """`value`, but for the entries of `held` that are not NaN."""
    return jnp.where(jnp.isnan(held), value, held)


def _with_norm_one(value: Array, held: ArrayLike, power: int) -> Array:
    is_free = jnp.isnan(held)
    room = 1 - jnp.nansum(jnp.asarray(held) ** power, axis=-1, keepdims=True)
    taken = jnp.sum(value**power * is_free, axis=-1, keepdims=True)
    return pinned(value * (room / jnp.where(taken > 0, taken, 1)) ** (1 / power), held)


def _with_sum_zero(value: Array, held: ArrayLike) -> Array:
    num_free = jnp.maximum(jnp.isnan(held).sum(axis=-1, keepdims=True), 1)
    return pinned(value - pinned(value, held).sum(axis=-1, keepdims=True) / num_free, held)


def _with_correlations(value: Array, held: ArrayLike) -> Array:
    """Those with the first variable are the first column of the Cholesky factor."""
    both = pinned(jnp.swapaxes(held, -1, -2), held)
    root = _with_norm_one(
        jnp.linalg.cholesky(value), jnp.where(np.tri(both.shape[-1], k=-1), both, np.nan), 2
    )
    return root @ root.mT


def refuse_entries(name: str) -> ValueError:
    """The error for a hypothesis on some entries of a site whose support ties them together."""
    return ValueError(
        f"The support of {name!r} ties its entries together, and jaxnc does not know the prior of "
        "the rest if these are held. Hold all of it, test for a narrow interval with a function, "
        "or write the null as a model. In NumPyro it can hold shares of a Dirichlet, entries of a "
        "ZeroSumNormal vector, those below the diagonal of an LKJCholesky, and the correlations of "
        "an LKJ with its first variable."
    )


def pin_for(
    name: str, prior: Distribution, held: np.ndarray
) -> Callable[[Array, ArrayLike], Array]:
    """The function that puts `held` into a draw from this prior; or an error if there is none."""
    family = family_of(prior)
    is_held = ~np.isnan(held)
    event_dim = cell_support(family.support).event_dim
    axes = tuple(range(-event_dim, 0))
    if np.array_equal(is_held.any(axis=axes), is_held.all(axis=axes)):
        return pinned
    if isinstance(family, dist.ZeroSumNormal) and event_dim == 1:
        return _with_sum_zero
    if isinstance(family, dist.Dirichlet):
        is_inside = not np.any(held < 0) and np.all(np.nansum(held, axis=-1) <= 1)
        pin = lambda value, held: _with_norm_one(value, held, 1)
    elif isinstance(family, dist.LKJCholesky) and not np.triu(is_held).any():
        is_inside = np.all(np.nansum(held**2, axis=-1) < 1)
        pin = lambda value, held: _with_norm_one(value, held, 2)
    elif isinstance(family, dist.LKJ) and not (
        is_held[..., 1:, 1:].any() or is_held[..., 0, 0].any()
    ):
        is_inside = ~np.any(abs(held) >= 1)
        pin = _with_correlations
    else:
        raise refuse_entries(name)
    if not is_inside:
        raise ValueError(
            f"{name!r} is held at {held}, which is outside its support. Leave room for the rest."
        )
    return pin
