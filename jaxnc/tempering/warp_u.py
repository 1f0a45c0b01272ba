"""The Warp-U sampler, section 6 of Wang and Meng."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import Sampler
from jaxnc.core.results import count
from jaxnc.core.samples import Samples
from jaxnc.core.status import Flag, Status, nan_status
from jaxnc.mcmc import Move, MoveInfo, Path, TemperedPath, Tuning, Walkers
from jaxnc.mcmc.adaptation import Tuned, settling_gain, tuned_step
from jaxnc.mcmc.defaults import check_move, choose_move
from jaxnc.numerics import random
from jaxnc.proposals import EM, Mixture
from jaxnc.proposals.base import conform
from jaxnc.runtime.batching import spaced_rows
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import scan_with_progress
from jaxnc.runtime.options import check_count, option, refuse_ignored
from jaxnc.tempering.driver import chunk_length, count_chains
from jaxnc.tempering.report import Run, chain_report, to_samples
from jaxnc.tempering.start import resolve_path, survey_path

# So that a mode of a tenth of the mean weight still gets about ten walkers.
_POPULATION_PER_COMPONENT = 100


class WarpUMove(Move):
    """Whiten by a component drawn from the responsibilities, then colour by one drawn anew.

    The second label follows equation 29, so the move is always accepted; its `acceptance` is
    whether the label changed. It is not irreducible: alternate it with a local move.
    """

    mixture: Mixture

    @property
    def most_evaluations(self) -> int:
        return len(self.mixture.log_weights)

    def step(
        self, key: PRNGKeyArray, path: Path, walkers: Walkers, level: ArrayLike, tuning: Tuning
    ) -> tuple[Walkers, MoveInfo]:
        mixture = self.mixture
        *batch, dim = walkers.position.shape
        label_key, choice_key = jax.random.split(key)
        points = walkers.position.reshape(-1, dim)
        size = len(mixture.means)
        labels = mixture.draw_labels(label_key, points)
        whitened = mixture.whiten(labels, points)
        images = jax.vmap(lambda label: mixture.colour(label, whitened))(jnp.arange(size))
        candidates, is_nan = path.evaluate(images)
        levels = jnp.broadcast_to(level, batch).ravel()
        logs = path.log_density(candidates.parts, levels) + mixture.log_weights[:, None]
        logs -= mixture.log_prob(images.reshape(-1, dim)).reshape(size, -1)
        uniforms = random.uniform(choice_key, labels.shape, points.dtype)
        chosen = random.categorical(uniforms, jax.nn.softmax(logs.T))
        columns = jnp.arange(len(points))
        info = (
            (chosen != labels).astype(points.dtype),
            is_nan.any(axis=0),
            images[is_nan.argmax(axis=0), columns],
        )
        moved, info = jax.tree.map(
            lambda x: x.reshape(*batch, *x.shape[1:]), (candidates.take((chosen, columns)), info)
        )
        return moved, MoveInfo._make((*info, size))


class _Record(NamedTuple):
    walkers: Walkers
    jumped: Array
    accepted: Array
    num_nan: Array
    num_evaluations: Array


class WarpUSampler(Sampler):
    """The Warp-U move, which jumps between a mixture's components, alternated with a local move.

    It visits only modes that the mixture knows. `ParallelTempering` keeps looking for more.

    Args:
        num_components: K, for a mixture that is fitted to a population tempered in warm-up.
        em: How that mixture is fitted.
        mixture: Your own mixture, in flat unconstrained space, in place of a fit.
        move: The local move, with the same default as in `ParallelTempering`.
        num_chains: Independent chains. By default four, if that divides the number of draws.
        num_warmup: Steps that tune the local move, rounded up to whole chunks.
    """

    num_components: int = eqx.field(static=True, default=20)
    em: EM = option(EM(df=6.0, penalty=0.01))
    mixture: Mixture | None = eqx.field(default=None, kw_only=True)
    move: Move | None = eqx.field(default=None, kw_only=True)
    num_chains: int | None = option(None)
    num_warmup: int = option(200)

    def __check_init__(self) -> None:
        check_count("num_components", self.num_components)
        check_count("num_chains", self.num_chains, optional=True)
        check_count("num_warmup", self.num_warmup, 0)
        check_move(self.move)
        if self.mixture is not None:
            refuse_ignored(self, ("num_components", "em"), "when given a mixture")

    @property
    def draws(self) -> str:
        return "unused"

    @compiled
    def _start(self, key: PRNGKeyArray, density: Density, num_chains: int) -> tuple:
        move_key, scout_key, fit_key, run_key = jax.random.split(key, 4)
        move = choose_move(move_key, self.move, density)
        if self.mixture is None:
            kind = resolve_path("auto", density, finite_temperatures=False)
            size = max(_POPULATION_PER_COMPONENT * max(self.num_components, 5), num_chains)
            _, survey = survey_path(scout_key, density, kind, move, population=size)
            found = survey.population.position
            cost = survey.num_evaluations
            mixture = self.em.fit(fit_key, found, self.num_components).mixture
            positions = spaced_rows(found, num_chains)
        else:
            mixture = conform(self.mixture, density.dim, density.dtype)
            cost = jnp.zeros((), float)
            positions = mixture.sample(fit_key, num_chains)
        walkers, _ = TemperedPath(density, None).evaluate(positions)
        return run_key, move, mixture, Tuned.begin(walkers, move), cost + num_chains

    def sample(self, key: PRNGKeyArray, density: Density, num_draws: int) -> Samples:
        num_chains = count_chains(self.num_chains, num_draws)
        key, move, mixture, state, cost = self._start(key, density, num_chains)
        length = chunk_length(num_draws // num_chains)
        warmup = -(-self.num_warmup // length) * length
        _, records = scan_with_progress(
            lambda state, chunk: _run_chunk(
                key, density, move, mixture, state, chunk, length, warmup
            ),
            state,
            -(-(warmup + num_draws // num_chains) // length),
            "Warp-U sampler",
        )
        return to_samples(density, _report(records, warmup, num_draws // num_chains, cost, mixture))


@compiled
def _run_chunk(
    key: PRNGKeyArray,
    density: Density,
    move: Move,
    mixture: Mixture,
    state: Tuned,
    chunk: ArrayLike,
    length: int,
    warmup: int,
) -> tuple[Tuned, _Record]:
    path = TemperedPath(density, None)
    weights = jnp.exp(mixture.log_weights)
    variances = (
        mixture.scales**2 if mixture.scales.ndim == 2 else jnp.sum(mixture.scales**2, axis=2)
    )
    typical_scale = jnp.exp(0.5 * jnp.sum(weights[:, None] * jnp.log(variances), axis=0))

    def step(state: Tuned, index: Array) -> tuple[Tuned, _Record]:
        jump_key, local_key = jax.random.split(jax.random.fold_in(key, index))
        tuning = Tuning(jnp.exp(state.log_step_size), typical_scale)
        walkers, jump = WarpUMove(mixture).step(jump_key, path, state.walkers, 1.0, tuning)
        gain = jnp.where(index < warmup, settling_gain(index), 0.0)
        state = Tuned(
            walkers, state.log_step_size, jnp.zeros(()) + jump.num_evaluations * jump.is_nan.size
        )
        state, local = tuned_step(local_key, path, move, state, 1.0, typical_scale, gain)
        num_nan = jnp.sum(jump.is_nan) + jnp.sum(local.is_nan)
        found = jump.acceptance, local.acceptance, num_nan, state.num_evaluations
        return state, _Record(state.walkers, *found)

    return jax.lax.scan(step, state, chunk * length + jnp.arange(length, dtype=jnp.int32))


@compiled
def _report(records: _Record, warmup: int, num_records: int, cost: Array, mixture: Mixture) -> Run:
    kept = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[warmup : warmup + num_records], records
    )
    walkers, jumps, accepted, num_nan, costs = kept
    chains = Chains(jnp.swapaxes(walkers.position, 0, 1), walkers.statistic.T)
    diagnostics, status = chain_report(chains.positions)
    diagnostics |= {
        "jump_rate": jumps.mean(),
        "move_acceptance": accepted.mean(),
        "num_nan": num_nan.sum(),
    }
    status |= nan_status(num_nan.sum(), costs.sum())
    status |= Status.of({Flag.NOT_CONVERGED: ~jnp.all(jnp.isfinite(chains.log_densities))})
    return Run(chains, status, diagnostics, count(cost + jnp.sum(records.num_evaluations)), mixture)
