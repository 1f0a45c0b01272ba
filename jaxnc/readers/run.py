"""What every reader gives, and the steps that several share."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree
from scipy import special

from jaxnc.core.results import with_error
from jaxnc.core.types import Rows
from jaxnc.draws.transients import length_of_warm_up

# Cosmologists drop this share of each chain.
_USUAL_BURN_IN = 0.3
_NEAREST_TO_A_BOUND = 1e-15


@dataclasses.dataclass(frozen=True)
class Run:
    """A sampler's output, with a row for each draw in the order in which it holds them.

    Attributes:
        sampler: Its name, for messages.
        draws: The free parameters: a matrix, or arrays by name.
        kept: The rows to use, in order: without burn-in, chain after chain. None keeps all.
        log_densities: The log prior plus log likelihood, if the source settles what that is.
        columns: The matrix of which those are the density, if it is not the `draws`.
        bounds: The lower and the upper bounds of its columns or its entries, which may be infinite.
        question: What to ask the user for, if there is neither a target nor `log_densities`.
        log_z: The sampler's own estimate, with its error.
    """

    sampler: str
    draws: PyTree
    num_chains: int = 1
    weights: Rows | None = None
    kept: Rows | None = None
    log_densities: Rows | None = None
    columns: Rows = None
    bounds: tuple[Rows, Rows] = (-np.inf, np.inf)
    question: str = ""
    log_z: tuple[float, float] | None = None

    @property
    def matrix(self) -> Rows:
        """The draws side by side."""
        is_named = isinstance(self.draws, dict)
        return np.column_stack([*self.draws.values()]) if is_named else self.draws

    @property
    def notes(self) -> tuple[str, ...]:
        """What a result should say of its source."""
        notes = []
        if self.kept is not None and (dropped := len(self.matrix) - len(self.kept)):
            notes.append(f"{dropped:,} rows from {self.sampler} were left out as burn-in.")
        if self.log_z is not None and np.isfinite(value := self.log_z[0]):
            text = with_error(*self.log_z) if np.isfinite(self.log_z[1]) else f"{value:.4f}"
            notes.append(f"{self.sampler} itself gives log Z = {text}.")
        return tuple(notes)

    def without_target(self, log_densities: Rows | None) -> tuple["Run", Rows]:
        """The run in coordinates that have no bounds, and the log density in those."""
        values = self.log_densities if log_densities is None else np.ravel(log_densities)
        if values is None:
            raise TypeError(
                f"Without a target, the output of {self.sampler} does not settle the density. "
                f"{self.question}"
            )
        own = self.columns is not None and log_densities is None
        x, (low, high) = (self.columns, (0.0, 1.0)) if own else (self.matrix, self.bounds)
        if len(values) != len(x):
            raise ValueError(
                f"log_densities has {len(values)} entries, and {self.sampler} holds {len(x)} rows. "
                "Give one for each row, burn-in included."
            )
        with np.errstate(all="ignore"):
            share = np.clip((x - low) / (high - low), _NEAREST_TO_A_BOUND, 1 - _NEAREST_TO_A_BOUND)
            probits = special.ndtri(share)
            gaps = np.minimum(x - low, high - x)
            logs = np.log(np.maximum(gaps, _NEAREST_TO_A_BOUND * x.std(axis=0)))
            stretch = np.log(np.subtract(high, low)) - (probits**2 + np.log(2 * np.pi)) / 2
        kinds = np.broadcast_arrays(np.isfinite(np.subtract(high, low)), np.isfinite(gaps))
        free = np.select(kinds, [probits, logs], x)
        log_jacobians = np.select(kinds, [stretch, logs])
        # Centred columns say that the values are known to hold no other Jacobian.
        centred = free - np.average(free, axis=0, weights=self.weights)
        return dataclasses.replace(self, draws=centred), values + log_jacobians.sum(axis=1)


def is_from(source: object, library: str) -> bool:
    """Whether the class of `source`, or one that it derives from, belongs to this library."""
    return any(x.__module__.partition(".")[0] == library for x in type(source).__mro__)


def shuffled(count: int) -> Rows:
    """An order for rows that form no chain. Each stretch of it covers the whole posterior."""
    return np.random.default_rng(0).permutation(count)


def from_unit_cube(
    sampler: str,
    draws: PyTree,
    weights: Rows,
    cube: Rows,
    log_likelihoods: Rows,
    log_z: tuple[float, float],
) -> Run:
    """A nested sampler's run. Its prior is uniform in the cube, so no density of it is needed."""
    return Run(sampler, draws, 1, weights, shuffled(len(cube)), log_likelihoods, cube, log_z=log_z)


def after_burn_in(chains: Sequence[Rows], values: Rows, is_cut: bool) -> Rows:
    """The rows that remain of each chain. Less goes from chains that were cut before."""
    usual = 0.0 if is_cut else _USUAL_BURN_IN
    cut = lambda rows: max(int(usual * len(rows)), length_of_warm_up(values[None, rows]))
    return np.concatenate([rows[cut(rows) :] for rows in chains if len(rows)])
