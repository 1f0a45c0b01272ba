"""Mixtures of Gaussians or Student t's, and the Warp-U maps that they define."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxnc.numerics import random
from jaxnc.numerics.elementary import MAX_UNROLLED, sum_of
from jaxnc.numerics.linalg import HIGHEST, invert_lower, matmul
from jaxnc.proposals.base import Proposal
from jaxnc.proposals.gaussian import component_shares, standard_log_prob, standard_sample
from jaxnc.runtime.batching import chunk_size_for, map_in_chunks
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.options import check_positive


class Mixture(Proposal):
    """φ_mix(x) = Σ π_k·φ(S_k⁻¹(x − μ_k))/|S_k|, equation 9 of Wang and Meng.

    Args:
        weights: π; they are normalised for you.
        means: μ, one row for each component.
        scales: S: rows of standard deviations, or lower Cholesky factors.
        df: The degrees of freedom of a Student t φ; None for a Gaussian.

    Examples:
        >>> mixture = Mixture([0.5, 0.5], [[-5.0], [5.0]], [[1.0], [1.0]])
        >>> mixture.responsibilities(jnp.array([[0.0]])).round(2).tolist()
        [[0.5, 0.5]]
    """

    log_weights: Float[Array, " k"]
    means: Float[Array, "k dim"]
    scales: Float[Array, "k dim *dim"]
    inverse_scales: Float[Array, "k dim *dim"]
    df: float | None = eqx.field(static=True)

    def __init__(
        self, weights: ArrayLike, means: ArrayLike, scales: ArrayLike, df: float | None = None
    ) -> None:
        dtype = jnp.result_type(float, jnp.asarray(means))
        weights, means, scales = (jnp.asarray(x, dtype) for x in (weights, means, scales))
        check_positive("df", df, optional=True)
        fits = means.ndim == 2 and scales.shape in (means.shape, (*means.shape, means.shape[1]))
        if not fits or weights.shape != means.shape[:1]:
            raise ValueError(
                "A Mixture needs weights (K,), means (K, d) and scales (K, d) or (K, d, d), not "
                f"{weights.shape}, {means.shape} and {scales.shape}."
            )
        self.log_weights = jnp.log(weights / jnp.sum(weights))
        self.means = means
        self.df = df
        self.scales = scales if scales.ndim == 2 else jnp.tril(scales)
        self.inverse_scales = 1 / scales if scales.ndim == 2 else invert_lower(self.scales)
        valid = jnp.all(jnp.isfinite(self.log_dets)) & jnp.all(self.log_weights <= 0)
        if not is_traced(valid) and not valid:
            raise ValueError("A Mixture needs non-negative weights and positive, finite scales.")

    @property
    def dim(self) -> int:
        """The length of a point."""
        return self.means.shape[-1]

    @property
    def _diagonal(self) -> bool:
        return self.scales.ndim == self.means.ndim

    @property
    def log_dets(self) -> Float[Array, " k"]:
        """log|S_k|."""
        diagonals = self.scales if self._diagonal else jnp.diagonal(self.scales, 0, -2, -1)
        return jnp.sum(jnp.log(diagonals), axis=-1)

    def base_log_prob(self, whitened: Float[Array, "*n dim"]) -> Float[Array, "*n"]:
        """log φ."""
        return standard_log_prob(jnp.sum(whitened**2, axis=-1), self.dim, self.df)

    def sample_base(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dim"]:
        """Draws from φ."""
        return standard_sample(key, count, self.dim, self.means.dtype, self.df)

    def _squared_distances(self, points: Float[Array, "n dim"]) -> Float[Array, "k n"]:
        # Points lie along the last axis, which is the one that a CPU vectorises.
        if self._diagonal:
            columns = points.T[:, None]
            means = self.means.T[:, :, None]
            inverses = self.inverse_scales.T[:, :, None]
            return sum_of(lambda j: ((columns[j] - means[j]) * inverses[j]) ** 2, self.dim)
        centre = matmul(jnp.exp(self.log_weights), self.means)
        offsets = jnp.sum(self.inverse_scales * (self.means - centre)[:, None], axis=-1)
        rows = jnp.swapaxes(self.inverse_scales, 0, 1).reshape(-1, self.dim)
        stacked = matmul(rows, (points - centre).T).reshape(self.dim, len(offsets), -1)
        return sum_of(lambda j: (stacked[j] - offsets.T[j, :, None]) ** 2, self.dim)

    def _shares(self, points: Float[Array, "n dim"]) -> tuple[Array, Array]:
        log_factors = self.log_weights - self.log_dets
        return component_shares(self._squared_distances(points), log_factors, self.dim, self.df)

    def log_prob(self, points: Float[Array, "n dim"]) -> Float[Array, " n"]:
        def total(chunk: Array) -> Array:
            shares, log_peak = self._shares(chunk)
            return log_peak + jnp.log(jnp.sum(shares, axis=0))

        constant = self.base_log_prob(jnp.zeros(self.dim, points.dtype))
        return constant + map_in_chunks(total, points, chunk_size_for(self.means.size))

    def responsibilities(self, points: Float[Array, "n dim"]) -> Float[Array, "n k"]:
        """The probability of each component given each point, equation 11."""
        shares = map_in_chunks(
            lambda c: self._shares(c)[0].T, points, chunk_size_for(self.means.size)
        )
        return shares / jnp.sum(shares, axis=1, keepdims=True)

    def _apply(self, matrices: Array, labels: Array, points: Array) -> Array:
        if self._diagonal:
            return matrices[labels] * points
        if labels.ndim == 0:
            return matmul(points, matrices[labels].T)
        if self.dim <= MAX_UNROLLED:  # the gather then fuses, and no matrix is copied
            chosen = matrices.mT[labels]
            return sum_of(lambda j: chosen[:, j] * points[:, j, None], self.dim)
        rows = lambda c: jnp.einsum("nij,nj->ni", matrices[c[0]], c[1], precision=HIGHEST)
        return map_in_chunks(rows, (labels, points), chunk_size_for(self.dim**2))

    def whiten(self, labels: Int[Array, "*n"], points: Float[Array, "n dim"]) -> Array:
        """S_k⁻¹(x − μ_k), for one label or a label for each point."""
        return self._apply(self.inverse_scales, labels, points - self.means[labels])

    def colour(self, labels: Int[Array, "*n"], whitened: Float[Array, "n dim"]) -> Array:
        """μ_k + S_k·z, for one label or a label for each point."""
        return self.means[labels] + self._apply(self.scales, labels, whitened)

    def draw_labels(self, key: PRNGKeyArray, points: Float[Array, "n dim"]) -> Int[Array, " n"]:
        """A component for each point, drawn from its responsibilities."""
        uniforms = random.uniform(key, points.shape[:1], points.dtype)
        pick = lambda chunk: random.categorical(chunk[0], self.responsibilities(chunk[1]))
        return map_in_chunks(pick, (uniforms, points), chunk_size_for(self.means.size))

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dim"]:
        label_key, base_key = jax.random.split(key)
        uniforms = random.uniform(label_key, (count,), self.means.dtype)
        labels = random.categorical(uniforms, jnp.exp(self.log_weights))
        return self.colour(labels, self.sample_base(base_key, count))

    def tilt(self, multipliers: ArrayLike) -> tuple["Mixture", Float[Array, ""]]:
        """The Gaussian mixture proportional to this one times exp(λ·x), and log E[exp(λ·x)]."""
        if self.df is not None:
            raise ValueError("A Student t has no exponential moments. Tilt a Gaussian mixture.")
        multipliers = jnp.asarray(multipliers, self.means.dtype)
        if self._diagonal:
            shifts = self.scales**2 * multipliers
        else:
            shifts = jnp.einsum(
                "kij,klj,l->ki", self.scales, self.scales, multipliers, precision=HIGHEST
            )
        logs = self.log_weights + matmul(self.means + shifts / 2, multipliers)
        tilted = Mixture(jax.nn.softmax(logs), self.means + shifts, self.scales)
        return tilted, jax.nn.logsumexp(logs)
