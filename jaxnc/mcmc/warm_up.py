"""A short adaptive run on one density, to learn roughly where it lies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc.moves import Move
from jaxnc.mcmc.paths import TemperedPath, Walkers
from jaxnc.mcmc.tuning import MAX_DENSE_DIM, Tuning, blend_scale, second_moments, unit_scale

_NUM_WINDOWS = 6
_WINDOWS_KEPT = 3


class WarmUp(NamedTuple):
    """The second half of the run, the tuning that it ended with, and its cost."""

    positions: Float[Array, "steps chains dim"]
    tuning: Tuning
    num_evaluations: Array


def warm_up(
    key: PRNGKeyArray, density: Density, move: Move, num_chains: int, num_steps: int
) -> WarmUp:
    """Run chains from the density's start, refitting their scale after each of six windows."""
    path, dim, dtype = TemperedPath(density, None), density.dim, density.dtype
    length, dense = max(2, num_steps // _NUM_WINDOWS), dim <= MAX_DENSE_DIM
    first_step_size = jnp.log(jnp.asarray(move.initial_step_size(dim), dtype))

    def window(carry: tuple[Walkers, Array, Array], key: PRNGKeyArray) -> tuple:
        walkers, log_step_size, scale = carry

        def step(inner: tuple[Walkers, Array], index: Array) -> tuple:
            tuning = Tuning(jnp.exp(inner[1]), scale, dense)
            walkers, info = move.step(jax.random.fold_in(key, index), path, inner[0], 1.0, tuning)
            gain = 2.0 * (1 + index / 5) ** -0.6
            tuned = move.adapt(inner[1], jnp.mean(info.acceptance), gain)
            return (walkers, tuned), (walkers.position, info.num_evaluations)

        positions: Array
        costs: Array
        (walkers, log_step_size), (positions, costs) = jax.lax.scan(
            step, (walkers, log_step_size), jnp.arange(length)
        )
        recent = positions[length // 3 :].reshape(-1, dim)
        covariance = second_moments(recent - jnp.mean(recent, axis=0), dense) / len(recent)
        refitted = blend_scale(covariance, len(recent) / (3 * move.sweep_length(dim)), scale, dense)
        # A window in which nothing moved keeps its scale, and so must keep its shrunken step.
        restart = jnp.where(jnp.all(refitted == scale), log_step_size, first_step_size)
        return (walkers, restart, refitted), (positions, log_step_size, scale, jnp.sum(costs))

    walkers, _ = path.evaluate(jnp.broadcast_to(density.start(), (num_chains, dim)))
    windows: tuple[Array, ...]
    _, windows = jax.lax.scan(
        window,
        (walkers, first_step_size, unit_scale(dim, dtype, dense)),
        jax.random.split(key, _NUM_WINDOWS),
    )
    positions, log_step_sizes, scales, costs = windows
    tuning = Tuning(jnp.exp(log_step_sizes[-1]), scales[-1], dense)
    kept = positions[-_WINDOWS_KEPT:].reshape(-1, num_chains, dim)
    return WarmUp(kept, tuning, num_chains * (1.0 + jnp.sum(costs)))
