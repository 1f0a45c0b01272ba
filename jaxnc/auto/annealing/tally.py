"""What is kept of the runs that count: sums over their islands, and their latest particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnc.auto.annealing.moves import NUM_SCOUTS
from jaxnc.auto.annealing.population import TAIL_SHARE, Run
from jaxnc.core.chains import Weighted
from jaxnc.numerics.arrays import finite

_RUNS_KEPT = 8


class Tally(NamedTuple):
    """Sums over islands, with Z in units of the offset."""

    num_islands: Array
    log_sum: Array
    log_sum_of_squares: Array
    log_largest: Array

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Tally":
        """Those of no run."""
        nothing = jnp.full((), -jnp.inf, dtype)
        return cls(jnp.zeros((), dtype), nothing, nothing, nothing)

    @classmethod
    def of(cls, logs: Array) -> "Tally":
        """Those of one run."""
        count = jnp.asarray(len(logs), logs.dtype)
        return cls(count, jax.nn.logsumexp(logs), jax.nn.logsumexp(2 * logs), logs.max())

    def plus(self, other: "Tally") -> "Tally":
        """Those of both."""
        return Tally(
            self.num_islands + other.num_islands,
            jnp.logaddexp(self.log_sum, other.log_sum),
            jnp.logaddexp(self.log_sum_of_squares, other.log_sum_of_squares),
            jnp.maximum(self.log_largest, other.log_largest),
        )

    @property
    def log_mean(self) -> Array:
        """The estimate, less the offset."""
        return self.log_sum - jnp.log(self.num_islands)

    @property
    def ess(self) -> Array:
        """The effective number of islands."""
        return jnp.exp(2 * self.log_sum - self.log_sum_of_squares)

    @property
    def stderr(self) -> Array:
        """Their spread, widened as Student's t would, and by one more of the largest."""
        variance = jnp.maximum(self.num_islands / self.ess - 1, 0) / (self.num_islands - 3)
        excess = jnp.exp(self.log_largest - self.log_sum) - 1 / self.num_islands
        return finite(jnp.sqrt(variance + excess**2), jnp.inf)


class Kept(NamedTuple):
    """The particles of the last few runs.

    Attributes:
        log_ratios: Those of the target to the reference.
        num_stages: Those of the latest run.
    """

    positions: Float[Array, "runs n dim"]
    log_weights: Float[Array, "runs n"]
    log_ratios: Float[Array, "runs n"]
    num_stages: Array

    @classmethod
    def blank(cls, run: Run) -> "Kept":
        """Room for runs like this one."""
        own = run.moved.walkers.position[NUM_SCOUTS:]
        positions = jnp.zeros((_RUNS_KEPT, own[..., 0].size, own.shape[-1]), own.dtype)
        nothing = jnp.full_like(positions[..., 0], -jnp.inf)
        return cls(positions, nothing, nothing, jnp.int32(0))

    def with_run(self, run: Run, number: Array) -> "Kept":
        """With this run in the place of the oldest."""
        walkers = run.moved.walkers
        fields = walkers.position, run.log_weights, walkers.statistic
        rows = [
            old.at[number % _RUNS_KEPT].set(new[NUM_SCOUTS:].reshape(old.shape[1:]))
            for old, new in zip(self[:3], fields, strict=True)
        ]
        return Kept._make([*rows, run.num_stages])

    @property
    def sample(self) -> Weighted:
        """All of them."""
        dim = self.positions.shape[-1]
        return Weighted(self.positions.reshape(-1, dim), self.log_weights.ravel())

    @property
    def tail_threshold(self) -> Array:
        """The log ratio above which `TAIL_SHARE` of their weight lies."""
        falling, logs = jax.lax.sort((-self.log_ratios.ravel(), self.log_weights.ravel()))
        return -falling[jnp.argmax(jnp.cumsum(jax.nn.softmax(logs)) >= TAIL_SHARE)]
