"""What float32 loses inside a model, and getting it back.

Most of that error is the same at every draw, so no spread of the weights shows it.
"""

import contextlib
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnc.core.chains import Weighted
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.model import Layout
from jaxnc.core.results import AnyEstimate, count
from jaxnc.core.status import USUAL_STDERR, Flag, Status, assess_error, without
from jaxnc.core.types import AnyArray, Rows
from jaxnc.numerics.arrays import finite, namespace
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.devices import has_float64
from jaxnc.runtime.jitter import EXAGGERATION, run_jittered, with_jittered_data
from jaxnc.runtime.programs import Program

_NUM_POINTS = 4
_NUM_RUNS = 4
_NOTE = "In float32 this model loses about {:.2g} nats to rounding, so it was evaluated in float64."
_OF_THE_DRAWS = "If you sampled in float32, your draws come from the rounded model. Use float64."


def _bias(forward: Program, layout: Layout, sample: Weighted) -> Array:
    sums = jnp.cumsum(jax.nn.softmax(sample.log_weights))
    points = jnp.asarray(sample.positions)[
        jnp.searchsorted(sums, (np.arange(_NUM_POINTS) + 0.5) / _NUM_POINTS)
    ]
    log_density = lambda program, x: sum(
        program.inline(layout.unravel(x), only="parts", quiet=True)
    )
    traced = jax.make_jaxpr(log_density)(forward, points[0])

    def run(x: Array, salt: AnyArray) -> Array:
        choose = lambda moved, plain: jnp.where(salt == 0, plain, moved)
        data = jax.tree.leaves(jax.tree.map(choose, with_jittered_data(forward, salt), forward))
        return run_jittered(traced.jaxpr, [*traced.consts, *data, x], salt)[0]

    salts = np.arange(_NUM_RUNS + 1, dtype=np.uint32)
    values = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(points, salts)
    variance = jnp.mean(finite(values[1:] - values[0]).mean(axis=1) ** 2) / EXAGGERATION**2
    # What the size of the result explains is in every error bar already.
    return jnp.sqrt(jnp.maximum(variance - (2**-23 * finite(values[0]).mean()) ** 2, 0))


def with_bias(result: AnyEstimate, bias: Array, wanted: float | None) -> AnyEstimate:
    """The result with that error in its `stderr`, and a doubt if it is the larger part."""
    xp = namespace(bias, result.stderr)
    bias = bias.astype(result.stderr.dtype)
    matters = bias > xp.maximum(result.stderr, wanted or USUAL_STDERR) / 2
    return dataclasses.replace(
        result,
        stderr=xp.hypot(result.stderr, bias),
        status=result.status | Status.of({Flag.ROUNDING: matters}),
        diagnostics=result.diagnostics
        | {"rounding": xp.hypot(result.diagnostics.get("rounding", 0), bias * matters)},
    )


@compiled_roughly
def allow_for_rounding(
    result: AnyEstimate, forward: Program, layout: Layout, sample: Weighted, wanted: float | None
) -> AnyEstimate:
    """For a model that is evaluated in float32."""
    return with_bias(result, jax.lax.stop_gradient(_bias(forward, layout, sample)), wanted)


def allow_for_rounded_data(
    result: AnyEstimate, model: Evaluator, positions: Rows, wanted: float
) -> AnyEstimate:
    """For a model that is evaluated in float64, but whose data were rounded when it was traced."""
    values = model.values(positions)
    changes = []
    for salt in np.arange(1, 3, dtype=np.uint32):
        forward = with_jittered_data(jax.device_get(model.model.forward), salt)
        moved = model.with_data_of(dataclasses.replace(model.model, forward=forward))
        changes.append(np.mean(finite(moved.values(positions) - values)))
    # A real error is anywhere within half of a last digit.
    return with_bias(result, np.sqrt(np.mean(np.square(changes)) / 12), wanted)


def with_enough_digits(estimate: Callable[[np.dtype | None], AnyEstimate]) -> AnyEstimate:
    """`estimate(None)`; or if rounding spoils that, the one in float64."""
    first = estimate(None)
    lost = [x for name, x in first.diagnostics.items() if name.startswith("rounding")]
    if is_traced(first) or not has_float64() or not np.any(jax.device_get(lost)):
        return first
    # A model may hold float32 arrays that refuse to mix with others. The doubt then stays.
    with contextlib.suppress(TypeError, ValueError):
        with jax.enable_x64(True):
            second = jax.device_get(estimate(np.dtype("float64")))
        narrow = lambda x: x.astype(first.stderr.dtype) if eqx.is_inexact_array(x) else x
        second = jax.tree.map(jnp.asarray, jax.tree.map(narrow, second))
        stderr, status = assess_error(second.value, second.stderr)
        notes = [_NOTE.format(max(map(float, lost)))]
        status |= second.status
        # The value does not rest on draws, so it is sound although they followed another density.
        if Flag.DRAWS_MISMATCH in status and "audit_evaluations" in second.diagnostics:
            status = without(status, Flag.DRAWS_MISMATCH) | Status.of({Flag.DRAWS_REPAIRED: True})
        if Flag.DRAWS_REPAIRED in status:
            notes.append(_OF_THE_DRAWS)
        return dataclasses.replace(
            second, stderr=stderr, status=status,
            num_evaluations=count(int(first.num_evaluations) + int(second.num_evaluations)),
            notes=(*second.notes, *notes),
        )  # fmt: skip
    return first
