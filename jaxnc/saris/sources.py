"""Where the recursion's draws come from: exact samplers, proposals, or given draws."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Scalar

from jaxnc.core.density import Density
from jaxnc.core.types import Point
from jaxnc.mcmc import Move, Path, TemperedPath, Tuning, Walkers
from jaxnc.mcmc.paths import Parts
from jaxnc.numerics import random
from jaxnc.proposals import Gaussian, Proposal
from jaxnc.proposals.gaussian import standard_log_prob
from jaxnc.saris import umbrellas

# A reference that changed at every step would bias the average.
_STEPS_BETWEEN_REFITS = 256


class Pair(Path):
    """Two densities on one space, with π̃ at log r as the level.

    The one with fewer dimensions is padded with standard normals, which keeps its constant.
    """

    other: Density | Proposal
    umbrella: umbrellas.Umbrella

    @property
    def dim(self) -> int:
        """The dimension of the common space."""
        return max(self.density.dim, self.other.dim if isinstance(self.other, Density) else 0)

    @property
    def cost(self) -> int:
        """Evaluations of targets in one evaluation of the pair."""
        return 1 + isinstance(self.other, Density)

    def parts(self, position: Float[Array, " dim"]) -> tuple[Scalar, Scalar]:
        def padded(each: Density | Proposal) -> Scalar:
            if isinstance(each, Proposal):
                return each.log_prob(position[None])[0]
            value = each.log_density(position[: each.dim])
            spare = position[each.dim :]
            return value + standard_log_prob(jnp.sum(spare**2), spare.size) if spare.size else value

        return padded(self.density), padded(self.other)

    def log_density(self, parts: Parts, level: ArrayLike) -> Array:
        log_f0, log_f1 = parts
        return self.umbrella(log_f0, log_f1 + level)


class Draw(NamedTuple):
    """One step's terms, with a leading axis of chains. `difference` is log f0 − log f1."""

    increment: Array
    slope: Array
    difference: Array
    num_evaluations: ArrayLike = 0
    num_nan: ArrayLike = 0


def mixture_draw(
    difference: Array, log_ratio: Array, cost: ArrayLike = 0, num_nan: ArrayLike = 0
) -> Draw:
    """The terms of SARIS-MIXT, whose draws come from ½p0 + ½p1 whatever log r is."""
    increment = jnp.tanh((difference - log_ratio) / 2)
    return Draw(increment, (1 - increment**2) / 2, difference, cost, num_nan)


class Source(eqx.Module):
    """A stream of draws, which may carry a state and depend on the present log r."""

    # Whether the draws come from the two densities alone, so that they must overlap.
    needs_overlap: ClassVar[bool] = False

    def noise(self, key: PRNGKeyArray, state: PyTree, count: int) -> PyTree:
        """The randomness of `count` steps, along a leading axis. By default, a key for each."""
        return jax.random.split(key, count)

    @abc.abstractmethod
    def draw(
        self, noise: PyTree, state: PyTree, log_ratio: Array, index: Array, /
    ) -> tuple[PyTree, Draw]:
        """The next state and the terms of step number `index`, from one row of `noise`."""


def umbrella_draw(
    pair: Pair, walkers: Walkers, log_ratio: Array, cost: ArrayLike, is_nan: Array
) -> Draw:
    """The terms of SARIS-EXT at walkers that come from π̃."""
    first, second = walkers.parts
    terms = umbrellas.terms(pair.umbrella, first, second + log_ratio)
    return Draw(
        *terms, first - second, cost * pair.cost * len(first), jnp.sum(is_nan, dtype=jnp.int32)
    )


class ExactSource(Source):
    """The user's exact sampler of π̃ at a given log r."""

    pair: Pair
    sampler: Callable[[PRNGKeyArray, Array], Point]
    num_chains: int = eqx.field(static=True)

    def draw(
        self, key: PRNGKeyArray, state: None, log_ratio: Array, index: Array
    ) -> tuple[None, Draw]:
        one = lambda key: self.pair.density.unconstrain(
            self.sampler(random.user_key(key), log_ratio)
        )
        walkers, is_nan = self.pair.evaluate(jax.vmap(one)(jax.random.split(key, self.num_chains)))
        return None, umbrella_draw(self.pair, walkers, log_ratio, 1, is_nan)


class ProposalSource(Source):
    """Algorithm 1: a fixed, normalised proposal. `log_scale` ≈ log Z0 keeps increments near one."""

    pair: Pair
    proposal: Proposal
    log_scale: Array
    num_chains: int = eqx.field(static=True)

    def draw(
        self, key: PRNGKeyArray, state: None, log_ratio: Array, index: Array
    ) -> tuple[None, Draw]:
        points, log_probs = self.proposal.sample_with_log_prob(key, self.num_chains)
        (_, (first, second)), is_nan = self.pair.evaluate(points)
        terms = umbrellas.terms_under(first, second + log_ratio, log_probs + self.log_scale)
        cost = self.pair.cost * self.num_chains
        return None, Draw(*terms, first - second, cost, jnp.sum(is_nan, dtype=jnp.int32))


class StoredSource(Source):
    """Algorithm 3: log f0 − log f1 at a stored sequence of draws from ½p0 + ½p1."""

    differences: Float[Array, " steps"]

    needs_overlap: ClassVar[bool] = True

    @classmethod
    def interleave(
        cls, key: PRNGKeyArray, first: Array, second: Array, count: int
    ) -> "StoredSource":
        """Take each step's draw from one of two chains by the toss of a coin, in their order."""
        heads = random.uniform(key, (count,), jnp.float32) < 0.5
        taken = jnp.cumsum(heads)
        others = jnp.arange(count) - taken
        return cls(jnp.where(heads, first[(taken - 1) % len(first)], second[others % len(second)]))

    def draw(
        self, key: PRNGKeyArray, state: None, log_ratio: Array, index: Array
    ) -> tuple[None, Draw]:
        return None, mixture_draw(self.differences[index % len(self.differences)][None], log_ratio)


class AdaptiveSource(Source):
    """Remark 11: chains on the target, against a Gaussian that follows their running moments."""

    density: Density
    move: Move
    tuning: Tuning

    needs_overlap: ClassVar[bool] = True

    def draw(
        self, key: PRNGKeyArray, state: tuple, log_ratio: Array, index: Array
    ) -> tuple[tuple, Draw]:
        walkers, mean, variance, steps_seen, in_use = state
        # A Gaussian that had just seen the chain's latest states would fit them too well, and
        # bias log Z downwards. So it catches up with the moments only now and then.
        in_use = jax.tree.map(
            lambda new, old: jnp.where(index % _STEPS_BETWEEN_REFITS == 0, new, old),
            (mean, jnp.sqrt(variance)),
            in_use,
        )
        move_key, reference_key = jax.random.split(key)
        path = TemperedPath(self.density, None)
        reference = Gaussian(*in_use)
        walkers, info = self.move.step(move_key, path, walkers, 1.0, self.tuning)
        points, log_probs = reference.sample_with_log_prob(reference_key, len(walkers.position))
        values, num_nan = self.density.evaluate(points)
        differences = jnp.concatenate(
            [walkers.statistic - reference.log_prob(walkers.position), values - log_probs]
        )
        offsets = walkers.position - mean
        rate = 1 / (steps_seen + 1)
        mean += rate * jnp.mean(offsets, axis=0)
        variance += rate * (jnp.mean(offsets**2, axis=0) - variance)
        cost = (info.num_evaluations + 1) * len(points)
        draw = mixture_draw(
            differences, log_ratio, cost, num_nan + jnp.sum(info.is_nan, dtype=jnp.int32)
        )
        return (walkers, mean, variance, steps_seen + 1, in_use), draw
