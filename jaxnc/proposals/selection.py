"""Choosing among fits by their likelihood on draws that they have not seen."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxnc.proposals import em_starts, gaussian_fit
from jaxnc.proposals.base import Proposal
from jaxnc.proposals.em import to_mixture
from jaxnc.proposals.em_steps import Components, run_em
from jaxnc.proposals.gaussian import Gaussian, Whitened, as_dense
from jaxnc.proposals.mixture import Mixture

# These bound the cost of a fit, and keep each component from fitting noise.
_MAX_COMPONENTS = 48
_FEWEST_PER_COMPONENT = 40
_MAX_FULL_DIM = 16
_ENOUGH_FOR_A_MIXTURE = 6000


def held_out_score(proposal: Proposal, held_out: Array) -> Float[Array, ""]:
    """The mean log density, which is the Kullback–Leibler divergence up to sign and a constant."""
    return jnp.nan_to_num(jnp.mean(proposal.log_prob(held_out)), nan=-jnp.inf)


def _better(first: tuple[Array, PyTree], second: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
    return jax.tree.map(lambda a, b: jnp.where(second[0] > first[0], b, a), first, second)


def select_gaussian(
    points: Float[Array, "n dim"], scores: Float[Array, "n dim"] | None, held_out: Array
) -> Gaussian:
    """The best of the diagonal, moment and score-matched fits on the `held_out` draws."""
    count, dim = points.shape
    scored = lambda gaussian: (held_out_score(gaussian, held_out), gaussian)
    best = scored(gaussian_fit.diagonal_fit(points))
    ample = count >= gaussian_fit.AMPLE_DRAWS_PER_DIM * dim
    if scores is not None and not ample:
        best = _better(best, scored(gaussian_fit.diagonal_fit(points, scores)))
    if dim > gaussian_fit.MAX_COVARIANCE_DIM:
        return best[1]
    best = best[0], as_dense(best[1])
    if scores is None:
        return _better(best, scored(gaussian_fit.moment_fit(points)))[1]

    def try_ridge(best: tuple[Array, Gaussian], ridge: Array | None) -> tuple[tuple, None]:
        geometry = gaussian_fit.score_geometry(points, scores, ridge)
        powers = jnp.array([0.0, 0.5, 1.0] if ample else [1.0], points.dtype)
        try_power = lambda best, power: (_better(best, scored(geometry.gaussian(power))), None)
        return jax.lax.scan(try_power, best, powers)[0], None

    if ample:
        return try_ridge(best, None)[0][1]
    return jax.lax.scan(try_ridge, best, jnp.array([1e-4, 0.03, 1.0], points.dtype))[0][1]


def select_mixture(
    key: PRNGKeyArray, points: Float[Array, "n dim"], held_out: Float[Array, "m dim"]
) -> Whitened:
    """A Student-t mixture in whitened coordinates, its size chosen on the `held_out` draws.

    Sizes fall by thirds from the largest that the draws support, until one does worse.
    """
    points = em_starts.thin(points, _ENOUGH_FOR_A_MIXTURE)
    count, dim = points.shape
    most = max(2, min(_MAX_COMPONENTS, count // max(_FEWEST_PER_COMPONENT, dim)))
    # An even df + dim makes the density a whole power, which is much cheaper.
    least = min(16, max(4, dim // 2))
    full = dim <= _MAX_FULL_DIM
    df = float(least + (least + dim) % 2)
    frame = gaussian_fit.robust_fit(points)
    whitened = frame.whiten(points)
    held_out = frame.whiten(held_out)
    centres, variances = em_starts.spread_means(key, whitened, most)
    origin = jnp.zeros_like(frame.mean)
    unit = jnp.ones_like(frame.mean)

    def start(size: Array | int) -> Components:
        return Components.start(jnp.arange(most) < size, centres, variances[size - 1] + 1e-8, full)

    def try_size(carry: tuple[Array, tuple[Array, Mixture]]) -> tuple:
        size, best = carry
        components, _, _ = run_em(
            whitened, start(size), df=df, penalty=0.003, max_iterations=15,
            absolute_tolerance=2e-3 * dim**0.5, shrinkage=dim**2 / 4,
        )  # fmt: skip
        mixture = to_mixture(components, origin, unit, df)
        score = held_out_score(mixture, held_out)
        return jnp.where(score > best[0], size // 3, 0), _better(best, (score, mixture))

    nothing = jnp.full((), -jnp.inf, points.dtype), to_mixture(start(most), origin, unit, df)
    _, best = jax.lax.while_loop(lambda c: c[0] > 0, try_size, (jnp.int32(most), nothing))
    return Whitened(frame, best[1])
