"""How much information correlated chains hold."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from jaxnc.numerics.arrays import namespace, running_maximum
from jaxnc.runtime.batching import on_one_thread

# A CPU shares out a batch of Fourier transforms once it holds this many numbers.
_SHARED_FROM = 2**15


def lagged_products(series: Float[Array, "chains draws"]) -> Float[Array, " draws"]:
    """For each lag, the sum over all chains of the products of entries so far apart."""
    xp = namespace(series)
    length = series.shape[1]
    size = next_fast_len(2 * length, real=True)

    def of_rows(rows: Array) -> Array:
        spectrum = xp.fft.rfft(rows, size)
        return xp.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[..., :length]

    if xp is np:
        return of_rows(series).sum(axis=0)
    guarded = on_one_thread(of_rows, lambda shape: (_SHARED_FROM - 1) // size)
    return guarded(series[:, None]).sum(axis=(0, 1))


def autocorrelation_time(series: Float[Array, "chains draws"]) -> Float[Array, ""]:
    """The integrated autocorrelation time τ ≥ 1, so that Var(mean) = τ·Var / size.

    Uses Geyer's initial monotone sequence. Variance between chains counts as correlation at
    every lag, so chains that disagree raise τ.
    """
    xp = namespace(series)
    num_chains, length = series.shape
    if length < 4:
        return xp.ones((), series.dtype)
    means = xp.mean(series, axis=1, keepdims=True)
    covariances = lagged_products(series - means)[: length // 2 * 2] / series.size
    between = xp.var(means, ddof=1) if num_chains > 1 else 0.0
    total = covariances[0] + between
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / total
    pairs = xp.where(np.arange(len(correlations)) == 0, 1, correlations).reshape(-1, 2).sum(axis=1)
    time = 2 * xp.sum(xp.maximum(-running_maximum(-pairs), 0.0)) - 1
    return xp.where(total > 0, xp.maximum(time, 1.0), 1.0)


def variance_of_mean(series: Float[Array, "chains draws"]) -> Float[Array, ""]:
    """The Monte Carlo variance of the mean of all the draws."""
    return autocorrelation_time(series) * series.var() / max(series.size - 1, 1)


def split_r_hat(draws: Float[Array, "chains draws dim"]) -> Float[Array, " dim"]:
    """Gelman and Rubin's (1992) R-hat of each coordinate, with every chain cut in two."""
    num_chains, length, dim = draws.shape
    half = length // 2
    halves = draws[:, : 2 * half].reshape(2 * num_chains, half, dim)
    # Written with methods, so that NumPy draws stay on the host.
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    tiny = float(jnp.finfo(draws.dtype).tiny)
    with np.errstate(over="ignore"):
        return ((half - 1) / half + between / (within + tiny)) ** 0.5
