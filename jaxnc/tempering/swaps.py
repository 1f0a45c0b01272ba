"""Exchanges between rungs. They use cached log densities, so they evaluate nothing.

Each scheme returns `source`, the rung from which every rung takes its next state, and which rungs
took part in a proposal. Rung 0 is the coldest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxnc.numerics import random


class Rung(NamedTuple):
    """What a pair weight may use: the flat position, the untempered ℓ, β, and the rung's index."""

    position: Float[Array, " dim"]
    log_density: Scalar
    beta: Scalar
    index: Int[Array, ""]  # type: ignore[assignment]


PairWeight = Callable[[Rung, Rung], Scalar]
Swaps = str | PairWeight


def _gap(cold: Rung, hot: Rung) -> Scalar:
    return jnp.abs(cold.log_density - hot.log_density) * (cold.beta - hot.beta)


def _squared_distance(first: Array, second: Array) -> Scalar:
    return jnp.sum((first - second) ** 2)


def distance_weight(distance: Callable[[Array, Array], Scalar]) -> PairWeight:
    """Strategy IV with your own ρ in place of the squared distance."""
    return lambda cold, hot: jnp.exp(-_gap(cold, hot) / (1 + distance(cold.position, hot.position)))


# Łącki's six strategies, as log weights.
STRATEGIES: dict[str, PairWeight] = {
    "I": lambda cold, hot: -jnp.abs(cold.log_density - hot.log_density),
    "II": lambda cold, hot: jnp.minimum(hot.log_density - cold.log_density, 0.0),
    "III": lambda cold, hot: -_gap(cold, hot),
    "IV": lambda cold, hot: -_gap(cold, hot) / (1 + _squared_distance(cold.position, hot.position)),
    "V": lambda cold, hot: jnp.zeros_like(cold.beta),
    "VI": lambda cold, hot: jnp.where(hot.index == cold.index + 1, 0.0, -jnp.inf).astype(
        cold.beta.dtype
    ),
}


def neighbour_acceptance(
    betas: Float[Array, " rungs"], log_ratios: Float[Array, "*batch rungs chains"]
) -> Float[Array, "*batch pairs chains"]:
    """The probability of accepting a swap of each pair of neighbours."""
    gains = (betas[:-1] - betas[1:])[:, None] * jnp.diff(log_ratios, axis=-2)
    return jnp.where(jnp.isnan(gains), 0.0, jnp.exp(jnp.minimum(gains, 0.0)))


def partner_rows(values: Array, parity: Array) -> Array:
    """For each rung, the row of its even or odd neighbour; its own row if it has none."""
    rungs = jnp.arange(len(values), dtype=jnp.int32)
    partners = jnp.clip(rungs + 1 - 2 * ((rungs + parity) & 1).astype(jnp.int32), 0, len(rungs) - 1)
    return _rows(values, partners)


def _rows(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def even_odd_swaps(
    key: PRNGKeyArray, parity: Array, betas: Array, num_rungs: Array | int, log_ratios: Array
) -> tuple[Int[Array, "rungs chains"], Bool[Array, "rungs chains"]]:
    """Propose every even pair of neighbours, or every odd one (Syed and others, 2022)."""
    rungs = jnp.arange(len(betas), dtype=jnp.int32)
    partners = partner_rows(rungs, parity)
    proposed = (partners != rungs) & (jnp.maximum(rungs, partners) < num_rungs)
    # Both rungs of a pair compute the same gain and read the same draw, so they decide alike.
    gains = (betas - partner_rows(betas, parity))[:, None] * (
        partner_rows(log_ratios, parity) - log_ratios
    )
    thresholds = random.log_uniform(key, (len(betas) // 2 + 1, gains.shape[1]), gains.dtype)
    accepted = proposed[:, None] & (_rows(thresholds, jnp.minimum(rungs, partners) >> 1) <= gains)
    source = jnp.where(accepted, partners[:, None], rungs[:, None])
    return source, jnp.broadcast_to(proposed[:, None], source.shape)


def pair_log_probabilities(swaps: Swaps, rungs: Rung, num_rungs: Array | int) -> Array:
    """The normalised log probability of proposing each pair i < j of one ladder."""
    cold, hot = np.triu_indices(len(rungs.beta), 1)
    pick = lambda index: jax.tree.map(lambda x: x[index], rungs)
    if isinstance(swaps, str):
        logs = jax.vmap(STRATEGIES[swaps])(pick(cold), pick(hot))
    else:
        logs = jnp.log(jax.vmap(swaps)(pick(cold), pick(hot))).astype(rungs.beta.dtype)
    return jax.nn.log_softmax(jnp.where((hot < num_rungs) & ~jnp.isnan(logs), logs, -jnp.inf))


def weighted_swap(
    key: PRNGKeyArray,
    swaps: Swaps,
    betas: Array,
    num_rungs: Array | int,
    positions: Array,
    log_ratios: Array,
) -> tuple[Int[Array, "rungs chains"], Bool[Array, "rungs chains"]]:
    """Propose one pair in each ladder, with probability proportional to its weight."""
    index = jnp.arange(len(betas), dtype=jnp.int32)
    colder, hotter = (jnp.asarray(side, jnp.int32) for side in np.triu_indices(len(betas), 1))

    def one_ladder(uniforms: Array, positions: Array, ratios: Array) -> tuple[Array, Array]:
        before = pair_log_probabilities(swaps, Rung(positions, ratios, betas, index), num_rungs)
        pair = random.categorical(uniforms[0], jnp.exp(before))
        i = colder[pair]
        j = hotter[pair]
        source = jnp.where(index == i, j, jnp.where(index == j, i, index))
        swapped = Rung(positions[source], ratios[source], betas, index)
        # The swap changes the weights of other pairs too, so the normalisers do not cancel.
        correction = pair_log_probabilities(swaps, swapped, num_rungs)[pair] - before[pair]
        gain = (betas[i] - betas[j]) * (ratios[j] - ratios[i])
        return jnp.where(jnp.log(uniforms[1]) < gain + correction, source, index), source != index

    uniforms = random.uniform(key, (2, log_ratios.shape[1]), log_ratios.dtype)
    return jax.vmap(one_ladder, 1, 1)(uniforms, positions, log_ratios)
