"""The moves of one stage, and how they are tuned.

All tuning reads the first few islands, the scouts, and no estimate does. So for the other islands
each move is fixed in advance, and their estimates are unbiased although it never stops adapting.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.auto.annealing.funnels import Funnel
from jaxnc.auto.annealing.reference import ReferencePath
from jaxnc.mcmc.hmc import Flight, trajectory
from jaxnc.mcmc.moves import metropolis_hastings
from jaxnc.mcmc.paths import Walkers
from jaxnc.mcmc.tuning import Tuning
from jaxnc.numerics import random
from jaxnc.numerics.arrays import finite
from jaxnc.numerics.linalg import matmul
from jaxnc.runtime.control import strided_loop
from jaxnc.runtime.devices import on_accelerator

NUM_SCOUTS = 4
# The redraws' streams of random numbers begin beyond those of all other moves.
_PLACES_OF_REDRAWS = 64, 65


@dataclasses.dataclass(frozen=True)
class _Aims:
    """What tuning aims for.

    Attributes:
        persistence: The distance that a trajectory covers grows as this power of its length, at
            its end. It is 1 in a straight line and ½ for a random walk, where longer gains nothing.
        gain: The share of the way to each aim that one stage goes.
        num_cells: Those of the histogram from which a coordinate is redrawn, of equal shares.
    """

    hamiltonian_acceptance: float = 0.7
    walk_acceptance: float = 0.25
    persistence: float = 0.65
    gain: float = 0.6
    most_leapfrogs: int = 128
    stride: int = 4
    most_walks: int = 12
    num_cells: int = 16


_AIMS = _Aims()


class Steps(NamedTuple):
    """How far the local move goes: along trajectories with a gradient, or else by a random walk.

    Attributes:
        redrawn_share: That of the scouts which accept a coordinate that was drawn afresh.
    """

    size: Array
    num_leapfrogs: Array
    metric: Float[Array, "dim *dim"]
    redrawn_share: Array

    @classmethod
    def first(cls, metric: Array) -> "Steps":
        """Those for a target that is about as wide as this metric."""
        size = jnp.asarray(0.6 * len(metric) ** -0.25, metric.dtype)
        return cls(size, 1.5 / size, metric, jnp.zeros_like(size))


class Moved(NamedTuple):
    """Particles after a stage's moves.

    Attributes:
        met_nan: Whether each one's local move met NaN, which is then near it.
    """

    walkers: Walkers
    steps: Steps
    met_nan: Array
    num_nan: Array


def _num_jumps(path: ReferencePath, funnels: Funnel | None) -> int:
    if not path.density.differentiable:
        return 2 + min(path.density.dim, _AIMS.most_walks)
    return 2 if funnels is None else 3


def _num_passes(steps: Steps, refinement: Array) -> Array:
    """A trajectory also needs the gradient at its start."""
    count = jnp.minimum(steps.num_leapfrogs * jnp.maximum(refinement, 1), _AIMS.most_leapfrogs)
    return jnp.round(count).astype(jnp.int32) + 1


def _num_redraws(path: ReferencePath, steps: Steps) -> Array:
    """Redraws get as much of the work as the local move, as far as they are accepted."""
    density = path.density
    local = steps.num_leapfrogs if density.differentiable else min(density.dim, _AIMS.most_walks)
    return 1 + (steps.redrawn_share * local).astype(jnp.int32)


def cost_of_a_stage(
    path: ReferencePath, funnels: Funnel | None, steps: Steps, refinement: Array
) -> Array:
    """The evaluations for each particle."""
    stride = _AIMS.stride if on_accelerator() else 1
    in_strides = lambda count: -(-count // stride) * stride
    jumps = _num_jumps(path, funnels) + in_strides(_num_redraws(path, steps))
    if not path.density.differentiable:
        return jumps
    # The move along a funnel takes two gradients to find its axis.
    return jumps + (0 if funnels is None else 2) + in_strides(_num_passes(steps, refinement))


def _jump(
    key: PRNGKeyArray,
    path: ReferencePath,
    funnels: Funnel | None,
    beta: Array,
    turn: Array,
    old: Moved,
) -> Moved:
    """One Metropolis step without a gradient. The model is compiled once for all its kinds."""
    walkers = old.walkers
    shape = walkers.position.shape[:2]
    dim = path.density.dim
    points = walkers.position.reshape(-1, dim)
    uniform_key, reference_key, accept_key = (
        random.substream(key, 3 * turn + x) for x in (4, 5, 6)
    )
    uniforms = random.uniform(uniform_key, (4, len(points)), points.dtype)
    scouts = points[: NUM_SCOUTS * shape[1]]
    partners = (uniforms[:2] * len(scouts)).astype(jnp.int32)
    differences = finite(scouts[partners[0]] - scouts[partners[1]])
    nothing = jnp.zeros_like(uniforms[0])

    def from_the_ellipses() -> tuple[Array, Array]:
        ellipses = path.reference.without_prior()
        proposed = ellipses.sample(reference_key, uniforms[0], points)
        log_densities = ellipses.log_ellipses(jnp.vstack([points, proposed]))
        back, forth = jnp.split(log_densities, 2)
        return proposed, back - forth

    def between_modes() -> tuple[Array, Array]:
        """By the difference of two scouts (ter Braak, 2006)."""
        return points + differences, nothing

    def walk() -> tuple[Array, Array]:
        return points + old.steps.size * 2 * uniforms[2, :, None] * differences, nothing

    def along_a_funnel() -> tuple[Array, Array]:
        assert funnels is not None
        # The likelier a scale is, the more often it moves.
        index = (uniforms[0, 0] ** 2 * len(funnels.step)).astype(jnp.int32)
        funnel = jax.tree.map(lambda x: x[index], funnels)
        steps = 4 * uniforms[1] * (2 * uniforms[2] - 1)
        return funnel.shifted(path.density, points, steps, jnp.where(uniforms[3] < 0.5, 1.0, 0.5))

    kinds = [from_the_ellipses, between_modes, walk if funnels is None else along_a_funnel]
    proposed, correction = jax.lax.switch(jnp.minimum(turn, 2), kinds)
    walkers, info = metropolis_hastings(
        accept_key, path, walkers, beta, proposed.reshape(*shape, dim), correction.reshape(shape)
    )
    new = old._replace(walkers=walkers, num_nan=old.num_nan + info.is_nan.sum(dtype=jnp.int32))
    if path.density.differentiable:
        return new
    error = _scouts_mean(info.acceptance, old.walkers) - _AIMS.walk_acceptance
    size = jnp.minimum(old.steps.size * jnp.exp(_AIMS.gain * error * (turn >= 2)), 1)
    return new._replace(steps=old.steps._replace(size=size), met_nan=info.is_nan)


def _redraw(key: PRNGKeyArray, path: ReferencePath, beta: Array, turn: Array, old: Moved) -> Moved:
    """One coordinate, drawn afresh from a histogram of half the scouts, which stay as they are.

    So a particle changes between the wells of that coordinate, or between a spike and its slab.
    """
    uniform_key, accept_key = (random.substream(key, 2 * turn + x) for x in _PLACES_OF_REDRAWS)
    positions = old.walkers.position
    uniforms = random.uniform(uniform_key, (3, *positions.shape[:2]), positions.dtype)
    coordinate = (uniforms[0, 0, 0] * path.density.dim).astype(jnp.int32)
    values = positions[..., coordinate]
    side = (2 * uniforms[0, 0, 1]).astype(jnp.int32)
    is_still = np.arange(len(values)) // (NUM_SCOUTS // 2) == side
    ranked = jnp.sort(values[:NUM_SCOUTS].reshape(2, -1)[side])
    edges = ranked[np.unique(np.linspace(0, len(ranked) - 1, _AIMS.num_cells + 1).astype(int))]
    widths = jnp.diff(edges)
    cells = (uniforms[1] * len(widths)).astype(jnp.int32)
    proposed = positions.at[..., coordinate].set(edges[cells] + uniforms[2] * widths[cells])
    is_within = (edges[:-1] <= values[..., None]) & (values[..., None] < edges[1:])
    own_widths = jnp.sum(jnp.where(is_within & ~is_still[:, None, None], widths, 0), axis=-1)
    # No redraw leads back to a value beyond the histogram.
    correction = finite(jnp.log(widths[cells] / own_widths), -jnp.inf)
    walkers, info = metropolis_hastings(accept_key, path, old.walkers, beta, proposed, correction)
    error = 2 * _scouts_mean(info.acceptance, old.walkers) - old.steps.redrawn_share
    steps = old.steps._replace(redrawn_share=old.steps.redrawn_share + _AIMS.gain / 2 * error)
    return Moved(walkers, steps, old.met_nan, old.num_nan + info.is_nan.sum(dtype=jnp.int32))


def _scouts_mean(values: Array, walkers: Walkers) -> Array:
    is_alive = jnp.isfinite(walkers.statistic[:NUM_SCOUTS])
    return jnp.sum(finite(values[:NUM_SCOUTS]), where=is_alive) / jnp.maximum(is_alive.sum(), 1)


def _evened(metric: Array, gradients: Array) -> Array:
    """A step towards the metric in which gradients point all ways alike (Tyler, 1987).

    That measures the width of each mode and of each ridge, where a covariance would span them.
    """
    count, dim = gradients.shape
    directions = finite(gradients / jnp.linalg.norm(gradients, axis=1, keepdims=True))
    directions = directions * math.sqrt(dim / count)
    shares = jnp.sum(directions**2, axis=0)
    level = jnp.mean(shares)
    factors = jnp.clip(finite(level / shares, 1), 1 / 16, 4) ** (_AIMS.gain / 2)
    factors /= jnp.exp(jnp.mean(jnp.log(factors)))
    if metric.ndim == 1:
        return metric * factors
    # The noise of so few gradients must stay small, and no direction may shrink by over a half.
    crossed = matmul(directions.T, directions) * (1 - jnp.eye(dim, dtype=metric.dtype))
    noise = dim / math.sqrt(count)
    signal = jnp.linalg.norm(crossed)
    rate = _AIMS.gain / 2 / (1 + 2 * noise**2 / dim + signal * _AIMS.gain)
    return (metric - rate * matmul(metric, crossed)) * factors


def _tuned(steps: Steps, start: Walkers, flight: Flight, acceptance: Array, times: Array) -> Steps:
    accepted = _scouts_mean(acceptance, start)
    size = steps.size * jnp.exp(2 * _AIMS.gain * (accepted - _AIMS.hamiltonian_acceptance))
    onward = times * jnp.sum(flight.travelled * flight.momentum, axis=-1)
    squares = jnp.sum(flight.travelled**2, axis=-1)
    persistence = _scouts_mean(acceptance * onward, start) / _scouts_mean(
        acceptance * squares, start
    )
    error = jnp.clip(finite(persistence - _AIMS.persistence), -0.5, 0.5)
    # While steps are too long to be accepted, trajectories say little of their own length.
    num_leapfrogs = steps.num_leapfrogs * jnp.exp(_AIMS.gain * accepted * error)
    # In so many evaluations, redraws alone would cross the target by a random walk.
    longest = jnp.minimum(len(steps.metric) / steps.redrawn_share**2, _AIMS.most_leapfrogs)
    gradients = flight.first_force[:NUM_SCOUTS].reshape(-1, len(steps.metric))
    return steps._replace(
        size=size,
        num_leapfrogs=jnp.clip(num_leapfrogs, 1, longest),
        metric=_evened(steps.metric, gradients),
    )


def _hamiltonian(
    key: PRNGKeyArray, path: ReferencePath, beta: Array, refinement: Array, old: Moved
) -> Moved:
    size_key, momentum_key, accept_key = (random.substream(key, x) for x in (1, 2, 3))
    steps = old.steps
    start = old.walkers
    uniforms = random.uniform(size_key, start.statistic.shape, start.position.dtype)
    # A few steps are far shorter than the rest, and let particles into narrow places.
    sizes = steps.size * (1.4 - uniforms) * jnp.exp(-4 * uniforms**12) / jnp.maximum(refinement, 1)
    tuning = Tuning(sizes, steps.metric, steps.metric.ndim == 2)
    passes = _num_passes(steps, refinement)
    loop = functools.partial(strided_loop, passes, _AIMS.stride)
    walkers, info, flight = trajectory(
        momentum_key, accept_key, path, start, beta, tuning, passes - 1, loop
    )
    tuned = _tuned(steps, start, flight, info.acceptance, sizes * (passes - 1))
    steps = jax.tree.map(functools.partial(jnp.where, refinement == 0), tuned, steps)
    return Moved(walkers, steps, info.is_nan, old.num_nan + info.is_nan.sum(dtype=jnp.int32))


def move(
    key: PRNGKeyArray,
    path: ReferencePath,
    funnels: Funnel | None,
    beta: Array,
    refinement: Array,
    old: Moved,
) -> Moved:
    """Redraws, jumps of each kind, and a local move. All leave the density at `beta` as it is.

    With a `refinement` above zero, trajectories have steps so many times shorter, and tune nothing.
    """
    redraw = functools.partial(_redraw, key, path, beta)
    moved = strided_loop(_num_redraws(path, old.steps), _AIMS.stride, redraw, old)[0]
    jump = functools.partial(_jump, key, path, funnels, beta)
    moved = jax.lax.fori_loop(0, _num_jumps(path, funnels), jump, moved)
    if not path.density.differentiable:
        return moved
    return _hamiltonian(key, path, beta, refinement, moved)
