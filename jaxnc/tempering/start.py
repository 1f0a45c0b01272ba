"""Finding the modes from cold: the reference to temper from, and a survey of the path to it."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxnc.core.density import Density
from jaxnc.mcmc import Move, TemperedPath
from jaxnc.mcmc.paths import require_prior
from jaxnc.mcmc.scout import Survey, raise_beta, scout, scouting_moves
from jaxnc.mcmc.tuning import MAX_DENSE_DIM
from jaxnc.proposals import Gaussian, Proposal, fit_gaussian
from jaxnc.proposals.base import conform

DEFAULT_SEARCH_SCALE = 20.0
_MAX_LEVELS = 400


def resolve_path(
    path: str | Proposal, density: Density, *, finite_temperatures: bool
) -> str | Proposal:
    """Settle what "auto" means for this target, and refuse a path that it cannot have."""
    if isinstance(path, Proposal):
        return conform(path, density.dim, density.dtype)
    if path == "prior":
        require_prior(density, 'path="prior"')
    if path == "fitted" and density.discrete:
        raise ValueError(
            'No Gaussian fits a discrete target. Give it a prior, or use path="powers".'
        )
    if path != "auto":
        return path
    if density.has_prior:
        return "prior"
    return "powers" if density.discrete or finite_temperatures else "fitted"


def survey_path(
    key: PRNGKeyArray,
    density: Density,
    kind: str | Proposal,
    move: Move,
    *,
    population: int,
    num_kept: int = 1,
    search_scale: float = DEFAULT_SEARCH_SCALE,
    hottest_beta: float = 0.0,
) -> tuple[TemperedPath, Survey]:
    """Build the path of this `kind`, and carry a population along it to the target."""

    def run(key: PRNGKeyArray, path: TemperedPath) -> Survey:
        start_key, scout_key = jax.random.split(key)
        if path.reference is not None:
            start = path.sample_reference(start_key, population)
        else:
            start = jnp.broadcast_to(density.start(), (population, density.dim))
        return scout(
            scout_key, path, move, start, hottest_beta, raise_beta,
            max_levels=_MAX_LEVELS,
            num_moves=scouting_moves(move, density.dim),
            num_kept=num_kept,
            burn_in=20 if path.reference is None else 1,
        )  # fmt: skip

    if not isinstance(kind, str) or kind != "fitted":
        path = TemperedPath(density, None if isinstance(kind, str) and kind == "powers" else kind)
        return path, run(key, path)

    # First from a very wide Gaussian, to find the modes; then from one fitted to what was found.
    dense = density.dim <= MAX_DENSE_DIM
    widths = search_scale * jnp.maximum(jnp.abs(density.start()), 1.0)
    wide = Gaussian(density.start(), jnp.diag(widths) if dense else widths)

    def stage(reference: Gaussian, key: PRNGKeyArray) -> tuple[Gaussian, tuple[Gaussian, Survey]]:
        survey = run(key, TemperedPath(density, reference))
        found = fit_gaussian(survey.population.position, diagonal=not dense)
        widened = Gaussian(found.mean, found.scale * (1 + 2 / density.dim) ** 0.5)
        return widened, (reference, survey)

    references, surveys = jax.lax.scan(stage, wide, jax.random.split(key))[1]
    reference, survey = jax.tree.map(lambda x: x[-1], (references, surveys))
    cost = jnp.sum(surveys.num_evaluations)
    return TemperedPath(density, reference), survey._replace(num_evaluations=cost)
