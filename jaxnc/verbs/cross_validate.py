"""Predicting each group of observations from the others."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.auto.batch.runner import Runner
from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import generator_from
from jaxnc.core.results import Evidence, warn_if_unreliable
from jaxnc.core.status import Flag, Status, without
from jaxnc.core.types import DrawsLike, Rows, TargetLike
from jaxnc.draws.source import Given, read_source
from jaxnc.fits.leaving_out import log_weights_without
from jaxnc.fits.prediction import CrossValidation
from jaxnc.numerics.arrays import log_sum_exp
from jaxnc.numerics.random import check_key
from jaxnc.numerics.tails import pareto_k
from jaxnc.runtime.control import is_traced, outside_transformations, progress_bar
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.options import check_choice
from jaxnc.runtime.settings import lenient
from jaxnc.targets.models import Model
from jaxnc.targets.target import as_target
from jaxnc.verbs.evidence import estimate_quietly
from jaxnc.verbs.running import check_method, estimate_from

# With fewer estimates to make, the planner is done before a batch would have been compiled.
_FEWEST_IN_A_BATCH = 48
# The draws that are reweighted, and the numbers that they and their terms may hold.
_NUM_DRAWS = (1024, 16_384)
_MOST_ENTRIES = 2**24
# They are enough for weights with this relative variance.
_LARGEST_VARIANCE = 1.6
# Neighbouring draws may depend on each other, so errors come from so many stretches.
_NUM_STRETCHES = 128
# Weights with a heavier tail may have no variance, and so no error bar.
_HEAVIEST_TAIL = 0.4
_OF_THE_PRIOR = Flag.CONDITIONAL | Flag.DRAWS_REPAIRED


class _Values(NamedTuple):
    """Some groups' values, and the Monte Carlo variance of their sum."""

    groups: Rows
    values: Rows
    stderr: Rows
    codes: Rows
    variance: float
    spent: float


def _numbered(groups: Mapping[str, ArrayLike], model: Model) -> tuple[Rows, dict[str, Rows]]:
    """The sorted labels; and for each site, the place of each entry's label among them."""
    shapes = model.observed_shapes
    if not isinstance(groups, Mapping) or not groups:
        raise TypeError(
            'groups must be a dict from observed site to labels, such as {"y": subjects}. To leave '
            'one row out at a time, give {"y": np.arange(len(y))}.'
        )
    given = {}
    for name, labels in groups.items():
        if name not in shapes:
            raise ValueError(f"The model observes no site {name!r}. Use one of {sorted(shapes)}.")
        own = np.asarray(labels)
        shape = shapes[name]
        # One label may serve a whole row of a matrix.
        is_by_row = own.ndim == 1 < len(shape) and len(own) == shape[0]
        if own.shape != shape and not is_by_row:
            raise ValueError(
                f"{name!r} has terms of the shape {shape}, and its labels the shape {own.shape}. "
                "Give one label for each term."
            )
        if any(x is None or x != x for x in own.ravel().tolist()):
            raise ValueError(f"Some labels of {name!r} are missing. Give every entry a group.")
        given[name] = np.broadcast_to(own.T, shape[::-1]).T
    labels = np.unique(np.concatenate([x.ravel() for x in given.values()]))
    if len(labels) < 2:
        raise ValueError("There is only one group, so nothing is left to predict it from.")
    return labels, {name: np.searchsorted(labels, x) for name, x in given.items()}


def _estimates(
    key: PRNGKeyArray, model_at: Callable[[ArrayLike], Model], count: int, method: Auto
) -> tuple[Rows, ...]:
    """The values, errors, codes and costs of so many models that differ in their masks."""

    def member(key: PRNGKeyArray, index: ArrayLike) -> tuple[Array, ...]:
        result = estimate_quietly(key, model_at(index), Given(None), method)
        return result.log_z, result.stderr, result.status.code, result.num_evaluations

    if count >= _FEWEST_IN_A_BATCH:
        return Runner.run_all(key, member, count).outputs
    rows = []
    with progress_bar(count, "groups") as advance:
        for index in range(count):
            rows.append(jax.device_get(member(jax.random.fold_in(key, index), index)))
            advance(1)
    return tuple(map(np.array, zip(*rows, strict=True)))


def _reweighted(
    key: PRNGKeyArray, model: Model, places: dict[str, Rows], count: int, draws: DrawsLike, method:
    Auto
) -> _Values:  # fmt: skip
    """The groups whose weights for the whole posterior's draws are even."""
    source = read_source(key, model, Given(draws))
    width = max(count, sum(source.layout.sizes))
    wanted = min(_LARGEST_VARIANCE / method.target_stderr**2, _MOST_ENTRIES / width)
    size = int(np.clip(wanted, *_NUM_DRAWS))
    result, _, sample = jax.device_get(estimate_from(source, method, True, size))
    rng = generator_from(key)
    logs, spent = log_weights_without(model, source.layout, places, sample.positions, method, rng)
    log_weights = np.asarray(sample.log_weights, float)
    log_shares = log_weights - log_sum_exp(log_weights)
    means = log_sum_exp(logs + log_shares[:, None])
    weights = np.exp(logs - means)
    shares = np.exp(log_shares)[:, None]
    stretches = np.array_split(shares * (weights - 1), _NUM_STRETCHES)
    errors = np.array([x.sum(axis=0) for x in stretches])
    stderr = np.sqrt(np.sum(errors**2, axis=0))
    is_even = (stderr <= method.target_stderr) & bool(result.ok)
    is_even[is_even] = [
        len(x) == 1 or not pareto_k(x) > _HEAVIEST_TAIL for x in (shares * weights).T[is_even]
    ]
    groups = np.flatnonzero(is_even)
    codes = np.full(len(groups), result.status.code)
    variance = np.sum(errors[:, groups].sum(axis=1) ** 2)
    spent += int(result.num_evaluations)
    return _Values(groups, -means[groups], stderr[groups], codes, variance, spent)


def _refitted(
    key: PRNGKeyArray, model: Model, places: dict[str, Rows], groups: Rows, method: Auto
) -> _Values:
    """log Z less that without each group, whose own latents then follow their prior."""
    whole_key, key = jax.random.split(key)
    each = method.target_stderr / math.sqrt(2)

    def without_group(index: ArrayLike) -> Model:
        group = (jnp.asarray(groups) if is_traced(index) else groups)[index]
        return model.left_out({name: x != group for name, x in places.items()})

    # The error of the whole enters the sum once for each group.
    finely = method._to_within(each / math.sqrt(len(groups)))
    everything = model.left_out({name: x >= 0 for name, x in places.items()})
    whole: Evidence = jax.device_get(estimate_quietly(whole_key, everything, Given(None), finely))
    log_z, stderr, codes, spent = _estimates(
        key, without_group, len(groups), method._to_within(each)
    )
    return _Values(
        groups,
        float(whole.log_z) - log_z.astype(float),
        np.hypot(whole.stderr, stderr),
        codes | without(whole.status, Flag.BUDGET_SPENT).code,
        np.sum(stderr**2) + (len(groups) * whole.stderr) ** 2,
        spent.sum(dtype=float) + whole.num_evaluations,
    )


def _from_the_past(
    key: PRNGKeyArray, model: Model, places: dict[str, Rows], count: int, method: Auto
) -> _Values:
    """The steps of log Z as the groups come in. Only its ends enter their sum."""
    before = lambda index: model.left_out({name: x < index for name, x in places.items()})
    each = method._to_within(method.target_stderr / math.sqrt(2))
    # The members with most data come first, since a batch is planned from those.
    found = _estimates(key, lambda index: before(count - index), count + 1, each)
    log_z, stderr, codes, spent = (x[::-1] for x in found)
    return _Values(
        np.arange(count),
        np.diff(log_z.astype(float)),
        np.hypot(stderr[1:], stderr[:-1]),
        codes[1:] | codes[:-1],
        stderr[0] ** 2 + stderr[-1] ** 2,
        spent.sum(dtype=float),
    )


@lenient
def cross_validate(
    key: PRNGKeyArray,
    target: TargetLike,
    groups: Mapping[str, ArrayLike],
    draws: DrawsLike = None,
    *,
    future: bool = False,
    method: Auto | None = None,
) -> CrossValidation:
    """Leave each group out, and find its log predictive density given the others.

    A group's own latents are integrated out, so this holds for hierarchical models, where
    reweighting alone fails. Groups whose weights are even are reweighted; each other is refitted.

    Args:
        key: A JAX random key.
        target: From NumPyro or PyMC.
        groups: For each observed site, the label of each of its entries. Other sites stay in.
        draws: Draws from the whole model, in any form that `evidence` takes; or None.
        future: Whether to predict each group from those with smaller labels alone.
        method: An `Auto`, whose `target_stderr` is that of each group.

    Examples:
        >>> import jaxnc, numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     numpyro.sample("y", dist.Bernoulli(numpyro.sample("rate", dist.Uniform())), obs=y)
        >>> target = jaxnc.Target.from_numpyro(model, np.array([1, 1, 1, 0]))
        >>> result = cross_validate(jax.random.key(0), target, {"y": np.arange(4)})
        >>> np.exp(result.pointwise).round(1).tolist()
        [0.6, 0.6, 0.6, 0.2]
    """
    check_key(key)
    check_choice("future", future, (True, False))
    method = Auto() if method is None else method
    check_method(method, Auto, "cross_validate", "Auto")
    if is_traced(key, target) or not outside_transformations():
        raise ValueError("cross_validate runs its own batches. Call it outside jit and vmap.")
    model = as_target(target).model.current()
    labels, places = _numbered(groups, model)
    count = len(labels)
    first_key, key = jax.random.split(key)
    parts = []
    with surface_host_errors(), jax.set_mesh(None), np.errstate(all="ignore"):
        if future:
            parts.append(_from_the_past(key, model, places, count, method))
        elif model.has_observed_terms:
            parts.append(_reweighted(first_key, model, places, count, draws, method))
        left = np.setdiff1d(np.arange(count), [x for part in parts for x in part.groups])
        if len(left):
            parts.append(_refitted(key, model, places, left, method))
    order, values, stderr, codes, variances, spent = map(np.hstack, zip(*parts, strict=True))
    order = np.argsort(order)
    # The constant of a prior cancels in each value.
    status = without(Status(codes[order].astype(np.int32)), _OF_THE_PRIOR)
    doubted = labels[~status.ok].tolist()
    result = CrossValidation(
        tuple(x if isinstance(x, str | int | float) else str(x) for x in labels.tolist()),
        values[order],
        stderr[order].astype(float),
        values.sum(),
        np.sqrt(variances.sum(dtype=float)),
        status,
        np.asarray(spent.sum(), int),
        status=Status(np.bitwise_or.reduce(status.code)),
        diagnostics={"is_refitted": np.isin(np.arange(count), left) | future},
        notes=(f"The doubts are about the groups {doubted[:10]}.",) if doubted else (),
    )
    warn_if_unreliable(result)
    return result
