"""A search for the narrow modes that tempering passes by.

A mode that is k times narrower than another of equal mass holds only k⁻ᵈ of a hot rung, so a
tempered population loses it. Its basin is far larger than that, and a walker that simply climbs
stays in the basin where it began.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc.adaptation import Tuned, tuned_step
from jaxnc.mcmc.moves import RandomWalk
from jaxnc.mcmc.paths import TemperedPath
from jaxnc.mcmc.scout import resample
from jaxnc.numerics.linalg import matmul

# Half of the climbers begin this cold, which takes them to a spike on top of a broad mode.
_GREEDY_BETA = 100.0
# Each climber learns from its own acceptances, which are noisier than a mean.
_SINGLE_WALKER_GAIN = 0.6


def _log_crowding(positions: Float[Array, "n dim"], log_widths: Float[Array, " n"]) -> Array:
    """A kernel estimate of the climbers' own density at each of them, up to a constant."""
    centred = positions - jnp.mean(positions, axis=0)
    norms = jnp.sum(centred**2, axis=1)
    squares = jnp.maximum(norms[:, None] + norms - 2 * matmul(centred, centred.T), 0.0)
    squares = jnp.fill_diagonal(squares, 0.0, inplace=False)
    log_kernels = -0.5 * squares * jnp.exp(-2 * log_widths) - positions.shape[1] * log_widths
    return jax.nn.logsumexp(log_kernels, axis=1)


def _stage_length(dim: int) -> int:
    return 10 * dim + 20


def cost_of_climbing(count: int, dim: int) -> int:
    """The evaluations that `climb` takes."""
    return count * (4 * _stage_length(dim) + 1)


def climb(
    key: PRNGKeyArray, density: Density, starts: Float[Array, "n dim"], scale: Float[Array, " dim"]
) -> tuple[Float[Array, "n dim"], Array]:
    """Points spread over the modes that lie uphill of `starts`, and the evaluations spent.

    They are not draws from the target, and serve only to fit a proposal. Each climber tunes a
    multiple of `scale` for itself. It goes up for two stages and settles for one; then climbers
    are copied towards the mass, and the copies spread out.
    """
    count, dim = starts.shape
    dtype = starts.dtype
    path = TemperedPath(density, None)
    move = RandomWalk()
    stage = _stage_length(dim)
    greedy_betas = jnp.where(jnp.arange(count) % 2 == 0, _GREEDY_BETA, 1.0).astype(dtype)
    walk_key, resample_key = jax.random.split(key)

    def copy_towards_mass(state: Tuned) -> Tuned:
        walkers, log_steps, cost = state
        log_widths = log_steps - math.log(move.initial_step_size(dim))
        log_weights = walkers.statistic - _log_crowding(walkers.position / scale, log_widths)
        # The weights are rough, and their square roots let no mode be lost to that.
        picks = resample(resample_key, log_weights / 2)
        return Tuned(walkers.take(picks), log_steps[picks], cost)

    def step(index: Array, state: Tuned) -> Tuned:
        betas = jnp.where(index < 2 * stage, greedy_betas, 1.0)
        step_key = jax.random.fold_in(walk_key, index)
        return tuned_step(step_key, path, move, state, betas, scale, _SINGLE_WALKER_GAIN)[0]

    def one_stage(number: Array, state: Tuned) -> Tuned:
        state = jax.lax.cond(number == 3, copy_towards_mass, lambda same: same, state)
        return jax.lax.fori_loop(0, stage, lambda turn, x: step(number * stage + turn, x), state)

    first = Tuned(path.evaluate(starts)[0], jnp.zeros(count, dtype), jnp.asarray(count, float))
    last = jax.lax.fori_loop(0, 4, one_stage, first)
    return last.walkers.position, last.num_evaluations
