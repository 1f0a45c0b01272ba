"""Weights that turn draws of the whole posterior into those of the posterior without one group.

They are 1/p(group | parameters). A group's own latents follow its data closely, which makes those
weights hopeless, so such latents are integrated out (Li, Qiu, Zhang and Feng, 2016).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxnc.auto.latents.conditional import Unsuitable
from jaxnc.auto.latents.groups import Groups
from jaxnc.auto.latents.quadrature import LARGEST_BLOCK
from jaxnc.auto.machines import OnHost
from jaxnc.auto.method import Auto
from jaxnc.core.evaluator import Evaluator, Exhausted, Part
from jaxnc.core.model import Layout
from jaxnc.core.types import Rows
from jaxnc.runtime.executables import Batched
from jaxnc.runtime.programs import Program
from jaxnc.targets.functions import with_usable_arguments
from jaxnc.targets.models import Model

_ROWS_AT_ONCE = 128
# A weight divides by an integral, so that must have next to no noise.
_FINENESS = 2.2
# The groups are tested for log-concavity at so many draws, moved so many times as far out.
_NUM_TESTS = 16
_FARTHER = 4.0


def _terms(part: Part, positions: Array) -> Array:
    return jax.vmap(lambda x: part.program.inline(part.layout.unravel(x), quiet=True))(positions)


def _slopes_of_chosen(part: Part, rows: Array) -> Array:
    """Each row is a position, and then a one for each group whose terms count."""
    dim = sum(part.layout.sizes)
    return jax.grad(lambda x: jnp.sum(_terms(part, x) * rows[:, dim:]))(rows[:, :dim])


def _own_latents(part: Part, position: Rows, count: int) -> tuple[Rows, Rows]:
    """Some groups, and a column for each with the coordinates that its terms alone read."""
    bits = 2 ** np.arange(count.bit_length())
    has_bit = (bits[:, None] & np.arange(count)) > 0
    chosen = np.vstack([has_bit, ~has_bit])
    rows = np.hstack([np.tile(position, (len(chosen), 1)), chosen])
    shape = jax.ShapeDtypeStruct(rows.shape, part.layout.dtype)
    with_bit, without = np.split(Batched(_slopes_of_chosen, part, shape, rough=True)(rows) != 0, 2)
    own = np.flatnonzero(np.all(with_bit != without, axis=0))
    readers = bits @ with_bit[:, own]
    sizes = np.bincount(readers, minlength=count)
    size = 1 + np.bincount(sizes, minlength=LARGEST_BLOCK + 1)[1 : LARGEST_BLOCK + 1].argmax()
    in_order = np.argsort(readers, kind="stable")
    kept = in_order[sizes[readers[in_order]] == size]
    return np.flatnonzero(sizes == size), own[kept].reshape(-1, size).T


def _log_conditionals(
    evaluator: Evaluator, blocks: Rows, positions: Rows, rng: np.random.Generator
) -> Rows | None:
    """The log density of each block given all else, if the blocks can be integrated one by one."""
    low, centre, high = np.quantile(positions, [0.16, 0.5, 0.84], axis=0)
    some = rng.choice(positions, _NUM_TESTS)
    afar = centre + _FARTHER * (some - centre)
    widths = (high - low) / 2
    try:
        groups = Groups.of(OnHost(evaluator, rng), blocks, centre, widths, afar)
        if groups is None:
            return None
        groups.begin_from(groups.fit(centre[None, groups.globals_]), 0)
        groups.latents = dataclasses.replace(groups.latents, fineness=_FINENESS)
        groups.refine(some[:, groups.globals_])
        return groups.log_conditionals(positions)
    except (Unsuitable, Exhausted):
        return None


def log_weights_without(
    model: Model,
    layout: Layout,
    places: dict[str, Rows],
    positions: Rows,
    method: Auto,
    rng: np.random.Generator,
) -> tuple[Rows, int]:
    """A column for each group, whose exponential has the posterior mean 1/p(group | the others).

    Args:
        places: For each observed site, the number of each entry's group.
        method: Its limits hold for each of the two integrals over the groups' own latents.

    Returns:
        Those columns, and the evaluations that they took.
    """
    count = 1 + max(int(x.max()) for x in places.values())

    def by_group(model: Model, free: dict[str, Array]) -> ArrayLike:
        terms = model.observed_terms(free)
        return sum(jax.ops.segment_sum(terms[x].ravel(), places[x].ravel(), count) for x in places)

    trace = lambda model: Program.trace(lambda x: by_group(model, x), layout.free)
    part = Part(with_usable_arguments(trace, model), layout)
    rows = jax.ShapeDtypeStruct((_ROWS_AT_ONCE, positions.shape[1]), layout.dtype)
    logs = -Batched(_terms, part, rows).map(positions).astype(float)
    if not (positions.size and np.isfinite(positions).all()):
        return logs, len(positions)
    limits = method.max_evaluations, method.max_seconds
    whole = Evaluator(model.traced(layout), layout, *limits)
    if not (whole.smooth and whole.has_terms):
        return logs, len(positions)
    groups, blocks = _own_latents(part, positions[0], count)
    if len(groups) < 2:
        return logs, len(positions)
    after = _log_conditionals(whole, blocks, positions.astype(float), rng)
    unobserved = model.left_out({name: x < 0 for name, x in places.items()}).current()
    prior = Evaluator(unobserved.traced(layout), layout, *limits)
    before = _log_conditionals(prior, blocks, positions.astype(float), rng)
    # By Bayes' rule, p(group | rest) = p(group | own, rest) p(own | rest) / p(own | group, rest).
    if after is not None and before is not None:
        logs[:, groups] += after - before
    return logs, len(positions) + whole.spent + prior.spent
