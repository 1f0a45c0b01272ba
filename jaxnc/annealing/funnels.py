"""Moves down the neck of a funnel, where no step of a fixed shape can follow.

If a coordinate is the logarithm of a scale, the curvature along the directions that it governs
changes with it. Shrinking those directions along with the scale is the move in standardised
latents of Yu and Meng (2011), found from the density alone. It is valid whatever is found.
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


class Funnel(NamedTuple):
    """One coordinate, and what shrinks with it. A stack of them has a leading axis.

    Attributes:
        step: A change of that coordinate by one posterior width.
        directions: Columns, with their inverse in `loadings`.
        offsets: Where the `centre` lies along each direction, from the axis of the funnel.
        exponents: The log growth along each direction for one `step`, of a log standard deviation.
    """

    step: Position
    centre: Position
    directions: Float[Array, "dim dim"]
    loadings: Float[Array, "dim dim"]
    offsets: Position
    exponents: Position

    @classmethod
    def blank(cls, density: Density) -> "Funnel":
        """A stack of those that move nothing."""
        vectors = jnp.zeros((num_funnels(density.dim), density.dim), density.dtype)
        matrices = jnp.zeros((*vectors.shape, density.dim), density.dtype)
        return cls(vectors, vectors, matrices, matrices, vectors, vectors)

    def shifted(self, points: Positions, steps: Array, powers: Array) -> tuple[Positions, Array]:
        """The points after so many steps, and the log Jacobians. The opposite steps undo it.

        `powers` are 1 for a standard deviation, and ½ for a variance or a precision.
        """
        along = matmul(points - self.centre, self.loadings.T) + self.offsets
        log_growth = (steps * powers)[:, None] * self.exponents
        change = matmul(along * jnp.expm1(log_growth), self.directions.T)
        return points + steps[:, None] * self.step + change, log_growth.sum(axis=1)


def num_funnels(dim: int) -> int:
    """How many coordinates are tried as scales."""
    return min(_MOST_SCALES, dim)


def cost_of_funnels(dim: int) -> int:
    """The gradients that `find_funnels` takes."""
    return 2 * num_funnels(dim) * (dim + 1)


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
    reaches = is_scale * jnp.minimum(widths, 1)
    stencil = centre + jnp.vstack([0 * widths, jnp.diag(widths)])
    probes = jnp.stack([stencil - reaches[:, None], stencil + reaches[:, None]])
    gradients = density.map(jax.grad(density.log_density), probes.reshape(-1, dim))
    below, above = gradients.reshape(probes.shape) * widths
    pulls = finite(above - below) * ~is_scale[:, None]
    changes = (pulls[:, 1:] - pulls[:, :1]) * ~is_scale[..., None]
    # The neck of a precision lies towards its large values.
    signs = jnp.sign(jnp.trace(changes, axis1=1, axis2=2))[:, None]
    sizes, vectors = eigh(signs[..., None] * (changes + changes.mT) / 2)
    sizes = jnp.maximum(sizes, 0)
    governed_over_size = sizes / (sizes**2 + _LEAST_CHANGE**2)
    vectors = vectors * ~is_scale[..., None]
    along = signs * jnp.sum(pulls[:, 0, :, None] * vectors, axis=1)
    found = Funnel(
        step=is_scale * widths,
        centre=jnp.broadcast_to(centre, is_scale.shape),
        directions=widths[:, None] * vectors,
        loadings=vectors.mT / widths,
        offsets=along * governed_over_size,
        exponents=signs * widths[scales, None] * sizes * governed_over_size,
    )
    # A sample without spread shows nothing, and then nothing moves.
    is_sound = jnp.all(jnp.array([jnp.isfinite(x).all() for x in found]))
    return jax.tree.map(lambda x: jnp.where(is_sound, x, 0), found)
