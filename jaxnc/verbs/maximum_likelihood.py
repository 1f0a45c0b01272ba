"""Maximising the evidence over a model's `param` sites."""

import copy
import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.method import Auto
from jaxnc.core.results import Evidence, shared_fields, warn_if_unreliable
from jaxnc.core.status import Flag, Status, without
from jaxnc.core.types import Point, Record, Rows, TargetLike
from jaxnc.draws.source import Given, read_source
from jaxnc.fits.likelihood import TINY_CURVATURE, Level, Likelihood, spectrum
from jaxnc.fits.maximum import MaximumLikelihood
from jaxnc.intake.normalising import normalised
from jaxnc.numerics.random import check_key
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.runtime.control import is_traced, outside_transformations, progress_bar
from jaxnc.runtime.devices import has_float64
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.programs import Program
from jaxnc.runtime.settings import lenient
from jaxnc.targets.functions import with_usable_arguments
from jaxnc.targets.numpyro_model import NumPyroModel
from jaxnc.targets.params import Params
from jaxnc.verbs.running import check_method, estimate_from


@dataclasses.dataclass(frozen=True)
class _Search:
    """How the maximum is approached.

    Attributes:
        num_draws: Of the latents, on the way and at the end.
        most_entries: In those draws. Many latents need fewer, down to a quarter.
        near: A round that gains fewer nats began near the maximum.
        level: The most curvature, in unconstrained space, of a likelihood that has levelled off on
            its way to a bound. Noise may add up to `most_noise`.
        at_the_bound: There, the value that stands for a bound.
    """

    most_rounds: int = 60
    num_draws: tuple[int, int] = 2048, 16_384
    most_entries: tuple[int, int] = 2**18, 2**21
    rough_stderr: float = 0.1
    near: float = 0.1
    level: float = 0.04
    most_noise: float = 0.3
    at_the_bound: float = 40.0


_SEARCH = _Search()


class _Round(NamedTuple):
    result: Evidence
    likelihood: Likelihood
    top: Level
    has_ended: bool


def _log_density(params: Params, free: Point) -> Program:
    def trace(model: NumPyroModel) -> Program:
        own = copy.copy(params)
        own.model = model
        at = lambda vector, free: sum(own.model_with(own.values(vector)).forward(free).parts)
        return Program.trace(at, params.start, free)

    return with_usable_arguments(trace, params.model)


def _rounds(key: PRNGKeyArray, params: Params, method: Auto) -> tuple[_Round, float]:
    """The last, and the evaluations of all. Each climbs as far as its own draws reach."""
    rough = method._to_within(max(method.target_stderr, _SEARCH.rough_stderr))
    values = Program.trace(params.values, params.start)
    vector = params.start
    is_near = False
    spent = 0.0
    log_density = None
    with progress_bar(_SEARCH.most_rounds, "rounds") as advance:
        for number in range(_SEARCH.most_rounds):
            here = jax.device_get(values(vector))
            model = normalised(params.model_with(here))
            source = read_source(jax.random.fold_in(key, number), model, Given(None))
            count = _SEARCH.num_draws[is_near]
            affordable = _SEARCH.most_entries[is_near] // max(sum(source.layout.sizes), 1)
            count = int(np.clip(affordable, count // 4, count))
            found = estimate_from(source, method if is_near else rough, True, count)
            result, _, sample = jax.device_get(found)
            if not np.isfinite(result.log_z):
                raise ValueError(
                    f"The model has no finite likelihood at {here}. Start "
                    f"its param sites nearer the data, and give each its constraint.\n{result}"
                )
            log_density = log_density or _log_density(params, source.layout.free)
            likelihood = Likelihood(log_density, source.layout, vector, *sample)
            last = _Round(result, likelihood, *likelihood.climbed(params.is_bounded))
            spent += result.num_evaluations + likelihood.spent
            vector = last.top.params
            was_near = is_near
            is_near = last.has_ended or bool(last.top.gain < _SEARCH.near)
            advance(1)
            if was_near and last.top.gain < _SEARCH.near:
                return last._replace(has_ended=True), spent
    return last._replace(has_ended=False), spent


def _endless(top: Level, params: Params, whole: Rows, stretches: Rows) -> Rows:
    """For each entry, the sign of the way in which the likelihood has levelled off; or zero."""
    travelled = top.params - params.start
    units = np.where(params.is_bounded, 1, travelled) ** 2
    noise = 3 * np.diagonal(stretches, 0, 1, 2).std(axis=0) / np.sqrt(len(stretches))
    allowed = _SEARCH.level + np.minimum(units * noise, _SEARCH.most_noise)
    # A free parameter may also end where it began because its start was good.
    has_gone = abs(travelled) > np.where(params.is_bounded, 1, 3 * np.maximum(abs(params.start), 1))
    is_level = units * whole.diagonal() < np.where(params.is_bounded, allowed, _SEARCH.level**2)
    return np.sign(travelled) * (has_gone & is_level)


def _covariances(
    top: Level, whole: Rows, stretches: Rows, is_free: Rows
) -> tuple[Rows, Rows, Rows]:
    """Those of the estimates and of their Monte Carlo errors; and the entries that are flat."""
    block = np.ix_(is_free, is_free)
    units, values, vectors = spectrum(whole[block])
    directions = units[:, None] * vectors
    each = np.einsum("ik,nij,jk->nk", directions, stretches[:, *block], directions)
    is_flat = values < TINY_CURVATURE + 3 * each.std(axis=0) / np.sqrt(len(each))
    covariance = np.zeros(whole.shape)
    covariance[block] = directions[:, ~is_flat] / values[~is_flat] @ directions[:, ~is_flat].T
    steps = (top.slopes - top.slope) @ covariance
    flat = np.zeros(len(whole), bool)
    flat[is_free] = np.any(abs(vectors[:, is_flat]) > 0.1, axis=1)
    return covariance, steps.T @ steps / len(steps) ** 2, flat


@compiled_roughly
def _with_slopes(values: Program, vector: Array) -> tuple[Point, Point]:
    return values.inline(vector), jax.jacfwd(values.inline)(vector)


def _result(last: _Round, params: Params, spent: float) -> MaximumLikelihood:
    information = last.likelihood.information(last.top.params)
    endless = _endless(last.top, params, *information)
    on_bound = (endless != 0) & params.is_bounded
    covariance, noise, is_flat = _covariances(last.top, *information, endless == 0)
    is_flat |= (endless != 0) & ~on_bound
    program = Program.trace(params.values, params.start)
    slopes = jax.device_get(_with_slopes(program, last.top.params)[1])
    vector = np.where(on_bound, endless * _SEARCH.at_the_bound, last.top.params)
    reads = lambda chosen: jax.tree.map(lambda x: np.any((x != 0) & chosen, axis=-1), slopes)

    def errors(matrix: Rows) -> Point:
        widths = jax.tree.map(lambda x: np.sqrt(np.sum(x @ matrix * x, axis=-1)), slopes)
        return jax.tree.map(lambda x, y: np.where(y, np.nan, x), widths, reads(on_bound | is_flat))

    values = jax.device_get(_with_slopes(program, vector)[0])
    rounded = lambda x, is_on_it: np.where(is_on_it, np.round(x, 12), x)
    notes = []
    if on_bound.any():
        notes.append(f"The maximum is on a bound of {np.unique(params.names[on_bound]).tolist()}.")
    if is_flat.any():
        notes.append(
            f"The likelihood is flat along {np.unique(params.names[is_flat]).tolist()}, so the "
            "data do not settle them. Remove a parameter that others can stand in for."
        )
    result = last.result
    # Towards a bound the likelihood rises as the square of a scale does, or as a variance.
    to_come = np.sum(np.maximum(endless * last.top.slope, 0), where=on_bound) / 2
    kept = tuple(x for x in result.conditions if x.site not in params.names)
    dropped = {x.note for x in result.conditions if x not in kept}
    doubts = Status.of({Flag.FIT_UNFINISHED: is_flat.any() or not last.has_ended})
    own: Record = {
        "stderr": np.hypot(result.stderr, np.hypot(last.top.stderr, to_come)),
        "num_evaluations": spent,
        "status": without(result.status, Flag.CONDITIONAL, not kept) | doubts,
        "diagnostics": {"num_params": np.asarray(len(vector))},
        "notes": (*notes, *(x for x in result.notes if x not in dropped)),
        "conditions": kept,
    }
    return MaximumLikelihood(
        result.log_z + last.top.gain + to_come,
        **shared_fields(result) | own,
        params=jax.tree.map(rounded, values, reads(on_bound)),
        standard_errors=errors(covariance),
        on_bound=reads(on_bound),
        monte_carlo_errors=errors(noise),
    )


@lenient
def maximum_likelihood(
    key: PRNGKeyArray, target: TargetLike, *, method: Auto | None = None
) -> MaximumLikelihood:
    """Maximise the likelihood of a model's `param` sites, with its latents integrated out.

    This is what lme4 and TMB do, without the error of Laplace's approximation. It climbs from the
    sites' initial values, in float64.

    Args:
        key: A JAX random key.
        target: A NumPyro model with `numpyro.param` sites.
        method: An `Auto`, whose `target_stderr` is that of the maximum.

    Examples:
        >>> import jaxnc, numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     mean = numpyro.param("mean", 0.0)
        ...     effects = numpyro.sample("effects", dist.Normal(mean).expand([2]))
        ...     numpyro.sample("y", dist.Normal(effects), obs=y)
        >>> target = jaxnc.Target.from_numpyro(model, np.array([1.0, 3.0]))
        >>> fit = maximum_likelihood(jax.random.key(0), target)
        >>> round(float(fit.params["mean"]), 1), round(float(fit.standard_errors["mean"]), 1)
        (2.0, 1.0)
    """
    check_key(key)
    method = Auto() if method is None else method
    check_method(method, Auto, "maximum_likelihood", "Auto")
    if is_traced(key, target) or not outside_transformations():
        raise ValueError("maximum_likelihood looks at values. Call it outside jit and vmap.")
    with jax.enable_x64(has_float64()), surface_host_errors(), np.errstate(all="ignore"):
        params = Params(target)
        if not len(params.start):
            raise ValueError(
                "The model has no param site on which its density depends. Write what is to be "
                "estimated as numpyro.param(name, start), and the latents as numpyro.sample."
            )
        last, spent = _rounds(key, params, method)
        result = jax.device_get(_result(last, params, spent))
    warn_if_unreliable(result)
    return result
