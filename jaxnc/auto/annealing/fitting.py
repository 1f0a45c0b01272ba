"""The reference of the search, and the first that is fitted to what the search found."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.annealing.reference import Reference, ReferencePath
from jaxnc.auto.annealing.search import MOST_DIMENSIONS, Region
from jaxnc.auto.modes.shapes import Modes
from jaxnc.core.density import Density
from jaxnc.core.types import Position, Positions
from jaxnc.mcmc.scout import resample
from jaxnc.numerics.arrays import finite, where_rows
from jaxnc.numerics.linalg import matmul, safe_cholesky
from jaxnc.runtime.batching import spaced_rows

# A part with a smaller share of the mass is left out. Being narrow, it would outweigh the broad
# parts in the middle of the path, and the particles would be lost to where the mass is.
_LEAST_SHARE = 1e-3
_MOST_DRAWS = 2000


class Clues(NamedTuple):
    """What is known of the posterior before any annealing."""

    region: Region
    modes: Modes | None
    draws: Positions | None
    is_rugged: Array


def search_reference(
    density: Density, clues: Clues, num_free: int, is_dense: bool, is_wide: bool
) -> Reference:
    """The prior if there is one and the search `is_wide`; or else one ellipse over the region.

    Its table has room for every later ellipse.
    """
    room = 1 + num_free + (clues.draws is not None)
    room += 0 if clues.modes is None else len(clues.modes.centres)
    centre = clues.region.centre
    widths = clues.region.widths
    axes = jnp.diag(widths) if is_dense else widths
    shares = (
        jnp.zeros(room + 1, density.dtype).at[-1 if density.has_prior and is_wide else 0].set(1)
    )
    repeated = lambda x: jnp.broadcast_to(x, (room, *x.shape))
    return Reference.of(repeated(centre), repeated(axes), shares)


def _ellipse(points: Positions, weights: Array, is_dense: bool) -> tuple[Position, Array]:
    """The centre and the axes of points whose weights add up to their effective number."""
    shares = weights / weights.sum()
    centre = matmul(shares, points)
    offsets = points - centre
    # A heavy tail has no variance, so its far points are drawn in.
    limits = 6 * matmul(shares, abs(offsets)) + 1e-6 * abs(centre) + 1e-15
    offsets = jnp.clip(offsets, -limits, limits)
    variances = matmul(shares, offsets**2) + (limits / 100) ** 2 * (not is_dense)
    if not is_dense:
        return centre, jnp.sqrt(variances)
    # Too few points would make the ellipse flat.
    trust = jnp.minimum(weights.sum() / (3 * points.shape[1]), 1)
    covariance = trust * matmul(offsets.T * shares, offsets) + jnp.diag((1 - trust) * variances)
    return centre, safe_cholesky(covariance)


class _Rows(NamedTuple):
    centres: Array
    axes: Array
    shares: Array


def _first_reference(
    key: PRNGKeyArray,
    path: ReferencePath,
    clues: Clues,
    points: Positions,
    weights: Array,
    log_z: Array,
) -> tuple[Reference, Array]:
    """Ellipses for the search's particles, the user's draws and the modes; and a first metric."""
    old = path.reference
    dim = points.shape[1]
    centre, axes = _ellipse(points, weights, old.is_dense)
    groups = [_Rows(centre[None], axes[None], jnp.full(1, 0.5))]
    if clues.draws is not None:
        own = _ellipse(clues.draws, jnp.ones_like(clues.draws[:, 0]), old.is_dense)
        groups.append(_Rows(own[0][None], own[1][None], jnp.ones(1)))
    if clues.modes is not None:
        modes = clues.modes
        matters = modes.log_masses > jnp.maximum(log_z, modes.log_masses.max()) + math.log(
            _LEAST_SHARE
        )
        shares = matters / jnp.maximum(matters.sum(), 1)
        roots = safe_cholesky(matmul(modes.axes, modes.axes.mT))
        groups.append(_Rows(modes.centres, roots, shares))
    # The rest begin towards some of the particles, and EM draws them apart.
    num_free = len(old.centres) - sum(len(x.centres) for x in groups)
    seeds = points[resample(key, jnp.log(weights), num_free)]
    pull = min(1 - 1 / num_free, 2 / dim**0.5)
    narrower = jnp.stack([axes * (1 - pull / 2 / dim**0.5)] * num_free)
    groups.append(_Rows(centre + pull * (seeds - centre), narrower, jnp.ones(num_free) / num_free))
    rows = _Rows(*map(jnp.concatenate, zip(*groups, strict=True)))
    # An ellipse that is not finite would make the whole mixture NaN.
    is_sound = jnp.isfinite(rows.axes.reshape(len(old.axes), -1).sum(1) + rows.centres.sum(1))
    centres, axes = where_rows(is_sound, rows[:2], (old.centres, old.axes))
    reference = Reference.of(centres, axes, jnp.append(rows.shares, path.density.has_prior / 2))
    # In many dimensions the search is too short to show the posterior's shape.
    return reference, axes[int(clues.draws is not None and dim > MOST_DIMENSIONS)]


def _with_draws(draws: Positions, points: Positions, weights: Array) -> tuple[Positions, Array]:
    """The particles and the user's draws, which may be wrong and so get only half of the mass."""
    draws = spaced_rows(draws, min(len(draws), _MOST_DRAWS))
    both = jnp.concatenate([weights / weights.sum(), jnp.full(len(draws), 1 / len(draws))])
    return jnp.vstack([points, draws]), finite(both * both.sum() / jnp.sum(both**2))


def fitted_reference(
    key: PRNGKeyArray,
    path: ReferencePath,
    clues: Clues,
    points: Positions,
    shares: Array,
    log_z: Array,
    is_first: Array,
) -> tuple[Reference, Array]:
    """A reference for these weighted particles, and a metric that suits the first such."""
    weights = finite(shares / jnp.sum(shares**2))
    first, metric = _first_reference(key, path, clues, points, weights, log_z)
    if clues.draws is not None:
        points, weights = _with_draws(clues.draws, points, weights)
    start = jax.tree.map(functools.partial(jnp.where, is_first), first, path.reference)
    # The search may have passed by a mode, so no part is left out before it has been drawn from.
    least_share = jnp.where(is_first, 0, _LEAST_SHARE)
    return start.refitted(points, path.log_priors(points), weights, least_share), metric
