"""Tails that the draws cut short, as they do the neck of a funnel.

Walkers start from the outermost draws along one coordinate, and may not come back in. Their moves
leave the target as it is, so from complete draws they stay as they began, however badly they mix.
But their steps can be far shorter than a sampler's, and take them where it could not go.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.types import Position, Rows
from jaxnc.mcmc import HMC
from jaxnc.mcmc.paths import TemperedPath, Walkers
from jaxnc.mcmc.tuning import MAX_DENSE_DIM, Tuning, second_moments
from jaxnc.numerics import random
from jaxnc.numerics.arrays import where_rows
from jaxnc.numerics.linalg import invert_lower, matmul, safe_cholesky
from jaxnc.runtime.batching import spaced_rows
from jaxnc.runtime.compiling import compiled, compiled_roughly
from jaxnc.runtime.control import on_host, repeat_while

# A block moves each walker so often. Each step of suspicion earns a tail one block, up to half the
# most that it can have; it gets more only while its walkers drift outwards.
_NUM_WALKERS, _NUM_MOVES, _MOVE = 32, 8, HMC(num_leapfrog=7)
BLOCK_COST = _NUM_WALKERS * _NUM_MOVES * _MOVE.most_evaluations
_SUSPICION, _MOST_BLOCKS = 0.25, 8
# The first few tails show what the rest are like, and all of them together cost at most this.
_MOST_TAILS, _MOST_COST = 6, 2 * _MOST_BLOCKS * BLOCK_COST
# In units of the widths within the tail. Nothing is tuned, since they shrink down a neck.
_STEP_SIZES = 0.08, 1.2
# A tail holds this share of the draws, and at least so many if that is under a quarter.
_TAIL_SHARE, _TAIL_DRAWS = 0.04, 64
# So many draws' worth of a tail may be missing by chance, and so much of a correlation.
_CHANCE_DRAWS, _CHANCE_CORRELATION = 6, 0.06
# NUTS leaves about this much of any exponential tail unvisited, and a bridge makes up for it.
_LEAST_SHARE = 0.004
# Enough draws for a quantile, and enough gradients to tell a scale by.
_SAMPLE_SIZE = 1024


class _Suspects(NamedTuple):
    """Tails, the most suspect first. Each lies where `sign` times its coordinate is lowest."""

    coordinate: Int[Array, " n"]
    sign: Float[Array, " n"]
    suspicion: Float[Array, " n"]
    num_scales: Array


def _steepening(points: Array, scores: Array) -> Float[Array, "2 dim"]:
    """How closely the others' gradients grow down each coordinate, and up it, as in a funnel."""
    standardised = lambda x: (x - jnp.mean(x, axis=0)) / (jnp.std(x, axis=0) + 1e-30)
    columns = np.arange(dim := points.shape[1])[:: -(-dim // _SAMPLE_SIZE)]
    sizes = jnp.log(jnp.abs(scores[:, columns]).astype(jnp.float32) + 1e-30)
    found = matmul(standardised(points).astype(jnp.float32).T, standardised(sizes)) / len(points)
    found = jnp.where(jnp.arange(dim)[:, None] == columns, 0.0, jnp.nan_to_num(found))
    chance = max(_CHANCE_CORRELATION, 4 / len(points) ** 0.5)
    return jnp.linalg.norm(jnp.maximum(jnp.stack([-found, found]) - chance, 0.0), axis=2)


def _bluntness(points: Array) -> Float[Array, "2 dim"]:
    """One where the draws end at a wall; under zero where they thin out as a Gaussian's do."""
    some = jnp.sort(spaced_rows(points, min(len(points), _SAMPLE_SIZE)), axis=0)
    rank = max(1, len(some) // 100)
    inner = min(10 * rank, len(some) // 2)
    ends = jnp.stack([points.min(axis=0), points.max(axis=0)])
    near, far = some[np.array([rank, -1 - rank])], some[np.array([inner, -1 - inner])]
    return jnp.clip(1 - jnp.abs(near - ends) / (jnp.abs(far - near) + 1e-30), -_SUSPICION, 1)


@compiled_roughly
def _suspects(chains: Chains) -> _Suspects:
    points, _, scores = chains.pooled()
    assert scores is not None
    steepening, dim = _steepening(points, scores), points.shape[1]
    suspicion = (steepening + _bluntness(points).astype(jnp.float32)).ravel()
    suspicion, best = jax.lax.top_k(jnp.nan_to_num(suspicion), min(_MOST_TAILS, 2 * dim))
    signs = jnp.where(best < dim, 1, -1).astype(points.dtype)
    return _Suspects(best % dim, signs, suspicion, jnp.sum(steepening > _SUSPICION))


class _Tail(NamedTuple):
    """The `wall` at which a tail begins, and two `marks` further out, along its `direction`."""

    direction: Position
    wall: Array
    marks: Float[Array, " 2"]
    scale: Array
    starts: Walkers


def _tail_size(chains: Chains) -> int:
    return max(1, int(_TAIL_SHARE * chains.size), min(_TAIL_DRAWS, chains.size // 4))


def _ranks_of_marks(chains: Chains) -> np.ndarray:
    """A sampler may stop short, or only come too seldom."""
    return np.array([0, _tail_size(chains) // 4])


def _scale(scores: Array, spreads: Position) -> Array:
    """The widths that these gradients show, and in few dimensions their axes."""
    if (dim := len(spreads)) > MAX_DENSE_DIM:
        return spreads * jax.lax.rsqrt(1 + jnp.mean((scores * spreads) ** 2, axis=0))
    precision = second_moments(scores * spreads, dense=True) / len(scores)
    root = safe_cholesky(precision + jnp.eye(dim, dtype=spreads.dtype))
    return spreads[:, None] * invert_lower(root).T


def _tail(chains: Chains, coordinate: Array, sign: Array) -> _Tail:
    (points, values, scores), size = chains.pooled(), _tail_size(chains)
    assert scores is not None
    direction = sign * (jnp.arange(points.shape[1]) == coordinate)
    depths, order = jax.lax.top_k(-matmul(points, direction), size + 1)
    rows = order[(2 * np.arange(_NUM_WALKERS) + 1) * size // (2 * _NUM_WALKERS)]
    starts = Walkers(points[rows], (jnp.zeros_like(values[rows]), values[rows]))
    marks = -depths[_ranks_of_marks(chains)]
    return _Tail(
        direction, -depths[-1], marks, _scale(scores[order], jnp.std(points, axis=0)), starts
    )


def _walk(
    key: PRNGKeyArray, density: Density, tail: _Tail, walkers: Walkers
) -> tuple[Walkers, Float[Array, " 2"]]:
    """One block, and the share of its time that the walkers spent beyond each mark."""
    path, (shortest, longest) = TemperedPath(density, None), _STEP_SIZES

    def step(old: Walkers, key: PRNGKeyArray) -> tuple[Walkers, Array]:
        size_key, move_key = jax.random.split(key)
        sizes = (longest / shortest) ** random.uniform(size_key, (_NUM_WALKERS,), density.dtype)
        tuning = Tuning(shortest * sizes, tail.scale, tail.scale.ndim == 2)
        new, _ = _MOVE.step(move_key, path, old, 1.0, tuning)
        new = new.where(matmul(new.position, tail.direction) <= tail.wall, old)
        return new, matmul(new.position, tail.direction)[:, None] < tail.marks

    walkers, beyond = jax.lax.scan(step, walkers, jax.random.split(key, _NUM_MOVES))
    return walkers, jnp.mean(beyond, axis=(0, 1), dtype=density.dtype)


class _Progress(NamedTuple):
    """The walk in tail `number`, and the share of the mass that each tail so far has shown."""

    walkers: Walkers
    beyond: Rows
    number: Rows
    num_blocks: Rows
    shares: Rows
    spent: Rows


@compiled
def _advance(
    key: PRNGKeyArray, density: Density, chains: Chains, suspects: _Suspects, last: _Progress
) -> _Progress:
    tail = _tail(chains, suspects.coordinate[last.number], suspects.sign[last.number])
    walkers = where_rows(last.num_blocks == 0, tail.starts, last.walkers)
    walkers, beyond = _walk(jax.random.fold_in(key, last.spent), density, tail, walkers)
    # Later blocks count for more, since the walkers take time to spread.
    count = last.num_blocks + 1
    beyond = last.beyond + (beyond - last.beyond) * 2 / (count + 1).astype(beyond.dtype)
    # The draws between a mark and the wall say how much mass the walkers' time there stands for.
    ranks = _ranks_of_marks(chains).astype(beyond.dtype)
    due = (_tail_size(chains) - ranks) * beyond / (1 - beyond + 1 / _NUM_WALKERS)
    share = jnp.maximum(jnp.max(due - 2 * ranks) - _CHANCE_DRAWS, 0) / chains.size
    drifts = jnp.any(due > 1.5 * ranks + _CHANCE_DRAWS / 2)
    earned = jnp.minimum(suspects.suspicion[last.number] / _SUSPICION, _MOST_BLOCKS // 2)
    done = (count == _MOST_BLOCKS) | ((count + 1 > earned) & ~drifts)
    shares = jnp.asarray(last.shares).at[last.number].set(share)
    count, spent = jnp.where(done, 0, count), last.spent + BLOCK_COST
    return _Progress(walkers, beyond, last.number + done, count, shares, spent)


def can_check(chains: Chains) -> bool:
    """Whether there are gradients, and enough draws to have tails."""
    return chains.scores is not None and chains.size > _NUM_WALKERS


def misses_a_tail(
    key: PRNGKeyArray, density: Density, chains: Chains, stderr: ArrayLike, budget: ArrayLike
) -> tuple[Rows, Rows]:
    """Whether the draws' tails lack more than an error bar covers, and the cost of asking."""
    if not can_check(chains):
        return np.False_, np.int32(0)
    suspects, zero = _suspects(chains), np.int32(0)
    num_suspects = (on_host(suspects.suspicion) > _SUSPICION).sum()
    exceeds = lambda share: (share > _LEAST_SHARE) & (share > on_host(stderr))

    def going(now: _Progress) -> Rows:
        # A walk that has only just passed the line goes on, in case that was chance.
        settled = exceeds(on_host(now.shares).sum() / 2)
        cost = on_host(now.spent) + BLOCK_COST
        affordable = (cost <= on_host(budget)) & (cost <= _MOST_COST)
        return (on_host(now.number) < num_suspects) & affordable & ~settled

    blank: Callable[..., Rows] = lambda *shape: np.zeros(shape, density.dtype)
    walkers = Walkers(blank(_NUM_WALKERS, density.dim), (blank(_NUM_WALKERS),) * 2)
    first = _Progress(walkers, blank(2), zero, zero, blank(_MOST_TAILS), zero)
    last = repeat_while(going, functools.partial(_advance, key, density, chains, suspects), first)
    # Scales that were not weighed are taken to be like the lesser ones that were.
    shares, unweighed = on_host(last.shares), (on_host(suspects.num_scales) - _MOST_TAILS).clip(0)
    lesser = (shares.sum() - shares.max()) / (_MOST_TAILS - 1)
    return exceeds(shares.sum() + lesser * unweighed), on_host(last.spent)
