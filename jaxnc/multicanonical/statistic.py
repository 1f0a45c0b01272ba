"""The distribution of a scalar statistic, far into its tails."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxnc.core.budget import spendable
from jaxnc.core.density import Density
from jaxnc.core.results import Result, count, warn_if_unreliable, with_flags
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import LogDensity
from jaxnc.draws.admission import admit_target
from jaxnc.draws.source import Given, read_source
from jaxnc.mcmc import Move
from jaxnc.mcmc.user_moves import pin_moves
from jaxnc.multicanonical import cycles
from jaxnc.multicanonical.ensemble import Bins, Ensemble
from jaxnc.multicanonical.evidence import Multicanonical
from jaxnc.multicanonical.levels import Limits, bins_from_tails, find_levels
from jaxnc.numerics.random import check_key
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.options import check_choice, check_count, check_positive, refuse_ignored
from jaxnc.runtime.settings import lenient
from jaxnc.targets.target import Target

# An automatic range reaches this far into a tail that was not asked for.
_OTHER_TAIL = 1e-3


class StatisticDensity(Result):
    """The distribution of y over bins. Each estimate is a logarithm, beside its standard error.

    Attributes:
        edges: The bins' edges; a bin includes its lower edge.
        log_probabilities: log P(y in bin); −∞ for a bin that no walker entered.
        stderr: The error of that, and so of `log_density`.
        log_survival: log P(y ≥ edge), for each edge.
        log_cdf: log P(y < edge), for each edge.
    """

    edges: Float[Array, " bins_plus_1"]
    log_probabilities: Float[Array, " bins"]
    stderr: Float[Array, " bins"]
    log_survival: Float[Array, " bins_plus_1"]
    log_survival_stderr: Float[Array, " bins_plus_1"]
    log_cdf: Float[Array, " bins_plus_1"]
    log_cdf_stderr: Float[Array, " bins_plus_1"]
    num_evaluations: Int[Array, ""] = eqx.field(converter=count)

    _exported: ClassVar[tuple[str, ...]] = (
        "edges", "log_density", "log_probabilities", "stderr", "log_survival",
        "log_survival_stderr", "log_cdf", "log_cdf_stderr", "num_evaluations",
    )  # fmt: skip

    @property
    def centres(self) -> Float[Array, " bins"]:
        """The middle of each bin."""
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2

    @property
    def log_density(self) -> Float[Array, " bins"]:
        """The log of the mean density over each bin."""
        return self.log_probabilities - jnp.log(jnp.diff(self.edges))

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"lower": self.edges[..., :-1], "upper": self.edges[..., 1:]}
        columns |= {
            name: getattr(self, name) for name in ("log_density", "log_probabilities", "stderr")
        }
        return {name: np.ravel(values) for name, values in columns.items()}

    def _headline(self) -> str:
        logs = np.asarray(self.log_density)
        lowest = np.min(logs, where=np.isfinite(logs), initial=np.inf) / math.log(10)
        return (
            f"Density over {logs.shape[-1]} bins from {np.min(self.edges):.4g} to "
            f"{np.max(self.edges):.4g}, down to 1e{lowest:.0f}"
            f"; largest stderr of its log {np.nanmax(self.stderr):.2g}  "
            f"({np.mean(np.asarray(self.num_evaluations)):,.0f} evaluations)"
        )


@compiled
def _start(
    key: PRNGKeyArray,
    density: Density,
    method: Multicanonical,
    sizes: cycles.Sizes,
    bins: int | Array,
    log_masses: tuple[float, float],
    flat: bool,
) -> tuple[Move, cycles.Run, Array]:
    move_key, scout_key, run_key = jax.random.split(key, 3)
    move = cycles.prepare_move(move_key, method.move, density, "statistic_density")
    dtype = density.dtype
    signs = jnp.array([1, -1], density.dtype)
    if isinstance(bins, int):
        limits = jnp.full(2, jnp.inf, dtype), jnp.array(log_masses, dtype)
    else:
        # A first or last edge at the end of the support is never passed; its neighbour will do.
        limits = (signs * bins[jnp.array([-2, 1])]).astype(dtype), jnp.full(2, -jnp.inf, dtype)
    surveys = jax.lax.map(
        lambda way: find_levels(
            way[0], density, move, Limits(way[2], way[3]), way[1],
            population=sizes.population, max_levels=3 if flat else method.max_bins,
            budget=sizes.budget / 4,
        ),
        (jax.random.split(scout_key), signs, *limits),
    )  # fmt: skip
    upper, lower = (jax.tree.map(lambda x, i=i: x[i], surveys) for i in range(2))
    if isinstance(bins, int):
        high, low = (s.levels[s.num_levels - 1] for s in (upper, lower))
        edges = jnp.linspace(-low, high, bins + 1, dtype=dtype)
    else:
        edges = bins.astype(dtype)
    table, walkers = bins_from_tails(edges, upper, lower, sizes.num_walkers)
    if flat:
        zeros = jnp.zeros_like(table.log_theta)
        table = Bins(edges, zeros, zeros, upper.log_step_sizes, upper.scales)
        walkers, _ = Ensemble(density, table).evaluate(
            density.sample_prior(move_key, sizes.num_walkers)
        )
    run = cycles.Run.begin(run_key, table, walkers, sizes, jnp.sum(surveys.num_evaluations))
    return move, run, jnp.all(surveys.finished) | (not isinstance(bins, int))


@compiled
def _report(run: cycles.Run, blocks: cycles.Block, found_range: Array) -> StatisticDensity:
    production, diagnostics, status = cycles.production_report(run, blocks)
    bins = run.bins
    values = production.values.reshape(-1, production.values.shape[-1])
    visits = jax.vmap(lambda v: jnp.bincount(bins.index(v), length=len(bins.log_theta)), 1, 1)(
        values
    )
    logs = bins.log_theta[:, None] + jnp.log(visits.astype(values.dtype))
    share = lambda part: cycles.log_ratio_of_sums(part, jax.nn.logsumexp(logs, axis=0))
    log_probabilities, stderr = share(logs[1:-1])
    missed_end = ~jnp.all(jnp.isfinite(log_probabilities[jnp.array([0, -1])])) | ~found_range
    return StatisticDensity(
        bins.edges,
        log_probabilities,
        stderr,
        *share(jax.lax.cumlogsumexp(logs, reverse=True)[1:]),
        *share(jax.lax.cumlogsumexp(logs)[:-1]),
        run.spent,
        status=status | Status.of({Flag.RANGE_NOT_COVERED: missed_end}),
        diagnostics=diagnostics,
    )


@lenient
def statistic_density(
    key: PRNGKeyArray,
    prior: PyTree,
    statistic: LogDensity,
    *,
    bins: int | ArrayLike = 100,
    tail: str = "upper",
    smallest_probability: float = 1e-26,
    start: str = "scout",
    method: Multicanonical | None = None,
) -> StatisticDensity:
    """The distribution of y = `statistic(x)` for x from `prior`, by multicanonical Monte Carlo.

    Args:
        key: A JAX random key.
        prior: A NumPyro distribution, or a PyTree of them.
        statistic: Maps a point to one number.
        bins: Rising edges; or a number of equal bins, over a range that is found for you.
        tail: Which tail that range follows: "upper", "lower" or "both".
        smallest_probability: The tail probability at which that range ends.
        start: "scout" takes the first weights from a population search of both tails. "flat"
            starts from equal weights, as the paper does; it needs edges.
        method: The budget, the move and the update.
    """
    check_key(key)
    check_choice("tail", tail, ("upper", "lower", "both"))
    check_choice("start", start, ("scout", "flat"))
    check_positive("smallest_probability", smallest_probability)
    method = Multicanonical() if method is None else method
    if isinstance(bins, int):
        check_count("bins", bins, 2)
        if start == "flat":
            raise ValueError('start="flat" does not search for a range. Pass edges as bins.')
    else:
        bins = jnp.asarray(bins, float)
        if (
            bins.ndim != 1
            or len(bins) < 3
            or (not is_traced(bins) and not np.all(np.diff(bins) > 0))
        ):
            raise ValueError("bins must be a number of bins, or at least three rising edges.")
    if start == "flat":
        refuse_ignored(method, ("max_bins",), 'with start="flat"')
    depth = lambda name: math.log(smallest_probability if tail in (name, "both") else _OTHER_TAIL)
    with surface_host_errors():
        key, density, admission = admit_target(
            read_source(key, Target.from_prior(prior, statistic).model, Given(None))
        )
        method = pin_moves(method, density)
        if density.discrete and not method.accepts_discrete:
            raise ValueError(
                "A discrete prior needs your own move: pass "
                "method=Multicanonical(move=jaxnc.mcmc.Metropolis(propose))."
            )
        sizes = cycles.Sizes.plan(
            density,
            method.max_evaluations
            and spendable(method.max_evaluations, density, method.num_walkers or 64),
            method.num_walkers,
            method.num_cycles,
            method.move,
        )
        move, run, found_range = _start(
            key, density, method, sizes, bins, (depth("upper"), depth("lower")), start == "flat"
        )
        run, blocks = cycles.run_cycles(
            density, move, run, sizes, method.update, method.target_stderr
        )
        result = with_flags(_report(run, blocks, found_range), admission.status)
        warn_if_unreliable(result)
    return result
