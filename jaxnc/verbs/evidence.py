"""One normalising constant."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

from jaxtyping import ArrayLike, PRNGKeyArray

from jaxnc.auto.batch.calls import Call, answer
from jaxnc.auto.method import Auto
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, warn_if_unreliable
from jaxnc.core.types import DrawsLike, TargetLike
from jaxnc.draws.source import Given, Source
from jaxnc.intake.reading import read
from jaxnc.numerics.random import check_key
from jaxnc.readers import run_of
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.settings import lenient
from jaxnc.verbs.derivative import Outcome, differentiably
from jaxnc.verbs.rounding import with_enough_digits
from jaxnc.verbs.running import check_method, estimate_from
from jaxnc.verbs.stored_values import evidence_without_target


def _run(method: EvidenceMethod, sources: Sequence[Source], with_sample: bool) -> Outcome:
    result, density, sample = estimate_from(sources[0], method, with_sample)
    return Outcome(result, [density], [sample])


estimate_source = functools.partial(differentiably, _run)


def estimate_quietly(
    key: PRNGKeyArray,
    target: TargetLike,
    given: Given,
    method: EvidenceMethod,
    run: Callable[[EvidenceMethod, Sequence[Source]], Evidence] = estimate_source,
) -> Evidence:
    """`evidence` with arguments that were checked, and without its warning."""
    call = lambda dtype: Call(run, method, [read(key, target, given, method, dtype)])
    return with_enough_digits(lambda dtype: answer(call(dtype)))


@lenient
def evidence(
    key: PRNGKeyArray,
    target: TargetLike,
    draws: DrawsLike = None,
    *,
    method: EvidenceMethod | None = None,
    num_chains: int = 1,
    weights: ArrayLike | None = None,
    log_densities: ArrayLike | None = None,
) -> Evidence:
    """Estimate the log normalising constant of `target`, with a standard error.

    The default method checks the draws against the target, and makes up for modes, copies and
    tails that they missed. A method that you name takes them at their word.

    `log_z` has a first derivative in whatever the target was built from.

    Args:
        key: A JAX random key.
        target: A `Target`, or a log density function. With `log_densities`, or a sampler's result
            that holds them, it may be None: the result is then their integral, with no search.
        draws: Draws from the target in its own, constrained space: arrays in the shape of a
            point, a frame, a NumPyro `MCMC`, a `Samples`, ArviZ data, or the result of CmdStanPy,
            emcee, dynesty, nautilus, UltraNest, bilby, GetDist or anesthetic.
            Without them, jaxnc samples.
        method: By default `Auto()`.
        num_chains: How many chains lie end to end in `draws`, if they do not say so themselves.
        weights: One for each draw, as nested samplers and SMC give them. Not their logarithms.
        log_densities: The log prior plus log likelihood that the sampler stored for each draw. A
            few are checked against the target, whose constant is used; the rest save evaluations.

    Examples:
        >>> draws = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> result = evidence(jax.random.key(1), lambda x: -0.5 * jnp.sum(x**2), draws)
        >>> bool(abs(result.log_z - jnp.log(2 * jnp.pi)) < 4 * result.stderr)
        True
    """
    check_key(key)
    if target is None and method is not None:
        raise ValueError("Without a target there is only one method. Leave method out.")
    method = Auto() if method is None else method
    check_method(method, EvidenceMethod, "evidence", "WarpIII")
    run = run_of(draws)
    if run and target is None:
        run, log_densities = run.without_target(log_densities)
    given = Given(run or draws, num_chains, weights, log_densities)
    with surface_host_errors():
        if target is None:
            result = evidence_without_target(key, *given)
        else:
            result = estimate_quietly(key, target, given, method)
        if run:
            result = dataclasses.replace(result, notes=(*result.notes, *run.notes))
        warn_if_unreliable(result)
    return result
