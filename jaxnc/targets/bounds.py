"""Zero density beyond the bounds of a support, whether or not NumPyro validates.

A distribution that does not validate applies its formula to any value. Switching validation on
would mend that, but would also refuse what people switch it off for: fractional counts, shares
that were rounded, and invalid parameters under a mask. So only the bounds are enforced.
"""

import contextlib
import copy
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.distribution import COERCIONS

from jaxnc.runtime.control import is_traced
from jaxnc.targets.supports import cell_support

# They only pass values on, and a masked value may lie anywhere.
WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)


def _log_prob_within_bounds(
    distribution: Distribution, value: Array, *args: object, **kwargs: object
) -> Array:
    log_prob = type(distribution).log_prob(distribution, value, *args, **kwargs)
    support = cell_support(distribution.support)
    if isinstance(support, type(constraints.circular)):  # An angle may be given in any turn.
        return log_prob
    if isinstance(support, type(constraints.boolean)):
        support = constraints.unit_interval
    if isinstance(support, type(constraints.simplex) | type(constraints.positive_ordered_vector)):
        support = constraints.nonnegative
    for name, is_beyond in ("lower_bound", jnp.less), ("upper_bound", jnp.greater):
        if hasattr(support, name):
            beyond = is_beyond(value, getattr(support, name))
            beyond = jnp.any(beyond, axis=tuple(range(-distribution.event_dim, 0)))
            log_prob = jnp.where(beyond, -jnp.inf, log_prob)
    return log_prob


def _enforce_bounds(distribution: Distribution) -> Distribution:
    if not (distribution._validate_args or isinstance(distribution, WRAPPERS)):
        distribution.log_prob = functools.partial(_log_prob_within_bounds, distribution)
    return distribution


def bounded(distribution: Distribution) -> Distribution:
    """A copy in which it, and each distribution that it is made of, keeps to its bounds."""

    def piece(value: object) -> object:
        if type(value) in (list, tuple):
            return type(value)(map(piece, value))  # type: ignore[call-arg, call-overload]
        return bounded(value) if isinstance(value, Distribution) else value

    own = copy.copy(distribution)
    vars(own).update({name: piece(value) for name, value in vars(distribution).items()})
    return _enforce_bounds(own)


def _known_arguments(distribution: Distribution) -> dict[str, Any]:
    arguments = type(distribution).get_args(distribution)
    return {name: x for name, x in arguments.items() if not is_traced(x)}


def _build_bounded(family: Any, args: tuple, kwargs: dict[str, Any]) -> Distribution:
    built = family.__new__(family)
    # NumPyro cannot judge a traced argument, yet compiles dozens of small steps in trying to.
    built.get_args = functools.partial(_known_arguments, built)
    built.__init__(*args, **kwargs)
    del built.get_args
    return _enforce_bounds(built)


@contextlib.contextmanager
def bounded_when_built() -> Iterator[None]:
    """The same for distributions that are built in this block, as a likelihood function does."""
    COERCIONS.append(_build_bounded)
    try:
        yield
    finally:
        COERCIONS.remove(_build_bounded)


def is_impossible(family: Distribution, value: Array) -> ArrayLike:
    """Where a probability of exactly 0 or 1 rules a value out. NumPyro clamps it, and does not."""
    if isinstance(family, dist.BernoulliProbs | dist.BinomialProbs):
        most = getattr(family, "total_count", 1)
        return ((family.probs == 0) & (value > 0)) | ((family.probs == 1) & (value < most))
    if isinstance(family, dist.CategoricalProbs):
        is_chosen = jnp.expand_dims(value, -1) == jnp.arange(family.probs.shape[-1])
        return jnp.any(is_chosen & (family.probs == 0), axis=-1)
    return False


def _build_unclamped(family: type, args: tuple, kwargs: dict[str, Any]) -> Distribution:
    built = _build_bounded(family, args, kwargs)
    if issubclass(family, dist.BernoulliProbs | dist.BinomialProbs | dist.CategoricalProbs):
        clamped = built.log_prob
        built.log_prob = lambda x: jnp.where(is_impossible(built, x), -jnp.inf, clamped(x))
    return built


@contextlib.contextmanager
def unclamped_when_built() -> Iterator[None]:
    """Distributions that are built in this block give no mass to what `is_impossible`."""
    COERCIONS.insert(0, _build_unclamped)
    try:
        yield
    finally:
        COERCIONS.remove(_build_unclamped)
