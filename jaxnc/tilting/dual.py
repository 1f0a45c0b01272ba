"""The convex dual of reweighting, solved by Newton's method. The problem is that of tboot.

The weights are w_i = b_i·g(θ·z_i), where z_i starts with a one and θ minimises
Σ b_i·G(θ·z_i) − θ·t with G′ = g. The problem has the size of the columns, not of the rows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnc.numerics.linalg import matmul, solve
from jaxnc.runtime.control import cheap_branch
from jaxnc.tilting.passes import weighted_gram, weighted_sum

DIVERGENCES = ("entropy", "empirical_likelihood", "euclidean")
# Reachable targets take under twenty; the rest is for those on the edge of the hull.
_MAX_NEWTON_STEPS = 200
# By then a step is below the last digit of a float64.
_MAX_HALVINGS = 60
_COORDINATE_SWEEPS = 100


class Dual(NamedTuple):
    """A dual problem. Coordinate 0 makes the weights sum to one.

    Attributes:
        ridge: Adds ½·Σ ridge·θ², which lets an unreachable mean fall short.
        slack: Adds Σ slack·|θ|, which lets each mean miss by up to that much. May be None.
    """

    features: Float[Array, "dim n"]
    targets: Float[Array, " dim"]
    base: Float[Array, " n"]
    ridge: Float[Array, " dim"]
    slack: Float[Array, " dim"] | None


class _Iterate(NamedTuple):
    theta: Array
    scores: Array
    gradient: Array
    hopeless: Array
    iteration: Array


class Solution(NamedTuple):
    """The multipliers, whether they meet the tolerance, and the Newton steps taken."""

    theta: Float[Array, " dim"]
    converged: Bool[Array, ""]
    num_iterations: Array


def link(divergence: str, scores: Array, base: Array) -> tuple[Array, Array, Array]:
    """b·G, b·g and b·g′ at each row's score."""
    scores = jnp.where(base > 0, scores, 0.0)
    if divergence == "entropy":
        weights = base * jnp.exp(scores)
        return weights, weights, weights
    if divergence == "euclidean":
        height = jnp.maximum(1 + scores, 0.0)
        return base * height**2 / 2, base * height, jnp.where(height > 0, base, 0.0)
    # −log(1 − score), continued as a parabola where a weight would pass one (Owen, 2001).
    floor = jnp.maximum(1 - scores, base / 2)
    beyond = (floor - (1 - scores)) / floor
    return (
        base * (beyond + beyond**2 / 2 - jnp.log(floor)),
        base * (1 + beyond) / floor,
        base / floor**2,
    )


def _gradient(dual: Dual, theta: Array, weights: Array) -> Array:
    return weighted_sum(dual.features, weights) - dual.targets + dual.ridge * theta


def _shortfall(dual: Dual, theta: Array, gradient: Array) -> Array:
    """How far each coordinate is from its optimality condition."""
    if dual.slack is None:
        return jnp.abs(gradient)
    free = jnp.maximum(jnp.abs(gradient) - dual.slack, 0.0)
    return jnp.where(theta == 0, free, jnp.abs(gradient + dual.slack * jnp.sign(theta)))


def _direction(dual: Dual, theta: Array, gradient: Array, hessian: Array) -> Array:
    if dual.slack is None:
        return -solve(hessian, gradient)
    slack = dual.slack

    def descend(index: Array, new: Array) -> Array:  # coordinate descent on the local model
        j = index % len(theta)
        free = new[j] - (gradient[j] + jnp.sum(hessian[j] * (new - theta))) / hessian[j, j]
        return new.at[j].set(
            jnp.sign(free) * jnp.maximum(jnp.abs(free) - slack[j] / hessian[j, j], 0)
        )

    return jax.lax.fori_loop(0, _COORDINATE_SWEEPS * len(theta), descend, theta) - theta


def _penalty(dual: Dual, theta: Array) -> Array:
    total = 0.5 * jnp.sum(dual.ridge * theta**2) - jnp.sum(theta * dual.targets)
    return total if dual.slack is None else total + jnp.sum(dual.slack * jnp.abs(theta))


def newton(
    divergence: str,
    dual: Dual,
    start: Array,
    tolerance: Array,
    *,
    ridged: bool = False,
    first_gram: Array | None = None,
) -> Solution:
    """Minimise the dual from `start`, until every coordinate is within its `tolerance`.

    `first_gram` is the Hessian at `start` without the ridge, if that is known.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def centred(theta: Array, scores: Array) -> tuple[Array, Array]:
        if divergence != "entropy":
            return theta, scores
        # For entropy the best coordinate 0 is known, and using it keeps exp from overflowing.
        total = jax.nn.logsumexp(scores, b=dual.base, where=dual.base > 0)
        return theta.at[0].add(-total), scores - total

    def iterate(carry: _Iterate) -> _Iterate:
        theta, scores, gradient, _, iteration = carry
        values, _, curvatures = link(divergence, scores, dual.base)
        damping = (
            1e-4 * jnp.minimum(jnp.sum(gradient**2), 1.0) * (dual.slack is None and not ridged)
            + 10 * eps
        )
        gram = lambda: weighted_gram(dual.features, curvatures)
        hessian = (
            gram() if first_gram is None else cheap_branch(iteration > 0, gram, lambda: first_gram)
        )
        hessian += jnp.diag(dual.ridge + damping * jnp.diag(hessian) + eps * (damping + eps))
        direction = _direction(dual, theta, gradient, hessian)
        change = matmul(direction, dual.features)
        penalty = _penalty(dual, theta)
        noise = 20 * eps * (jnp.sum(jnp.abs(values)) + jnp.sum(jnp.abs(theta * dual.targets)))
        promised = 1e-4 * jnp.sum(direction * matmul(hessian, direction))

        def too_far(size: Array) -> Array:
            trial, trial_scores = centred(theta + size * direction, scores + size * change)
            # Row by row, since the rounding of two long sums would swamp the last steps' gain.
            rise = jnp.sum(link(divergence, trial_scores, dual.base)[0] - values)
            rise += _penalty(dual, trial) - penalty
            return ~(rise <= noise - size * promised) & (size > 0.5**_MAX_HALVINGS)

        size = jax.lax.while_loop(too_far, lambda size: size / 2, jnp.ones((), theta.dtype))
        stuck = size <= 0.5**_MAX_HALVINGS
        theta, scores = centred(
            *jax.tree.map(
                lambda x, d: jnp.where(stuck, x, x + size * d), (theta, scores), (direction, change)
            )
        )
        # If every row scores below the target, no weights can reach it.
        separated = (
            jnp.max(scores, where=dual.base > 0, initial=-jnp.inf) + _penalty(dual, theta) < -1.0
        )
        gradient = _gradient(dual, theta, link(divergence, scores, dual.base)[1])
        return _Iterate(theta, scores, gradient, stuck | (separated & (not ridged)), iteration + 1)

    met = lambda carry: jnp.all(_shortfall(dual, carry.theta, carry.gradient) <= tolerance)
    theta, scores = centred(start, matmul(start, dual.features))
    gradient = _gradient(dual, theta, link(divergence, scores, dual.base)[1])
    end = jax.lax.while_loop(
        lambda carry: ~met(carry) & ~carry.hopeless & (carry.iteration < _MAX_NEWTON_STEPS),
        iterate,
        _Iterate(theta, scores, gradient, jnp.zeros((), bool), jnp.zeros((), jnp.int32)),
    )
    return Solution(end.theta, met(end), end.iteration)


def weights_at(divergence: str, dual: Dual, theta: Array) -> Array:
    """The weights for these multipliers."""
    return link(divergence, matmul(theta, dual.features), dual.base)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(divergence: str, dual: Dual, theta: Array) -> Array:
    """The solution `theta`, with the derivative in `dual` that its optimality condition implies."""
    return theta


@implicit_root.defjvp
def _implicit_root_jvp(divergence: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    dual = primals[0]
    theta = implicit_root(divergence, *primals)

    def condition(dual: Dual) -> Array:
        gradient = _gradient(dual, theta, weights_at(divergence, dual, theta))
        return gradient if dual.slack is None else gradient + dual.slack * jnp.sign(theta)

    curvatures = link(divergence, matmul(theta, dual.features), dual.base)[2]
    hessian = weighted_gram(dual.features, curvatures) + jnp.diag(dual.ridge)
    # A mean that lies strictly within its tolerance keeps a multiplier of zero.
    moves = jnp.ones(len(theta), bool) if dual.slack is None else (theta != 0) | (dual.slack == 0)
    inverse = jnp.linalg.pinv(jnp.where(moves[:, None] & moves, hessian, 0.0), hermitian=True)
    return theta, -matmul(inverse, jax.jvp(condition, (dual,), (tangents[0],))[1])
