"""The density from which particles are annealed: a mixture of ellipses, and the prior."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxnc.core.types import Position, Positions
from jaxnc.mcmc.paths import Parts, Path, tempered
from jaxnc.numerics import random
from jaxnc.numerics.arrays import finite
from jaxnc.numerics.linalg import invert_lower, matmul, safe_cholesky
from jaxnc.proposals.gaussian import standard_log_prob
from jaxnc.proposals.steps import shrunk_moments

# The log share of a part that is not in use. Minus infinity would make gradients NaN.
_UNUSED = -1e30
# So much of the draws is shared out evenly, so that a part which looked light is still tried.
_EVEN_SHARE = 0.12
_NUM_EM_STEPS = 6
_TAIL_DF = 3
# The tail of the last ellipse along a ridge leads to the part of it that no particle reached.
_TAIL_SHARE = 0.3


def _log_shares(weights: Array) -> Array:
    return jnp.where(weights > 0, jnp.log(weights / weights.sum()), _UNUSED)


class Reference(eqx.Module):
    """Gaussians with the tails of a Student t, and the prior, in a table of fixed size.

    Attributes:
        axes: Lower Cholesky factors; or in many dimensions, the widths alone.
        log_shares: Those of the ellipses, and last that of the prior.
    """

    centres: Float[Array, "k dim"]
    axes: Float[Array, "k dim *dim"]
    inverses: Float[Array, "k dim *dim"]
    log_shares: Float[Array, " k_plus_1"]

    @classmethod
    def of(cls, centres: Array, axes: Array, shares: Array) -> "Reference":
        """A part whose share is zero stays out of use."""
        inverses = invert_lower(axes) if axes.ndim == 3 else 1 / axes
        return cls(centres, axes, inverses, _log_shares(shares.astype(centres.dtype)))

    @property
    def is_dense(self) -> bool:
        """Whether its ellipses may be turned."""
        return self.axes.ndim == 3

    @property
    def in_use(self) -> Array:
        """Which parts have a share."""
        return self.log_shares > _UNUSED

    @property
    def _tail_shares(self) -> np.ndarray:
        """That of a Student t in each ellipse. The first is little else."""
        shares = np.full(len(self.centres), _TAIL_SHARE, self.centres.dtype)
        shares[0] = 0.99
        return shares

    def _apply(self, matrices: Array, vectors: Array) -> Array:
        """Each ellipse's matrix times its vectors, of shape (k, n, dim)."""
        return matmul(vectors, matrices.mT) if self.is_dense else vectors * matrices[:, None]

    def whiten(self, points: Positions) -> Float[Array, "k n dim"]:
        """Offsets from each centre, along its axes."""
        return self._apply(self.inverses, points - self.centres[:, None])

    def squared_distances(self, point: Position) -> Float[Array, " k"]:
        """From each centre, in widths. For many points this is one large matrix product."""
        if self.is_dense:
            shifts = self.whiten(self.centres[:1])[:, 0].T
            stacked = self.inverses.transpose(2, 1, 0).reshape(len(point), -1)
            whitened = matmul(point - self.centres[0], stacked).reshape(shifts.shape) + shifts
        else:
            whitened = self.whiten(point[None])[:, 0].T
        # A draw from a vague prior can lie so many widths away that its square overflows.
        return jnp.minimum(jnp.sum(whitened**2, axis=0), 1e30)

    def _log_cores_and_tails(self, point: Position) -> tuple[Array, Array]:
        squares = self.squared_distances(point)
        widths = jnp.diagonal(self.axes, 0, 1, 2) if self.is_dense else self.axes
        levels = self.log_shares[:-1] - jnp.log(widths).sum(axis=1)
        cores = np.log1p(-self._tail_shares) + standard_log_prob(squares, len(point))
        tails = np.log(self._tail_shares) + standard_log_prob(squares, len(point), _TAIL_DF)
        return levels + cores, levels + tails

    def log_terms(self, point: Position, log_prior: ArrayLike) -> Float[Array, " k_plus_1"]:
        """Each part's log density at a point, with its share."""
        ellipses = jnp.logaddexp(*self._log_cores_and_tails(point))
        return jnp.append(ellipses, log_prior + self.log_shares[-1])

    def log_prob(self, point: Position, log_prior: ArrayLike) -> Scalar:
        """The log of those terms' sum, with one logarithm fewer for each ellipse."""
        terms = *self._log_cores_and_tails(point), log_prior + self.log_shares[-1:]
        return jax.nn.logsumexp(jnp.concatenate(terms))

    def without_prior(self) -> "Reference":
        """The ellipses alone. If none is in use, all get the same share."""
        log_shares = jax.nn.log_softmax(self.log_shares[:-1])
        return dataclasses.replace(self, log_shares=jnp.append(log_shares, _UNUSED))

    def log_ellipses(self, points: Positions) -> Float[Array, " n"]:
        """The log density without the prior's part."""
        return jax.vmap(lambda x: self.log_prob(x, -jnp.inf))(points)

    def sample(self, key: PRNGKeyArray, uniforms: Array, from_prior: Positions) -> Positions:
        """Draws whose parts these `uniforms` choose. Those of the prior are given."""
        count, dim = from_prior.shape
        labels = random.categorical(uniforms, jnp.exp(self.log_shares))
        normals = random.normal(key, (count, dim + _TAIL_DF + 1), from_prior.dtype)
        tail_shares = jnp.append(self._tail_shares, 0)[labels]
        in_tail = jax.scipy.special.ndtr(normals[:, -1]) < tail_shares
        radii = jnp.where(in_tail, jax.lax.rsqrt(jnp.mean(normals[:, dim:-1] ** 2, axis=1)), 1)
        noise = normals[:, :dim] * radii[:, None]
        from_each = self.centres[:, None] + self._apply(self.axes, noise)
        return jnp.concatenate([from_each, from_prior[None]])[labels, jnp.arange(count)]

    def _em_step(
        self, start: "Reference", points: Positions, log_priors: Array, weights: Array
    ) -> "Reference":
        dim = points.shape[1]
        terms = jax.vmap(self.log_terms, out_axes=1)(points, log_priors)
        owned = weights * finite(jax.nn.softmax(terms, axis=0))
        # Points far out pull less: as the Student t has it, and so as not to swell a Gaussian.
        squares = jax.vmap(self.squared_distances, out_axes=1)(points)
        for_gaussians = 1 / jnp.maximum(1, squares[1:] / (4 * dim + 20))
        pulls = owned[:-1] * jnp.vstack([(_TAIL_DF + dim) / (_TAIL_DF + squares[0]), for_gaussians])
        offsets = jnp.where(pulls[:, None] > 0, start.whiten(points).mT, 0)
        # The old shape counts for as many points as a shape has parameters.
        if self.is_dense:
            means, covariances = shrunk_moments(offsets, pulls, 1.0, dim * (dim + 1) / 2)
            axes = matmul(start.axes, safe_cholesky(covariances))
        else:
            means, variances = shrunk_moments(offsets[:, :, None], pulls[:, None], 1.0, float(dim))
            means = means[..., 0]
            axes = start.axes * jnp.sqrt(variances[..., 0, 0])
        centres = start.centres + self._apply(start.axes, means[:, None])[:, 0]
        return Reference.of(centres, axes, (owned.sum(axis=1) + 1e-6) * self.in_use)

    def refitted(
        self, points: Positions, log_priors: Array, weights: Array, least_share: Array
    ) -> "Reference":
        """By EM, from points whose weights add up to their effective number.

        A Gaussian that gets under the `least_share` goes out of use.
        """
        step = lambda _, fit: fit._em_step(self, points, log_priors, weights)
        fit = jax.lax.fori_loop(0, _NUM_EM_STEPS, step, self)
        shares = jnp.exp(fit.log_shares)
        stays = self.in_use & (shares >= least_share).at[0].set(True).at[-1].set(True)
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / stays.sum(dtype=shares.dtype)
        fit = dataclasses.replace(fit, log_shares=_log_shares(stays * shares))
        is_sound = jnp.isfinite(fit.inverses.sum() + fit.centres.sum()) & fit.in_use.any()
        return jax.tree.map(lambda new, old: jnp.where(is_sound, new, old), fit, self)


class ReferencePath(Path):
    """reference × (target/reference)^β, with the target cut to the `bounds` if there are any."""

    reference: Reference
    bounds: Float[Array, "2 dim"] | None = None

    def _log_prior(self, log_prior: Array) -> Array:
        return jnp.where(self.density.has_prior & (log_prior < jnp.inf), log_prior, -jnp.inf)

    def log_priors(self, points: Positions) -> Array:
        """Minus infinity where there is no normalised prior. The likelihood is not evaluated."""
        if not self.density.has_prior:
            return jnp.full(len(points), -jnp.inf, points.dtype)
        return self._log_prior(self.density.map(lambda x: self.density.parts(x)[0], points))

    def parts(self, position: Position) -> tuple[Scalar, Scalar]:
        first, second = self.density.parts(position)
        log_target = jnp.where(first == -jnp.inf, first, first + second)
        if self.bounds is not None:
            inside = jnp.all((self.bounds[0] < position) & (position < self.bounds[1]))
            log_target = jnp.where(inside, log_target, -jnp.inf)
        log_reference = self.reference.log_prob(position, self._log_prior(first))
        return log_reference, log_target - log_reference

    def log_density(self, parts: Parts, level: ArrayLike) -> Array:
        return parts[0] + tempered(level, parts[1])

    def sample_reference(self, key: PRNGKeyArray, shape: tuple[int, int]) -> Array:
        """Draws for islands of particles. Each island gets its share of every part."""
        label_key, normal_key = (random.substream(key, x) for x in (1, 2))
        density = self.density
        count = math.prod(shape)
        if density.has_prior:
            from_prior = density.sample_prior(key, count)
        else:
            from_prior = jnp.zeros((count, density.dim), density.dtype)
        strata = jnp.arange(shape[1]) + random.uniform(label_key, shape, density.dtype)
        draws = self.reference.sample(normal_key, strata.ravel() / shape[1], from_prior)
        return draws.reshape(*shape, density.dim)

    def from_reference(self, reference: Reference) -> "ReferencePath":
        """The path to the same target from elsewhere."""
        return dataclasses.replace(self, reference=reference)
