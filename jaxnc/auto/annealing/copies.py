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
# In nats. An image whose prior is so much lower is not evaluated.
_NEGLIGIBLE = 30.0


def _candidates(density: Density) -> Relabelling:
    return relabelling.candidates(relabelling.own_layout(density).shapes)


def cost_of_the_check(density: Density, most: float) -> int:
    """Its evaluations, with as many maps as the `most` allow. It is zero if they allow none."""
    num_maps = min(len(_candidates(density).signs), int(most) // _NUM_PARTICLES - 1)
    return _NUM_PARTICLES * (1 + num_maps) if num_maps > 0 else 0


def _maps(density: Density, count: int) -> Relabelling:
    """The identity comes first, so that the model is compiled into the check only once.

    The last candidates flip whole sites. Annealing has the least chance to cross to those.
    """
    others = _candidates(density)
    size = others.signs.shape[1]
    identity = Relabelling(np.arange(size, dtype=np.int32), np.ones(size, np.int8))
    joined = lambda first, rest: np.vstack([first, rest[::-1]])[:count]
    return jax.tree.map(joined, identity, others)


@compiled_roughly
def missed_share(key: PRNGKeyArray, path: ReferencePath, kept: Kept, cost: int) -> Array:
    """A lower bound on the mass of the images that the particles lack, over their own."""
    positions = equally_weighted(key, kept.sample, _NUM_PARTICLES)
    heaviest = jnp.max(kept.log_ratios, where=kept.log_weights > -jnp.inf, initial=-jnp.inf)

    def at_images(one: Relabelling) -> tuple[Array, Array]:
        image_of = functools.partial(relabelling.images, path.density, maps=one)
        images, log_dets = (x[:, 0] for x in jax.vmap(image_of)(positions))
        # A simulator may raise where its prior never goes.
        is_ruled_out = path.log_priors(images) < path.log_priors(positions) - _NEGLIGIBLE
        is_inside = jnp.isfinite(images).all(axis=1) & ~is_ruled_out
        walkers = path.evaluate(where_rows(is_inside, images, positions))[0]
        logs = walkers.base + walkers.statistic + log_dets
        return jnp.where(is_inside, logs, -jnp.inf), walkers.statistic > heaviest

    one_by_one = jax.tree.map(lambda x: x[:, None], _maps(path.density, cost // _NUM_PARTICLES))
    logs, is_lacked = jax.lax.map(at_images, one_by_one)
    masses = is_lacked * finite(jnp.exp(jnp.minimum(logs - logs[0], 0)))
    # The heaviest few are set aside.
    return jnp.sort(masses, axis=1)[:, :-_BY_CHANCE].sum(axis=1).max() / _NUM_PARTICLES
