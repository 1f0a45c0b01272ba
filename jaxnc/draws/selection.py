"""Choosing the draws to use: by their weights, and no more than a budget allows."""

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxnc.core.types import AnyArray
from jaxnc.draws.axes import MIN_CHAIN_LENGTH, MIN_DRAWS
from jaxnc.draws.reading import Reading
from jaxnc.runtime.control import is_traced

# Resampling to this many times the effective size adds little noise, and wastes few evaluations.
_OVERSAMPLING = 2.5
# Log weights that change by less than this share of their spread from row to row are sorted.
_SMOOTH = 0.05


def _check(weights: np.ndarray) -> None:
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise ValueError(
            "weights must be finite and not negative, and some must be above zero. For log "
            "weights, pass np.exp(log_weights - log_weights.max())."
        )
    size = 1 / np.sum((weights / weights.sum()) ** 2)
    if size < MIN_DRAWS:
        raise ValueError(
            f"These weights leave {size:.0f} effective draws, but at least {MIN_DRAWS} are needed. "
            "Run the sampler for longer, or pass no draws."
        )


def _in_no_chain(draws: PyTree, shares: Array) -> Array:
    """Whether the rows are independent, or sorted as a nested sampler leaves them."""
    xp = shares.__array_namespace__()
    pairs = (shares[1:] * shares[:-1]) ** 0.5
    columns = xp.concat([x.reshape(len(x), -1)[:, :4] for x in jax.tree.leaves(draws)], axis=1)
    values = xp.where(shares[:, None] > 0, xp.column_stack([columns, xp.log(shares)]), 0.0)
    values = values - shares @ values
    values = values / xp.sqrt(shares @ values**2 + 1e-20)
    alike = pairs @ (values[1:] * values[:-1]) / pairs.sum()
    roughness = pairs @ abs(values[1:, -1] - values[:-1, -1]) / pairs.sum()
    independent = alike[:-1].max() < 0.05 + 3 * xp.sqrt(xp.sum(shares**2))
    return independent | (
        (alike[-1] > 0.5) & (roughness < _SMOOTH) & (xp.mean(shares[1:] != shares[:-1]) > 0.5)
    )


def _take(reading: Reading, rows: AnyArray, num_chains: int) -> Reading:
    take = lambda x: (jax.numpy.asarray(x) if is_traced(rows) else x)[rows]
    draws, values = jax.tree.map(take, (reading.draws, reading.log_densities))
    return reading._replace(draws=draws, log_densities=values, num_chains=num_chains, weights=None)


def _equally_weighted(reading: Reading, weights: Array) -> Reading:
    """Systematic resampling. Copies stay side by side, where they show as autocorrelation."""
    total = len(weights)
    traced = is_traced(weights, reading.draws)
    xp = jax.numpy if traced else np
    weights = xp.asarray(weights, float)
    if not is_traced(weights):
        _check(np.asarray(weights))
    shares = weights / weights.max() / (weights / weights.max()).sum()
    count = total if traced else min(2 * total, int(_OVERSAMPLING / np.sum(shares**2)))
    if not traced and np.ptp(weights) == 0:
        return reading._replace(weights=None)
    count -= count % reading.num_chains
    with np.errstate(all="ignore"):
        # Each part of the draws must cover the whole posterior, which sorted rows do not.
        shuffled = np.random.default_rng(0).permutation(total)
        order = xp.where(_in_no_chain(reading.draws, shares), shuffled, np.arange(total))
    sums = xp.cumsum(shares[order])
    rows = order[xp.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1])]
    reading = _take(
        reading, rows, reading.num_chains if count >= MIN_CHAIN_LENGTH * reading.num_chains else 1
    )
    if traced:  # what cannot be raised is left for admission to flag
        valid = xp.all(weights >= 0) & xp.isfinite(sums[-1])
        reading = reading._replace(
            draws=jax.tree.map(lambda x: xp.where(valid, x, np.nan), reading.draws)
        )
    return reading._replace(labelled=True)


def select(reading: Reading, most: int) -> Reading:
    """Equally weighted draws, evenly thinned to at `most` this many."""
    if reading.weights is not None:
        reading = _equally_weighted(reading, reading.weights)
    total = len(jax.tree.leaves(reading.draws)[0])
    chains = reading.num_chains
    if total <= (most := max(most, MIN_DRAWS)):
        return reading
    chains = chains if most // chains >= MIN_CHAIN_LENGTH else 1
    count = most // chains * chains
    return _take(reading, np.arange(count) * total // count, chains)
