"""Hamiltonian Monte Carlo with a jittered step size."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc.moves import Move, MoveInfo, accept
from jaxnc.mcmc.paths import Parts, Path, Walkers, is_illegal
from jaxnc.mcmc.tuning import Tuning
from jaxnc.numerics import random
from jaxnc.runtime.control import strided_loop
from jaxnc.runtime.options import check_count, option

# A quarter period of a standard Gaussian gives an independent draw.
_TRAJECTORY_LENGTH = 1.6
# An energy error beyond this is never accepted.
_DIVERGENCE = 50.0
# About the length of a usual trajectory, so that an accelerator discards few of its steps.
_LONGEST_STRIDE = 6


class Flight(NamedTuple):
    """A trajectory so far.

    Attributes:
        travelled: Its displacement, in the space that the metric whitens.
        first_force: The gradient at its start, in that space.
    """

    position: Array
    momentum: Array
    parts: Parts
    energy: Array
    is_nan: Array
    travelled: Array
    first_force: Array


_Leapfrog = Callable[[Array, Flight], Flight]


def trajectory(
    momentum_key: PRNGKeyArray,
    accept_key: PRNGKeyArray,
    path: Path,
    walkers: Walkers,
    level: ArrayLike,
    tuning: Tuning,
    num_steps: ArrayLike,
    loop: Callable[[_Leapfrog, Flight], tuple[Flight, ArrayLike]],
) -> tuple[Walkers, MoveInfo, Flight]:
    """One move, with a step size for each walker.

    `loop` applies its first argument `num_steps` + 1 times, and says how many turns it computed.
    """
    size = tuning.step_size[..., None]

    def log_density(position: Array, level: Array) -> tuple[Array, Parts]:
        parts = path.parts(position)
        return path.log_density(parts, level), parts

    def energy(parts: Parts, momentum: Array) -> Array:
        return 0.5 * jnp.sum(momentum**2, axis=-1) - path.log_density(parts, level)

    momentum = random.normal(momentum_key, walkers.position.shape, walkers.position.dtype)
    initial_energy = energy(walkers.parts, momentum)

    # Pass 0 only takes the first gradient, so that the target is compiled once.
    def leapfrog(index: Array, flight: Flight) -> Flight:
        drift = jnp.where(index > 0, size * flight.momentum, 0.0)
        position = flight.position + tuning.stretch(drift)
        gradient, parts = path.map(
            jax.grad(log_density, has_aux=True), position, jnp.asarray(level)
        )
        force = tuning.stretch(jnp.where(jnp.isfinite(gradient), gradient, 0.0), transpose=True)
        share = jnp.where((index == 0) | (index == num_steps), 0.5, 1.0)
        momentum = flight.momentum + share * size * force
        # A diverging trajectory overflows on any model; that NaN is not the model's fault.
        calm = flight.energy - initial_energy < _DIVERGENCE
        return Flight(
            position,
            momentum,
            parts,
            energy(parts, momentum),
            flight.is_nan | (is_illegal(parts) & calm),
            flight.travelled + drift,
            jnp.where(index == 0, force, flight.first_force),
        )

    zeros = jnp.zeros_like(momentum)
    no_nan = jnp.zeros(initial_energy.shape, bool)
    start = Flight(walkers.position, momentum, walkers.parts, initial_energy, no_nan, zeros, zeros)
    end, cost = loop(leapfrog, start)
    log_ratio = jnp.where(is_illegal(end.parts), -jnp.inf, initial_energy - end.energy)
    walkers, probability = accept(accept_key, log_ratio, Walkers(end.position, end.parts), walkers)
    is_nan = end.is_nan & is_illegal(end.parts)
    return walkers, MoveInfo(probability, is_nan, end.position, cost), end


class HMC(Move):
    """Hamiltonian Monte Carlo (Neal, 2011) with a jittered step size.

    Args:
        num_leapfrog: Steps in a trajectory. By default, enough to cross the fitted scale.
        max_leapfrog: The most steps that the default may take.
    """

    num_leapfrog: int | None = option(None)
    max_leapfrog: int = option(24)

    target_acceptance: ClassVar[float | None] = 0.75
    max_step_size: ClassVar[float] = 2.0

    def __check_init__(self) -> None:
        check_count("num_leapfrog", self.num_leapfrog, optional=True)
        check_count("max_leapfrog", self.max_leapfrog)

    def initial_step_size(self, dim: int) -> float:
        return dim**-0.25

    def sweep_length(self, dim: int) -> int:
        return 1

    @property
    def most_evaluations(self) -> int:
        return (self.num_leapfrog or self.max_leapfrog) + 1

    def prepare(self, key: PRNGKeyArray, density: Density) -> "HMC":
        if not density.differentiable:
            raise ValueError("HMC needs a gradient, and this target has none. Use RandomWalk().")
        return self

    def _num_steps(self, step_size: Array) -> Array | int:
        wanted = jnp.minimum(_TRAJECTORY_LENGTH / step_size, self.max_leapfrog)
        return self.num_leapfrog or jnp.ceil(jnp.nan_to_num(jnp.mean(wanted))).astype(int)

    def _fly(self, count: ArrayLike, leapfrog: _Leapfrog, start: Flight) -> tuple[Flight, Array]:
        # A stride that divides the longest trajectory never takes more than was budgeted.
        stride = max(n for n in range(1, _LONGEST_STRIDE + 1) if self.most_evaluations % n == 0)
        return strided_loop(count, stride, leapfrog, start)

    def step(
        self, key: PRNGKeyArray, path: Path, walkers: Walkers, level: ArrayLike, tuning: Tuning
    ) -> tuple[Walkers, MoveInfo]:
        momentum_key, jitter_key, accept_key = jax.random.split(key, 3)
        jitter = 0.4 + random.uniform(jitter_key, walkers.base.shape, walkers.position.dtype)
        jittered = dataclasses.replace(tuning, step_size=tuning.step_size * jitter)
        num_steps = self._num_steps(tuning.step_size)

        def loop(leapfrog: _Leapfrog, start: Flight) -> tuple[Flight, ArrayLike]:
            if self.num_leapfrog:
                return jax.lax.fori_loop(0, num_steps + 1, leapfrog, start), num_steps + 1
            return self._fly(num_steps + 1, leapfrog, start)

        return trajectory(
            momentum_key, accept_key, path, walkers, level, jittered, num_steps, loop
        )[:2]


class _OneStride(HMC):
    """The same move, for trajectories that are known to fit in so many evaluations."""

    stride: int = option(1)

    def _fly(self, count: ArrayLike, leapfrog: _Leapfrog, start: Flight) -> tuple[Flight, Array]:
        return strided_loop(count, self.stride, leapfrog, start, one_stride=True)


def without_waits(move: Move, step_sizes: Array) -> tuple[Move, Move, Array]:
    """A long and a short form of a move that never wait; and whether the short one will do.

    Each row of `step_sizes` is for walkers that move together.
    """
    if type(move) is not HMC or move.num_leapfrog:
        return move, move, jnp.ones((), bool)
    strides = move.most_evaluations, min(move.most_evaluations, _LONGEST_STRIDE + 2)
    long, short = (_OneStride(max_leapfrog=move.max_leapfrog, stride=x) for x in strides)
    return long, short, jnp.all(jax.vmap(move._num_steps)(step_sizes) < short.stride)
