"""Awkward geometries, normalised or in the prior boxes of Jia and Seljak (2020)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree, Scalar
from scipy import special, stats

from jaxnc.numerics.linalg import matmul
from jaxnc.problems.base import Problem, RatioProblem, cell_centres, draw_from_cells, sampler
from jaxnc.targets.target import Target

_LOG_2PI = math.log(2 * math.pi)


def _in_box(function: Callable[[Array], Scalar], reach: np.ndarray) -> Target:
    return Target.from_prior(dist.Uniform(-jnp.asarray(reach), jnp.asarray(reach)), function)


def _rejecting(draw: Callable[..., Array], reach: PyTree) -> Callable[[PRNGKeyArray, int], Array]:
    """A sampler that redraws whatever falls outside the box."""

    def sample(key: PRNGKeyArray, count: int) -> Array:
        outside = lambda points: jnp.any(jnp.abs(points) >= reach, axis=1, keepdims=True)

        def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fresh = draw(jax.random.fold_in(key, carry[0]), count)
            return carry[0] + 1, jnp.where(outside(carry[1]), fresh, carry[1])

        start = (jnp.asarray(0), jnp.full((count, len(reach)), jnp.inf))
        return jax.lax.while_loop(lambda carry: jnp.any(outside(carry[1])), redraw, start)[1]

    return sampler(sample)


def _funnel(point: Array) -> Scalar:
    neck = point[0]
    rest = point[1:]
    squares = neck**2 + jnp.sum(rest**2) * jnp.exp(-neck)
    return -0.5 * (squares + rest.size * neck + point.size * _LOG_2PI)


def funnel(dim: int = 16, *, with_prior: bool = False) -> Problem:
    """x1 ~ N(0, 1), and the rest N(0, exp(x1/2)); `with_prior` adds the published box."""

    def draw(key: PRNGKeyArray, count: int) -> Array:
        normals = jax.random.normal(key, (count, dim))
        return normals.at[:, 1:].multiply(jnp.exp(normals[:, :1] / 2))

    if not with_prior:
        return Problem(Target(_funnel, init=jnp.zeros(dim)), 0.0, sampler(draw))
    reach = np.array([4.0] + [30.0] * (dim - 1))
    necks, width = cell_centres(-4, 4, 20_000)
    inside = stats.norm.pdf(necks) * special.erf(30 * np.exp(-necks / 2) / 2**0.5) ** (dim - 1)
    log_z = math.log(inside.sum() * width) - np.log(2 * reach).sum()
    return Problem(_in_box(_funnel, reach), float(log_z), _rejecting(draw, reach))


_LAG_ONE = 0.9
_GAMMA_SHAPE = 8.0


def _correlated(point: Array) -> Scalar:
    innovation = math.sqrt(1 - _LAG_ONE**2)
    whitened = jnp.concatenate([point[:1], (point[1:] - _LAG_ONE * point[:-1]) / innovation])
    logs = whitened / math.sqrt(_GAMMA_SHAPE)
    constant = (_GAMMA_SHAPE - 0.5) * math.log(_GAMMA_SHAPE) - math.lgamma(_GAMMA_SHAPE)
    offset = point.size * constant - (point.size - 1) * math.log(innovation)
    return _GAMMA_SHAPE * jnp.sum(logs - jnp.exp(logs)) + offset


def correlated(dim: int = 100) -> Problem:
    """Skewed, independent coordinates mixed so that their correlations are 0.9^|i−j|."""
    factor = np.linalg.cholesky(_LAG_ONE ** np.abs(np.subtract.outer(*[np.arange(dim)] * 2)))

    def draw(factor: Array, key: PRNGKeyArray, count: int) -> Array:
        gammas = jnp.sum(jax.random.exponential(key, (int(_GAMMA_SHAPE), count, dim)), axis=0)
        return matmul(math.sqrt(_GAMMA_SHAPE) * jnp.log(gammas / _GAMMA_SHAPE), factor.T)

    return Problem(
        Target(_correlated, init=jnp.zeros(dim)), 0.0, sampler(draw, jnp.asarray(factor))
    )


def _cauchy_pairs(point: Array) -> Scalar:
    pair = 1 / (1 + (point - 5) ** 2) + 1 / (1 + (point + 5) ** 2)
    return jnp.sum(jnp.log(pair / (2 * math.pi)))


def cauchy_pairs(dim: int = 48, *, with_prior: bool = False) -> Problem:
    """Independent coordinates, each ½ Cauchy(−5, 1) + ½ Cauchy(5, 1); the box is [−100, 100]."""
    low, high = (math.atan(-105), math.atan(95)) if with_prior else (-math.pi / 2, math.pi / 2)

    def draw(key: PRNGKeyArray, count: int) -> Array:
        side, angle = jax.random.uniform(key, (2, count, dim), minval=1e-7, maxval=1 - 1e-7)
        return jnp.where(side < 0.5, -1, 1) * (5 + jnp.tan(low + (high - low) * angle))

    if not with_prior:
        return Problem(Target(_cauchy_pairs, init=jnp.full(dim, 5.0)), 0.0, sampler(draw))
    log_z = dim * math.log((high - low) / math.pi / 200)
    return Problem(_in_box(_cauchy_pairs, np.full(dim, 100.0)), log_z, sampler(draw))


def _banana(rotation: Array, constant: Array, point: Array) -> Scalar:
    first, second = matmul(rotation, point).reshape(2, -1)
    return constant - jnp.sum((first**2 - second) ** 2 / 0.01 + (first - 1) ** 2)


def banana(dim: int = 32, *, with_prior: bool = False, seed: int = 0) -> Problem:
    """Rotated pairs of thin, curved ridges; the box [−15, 15] cuts off a negligible mass."""
    if dim % 2:
        raise ValueError(f"The banana is made of pairs, so dim must be even, not {dim}.")
    rotation = jnp.asarray(stats.special_ortho_group.rvs(dim, random_state=seed))
    log_mass = dim / 2 * math.log(0.1 * math.pi)

    def draw(key: PRNGKeyArray, count: int) -> Array:
        along, across = jax.random.normal(key, (2, count, dim // 2)) / math.sqrt(2)
        return matmul(jnp.hstack([1 + along, (1 + along) ** 2 + 0.1 * across]), rotation)

    if not with_prior:
        function = Partial(_banana, rotation, -log_mass)
        return Problem(Target(function, init=jnp.zeros(dim)), 0.0, sampler(draw))
    reach = np.full(dim, 15.0)
    target = _in_box(Partial(_banana, rotation, 0.0), reach)
    return Problem(target, log_mass - dim * math.log(30), _rejecting(draw, reach))


def _ring(point: Array) -> Scalar:
    return -jnp.sum((point**2 + jnp.roll(point, 1) ** 2 - 2) ** 2)


def ring(dim: int = 64) -> Problem:
    """exp(−Σ (x_i² + x_{i+1}² − 2)²), cyclic, on [−5, 5]. Exact by a transfer matrix."""
    # The density is even in each coordinate, and below e⁻⁴⁹ beyond 3.
    radii, width = cell_centres(0, 3, 400)
    transfer = 2 * width * np.exp(-((radii[:, None] ** 2 + radii**2 - 2) ** 2))
    values, vectors = np.linalg.eigh(transfer)
    log_z = math.log(np.sum((values / values[-1]) ** dim)) + dim * math.log(values[-1] / 10)
    values, vectors = values[np.abs(values) > 1e-10], vectors[:, np.abs(values) > 1e-10]

    def draw(transfer: Array, ratios: Array, basis: Array, key: PRNGKeyArray, count: int) -> Array:
        start_key, chain_key, jitter_key = jax.random.split(key, 3)
        first = draw_from_cells(start_key, matmul(basis**2, ratios**dim), (count,)).astype(int)

        # The transfer matrix has low rank, so each conditional CDF is a short sum.
        partial_sums = jnp.cumsum(transfer[:, :, None] * basis, axis=1)

        def extend(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            closing = basis[first] * ratios ** inputs[0]
            mass_up_to = lambda cell: jnp.sum(partial_sums[previous, cell] * closing, axis=1)
            wanted = inputs[1] * mass_up_to(len(transfer) - 1)

            def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (bounds[0] + bounds[1]) // 2
                short = mass_up_to(middle) < wanted
                return jnp.where(short, middle + 1, bounds[0]), jnp.where(short, bounds[1], middle)

            whole = jnp.zeros_like(previous), jnp.full_like(previous, len(transfer) - 1)
            cell = jax.lax.fori_loop(0, len(transfer).bit_length(), bisect, whole)[1]
            return cell, cell

        uniforms = jax.random.uniform(chain_key, (dim - 1, count))
        _, rest = jax.lax.scan(extend, first, (jnp.arange(dim - 1, 0, -1), uniforms))
        jitter = jax.random.uniform(jitter_key, (count, dim), minval=-1)
        return jnp.sign(jitter) * width * (jnp.vstack([first, rest]).T + jnp.abs(jitter))

    arrays = map(jnp.asarray, (transfer, values / values[-1], vectors))
    return Problem(_in_box(_ring, np.full(dim, 5.0)), log_z, sampler(draw, *arrays))


def _eggbox(point: Array) -> Scalar:
    return (2 + jnp.prod(jnp.cos(point / 2))) ** 5


def eggbox() -> Problem:
    """exp((2 + cos(x/2)·cos(y/2))⁵) on [0, 10π]²: eighteen sharp modes."""
    cosines = np.cos(cell_centres(0, 10 * math.pi, 1500)[0] / 2)
    log_z = special.logsumexp((2 + np.outer(cosines, cosines)) ** 5) - 2 * math.log(len(cosines))
    prior = dist.Uniform(jnp.zeros(2), 10 * math.pi)
    return Problem(Target.from_prior(prior, _eggbox), float(log_z))


def _shifted_normal(mean: Array, log_constant: Array, point: Array) -> Scalar:
    return log_constant - 0.5 * jnp.sum((point - mean) ** 2 + _LOG_2PI)


def gaussian_pair(mu: float = 1.0, log_ratio: float = 0.0) -> RatioProblem:
    """exp(`log_ratio`)·N(0, 1) against N(`mu`, 1)."""

    def one(mean: float, log_z: float) -> Problem:
        target = Target(Partial(_shifted_normal, float(mean), float(log_z)), init=jnp.zeros(1))
        return Problem(target, log_z, lambda key, count: mean + jax.random.normal(key, (count, 1)))

    return RatioProblem(one(0.0, log_ratio), one(mu, 0.0))
