"""Many short climbs around a known Gaussian, each with a rough mass, in any dimension."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnc.core.density import Density
from jaxnc.core.types import Positions
from jaxnc.modes.climbing import Climbers, climb, cost_of_a_step
from jaxnc.modes.surface import Surface, along, stretched, surface_of, survey
from jaxnc.numerics.arrays import finite
from jaxnc.numerics.linalg import solve_with_log_det
from jaxnc.proposals.gaussian import Gaussian, spread_of

# Beyond this, a matrix for each climber costs more than its gradients do.
MOST_DENSE_CLIMB = 64
# The first guess at a mode's widths, in those of the frame; and the least and the most.
_FIRST_WIDTH, _WIDTHS = 0.3, (1e-5, 1e3)
# The curvature is probed so often, at this share of the width that was found so far.
_NUM_PROBES, _PROBE_SHARE = 6, 0.1


class Climbed(NamedTuple):
    """The best point of each climber. `log_masses` is Laplace's value, less a constant."""

    positions: Positions
    log_densities: Float[Array, " n"]
    widths: Float[Array, "n dim"]
    log_masses: Float[Array, " n"]
    gradients: Float[Array, "n dim"]


def cost_of_a_climb(density: Density, num_steps: int) -> int:
    """The most evaluations that one climber takes."""
    surface, dim = surface_of(density), density.dim
    return num_steps * cost_of_a_step(surface, dim) + (_NUM_PROBES + 1) * surface.cost_of_a_survey(
        dim
    )


def _first_axes(surface: Surface, frame: Gaussian, count: int) -> Array:
    """Every second climber has the frame's axes, which suit a mode with the same correlations."""
    spread, turned = spread_of(frame), np.arange(count)[:, None, None] % 2 == 1
    if surface.gradients is not None and len(spread) > MOST_DENSE_CLIMB:
        return jnp.broadcast_to(spread, (count, len(spread)))
    straight = jnp.diag(spread)
    return jnp.where(turned, frame.scale if frame.scale.ndim == 2 else straight, straight)


def _probed(surface: Surface, team: Climbers, spread: Array) -> tuple[Array, Array]:
    """The axes at one width each, and the slopes along them. A short climb leaves them rough."""
    tops, dense = team.positions, team.axes.ndim == 3
    # Any signs will do, so these need not follow the user's key.
    signs = np.random.default_rng(0).choice([-1, 1], (_NUM_PROBES, 1, len(spread)))
    offsets = jnp.asarray(_PROBE_SHARE * signs, tops.dtype)

    def probe(index: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        (axes, slopes), everyone = old, jnp.ones(len(tops), bool)
        heights, there, _ = survey(
            surface, tops + along(axes, offsets[index]), axes, team.heights, everyone
        )
        # A climber that is still on a slope has only the mass within reach of that slope.
        factors = jax.lax.rsqrt(jnp.abs(there - slopes) / _PROBE_SHARE + slopes**2)
        # A probe that leaves a narrow peak meets gentle slopes again, and only its fall tells.
        fall = team.heights - heights + jnp.sum(slopes * offsets[index], axis=1)
        foreseen = 1 + jnp.sum((_PROBE_SHARE / factors) ** 2, axis=1)
        factors *= jnp.where(fall > foreseen, jnp.sqrt((foreseen - 1) / fall), 1.0)[:, None]
        # Each probe is noisy, so the later ones only go half of the way.
        factors = jnp.where(index < 2, factors, jnp.sqrt(factors))
        factors = jnp.where(jnp.isfinite(heights)[:, None], factors, 0.5)
        lengths = jnp.linalg.norm(axes / spread[:, None], axis=1) if dense else axes / spread
        factors = jnp.clip(factors * lengths, *_WIDTHS) / lengths
        return stretched(axes, factors), slopes * factors

    return jax.lax.fori_loop(0, _NUM_PROBES, probe, (team.axes, team.slopes))


def climb_roughly(
    density: Density, starts: Positions, reaches: Array, frame: Gaussian, num_steps: int
) -> tuple[Climbed, Array]:
    """The ends of the climbs, and their cost. `reaches` bounds each first step, in frame widths."""
    surface, spread, (count, dim) = surface_of(density), spread_of(frame), starts.shape
    axes = _FIRST_WIDTH * _first_axes(surface, frame, count)
    team = climb(surface, starts, reaches * spread, None, num_steps, axes=axes, is_cold=True)
    axes, slopes = _probed(surface, team, spread)
    if axes.ndim == 2:
        widths, log_volumes, gradients = axes, jnp.sum(jnp.log(axes), axis=1), slopes / axes
    else:
        widths = jnp.linalg.norm(axes, axis=2)
        gradients, log_volumes = jax.vmap(solve_with_log_det)(axes.mT, slopes)
    log_masses = finite(team.heights + log_volumes, -np.inf)
    spent = team.spent + count * _NUM_PROBES * surface.cost_of_a_survey(dim)
    return Climbed(team.positions, team.heights, widths, log_masses, gradients), spent
