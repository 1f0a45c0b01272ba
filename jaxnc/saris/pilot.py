"""The automatic start: where each density lies, and a first estimate of their ratio."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.mcmc import Move, Tuning
from jaxnc.mcmc.tuning import MAX_DENSE_DIM
from jaxnc.mcmc.warm_up import warm_up
from jaxnc.numerics import random
from jaxnc.numerics.solver import solve_bridge
from jaxnc.proposals import Gaussian, fit_gaussian
from jaxnc.runtime.batching import spaced_rows
from jaxnc.saris.driver import Opening
from jaxnc.saris.sources import Pair

_DRAWS_FOR_START = 64
_MOST_GAIN = 50.0


class Region(NamedTuple):
    """Some draws from a density, a Gaussian fitted to more of them, and how to move there."""

    points: Float[Array, "n dim"]
    frame: Gaussian
    tuning: Tuning
    num_evaluations: ArrayLike


def default_pilot_steps(move: Move, dim: int) -> int:
    """Pilot steps for each density: the paper's 300 in one dimension, and more beyond it."""
    return 300 if dim == 1 else 300 * max(2, move.sweep_length(dim))


def region_of_frame(key: PRNGKeyArray, frame: Gaussian, move: Move) -> Region:
    """The region of a Gaussian reference."""
    step_size = jnp.asarray(move.initial_step_size(frame.mean.size), frame.mean.dtype)
    return Region(
        frame.sample(key, _DRAWS_FOR_START),
        frame,
        Tuning(step_size, frame.scale, frame.scale.ndim == 2),
        0,
    )


def locate(
    key: PRNGKeyArray,
    density: Density,
    chains: Chains | None,
    move: Move,
    num_steps: int | None,
    dim: int,
) -> Region:
    """Find a density's region from its draws or from a pilot run, padded to `dim` dimensions."""
    pilot_key, padding_key = jax.random.split(key)
    cost: ArrayLike = 0
    if chains is None:
        steps = num_steps or default_pilot_steps(move, density.dim)
        pilot = warm_up(pilot_key, density, move, 1 if density.dim == 1 else 8, steps)
        points = pilot.positions.reshape(-1, density.dim)
        cost = pilot.num_evaluations
    else:
        points = chains.pooled()[0]
    fit = fit_gaussian(points, diagonal=dim > MAX_DENSE_DIM)
    spare = dim - density.dim
    ones = jnp.ones(spare, points.dtype)
    scale = (
        jnp.append(fit.scale, ones)
        if fit.scale.ndim == 1
        else jax.scipy.linalg.block_diag(fit.scale, jnp.diag(ones))
    )
    region = region_of_frame(key, Gaussian(jnp.pad(fit.mean, (0, spare)), scale), move)
    few = spaced_rows(points, _DRAWS_FOR_START)
    padding = random.normal(padding_key, (_DRAWS_FOR_START, spare), points.dtype)
    tuning = region.tuning
    if chains is None:  # a curved density needs smaller steps than its Gaussian fit suggests
        tuning = dataclasses.replace(
            tuning, step_size=jnp.minimum(tuning.step_size, 1.5 * pilot.tuning.step_size)
        )
    return Region(jnp.hstack([few, padding]), region.frame, tuning, cost)


def separation(differences: Array, log_ratio: Array) -> Array:
    """Half the L1 distance between the densities, from log f0 − log f1 at draws from both."""
    return jnp.nanmean(jnp.abs(jnp.tanh((differences - log_ratio) / 2)))


def open_from_regions(
    pair: Pair, regions: tuple[Region, Region], discrete: bool
) -> tuple[Opening, Array]:
    """Start from a small bridge between the regions; also return their `separation`."""
    first, second = regions
    onto_second = second.frame.colour(first.frame.whiten(first.points))
    onto_first = first.frame.colour(second.frame.whiten(second.points))
    points = jnp.stack(
        [first.points, second.points, *(() if discrete else (onto_second, onto_first))]
    )
    f0, f1 = pair.evaluate(points)[0].parts
    plain = f0[:2] - f1[:2]
    # Mapping one region onto the other makes them overlap; that only adds noise if they do already.
    mapped = (
        plain
        if discrete
        else jnp.stack([f0[0] - f1[2], f0[3] - f1[1]]) + first.frame.log_det - second.frame.log_det
    )
    roots, solved = jax.vmap(lambda sides: solve_bridge(*sides))(jnp.stack([plain, mapped]))
    close = solved[0] & (separation(plain, roots[0]) < 0.5)
    start = jnp.nan_to_num(jnp.where(close | ~solved[1], roots[0], roots[1]))
    cost = pair.cost * f0.size + first.num_evaluations + second.num_evaluations
    magnitude = jnp.maximum(jnp.mean(jnp.abs(f0[0])), jnp.mean(jnp.abs(f1[1])))
    return Opening(start, 1.0, start, ~close, magnitude, cost), separation(plain, start)


def open_from_differences(
    first: Array, second: Array, magnitude: ArrayLike, cost: ArrayLike
) -> Opening:
    """Start SARIS-MIXT from log f0 − log f1 at a few draws from each density, elementwise."""
    few = lambda values: values[:: max(1, len(values) // _DRAWS_FOR_START)].reshape(
        -1, values[0].size
    )
    first, second, shape = few(first), few(second), first.shape[1:]
    start = jnp.nan_to_num(jax.vmap(solve_bridge, 1)(first, second)[0])
    overlap = jnp.mean(1 - jnp.tanh((jnp.vstack([first, second]) - start) / 2) ** 2, axis=0)
    gain = jnp.minimum(1 / overlap, _MOST_GAIN)
    return Opening(
        start.reshape(shape), gain.reshape(shape), magnitude=magnitude, num_evaluations=cost
    )
