"""The distinct modes that climbers reached, each with a Gaussian that fits it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnc.auto.modes.surface import Surface, apply
from jaxnc.core.types import Position, Positions
from jaxnc.numerics.arrays import finite, namespace, where_rows
from jaxnc.numerics.linalg import eigh, invert, log_abs_det
from jaxnc.runtime.control import repeat_while

# Differences span this many widths.
_REACH = 0.7
# Modes along one ridge lie within this many widths of each other.
_APART = 7.0
# A width is measured again until it changes by less than this factor, up to so many times.
_STEADY = 1.5
_MOST_SHAPINGS = 6


class Modes(NamedTuple):
    """Gaussians at distinct modes, in a table whose empty rows have no mass.

    Attributes:
        log_masses: Laplace's values.
        hits: How many climbers arrived at each.
        overflowed: Whether some mode was left out, for lack of room or of evaluations.
    """

    centres: Float[Array, "k dim"]
    axes: Float[Array, "k dim dim"]
    inverse_axes: Float[Array, "k dim dim"]
    log_masses: Float[Array, " k"]
    hits: Array
    overflowed: Array

    @classmethod
    def empty(cls, size: int, like: Position) -> "Modes":
        """Room for `size` modes."""
        xp = namespace(like)
        dim = len(like)
        axes = xp.broadcast_to(xp.eye(dim, dtype=like.dtype), (size, dim, dim))
        nothing = xp.full(size, -np.inf, dtype=like.dtype)
        centres = xp.broadcast_to(like, (size, dim))
        return cls(centres, axes, axes, nothing, xp.zeros(size, "int32"), xp.zeros((), bool))

    @property
    def num_found(self) -> Array:
        """The number of rows in use."""
        return (self.log_masses > -np.inf).sum()

    def squared_distances(self, points: Positions) -> Float[Array, "n k"]:
        """From each point to each mode, in its widths; infinite to an empty row."""
        xp = namespace(points)
        offsets = apply(self.inverse_axes, points[:, None] - self.centres)
        return xp.where(self.log_masses > -np.inf, (offsets**2).sum(axis=-1), np.inf)

    def holds(self, points: Positions) -> Bool[Array, " n"]:
        """Whether each point lies as near to the top of some mode as its own draws would."""
        return self.squared_distances(points).min(axis=1) < 2 + points.shape[1] / 2

    @property
    def num_apart(self) -> Array:
        """The number of modes that do not share a ridge with another."""
        xp = namespace(self.centres)
        found = self.log_masses > -np.inf
        distances = self.squared_distances(self.centres)
        near = (xp.minimum(distances, distances.T) < _APART**2) & found
        return (found & (near.sum(axis=1) == 1)).sum()


def log_volume(axes: Float[Array, "*modes dim dim"]) -> Float[Array, "*modes"]:
    """The log mass of a Gaussian with these axes and a height of one."""
    return log_abs_det(axes) + axes.shape[-1] / 2 * float(np.log(2 * np.pi))


def cost_of_a_shaping(surface: Surface, dim: int) -> int:
    """The evaluations that measure a mode's curvature once."""
    return 2 * dim + 1 if surface.gradients else dim * (dim + 1) + 1


def _curvature(surface: Surface, centre: Position, axes: Array) -> tuple[Array, Array, Array]:
    """The height, and the slope and the negative Hessian along the axes, from wide differences."""
    xp = namespace(centre)
    dim = len(centre)
    reach = _REACH
    rows, columns = np.triu_indices(0 if surface.gradients else dim, 1)
    unit = np.eye(dim, dtype=centre.dtype)
    lines = np.vstack([unit, (unit[rows] + unit[columns]) * 0.5**0.5])
    points = centre + apply(axes, xp.asarray(reach * np.vstack([lines, -lines, 0 * unit[:1]])))
    if surface.gradients is not None:
        values, gradients = (x[0] for x in surface.gradients(points[None], xp.ones(1, bool)))
        slopes = apply(axes.mT, gradients)
        bends = finite((slopes[dim:-1] - slopes[:dim]) / (2 * reach), 4 * unit)
        # Gradients beyond a wall, or beyond a very narrow mode, show nothing of either.
        falls = finite(2 * values[-1] - values[:dim] - values[dim:-1], 4.0) / reach**2
        bends = xp.where(unit * falls > 4 * abs(bends) + 2, falls, bends)
        return values[-1], finite(slopes[:dim] + slopes[dim:-1]).mean(0) / 2, (bends + bends.T) / 2
    values = surface.values(points[None], xp.ones(1, bool))[0]
    ahead, behind = finite(values[:-1] - values[-1], -2.0).reshape(2, -1)
    bends = -(ahead + behind) / reach**2
    places = np.diag(np.arange(dim))
    places[rows, columns] = places[columns, rows] = dim + np.arange(len(rows))
    hessian = bends[places] - (1 - unit) * (bends[:dim, None] + bends[:dim]) / 2
    return values[-1], (ahead - behind)[:dim] / (2 * reach), hessian


class Shape(NamedTuple):
    """A Gaussian that fits the surface near its centre."""

    centre: Position
    axes: Array
    height: Array
    steady: Array
    num_rounds: Array


def measure_shape(surface: Surface, centre: Position, axes: Array, most: ArrayLike) -> Shape:
    """Measure the curvature on the scale of the mode's own widths, up to `most` times."""
    xp = namespace(centre)

    def again(old: Shape) -> Shape:
        height, slope, hessian = _curvature(surface, old.centre, old.axes)
        bends, turn = eigh(hessian)
        # Where the surface bends upwards, its mass reaches further than was thought.
        widths = xp.clip(xp.maximum(bends, 1e-6) ** -0.5, 1e-3, xp.where(bends > 0, 5.0, 1.3))
        axes = apply((turn * widths).T, old.axes)
        slope = apply((turn * widths).T, slope)
        length = xp.sqrt((slope**2).sum())
        sound = xp.isfinite(height)
        centre = old.centre + apply(axes, slope / xp.maximum(1, length / 2))
        steady = (abs(xp.log(widths)).max() < np.log(_STEADY)) & (length < 1)
        return Shape(
            xp.where(sound, centre, first.centre),
            xp.where(sound, axes, old.axes).astype(centre.dtype),
            xp.where(sound, height, old.height),
            steady | ~sound,
            old.num_rounds + 1,
        )

    nothing = xp.full((), -np.inf, dtype=centre.dtype)
    first = Shape(centre, axes, nothing, xp.zeros((), bool), xp.zeros((), "int32"))
    going = lambda shape: ~shape.steady & (shape.num_rounds < xp.minimum(most, _MOST_SHAPINGS))
    return repeat_while(going, again, first)


class _Census(NamedTuple):
    modes: Modes
    left: Array
    spent: Array


@np.errstate(all="ignore")
def add_modes(
    surface: Surface,
    tops: Positions,
    heights: Array,
    rough_axes: Array,
    known: Modes,
    gap: float,
    budget: ArrayLike = np.inf,
) -> tuple[Modes, Array]:
    """`known`, with those of the climbers' `tops` that are new, and the evaluations that it took.

    A mode that is `gap` nats lighter than the heaviest is left out.
    """
    xp = namespace(tops)
    dim = tops.shape[1]
    rows = xp.arange(len(known.hits))
    each = cost_of_a_shaping(surface, dim)
    # A climber's own idea of its widths is rough.
    hopes = finite(heights + log_volume(rough_axes), -np.inf) + dim
    matter = lambda modes: ~modes.holds(tops) & (hopes > modes.log_masses.max() - gap)

    def visit(old: _Census) -> _Census:
        index = xp.where(old.left, heights, -np.inf).argmax()
        top = tops[index]
        most = (budget - old.spent) / each - 0.999
        centre, axes, height, _, num_rounds = measure_shape(surface, top, rough_axes[index], most)
        log_mass = finite(height + log_volume(axes), -np.inf)
        is_new = ~old.modes.holds(centre[None])[0] & (log_mass > old.modes.log_masses.max() - gap)
        row = (rows == old.modes.num_found) & is_new
        # NumPy would raise for axes that have collapsed.
        usable = xp.where(log_mass > -np.inf, axes, xp.eye(dim, dtype=axes.dtype))
        new = centre, axes, invert(usable), log_mass
        modes = Modes._make((*map(where_rows, [row] * 4, new, old.modes), *old.modes[4:]))
        offsets = apply(new[2], tops - top)
        left = old.left & matter(modes) & ((offsets**2).sum(axis=1) > 1)
        return _Census(modes, left, old.spent + each * num_rounds)

    going = lambda census: (
        census.left.any() & (census.modes.num_found < len(rows)) & (census.spent + each <= budget)
    )
    modes, left, spent = repeat_while(
        going, visit, _Census(known, matter(known), xp.zeros((), float))
    )
    distances = modes.squared_distances(tops)
    arrived = (distances.argmin(axis=1)[:, None] == rows) & (distances < 4 + 2 * dim)
    hits = modes.hits + arrived.sum(axis=0, dtype="int32")
    return modes._replace(hits=hits, overflowed=modes.overflowed | left.any()), spent
