"""The derivative of log Z in whatever the target was built from.

For any h, ∇ log Z is the posterior mean of ∇_h log q(x; h). It is taken in unconstrained space,
Jacobians included, so supports may depend on h. No derivative passes through the method.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxnc.core.chains import Weighted
from jaxnc.core.density import Density
from jaxnc.core.methods import Method
from jaxnc.core.results import Estimate, warn_if_unreliable
from jaxnc.draws.source import Source
from jaxnc.runtime.batching import map_in_chunks
from jaxnc.runtime.compiling import Skeleton, compiled
from jaxnc.runtime.control import eagerly_if_known, is_traced
from jaxnc.runtime.programs import Program


class Outcome(NamedTuple):
    """An estimate; and for each of its targets, the density and any sample from it."""

    result: Estimate
    densities: Sequence[Density]
    samples: Sequence[Weighted | None]


@compiled
def _mean_gradient(
    density: Density, forward: Program, moving: tuple[bool, ...], sample: Weighted
) -> list[Array]:
    """That of the log density in the `moving` leaves of the program as it was traced."""
    leaves, structure = jax.tree.flatten(forward)
    shares = jax.nn.softmax(sample.log_weights)
    # A point without weight may have no gradient.
    positions = jnp.where(
        shares[:, None] > 0, sample.positions, sample.positions[jnp.argmax(shares)]
    )

    def mean(chosen: list[Array]) -> Array:
        supply = iter(chosen)
        program = jax.tree.unflatten(
            structure, [next(supply) if m else x for m, x in zip(moving, leaves, strict=True)]
        )
        moved = dataclasses.replace(
            density, model=dataclasses.replace(density.model, forward=program)
        )
        values = map_in_chunks(
            jax.checkpoint(jax.vmap(moved.log_density)), positions, density.chunk_size
        )
        return jnp.sum(shares * values)

    return jax.grad(mean)([x for m, x in zip(moving, leaves, strict=True) if m])


@jax.custom_jvp
def _only_once(arrays: list[Array]) -> list[Array]:
    return arrays


@_only_once.defjvp
def _no_second_derivative(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise NotImplementedError(
        "log Z has only a first derivative. Use an optimiser that needs no Hessian, or take "
        "differences of the gradient."
    )


def _zero_tangent(array: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(array).to_tangent_aval())


def differentiably(
    run: Callable[[Any, Sequence[Source], bool], Outcome], method: Method, sources: Sequence[Source]
) -> Any:
    """`run(method, sources, False).result`, with a derivative. A second target is a denominator.

    The last argument of `run` says whether samples are wanted.
    """
    programs = [source.model.forward for source in sources]
    skeleton, arrays = Skeleton.split((method, sources))

    def primal(arrays: list[Array]) -> Estimate:
        method, sources = skeleton.fill(arrays)
        return run(method, sources, False).result

    if not is_traced(programs):
        held = [
            jax.lax.stop_gradient(x) if is_traced(x) and eqx.is_inexact_array(x) else x
            for x in arrays
        ]
        return primal(held)

    def derivative(
        primals: tuple[list[Array]], tangents: tuple[list[Array]]
    ) -> tuple[Estimate, Estimate]:
        # Under a plain `grad` these values are known, so the draws are repaired as usual.
        arrays = _only_once(primals[0]) if is_traced(primals) else primals[0]
        method, sources = skeleton.fill(arrays)
        changes = skeleton.fill(tangents[0])[1]
        with eagerly_if_known(arrays):
            result, densities, samples = run(method, sources, True)
        warn_if_unreliable(result)
        total = jnp.zeros_like(result.value)
        for index, (source, change, density, sample) in enumerate(
            zip(sources, changes, densities, samples, strict=True)
        ):
            leaves = jax.tree.leaves(change.model.forward)
            moving = tuple(
                not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0 for x in leaves
            )
            if not any(moving):
                continue
            if sample is None:
                raise NotImplementedError(
                    f"{type(method).__name__} has no posterior draws here, so its estimate has no "
                    "derivative. Use the default method, or pass draws."
                )
            slopes = _mean_gradient(density, source.model.forward, moving, sample)
            for slope, leaf in zip(slopes, itertools.compress(leaves, moving), strict=True):
                total += ((-1) ** index * jnp.sum(slope * leaf)).astype(total.dtype)
        tangent = jax.tree.map(_zero_tangent, result)
        object.__setattr__(tangent, result._exported[0], total)
        return result, tangent

    estimate = jax.custom_jvp(primal)
    estimate.defjvp(derivative, symbolic_zeros=True)
    return estimate(arrays)
