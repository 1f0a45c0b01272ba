"""How far apart two densities are, from the log ratios that bridge them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnc.numerics.solver import solve_bridge


class Divergences(NamedTuple):
    """Measures between normalised densities p and g, as in Wang and Meng's table 1.

    Attributes:
        overlap: ∫ min(p, g).
        l1: ∫ |p − g|.
        hellinger: The square root of 1 − ∫ √(p·g).
        harmonic: Equation 8, for the two sample sizes.
    """

    overlap: Float[Array, ""]
    l1: Float[Array, ""]
    hellinger: Float[Array, ""]
    harmonic: Float[Array, ""]


def pooled_weights(target_log_ratios: Array, reference_log_ratios: Array) -> tuple[Array, Array]:
    """Weights under p and under g for the two samples together. Each set sums to one."""
    target = jnp.ravel(target_log_ratios)
    reference = jnp.ravel(reference_log_ratios)
    root, _ = solve_bridge(target, reference)
    logits = jnp.concatenate([target, reference]) - root + jnp.log(target.size / reference.size)
    return jax.nn.sigmoid(logits) / target.size, jax.nn.sigmoid(-logits) / reference.size


def harmonic_divergence(weights: tuple[Array, Array], target_share: Array | float) -> Array:
    """Equation 8 when `target_share` of all the draws come from p, without cancellation."""
    p, g = weights
    mixed = target_share * p + (1 - target_share) * g
    return target_share * (1 - target_share) * jnp.sum((p - g) ** 2 / mixed)


def divergences(target_log_ratios: Array, reference_log_ratios: Array) -> Divergences:
    """Estimate them from log(q/g) at draws from p ∝ q and at draws from g."""
    p, g = pooled_weights(target_log_ratios, reference_log_ratios)
    l1 = jnp.sum(jnp.abs(p - g))
    hellinger = jnp.sqrt(0.5 * jnp.sum((jnp.sqrt(p) - jnp.sqrt(g)) ** 2))
    harmonic = harmonic_divergence((p, g), target_log_ratios.size / p.size)
    return Divergences(1 - l1 / 2, l1, hellinger, harmonic)
