"""Tilting a distribution that is known by its draws."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxnc.core.results import Ratio, count, shared_fields, warn_if_unreliable, with_flags
from jaxnc.core.status import Flag, Status
from jaxnc.core.weights import average_weights
from jaxnc.numerics.linalg import matmul
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.options import check_count
from jaxnc.runtime.settings import lenient

# The tail of the weights cannot be judged from fewer.
_MIN_ROWS = 20


class TiltedDraws(Ratio):
    """log E[exp(λ·T)]: the log ratio of the tilted density's constant to the original's.

    Attributes:
        weights: The normalised weights that turn the draws into draws from the tilted density.
    """

    weights: Float[Array, "*batch draws"] = eqx.field(kw_only=True)


@compiled
def _tilt_draws(statistics: Array, multipliers: Array, num_chains: int) -> TiltedDraws:
    logs = matmul(statistics, multipliers)
    invalid = ~jnp.all(jnp.isfinite(logs))
    logs = jnp.where(invalid, jnp.nan, logs)
    mean = average_weights(logs.reshape(num_chains, -1), correlated=True)
    mean = dataclasses.replace(mean, num_evaluations=count(0), method_names=("tilted draws",))
    result = TiltedDraws(mean.log_z, weights=jax.nn.softmax(logs), **shared_fields(mean))
    return with_flags(result, Status.of({Flag.INVALID_INPUT: invalid}))


@lenient
def tilt_draws(
    statistics: ArrayLike, multipliers: ArrayLike, *, num_chains: int = 1
) -> TiltedDraws:
    """Reweight prior or posterior draws by exp(λ·T), with an error bar on the change in log Z.

    `Gaussian.tilt` and `Mixture.tilt` give the closed forms.

    Args:
        statistics: T at each draw: a vector, or a row for each draw. It may be the draws.
        multipliers: λ, one for each column of `statistics`.
        num_chains: How many chains lie end to end in the draws.
    """
    check_count("num_chains", num_chains)
    dtype = jnp.result_type(float, jnp.asarray(statistics))
    values = jnp.asarray(statistics, dtype)
    multipliers = jnp.atleast_1d(jnp.asarray(multipliers, dtype))
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[1:] != multipliers.shape or len(values) % num_chains or len(values) < _MIN_ROWS:
        raise ValueError(
            f"statistics needs at least {_MIN_ROWS} rows, divisible into {num_chains} chains, and "
            f"a column for each multiplier; the shapes are {values.shape} and {multipliers.shape}."
        )
    result = _tilt_draws(values, multipliers, num_chains)
    if not is_traced(result) and Flag.INVALID_INPUT in result.status:
        raise ValueError("statistics or multipliers hold NaN or infinite values. Remove them.")
    warn_if_unreliable(result)
    return result
