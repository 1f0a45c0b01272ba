"""From two sets of log ratios to an estimate with an error bar."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxnc.bridge.error import summarise_terms
from jaxnc.bridge.folds import Side, split_folds
from jaxnc.core.results import Evidence, Ratio, as_ratio, warn_if_unreliable, with_flags
from jaxnc.core.status import Flag, Status
from jaxnc.numerics.solver import finite_range, scaled_sigmoid, solve_bridge
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.options import check_choice, check_count
from jaxnc.runtime.settings import lenient

BRIDGES = ("optimal", "geometric", "importance")


def _scaled_exp(logs: Array, mask: ArrayLike) -> tuple[Array, Array]:
    shift = jnp.max(logs, where=mask, initial=-jnp.inf)
    return jnp.exp(logs - shift), shift


def _worth(side: Side) -> Array:
    """1/τ: what a correlated draw is worth beside an independent one."""
    centre = finite_range(side.values, side.mask)[1]
    return 1 / side.with_values(jax.nn.sigmoid(side.values - centre)).correlation_time()


def bridge_sides(
    target: Side,
    reference: Side,
    magnitude: ArrayLike = 0.0,
    *,
    bridge: str = "optimal",
    average_folds: bool = False,
) -> Evidence:
    """Bridge log(q/g) at draws from q (`target`) and from g (`reference`)."""
    target_worth = _worth(target)
    reference_worth = _worth(reference)
    root, converged = solve_bridge(
        target.values,
        reference.values,
        target_mask=target.mask,
        reference_mask=reference.mask,
        target_weight=target_worth / reference_worth,
    )
    balance = jnp.log(
        target_worth * jnp.sum(target.counts) / (reference_worth * jnp.sum(reference.counts))
    )
    above, _, shift_above = scaled_sigmoid(reference.values - root + balance, reference.mask)
    overlap = reference_worth * jnp.sum(above) * jnp.exp(shift_above)
    if bridge == "optimal":
        below, _, shift_below = scaled_sigmoid(root - balance - target.values, target.mask)
        offset = root - balance + shift_above - shift_below
    else:
        power = 0.5 if bridge == "geometric" else 1.0
        above, shift_above = _scaled_exp(power * (reference.values - root), reference.mask)
        inverse = 0.5 * (root - target.values) if power < 1 else jnp.zeros_like(target.values)
        below, shift_below = _scaled_exp(inverse, target.mask)
        offset = root + shift_above - shift_below
    result = summarise_terms(
        jnp.broadcast_to(offset, target.values.shape[:1]),
        target.with_values(below),
        reference.with_values(above),
        overlap,
        magnitude,
        average_folds=average_folds,
    )
    status = Status.of({Flag.NOT_CONVERGED: ~converged})
    if bridge != "optimal":
        # Unbounded terms can hide a tail that the bounded, optimal ones do not miss.
        strays = jnp.abs(result.log_z - root) > 4 * result.stderr + 2 / jnp.sqrt(overlap)
        status |= Status.of({Flag.HEAVY_TAILS: strays})
    return with_flags(result, status)


@compiled
def _bridge_vectors(target: Array, reference: Array, bridge: str, num_chains: int) -> Ratio:
    chains = target.reshape(num_chains, -1)
    result = bridge_sides(
        Side.of_chains(split_folds(chains, 1), chains.shape[1]),
        Side.independent(reference[None]),
        bridge=bridge,
    )
    invalid = ~(jnp.all(target > -jnp.inf) & jnp.all(reference < jnp.inf))
    return as_ratio(
        dataclasses.replace(
            result,
            log_z=jnp.where(invalid, jnp.nan, result.log_z),
            status=result.status | Status.of({Flag.INVALID_INPUT: invalid}),
            method_names=(f"{bridge} bridge",),
        )
    )


@lenient
def bridge_estimate(
    target_log_ratios: ArrayLike,
    reference_log_ratios: ArrayLike,
    *,
    bridge: str = "optimal",
    num_chains: int = 1,
) -> Ratio:
    """Estimate log(Z_q/Z_g) from l = log(q/g) at draws from q and from g.

    The variance is [τ·n1·Var_q(p) + n2·Var_g(p)]/(Σ_g p)², with p as in `solve_bridge`.

    Args:
        target_log_ratios: l at draws from q: `num_chains` chains end to end.
        reference_log_ratios: l at independent draws from g.
        bridge: "optimal", "geometric", or "importance", which averages over g's draws alone.
        num_chains: The number of chains of draws from q.

    Examples:
        >>> draws = jax.random.normal(jax.random.key(0), (2, 5000))
        >>> result = bridge_estimate(draws[0] + 3.5, draws[1] + 2.5)  # 20·N(1, 1) over N(0, 1)
        >>> round(float(jnp.exp(result.log_ratio)))
        20
    """
    check_choice("bridge", bridge, BRIDGES)
    check_count("num_chains", num_chains)
    target = jnp.asarray(target_log_ratios)
    reference = jnp.asarray(reference_log_ratios)
    if target.ndim != 1 or reference.ndim != 1 or target.size % num_chains or reference.size < 2:
        raise ValueError(
            f"Pass two vectors of log ratios, the first divisible into {num_chains} chains; these "
            f"have shapes {target.shape} and {reference.shape}. Use jax.vmap for batches."
        )
    dtype = jnp.result_type(float, target, reference)
    result = _bridge_vectors(target.astype(dtype), reference.astype(dtype), bridge, num_chains)
    if not is_traced(result) and Flag.INVALID_INPUT in result.status:
        raise ValueError(
            "The log ratios hold NaN, -inf at a target draw or +inf at a reference draw. Each "
            "draw must have positive density under the distribution that it came from."
        )
    warn_if_unreliable(result)
    return result
