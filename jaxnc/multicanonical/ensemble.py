"""The flat-histogram ensemble p(x)/Θ(bin of y(x)), and walking in it.

A step's size must suit the level of y that a walker is at, but may not depend on its state without
a correction. So each step first draws a level near the walker's own, and then moves within the
joint density of the two. Any move is valid there.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Scalar

from jaxnc.mcmc import Move, Path, Tuning, Walkers
from jaxnc.mcmc.moves import accept
from jaxnc.mcmc.paths import Parts
from jaxnc.numerics import random
from jaxnc.runtime.control import thinned_scan

# In levels, each of which halves the prior mass. A typical step crosses about half as many.
_LEVEL_BLUR = 6.0


class Bins(eqx.Module):
    """Bin b holds edges[b−1] ≤ y < edges[b]; the outer two are open, and unused edges are +inf.

    Attributes:
        log_theta: The weights Θ, which estimate the bins' probabilities.
        levels: The row of the tuning tables that suits each bin.
        log_step_sizes: A table of step sizes, by level.
        scales: A table of scales, by level.
    """

    edges: Float[Array, " bins_less_1"]
    log_theta: Float[Array, " bins"]
    levels: Float[Array, " bins"]
    log_step_sizes: Float[Array, " rows"]
    scales: Float[Array, "rows dim *dim"]

    def index(self, values: Array) -> Int[Array, "..."]:
        """The bin of each value."""
        # First the group of edges, then the place in it: two operations, where bisection takes ten.
        width = math.isqrt(len(self.edges)) + 1
        spare = width * (len(self.edges) // width + 1) - len(self.edges)
        groups = jnp.pad(self.edges, (0, spare), constant_values=jnp.nan).reshape(-1, width)
        passed = lambda edges: jnp.sum(edges <= values[..., None], axis=-1, dtype=jnp.int32)
        group = passed(groups[:, -1])
        return group * width + passed(groups.at[group].get(mode="promise_in_bounds"))


class PriorPath(Path):
    """A path whose parts are the log prior and the statistic, which is often the log likelihood."""

    def parts(self, position: Float[Array, " dim"]) -> tuple[Scalar, Scalar]:
        return self.density.parts(position)


class Ensemble(PriorPath):
    """The joint density of a walker and the level that tunes its next step."""

    bins: Bins

    def log_density(self, parts: Parts, level: ArrayLike) -> Array:
        log_prior, statistic = parts
        index = self.bins.index(statistic)
        blur = -0.5 * ((self.bins.levels[index] - level) / _LEVEL_BLUR) ** 2
        return log_prior - self.bins.log_theta[index] + blur


class Progress(NamedTuple):
    """The walkers, and which end of the range each touched last: −1, 1, or 0 for neither."""

    walkers: Walkers
    last_end: Int[Array, " walkers"]


class Walk(NamedTuple):
    """What a stretch of walking recorded."""

    values: Float[Array, "records walkers"]
    positions: Float[Array, "records walkers dim"]
    crossings: Array
    acceptance: Array
    num_evaluations: Array
    num_nan: Array


class _Row(NamedTuple):
    """What one record needs. `fresh` draws of the prior let walkers in its bulk change mode."""

    step_key: PRNGKeyArray
    accept_key: PRNGKeyArray
    fresh: Walkers


# With the acceptance, the evaluations and the NaNs since the last record.
_State = tuple[Progress, Array]


def walk(
    key: PRNGKeyArray,
    ensemble: Ensemble,
    move: Move,
    progress: Progress,
    ends: tuple[Array, Array],
    num_records: int,
    thinning: Array,
) -> tuple[Progress, Walk]:
    """Make `thinning` moves for each record. A crossing goes between the bins `ends`."""
    bins = ensemble.bins
    count, _ = progress.walkers.position.shape
    dtype = ensemble.density.dtype

    def step(state: _State, row: _Row, index: Array) -> _State:
        (walkers, last_end), totals = state
        level_key, move_key = jax.random.split(jax.random.fold_in(row.step_key, index))
        level = bins.levels[bins.index(walkers.statistic)]
        level += _LEVEL_BLUR * random.normal(level_key, (count,), dtype)
        place = jnp.clip(jnp.round(level), 0, jnp.max(bins.levels)).astype(jnp.int32)
        size = jnp.exp(bins.log_step_sizes[place])
        scale = bins.scales[place]
        tuning = Tuning(size, scale, bins.scales.ndim == 3)
        walkers, info = move.step(move_key, ensemble, walkers, level, tuning)
        found = jnp.mean(info.acceptance), count * info.num_evaluations, jnp.sum(info.is_nan)
        return Progress(walkers, last_end), totals + jnp.stack(
            [jnp.asarray(x, float) for x in found]
        )

    def record(state: _State, row: _Row) -> tuple[_State, tuple]:
        (walkers, last_end), totals = state
        old, new = (bins.log_theta[bins.index(each.statistic)] for each in (walkers, row.fresh))
        log_ratio = jnp.where(row.fresh.base > -jnp.inf, old - new, -jnp.inf)
        walkers, _ = accept(row.accept_key, log_ratio, row.fresh, walkers)
        index = bins.index(walkers.statistic)
        end = (index >= ends[1]).astype(jnp.int32) - (index <= ends[0])
        progress = Progress(walkers, jnp.where(end == 0, last_end, end))
        output = walkers.statistic, walkers.position, jnp.sum(end * last_end < 0), totals
        return (progress, jnp.zeros_like(totals)), output

    def prepare(key: PRNGKeyArray) -> tuple[_Row, Array]:
        step_key, prior_key, accept_key = jax.random.split(key, 3)
        fresh, is_nan = ensemble.evaluate(ensemble.density.sample_prior(prior_key, count))
        return _Row(step_key, accept_key, fresh), is_nan

    rows, is_nan = jax.lax.map(prepare, jax.random.split(key, num_records))
    (progress, _), (values, positions, crossings, totals) = thinned_scan(
        step, record, (progress, jnp.zeros(3, float)), rows, thinning
    )
    accepted, cost, num_nan = jnp.sum(totals, axis=0)
    acceptance = accepted / (num_records * thinning)
    cost = cost + is_nan.size
    return progress, Walk(
        values, positions, jnp.sum(crossings), acceptance, cost, num_nan + is_nan.sum()
    )
