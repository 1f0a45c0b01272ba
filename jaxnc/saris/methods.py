"""`Saris` and `RatioImportance` as methods."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PRNGKeyArray

from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, Ratio, as_evidence, credit
from jaxnc.mcmc import Move, TemperedPath
from jaxnc.mcmc.defaults import choose_move
from jaxnc.proposals import fit_gaussian
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_choice, check_positive, option, refuse_ignored
from jaxnc.saris import driver, pilot, sources
from jaxnc.saris.base import UmbrellaMethod


class RatioImportance(UmbrellaMethod):
    """log Σ f0/π − log Σ f1/π over draws from one proposal π (Chen and Shao, 1997).

    With a `Proposal` it is equation 7 of Guédon, Baey and Kuhn. With draws from both targets it
    is RIS-MIXT. Otherwise it is the two-stage scheme: the heating estimates r, and the remaining
    steps sample the proposal at that r. The arguments are those of `Saris`.
    """

    _frozen: ClassVar[bool] = True


class Saris(UmbrellaMethod, EvidenceMethod):
    """Stochastic approximation of ratio importance sampling (Guédon, Baey and Kuhn).

    Its error stays bounded however little the densities overlap, provided that the chains cross
    between them. Each density should have one mode. With `evidence`, the second is a Gaussian.

    Args:
        proposal: "optimal", "mixture", "geometric", `q_path(q)` or your own log π̃(a, b) of
            a = log f0 and b = log(r·f1), for SARIS-EXT; or a normalised `Proposal`, for
            algorithm 1. "auto" is SARIS-MIXT if there are draws of one dimension; otherwise it is
            "optimal", or "mixture" with HMC. With any other, draws only replace the pilot runs.
        exact_sampler: Maps a key and log r to an exact draw from π̃, in place of MCMC.
        move: The local move, with the same default as in `ParallelTempering`.
        jumps: Whether every second step is a jump between the two densities' regions.
        num_steps: Steps of each chain, heating included. By default 10,000, or all the draws.
        num_heating: The steps before averaging begins.
        num_pilot: Steps that find each density's region; 300 in one dimension, and more beyond.
        num_chains: Chains that feed one recursion together.
        initial_log_ratio: By default a pilot estimate, or zero with an `exact_sampler`.
        step_size: A number or an Optax schedule. See `jaxnc.saris.step` for the default.
        target_stderr: Stop early at this standard error (remark 2).
        trace: Whether to keep every iterate, as `diagnostics["trace"]`.
        reference: For `evidence`: a "fitted" Gaussian (remark 4), or an "adaptive" one with
            independent coordinates that follows the chain (remark 11).
    """

    step_size: optax.ScalarOrSchedule | None = option(None)
    target_stderr: float | None = option(None)
    trace: bool = option(False)
    reference: str = option("fitted")

    _frozen: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_positive("target_stderr", self.target_stderr, optional=True)
        if not callable(self.step_size):
            check_positive("step_size", self.step_size, optional=True)
        check_choice("reference", self.reference, ("fitted", "adaptive"))
        if self.reference == "adaptive":
            refuse_ignored(
                self, ("proposal", "exact_sampler", "jumps"), 'with reference="adaptive"'
            )

    def _plan(self, num_steps: int) -> driver.Plan:
        return (
            super()
            ._plan(num_steps)
            ._replace(step_size=self.step_size, target_stderr=self.target_stderr, trace=self.trace)
        )

    def estimate_ratio(
        self,
        key: PRNGKeyArray,
        densities: tuple[Density, Density],
        chains: tuple[Chains, Chains] | None,
    ) -> Ratio:
        refuse_ignored(self, ("reference",), "in log_ratio")
        return super().estimate_ratio(key, densities, chains)

    def _against_adaptive(
        self, key: PRNGKeyArray, density: Density, move: Move, region: pilot.Region
    ) -> Ratio:
        frame = region.frame
        count = len(region.points)
        variances = frame.scale**2 if frame.scale.ndim == 1 else jnp.sum(frame.scale**2, axis=1)
        walkers, _ = TemperedPath(density, None).evaluate(region.points)
        start = jnp.mean(walkers.statistic - frame.log_prob(region.points))
        opening = driver.Opening(
            start, magnitude=jnp.abs(start), num_evaluations=region.num_evaluations + count
        )
        state = (
            walkers.take(jnp.arange(self.num_chains) % count),
            frame.mean,
            variances,
            jnp.full_like(start, count),
            (frame.mean, jnp.sqrt(variances)),
        )
        return self._run(
            key,
            sources.AdaptiveSource(density, move, region.tuning),
            state,
            opening,
            "adaptive reference",
        )

    @compiled
    def estimate(self, key: PRNGKeyArray, density: Density, chains: Chains | None) -> Evidence:
        if self.draws == "unused" or density.discrete:
            raise ValueError(
                "For one constant, Saris makes its own Gaussian reference, so it takes no "
                "Proposal, exact_sampler or discrete target. Use log_ratio with a reference of "
                "your own."
            )
        move_key, pilot_key, reference_key, run_key = jax.random.split(key, 4)
        if chains is not None and self._is_auto and self.reference == "fitted":
            half = chains.positions.shape[1] // 2
            reference = fit_gaussian(chains.between(0, half).pooled()[0])
            points, values, _ = chains.between(half, None).pooled()
            fresh, log_probs = reference.sample_with_log_prob(reference_key, len(points))
            fresh_values, num_nan = density.evaluate(fresh)
            result = self._by_stored_draws(
                run_key,
                values - reference.log_prob(points),
                fresh_values - log_probs,
                jnp.mean(jnp.abs(values)),
            )
            return as_evidence(credit(result, result.method_names[0], len(points), num_nan))
        move = choose_move(move_key, self.move, density)
        region = pilot.locate(pilot_key, density, chains, move, self.num_pilot, density.dim)
        if self.reference == "adaptive":
            return as_evidence(self._against_adaptive(run_key, density, move, region))
        regions = region, pilot.region_of_frame(reference_key, region.frame, move)
        return as_evidence(self._by_markov_chains(run_key, density, region.frame, move, regions))
