"""The mean of importance weights, and whether to believe it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnc.core.results import Evidence
from jaxnc.core.status import Flag, Status, assess_error
from jaxnc.numerics.autocorrelation import autocorrelation_time
from jaxnc.numerics.tails import pareto_k

# Below this the variance of the weights is itself unknown.
_MIN_ESS = 30.0
# The limit of Vehtari and others (2024).
_MAX_PARETO_K = 0.7
# A steep tail matters only while one weight is a visible share of the sum.
_MATERIAL_SHARE = 0.01


def average_weights(
    log_weights: Float[Array, "chains draws"],
    *,
    correlated: bool = False,
    count: Array | None = None,
    worths: Float[Array, " chains"] | None = None,
) -> Evidence:
    """The log of the mean weight, with its error, its effective sample size and its tail shape.

    If only the first `count` entries are real, the others must be −∞. Rows may differ in their
    `worths`, which must not depend on their own weights.
    """
    worth = (
        jnp.ones_like(log_weights)
        if worths is None
        else worths[:, None] + jnp.zeros_like(log_weights)
    )
    if count is not None:
        worth *= (jnp.arange(worth.size) < count).reshape(worth.shape)
    peak = jnp.max(log_weights, where=worth > 0, initial=-jnp.inf)
    size = jnp.sum(worth > 0, dtype=worth.dtype)
    weights = jnp.where(worth > 0, worth * jnp.exp(log_weights - peak), 0.0)
    total = jnp.sum(weights)
    time = autocorrelation_time(weights) if correlated else 1.0
    log_mean = peak + jnp.log(total / jnp.sum(worth))
    variance = time * jnp.sum((weights / total - worth / jnp.sum(worth)) ** 2) * size / (size - 1)
    stderr, status = assess_error(log_mean, jnp.sqrt(variance), jnp.abs(peak))
    ess = total**2 / jnp.sum(weights**2) / time
    shape = pareto_k(weights.ravel() / jnp.max(weights), size)
    heavy = (ess < _MIN_ESS) | (
        (shape > _MAX_PARETO_K) & (jnp.max(weights) / total > _MATERIAL_SHARE)
    )
    return Evidence(
        log_mean,
        stderr=stderr,
        num_evaluations=size,
        status=status | Status.of({Flag.HEAVY_TAILS: heavy}),
        diagnostics={"ess": ess, "pareto_k": shape},
    )
