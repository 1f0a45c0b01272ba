"""The estimator for many latents, as a method that needs no pilot."""

import dataclasses
import functools

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import sparse

from jaxnc.auto.latents.arrangement import arrange
from jaxnc.auto.latents.base import Latents
from jaxnc.auto.latents.conditional import Unsuitable
from jaxnc.auto.latents.gaussians import Gaussians
from jaxnc.auto.latents.quadrature import LARGEST_BLOCK, Quadrature
from jaxnc.auto.latents.split import MOST_GLOBALS
from jaxnc.auto.plan import follow
from jaxnc.auto.plans.designs import RandomPairs
from jaxnc.auto.plans.frames import Frames
from jaxnc.auto.plans.recipe import Recipe
from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.methods import SamplingMethod
from jaxnc.core.model import Layout
from jaxnc.core.results import Evidence
from jaxnc.core.samples import leaf_names
from jaxnc.runtime.options import check_count, option
from jaxnc.runtime.terms import fewest_terms_reading, program_of_terms

_NUM_CLIMBERS = 4
_CLIMBING_STEPS = 20
_NUM_COMPONENTS = 4
_NUM_ROUNDS = 6
_BLOCK_SIZE = 64
_DRAWS_PER_DIM = 32
# With no pilot, groups get more steps and a finer lattice than most need.
_GROUP_STEPS = 4
_FINENESS = 1.4


def _group_numbers(layout: Layout, leaves: list[int]) -> np.ndarray:
    """For each latent, its place along the first axis of its site."""
    counts = [(*layout.shapes[x], 1)[0] for x in leaves]
    if len(set(counts)) > 1:
        raise ValueError(
            f"The first axes of the latents have the lengths {counts}, so they do not run over the "
            "same groups. Pass reach=None, or let Auto().plan find the structure."
        )
    sizes = (layout.sizes[x] for x in leaves)
    return np.concatenate([np.arange(size) * counts[0] // size for size in sizes])


def _graph(groups: np.ndarray, reach: int) -> sparse.csr_array:
    """Which latents may touch."""
    count = groups.max() + 1
    members = sparse.csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
    lags = np.arange(-min(reach, count - 1), min(reach, count - 1) + 1)
    near = sparse.diags_array(np.ones(len(lags)), offsets=lags, shape=(count, count))
    return sparse.csr_array((members @ near @ members.T).astype(bool))


def _latent_leaves(method: "NestedLaplace", layout: Layout) -> list[int]:
    names = leaf_names(layout.free)
    unknown = [x for x in method.latents if x not in names]
    if unknown:
        raise ValueError(f"The target has no site {unknown[0]!r}. Its sites are {list(names)}.")
    return sorted({names.index(x) for x in method.latents})


def _latents(method: "NestedLaplace", layout: Layout, work: int, num_terms: int) -> Latents:
    leaves = _latent_leaves(method, layout)
    is_latent = np.isin(layout.sites, leaves)
    globals_ = np.flatnonzero(~is_latent)
    places = np.flatnonzero(is_latent)
    if not 1 <= len(globals_) <= MOST_GLOBALS:
        raise ValueError(
            f"The other sites have {len(globals_)} coordinates, and must have from 1 to "
            f"{MOST_GLOBALS}. Name other latents."
        )
    groups = 0 * places if method.reach is None else _group_numbers(layout, leaves)
    count = groups.max() + 1
    if method.reach == 0 and count <= num_terms and len(places) <= LARGEST_BLOCK * count:
        blocks = places[np.argsort(groups, kind="stable")].reshape(count, -1).T
        return Quadrature(globals_, blocks.ravel(), np.ones(len(blocks)), _FINENESS, _GROUP_STEPS)
    try:
        arrangement = arrange(_graph(groups, method.reach or 0), layout.sites[is_latent], work)
    except Unsuitable as error:
        raise ValueError(f"{error} Give a smaller reach.") from None
    places = places[arrangement.order]
    latents = Gaussians.of(globals_, places, arrangement, 0.0 * places, layout.dtype, exact=False)
    return dataclasses.replace(latents, num_steps=method.num_steps)


@functools.lru_cache(maxsize=32)
def _recipe(method: "NestedLaplace", layout: Layout, work: int, num_terms: int) -> Recipe:
    latents = _latents(method, layout, work, num_terms)
    dim = len(latents.globals_)
    # Any starts are valid, so these need not follow the user's key.
    noise = np.random.default_rng(0).normal(size=(_NUM_CLIMBERS, dim))
    starts = np.arange(_NUM_CLIMBERS)[:, None] / 2 * noise
    design = RandomPairs(dim, _NUM_COMPONENTS, (_BLOCK_SIZE + _DRAWS_PER_DIM * dim) // 2)
    return Recipe(
        latents,
        by_gradients=False,
        starts=starts,
        frame=Frames.like(0.3 * np.eye(dim)),
        anchor=np.zeros(len(latents.places)),
        symmetries=None,
        num_steps=_CLIMBING_STEPS,
        design=design,
        num_rounds=_NUM_ROUNDS,
        num_blocks=-(-method.num_draws // design.size),
    )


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
            and are far from Gaussian. Groups of up to four are integrated on lattices instead.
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
        layout = density.layout
        terms = program_of_terms(density.model.forward)
        leaves = _latent_leaves(self, layout)
        num_terms = 0 if terms is None else fewest_terms_reading(terms, layout.free, leaves)
        recipe = _recipe(self, layout, density.work, num_terms)
        return follow(recipe, ("NestedLaplace",), None, key, density, chains, with_sample)
