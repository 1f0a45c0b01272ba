"""Admission: a target and its draws become a `Density` and `Chains`, checked once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jaxnc.core.budget import Allowance
from jaxnc.core.chains import MAX_R_HAT, Chains
from jaxnc.core.density import Density
from jaxnc.core.model import Layout, TracedModel
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import AnyArray, Positions
from jaxnc.draws.axes import unsorted, walker_order
from jaxnc.draws.faults import Faults, max_on_bound, raise_at_init, raise_faults
from jaxnc.draws.mismatch import Suspicion, confirm_mismatch, screen_for_mismatch
from jaxnc.draws.reading import Reading
from jaxnc.draws.source import Source
from jaxnc.draws.stored import NUM_SPOT_CHECKS, spot_check
from jaxnc.numerics.autocorrelation import split_r_hat
from jaxnc.numerics.random import kernel_key, normal, user_key
from jaxnc.runtime.batching import map_in_chunks
from jaxnc.runtime.compiling import compiled, compiled_roughly
from jaxnc.runtime.control import is_traced, when

# Enough gradients to see a shift of a third of a standard deviation.
_DRAWS_TO_SCREEN = 500
# Whoever stores log densities wants few evaluations.
_CHECKS_OF_STORED = 600
# Losing this share of the prior moves log Z by as little, which no error bar here resolves.
_MAX_SHARE_LOST = 1e-3
_PRIOR_DRAWS = 2048
# Far from the small numbers that methods fold into the same key.
_OWN_STREAM = 2**30
# Outside a loop over chunks, the checks of unconstrained sites compile to nearly nothing.
_ELEMENTS_AT_ONCE = 2**22
# Gradients at more draws than this, in numbers, would take gigabytes; a fit does without them.
_MOST_SCORES = 2**25


class Admission(NamedTuple):
    """What admission found, to be merged into the method's result."""

    status: Status
    diagnostics: dict[str, AnyArray]
    num_evaluations: Int[AnyArray, ""]


def _unconstrain(
    key: PRNGKeyArray, model: TracedModel, layout: Layout, draws: PyTree
) -> tuple[Positions, list[Array]]:
    width = sum(leaf[0].size for leaf in jax.tree.leaves(draws))
    checked = map_in_chunks(jax.vmap(model.inverse), draws, max(256, _ELEMENTS_AT_ONCE // width))
    faults = [jax.tree.leaves(x) for x in (checked.non_finite, checked.outside, checked.on_bound)]
    leaves = jax.tree.leaves(checked.mended)
    if model.padding is not None:
        positions = jax.vmap(layout.ravel)(leaves)
        noise = normal(key, positions.shape, layout.dtype)
        leaves = jax.tree.leaves(
            jax.vmap(layout.unravel)(jnp.where(model.padding, noise, positions))
        )
    stuck = [jnp.zeros((), bool)] * len(leaves)
    for index, (free, on_bound) in enumerate(zip(leaves, faults[2], strict=True)):
        if jnp.issubdtype(free.dtype, jnp.floating):
            # A draw that was rounded onto a bound goes no further out than the others.
            moved = on_bound.reshape(-1, *[1] * (free.ndim - 1))
            low = jnp.min(jnp.where(moved, jnp.inf, free), axis=0)
            high = jnp.max(jnp.where(moved, -jnp.inf, free), axis=0)
            leaves[index] = jnp.where(moved, jnp.clip(free, low, high), free)
            stuck[index] = jnp.any(low == high)
    counts = [jnp.stack([jnp.sum(leaf) for leaf in fault]) for fault in faults]
    return jax.vmap(layout.ravel)(leaves), [*counts, jnp.stack(stuck)]


@compiled
def _prepare(
    key: PRNGKeyArray,
    model: TracedModel,
    layout: Layout,
    reading: Reading,
    with_scores: bool,
    most_checks: int,
    limited: bool,
) -> tuple[PRNGKeyArray, Density, Chains, Faults, Suspicion, Admission]:
    key = kernel_key(key)
    num_chains = reading.num_chains
    positions, (non_finite, outside, on_bound, stuck) = _unconstrain(
        jax.random.fold_in(key, _OWN_STREAM), model, layout, reading.draws
    )
    values = reading.log_densities
    scores = None
    found = {}
    if not reading.labelled:
        positions, values = jax.tree.map(lambda x: x[walker_order(positions)], (positions, values))
    density = Density.build(model, layout)
    total = len(positions)
    cost: ArrayLike
    cost = total
    stored_mismatch = jnp.zeros((), layout.dtype)
    rounded = jnp.zeros((), bool)
    with_scores &= density.differentiable and positions.size <= _MOST_SCORES and values is None
    if values is not None:
        values, found["log_density_offset"], stored_mismatch, rounded = spot_check(
            density, positions, values
        )
        cost = NUM_SPOT_CHECKS
        if not limited:
            values = when(rounded, lambda _: density.map(density.log_density, positions), values)
            cost = cost + rounded * total
            rounded = jnp.zeros((), bool)
    elif with_scores:
        values, scores = density.map(jax.value_and_grad(density.log_density), positions)
    else:
        values = density.map(density.log_density, positions)
    order = unsorted(positions, values)
    positions, values, scores = jax.tree.map(lambda x: x[order], (positions, values, scores))
    chains = Chains(
        *jax.tree.map(
            lambda x: x.reshape(num_chains, -1, *x.shape[1:]), (positions, values, scores)
        )
    )
    stride = 1 if with_scores else -(-total // min(_DRAWS_TO_SCREEN, most_checks))
    suspicion, screened = screen_for_mismatch(density, chains.positions, chains.scores, stride)
    bad = ~jnp.isfinite(values)
    faults = Faults(
        non_finite, outside, on_bound, jnp.sum(bad), jnp.argmax(bad), stuck, stored_mismatch
    )
    invalid = jnp.any((non_finite + outside > 0) | (on_bound > max_on_bound(total)) | stuck)
    invalid |= jnp.any(bad) | (stored_mismatch > 0)
    r_hat = jnp.max(split_r_hat(chains.positions))
    admission = Admission(
        Status.of(
            {
                Flag.INVALID_INPUT: invalid,
                Flag.DRAWS_MOVED: jnp.any(on_bound > 0),
                Flag.ROUNDING: rounded,
                Flag.CHAINS_DISAGREE: (r_hat > MAX_R_HAT) & ~invalid,
            }
        ),
        {"r_hat": r_hat, "num_moved": jnp.sum(on_bound), "mismatch_z": jnp.zeros_like(r_hat)}
        | found,
        jnp.asarray(cost + screened, jnp.int32),
    )
    return key, density, chains, faults, suspicion, admission


@compiled
def _confirm(
    density: Density, chains: Chains, suspicion: Suspicion, admission: Admission, most: int
) -> Admission:
    stride = -(-2 * chains.size // most)
    chains = jax.tree.map(
        lambda x: (
            x if stride == 1 else x.reshape(1, chains.size, *x.shape[2:])[:, stride - 1 :: stride]
        ),
        chains,
    )
    z_score, mismatch = confirm_mismatch(density, chains.positions, chains.log_densities, suspicion)
    return Admission(
        admission.status | Status.of({Flag.DRAWS_MISMATCH: mismatch}),
        admission.diagnostics | {"mismatch_z": z_score},
        admission.num_evaluations + 2 * chains.size,
    )


@compiled
def place_draws(
    key: PRNGKeyArray, model: TracedModel, layout: Layout, reading: Reading
) -> tuple[PRNGKeyArray, Density, Chains]:
    """Convert the draws, and evaluate nothing. Their log densities are left at zero."""
    key = kernel_key(key)
    positions, _ = _unconstrain(jax.random.fold_in(key, _OWN_STREAM), model, layout, reading.draws)
    return key, Density.build(model, layout), Chains(positions[None], 0 * positions[None, :, 0])


def admit_draws(
    source: Source, with_scores: bool, limit: int | None = None
) -> tuple[PRNGKeyArray, Density, Chains, Admission, int]:
    """Convert and check the draws; raise if their values are known and cannot be right.

    The last value is the most that it may have taken of a `limit` on the evaluations.
    """
    key, traced, layout, reading, status = source
    assert reading is not None
    allowance = Allowance.within(limit)
    is_stored = reading.log_densities is not None
    checks = min(allowance.checks, _CHECKS_OF_STORED if is_stored else 2**40)
    key, density, chains, faults, suspicion, admission = _prepare(
        key, traced, layout, reading, with_scores, min(checks, _DRAWS_TO_SCREEN), limit is not None
    )
    if not is_traced(faults) and np.asarray(admission.status.code) & Flag.INVALID_INPUT:
        raise_faults(jax.device_get(faults), reading.draws, chains.size)
    if status is not None:
        admission = admission._replace(status=admission.status | status)
    checks = min(checks, 2 * chains.size)
    confirm = lambda admission: _confirm(density, chains, suspicion, admission, checks)
    screened = min(checks, _DRAWS_TO_SCREEN) * (density.differentiable and chains.scores is None)
    spent = (NUM_SPOT_CHECKS if is_stored else chains.size) + screened + checks
    return key, density, chains, when(suspicion.raised, confirm, admission), spent


def _share_of_prior_lost(key: PRNGKeyArray, density: Density) -> Array | float:
    """The share of the prior's draws that floating point cannot hold."""
    if not density.has_prior or (sample := density.model.sample) is None:
        return 0.0

    def draw(key: PRNGKeyArray) -> tuple[Array, Array]:
        position = density.layout.ravel(sample(user_key(key)))
        # Only the prior's part is used, so the likelihood is not evaluated.
        return position, ~jnp.isfinite(jnp.sum(0 * position) + density.parts(position)[0])

    positions, lost = density.map(draw, jax.random.split(key, _PRIOR_DRAWS))
    # Some samplers clip what they cannot hold, and then many draws are equal.
    ties = lambda extreme: jnp.max(jnp.sum(positions == extreme(positions, axis=0), axis=0)) - 1
    clipped = 0 if density.discrete else ties(jnp.min) + ties(jnp.max)
    return (jnp.sum(lost) + clipped) / _PRIOR_DRAWS


@compiled_roughly
def _prepare_bare(
    key: PRNGKeyArray, model: TracedModel, layout: Layout, check_prior: bool
) -> tuple[PRNGKeyArray, Density, Admission]:
    key = kernel_key(key)
    density = Density.build(model, layout)
    invalid = jnp.zeros((), bool)
    cost = 0
    if model.init is not None:
        invalid = ~jnp.isfinite(density.log_density(density.start()))
        cost = 1
    lost = _share_of_prior_lost(jax.random.fold_in(key, _OWN_STREAM), density) if check_prior else 0
    status = Status.of({Flag.INVALID_INPUT: invalid, Flag.PRIOR_UNDERFLOW: lost > _MAX_SHARE_LOST})
    return key, density, Admission(status, {}, jnp.asarray(cost, jnp.int32))


def admit_target(
    source: Source, check_prior: bool = True
) -> tuple[PRNGKeyArray, Density, Admission]:
    """Convert and check a target that comes without draws."""
    key, density, admission = _prepare_bare(*source[:3], check_prior)
    if not is_traced(admission) and np.asarray(admission.status.code) & Flag.INVALID_INPUT:
        raise_at_init()
    return key, density, admission
