"""Under `jit`: moving draws to another setting of the target, so that `Auto` can bridge them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.method import Auto
from jaxnc.core.chains import Chains, Weighted, with_scores
from jaxnc.core.density import Density
from jaxnc.core.results import Evidence, count, with_flags
from jaxnc.core.status import Flag, Status
from jaxnc.mcmc.adaptation import TRACKING_GAIN, Tuned, tuned_walk
from jaxnc.mcmc.defaults import choose_move
from jaxnc.mcmc.paths import TemperedPath
from jaxnc.mcmc.scout import equally_weighted
from jaxnc.mcmc.tuning import MAX_DENSE_DIM
from jaxnc.proposals.gaussian_fit import diagonal_fit, moment_fit
from jaxnc.runtime.batching import spaced_rows
from jaxnc.runtime.compiling import compiled

# Each walker makes this many moves to settle, and then as many that are kept.
_NUM_MOVES = 10
# Walkers settle again while their mean log density drifts by this many standard errors.
_MAX_DRIFT = 3.5
_MOST_SETTLINGS = 12
# Without a gradient, a move is up to this many steps of a random walk.
_LONGEST_SWEEP = 25


class _Moved(NamedTuple):
    chains: Chains
    drift: Array
    spent: Array
    num_runs: Array


@compiled
def _move(key: PRNGKeyArray, density: Density, last: _Moved, values: Array) -> _Moved:
    """Resample towards the `values` of `density`, let the walkers settle, and record them."""
    resample_key, walk_key = jax.random.split(jax.random.fold_in(key, last.num_runs))
    points, own, _ = last.chains.pooled()
    shape = last.chains.log_densities.shape
    # A few huge weights would leave no spread from which to learn the scale.
    logs = jnp.minimum(values - own, jax.lax.top_k(values - own, max(2, len(own) // 16))[0][-1])
    points = equally_weighted(resample_key, Weighted(points, logs), len(own))
    scale = (moment_fit if density.dim <= 8 * MAX_DENSE_DIM else diagonal_fit)(points).scale
    # Copies of one draw would otherwise all lie in one part of the chains.
    starts = np.random.default_rng(0).permutation(-(-len(own) // _NUM_MOVES))
    path = TemperedPath(density, None)
    move = choose_move(key, None, density, hmc_from=1)
    state = Tuned.begin(path.evaluate(spaced_rows(points, len(starts))[starts])[0], move)
    sweep = 1 if density.differentiable else min(move.sweep_length(density.dim), _LONGEST_SWEEP)
    gain = lambda index: TRACKING_GAIN * (index < sweep * _NUM_MOVES)
    state, walkers = tuned_walk(walk_key, path, move, state, scale, gain, 2 * sweep * _NUM_MOVES)
    kept = walkers.take(slice(sweep * _NUM_MOVES, None, sweep))
    changes = kept.statistic[-1] - walkers.statistic[sweep * _NUM_MOVES // 2]
    arrange = lambda x: (
        x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[: len(own)].reshape(*shape, *x.shape[2:])
    )
    return _Moved(
        Chains(arrange(kept.position), arrange(kept.statistic)),
        jnp.abs(jnp.mean(changes)) / jnp.std(changes) * len(changes) ** 0.5,
        last.spent + state.num_evaluations + len(starts),
        last.num_runs + 1,
    )


def as_chains(
    key: PRNGKeyArray, density: Density, sample: Weighted, shape: tuple[int, int]
) -> Chains:
    """Equally weighted draws, in chains of this `shape`."""
    positions = equally_weighted(key, sample, shape[0] * shape[1])
    return Chains(positions.reshape(*shape, -1), density.evaluate(positions)[0].reshape(shape))


def estimate_carried(key: PRNGKeyArray, method: Auto, chains: Chains, density: Density) -> Evidence:
    """Carry the `chains` of another setting to `density`, and estimate there."""
    move_key, key = jax.random.split(key)
    first = _Moved(chains, jnp.zeros((), density.dtype), jnp.zeros((), float), jnp.int32(0))
    moved = jax.lax.while_loop(
        lambda x: ~(x.drift < _MAX_DRIFT) & (x.num_runs < _MOST_SETTLINGS),
        lambda x: _move(move_key, density, x, x.chains.log_densities.ravel()),
        _move(move_key, density, first, density.evaluate(chains.pooled()[0])[0]),
    )
    result = method.estimate(key, density, with_scores(density, moved.chains))
    spent = result.num_evaluations + moved.spent + 2 * chains.size
    result = dataclasses.replace(result, num_evaluations=count(spent))
    return with_flags(result, Status.of({Flag.DRAWS_MISMATCH: ~(moved.drift < _MAX_DRIFT)}))
