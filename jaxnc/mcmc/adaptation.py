"""Moving walkers while their step size is tuned."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.mcmc.moves import Move, MoveInfo
from jaxnc.mcmc.paths import Path, Walkers
from jaxnc.mcmc.tuning import Tuning

# For a step size that must follow a changing density, from the mean acceptance of many walkers.
TRACKING_GAIN = 1.5


def settling_gain(index: ArrayLike) -> Array:
    """A gain that falls slowly enough to reach any step size, and then lets it settle."""
    return jax.lax.rsqrt(4.0 + index / 4)


class Tuned(NamedTuple):
    """Walkers, their log step size (one for all, or one each), and what their moves have cost."""

    walkers: Walkers
    log_step_size: Array
    num_evaluations: Array

    @classmethod
    def begin(cls, walkers: Walkers, move: Move) -> "Tuned":
        """Walkers with the move's first step size."""
        dim = walkers.position.shape[-1]
        dtype = walkers.position.dtype
        return cls(walkers, jnp.log(jnp.asarray(move.initial_step_size(dim), dtype)), jnp.zeros(()))


def tuned_step(
    key: PRNGKeyArray,
    path: Path,
    move: Move,
    state: Tuned,
    level: ArrayLike,
    scale: Array,
    gain: ArrayLike,
    counted: Array | None = None,
) -> tuple[Tuned, MoveInfo]:
    """One move, and one update of the step size from the walkers that are `counted`.

    A `scale` with two axes is a matrix. With `gain` zero, each level is left invariant.
    """
    tuning = Tuning(jnp.exp(state.log_step_size), scale, scale.ndim == 2)
    walkers, info = move.step(key, path, state.walkers, level, tuning)
    acceptance = info.acceptance
    if state.log_step_size.ndim == 0:
        acceptance = jnp.nan_to_num(jnp.mean(acceptance, where=counted), nan=0.5)
    cost = state.num_evaluations + info.num_evaluations * info.acceptance.size
    return Tuned(walkers, move.adapt(state.log_step_size, acceptance, gain), cost), info


def tuned_walk(
    key: PRNGKeyArray,
    path: Path,
    move: Move,
    state: Tuned,
    scale: Array,
    gain: Callable[[Array], ArrayLike],
    num_steps: int,
) -> tuple[Tuned, Walkers]:
    """`num_steps` of `tuned_step` at level one, and the walkers after each."""

    def step(state: Tuned, index: Array) -> tuple[Tuned, Walkers]:
        step_key = jax.random.fold_in(key, index)
        state, _ = tuned_step(step_key, path, move, state, 1.0, scale, gain(index))
        return state, state.walkers

    return jax.lax.scan(step, state, jnp.arange(num_steps))
