"""What `Saris` and `RatioImportance` share: choosing a source of draws, and starting on it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import RatioMethod
from jaxnc.core.results import Ratio, count, credit
from jaxnc.core.status import MIN_OVERLAP, Flag, Status, assess_error
from jaxnc.core.types import Point
from jaxnc.mcmc import HMC, Move
from jaxnc.mcmc.defaults import check_move, choose_move
from jaxnc.numerics.autocorrelation import variance_of_mean
from jaxnc.numerics.random import key_shape
from jaxnc.numerics.solver import solve_bridge
from jaxnc.proposals import Proposal
from jaxnc.proposals.base import conform
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_choice, check_count, option, refuse_ignored
from jaxnc.runtime.programs import Program
from jaxnc.saris import driver, pilot, sources, umbrellas
from jaxnc.saris.markov import markov_source

# The length of the runs in Guédon, Baey and Kuhn.
_DEFAULT_STEPS = 10_000
# The scale only has to be right to within a factor of a few.
_DRAWS_FOR_SCALE = 256
# Closer than this, |f0 − r·f1| is mostly rounding, and the mixture's variance is tiny anyway.
_NEARLY_PROPORTIONAL = 1e-3


class UmbrellaMethod(RatioMethod):
    """A ratio from one proposal that covers both densities. See `Saris` for the options."""

    proposal: str | umbrellas.Umbrella | Proposal = "auto"
    exact_sampler: Callable[[PRNGKeyArray, Array], Point] | None = eqx.field(
        default=None, kw_only=True
    )
    move: Move | None = eqx.field(default=None, kw_only=True)
    jumps: bool = option(True)
    num_steps: int | None = option(None)
    num_heating: int = option(300)
    num_pilot: int | None = option(None)
    num_chains: int = option(1)
    initial_log_ratio: ArrayLike | None = eqx.field(default=None, kw_only=True)

    _frozen: ClassVar[bool]

    def __check_init__(self) -> None:
        if not callable(self.proposal) and not isinstance(self.proposal, Proposal):
            check_choice("proposal", self.proposal, ("auto", *umbrellas.NAMED))
        check_move(self.move)
        check_count("num_heating", self.num_heating, 0)
        check_count("num_steps", self.num_steps, self.num_heating + 50, optional=True)
        check_count("num_pilot", self.num_pilot, 12, optional=True)
        check_count("num_chains", self.num_chains)
        if isinstance(self.proposal, Proposal):
            refuse_ignored(
                self, ("exact_sampler", "move", "jumps", "num_pilot"), "when given a Proposal"
            )
        elif self.exact_sampler is not None:
            refuse_ignored(self, ("move", "jumps", "num_pilot"), "when given an exact sampler")

    @property
    def draws(self) -> str:
        return (
            "unused"
            if self.exact_sampler is not None or isinstance(self.proposal, Proposal)
            else "optional"
        )

    @property
    def accepts_discrete(self) -> bool:
        return self.exact_sampler is not None or (
            self.move is not None and self.move.accepts_discrete
        )

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.proposal, str) and self.proposal == "auto"

    def _plan(self, num_steps: int) -> driver.Plan:
        return driver.Plan(num_steps, min(self.num_heating, num_steps // 4), frozen=self._frozen)

    def _run(
        self,
        key: PRNGKeyArray,
        source: sources.Source,
        state: PyTree,
        opening: driver.Opening,
        name: str,
        steps: int = _DEFAULT_STEPS,
    ) -> Ratio:
        if self.initial_log_ratio is not None:
            opening = opening._replace(
                log_ratio=jnp.asarray(self.initial_log_ratio, opening.log_ratio.dtype)
            )
        plan = self._plan(self.num_steps or steps)
        return driver.run(key, source, state, opening, plan, f"{type(self).__name__}: {name}")

    def _umbrella(self, move: Move | None) -> tuple[umbrellas.Umbrella, str]:
        # HMC cannot cross the zero of the optimal proposal.
        best = "mixture" if isinstance(move, HMC) else "optimal"
        chosen: Any = best if self._is_auto else self.proposal
        if isinstance(chosen, str):
            return umbrellas.NAMED[chosen], f"{chosen} proposal"
        return chosen, "own proposal"

    def _by_markov_chains(
        self,
        key: PRNGKeyArray,
        density: Density,
        other: Any,
        move: Move,
        regions: tuple[pilot.Region, pilot.Region],
    ) -> Ratio:
        umbrella, name = self._umbrella(move)
        opening, distance = pilot.open_from_regions(
            sources.Pair(density, other, umbrella), regions, density.discrete
        )
        if umbrella is umbrellas.NAMED["optimal"]:
            proportional = distance < _NEARLY_PROPORTIONAL
            umbrella = umbrellas.Blend(proportional.astype(density.dtype))
            opening = opening._replace(gain=jnp.where(proportional, 1.0, distance))
        pair = sources.Pair(density, other, umbrella)
        frames = (
            (regions[0].frame, regions[1].frame) if self.jumps and not density.discrete else None
        )
        tunings = regions[0].tuning, regions[1].tuning
        source = markov_source(pair, move, tunings, frames, self.num_chains)
        starts = jnp.stack([region.points for region in regions], axis=1).reshape(-1, pair.dim)
        walkers, _ = pair.evaluate(starts[jnp.arange(self.num_chains) % len(starts)])
        return self._run(key, source, walkers, opening, name)

    def _by_independent_draws(self, key: PRNGKeyArray, density: Density, other: Density) -> Ratio:
        scale_key, run_key = jax.random.split(key)
        if not isinstance(self.proposal, Proposal):
            assert self.exact_sampler is not None
            umbrella, name = self._umbrella(None)
            source = sources.ExactSource(
                sources.Pair(density, other, umbrella), self.exact_sampler, self.num_chains
            )
            return self._run(
                run_key, source, None, driver.Opening(jnp.zeros((), density.dtype)), name
            )
        pair = sources.Pair(density, other, umbrellas.NAMED["mixture"])
        proposal = conform(self.proposal, pair.dim, density.dtype)
        points, log_probs = proposal.sample_with_log_prob(scale_key, _DRAWS_FOR_SCALE)
        first, second = (
            jax.nn.logsumexp(part - log_probs) for part in pair.evaluate(points)[0].parts
        )
        given = sources.ProposalSource(
            pair, proposal, first - math.log(_DRAWS_FOR_SCALE), self.num_chains
        )
        opening = driver.Opening(
            first - second, 0.5, magnitude=jnp.abs(first), num_evaluations=2 * _DRAWS_FOR_SCALE
        )
        return self._run(run_key, given, None, opening, "given proposal")

    def _by_stored_draws(
        self, key: PRNGKeyArray, first: Array, second: Array, magnitude: Array
    ) -> Ratio:
        refuse_ignored(
            self, ("move", "jumps", "num_pilot", "num_chains"), "when it only mixes given draws"
        )
        most = 2 * min(len(first), len(second))
        if (self.num_steps or 0) > most:
            raise ValueError(f"num_steps is {self.num_steps}, but the draws last for only {most}.")
        source = sources.StoredSource.interleave(key, first, second, self.num_steps or most)
        if self._frozen:
            return _mixture_importance(source.differences, magnitude)
        return self._run(
            key,
            source,
            None,
            pilot.open_from_differences(first, second, magnitude, 0),
            "mixed draws",
            most,
        )

    def estimate_ratio(
        self,
        key: PRNGKeyArray,
        densities: tuple[Density, Density],
        chains: tuple[Chains, Chains] | None,
    ) -> Ratio:
        method = self
        if self.exact_sampler is not None:
            call = Program.trace(self.exact_sampler, key_shape(), np.zeros((), densities[0].dtype))
            method = dataclasses.replace(self, exact_sampler=call)
        return method._estimate_ratio(key, densities, chains)

    @compiled
    def _estimate_ratio(
        self,
        key: PRNGKeyArray,
        densities: tuple[Density, Density],
        chains: tuple[Chains, Chains] | None,
    ) -> Ratio:
        move_key, first_key, second_key, run_key = jax.random.split(key, 4)
        if self.draws == "unused":
            return self._by_independent_draws(run_key, *densities)
        dim = max(each.dim for each in densities)
        if chains is not None and self._is_auto and densities[0].dim == densities[1].dim:
            (points0, own0, _), (points1, own1, _) = (each.pooled() for each in chains)
            other0, nan0 = densities[1].evaluate(points0)
            other1, nan1 = densities[0].evaluate(points1)
            result = self._by_stored_draws(
                run_key, own0 - other0, other1 - own1, jnp.mean(jnp.abs(own0))
            )
            return credit(result, result.method_names[0], len(own0) + len(own1), nan0 + nan1)
        if (
            self.move is not None
            and self.move.accepts_discrete
            and densities[0].layout != densities[1].layout
        ):
            raise ValueError(
                "Your own move needs two targets whose points have one shape and type."
            )
        roughest = min(densities, key=lambda each: (each.differentiable, -each.dim))
        move = choose_move(move_key, self.move, roughest)
        first, second = (
            pilot.locate(key, density, draws, move, self.num_pilot, dim)
            for key, density, draws in zip(
                (first_key, second_key), densities, chains or (None, None), strict=True
            )
        )
        return self._by_markov_chains(run_key, *densities, move, (first, second))


def _mixture_importance(differences: Array, magnitude: Array) -> Ratio:
    """RIS-MIXT: the root of Σ tanh((d − log r)/2), which is a bridge between any two halves."""
    half = len(differences) // 2
    root, _ = solve_bridge(differences[:half], differences[half : 2 * half])
    draw = sources.mixture_draw(differences, root)
    error = jnp.sqrt(variance_of_mean(draw.increment[None])) / jnp.mean(draw.slope)
    stderr, status = assess_error(root, error, magnitude)
    status |= Status.of({Flag.LOW_OVERLAP: ~(jnp.sum(draw.slope) >= MIN_OVERLAP)})
    return Ratio(
        root,
        stderr=stderr,
        num_evaluations=count(0),
        status=status,
        method_names=("RatioImportance: mixed draws",),
    )
