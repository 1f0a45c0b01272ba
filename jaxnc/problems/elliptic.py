"""The elliptic inverse problem of Xiong and Li's section 4.3."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Scalar
from scipy import optimize, stats

from jaxnc.numerics.linalg import matmul
from jaxnc.problems.base import Problem, cell_centres
from jaxnc.targets.target import Target

_NUM_SENSORS = 10
_TRUTH = 2.0


def _invert(matrix: Array) -> Array:
    """Gauss–Jordan inversion of a small positive definite matrix, which vectorises over a batch."""
    index = jnp.arange(len(matrix))

    def sweep(k: Array, matrix: Array) -> Array:
        pivot = 1 / matrix[k, k]
        row = matrix[k]
        here = index == k
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here, 0.0, matrix) - jnp.outer(row, row) * pivot

    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix)


def solve_elliptic(
    conductivity: Float[Array, "n n"], source: ArrayLike = 1.0
) -> Float[Array, "n n"]:
    """Solve −∇·(a∇u) = source on the unit square, by second-order finite volumes.

    Arrays hold cell centres, indexed [left to right, bottom to top]. u is zero on the left, top
    and bottom, and has zero flux on the right. Columns are eliminated in turn, exactly.
    """
    size = len(conductivity)
    harmonic = lambda a, b: 2 * a * b / (a + b)
    # Each face's transmissibility; a Dirichlet face lies half a cell away.
    across = harmonic(conductivity[:-1], conductivity[1:])
    west = jnp.vstack([2 * conductivity[:1], across])
    east = jnp.vstack([across, jnp.zeros_like(across[:1])])
    inner = harmonic(conductivity[:, :-1], conductivity[:, 1:])
    vertical = jnp.hstack([2 * conductivity[:, :1], inner, 2 * conductivity[:, -1:]])
    diagonal = west + east + vertical[:, :-1] + vertical[:, 1:]
    loads = jnp.broadcast_to(source, conductivity.shape) / size**2

    def eliminate(carry: tuple[Array, Array], column: tuple[Array, ...]) -> tuple:
        inverse, partial = carry
        diagonal, inner, west, load = column
        block = jnp.diag(diagonal) - jnp.diag(inner, 1) - jnp.diag(inner, -1)
        inverse = _invert(block - west[:, None] * inverse * west)
        partial = jnp.sum(inverse * (load + west * partial), axis=1)
        return (inverse, partial), (inverse, partial)

    def substitute(right: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, partial, east = column
        solution = partial + jnp.sum(inverse * (east * right), axis=1)
        return solution, solution

    start = jnp.zeros_like(conductivity), jnp.zeros_like(conductivity[0])
    inverses: Array
    partials: Array
    _, (inverses, partials) = jax.lax.scan(eliminate, start, (diagonal, inner, west, loads))
    return jax.lax.scan(substitute, start[1], (inverses, partials, east), reverse=True)[1]


def _karhunen_loeve(size: int, num_terms: int) -> np.ndarray:
    """γ_i·φ_i at the cell centres, for the correlation exp(−|s − s′|₁), largest first."""
    centres = cell_centres(0, 1, size)[0]
    equation = lambda w: (w * w - 1) * math.sin(w) - 2 * w * math.cos(w)
    rates = np.array(
        [optimize.brentq(equation, k * math.pi + 1e-9, (k + 1) * math.pi) for k in range(num_terms)]
    )
    values = 2 / (1 + rates**2)
    shapes = rates[:, None] * np.cos(np.outer(rates, centres)) + np.sin(np.outer(rates, centres))
    modes = shapes * np.sqrt(values / ((rates**2 + 1) / 2 + 1))[:, None]
    order = np.argsort(-np.outer(values, values).ravel(), kind="stable")[:num_terms]
    return modes[order // num_terms, :, None] * modes[order % num_terms, None, :]


def _observe(basis: Array, point: Array) -> Array:
    size = basis.shape[1]
    field = matmul(point, basis.reshape(len(basis), -1)).reshape(size, size)
    sensors = (jnp.arange(_NUM_SENSORS) + 0.5) / _NUM_SENSORS
    # The flux is zero on the right, so the last column equals the boundary to second order.
    return jnp.interp(sensors, (jnp.arange(size) + 0.5) / size, solve_elliptic(jnp.exp(field))[-1])


def _linear(offset: Array, jacobian: Array, point: Array) -> Array:
    return offset + matmul(jacobian, point)


def _misfit(forward: Partial, data: Array, variance: Array, point: Array) -> Scalar:
    squares = jnp.sum((forward(point) - data) ** 2)
    return -0.5 * (squares / variance + len(data) * jnp.log(2 * jnp.pi * variance))


def elliptic_pde(
    noise_variance: float = 1e-3, *, size: int = 10, num_terms: int = 100, linearised: bool = False
) -> Problem:
    """Infer a log-Gaussian conductivity from u at ten points of the right edge.

    log Z is unknown (NaN) unless the forward map is `linearised` about the prior mean.

    Args:
        noise_variance: σ².
        size: Cells along each side.
        num_terms: Karhunen–Loève terms, each with a standard normal prior.
        linearised: Whether to replace the forward map by its tangent.
    """
    forward = Partial(_observe, jnp.asarray(_karhunen_loeve(size, num_terms)))
    zeros = jnp.zeros(num_terms)
    data = forward(zeros + _TRUTH)
    log_z = math.nan
    if linearised:
        offset = forward(zeros)
        jacobian = jax.jacrev(forward)(zeros)
        forward = Partial(_linear, offset, jacobian)
        covariance = np.asarray(matmul(jacobian, jacobian.T), float) + noise_variance * np.eye(
            _NUM_SENSORS
        )
        log_z = float(stats.multivariate_normal.logpdf(data, offset, covariance))
    target = Target.from_prior(dist.Normal(zeros), Partial(_misfit, forward, data, noise_variance))
    return Problem(target, log_z, facts={"forward": forward, "data": data})
