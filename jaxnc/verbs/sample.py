"""Draws from a target."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.batch.calls import Call, answer
from jaxnc.auto.method import Auto
from jaxnc.auto.plan import Plan
from jaxnc.auto.planner.pool import shares_of
from jaxnc.core.evaluator import Part
from jaxnc.core.methods import EvidenceMethod, Sampler
from jaxnc.core.results import Evidence, warn_if_unreliable
from jaxnc.core.samples import Samples
from jaxnc.core.types import Point, Rows, TargetLike
from jaxnc.draws.source import Given, Source, is_empty, read_source
from jaxnc.intake.normalising import normalised
from jaxnc.intake.reading import read
from jaxnc.mcmc.user_moves import pin_moves
from jaxnc.numerics.arrays import namespace
from jaxnc.numerics.random import check_key
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.executables import Batched
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.options import check_count
from jaxnc.runtime.programs import Program
from jaxnc.runtime.settings import lenient
from jaxnc.targets.functions import with_usable_arguments
from jaxnc.targets.models import Model
from jaxnc.targets.target import as_target
from jaxnc.tempering import ParallelTempering
from jaxnc.verbs.rounding import with_enough_digits
from jaxnc.verbs.running import admit, check_method, conclude, estimate_from

_ROWS_AT_ONCE = 256
# With so many effective draws for each that is resampled, few are repeated.
_OVERSAMPLING = 4


def _sites(part: Part, positions: Array) -> Point:
    return jax.vmap(lambda x: part.program.inline(part.layout.unravel(x), quiet=True))(positions)


def _with_draws(
    num_draws: int, method: EvidenceMethod, sources: Sequence[Source], sites: Program
) -> Evidence:
    """Copies of a draw stay side by side, where they show as autocorrelation."""
    source = sources[0]
    result, _, sample = estimate_from(source, method, True, _OVERSAMPLING * num_draws)
    if sample is None:
        raise ValueError(
            f"{type(method).__name__} makes no draws here. Leave method out, or raise its limit."
        )
    part = Part(sites, source.layout)
    sample = sample if is_traced(sample, sites) else jax.device_get(sample)
    xp = namespace(sample.log_weights)
    sums = xp.cumsum(shares_of(sample.log_weights))
    rows = xp.searchsorted(sums, (np.arange(num_draws) + 0.5) / num_draws * sums[-1])
    positions: Rows = sample.positions[xp.minimum(rows, len(sums) - 1)]
    if is_traced(positions, sites):
        draws = _sites(part, positions)
    else:
        dtype = source.layout.dtype
        shape = jax.ShapeDtypeStruct((_ROWS_AT_ONCE, positions.shape[1]), dtype)
        found = Batched(_sites, part, shape, rough=True).map(positions)
        draws = jax.tree.map(lambda x, like: x.astype(like.dtype), found, sites.results)
    return dataclasses.replace(result, diagnostics=result.diagnostics | {"draws": draws})


def evidence_and_draws(
    key: PRNGKeyArray, model: Model, num_draws: int, method: EvidenceMethod
) -> tuple[Evidence, Point]:
    """The estimate, and draws of all sites from the same run. A batch can take the call over."""

    def estimate(dtype: np.dtype | None) -> Evidence:
        current = normalised(model)
        source = read_source(key, current, Given(None), None, dtype)
        cuts = current.traits.cuts

        def sites(model: Model, free: Point) -> Point:
            found = model.sites_at(free)
            return {name: x for name, x in found.items() if name not in cuts} if cuts else found

        trace = lambda model: Program.trace(functools.partial(sites, model), source.layout.free)
        run = functools.partial(_with_draws, num_draws)
        return answer(Call(run, method, [source], (with_usable_arguments(trace, current),)))

    result = with_enough_digits(estimate)
    diagnostics = dict(result.diagnostics)
    draws = diagnostics.pop("draws")
    return dataclasses.replace(result, diagnostics=diagnostics), draws


def as_samples(result: Evidence, draws: Point) -> Samples:
    """The draws with their evidence, whose doubts are theirs too."""
    return Samples(
        draws,
        num_chains=1,
        num_evaluations=result.num_evaluations,
        status=result.status,
        notes=result.notes,
        evidence=result,
    )


def _by_sampler(method: Sampler, source: Source, num_draws: int) -> Samples:
    key, density, _, admission, *_ = admit(source, method)
    return conclude(pin_moves(method, density).sample(key, density, num_draws), admission, (), ())


@lenient
def sample(
    key: PRNGKeyArray,
    target: TargetLike,
    *,
    num_draws: int,
    method: Sampler | Auto | Plan | None = None,
) -> Samples:
    """Draw from a target that may have many modes. `evidence` accepts the result as its draws.

    By default they are those behind the default estimate, which comes with them as `evidence`.
    They hold deterministic sites too. It works in `replicate`, `jit` and `vmap`.

    Args:
        key: A JAX random key.
        target: A `Target` with a prior or an `init`.
        num_draws: The number of draws, in all chains together.
        method: By default `Auto()`, or `ParallelTempering()` if the points hold integers.

    Examples:
        >>> import jaxnc, numpyro.distributions as dist
        >>> target = jaxnc.Target.from_prior({"rate": dist.Exponential()}, lambda x: -x["rate"])
        >>> samples = sample(jax.random.key(0), target, num_draws=4000)
        >>> round(samples.summary()["rate"]["mean"], 1), round(float(samples.evidence.log_z), 1)
        (0.5, -0.7)
    """
    check_key(key)
    check_count("num_draws", num_draws)
    model = as_target(target).model
    if method is None:
        leaves = jax.tree.leaves(model.current().example())
        is_discrete = any(not jnp.issubdtype(x.dtype, jnp.floating) for x in leaves)
        method = ParallelTempering() if is_discrete else Auto()
    check_method(method, Sampler | Auto | Plan, "sample", "ParallelTempering")
    with surface_host_errors():
        if isinstance(method, Sampler):
            result = _by_sampler(method, read(key, target, Given(None), method), num_draws)
        elif is_empty(model.current().example()):
            raise ValueError(
                "The model has no continuous latent site to draw. jaxnc.evidence gives its value."
            )
        else:
            result = as_samples(*evidence_and_draws(key, model, num_draws, method))
            result = result if is_traced(result) else jax.device_put(result)
        warn_if_unreliable(result)
    return result
