"""Moves down the neck of a funnel, where no step of a fixed shape can follow.

If a coordinate is the logarithm of a scale, the directions that it governs are nearly Gaussian,
with a precision that is a constant plus a power of the scale. Changing the scale while they keep
their standardised values is the move of Papaspiliopoulos, Roberts and Sköld (2007), here found
from the density alone. It is valid whatever is found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnc.core.density import Density
from jaxnc.core.types import Position, Positions
from jaxnc.numerics.arrays import finite
from jaxnc.numerics.linalg import eigh, matmul

_MOST_SCALES = 3
# A direction is governed if its curvature changes by this much, in units of the posterior's own.
_LEAST_CHANGE = 0.02
_NECK_SHARE = 0.05


def _gradients_beside(density: Density, points: Array, reaches: Array) -> tuple[Array, Array]:
    """Those at each point when a scale is one reach lower, and when it is one reach higher."""
    probes = jnp.stack([points - reaches, points + reaches])
    gradients = density.map(jax.grad(density.log_density), probes.reshape(-1, density.dim))
    below, above = finite(gradients).reshape(probes.shape)
    return below, above


class Funnel(NamedTuple):
    """One coordinate, and what shrinks with it. A stack of them has a leading axis.

    Attributes:
        step: A change of that coordinate by one posterior width.
        reach: The change of it towards the neck, over which the curvatures were measured.
        centre: A point on the axis of the funnel, where its neck begins.
        directions: The governed ones as columns, with their inverse in `loadings`. The rest are 0.
        curvatures: Those along each direction, one `reach` before the centre.
        gains: How much larger they are one `reach` after it.
    """

    step: Position
    reach: Position
    centre: Position
    directions: Float[Array, "dim dim"]
    loadings: Float[Array, "dim dim"]
    curvatures: Position
    gains: Position

    @classmethod
    def blank(cls, density: Density) -> "Funnel":
        """A stack of those that move nothing."""
        vectors = jnp.zeros((num_funnels(density.dim), density.dim), density.dtype)
        matrices = jnp.zeros((*vectors.shape, density.dim), density.dtype)
        return cls(vectors, vectors, vectors, matrices, matrices, vectors, vectors)

    def shifted(
        self, density: Density, points: Positions, steps: Array, powers: Array
    ) -> tuple[Positions, Array]:
        """The points after so many steps, and the log Jacobians. The opposite steps undo it.

        `powers` are 1 for a standard deviation, and ½ for a variance or a precision.
        """
        along = matmul(points - self.centre, self.loadings.T)
        # The axis may bend, so each point finds it anew, from a foot that no move changes.
        feet = jnp.where(self.step != 0, self.centre, points - matmul(along, self.directions.T))
        wide, narrow = matmul(
            jnp.stack(_gradients_beside(density, feet, self.reach)), self.directions
        )
        reach = abs(self.reach.sum())
        rates = 2 * powers[:, None]
        span = jnp.maximum(2 * jnp.sinh(rates * reach), 1e-20)
        at_wide = jnp.exp(-rates * reach) / span
        constant = jnp.maximum(self.curvatures - self.gains * at_wide, _LEAST_CHANGE)

        def gaussian_at(places: Positions) -> tuple[Array, Array]:
            """The means and the precisions of the governed directions, given the scale."""
            depths = matmul(places - self.centre, jnp.sign(self.reach))[:, None]
            tightness = jnp.exp(rates * depths) / span
            precisions = constant + self.gains * tightness
            return (wide + (narrow - wide) * (tightness - at_wide)) / precisions, precisions

        moved = points + steps[:, None] * self.step
        old_means, old_precisions = gaussian_at(points)
        new_means, new_precisions = gaussian_at(moved)
        growth = jnp.sqrt(old_precisions / new_precisions)
        change = new_means + (along - old_means) * growth - along
        return moved + matmul(change, self.directions.T), jnp.log(growth).sum(axis=1)


def num_funnels(dim: int) -> int:
    """How many coordinates are tried as scales."""
    return min(_MOST_SCALES, dim)


def cost_of_funnels(dim: int) -> int:
    """The gradients that `find_funnels` takes."""
    return 2 * num_funnels(dim) * (dim + 1)


def _mean_of_deepest(points: Positions, shares: Array, depths: Array) -> Position:
    """That of the `_NECK_SHARE` of a weighted sample with the largest `depths`."""
    order = jnp.argsort(-depths)
    taken = jnp.diff(jnp.minimum(jnp.cumsum(shares[order]), _NECK_SHARE), prepend=0)
    return matmul(taken, points[order]) / _NECK_SHARE


def find_funnels(density: Density, points: Positions, values: Array, shares: Array) -> Funnel:
    """Those of the coordinates that the log density follows most closely over a weighted sample."""
    dim = density.dim
    points = jnp.where(shares[:, None] > 0, points, 0)
    values = jnp.where(shares > 0, values, 0)
    centre = matmul(shares, points)
    widths = jnp.sqrt(matmul(shares, (points - centre) ** 2))
    slopes = matmul(shares * (values - matmul(shares, values)), points - centre) / widths
    scales = jax.lax.top_k(finite(abs(slopes)), num_funnels(dim))[1]

    is_scale = jnp.eye(dim, dtype=bool)[scales]
    # The density rises down a neck. The axis may be bent, so it is taken where the neck begins.
    depths = jnp.sign(slopes[scales, None]) * points.T[scales]
    centres = jax.vmap(_mean_of_deepest, (None, None, 0))(points, shares, depths)
    reaches = is_scale * jnp.minimum(widths, 1)
    stencil = centres[:, None] + jnp.vstack([0 * widths, jnp.diag(widths)])
    gradients = jnp.stack(_gradients_beside(density, stencil, reaches[:, None]))
    gradients = gradients * widths * ~is_scale[:, None]
    below, above = (gradients[:, :, :1] - gradients[:, :, 1:]) * ~is_scale[..., None]
    # The neck of a precision lies towards its large values.
    signs = jnp.sign(jnp.trace(above - below, axis1=1, axis2=2))[:, None]
    changes = signs[..., None] * (above - below)
    gains, vectors = eigh((changes + changes.mT) / 2)
    is_governed = gains > _LEAST_CHANGE
    vectors = vectors * ~is_scale[..., None] * is_governed[:, None]
    directions = widths[:, None] * vectors
    pulls = signs * jnp.sum((gradients[1] - gradients[0])[:, 0, :, None] * vectors, axis=1)
    to_the_axis = jnp.where(is_governed, pulls / gains, 0)
    wide = jnp.where(signs[..., None] > 0, below, above)
    found = Funnel(
        step=is_scale * widths,
        reach=signs * reaches,
        centre=centres + jnp.sum(directions * to_the_axis[:, None], axis=2),
        directions=directions,
        loadings=vectors.mT / widths,
        curvatures=jnp.sum(vectors * matmul(wide, vectors), axis=1),
        gains=gains * is_governed,
    )
    # A sample without spread shows nothing, and then nothing moves.
    is_sound = jnp.all(jnp.array([jnp.isfinite(x).all() for x in found]))
    return jax.tree.map(lambda x: jnp.where(is_sound, x, 0), found)
