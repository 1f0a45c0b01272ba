"""The evidence by population annealing, sized from what is static, with its doubts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.annealing.copies import cost_of_the_check, missed_share
from jaxnc.auto.annealing.fitting import Clues, search_reference
from jaxnc.auto.annealing.funnels import cost_of_funnels
from jaxnc.auto.annealing.moves import NUM_SCOUTS
from jaxnc.auto.annealing.population import NUM_ISLANDS
from jaxnc.auto.annealing.reference import ReferencePath
from jaxnc.auto.annealing.rounds import Rounds, Sizes, run_rounds
from jaxnc.auto.annealing.search import MOST_DIMENSIONS, find_modes, region_of
from jaxnc.core.chains import MAX_R_HAT, Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.results import Evidence, count
from jaxnc.core.status import Flag, Status, assess_error
from jaxnc.numerics.autocorrelation import split_r_hat
from jaxnc.runtime.compiling import compiled, compiled_roughly
from jaxnc.runtime.devices import on_accelerator

NAME = "Auto: population annealing"
# Less buys no run of even the smallest population.
LEAST_BUDGET = 2000


@dataclasses.dataclass(frozen=True)
class _Limits:
    """Sizes and thresholds that hold for every target.

    Attributes:
        evaluations_for_a_particle: A budget must allow each about this many, over all rounds.
        few_dimensions: In so few, the search and the reference's tails reach every copy of a mode.
        most_with_matrices: The dimensions up to which it pays to factorise a square matrix.
        fewest_islands: With fewer effective ones, the error bar is itself mostly noise.
        hurried_variance: If the islands' log Z vary more, the last check must have had room for
            the `fewest_walks`.
        share_beyond_draws: Complete draws leave far less of the posterior beyond their range.
        share_for_copies: Of the budget, the most for the check that no copy of a mode was missed.
    """

    usual_evaluations: int = 10_000_000
    most_beyond_usual: int = 6
    evaluations_for_a_particle: int = 400
    island_size: int = 24
    island_size_on_an_accelerator: int = 96
    climbing_share: float = 0.25
    few_dimensions: int = 3
    most_with_matrices: int = 1000
    fewest_islands: float = 6.0
    hurried_variance: float = 0.2
    fewest_walks: int = 16
    most_overflow: float = 0.1
    share_beyond_draws: float = 0.03
    share_for_copies: float = 0.05


_LIMITS = _Limits()


class Request(NamedTuple):
    """What the caller wants.

    Attributes:
        limit: A ceiling on the evaluations, or None for a default that the work of one decides.
        searches: Whether to look for mass beyond the draws.
        reviews: Whether to say if they lack some. False for draws that are only a start.
    """

    stderr: float
    limit: int | None
    searches: bool = True
    reviews: bool = True


class _Table(NamedTuple):
    """The ellipses of the reference: those for modes, those that EM places, and their kind."""

    num_for_modes: int
    num_free: int
    is_dense: bool

    @classmethod
    def of(cls, dim: int, num_draws: int, searches: bool) -> "_Table":
        has_enough_draws = 4 * dim <= num_draws and dim <= _LIMITS.most_with_matrices
        # Each costs dim² for every evaluation, and needs about as many particles to be fitted.
        room = 16 if dim <= _LIMITS.few_dimensions else int(np.clip(8000 // dim**2, 3, 8))
        num_for_modes = room * searches
        num_free = int(np.clip(600 // (dim + 4) ** 2, 1, 6))
        return cls(num_for_modes, num_free, dim <= MOST_DIMENSIONS or has_enough_draws)

    def work(self, dim: int) -> int:
        """About what a step costs beside the model."""
        ellipses = (self.num_for_modes if dim <= MOST_DIMENSIONS else 0) + self.num_free + 2
        return 200 + ellipses * dim * (4 + self.is_dense * dim // 8)


@compiled
def _prepare(
    key: PRNGKeyArray,
    density: Density,
    chains: Chains | None,
    request: Request,
    table: _Table,
    budget: int,
) -> tuple[PRNGKeyArray, ReferencePath, Clues, Array]:
    region_key, mode_key, key = jax.random.split(key, 3)
    draws = None if chains is None else chains.pooled()[0]
    region = region_of(region_key, density, draws)
    bounds = None
    if draws is not None and not request.searches:
        low = draws.min(axis=0)
        high = draws.max(axis=0)
        bounds = jnp.stack([low - (high - low) / 2, high + (high - low) / 2])
        region = region._replace(centre=draws.mean(axis=0), widths=draws.std(axis=0))
    allowed = _LIMITS.climbing_share * budget * request.searches
    modes, is_rugged, spent = find_modes(
        mode_key, density, region, draws, table.num_for_modes, allowed
    )
    clues = Clues(region, modes, draws, is_rugged)
    reference = search_reference(density, clues, table.num_free, table.is_dense, bounds is None)
    return key, ReferencePath(density, reference, bounds), clues, spent


def _misses_mass(chains: Chains, sample: Weighted) -> Array:
    """Whether the posterior reaches well beyond the range of the draws, along some coordinate."""
    draws = chains.pooled()[0]
    margins = draws.std(axis=0) / 4
    is_below = sample.positions < draws.min(axis=0) - margins
    is_above = sample.positions > draws.max(axis=0) + margins
    shares = jax.nn.softmax(sample.log_weights)[:, None]
    return jnp.max(jnp.sum(shares * (is_below | is_above), axis=0)) > _LIMITS.share_beyond_draws


def _lacks_tails(state: Rounds, overflow: Array) -> Array:
    """Whether the error bar may be far too small. Hurried islands can all miss the same mass."""
    was_hurried = state.run.island_variance > _LIMITS.hurried_variance
    is_unchecked = was_hurried & (state.run.num_walks < _LIMITS.fewest_walks)
    is_thin = ~(state.tally.ess >= _LIMITS.fewest_islands)
    return is_thin | is_unchecked | (overflow > _LIMITS.most_overflow)


@compiled_roughly
def _report(
    state: Rounds, clues: Clues, chains: Chains | None, request: Request, in_copies: Array
) -> tuple[Evidence, Weighted]:
    tally = state.tally
    # Outside the tail the runs have the mass right, and the walks say what share of it that is.
    # They are slow to reach the end of a tail, so all that they add is in the error bar too.
    overflow = state.overflow
    log_z = state.offset + tally.log_mean - jnp.log1p(-overflow)
    stderr, status = assess_error(log_z, jnp.hypot(tally.stderr, overflow))
    failed = state.nan_share > jnp.maximum(stderr, request.stderr)
    is_unsettled = clues.is_rugged & (state.search_ess < _LIMITS.fewest_islands)
    is_unsearched = request.searches and clues.modes is None
    is_unsearched &= state.path.density.dim <= MOST_DIMENSIONS
    lacks_copies = in_copies > jnp.maximum(stderr, request.stderr)
    misleading = repaired = jnp.array(False)
    if chains is not None and request.searches and request.reviews:
        misleading = _misses_mass(chains, state.kept.sample)
        repaired = misleading | (jnp.max(split_r_hat(chains.positions)) > MAX_R_HAT)
    flags = {
        Flag.HEAVY_TAILS: _lacks_tails(state, overflow),
        Flag.ESTIMATES_DISAGREE: state.floor > log_z + 5 * stderr,
        Flag.MISSED_MASS: is_unsettled | is_unsearched | lacks_copies,
        Flag.NAN_DENSITY: failed,
        Flag.RARE_NAN: (state.nan_share > 0) & ~failed,
        Flag.DRAWS_REPAIRED: repaired,
        Flag.BUDGET_SPENT: stderr > request.stderr,
    }
    diagnostics = {
        "ess": tally.ess,
        "num_modes": jnp.int32(0) if clues.modes is None else clues.modes.num_found,
        "num_components": state.path.reference.in_use[:-1].sum(),
        "num_steps": state.kept.num_stages,
        "num_nan": count(state.num_nan),
        "overflow_share": overflow,
        "audit_evaluations": state.spent - state.spent_counting,
        "log_copies": jnp.zeros_like(log_z),
        "draws_misleading": repaired,
    }
    result = Evidence(
        log_z,
        stderr=stderr,
        num_evaluations=count(state.spent),
        status=status | Status.of(flags),
        diagnostics=diagnostics,
        method_names=(NAME,),
    )
    return result, state.kept.sample


def anneal_evidence(
    key: PRNGKeyArray, density: Density, chains: Chains | None, request: Request
) -> tuple[Evidence, Weighted]:
    """The estimate, and weighted draws of the posterior. Any `chains` only shape the reference."""
    dim = density.dim
    table = _Table.of(dim, 0 if chains is None else chains.size, request.searches)
    usual = request.limit or density.default_budget(_LIMITS.usual_evaluations, table.work(dim))
    budget = request.limit or _LIMITS.most_beyond_usual * usual
    widest = _LIMITS.island_size_on_an_accelerator if on_accelerator() else _LIMITS.island_size
    affordable = budget / _LIMITS.evaluations_for_a_particle / (NUM_SCOUTS + NUM_ISLANDS)
    finds_funnels = density.differentiable and 1 < dim <= _LIMITS.most_with_matrices
    sizes = Sizes(
        request.stderr,
        float(budget),
        float(usual),
        island_size=int(np.clip(affordable, 2, widest)),
        finds_funnels=finds_funnels and 50 * cost_of_funnels(dim) < budget,
    )
    key, path, clues, spent = _prepare(key, density, chains, request, table, budget)
    may_lack_copies = request.searches and dim > _LIMITS.few_dimensions
    cost = cost_of_the_check(density, may_lack_copies * _LIMITS.share_for_copies * budget)
    state = run_rounds(key, path, clues, sizes, spent + cost)
    in_copies = missed_share(key, state.path, state.kept, cost) if cost else 0 * state.offset
    return _report(state, clues, chains, request, in_copies)
