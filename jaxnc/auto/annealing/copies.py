"""A check that the particles reached the images of their modes, under swaps and flips.

The reference was fitted to the particles. So in a copy of a mode that they never reached, the
target outweighs it by more than at any of them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.annealing.reference import ReferencePath
from jaxnc.auto.annealing.tally import Kept
from jaxnc.auto.modes import relabelling
from jaxnc.auto.modes.relabelling import Relabelling
from jaxnc.core.density import Density
from jaxnc.mcmc.scout import equally_weighted
from jaxnc.numerics.arrays import finite, where_rows
from jaxnc.runtime.compiling import compiled_roughly

_NUM_PARTICLES = 64
# So many images may outweigh thousands of particles by chance.
_BY_CHANCE = 3


def _maps(density: Density) -> Relabelling:
    """The identity comes first, so that the model is compiled into the check only once."""
    others = relabelling.candidates(relabelling.own_layout(density).shapes)
    size = others.signs.shape[1]
    identity = Relabelling(np.arange(size, dtype=np.int32), np.ones(size, np.int8))
    return jax.tree.map(lambda *rows: np.vstack(rows), identity, others)


def cost_of_the_check(density: Density) -> int:
    """Its evaluations."""
    return _NUM_PARTICLES * len(_maps(density).signs)


@compiled_roughly
def missed_share(key: PRNGKeyArray, path: ReferencePath, kept: Kept) -> Array:
    """A lower bound on the mass of the images that the particles lack, over their own."""
    positions = equally_weighted(key, kept.sample, _NUM_PARTICLES)
    heaviest = jnp.max(kept.log_ratios, where=kept.log_weights > -jnp.inf, initial=-jnp.inf)

    def at_images(one: Relabelling) -> tuple[Array, Array]:
        image_of = functools.partial(relabelling.images, path.density, maps=one)
        images, log_dets = (x[:, 0] for x in jax.vmap(image_of)(positions))
        is_inside = jnp.isfinite(images).all(axis=1)
        walkers = path.evaluate(where_rows(is_inside, images, positions))[0]
        logs = walkers.base + walkers.statistic + log_dets
        return jnp.where(is_inside, logs, -jnp.inf), walkers.statistic > heaviest

    one_by_one = jax.tree.map(lambda x: x[:, None], _maps(path.density))
    logs, is_lacked = jax.lax.map(at_images, one_by_one)
    masses = is_lacked * finite(jnp.exp(jnp.minimum(logs - logs[0], 0)))
    # The heaviest few are set aside.
    return jnp.sort(masses, axis=1)[:, :-_BY_CHANCE].sum(axis=1).max() / _NUM_PARTICLES
