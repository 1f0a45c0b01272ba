"""The root of the optimal bridge equation (Meng and Wong, 1996; section 2.1 of Wang and Meng)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

# Bisection alone would reach the last digit by then.
_MAX_ITERATIONS = 100


def scaled_sigmoid(logits: Array, mask: ArrayLike = True) -> tuple[Array, Array, Array]:
    """sigmoid(logits)/exp(shift), 1 − sigmoid(logits), and the shift that averts underflow."""
    logits = jnp.where(mask, logits, -jnp.inf)
    shift = jnp.clip(jnp.max(logits), float(jnp.finfo(logits.dtype).min), 0.0)
    small = jnp.exp(-jnp.abs(logits))
    large = 1 / (1 + small)
    scaled = jnp.exp(jnp.minimum(logits, 0.0) - shift) * large
    return scaled, jnp.where(logits > 0, small * large, large), shift


def finite_range(values: Array, mask: ArrayLike) -> tuple[Array, Array, Array]:
    """The least, the mean and the greatest of the finite values under the mask."""
    usable = jnp.isfinite(values) & mask
    mean = jnp.sum(values, where=usable) / jnp.maximum(jnp.sum(usable, dtype=values.dtype), 1)
    low = jnp.min(values, where=usable, initial=jnp.inf)
    return low, mean, jnp.max(values, where=usable, initial=-jnp.inf)


def _count(values: Array, mask: ArrayLike) -> Array:
    # On several CPU threads, JAX 0.10 now and then miscounts a sum over a broadcast mask.
    return jnp.sum(mask, dtype=values.dtype) * (values.size // jnp.size(mask))


class _Bracket(NamedTuple):
    guess: Array
    low: Array
    high: Array
    done: Array
    solvable: Array
    iteration: Array


def solve_bridge(
    target_log_ratios: Float[Array, "*n1"],
    reference_log_ratios: Float[Array, "*n2"],
    *,
    target_mask: ArrayLike = True,
    reference_mask: ArrayLike = True,
    target_weight: ArrayLike = 1.0,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Meng and Wong's optimal bridge estimate λ of log(Z_q/Z_g), and whether it converged.

    With l = log(q/g) and p = sigmoid(l − λ + log(w·n1/n2)), λ is the root of
    Σ_reference p = w·Σ_target (1 − p). The logarithms of the two sides are nearly linear in λ
    when overlap is poor, so Newton's method on their difference takes a few steps where the
    fixed-point iteration crawls. Bisection guards it.

    Args:
        target_log_ratios: l at the n1 draws from q.
        reference_log_ratios: l at the n2 draws from g.
        target_mask: Which target entries count.
        reference_mask: Which reference entries count.
        target_weight: w, the worth of a target draw beside a reference draw, such as 1/τ.

    Examples:
        >>> log_ratio, converged = solve_bridge(jnp.array([2.5, 3.0]), jnp.array([1.0, 1.5]))
        >>> round(float(log_ratio), 4), bool(converged)
        (2.0, True)
    """
    dtype = target_log_ratios.dtype
    low1, centre, high1 = finite_range(target_log_ratios, target_mask)
    low2, _, high2 = finite_range(reference_log_ratios, reference_mask)
    target = target_log_ratios - centre
    reference = reference_log_ratios - centre
    log_weight = jnp.log(jnp.asarray(target_weight, dtype))
    offset = log_weight + jnp.log(_count(target, target_mask) / _count(reference, reference_mask))
    resolution = 8 * float(jnp.finfo(dtype).eps)

    def side(logits: Array, mask: ArrayLike) -> tuple[Array, Array]:
        terms, complements, shift = scaled_sigmoid(logits, mask)
        total = jnp.sum(terms)
        return jnp.log(total) + shift, jnp.sum(terms * complements) / total

    def iterate(carry: _Bracket) -> _Bracket:
        guess, low, high, _, _, iteration = carry
        log_reference, reference_slope = side(reference - guess + offset, reference_mask)
        log_target, target_slope = side(guess - offset - target, target_mask)
        excess = log_reference - log_target - log_weight
        low = jnp.where(excess > 0, guess, low)
        high = jnp.where(excess > 0, high, guess)
        newton = guess + excess / (reference_slope + target_slope)
        inside = (newton >= low) & (newton <= high)
        updated = jnp.where(inside, newton, (low + high) / 2)
        # Newton's error is about the square of its last step.
        enough = jnp.maximum(resolution * jnp.abs(updated), jnp.where(inside, resolution**0.5, 0))
        solvable = jnp.isfinite(excess)
        done = (jnp.abs(updated - guess) <= enough) | ~solvable
        return _Bracket(updated, low, high, done, solvable, iteration + 1)

    # Beyond the extreme log ratios, plus the logarithms of the counts, no root can lie.
    low = jnp.minimum(low1, low2) - centre - 50
    high = jnp.maximum(high1, high2) - centre + 50
    false = jnp.zeros((), bool)
    root, _, _, done, solvable, _ = jax.lax.while_loop(
        lambda carry: ~carry.done & (carry.iteration < _MAX_ITERATIONS),
        iterate,
        _Bracket(jnp.zeros((), dtype), low, high, false, false, jnp.zeros((), jnp.int32)),
    )
    return jnp.where(solvable, root + centre, jnp.nan), done & solvable
