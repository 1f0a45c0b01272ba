"""Log densities that a sampler stored beside its draws."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxnc.core.density import Density
from jaxnc.core.types import AnyArray, Positions
from jaxnc.numerics.arrays import namespace

NUM_SPOT_CHECKS = 12
# In nats: more than values that were written with six digits lose, and too little to bias log Z.
_TOLERANCE = 2e-3
_DIGITS_LOST = 2e-5


class Stored(NamedTuple):
    """The stored values as log densities of positions.

    Attributes:
        offset: The constant that they lacked.
        mismatch: How far they are from the target, that constant apart, if it is too far; or 0.
        rounded: Whether they are near enough to be the target's, but too coarse to stand for it.
    """

    log_densities: Array
    offset: Array
    mismatch: Array
    rounded: Array


def compare_stored(values: AnyArray, log_jacobians: Array, rows: np.ndarray, own: Array) -> Stored:
    """Hold some `rows` against the target's `own` values. They may hold the Jacobians, or not."""
    xp = namespace(values, own)
    readings = xp.stack([values + log_jacobians, values])
    gaps = own - readings[:, rows]
    spreads = xp.nan_to_num(xp.ptp(gaps, axis=1), nan=np.inf)
    best = xp.argmin(spreads)
    allowed = _TOLERANCE + _DIGITS_LOST * xp.max(abs(values[rows]))
    offset = xp.mean(gaps[best])
    mismatch = xp.where(spreads[best] > allowed, spreads[best], 0.0)
    # The target's own values are no finer than their type.
    rounded = spreads[best] > _TOLERANCE + 4 * xp.finfo(own.dtype).eps * xp.max(abs(own))
    return Stored(readings[best] + offset, offset, mismatch, rounded)


def spot_check(density: Density, positions: Positions, values: Array) -> Stored:
    """`compare_stored`, at a few rows."""
    rows = np.arange(NUM_SPOT_CHECKS) * len(values) // NUM_SPOT_CHECKS
    jacobian = lambda x: density.model.forward(density.layout.unravel(x), only="log_jacobian")
    log_jacobians = density.map(jacobian, positions).astype(density.dtype)
    own = density.map(density.log_density, positions[rows])
    return compare_stored(values.astype(density.dtype), log_jacobians, rows, own)


def raise_mismatch(mismatch: Array) -> None:
    """Raise if the stored values are known not to be those of the target."""
    gap = float(jax.device_get(mismatch))
    if gap:
        raise ValueError(
            f"log_densities differ from the target by more than a constant: the difference varies "
            f"by {gap:.3g}. They must be log prior plus log likelihood, not its negative, in the "
            "order of the draws. Leave them out to have the target evaluated."
        )
