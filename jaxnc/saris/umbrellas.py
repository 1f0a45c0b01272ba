"""The proposals π̃ of SARIS-EXT, as functions of a = log f0 and b = log(r·f1)."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

Umbrella = Callable[[Array, Array], Array]


def _distance(a: Array, b: Array) -> Array:
    return jnp.where(a == b, 0.0, jnp.abs(a - b))


class Blend(eqx.Module):
    """π̃ = (1 − s)·|f0 − r·f1| + s·(f0 + r·f1): the optimal proposal at s = 0, the mixture at 1."""

    share: ArrayLike

    def _relative(self, smaller: Array) -> Array:
        return 1 + jnp.asarray(2 * self.share - 1, smaller.dtype) * smaller

    def __call__(self, a: Array, b: Array) -> Array:
        # Acceptance ratios need no more digits than float32 gives this term of order one.
        smaller = jnp.exp(-_distance(a, b).astype(jnp.float32))
        return jnp.maximum(a, b) + jnp.log(self._relative(smaller))

    def terms(self, a: Array, b: Array) -> tuple[Array, Array]:
        """(f0 − r·f1)/π̃ and (f0 + r·f1)/2π̃, without leaving the bounded scale."""
        smaller = jnp.exp(-_distance(a, b))
        relative = jnp.maximum(self._relative(smaller), float(jnp.finfo(smaller.dtype).eps))
        return jnp.where(a > b, 1.0, -1.0) * (1 - smaller) / relative, (1 + smaller) / (
            2 * relative
        )


class _PowerMean(eqx.Module):
    power: float = eqx.field(static=True)

    def __call__(self, a: Array, b: Array) -> Array:
        if self.power == 0:
            return (a + b) / 2
        return (jnp.logaddexp(self.power * a, self.power * b) - math.log(2)) / self.power


def q_path(q: float) -> Umbrella:
    """The middle of the q-path (remark 12): the mixture at q = 0, the geometric mean at q = 1."""
    return _PowerMean(1.0 - float(q))


NAMED: dict[str, Umbrella] = {"optimal": Blend(0.0), "mixture": Blend(1.0), "geometric": q_path(1)}


def terms_under(a: Array, b: Array, log_proposal: Array) -> tuple[Array, Array]:
    """(f0 − r·f1)/π̃ and (f0 + r·f1)/2π̃ for any proposal."""
    first = jnp.exp(a - log_proposal)
    second = jnp.exp(b - log_proposal)
    return first - second, (first + second) / 2


def terms(umbrella: Umbrella, a: Array, b: Array) -> tuple[Array, Array]:
    """The increment, and a term whose mean is the slope of the mean increment in log r."""
    return (
        umbrella.terms(a, b) if isinstance(umbrella, Blend) else terms_under(a, b, umbrella(a, b))
    )


def increment(
    log_f0: ArrayLike, log_f1: ArrayLike, log_ratio: ArrayLike, proposal: str | Umbrella = "mixture"
) -> Array:
    """(f0 − r·f1)/π̃ at a draw: with d = log f0 − log f1 − log r, tanh(d/2) or sign(d).

    Args:
        log_f0: log f0 at the draw.
        log_f1: log f1 at the draw.
        log_ratio: The present log r.
        proposal: "mixture", "optimal", "geometric", or log π̃ as a function of (a, b).
    """
    umbrella = NAMED[proposal] if isinstance(proposal, str) else proposal
    return terms(umbrella, jnp.asarray(log_f0, float), jnp.add(log_f1, log_ratio))[0]
