"""The SARIS recursion on log r, as an `init`/`step` pair. It is elementwise in its state."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnc.runtime.control import cheap_branch

# As in equation 22 of Guédon, Baey and Kuhn.
_HEATING_STEP = 0.1
# In heating, the step grows by this factor each time once the sign has held for this long.
_GROWTH = 1.1
_PATIENCE = 20


class SarisState(NamedTuple):
    """The iterate, its average since the heating ended, and the heating's own state."""

    log_ratio: Float[Array, "*shape"]
    average: Float[Array, "*shape"]
    count: Int[Array, ""]  # type: ignore[assignment]
    streak: Float[Array, "*shape"]


def paper_schedule(num_heating: int = 300) -> optax.Schedule:
    """Equation 22: steps of 0.1 for `num_heating` steps, and falling ones after them.

    With bounded increments it can travel only about 35 nats.
    """
    return lambda count: jnp.where(count < num_heating, 0.1, 0.1 / (1 + count ** (2 / 3)))


def init(log_ratio: ArrayLike) -> SarisState:
    """Start one recursion, or an array of independent ones.

    Examples:
        >>> from jaxnc.saris import increment
        >>> state = init(0.0)
        >>> for _ in range(400):  # f0 is e⁵⁰ times f1 everywhere
        ...     state = step(state, increment(50.0, 0.0, state.log_ratio))
        >>> round(float(state.average))
        50
    """
    start = jnp.asarray(log_ratio, jnp.result_type(float, log_ratio))
    return SarisState(start, start, jnp.zeros((), jnp.int32), jnp.zeros_like(start))


def step(
    state: SarisState,
    increment: ArrayLike,
    step_size: optax.ScalarOrSchedule | None = None,
    *,
    num_heating: int = 300,
    gain: ArrayLike = 1.0,
) -> SarisState:
    """log r ← log r + γ·increment.

    Args:
        state: From `init` or the last step.
        increment: From `increment`, at a draw from the proposal for the present log r.
        step_size: γ, as a number or an Optax schedule. By default 0.1 in heating, growing while
            the increments keep their sign so that any distance is covered, and then 1/(1 + k^0.66).
        num_heating: The steps before averaging begins.
        gain: Multiplies the default step sizes.
    """
    dtype = state.log_ratio.dtype
    heating = state.count < num_heating
    increment = jnp.asarray(increment, dtype)
    streak = state.streak
    if step_size is None:
        # Unbounded increments could otherwise throw the iterate far out in one step.
        bounded = lambda size: jnp.clip(gain * size * increment, -1.0, 1.0).astype(dtype)

        def heat() -> tuple[Array, Array]:
            sign = jnp.sign(increment) * (jnp.abs(increment) > 0.5)
            held = jnp.where(sign * streak > 0, streak + sign, sign)
            boost = jnp.exp(jnp.clip(jnp.abs(held) - _PATIENCE, 0, 400) * math.log(_GROWTH))
            return boost * bounded(_HEATING_STEP), held

        settle = lambda: (bounded(1 / (1 + state.count.astype(dtype) ** 0.66)), streak)
        change, streak = cheap_branch(heating, heat, settle)
    else:
        change = (step_size(state.count) if callable(step_size) else step_size) * increment
    log_ratio = state.log_ratio + change.astype(dtype)
    averaged = jnp.maximum(state.count + 1 - num_heating, 1).astype(dtype)
    return SarisState(
        log_ratio, state.average + (log_ratio - state.average) / averaged, state.count + 1, streak
    )
