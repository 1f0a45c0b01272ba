"""Do the draws come from this target?

For draws from a smooth q, E[∇log q] = 0 and E[(x − x̄)·∇log q] = −1 in each coordinate. These
identities are a cheap screen, but hard edges and jumps in q break them too. So the worst one is
confirmed without gradients: shift or stretch the draws a little each way along it. For draws
from q the two Metropolis acceptance rates are equal, whatever q looks like.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnc.core.density import Density
from jaxnc.numerics.autocorrelation import variance_of_mean

# In standard errors. It keeps false alarms near one in a thousand runs.
_MARGIN = 2.7


class Suspicion(NamedTuple):
    """The most suspect direction, as the move x → x + shift + stretch·(x − x̄) on the log scale."""

    raised: Bool[Array, ""]
    shift: Float[Array, " dim"]
    log_stretch: Float[Array, " dim"]


def z_threshold(dim: int) -> float:
    """A margin above the largest z-score that 2·dim + 1 sound identities would show."""
    return math.sqrt(2 * math.log(2 * dim + 1)) + _MARGIN


def screen_for_mismatch(
    density: Density,
    positions: Float[Array, "chains draws dim"],
    scores: Float[Array, "chains draws dim"] | None,
    stride: int,
) -> tuple[Suspicion, int]:
    """Find the gradient identity that fails most clearly; also return the evaluations used."""
    dim = density.dim
    zeros = jnp.zeros(density.dim, density.dtype)
    if not density.differentiable:
        whole = zeros + 1 / math.sqrt(2 * dim)
        return Suspicion(jnp.asarray(not density.discrete), zeros, whole), 0
    points = positions.reshape(-1, dim)
    centre = jnp.mean(points, axis=0)
    points = points[::stride]
    cost = 0
    if scores is None:
        gradients = density.map(jax.grad(density.log_density), points)
        cost = len(points)
    else:
        gradients = scores.reshape(-1, dim)[::stride]
    stretches = (points - centre) * gradients + 1
    terms = jnp.concatenate([gradients, stretches, stretches.sum(axis=1, keepdims=True)], axis=1)
    terms = jnp.where(jnp.isfinite(terms), terms, 0.0)
    z_scores = jnp.nan_to_num(jnp.abs(terms.mean(axis=0)) / terms.std(axis=0), nan=0.0)
    worst = jnp.argmax(z_scores)
    series = terms[None, :, worst]
    raised = jnp.abs(series.mean()) > (z_threshold(dim) - 1) * jnp.sqrt(variance_of_mean(series))
    step = 0.7 / jnp.mean(jnp.abs(series))
    index = jnp.arange(dim)
    stretched = (index + dim == worst) | (worst == 2 * dim)
    shift = jnp.where(index == worst, step, zeros)
    return Suspicion(raised, shift, jnp.where(stretched, jnp.minimum(step, 1.0), zeros)), cost


def confirm_mismatch(
    density: Density,
    positions: Float[Array, "chains draws dim"],
    log_densities: Float[Array, "chains draws"],
    suspicion: Suspicion,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The z-score of the imbalance between the suspect move and its inverse, and the verdict."""
    points = positions.reshape(-1, density.dim)
    centre = jnp.mean(points, axis=0)

    def acceptance(sign: Array) -> Array:
        stretch = jnp.expm1(sign * suspicion.log_stretch)
        values, _ = density.evaluate(points + sign * suspicion.shift + stretch * (points - centre))
        log_ratio = values - log_densities.ravel() + sign * jnp.sum(suspicion.log_stretch)
        return jnp.exp(jnp.minimum(log_ratio, 0.0))

    forward, backward = jax.lax.map(acceptance, jnp.array([1, -1], density.dtype))
    imbalance = (forward - backward).reshape(log_densities.shape)
    z_score = jnp.abs(imbalance.mean()) / jnp.sqrt(variance_of_mean(imbalance) + 1e-12)
    return z_score, z_score > z_threshold(density.dim)
