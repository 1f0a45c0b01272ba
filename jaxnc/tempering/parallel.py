"""Parallel tempering as a sampler."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxnc.core.control import scan_with_progress
from jaxnc.core.density import Density
from jaxnc.core.linalg import safe_cholesky
from jaxnc.core.methods import Sampler
from jaxnc.core.options import check_choice, check_count, check_positive, option, refuse_ignored
from jaxnc.core.samples import Samples
from jaxnc.mcmc import Move, RandomWalk, TemperedPath
from jaxnc.mcmc.hmc import check_move, choose_move
from jaxnc.mcmc.tuning import MAX_DENSE_DIM, unit_scale
from jaxnc.proposals import EM, Proposal
from jaxnc.tempering.driver import RunState, Settings, Start, chunk_length, run_chunk
from jaxnc.tempering.kernel import RUNG_BLOCK, Ladder, TemperingState
from jaxnc.tempering.ladder import Round, ladder_from_survey
from jaxnc.tempering.report import Run, report_run, to_samples
from jaxnc.tempering.start import DEFAULT_SEARCH_SCALE, resolve_path, survey_path
from jaxnc.tempering.swaps import STRATEGIES, Swaps

_DEFAULT_WARMUP = 400
_JUMP_FIT = EM(df=6.0, penalty=0.001, num_restarts=1, max_iterations=10)


def _as_tuple(values: Sequence[float] | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(map(float, values))


class ParallelTempering(Sampler):
    """Ladders of chains from the target to an easy density, which exchange their states.

    By default a population first scouts the path. Warm-up then tunes the rungs, their number and
    their moves in doubling rounds, and everything is frozen before the first draw is kept.

    Args:
        path: The hot end: "prior"; "fitted", a Gaussian fitted after a wide search; a `Proposal`;
            or "powers" of the density. "auto" takes the prior if it is proper, and otherwise
            "fitted", or "powers" for a discrete target or finite `temperatures`.
        move: The local move. By default HMC, or a random walk in up to three dimensions or
            without a gradient.
        swaps: "even-odd"; one of Łącki's strategies "I" to "VI"; or a function `weight(cold, hot)`
            of two `Rung`s, proportional to the probability of proposing that pair.
        num_chains: Independent ladders. By default four, if that divides the number of draws.
        num_rungs: A fixed number of rungs. One gives plain Metropolis–Hastings.
        max_rungs: The most rungs that tuning may choose.
        temperatures: A fixed ladder, rising from 1. The reference itself is `inf`.
        max_temperature: The hot end of a tuned ladder of "powers".
        covariances: With `temperatures`, a fixed random-walk variance or covariance matrix for
            each rung, in unconstrained space.
        init: With `temperatures`, a starting point for each rung, along a leading axis.
        search_scale: How far "fitted" looks for modes: this times max(1, |start|) in each
            unconstrained coordinate.
        num_warmup: Scans of warm-up, rounded up to whole chunks of a 32nd of the run.
        num_moves: Local moves in a scan. By default one for HMC, and the dimension otherwise.
        thinning: Scans for each kept draw.
        population: The size of the scouting population.
        jumps: Whether the cold chains also try draws from a mixture fitted to that population,
            which evens out the weights of the modes far faster than swaps do.
        record_swaps: Whether to keep `swap_history`: the rung that each state came from, for the
            scan before each draw.
        state: The `state` of earlier `Samples` from this target, to continue without warm-up.
    """

    path: str | Proposal = eqx.field(default="auto", kw_only=True)
    move: Move | None = eqx.field(default=None, kw_only=True)
    swaps: Swaps = option("even-odd")
    num_chains: int | None = option(None)
    num_rungs: int | None = option(None)
    max_rungs: int = option(64)
    temperatures: tuple[float, ...] | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_as_tuple
    )
    max_temperature: float = option(1000.0)
    covariances: Array | None = eqx.field(
        default=None, kw_only=True, converter=lambda x: None if x is None else jnp.asarray(x)
    )
    init: PyTree = eqx.field(default=None, kw_only=True)
    search_scale: float = option(DEFAULT_SEARCH_SCALE)
    num_warmup: int = option(_DEFAULT_WARMUP)
    num_moves: int | None = option(None)
    thinning: int = option(1)
    population: int = option(512)
    jumps: bool = option(True)
    record_swaps: bool = option(False)
    state: RunState | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.path, Proposal):
            check_choice("path", self.path, ("auto", "prior", "fitted", "powers"))
        if not callable(self.swaps):
            check_choice("swaps", self.swaps, ("even-odd", *STRATEGIES))
        check_move(self.move)
        for name in ("num_chains", "num_rungs", "num_moves"):
            check_count(name, getattr(self, name), optional=True)
        for name, least in (
            ("max_rungs", RUNG_BLOCK),
            ("num_warmup", 0),
            ("thinning", 1),
            ("population", 16),
        ):
            check_count(name, getattr(self, name), least)
        check_positive("search_scale", self.search_scale)
        check_positive("max_temperature - 1", self.max_temperature - 1)
        if self.temperatures is None:
            refuse_ignored(self, ("covariances", "init"), "unless it is given temperatures")
        else:
            refuse_ignored(
                self, ("num_rungs", "max_rungs", "max_temperature"), "when given temperatures"
            )
            if self.temperatures[:1] != (1.0,) or not np.all(np.diff(self.temperatures) > 0):
                raise ValueError(f"temperatures must rise from 1, not {self.temperatures}.")
        if self.covariances is not None and not isinstance(self.move, RandomWalk | None):
            raise ValueError("covariances are those of a random walk. Leave out move.")
        if self.state is not None and not isinstance(self.state, RunState):
            raise TypeError("state must be the state of Samples that ParallelTempering made.")

    @property
    def draws(self) -> str:
        return "unused"

    @property
    def accepts_discrete(self) -> bool:
        return self.move is not None and self.move.accepts_discrete

    @property
    def _fixed_temperatures(self) -> tuple[float, ...] | None:
        return (1.0,) if self.num_rungs == 1 else self.temperatures

    def _given_ladder(
        self, density: Density, move: Move, temperatures: tuple[float, ...]
    ) -> Ladder:
        count, dim, dtype = len(temperatures), density.dim, density.dtype
        scales = unit_scale(dim, dtype, dim <= MAX_DENSE_DIM and move.target_acceptance is not None)
        scales, log_step = (
            jnp.broadcast_to(scales, (count, *scales.shape)),
            math.log(move.initial_step_size(dim)),
        )
        if self.covariances is not None:
            given, log_step = self.covariances.astype(dtype), 0.0
            if given.shape not in ((count,), (count, dim, dim)):
                raise ValueError(
                    f"covariances must have shape ({count},) or ({count}, {dim}, {dim}), one for "
                    f"each temperature, not {given.shape}."
                )
            scales = (
                safe_cholesky(given)
                if given.ndim == 3
                else jnp.sqrt(given)[:, None] * jnp.ones(dim, dtype)
            )
        betas = jnp.asarray(1 / np.array(temperatures), dtype)
        return Ladder(
            betas, jnp.full(count, log_step, dtype), scales, None, temperatures[-1] == math.inf
        )

    @eqx.filter_jit
    def _start(self, key: PRNGKeyArray, density: Density, num_chains: int) -> Start:
        move_key, start_key, jump_key, run_key = jax.random.split(key, 4)
        move = choose_move(
            move_key, self.move if self.covariances is None else RandomWalk(), density
        )
        temperatures, cost = self._fixed_temperatures, jnp.zeros((), float)
        finite = temperatures is not None and temperatures[-1] < math.inf
        kind = resolve_path(self.path, density, finite_temperatures=finite)
        powers = isinstance(kind, str) and kind == "powers"
        if self.state is not None:
            path, ladder, state = self.state.path(density), self.state.ladder, self.state.state
            if state.walkers.position.shape[2] != density.dim:
                raise ValueError("state comes from a target of another dimension. Leave it out.")
            # Cached densities would be stale if the target's data have changed since.
            state = state._replace(walkers=path.evaluate(state.walkers.position)[0])
        elif temperatures is None or (isinstance(kind, str) and kind == "fitted"):
            path, survey = survey_path(
                start_key, density, kind, move,
                population=max(self.population, num_chains), num_kept=num_chains,
                search_scale=self.search_scale, hottest_beta=powers / self.max_temperature,
            )  # fmt: skip
            slots = (
                len(temperatures or ())
                or self.num_rungs
                or self.max_rungs // RUNG_BLOCK * RUNG_BLOCK
            )
            ladder, walkers = ladder_from_survey(
                survey, slots, not (temperatures or self.num_rungs), not powers
            )
            ladder = (
                ladder if temperatures is None else self._given_ladder(density, move, temperatures)
            )
            if self.jumps and not density.discrete and density.dim <= MAX_DENSE_DIM:
                found = survey.population.position
                mixture = _JUMP_FIT.fit(jump_key, found, max(1, len(found) // 16)).mixture
                ladder = dataclasses.replace(ladder, jumps=mixture)
            state = TemperingState(walkers, jnp.zeros((slots, num_chains), bool), jnp.int32(0))
            cost = survey.num_evaluations
        else:
            if powers and not finite:
                raise ValueError('An infinite temperature needs a reference. Change path="powers".')
            path, ladder = (
                TemperedPath(density, None if powers else kind),
                self._given_ladder(density, move, temperatures),
            )
            state = TemperingState.init(
                path, self._first_positions(start_key, density, len(temperatures), num_chains)
            )
            cost += state.descending.size
        from_prior = isinstance(path.reference, str)
        run = RunState(state, ladder, None if from_prior else path.reference, from_prior)  # type: ignore[arg-type]
        return Start(run_key, move, run, Round.begin(ladder, state.walkers), cost)

    def _first_positions(
        self, key: PRNGKeyArray, density: Density, rungs: int, chains: int
    ) -> Array:
        shape = (rungs, chains, density.dim)
        if self.init is not None:
            points = jax.tree.map(jnp.asarray, self.init)
            if any(leaf.shape[:1] != (rungs,) for leaf in jax.tree.leaves(points)):
                raise ValueError(f"init needs a leading axis of length {rungs}, one point a rung.")
            return jnp.broadcast_to(jax.vmap(density.unconstrain)(points)[:, None], shape)
        if density.has_prior:
            return density.sample_prior(key, rungs * chains).reshape(shape)
        return jnp.broadcast_to(density.start(), shape)

    def chains_for(self, num_draws: int) -> int:
        """The number of ladders that share `num_draws` draws."""
        if self.state is not None:
            return self.state.state.descending.shape[1]
        return self.num_chains or math.gcd(num_draws, 4)

    def start(self, key: PRNGKeyArray, density: Density, num_draws: int) -> Start:
        """Set up a run of `num_draws` draws."""
        num_chains = self.chains_for(num_draws)
        if num_draws % num_chains or num_draws < 4 * num_chains:
            raise ValueError(
                f"num_draws must be a multiple of the {num_chains} chains, and at least "
                f"{4 * num_chains}; it is {num_draws}."
            )
        return self._start(key, density, num_chains)

    def run(
        self, start: Start, density: Density, num_draws: int, thinning: Any, *, warm_up: bool
    ) -> Run:
        """Sample in unconstrained space. `thinning` may be traced."""
        num_records = num_draws // self.chains_for(num_draws)
        length = chunk_length(num_records)
        warm_chunks = warm_up * -(-self.num_warmup // (self.thinning * length))
        sweep = 1 if self.covariances is not None else start.move.sweep_length(density.dim)
        settings = Settings(
            start.move,
            self.swaps,
            self.num_moves or sweep,
            thinning,
            length,
            tune_steps=self.covariances is None,
            tune_ladder=self._fixed_temperatures is None,
            record_swaps=self.record_swaps,
        )
        warmup = np.int32(warm_chunks * length)
        (state, _), tallies = scan_with_progress(
            lambda carry, chunk: run_chunk(start.key, density, settings, carry, chunk, warmup),
            (start.state, start.first_round),
            warm_chunks + -(-num_records // length),
            "tempering",
        )
        return report_run(density, state, tallies, warm_chunks, num_records, start.num_evaluations)

    def run_afresh(self, key: PRNGKeyArray, density: Density, num_draws: int) -> Run:
        """`start` and `run` with this sampler's own settings."""
        start = self.start(key, density, num_draws)
        return self.run(start, density, num_draws, self.thinning, warm_up=self.state is None)

    def sample(self, key: PRNGKeyArray, density: Density, num_draws: int) -> Samples:
        return to_samples(density, self.run_afresh(key, density, num_draws))
