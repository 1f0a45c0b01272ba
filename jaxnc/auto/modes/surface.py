"""A log density as climbers see it, and its slopes with or without a gradient."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnc.core.density import Density, compiled_by_cost
from jaxnc.core.types import Positions
from jaxnc.numerics.arrays import finite, namespace, where_rows
from jaxnc.runtime.control import if_known, on_host

# Differences span this many widths.
_REACH = 0.3
# A black box gets its points in arrays of a multiple of this length, so that few are compiled.
_BLOCK = 512


class Surface(NamedTuple):
    """A log density to climb. Its functions take points (climbers, k, dim) and the rows wanted.

    Attributes:
        values: The log densities, with −∞ for NaN.
        gradients: The log densities and their gradients, if there are any.
        skips: Whether rows that are not wanted cost nothing.
    """

    values: Callable[[Array, Array], Array]
    gradients: Callable[[Array, Array], tuple[Array, Array]] | None
    skips: bool

    def cost_of_a_survey(self, dim: int) -> int:
        """The evaluations that `survey` takes for each row."""
        return 1 if self.gradients else 2 * dim + 1


@compiled_by_cost
def _values(density: Density, points: Positions) -> Array:
    return density.evaluate(points)[0]


@compiled_by_cost
def _values_and_gradients(density: Density, points: Positions) -> tuple[Array, Array]:
    values, gradients = density.map(jax.value_and_grad(density.log_density), points)
    return jnp.where(values < jnp.inf, values, -jnp.inf), gradients


def surface_of(density: Density) -> Surface:
    """The density as climbers see it."""

    def on_rows(function: object, points: Array, wanted: Array) -> Array:
        rows = math.prod(points.shape[:2])
        xp = namespace(points)
        flat = points.reshape(rows, -1).astype(density.dtype)
        if density.hosted:
            flat = where_rows(~xp.repeat(wanted, points.shape[1]), np.nan, flat)
            extra = if_known(flat, -rows % _BLOCK, 0)
            flat = xp.pad(flat, ((0, extra), (0, 0)), constant_values=np.nan)
        shaped = lambda x: on_host(x)[:rows].reshape(*points.shape[:2], *x.shape[1:])
        return jax.tree.map(shaped, function(density, flat))  # type: ignore[operator]

    gradients = lambda points, wanted: on_rows(_values_and_gradients, points, wanted)
    return Surface(
        lambda points, wanted: on_rows(_values, points, wanted),
        gradients if density.differentiable else None,  # type: ignore[arg-type]
        density.hosted,
    )


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    if namespace(matrices, vectors) is np:
        return (matrices @ vectors[..., None])[..., 0]
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def along(axes: Array, vectors: Array) -> Array:
    """Each climber's axes times its vector. A row of widths stands for a diagonal matrix."""
    return axes * vectors if axes.ndim == 2 else apply(axes, vectors)


def stretched(axes: Array, factors: Positions) -> Array:
    """Each axis times its factor."""
    return axes * (factors if axes.ndim == 2 else factors[:, None])


def survey(
    surface: Surface, points: Positions, axes: Array, old_heights: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Heights, slopes along the axes, and the factors that would make each axis one width long."""
    xp = namespace(points)
    dim = points.shape[1]
    if surface.gradients is not None:
        heights, gradients = surface.gradients(points[:, None], wanted)
        slopes = along(axes if axes.ndim == 2 else axes.mT, gradients[:, 0])
        return heights[:, 0], finite(slopes), xp.ones_like(points)
    # Far from a mode the values are so large that a short step would be lost in their rounding.
    rounding = 1e3 * float(np.finfo(points.dtype).eps) * abs(finite(old_heights))
    reach = xp.sqrt(_REACH**2 + rounding)[:, None]
    offsets = reach[..., None] * axes.mT
    stencil = xp.concat([offsets, -offsets, 0 * offsets[:, :1]], axis=1)
    values = surface.values(points[:, None] + stencil, wanted)
    heights = values[:, -1:]
    # A wall counts as a drop of a few widths.
    ahead, behind = (finite(x - heights, -2.0) for x in (values[:, :dim], values[:, dim:-1]))
    factors = xp.clip((abs(ahead + behind) / reach**2 + 1e-6) ** -0.5, 1e-3, 4.0)
    # A small correction would only spoil what BFGS has learnt.
    factors = xp.where((factors > 0.5) & (factors < 2), 1.0, factors)
    return heights[:, 0], (ahead - behind) / (2 * reach), factors
