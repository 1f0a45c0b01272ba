"""The mass whose importance weights overflow a ceiling, weighed by Markov chains.

Where a mixture g covers a tail badly, most runs draw no point there, and their mean and their error
bar are both too small. So weights w = q/g are cut to m = min(w, c), and what is cut off is measured
by chains on the density q·m, which favours such tails. With ā their mean of m/w,

    Z = E_g[m + κ·m²],  where κ = (1 − ā)/(ā·c).
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.core.results import Evidence, with_flags
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import Positions
from jaxnc.core.weights import average_weights
from jaxnc.importance.rounds import UNCOVERED, Rounds, draw_round, refit_proposal
from jaxnc.mcmc.scout import resample
from jaxnc.numerics import random
from jaxnc.proposals.mixture import Mixture
from jaxnc.proposals.weighted import Guarded
from jaxnc.runtime import progress
from jaxnc.runtime.compiling import compiled, compiled_roughly
from jaxnc.runtime.control import on_host, repeat_while, when

# Enough for an error bar from their spread; any more would make each too short.
_NUM_CHAINS = 32
# A step's length, in units of a component's width, is drawn from here to one. Nothing is tuned,
# since the bulk takes long steps and a thin tail short ones.
_SHORTEST_STEP = 0.1
_CARRIER_DF = 3.0
# The chains start from the mixture's draws, which lack the tails. This share of the blocks is
# left out while they find them.
_WARM_UP = 1 / 3
# They need a block for each dimension, within these limits; blocks grow with the dimension too.
_FEWEST_BLOCKS, _MOST_BLOCKS_NEEDED = 8, 24
# By then they may still lack this share of the overflow, which their spread does not show.
_LAG = 0.25
# With more of Z than this above the ceiling, the chains have no footing.
_LARGEST_SHARE, _LEAST_KEPT = 0.1, 1e-3


class _Places(NamedTuple):
    """Points, their log(w/c), and the log of q·m over the mixture that the moves preserve."""

    points: Positions
    excesses: Array
    merits: Array


class _Walk(NamedTuple):
    """Chains on q·m. `kept` holds each one's mean of m/w in each of `number` blocks so far."""

    places: _Places
    log_ceiling: Array
    kept: Float[Array, "blocks chains"]
    number: Array
    num_nan: Array


def _carrier(proposal: Guarded) -> Mixture:
    """The mixture that the moves preserve. Its heavy tails do not pull a far chain back."""
    core = proposal.core
    return Mixture(jnp.exp(core.log_weights), core.means, core.scales, _CARRIER_DF)


def _places(proposal: Guarded, log_ceiling: Array, points: Positions, values: Array) -> _Places:
    excesses = values - proposal.log_prob(points) - log_ceiling
    merits = values + jnp.minimum(excesses, 0) - _carrier(proposal).log_prob(points)
    return _Places(points, excesses, merits)


def least_blocks(dim: int) -> int:
    """The blocks in which chains find most of a tail."""
    return min(max(dim, _FEWEST_BLOCKS), _MOST_BLOCKS_NEEDED)


@compiled_roughly
def _start(key: PRNGKeyArray, rounds: Rounds, num_blocks: int) -> _Walk:
    points, values, logs = (x.reshape(-1, *x.shape[2:]) for x in rounds.pool)
    places = _places(rounds.proposal, log_ceiling := rounds.cut_log_z + UNCOVERED, points, values)
    logs += jnp.minimum(places.excesses, 0)
    # No one draw should start many chains.
    logs = jnp.minimum(logs, jax.nn.logsumexp(logs) - math.log(_NUM_CHAINS))
    rows, zero = resample(key, logs, _NUM_CHAINS), jnp.zeros((), jnp.int32)
    kept = jnp.zeros((num_blocks, _NUM_CHAINS), values.dtype)
    return _Walk(jax.tree.map(lambda x: x[rows], places), log_ceiling, kept, zero, zero)


def _propose(key: PRNGKeyArray, proposal: Guarded, points: Positions) -> Positions:
    """A Crank–Nicolson step within a component. It is reversible for the carrier."""
    core, (count, dim), dtype = _carrier(proposal), points.shape, points.dtype
    label_key, radius_key, length_key, noise_key = jax.random.split(key, 4)
    labels = core.draw_labels(label_key, points)
    whitened = core.whiten(labels, points)
    # A Student t is a Gaussian of random width, and this is that width given the point.
    radii = _CARRIER_DF + jnp.sum(whitened**2, axis=1, keepdims=True)
    widths = jnp.sqrt(radii / random.chi_square(radius_key, _CARRIER_DF + dim, (count, 1), dtype))
    lengths = _SHORTEST_STEP ** random.uniform(length_key, (count, 1), dtype)
    noise = lengths * widths * random.normal(noise_key, points.shape, dtype)
    return core.colour(labels, jnp.sqrt(1 - lengths**2) * whitened + noise)


@compiled
def _walk_on(
    key: PRNGKeyArray, density: Density, proposal: Guarded, old: _Walk, num_steps: int
) -> _Walk:
    """One more block of `num_steps` Metropolis–Hastings steps."""

    def step(places: _Places, key: PRNGKeyArray) -> tuple[_Places, tuple]:
        move_key, accept_key = jax.random.split(key)
        points = _propose(move_key, proposal, places.points)
        values, num_nan = density.evaluate(points)
        new = _places(proposal, old.log_ceiling, points, values)
        moves = (
            random.log_uniform(accept_key, values.shape, values.dtype) < new.merits - places.merits
        )
        places = jax.tree.map(lambda a, b: jnp.where(moves, a.T, b.T).T, new, places)
        return places, (jnp.exp(-jnp.maximum(places.excesses, 0)), num_nan)

    keys = jax.random.split(jax.random.fold_in(key, old.number), num_steps)
    places, (kept, num_nan) = jax.lax.scan(step, old.places, keys)
    return old._replace(
        places=places,
        kept=old.kept.at[old.number].set(jnp.mean(kept, axis=0)),
        number=old.number + 1,
        num_nan=old.num_nan + jnp.sum(num_nan, dtype=jnp.int32),
    )


class Weighed(NamedTuple):
    """An estimate from the present proposal's rounds, with the overflow added.

    Attributes:
        share: The overflow's share of Z.
        misfit: The relative variance of the terms that were averaged.
        draws_error: What the rounds add to the standard error. The chains add `chains_error`.
    """

    result: Evidence
    share: Array
    misfit: Array
    draws_error: Array
    chains_error: Array


@compiled_roughly
def _weighed(rounds: Rounds, walk: _Walk) -> Weighed:
    dtype, blocks = walk.kept.dtype, jnp.arange(len(walk.kept))[:, None]
    used = (blocks >= jnp.round(_WARM_UP * walk.number)) & (blocks < walk.number)
    means = jnp.sum(walk.kept, axis=0, where=used) / jnp.sum(used, dtype=dtype)
    kept, worths = jnp.maximum(jnp.mean(means), _LEAST_KEPT), rounds.current.astype(dtype)
    cut = jnp.minimum(rounds.log_weights - walk.log_ceiling, 0)
    logs = walk.log_ceiling + cut + jnp.log1p((1 - kept) / kept * jnp.exp(cut))
    result = average_weights(logs, worths=worths)
    count = jnp.sum(worths) * cut.shape[1]
    # The derivative of log Z in (1 − ā)/ā.
    slope = jnp.sum(jnp.exp(2 * cut + walk.log_ceiling - result.log_z) * worths[:, None]) / count
    share, noise = slope * (1 - kept) / kept, slope / kept**2 * jnp.std(means, ddof=1)
    lag = _LAG * share * least_blocks(rounds.proposal.core.dim) / walk.number.astype(dtype)
    error = jnp.hypot(noise / math.sqrt(_NUM_CHAINS), lag)
    whole = dataclasses.replace(result, stderr=jnp.hypot(result.stderr, error))
    # Otherwise just those runs would be trusted whose chains fell short by chance.
    grounded = share + 2 * error <= _LARGEST_SHARE
    whole = with_flags(whole, Status.of({Flag.HEAVY_TAILS: ~grounded}))
    return Weighed(whole, share, count * result.stderr**2, result.stderr, error)


class Finished(NamedTuple):
    """The rounds and their estimate, with the evaluations that the chains took and the NaN."""

    rounds: Rounds
    weighed: Weighed
    num_evaluations: Array
    num_nan: Array


class _Progress(NamedTuple):
    rounds: Rounds
    walk: _Walk
    weighed: Weighed


def weigh_overflow(
    keys: tuple[PRNGKeyArray, PRNGKeyArray],
    density: Density,
    rounds: Rounds,
    stderr: float,
    most: Array,
    capacity: int,
) -> Finished:
    """Refit once more, then add rounds and blocks of steps until the error is `stderr`.

    A block costs no more than a round. There are at most `most` ≤ `capacity` of both together,
    which must leave room for a round and `least_blocks`. The keys are those of the rounds and of
    the chains.
    """
    (num_rounds, size), least = rounds.log_weights.shape, least_blocks(density.dim)
    num_steps = size // _NUM_CHAINS

    def advance(old: _Progress) -> _Progress:
        drawn, walked = on_host(old.rounds.number), on_host(old.walk.number)
        # Whichever lowers the variance more for its cost.
        gain_by_drawing = on_host(old.weighed.draws_error) ** 2 * walked
        gain_by_walking = on_host(old.weighed.chains_error) ** 2 * (
            drawn - on_host(rounds.fitted_at)
        )
        draws = (walked >= least) & (gain_by_drawing > gain_by_walking) & (drawn < num_rounds)
        draws |= drawn == on_host(rounds.fitted_at)
        new = when(draws, lambda old: draw_round(keys[0], density, old), old.rounds)
        walk = when(
            ~draws, lambda old: _walk_on(keys[1], density, new.proposal, old, num_steps), old.walk
        )
        return _Progress(new, walk, _weighed(new, walk))

    def going(now: _Progress) -> Array:
        walked, error = on_host(now.walk.number), on_host(now.weighed.result.stderr)
        promising = (error > stderr) & (on_host(now.weighed.share) <= 2 * _LARGEST_SHARE)
        return (walked < least) | (promising & (walked + on_host(now.rounds.number) < most))

    progress.expect((least + 0.5 * on_host(rounds.number)) * size)
    # Earlier rounds do not count: they lack other tails, and a proposal lasts while it is lucky.
    rounds = refit_proposal(keys[0], rounds)
    walk = _start(keys[1], rounds, capacity)
    end = repeat_while(going, advance, _Progress(rounds, walk, _weighed(rounds, walk)))
    cost = on_host(end.walk.number) * (num_steps * _NUM_CHAINS)
    return Finished(end.rounds, end.weighed, cost, end.walk.num_nan)
