"""The estimator for many latents, as a method that needs no pilot."""

import functools

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import sparse

from jaxnc.auto.latents.arrangement import arrange
from jaxnc.auto.latents.conditional import Unsuitable
from jaxnc.auto.latents.split import MOST_GLOBALS
from jaxnc.auto.plan import follow
from jaxnc.auto.plans.designs import RandomPairs
from jaxnc.auto.plans.frames import Frames
from jaxnc.auto.plans.marginal import Marginal
from jaxnc.auto.plans.recipe import Recipe
from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.methods import SamplingMethod
from jaxnc.core.model import Layout
from jaxnc.core.results import Evidence
from jaxnc.core.samples import leaf_names
from jaxnc.runtime.options import check_count, option

_NUM_CLIMBERS = 4
_CLIMBING_STEPS = 20
_NUM_COMPONENTS = 4
_NUM_ROUNDS = 6
_BLOCK_SIZE = 64
_DRAWS_PER_DIM = 32


def _graph(counts: list[int], sizes: list[int], reach: int | None) -> sparse.csr_array:
    """Which latents may touch, for sites of these `sizes` with `counts` on their first axes."""
    if reach is None:
        return sparse.csr_array(np.ones((sum(sizes), sum(sizes)), bool))
    if len(set(counts)) > 1:
        raise ValueError(
            f"The first axes of the latents have the lengths {counts}, so they do not run over the "
            "same groups. Pass reach=None, or let Auto().plan find the structure."
        )
    count = counts[0]
    groups = np.concatenate([np.arange(size) * count // size for size in sizes])
    members = sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
    lags = np.arange(-min(reach, count - 1), min(reach, count - 1) + 1)
    near = sparse.diags_array(np.ones(len(lags)), offsets=lags, shape=(count, count))
    return sparse.csr_array((members @ near @ members.T).astype(bool))


@functools.lru_cache(maxsize=32)
def _recipe(method: "NestedLaplace", layout: Layout, work: int) -> Recipe:
    names = leaf_names(layout.free)
    unknown = [x for x in method.latents if x not in names]
    if unknown:
        raise ValueError(f"The target has no site {unknown[0]!r}. Its sites are {list(names)}.")
    leaves = sorted({names.index(x) for x in method.latents})
    is_latent = np.isin(layout.sites, leaves)
    if not 1 <= (dim := int(np.sum(~is_latent))) <= MOST_GLOBALS:
        raise ValueError(
            f"The other sites have {dim} coordinates, and must have from 1 to {MOST_GLOBALS}. "
            "Name other latents."
        )
    counts = [(*layout.shapes[x], 1)[0] for x in leaves]
    graph = _graph(counts, [layout.sizes[x] for x in leaves], method.reach)
    try:
        arrangement = arrange(graph, layout.sites[is_latent], work)
    except Unsuitable as error:
        raise ValueError(f"{error} Give a smaller reach.") from None
    latents = np.flatnonzero(is_latent)[arrangement.order]
    anchor = np.zeros(is_latent.sum())
    f = Marginal.of(np.flatnonzero(~is_latent), latents, arrangement, anchor, layout.dtype, False)
    # Any starts are valid, so these need not follow the user's key.
    starts = (
        np.arange(_NUM_CLIMBERS)[:, None]
        / 2
        * np.random.default_rng(0).normal(size=(_NUM_CLIMBERS, dim))
    )
    size = _BLOCK_SIZE + _DRAWS_PER_DIM * dim
    return Recipe(
        f.annealed(method.num_steps), starts, Frames.like(0.3 * np.eye(dim)), anchor, None,
        _CLIMBING_STEPS, RandomPairs(dim, _NUM_COMPONENTS, size // 2), _NUM_ROUNDS,
        -(-method.num_draws // size),
    )  # fmt: skip


class NestedLaplace(SamplingMethod):
    """Importance sampling of a few globals, with the latents drawn around their mode for each.

    The Laplace approximation is only the proposal, so the estimate is exact up to its error bar.
    The latents must be log-concave given the other sites. `Auto` finds such latents by itself; this
    method is told them, and so runs under `jit` and `vmap` without a pilot.

    Args:
        latents: The names of the latent sites.
        reach: How far along their first axis the latents touch each other, given the rest: 0 for
            groups, 1 for a Markov chain, None for any distance.
        num_draws: The draws of the globals that give the value.
        num_steps: Steps of annealing for each draw of the latents. They help if the latents touch
            and are far from Gaussian.
    """

    latents: tuple[str, ...] = option(())
    reach: int | None = option(0)
    num_draws: int = option(2000)
    num_steps: int = option(0)

    def __post_init__(self) -> None:
        self.latents = (self.latents,) if isinstance(self.latents, str) else tuple(self.latents)

    def __check_init__(self) -> None:
        if not self.latents:
            raise ValueError("Name the latent sites, as in NestedLaplace(latents=['effects']).")
        check_count("reach", self.reach, 0, optional=True)
        check_count("num_draws", self.num_draws)
        check_count("num_steps", self.num_steps, 0)

    @property
    def _draws_from_prior(self) -> bool:
        return False

    def _estimate(
        self, key: PRNGKeyArray, density: Density, chains: Chains | None, with_sample: bool
    ) -> tuple[Evidence, Weighted | None]:
        if not density.differentiable:
            raise ValueError("NestedLaplace needs the target's gradient. Use Auto.")
        recipe = _recipe(self, density.layout, density.work)
        return follow(recipe, ("NestedLaplace",), None, key, density, chains, with_sample)
