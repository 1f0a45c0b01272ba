"""Placing the rungs so that every pair of neighbours rejects equally often (Syed and others)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxnc.mcmc import Walkers
from jaxnc.mcmc.annealing import equalise
from jaxnc.mcmc.scout import Survey
from jaxnc.mcmc.tuning import blend_scale, second_moments
from jaxnc.tempering.kernel import RUNG_BLOCK, Ladder
from jaxnc.tempering.swaps import neighbour_acceptance

# The swap rejection rate between two successive levels of a scout.
_REJECTION_PER_LEVEL = 0.36


def _place(
    betas: Array, rejections: Array, num_known: Array | int, slots: int, tune_length: bool
) -> tuple[Array, Array, Array | None]:
    """New betas from old ones, cold first; the nearest old rung to each; and their number."""
    rungs = jnp.arange(len(betas), dtype=betas.dtype)
    rejections = jnp.where(rungs[1:] < num_known, rejections + 1e-3, 0.0)
    num_active = None
    if tune_length:  # about 2Λ rungs give the most round trips for each evaluation
        blocks = jnp.ceil(jnp.nan_to_num(2 * jnp.sum(rejections) + 1) / RUNG_BLOCK)
        num_active = RUNG_BLOCK * jnp.clip(blocks, 1, slots // RUNG_BLOCK).astype(jnp.int32)
    last = (slots if num_active is None else num_active) - 1
    shares = jnp.minimum(jnp.arange(slots, dtype=betas.dtype) / last, 1.0)
    places = jnp.minimum(jnp.nan_to_num(equalise(rungs, rejections, shares)), num_known - 1)
    # Interpolate on the log scale, which the offset makes linear next to β = 0.
    hottest = betas[num_known - 1]
    offset = betas[jnp.maximum(num_known - 2, 0)]
    placed = jnp.exp(jnp.interp(places, rungs, jnp.log(betas + offset))) - offset
    placed = jnp.where(shares >= 1, hottest, jnp.maximum(placed, hottest)).at[0].set(1.0)
    return placed, jnp.round(places).astype(jnp.int32), num_active


def ladder_from_survey(
    survey: Survey, slots: int, tune_length: bool, reaches_reference: bool
) -> tuple[Ladder, Walkers]:
    """A first ladder, with walkers that are already near equilibrium on it."""
    cold_first = jnp.maximum(survey.num_levels - 1 - jnp.arange(len(survey.levels)), 0)
    betas = survey.levels[cold_first].at[0].set(1.0)
    rejections = jnp.full(len(betas) - 1, _REJECTION_PER_LEVEL, betas.dtype)
    num_known = jnp.maximum(survey.num_levels, 2)
    placed, nearest, num_active = _place(betas, rejections, num_known, slots, tune_length)
    rows = cold_first[nearest]
    tuning = survey.log_step_sizes[rows], survey.scales[rows]
    return Ladder(placed, *tuning, num_active, reaches_reference), survey.kept.take(rows)


class Round(NamedTuple):
    """Sums over one round of the warm-up. Moments are taken about `origin` for accuracy."""

    size: Array
    rejections: Float[Array, " pairs"]
    origin: Float[Array, "rungs dim"]
    firsts: Float[Array, "rungs dim"]
    seconds: Float[Array, "rungs dim *dim"]

    @classmethod
    def begin(cls, ladder: Ladder, walkers: Walkers) -> "Round":
        """A round with nothing in it."""
        origin = jnp.mean(walkers.position, axis=1)
        zeros = jnp.zeros_like(ladder.betas)
        return cls(
            zeros[0], zeros[1:], origin, jnp.zeros_like(origin), jnp.zeros_like(ladder.scales)
        )

    def add(self, ladder: Ladder, walkers: Walkers) -> "Round":
        """Include the present state."""
        rejected = 1 - neighbour_acceptance(ladder.betas, walkers.statistic)
        # No spacing helps a state of zero likelihood, so it has no say in the spacing.
        rejected = jnp.where(jnp.isfinite(walkers.statistic[1:]), rejected, 0.0)
        centred = walkers.position - self.origin[:, None]
        return Round(
            self.size + centred.shape[1],
            self.rejections + jnp.sum(rejected, axis=1),
            self.origin,
            self.firsts + jnp.sum(centred, axis=1),
            self.seconds + second_moments(centred, self.seconds.ndim == 3),
        )


def refit_scales(ladder: Ladder, sums: Round, sweeps_per_record: Array | float) -> Ladder:
    """Update each rung's scale from a round, keeping the size of its steps as tuned."""
    dense = ladder.scales.ndim == 3
    means = sums.firsts / sums.size
    covariance = sums.seconds / sums.size - second_moments(means[:, None], dense)
    independent = 0.2 * sums.size * jnp.minimum(sweeps_per_record, 1.0)
    scales = blend_scale(covariance, independent, ladder.scales, dense)
    log_size = lambda s: jnp.mean(jnp.log(jnp.diagonal(s, 0, 1, 2) if dense else s), axis=1)
    steps = ladder.log_step_sizes + log_size(ladder.scales) - log_size(scales)
    return dataclasses.replace(ladder, log_step_sizes=steps, scales=scales)


def respace(ladder: Ladder, sums: Round) -> tuple[Ladder, Array]:
    """Even out the rejection rates; also return the old rung nearest to each new one."""
    betas, nearest, num_active = _place(
        ladder.betas,
        sums.rejections / sums.size,
        ladder.num_rungs,
        len(ladder.betas),
        ladder.num_active is not None,
    )
    tuning = ladder.log_step_sizes[nearest], ladder.scales[nearest]
    return Ladder(betas, *tuning, num_active, ladder.reaches_reference, ladder.jumps), nearest
