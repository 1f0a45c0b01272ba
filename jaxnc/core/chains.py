"""The door: a target and its draws become a `Density` and `Chains`, checked once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxnc.core.autocorrelation import split_r_hat
from jaxnc.core.batching import map_in_chunks
from jaxnc.core.compiling import compiled
from jaxnc.core.control import is_traced, when
from jaxnc.core.density import Density, Layout, density_without_draws, float_type
from jaxnc.core.draws import read_draws
from jaxnc.core.functions import NEEDS_VALUES, compile_data_in
from jaxnc.core.mismatch import Suspicion, confirm_mismatch, screen_for_mismatch
from jaxnc.core.models import Model
from jaxnc.core.random import kernel_key
from jaxnc.core.samples import Samples, leaf_names
from jaxnc.core.status import Flag, Status
from jaxnc.core.supports import unconstrain_checked

MAX_R_HAT = 1.2
_MAX_SHARE_ON_BOUND = 0.01
_DRAWS_TO_SCREEN = 500
# Outside a loop over chunks, the checks of unconstrained sites compile to nearly nothing.
_ELEMENTS_AT_ONCE = 2**22


class Chains(eqx.Module):
    """Draws in unconstrained space, with the log density and, on request, its gradient."""

    positions: Float[Array, "chains draws dim"]
    log_densities: Float[Array, "chains draws"]
    scores: Float[Array, "chains draws dim"] | None = None

    @property
    def size(self) -> int:
        """The number of draws in all the chains."""
        return self.log_densities.size

    def between(self, start: int, stop: int | None) -> "Chains":
        """A block of consecutive draws from every chain."""
        return jax.tree.map(lambda x: x[:, start:stop], self)

    def pooled(self) -> tuple[Array, Array, Array | None]:
        """Positions, log densities and scores with the chains end to end."""
        fields = (self.positions, self.log_densities, self.scores)
        return jax.tree.map(lambda x: x.reshape(self.size, *x.shape[2:]), fields)


class Admission(NamedTuple):
    """What the door found, to be merged into the method's result."""

    status: Status
    diagnostics: dict[str, Array]
    num_evaluations: Int[Array, ""]


class _Faults(NamedTuple):
    """Counts of bad draws: for each leaf, and then for the density as a whole."""

    non_finite: Int[Array, " leaves"]
    outside: Int[Array, " leaves"]
    on_bound: Int[Array, " leaves"]
    bad_density: Int[Array, ""]
    first_bad_density: Int[Array, ""]
    stuck: Bool[Array, " leaves"]


def _max_on_bound(total: int) -> int:
    return max(2, int(_MAX_SHARE_ON_BOUND * total))


def _unconstrain(model: Model, draws: PyTree) -> tuple[Layout, Array, list[Array]]:
    dtype = float_type(draws)
    example = draws if model.example() is None else model.example()
    continuous = lambda point: jnp.issubdtype(point.dtype, jnp.floating)
    draws = jax.tree.map(lambda x, p: x.astype(dtype) if continuous(p) else x, draws, example)
    structure = jax.tree.structure(draws)

    def one(point: PyTree) -> list[Any]:
        pairs = zip(jax.tree.leaves(point), model.supports(point), strict=True)
        return [unconstrain_checked(leaf, support) for leaf, support in pairs]

    width = sum(leaf[0].size for leaf in jax.tree.leaves(draws))
    checked = map_in_chunks(jax.vmap(one), draws, max(256, _ELEMENTS_AT_ONCE // width))
    leaves, stuck = [], []
    for leaf in checked:
        # How far inside its bound a rounded draw lay is unknown: no further out than the others.
        moved = leaf.on_bound.reshape(-1, *[1] * (leaf.free.ndim - 1))
        free, is_stuck = leaf.free, jnp.zeros((), bool)
        if continuous(free):
            low = jnp.min(jnp.where(moved, jnp.inf, free), axis=0)
            high = jnp.max(jnp.where(moved, -jnp.inf, free), axis=0)
            free, is_stuck = jnp.where(moved, jnp.clip(free, low, high), free), jnp.any(low == high)
        leaves.append(free)
        stuck.append(is_stuck)
    free = jax.tree.unflatten(structure, leaves)
    layout = Layout.of(jax.tree.map(lambda x: x[0], free), dtype)
    counts = [jnp.stack([jnp.sum(leaf[field]) for leaf in checked]) for field in (1, 2, 3)]
    return layout, jax.vmap(layout.ravel)(free), [*counts, jnp.stack(stuck)]


@compiled
def _prepare(
    key: PRNGKeyArray, model: Model, draws: PyTree, num_chains: int, with_scores: bool
) -> tuple[PRNGKeyArray, Density, Chains, _Faults, Suspicion, Admission]:
    layout, positions, (non_finite, outside, on_bound, stuck) = _unconstrain(model, draws)
    density = Density.build(model, layout)
    total = len(positions)
    with_scores &= density.differentiable
    if with_scores:
        values, scores = density.map(jax.value_and_grad(density.log_density), positions)
    else:
        values, scores = density.map(density.log_density, positions), None
    chains = Chains(
        *jax.tree.map(
            lambda x: x.reshape(num_chains, -1, *x.shape[1:]), (positions, values, scores)
        )
    )
    stride = 1 if with_scores else -(-total // _DRAWS_TO_SCREEN)
    suspicion, screened = screen_for_mismatch(density, chains.positions, chains.scores, stride)
    bad = ~jnp.isfinite(values)
    faults = _Faults(non_finite, outside, on_bound, jnp.sum(bad), jnp.argmax(bad), stuck)
    invalid = jnp.any((non_finite + outside > 0) | (on_bound > _max_on_bound(total)) | stuck)
    invalid |= jnp.any(bad)
    r_hat = jnp.max(split_r_hat(chains.positions))
    admission = Admission(
        Status.of(
            {
                Flag.INVALID_INPUT: invalid,
                Flag.DRAWS_MOVED: jnp.any(on_bound > 0),
                Flag.CHAINS_DISAGREE: (r_hat > MAX_R_HAT) & ~invalid,
            }
        ),
        {"r_hat": r_hat, "num_moved": jnp.sum(on_bound), "mismatch_z": jnp.zeros_like(r_hat)},
        jnp.asarray(total + screened, jnp.int32),
    )
    return kernel_key(key), density, chains, faults, suspicion, admission


@compiled
def _confirm(
    density: Density, chains: Chains, suspicion: Suspicion, admission: Admission
) -> Admission:
    z_score, mismatch = confirm_mismatch(density, chains.positions, chains.log_densities, suspicion)
    return Admission(
        admission.status | Status.of({Flag.DRAWS_MISMATCH: mismatch}),
        admission.diagnostics | {"mismatch_z": z_score},
        admission.num_evaluations + 2 * chains.size,
    )


def _raise_faults(faults: _Faults, draws: PyTree, total: int) -> None:
    for index, name in enumerate(leaf_names(draws)):
        where = f"of the {total} draws of {name!r}"
        if faults.non_finite[index]:
            raise ValueError(
                f"{faults.non_finite[index]} {where} are not finite (NaN or infinite). Find out "
                "why the sampler failed, and sample again."
            )
    for index, name in enumerate(leaf_names(draws)):
        where = f"of the {total} draws of {name!r}"
        if faults.outside[index]:
            raise ValueError(
                f"{faults.outside[index]} {where} lie outside its support. Pass draws in the "
                "model's own, constrained space, sampled from this model with these data."
            )
        if faults.on_bound[index] > _max_on_bound(total):
            raise ValueError(
                f"{faults.on_bound[index]} {where} lie on a bound of its support. Sample and "
                "save them in float64, or reparameterise the site."
            )
        if faults.stuck[index]:
            raise ValueError(
                f"Some entry of {name!r} is the same in all {total} draws. Either the sampler "
                "never moved, or it is a constant that should not be part of the point."
            )
    if faults.bad_density:
        raise ValueError(
            f"The log density is not finite (NaN or infinite) at {faults.bad_density} of the "
            f"{total} draws, first at draw {faults.first_bad_density}. Check the data for missing "
            "values, and that the draws lie in the support of this target."
        )


def _with_data_fallback(function: Any, key: PRNGKeyArray, model: Model, *args: Any) -> Any:
    try:
        return function(key, model, *args)
    except NEEDS_VALUES:
        pass
    try:
        return function(key, compile_data_in(model), *args)
    except NEEDS_VALUES as error:
        raise TypeError(
            "JAX cannot trace the target: it passes the point to NumPy or branches on it. Write "
            "it with jax.numpy and jnp.where, or wrap it in jaxnc.black_box."
        ) from error


def admit_draws(
    key: PRNGKeyArray, model: Model, draws: Any, num_chains: int, with_scores: bool
) -> tuple[PRNGKeyArray, Density, Chains, Admission]:
    """Convert and check the draws; raise if their values are known and cannot be right."""
    tree, num_chains = read_draws(model, draws, num_chains)
    key, density, chains, faults, suspicion, admission = _with_data_fallback(
        _prepare, key, model, tree, num_chains, with_scores
    )
    if not is_traced(faults) and np.asarray(admission.status.code) & Flag.INVALID_INPUT:
        _raise_faults(jax.device_get(faults), tree, chains.size)
    if isinstance(draws, Samples):
        admission = admission._replace(status=admission.status | draws.status)
    confirm = lambda admission: _confirm(density, chains, suspicion, admission)
    return key, density, chains, when(suspicion.raised, confirm, admission)


@compiled
def _prepare_bare(key: PRNGKeyArray, model: Model) -> tuple[PRNGKeyArray, Density, Admission]:
    density = density_without_draws(model)
    invalid, cost = jnp.zeros((), bool), 0
    if getattr(model, "init", None) is not None:
        invalid, cost = ~jnp.isfinite(density.log_density(density.start())), 1
    status = Status.of({Flag.INVALID_INPUT: invalid})
    return kernel_key(key), density, Admission(status, {}, jnp.asarray(cost, jnp.int32))


def admit_target(key: PRNGKeyArray, model: Model) -> tuple[PRNGKeyArray, Density, Admission]:
    """Convert and check a target that comes without draws."""
    key, density, admission = _with_data_fallback(_prepare_bare, key, model)
    if not is_traced(admission) and np.asarray(admission.status.code):
        raise ValueError(
            "The log density is not finite at init. Start strictly inside the support, and check "
            "the data for missing values."
        )
    return key, density, admission
