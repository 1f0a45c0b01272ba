"""Telling which leading axes of the draws count chains and which count steps."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxnc.core.types import AnyArray, Point, Positions
from jaxnc.numerics.arrays import namespace, running_maximum
from jaxnc.numerics.autocorrelation import lagged_products
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.programs import Program
from jaxnc.targets.functions import with_usable_arguments
from jaxnc.targets.models import Model

# The fewest that leave each of three folds something to fit and to bridge.
MIN_DRAWS = 48
# Shorter chains cannot be cut into folds.
MIN_CHAIN_LENGTH = 12
# Enough to tell a slope of one from a slope of two.
_POINTS_TO_COMPARE = 200
# Chance correlations among thousands of lags stay below this many standard errors.
_CLEAR_CORRELATION = 6.0


def point_of(draws: PyTree, leading: int) -> Point:
    """The shapes of a point, if the draws have this many leading axes."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[leading:], x.dtype), draws)


def trace_if_possible(model: Model, point: Point) -> Program | None:
    """The log density for points of this shape, or None if it takes no such point."""
    try:
        return with_usable_arguments(lambda model: Program.trace(model.log_density, point), model)
    except Exception:  # whatever it is, it is raised again if no other shape fits
        return None


def _misfit(log_density: Program, points: PyTree) -> tuple[float, float]:
    """How far the points are from the density's own spread, and the noise in that.

    For its own draws, stretching by 1 + h lowers the mean log density by h in each dimension.
    """
    rows = np.linspace(0, len(jax.tree.leaves(points)[0]) - 1, _POINTS_TO_COMPARE).astype(int)
    stretch = lambda h: jax.tree.map(lambda x: x[rows] + h * (x[rows] - x.mean(0)), points)
    dim = sum(x[0].size for x in jax.tree.leaves(points))
    try:
        wide, narrow = (np.asarray(jax.vmap(log_density)(stretch(h))) for h in (0.01, -0.01))
    except Exception:  # a black box shows only now that it takes no such point
        return math.inf, 0.0
    finite = np.isfinite(wide) & np.isfinite(narrow)
    slopes = (narrow[finite] - wide[finite]) / (0.02 * dim)
    return (abs(slopes.mean() - 1), slopes.std() / len(slopes) ** 0.5) if finite.any() else (0, 0)


def _reading_that_fits(whole: Program, row: Program, draws: PyTree) -> int | None:
    """One leading axis or two, if the target's values or data tell."""
    if is_traced(draws, whole):
        shapes = {x.shape[1:] for x in jax.tree.leaves(draws)}
        steps = row.code.jaxpr.eqns
        return (
            1
            if any(getattr(v.aval, "shape", None) in shapes for step in steps for v in step.outvars)
            else None
        )
    rows = jax.tree.map(lambda x: np.reshape(x, (-1, *x.shape[2:])), draws)
    first, noise = _misfit(whole, jax.device_get(draws))
    second, other = _misfit(row, rows)
    return None if abs(first - second) < 3 * math.hypot(noise, other) else 1 + (second < first)


def count_leading_axes(model: Model, draws: PyTree, num_chains: int) -> int:
    """1 or 2, for a target that does not know the shape of its point. Raise if both fit."""
    leaves = jax.tree.leaves(draws)
    if min(x.ndim for x in leaves) < 2 or len({x.shape[:2] for x in leaves}) > 1:
        return 1
    first, second = leaves[0].shape[:2]
    is_flat = max(x.ndim for x in leaves) == 2
    long_chains = second >= MIN_DRAWS and (num_chains == first or not is_flat)
    # Rows of draws by coordinates are the usual layout.
    usual = is_flat and len(leaves) == 1 and first >= MIN_DRAWS and not long_chains
    if usual and trace_if_possible(model, point_of(draws, 1)) is not None:
        return 1
    if first * second < MIN_DRAWS or (row := trace_if_possible(model, point_of(draws, 2))) is None:
        return 1
    whole = trace_if_possible(model, point_of(draws, 1))
    if whole is None:
        # A vector of terms that was not summed looks just like this.
        return 1 if usual and num_chains != second else 2
    if second == 1:
        return 1
    if long_chains and (first < MIN_DRAWS or num_chains == first):
        return 2
    if first >= MIN_DRAWS and (leading := _reading_that_fits(whole, row, draws)):
        return leading
    if num_chains == second:
        return 2
    shape = max((x.shape for x in leaves), key=len)
    few = f" (at least {MIN_DRAWS} are needed)" if first < MIN_DRAWS else ""
    raise ValueError(
        f"Draws of shape {shape} can be read in two ways: as {first} draws{few} of a point of "
        f"shape {shape[1:]}, or as {min(first, second)} chains of {max(first, second)} draws of "
        f"a point of shape {shape[2:]}. For the first, pass Target(log_density, init=a_draw); "
        f"for the second, pass num_chains={min(first, second)}."
    )


def _persistence(leaf: np.ndarray, axis: int) -> float:
    """The correlation between neighbours along an axis, less what any two along it share."""
    values = np.moveaxis(np.asarray(leaf, float).reshape(*leaf.shape[:2], -1)[..., :8], axis, 0)
    if len(values) < MIN_CHAIN_LENGTH or not np.all(np.isfinite(values)):
        return 0.0
    signs = np.sign(values - values.mean(axis=0))
    return float(np.mean(signs[1:] * signs[:-1]))


def chains_end_to_end(draws: PyTree, num_chains: int) -> tuple[PyTree, int]:
    """Merge two leading axes, which are chains and steps in either order."""
    leaf = jax.tree.leaves(draws)[0]
    sizes = leaf.shape[:2]
    if num_chains != 1 and num_chains not in sizes:
        raise ValueError(
            f"num_chains is {num_chains}, but the draws have the leading axes {sizes}. Leave it "
            "out, or give the length of the axis that counts chains."
        )
    axis = sizes.index(num_chains if num_chains in sizes else min(sizes))
    # More walkers than steps show by their correlation along the shorter axis.
    if (num_chains == 1 or sizes[0] == sizes[1]) and not is_traced(leaf):
        along_chains = _persistence(leaf, axis)
        along_steps = _persistence(leaf, 1 - axis)
        if along_chains > abs(along_steps) + _CLEAR_CORRELATION / math.sqrt(math.prod(sizes)):
            axis = 1 - axis
    merge = lambda x: x.swapaxes(0, axis).reshape(math.prod(sizes), *x.shape[2:])
    return jax.tree.map(merge, draws), sizes[axis]


def _period(positions: Positions) -> Array:
    """The first lag at which the draws are far more alike than at any before it, or 1."""
    series: Float[Array, "2 n"] = positions[:, np.array([0, -1])].T
    xp = namespace(series)
    total = series.shape[1]
    signs = xp.sign(series - series.mean(axis=1, keepdims=True)).astype(xp.float32)
    sums = lagged_products(signs - signs.mean(axis=1, keepdims=True))
    correlations = sums[1 : total // MIN_CHAIN_LENGTH + 1] / sums[0]
    # Few slow walkers make every earlier lag alike, and slightly negative.
    earlier = xp.maximum(running_maximum(correlations), -correlations[0] / 2)[:-1]
    clear = correlations[1:] > 2 * earlier + _CLEAR_CORRELATION / math.sqrt(total)
    return xp.where(xp.any(clear), xp.argmax(clear) + 2, 1)


def walker_order(positions: Positions) -> Array:
    """If the rows take turns between several walkers, as in emcee's flat chain, their order."""
    xp = namespace(positions)
    period = _period(positions)
    index = xp.arange(len(positions))
    length, longer = xp.divmod(len(positions), period)
    # The first `longer` walkers have one more step than the others.
    edge = longer * (length + 1)
    walker = xp.where(index < edge, index // (length + 1), (index - longer) // length)
    return walker + period * (index - walker * length - xp.minimum(walker, longer))


def unsorted(positions: AnyArray, values: AnyArray) -> Array:
    """An order of the rows, which shuffles them if they were sorted by their `values`.

    Every part of the draws must stand for the whole. A chain that drifts is left as it is, since
    its neighbouring rows are alike.
    """
    xp = namespace(positions, values)
    index = np.arange(len(values))
    known = xp.isfinite(values)
    centred = lambda x: xp.where(known, x - xp.sum(x, where=known) / known.sum(), 0.0)
    rank, height = centred((index / len(index)).astype(values.dtype)), centred(values)
    trend = xp.sum(rank * height) / xp.sqrt(xp.sum(rank**2) * xp.sum(height**2))
    columns = positions[:, :8]
    roughness = xp.mean(xp.diff(columns, axis=0) ** 2, axis=0) / columns.var(axis=0)
    is_sorted = (abs(trend) > 0.7) & (roughness.mean() > 1) & (len(index) >= 100)
    return xp.where(is_sorted, np.random.default_rng(0).permutation(len(index)), index)
