"""Gaussians, which double as affine changes of variables."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxnc.numerics import random
from jaxnc.numerics.linalg import invert_lower, matmul
from jaxnc.proposals.base import Proposal


def standard_log_prob(squared_norms: Array, dim: int, df: float | None = None) -> Array:
    """The log density of a standard normal, or a standard Student t, at these squared radii."""
    if df is None:
        return -0.5 * (squared_norms + dim * math.log(2 * math.pi))
    constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
    return constant - (df + dim) / 2 * jnp.log(1 + squared_norms / df)


def component_shares(
    squared_norms: Float[Array, "k n"],
    log_factors: Float[Array, " k"],
    dim: int,
    df: ArrayLike | None,
) -> tuple[Float[Array, "k n"], Float[Array, " n"]]:
    """Each mixture component's term over the largest, and the log of that largest term.

    A term is exp(`log_factors`) times the standard density's kernel, without its constant.
    """
    if isinstance(df, int | float) and (df + dim) % 2 == 0:
        # A whole power needs neither a logarithm nor an exponential.
        power = int(df + dim) // 2
        top = jnp.max(log_factors)
        roots = (df * jnp.exp((log_factors - top) / power))[:, None] / (df + squared_norms)
        peak = jnp.max(roots, axis=0)
        return (roots * (1 / peak)) ** power, top + power * jnp.log(peak)
    kernels = squared_norms if df is None else (df + dim) * jnp.log(1 + squared_norms / df)
    logs = log_factors[:, None] - 0.5 * kernels
    peak = jnp.max(logs, axis=0)
    return jnp.exp(logs - peak), peak


def standard_sample(
    key: PRNGKeyArray, count: int, dim: int, dtype: jnp.dtype, df: float | None = None
) -> Float[Array, "count dim"]:
    """Draws from a standard normal, or a standard Student t."""
    if df is None:
        return random.normal(key, (count, dim), dtype)
    normal_key, radius_key = jax.random.split(key)
    mixing = random.chi_square(radius_key, df, (count, 1), dtype) / df
    return random.normal(normal_key, (count, dim), dtype) * jax.lax.rsqrt(mixing)


def _apply(matrix: Array, points: Array) -> Array:
    return points * matrix if matrix.ndim == 1 else matmul(points, matrix.T)


class Gaussian(Proposal):
    """The law of `mean + scale @ z` for standard normal z.

    Args:
        mean: μ.
        scale: S: a vector of standard deviations, or the lower Cholesky factor of the covariance.
        inverse: S⁻¹ and log|S|, if they are known. With them, S may be any square root.

    Examples:
        >>> gaussian = Gaussian(jnp.zeros(2), jnp.array([1.0, 2.0]))
        >>> gaussian.tilt(jnp.array([1.0, 1.0]))[0].mean.tolist()
        [1.0, 4.0]
    """

    mean: Float[Array, " dim"]
    scale: Float[Array, "dim *dim"]
    inverse_scale: Float[Array, "dim *dim"]
    log_det: Float[Array, ""]

    def __init__(
        self, mean: ArrayLike, scale: ArrayLike, *, inverse: tuple[Array, Array] | None = None
    ) -> None:
        dtype = jnp.result_type(float, jnp.asarray(mean), jnp.asarray(scale))
        self.mean = jnp.asarray(mean, dtype)
        self.scale = jnp.asarray(scale, dtype)
        if self.mean.ndim != 1 or self.scale.shape not in (self.mean.shape, self.mean.shape * 2):
            raise ValueError(
                f"A Gaussian needs a mean of shape (d,) and a scale of shape (d,) or (d, d), not "
                f"{self.mean.shape} and {self.scale.shape}."
            )
        if inverse is None and self.scale.ndim == 1:
            inverse = 1 / self.scale, jnp.sum(jnp.log(self.scale))
        elif inverse is None:
            self.scale = jnp.tril(self.scale)
            inverse = invert_lower(self.scale), jnp.sum(jnp.log(jnp.diag(self.scale)))
        self.inverse_scale, self.log_det = inverse

    @property
    def covariance(self) -> Float[Array, "dim dim"]:
        """S·Sᵀ."""
        root = jnp.diag(self.scale) if self.scale.ndim == 1 else self.scale
        return matmul(root, root.T)

    def whiten(self, points: Float[Array, "*n dim"]) -> Float[Array, "*n dim"]:
        """z = S⁻¹(x − μ)."""
        return _apply(self.inverse_scale, points - self.mean)

    def colour(self, whitened: Float[Array, "*n dim"]) -> Float[Array, "*n dim"]:
        """x = μ + S·z."""
        return self.mean + _apply(self.scale, whitened)

    def _log_prob_whitened(self, whitened: Array) -> Array:
        return standard_log_prob(jnp.sum(whitened**2, axis=-1), self.mean.size) - self.log_det

    def log_prob(self, points: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return self._log_prob_whitened(self.whiten(points))

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dim"]:
        return self.sample_with_log_prob(key, count)[0]

    def sample_with_log_prob(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
        whitened = standard_sample(key, count, self.mean.size, self.mean.dtype)
        return self.colour(whitened), self._log_prob_whitened(whitened)

    def tilt(self, multipliers: ArrayLike) -> tuple["Gaussian", Float[Array, ""]]:
        """The Gaussian proportional to this one times exp(λ·x), and log E[exp(λ·x)]."""
        multipliers = jnp.asarray(multipliers, self.mean.dtype)
        shift = matmul(self.covariance, multipliers)
        tilted = Gaussian(self.mean + shift, self.scale, inverse=(self.inverse_scale, self.log_det))
        return tilted, jnp.sum(multipliers * (self.mean + shift / 2))


def as_dense(gaussian: Gaussian) -> Gaussian:
    """A Gaussian with independent coordinates, in the form of one that has correlations."""
    inverse = (jnp.diag(gaussian.inverse_scale), gaussian.log_det)
    return Gaussian(gaussian.mean, jnp.diag(gaussian.scale), inverse=inverse)


class Whitened(Proposal):
    """A proposal that was fitted in the whitened coordinates of `frame`."""

    frame: Gaussian
    inner: Proposal

    def log_prob(self, points: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return self.inner.log_prob(self.frame.whiten(points)) - self.frame.log_det

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dim"]:
        return self.frame.colour(self.inner.sample(key, count))
