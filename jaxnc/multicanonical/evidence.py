"""The evidence from a multicanonical run over the log likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, warn_if_unreliable
from jaxnc.core.status import Flag, Status, assess_error, budget_status
from jaxnc.mcmc import Move
from jaxnc.mcmc.defaults import check_move
from jaxnc.mcmc.moves import MovesItself
from jaxnc.mcmc.paths import tempered
from jaxnc.multicanonical import cycles
from jaxnc.multicanonical.levels import (
    Limits,
    bins_from_levels,
    drop_negligible_levels,
    find_levels,
    spread_walkers,
)
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_choice, check_count, check_positive, option

# The scout means to leave under 1% of Z in the open top bin. If far more is there, the scout
# stopped short, and the bin's upper part may hold several times what the walkers saw.
_MAX_TOP_SHARE = 0.05


class Reweighting(eqx.Module):
    """The production run's log likelihoods, with the weights that turn them into prior draws."""

    log_likelihoods: Float[Array, "records walkers"]
    log_weights: Float[Array, "records walkers"]
    top_edge: Float[Array, ""]

    @compiled
    def at(self, beta: ArrayLike) -> tuple[Array, Array, Array, Status]:
        """log Z(β), its error, the top bin's share of it, and the verdict."""
        powers = tempered(beta, self.log_likelihoods)
        logs = self.log_weights + powers
        in_top = self.log_likelihoods >= self.top_edge
        log_z, stderr = cycles.log_ratio_of_sums(
            jax.nn.logsumexp(logs, axis=0), jax.nn.logsumexp(self.log_weights, axis=0)
        )
        top_share = jnp.sum(jax.nn.softmax(logs, axis=None), where=in_top)
        piled_up = (top_share > _MAX_TOP_SHARE) & (jnp.std(powers, where=in_top) > 0.5)
        stderr, status = assess_error(log_z, stderr)
        return log_z, stderr, top_share, status | Status.of({Flag.RANGE_NOT_COVERED: piled_up})


class MulticanonicalEvidence(Evidence):
    """An `Evidence` that also knows other temperatures and the posterior.

    Attributes:
        draws: Weighted posterior draws, in the model's own space.
        log_weights: Their normalised log weights.
    """

    draws: PyTree = eqx.field(kw_only=True)
    log_weights: Float[Array, " draws"] = eqx.field(kw_only=True)
    reweighting: Reweighting = eqx.field(kw_only=True)

    def log_z_at(self, beta: ArrayLike) -> Evidence:
        """log ∫ prior·likelihood^β for one β ≥ 0. Above 1, the run may not reach far enough."""
        beta = jnp.asarray(beta, self.log_z.dtype)
        if beta.ndim or self.log_z.ndim:
            raise ValueError("log_z_at takes one β and one run. Use jax.vmap for more.")
        log_z, stderr, top_share, status = self.reweighting.at(beta)
        result = Evidence(
            log_z,
            stderr=stderr,
            num_evaluations=self.num_evaluations,
            status=self.status | status,
            diagnostics={"top_share": top_share},
            method_names=self.method_names,
        )
        warn_if_unreliable(result)
        return result


class Multicanonical(MovesItself, EvidenceMethod):
    """Walk evenly over all levels of the log likelihood, then reweight (Xiong and Li).

    It needs a prior and no gradient. A scout finds bins that each halve the prior mass, cycles
    learn their weights, and only a final run with frozen weights enters the estimate.

    Args:
        target_stderr: The standard error to aim for.
        max_evaluations: The budget. By default 100 million, and less for a costly target.
        move: By default a random walk, or Crank–Nicolson for a Gaussian prior of more than 16
            dimensions. A discrete target needs your own.
        update: "pooled" learns from all the cycles; "last" is the paper's update 2.9.
        num_cycles: The number of learning cycles.
        num_walkers: By default up to 64, and fewer for a small budget.
        max_bins: The most bins. The posterior may lie up to 0.69 × this many nats into the prior.
    """

    target_stderr: float = option(0.03)
    max_evaluations: int | None = option(None)
    move: Move | None = eqx.field(default=None, kw_only=True)
    update: str = option("pooled")
    num_cycles: int = option(10)
    num_walkers: int | None = option(None)
    max_bins: int = option(512)

    def __check_init__(self) -> None:
        check_positive("target_stderr", self.target_stderr)
        check_count("max_evaluations", self.max_evaluations, 5000, optional=True)
        check_move(self.move)
        check_choice("update", self.update, ("pooled", "last"))
        check_count("num_cycles", self.num_cycles)
        check_count("num_walkers", self.num_walkers, 4, optional=True)
        check_count("max_bins", self.max_bins, 4)

    @compiled
    def _start(
        self, key: PRNGKeyArray, density: Density, sizes: cycles.Sizes
    ) -> tuple[Move, cycles.Run, Array]:
        move_key, scout_key, run_key = jax.random.split(key, 3)
        move = cycles.prepare_move(move_key, self.move, density, "Multicanonical")
        survey = find_levels(
            scout_key, density, move, Limits(evidence=True), 1.0,
            population=sizes.population, max_levels=self.max_bins, budget=sizes.budget / 3,
        )  # fmt: skip
        survey = drop_negligible_levels(survey)
        walkers = spread_walkers(survey.kept, 0, survey.num_levels, sizes.num_walkers)
        run = cycles.Run.begin(
            run_key, bins_from_levels(survey), walkers, sizes, survey.num_evaluations
        )
        return move, run, survey.finished

    @compiled
    def _report(
        self, density: Density, run: cycles.Run, blocks: cycles.Block, found_top: Array
    ) -> MulticanonicalEvidence:
        production, diagnostics, status = cycles.production_report(run, blocks)
        values = production.values.reshape(-1, production.values.shape[-1])
        bins = run.bins
        top_edge = jnp.max(bins.edges, where=jnp.isfinite(bins.edges), initial=-jnp.inf)
        reweighting = Reweighting(values, bins.log_theta[bins.index(values)], top_edge)
        log_z, stderr, top_share, verdict = reweighting.at(1.0)
        exhausted = run.spent > 0.9 * self._sizes(density).budget
        status |= budget_status(stderr, self.target_stderr, exhausted)
        status |= Status.of({Flag.RANGE_NOT_COVERED: ~found_top})
        log_weights = jnp.repeat(production.log_draw_weight, production.draws.shape[1])
        log_probabilities = jax.nn.log_softmax(
            bins.log_theta + jnp.log(diagnostics["histograms"][-1])
        )
        return MulticanonicalEvidence(
            log_z,
            stderr=stderr,
            num_evaluations=run.spent,
            status=status | verdict,
            diagnostics=diagnostics
            | {"top_share": top_share, "log_bin_probabilities": log_probabilities},
            method_names=("Multicanonical",),
            draws=density.map(density.constrain, production.draws.reshape(-1, density.dim)),
            log_weights=jax.nn.log_softmax(log_weights),
            reweighting=reweighting,
        )

    def _sizes(self, density: Density) -> cycles.Sizes:
        return cycles.Sizes.plan(
            density, self.max_evaluations, self.num_walkers, self.num_cycles, self.move
        )

    def estimate(self, key: PRNGKeyArray, density: Density, chains: Chains | None) -> Evidence:
        return self._estimate_with_sample(key, density, chains)[0]

    def _estimate_with_sample(
        self, key: PRNGKeyArray, density: Density, chains: Chains | None
    ) -> tuple[Evidence, Weighted | None]:
        sizes = self._sizes(density)
        move, run, found_top = self._start(key, density, sizes)
        run, blocks = cycles.run_cycles(density, move, run, sizes, self.update, self.target_stderr)
        result = self._report(density, run, blocks, found_top)
        positions = blocks.draws[-cycles.NUM_BLOCKS :].reshape(-1, density.dim)
        return result, Weighted(positions, result.log_weights)
