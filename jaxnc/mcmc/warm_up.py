"""A short adaptive run on one density, to learn roughly where it lies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc.adaptation import Tuned, tuned_walk
from jaxnc.mcmc.moves import Move
from jaxnc.mcmc.paths import TemperedPath
from jaxnc.mcmc.tuning import MAX_DENSE_DIM, Tuning, blend_scale, second_moments, unit_scale

# Each window can widen the scale only so far; the first half are spent on finding it.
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
    path = TemperedPath(density, None)
    dim = density.dim
    dtype = density.dtype
    length = max(2, num_steps // _NUM_WINDOWS)
    dense = dim <= MAX_DENSE_DIM
    first = Tuned.begin(
        path.evaluate(jnp.broadcast_to(density.start(), (num_chains, dim)))[0], move
    )

    def window(carry: tuple[Tuned, Array], key: PRNGKeyArray) -> tuple[tuple[Tuned, Array], WarmUp]:
        state, scale = carry
        # The start may be far off, so the gain begins high.
        gain = lambda index: 2.0 * (1 + index / 5) ** -0.6
        state, visited = tuned_walk(key, path, move, state, scale, gain, length)
        positions = visited.position
        recent = positions[length // 3 :].reshape(-1, dim)
        covariance = second_moments(recent - jnp.mean(recent, axis=0), dense) / len(recent)
        refitted = blend_scale(covariance, len(recent) / (3 * move.sweep_length(dim)), scale, dense)
        # A window in which nothing moved keeps its scale, and so must keep its shrunken step.
        restart = jnp.where(jnp.all(refitted == scale), state.log_step_size, first.log_step_size)
        tuning = Tuning(jnp.exp(state.log_step_size), scale, dense)
        done = WarmUp(positions, tuning, num_chains + state.num_evaluations)
        return (state._replace(log_step_size=restart), refitted), done

    start = first, unit_scale(dim, dtype, dense)
    windows = jax.lax.scan(window, start, jax.random.split(key, _NUM_WINDOWS))[1]
    kept = windows.positions[-_WINDOWS_KEPT:].reshape(-1, num_chains, dim)
    return jax.tree.map(lambda x: x[-1], windows)._replace(positions=kept)
