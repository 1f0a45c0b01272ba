"""From the tallies of a run to its draws, its diagnostics and its own estimates of log Z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxnc.core.chains import MAX_R_HAT, Chains
from jaxnc.core.density import Density
from jaxnc.core.results import count
from jaxnc.core.samples import Samples
from jaxnc.core.status import Flag, Status, nan_status
from jaxnc.core.types import Diagnostics
from jaxnc.numerics.autocorrelation import autocorrelation_time, split_r_hat, variance_of_mean
from jaxnc.runtime.compiling import compiled, compiled_roughly
from jaxnc.tempering.driver import RunState, Tally
from jaxnc.tempering.kernel import Ladder

# With fewer, the weight of a mode rests on a handful of arrivals.
MIN_ROUND_TRIPS = 12


class Run(NamedTuple):
    """A finished run, with its draws still in unconstrained space."""

    chains: Chains
    status: Status
    diagnostics: Diagnostics
    num_evaluations: Array
    state: PyTree


def chain_report(positions: Float[Array, "chains draws dim"]) -> tuple[dict[str, Array], Status]:
    """R-hat and the effective sample size of each unconstrained coordinate."""
    times = jax.lax.map(autocorrelation_time, jnp.moveaxis(positions, 2, 0))
    r_hat = split_r_hat(positions)
    diagnostics = {"r_hat": r_hat, "ess": positions[..., 0].size / times}
    return diagnostics, Status.of({Flag.CHAINS_DISAGREE: jnp.any(r_hat > MAX_R_HAT)})


@compiled
def to_samples(density: Density, run: Run) -> Samples:
    """The draws of a run in the model's own space."""
    draws = density.map(density.constrain, run.chains.pooled()[0])
    return Samples(
        draws,
        num_chains=len(run.chains.positions),
        num_evaluations=run.num_evaluations,
        status=run.status,
        diagnostics=run.diagnostics,
        state=run.state,
    )


def _evidence_estimates(ladder: Ladder, tallies: Tally) -> dict[str, Array]:
    """Stepping stones and thermodynamic integration; errors come from each chain's chunk means."""
    in_use = jnp.arange(1, len(ladder.betas)) < ladder.num_rungs
    widths = jnp.where(in_use, ladder.betas[:-1] - ladder.betas[1:], 0.0)
    error = lambda terms: jnp.sqrt(
        variance_of_mean(jnp.sum(terms, axis=1, where=in_use[:, None]).T)
    )

    log_stones = jax.nn.logsumexp(tallies.log_stones, axis=(0, 2)) - jnp.log(
        tallies.log_stones[:, 0].size
    )
    shares = tallies.finite_shares
    mass = jnp.mean(shares, axis=(0, 2))
    average = lambda values: jnp.mean(shares * values, axis=(0, 2)) / mass
    means = average(tallies.ratio_means)
    deviations = tallies.ratio_means - means[:, None]
    variances = average(tallies.ratio_variances + deviations**2)
    # The trapezoid rule, corrected with the slope d(mean)/dβ, which is the variance.
    corrections = widths**2 * (variances[:-1] - variances[1:]) / 12
    areas = widths * (means[:-1] + means[1:]) / 2 - corrections
    influences = shares * deviations / mass[:, None]
    return {
        "stepping_stone_log_z": jnp.sum(log_stones, where=in_use),
        "stepping_stone_stderr": error(jnp.exp(tallies.log_stones - log_stones[:, None])),
        "thermodynamic_log_z": jnp.sum(areas, where=in_use) + jnp.log(mass[ladder.num_rungs - 1]),
        "thermodynamic_correction": jnp.sum(corrections, where=in_use),
        "thermodynamic_stderr": error(
            widths[:, None] * (influences[:, :-1] + influences[:, 1:]) / 2
        ),
    }


@compiled_roughly
def report_run(
    density: Density,
    run: RunState,
    tallies: Tally,
    warm_chunks: int,
    num_records: int,
    cost: ArrayLike,
) -> Run:
    """Summarise the chunks after the warm-up, in which nothing adapted."""
    total_cost = cost + jnp.sum(tallies.counts["num_evaluations"])
    tallies = jax.tree.map(lambda x: x[warm_chunks:], tallies)
    records = lambda x: x.reshape(-1, *x.shape[2:])[:num_records]
    chains = Chains(
        *(jnp.swapaxes(records(x), 0, 1) for x in (tallies.positions, tallies.log_densities))
    )
    ladder = run.ladder
    counts = jax.tree.map(lambda x: jnp.sum(x, axis=0, dtype=x.dtype), tallies.counts)
    in_use = jnp.arange(len(ladder.betas)) < ladder.num_rungs
    rejections = jnp.where(in_use[1:], jnp.mean(tallies.rejections, axis=0), jnp.nan)
    example = density.constrain(tallies.nan_example[jnp.argmax(tallies.counts["num_nan"])])

    diagnostics: Diagnostics
    diagnostics, status = chain_report(chains.positions)
    diagnostics |= {
        "num_rungs": jnp.asarray(ladder.num_rungs),
        "betas": jnp.where(in_use, ladder.betas, jnp.nan),
        "move_acceptance": jnp.where(
            in_use, counts["moves_accepted"] / counts["num_scans"], jnp.nan
        ),
        "swap_acceptance": counts["swaps_accepted"] / counts["swaps_proposed"],
        "neighbour_acceptance": 1 - rejections,
        "barrier": jnp.nansum(rejections),
        "round_trips": counts["round_trips"],
        "num_nan": counts["num_nan"],
        "evaluations_after_warmup": counts["num_evaluations"],
        "nan_example": jax.tree.map(
            lambda x: jnp.where(counts["num_nan"] > 0, x, jnp.nan), example
        ),
    }
    if tallies.swap_history is not None:
        diagnostics["swap_history"] = records(tallies.swap_history)
    if ladder.reaches_reference:
        diagnostics |= _evidence_estimates(ladder, tallies)
    status |= nan_status(counts["num_nan"], counts["num_evaluations"])
    status |= Status.of(
        {
            Flag.FEW_ROUND_TRIPS: counts["round_trips"] < MIN_ROUND_TRIPS * (len(in_use) > 1),
            Flag.NOT_CONVERGED: ~jnp.all(jnp.isfinite(chains.log_densities)),
        }
    )
    return Run(chains, status, diagnostics, count(total_cost), run)
