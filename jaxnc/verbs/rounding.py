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
from jaxnc.core.model import Layout
from jaxnc.core.results import AnyEstimate, count
from jaxnc.core.status import USUAL_STDERR, Flag, Status, assess_error
from jaxnc.numerics.arrays import finite
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.runtime.control import is_traced
from jaxnc.runtime.devices import has_float64
from jaxnc.runtime.jitter import EXAGGERATION, run_jittered
from jaxnc.runtime.programs import Program

_NUM_POINTS = 4
_NUM_RUNS = 4
_NOTE = "In float32 this model loses about {:.2g} nats to rounding, so it was evaluated in float64."


def _bias(forward: Program, layout: Layout, sample: Weighted) -> Array:
    sums = jnp.cumsum(jax.nn.softmax(sample.log_weights))
    points = jnp.asarray(sample.positions)[
        jnp.searchsorted(sums, (np.arange(_NUM_POINTS) + 0.5) / _NUM_POINTS)
    ]
    log_density = lambda x: sum(forward.inline(layout.unravel(x), only="parts", quiet=True))
    traced = jax.make_jaxpr(log_density)(points[0])
    run = lambda x, salt: run_jittered(traced.jaxpr, [*traced.consts, x], salt)[0]
    salts = np.arange(_NUM_RUNS + 1, dtype=np.uint32)
    values = jax.vmap(jax.vmap(run, (0, None)), (None, 0))(points, salts)
    variance = jnp.mean(finite(values[1:] - values[0]).mean(axis=1) ** 2) / EXAGGERATION**2
    # What the size of the result explains is in every error bar already.
    return jnp.sqrt(jnp.maximum(variance - (2**-23 * finite(values[0]).mean()) ** 2, 0))


@compiled_roughly
def allow_for_rounding(
    result: AnyEstimate, forward: Program, layout: Layout, sample: Weighted, wanted: float | None
) -> AnyEstimate:
    """The result with that error in its `stderr`, and a doubt if it is the larger part."""
    bias = jax.lax.stop_gradient(_bias(forward, layout, sample)).astype(result.stderr.dtype)
    matters = bias > jnp.maximum(result.stderr, wanted or USUAL_STDERR) / 2
    return dataclasses.replace(
        result,
        stderr=jnp.hypot(result.stderr, bias),
        status=result.status | Status.of({Flag.ROUNDING: matters}),
        diagnostics=result.diagnostics
        | {"rounding": jnp.hypot(result.diagnostics.get("rounding", 0), bias * matters)},
    )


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
        return dataclasses.replace(
            second, stderr=stderr, status=second.status | status,
            num_evaluations=count(int(first.num_evaluations) + int(second.num_evaluations)),
            notes=(*second.notes, _NOTE.format(max(map(float, lost)))),
        )  # fmt: skip
    return first
