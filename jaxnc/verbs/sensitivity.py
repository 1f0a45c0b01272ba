"""The evidence at many settings of a prior, from one fit."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.auto.carrying import as_chains, estimate_carried
from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import generator_from, host_key
from jaxnc.auto.planner.drawing import even_positions
from jaxnc.auto.planner.following import Anchor, Setting, follow
from jaxnc.core.density import Density
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.model import Layout, TracedModel
from jaxnc.core.results import Evidence, count, warn_if_unreliable
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import DrawsLike, TargetLike
from jaxnc.draws.on_host import KnownDraws
from jaxnc.draws.source import Given, Source
from jaxnc.intake.normalising import normalised
from jaxnc.intake.reading import read
from jaxnc.numerics.random import check_key
from jaxnc.runtime.control import if_known, on_host, progress_bar
from jaxnc.runtime.host_errors import forgiving, surface_host_errors
from jaxnc.runtime.settings import lenient
from jaxnc.targets.target import as_target
from jaxnc.verbs.running import admit, conclude_admitted, run_planner

# The draws at each anchor. Under `jit` the user's chains keep their shape, unless they are few.
_USUAL_SHAPE = (4, 1000)
_FEWEST_DRAWS = 1000
# What holds for the model or for the input holds at every setting.
_SHARED = int(Flag.CONDITIONAL | Flag.INVALID_INPUT | Flag.UNKNOWN_CONSTANT)

_Tracer: TypeAlias = Callable[[ArrayLike], tuple[TracedModel, Layout]]


def _traced_like(
    first: TracedModel, make_target: Callable[..., TargetLike], value: ArrayLike
) -> tuple[TracedModel, Layout]:
    model = normalised(as_target(make_target(value)).model)
    point = first.forward.results.point
    shapes = lambda tree: jax.tree.map(lambda x: x.shape, tree)
    own = model.example()
    if own is not None and shapes(own) != shapes(point):
        raise ValueError(
            f"make_target must give the same parameters for every value, but they have the shapes "
            f"{shapes(point)} and {shapes(own)}. To compare such models, call evidence for each."
        )
    return model.trace_at(point)


def _paths(values: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
    """Indices of the values in the order in which to reach them: outwards, or nearest first."""
    if values.ndim == 1:
        order = np.argsort(np.abs(values - at), kind="stable")
        return [order[values[order] < at], order[values[order] > at]]
    points = (values - at).reshape(len(values), -1)
    points = points / np.maximum(np.ptp(points, axis=0), 1e-30)
    left = [i for i, x in enumerate(points) if x.any()]
    path = []
    here = 0 * points[0]
    while left:
        path.append(left.pop(int(np.argmin(np.sum((points[left] - here) ** 2, axis=1)))))
        here = points[path[-1]]
    return [np.array(path, int)]


def _by_anchors(
    source: Source, model: Evaluator, trace: _Tracer, values: np.ndarray, at: np.ndarray
) -> tuple[Evidence, Setting]:
    """The result at `at`, and columns for all the values."""
    method = Auto()
    rng = generator_from(source.key)
    results = list[Evidence]()

    def anchor_at(own: Evaluator, start: KnownDraws | None) -> Anchor:
        key = host_key(rng)
        given = source._replace(key=key) if own is model else Source(key, own.model, own.layout)
        result, sample, _ = run_planner(given, method, own, True, start)
        assert sample is not None
        results.append(result)
        rows = even_positions(sample, rng)
        rows = rows[:: -(-len(rows) // math.prod(_USUAL_SHAPE))]
        return Anchor(own, Setting.of(result), rows, own.values(rows))

    first = anchor_at(model, None)
    paths = _paths(values, at)
    rows = [first.setting] * len(values)
    with progress_bar(sum(map(len, paths)), "settings") as advance:
        for path in paths:
            models = [Evaluator(*trace(values[index][()])) for index in path]
            found = follow(anchor_at, first, models, method.target_stderr, rng)
            with forgiving(), np.errstate(all="ignore"):
                for index, row in zip(path, found, strict=True):
                    rows[index] = row
                    advance(1)
    types: tuple[Any, ...] = model.layout.dtype, model.layout.dtype, float, np.int32, bool
    columns = zip(zip(*rows, strict=True), types, strict=True)
    return results[0], Setting._make(np.array(*column) for column in columns)


def _each_from_the_start(source: Source, trace: _Tracer, values: Array) -> tuple[Evidence, Setting]:
    """The same where no value is known, so that every setting is an anchor."""
    admitted = admit(source, method := Auto())
    own_key, draw_key, key = jax.random.split(admitted.key, 3)
    first, sample = conclude_admitted(method, admitted._replace(key=own_key), True)
    assert sample is not None
    given = admitted.chains
    shape = given.log_densities.shape if given and given.size >= _FEWEST_DRAWS else _USUAL_SHAPE
    chains = as_chains(draw_key, admitted.density, sample, (shape[0], shape[1]))

    def one(row: tuple[PRNGKeyArray, Array]) -> Setting:
        x = estimate_carried(row[0], method, chains, Density.build(*trace(row[1])))
        return Setting._make([x.log_z, x.stderr, x.num_evaluations, x.status.code, jnp.array(True)])

    return first, jax.lax.map(one, (jax.random.split(key, len(values)), jnp.asarray(values)))


@lenient
def sensitivity(
    key: PRNGKeyArray,
    make_target: Callable[..., TargetLike],
    values: ArrayLike,
    draws: DrawsLike = None,
    *,
    at: ArrayLike,
    num_chains: int = 1,
) -> Evidence:
    """The evidence of `make_target(v)` for each of `values`, from draws of `make_target(at)`.

    The default runs at a few settings, each time starting from the posterior of the last. Settings
    in between are reweighted from both sides.

    Args:
        key: A JAX random key.
        make_target: Maps a setting, such as the scale of a prior, to a `Target` or a log density.
        values: The settings, along the first axis. Each is a number or an array.
        draws: Draws from `make_target(at)`, in any form that `evidence` takes; or None.
        at: The setting that was sampled.
        num_chains: How many chains lie end to end in `draws`, if they do not say so themselves.

    Returns:
        A batch of evidences in the order of `values`, which `compare` accepts.
    """
    check_key(key)
    if not callable(make_target):
        raise TypeError("make_target must be a function that takes a setting and returns a Target.")
    as_floats = lambda x: if_known(x, np, jnp).asarray(x, jnp.result_type(float))
    values, at, method = as_floats(values), as_floats(at), Auto()
    if values.ndim == 0 or not len(values) or values.shape[1:] != at.shape:
        raise ValueError(
            f"values must hold at least one setting along its first axis, each with the shape "
            f"{at.shape} of `at`, but its shape is {values.shape}."
        )
    if if_known((values, at), lambda: not np.isfinite(values.sum() + at.sum()), lambda: False)():
        raise ValueError(
            "Some settings are NaN or infinite. Give finite values, and a finite `at`."
        )

    with surface_host_errors():
        source = read(key, make_target(at[()]), Given(draws, num_chains), method)
        if not sum(source.layout.sizes):
            raise ValueError("The model has no parameters. Call evidence for each setting.")
        trace = functools.partial(_traced_like, source.model, make_target)
        model = method._evaluator(source.model, source.layout, source, values, at)
        if model:
            first, found = _by_anchors(source, model, trace, values, at)
        else:
            first, found = _each_from_the_start(source, trace, values)
        result = Evidence(
            found.log_z,
            stderr=found.stderr,
            num_evaluations=count(found.num_evaluations),
            status=Status(found.code | on_host(first.status.code) & _SHARED),
            notes=first.notes,
            diagnostics={"values": values, "is_anchor": found.is_anchor},
            method_names=("reweighting", "Auto"),
            method_index=found.is_anchor.astype(np.int32),
        )
        result = jax.device_put(result)
        warn_if_unreliable(dataclasses.replace(result, diagnostics=first.diagnostics))
    return result
