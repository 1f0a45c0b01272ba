"""Taking values from a NumPyro support to unconstrained space."""

import jax.numpy as jnp
from jaxtyping import Array
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform, biject_to

from jaxnc.core.model import Preimage

# Draws saved as text keep about six digits, so they miss an equality constraint by this much.
SAVED_PRECISION = 1e-4


def is_constraint(node: object) -> bool:
    """Whether `node` is a NumPyro constraint."""
    return isinstance(node, constraints.Constraint)


def cell_support(support: Constraint) -> Constraint:
    """The constraint within any reinterpreted axes."""
    return cell_support(support.base_constraint) if hasattr(support, "base_constraint") else support


def bijection(support: Constraint) -> Transform | None:
    """The map from unconstrained space onto `support`, or None where none is needed."""
    if isinstance(cell_support(support), type(constraints.real)) or support.is_discrete:
        return None
    try:
        return biject_to(support)
    except NotImplementedError as error:
        raise ValueError(
            f"NumPyro has no bijection onto the support {support}. Reparameterise that site, "
            "for example with numpyro.infer.reparam.ProjectedNormalReparam on a sphere."
        ) from error


def to_free(value: Array, support: Constraint) -> Array:
    """The unconstrained image of a value that is known to lie in `support`."""
    transform = bijection(support)
    return value if transform is None else transform.inv(value)


def preimage_of(value: Array, support: Constraint) -> Preimage:
    """Unconstrain one value, telling a rounded value from one outside the support."""
    non_finite = ~jnp.all(jnp.isfinite(value))
    false = jnp.zeros((), bool)
    transform = bijection(support)
    if transform is None:
        outside = ~jnp.all(support(value)) if support.is_discrete else false
        return Preimage(value, value, non_finite, outside & ~non_finite, false)

    is_simplex = isinstance(cell_support(support), type(constraints.simplex))
    tidy = value / jnp.sum(value, axis=-1, keepdims=True) if is_simplex else value
    free_shape = transform.inverse_shape(value.shape)
    centre = transform(jnp.zeros(free_shape, value.dtype)).astype(value.dtype)
    # Far from zero, a small share of the way to the centre would be lost in rounding.
    least = 2 * jnp.finfo(value.dtype).eps * jnp.abs(tidy)
    inside = tidy + jnp.clip(0.5 * (centre - tidy), -least, least)
    inside += 0.1 * SAVED_PRECISION * (centre - tidy)
    free = transform.inv(tidy)
    on_bound = ~jnp.all(jnp.isfinite(free))
    if is_simplex:  # the stick-breaking inverse clips zeros to a finite value
        on_bound |= jnp.any(value <= 0)
    mended = jnp.where(on_bound, transform.inv(inside), free)
    # A centre of zero says nothing of the scale on which the transform rounds.
    beside = transform(jnp.ones(free_shape, value.dtype))
    size = jnp.max(jnp.abs(jnp.stack([value, centre, beside])), initial=0.0)
    returns = jnp.all(jnp.abs(transform(mended) - value) <= SAVED_PRECISION * size)
    valid = returns & jnp.all(jnp.isfinite(mended))
    plain = transform.inv(value) if is_simplex else free
    return Preimage(plain, mended, non_finite, ~valid & ~non_finite, on_bound & valid)
