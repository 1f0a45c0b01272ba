"""Starting points from the summands of a density: the top of each one, climbed by itself."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnc.auto.modes.climbing import climb
from jaxnc.auto.modes.surface import Surface
from jaxnc.core.density import Density, compiled_by_cost
from jaxnc.core.evaluator import Evaluator, Part
from jaxnc.core.types import Position, Positions, Rows
from jaxnc.numerics.arrays import finite, namespace
from jaxnc.runtime.executables import Batched
from jaxnc.runtime.programs import Program
from jaxnc.runtime.summands import summands_of

# The rows of a batch on the host, and the steps of a climb in a trace, beyond one a dimension.
_BATCH = 16
_MOST_STEPS = 12


def summand_gradients(part: Part, rows: Array) -> tuple[Array, Array]:
    """Each row is a position, and then the number of a summand."""

    def one(position: Array, number: Array) -> Array:
        found = part.program.inline(part.layout.unravel(position), quiet=True)
        logs = jnp.concatenate([x.ravel() for x in found]).astype(position.dtype)
        return jnp.where(jnp.arange(len(logs)) == number, logs, 0).sum()

    return jax.vmap(jax.value_and_grad(one))(rows[:, :-1], rows[:, -1])


def _chosen(program: Program, most: int) -> Rows:
    """The numbers of up to `most` summands, evenly spaced."""
    count = sum(x.size for x in program.results)
    return np.arange(0, count, -(-count // most))


def _surface(evaluate: Callable[[Rows], tuple[Rows, Rows]], numbers: Rows) -> Surface:
    """One on which each climber has the summand of its own number."""

    def gradients(points: Rows, wanted: Rows) -> tuple[Rows, Rows]:
        column = np.repeat(numbers, points.shape[1])[:, None].astype(points.dtype)
        rows = namespace(points).hstack([points.reshape(len(column), -1), column])
        values, slopes = evaluate(rows)
        return finite(values, -np.inf).reshape(points.shape[:2]), slopes.reshape(points.shape)

    return Surface(lambda *x: gradients(*x)[0], gradients, False)


def summand_surface(model: Evaluator, most: int) -> tuple[Surface, int] | None:
    """For the planner: the surface, and how many climbers it takes. None if there is no sum."""
    if model.hosted or not model.smooth or not (program := summands_of(model.model.forward)):
        return None
    shape = jax.ShapeDtypeStruct((_BATCH, model.dim + 1), model.layout.dtype)
    batched = Batched(summand_gradients, Part(program, model.layout), shape, rough=True)
    return _surface(batched.map, numbers := _chosen(program, most)), len(numbers)


@compiled_by_cost
def _tops(
    density: Density, program: Program, start: Position, scale: Position, most: int
) -> Positions:
    evaluate = functools.partial(summand_gradients, Part(program, density.layout))
    starts = jnp.tile(start, (len(numbers := _chosen(program, most)), 1))
    surface = _surface(evaluate, numbers)
    return climb(surface, starts, scale, None, _MOST_STEPS + density.dim).positions


def summand_tops(density: Density, start: Position, scale: Position, most: int) -> Rows:
    """For a kernel: the tops of up to `most` summands, within about `scale` of the `start`."""
    forward = density.model.forward
    if density.hosted or not density.differentiable or not (program := summands_of(forward)):
        return np.zeros((0, density.dim), density.dtype)
    return _tops(density, program, start, scale, most)
