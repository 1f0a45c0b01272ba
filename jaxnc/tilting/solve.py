"""From a table to its tilted weights: standardise, solve the dual, and check every column."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxnc.numerics.linalg import eigh, matmul
from jaxnc.runtime.control import when
from jaxnc.tilting.dual import Dual, Solution, implicit_root, newton, weights_at
from jaxnc.tilting.passes import map_rows, sum_over_rows, weighted_gram, weighted_sum
from jaxnc.tilting.table import Table


class Solved(NamedTuple):
    """Weights with their multipliers, the means less the table's offsets, and the verdict."""

    weights: Float[Array, " n"]
    multipliers: Float[Array, " columns"]
    log_z: Float[Array, ""]
    means: Float[Array, " columns"]
    misses: Float[Array, " columns"]
    met: Bool[Array, " columns"]
    converged: Bool[Array, ""]
    num_iterations: Array


def precision_of(dtype: jnp.dtype) -> float:
    """How closely means are met, in standard deviations."""
    return 1e-9 if jnp.finfo(dtype).bits == 64 else 1e-4


def _approach(
    divergence: str, dual: Dual, unit_ridge: Array, tolerance: Array
) -> tuple[Solution, Array]:
    """Reach the nearest mean as the limit of ever weaker ridge penalties."""
    num_stages = 8 if jnp.finfo(tolerance.dtype).bits == 64 else 4

    def stage(solution: Solution, strength: Array) -> tuple[Solution, None]:
        penalised = dual._replace(ridge=dual.ridge + strength * unit_ridge)
        # The multipliers grow as 1/strength, and the rounding in the weights with them.
        loose = tolerance + 30 * jnp.finfo(tolerance.dtype).eps * jnp.sum(jnp.abs(solution.theta))
        found = newton(divergence, penalised, solution.theta, loose, ridged=True)
        return found._replace(num_iterations=solution.num_iterations + found.num_iterations), None

    strengths = 0.1 ** jnp.arange(num_stages, dtype=tolerance.dtype)
    start = Solution(jnp.zeros_like(dual.targets), jnp.zeros((), bool), jnp.zeros((), jnp.int32))
    return jax.lax.scan(stage, start, strengths)[0], dual.ridge + strengths[-1] * unit_ridge


def column_ranges(values: Array, base: Array) -> tuple[Array, Array]:
    """The least and greatest value of each column, among rows of positive base weight."""
    # One reduction for both, which needs no masked copy of the table.
    masked = jnp.where(base > 0, values, jnp.inf), jnp.where(base > 0, values, -jnp.inf)
    ends = jnp.array(jnp.inf, values.dtype), jnp.array(-jnp.inf, values.dtype)
    both = lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1]))
    return jax.lax.reduce(jax.lax.stop_gradient(masked), ends, both, (1,))


def _rows_within_reach(table: Table, base: Array) -> Array:
    """A target at a column's extreme, such as a share of 0 or 1, leaves only the rows at it.

    No finite multiplier gives that, so those rows are singled out beforehand.
    """
    values = table.values
    targets = table.targets[:, None]
    low, high = (end[:, None] for end in column_ranges(values, base))
    allowed = jnp.all((values == targets) | ((targets != low) & (targets != high)), axis=0)
    return allowed | ~jnp.any(allowed & (base > 0))


def solve_table(
    table: Table, base: Array, divergence: str, tolerance: Array | None, nearest: bool
) -> Solved:
    """Tilt `base`, which sums to one. Derivatives come from the optimality condition."""
    values = table.values
    dtype = table.values.dtype
    share = jnp.ones((), dtype)
    if tolerance is None and not nearest:
        base = jnp.where(_rows_within_reach(table, base), base, 0.0)
        share = jnp.sum(base)
        base /= share
    fixed, fixed_base, offsets = jax.lax.stop_gradient((values, base, table.offsets))
    eps = float(jnp.finfo(dtype).eps)
    precision = precision_of(dtype)
    centre = weighted_sum(fixed, fixed_base)
    covariance = weighted_gram(fixed, fixed_base, centre)
    spread = jnp.sqrt(jnp.diag(covariance))
    # What rounding alone can do to a mean. Variation below it is no variation.
    noise = 4 * table.resolution * jnp.abs(centre + offsets) + 8 * eps * (jnp.abs(centre) + spread)
    varies = spread > noise
    unit = jnp.where(varies, 1 / spread, 0.0)

    if tolerance is None:  # rotate to uncorrelated directions, and drop the dependent ones
        directions = eigh(covariance * unit * unit[:, None])[1].T
        rotate = lambda rows: matmul(directions * unit, rows - centre[:, None])
        squares = lambda rows, weights: weighted_sum(rotate(rows) ** 2, weights)
        widths = jnp.sqrt(sum_over_rows(squares, fixed, fixed_base))
        blur = matmul(jnp.abs(directions), noise * unit)
        kept = widths > blur + 0.01 * precision
        # Columns that are dependent only up to rounding can agree only up to that rounding.
        noise += spread * matmul(jnp.where(kept, 0.0, blur), jnp.abs(directions))
        stretch = jnp.where(kept, 1 / widths, 0.0)
        slack = None
    else:  # a tolerance belongs to a column, so the columns stay as they are
        directions = jnp.eye(len(unit), dtype=dtype)
        kept = varies
        stretch = kept.astype(dtype)
        slack = jnp.pad(tolerance * unit, (1, 0))
    transform = stretch[:, None] * directions * unit
    padded = jnp.pad(transform, ((1, 0), (0, 0)))
    ones = jnp.eye(len(unit) + 1, 1, dtype=dtype)
    dual = Dual(
        map_rows(lambda rows: ones + matmul(padded, rows - centre[:, None]), values),
        jnp.pad(matmul(transform, table.targets - centre), (1, 0), constant_values=1),
        base,
        jnp.pad(~kept, (1, 0)).astype(dtype),
        slack,
    )

    frozen = jax.lax.stop_gradient(dual)
    goal = jnp.full(len(dual.targets), 0.1 * precision, dtype)
    # Under the base weights, whitened features have unit variances and no correlations.
    first_gram = jnp.diag(1 - frozen.ridge) if tolerance is None else None
    solution = newton(divergence, frozen, jnp.zeros_like(goal), goal, first_gram=first_gram)
    ridge = frozen.ridge
    if nearest:
        approach = lambda _: _approach(divergence, frozen, jnp.pad(stretch**2, (1, 0)), goal)
        solution, ridge = when(~solution.converged, approach, (solution, ridge))
    dual = dual._replace(ridge=ridge)
    theta = implicit_root(divergence, dual, solution.theta)

    weights = weights_at(divergence, dual, theta)
    weights /= jnp.sum(weights)
    shifts = lambda rows, weights: weighted_sum(rows - centre[:, None], weights)
    means = centre + sum_over_rows(shifts, values, weights)
    misses = jnp.maximum(
        jnp.abs(means - table.targets) - (0.0 if tolerance is None else tolerance), 0.0
    )
    multipliers = matmul(theta[1:], transform)
    return Solved(
        weights,
        multipliers,
        jnp.sum(multipliers * (centre + offsets))
        - theta[0]
        + (jnp.log(share) if divergence == "entropy" else 0.0),
        means,
        misses * unit,
        misses <= precision * spread + noise,
        solution.converged,
        solution.num_iterations,
    )
