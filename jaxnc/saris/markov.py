"""Chains on π̃ that alternate local moves with affine jumps between the two regions."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy.special import ndtri

from jaxnc.mcmc import Move, RandomWalk, Tuning, Walkers
from jaxnc.mcmc.moves import metropolis_hastings, walk_from
from jaxnc.numerics import random
from jaxnc.proposals import Gaussian
from jaxnc.runtime.control import cheap_branch
from jaxnc.saris.sources import Draw, Pair, Source, umbrella_draw

# A jump is usually away from the density that dominates, but must sometimes not be, to reverse.
_JUMP_AWAY = 0.9
# Up to this many coordinates in all the chains, a step is mostly the overhead of its operations.
_MOST_FOR_SMALL_STEPS = 64


class MarkovSource(Source):
    """Any local move. Without `frames` there are no jumps."""

    pair: Pair
    move: Move
    tunings: tuple[Tuning, Tuning]
    frames: tuple[Gaussian, Gaussian] | None

    def _tuning(self, index: Array) -> Tuning:
        # The two regions' tunings take turns; a choice by position would need a correction.
        return jax.tree.map(lambda a, b: jnp.where(index // 2 % 2 == 0, a, b), *self.tunings)

    def _image(self, position: Array, away: Array) -> tuple[Array, Array]:
        """Where a jump lands, and its log q(back) − log q(forth)."""
        assert self.frames is not None
        first, second = self.frames
        in_first = lambda points: first.log_prob(points) > second.log_prob(points)
        forward = in_first(position) == away
        image = jnp.where(
            forward[:, None],
            second.colour(first.whiten(position)),
            first.colour(second.whiten(position)),
        )
        back_is_away = in_first(image) != forward
        log_jacobian = second.log_det - first.log_det
        log_odds = math.log(_JUMP_AWAY / (1 - _JUMP_AWAY))
        correction = jnp.where(forward, log_jacobian, -log_jacobian)
        return image, correction + log_odds * (back_is_away.astype(position.dtype) - away)

    def draw(
        self, key: PRNGKeyArray, state: Walkers, log_ratio: Array, index: Array
    ) -> tuple[Walkers, Draw]:
        def local() -> tuple:
            walkers, info = self.move.step(key, self.pair, state, log_ratio, self._tuning(index))
            return walkers, jnp.asarray(info.num_evaluations, jnp.int32), info.is_nan

        def jump() -> tuple:
            direction_key, accept_key = jax.random.split(key)
            away = random.uniform(direction_key, state.base.shape, jnp.float32) < _JUMP_AWAY
            walkers, info = metropolis_hastings(
                accept_key, self.pair, state, log_ratio, *self._image(state.position, away)
            )
            return walkers, jnp.int32(1), info.is_nan

        walkers, cost, is_nan = (
            local() if self.frames is None else jax.lax.cond(index % 2 == 0, local, jump)
        )
        return walkers, umbrella_draw(self.pair, walkers, log_ratio, cost, is_nan)


class _SmallWalkSource(MarkovSource):
    """The same chain for a random walk, with its random numbers drawn many steps at a time."""

    def noise(self, key: PRNGKeyArray, state: Walkers, count: int) -> tuple[Array, Array]:
        step_key, accept_key = jax.random.split(key)
        shape = (count, *state.position.shape)
        return (
            random.normal(step_key, shape, jnp.float32),
            random.log_uniform(accept_key, shape[:2], jnp.float32),
        )

    def draw(
        self, noise: PyTree, state: Walkers, log_ratio: Array, index: Array
    ) -> tuple[Walkers, Draw]:
        normals, thresholds = (each.astype(state.position.dtype) for each in noise)

        # The thresholds pass through the branch, or XLA would gather them anew for each use.
        local = lambda: (walk_from(state.position, normals, self._tuning(index)), thresholds)

        def jump() -> tuple[Array, Array]:
            away = normals[:, 0] < float(ndtri(_JUMP_AWAY))
            image, correction = self._image(state.position, away)
            return image, thresholds - correction

        position, least_gain = (
            local() if self.frames is None else cheap_branch(index % 2 == 0, local, jump)
        )
        proposed, is_nan = self.pair.evaluate(position)
        new, old = (self.pair.log_density(each.parts, log_ratio) for each in (proposed, state))
        walkers = proposed.where(least_gain <= new - old, state)
        return walkers, umbrella_draw(self.pair, walkers, log_ratio, 1, is_nan)


def markov_source(
    pair: Pair,
    move: Move,
    tunings: tuple[Tuning, Tuning],
    frames: tuple[Gaussian, Gaussian] | None,
    num_chains: int,
) -> MarkovSource:
    """The fastest source for this move."""
    small = type(move) is RandomWalk and num_chains * pair.dim <= _MOST_FOR_SMALL_STEPS
    return (_SmallWalkSource if small else MarkovSource)(pair, move, tunings, frames)
