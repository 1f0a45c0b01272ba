"""Admission for a method that runs on the host. Nothing is compiled but the model's own maps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxnc.core.chains import MAX_R_HAT, Chains
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import Diagnostics, Rows
from jaxnc.draws.admission import Admission
from jaxnc.draws.axes import MIN_DRAWS, unsorted, walker_order
from jaxnc.draws.faults import Faults, raise_at_init, raise_faults
from jaxnc.draws.mismatch import z_threshold
from jaxnc.draws.source import Source
from jaxnc.draws.stored import NUM_SPOT_CHECKS, compare_stored
from jaxnc.draws.transients import length_of_warm_up
from jaxnc.numerics.autocorrelation import split_r_hat

# The value does not rest on the draws, so a costly model is evaluated at only some of them.
_EFFORT = 5e7
_FEWEST_EVALUATED = 200


class KnownDraws(NamedTuple):
    """Positions of shape (chains, draws, dim), less the `warm_up` of each chain.

    Attributes:
        values: The log densities, with NaN where they were not evaluated.
        slopes: The gradients, if all were evaluated.
        strayed: Whether they are what is left of an approximation that reached zero density.
    """

    positions: Rows
    values: Rows
    slopes: Rows | None = None
    warm_up: int = 0
    strayed: bool = False

    @classmethod
    def of(cls, chains: Chains | None) -> "KnownDraws | None":
        """The draws of these chains, if there are any."""
        arrays: list[Rows] = [np.asarray(x, float) for x in jax.tree.leaves(chains)]
        return cls(*arrays) if arrays else None

    @property
    def rows(self) -> Rows:
        """The chains, end to end."""
        return self.positions.reshape(-1, self.positions.shape[2])

    def r_hat(self, project: Callable[[Rows], Rows] = lambda rows: rows) -> float:
        """How far the chains, or their halves, disagree."""
        if len(self.rows) < MIN_DRAWS // 2:
            return math.nan
        return float(split_r_hat(project(self.rows).reshape(*self.values.shape, -1)).max())

    def settled(self) -> "KnownDraws":
        """The draws without any warm-up that was left in them."""
        columns = np.flatnonzero(np.isfinite(self.values[0]))
        cut = columns[length_of_warm_up(self.values[:, columns])] if len(columns) > 16 else 0
        return KnownDraws._make(
            [*(None if x is None else x[:, cut:] for x in self[:3]), int(cut), self.strayed]
        )


def look_gaussian(positions: Rows) -> bool:
    """Whether they are independent draws from a Gaussian, as those of an approximation are."""
    rows = np.vstack(positions)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    terms = rows**3 / 6**0.5, (rows**4 - 3) / 24**0.5, rows[1:] * rows[:-1]
    return max(abs(x.mean(axis=0)).max() for x in terms) * len(rows) ** 0.5 < z_threshold(
        rows.shape[1]
    )


def _positions(model: Evaluator, values: Rows) -> tuple[Rows, list[Rows]]:
    """As admission of a compiled method makes them, with the same counts of faults."""
    _, positions, *faults = model.unconstrain(values)
    sites = model.layout.sites
    moved = faults[2][:, sites]
    low = np.min(positions, axis=0, where=~moved, initial=np.inf)
    high = np.max(positions, axis=0, where=~moved, initial=-np.inf)
    stuck = np.bincount(sites, low == high, len(model.layout.sizes)) > 0
    positions = np.where(moved, np.clip(positions, low, high), positions).astype(float)
    return positions, [*(x.sum(axis=0) for x in faults), stuck]


def admit_known(source: Source, model: Evaluator) -> tuple[KnownDraws | None, Admission]:
    """Convert and check a target and any draws, and raise if they cannot be right."""
    reading = source.reading
    if reading is None:
        if source.model.init is not None and not np.isfinite(model.values(model.start()[None])[0]):
            raise_at_init()
        return None, Admission(Status.of(), {}, np.int32(0))
    positions, (*counts, stuck) = _positions(model, model.flatten(reading.draws))
    total = len(positions)
    none = np.zeros((), int)
    faults = Faults._make([*counts, none, none, stuck, none])
    raise_faults(faults, reading.draws, total)
    order = np.arange(total) if reading.labelled else walker_order(positions)
    positions = positions[order]
    slopes = None
    found: Diagnostics = {}
    shape = reading.num_chains, total // reading.num_chains
    if reading.log_densities is not None:
        values = np.asarray(reading.log_densities, float)[order]
        rows = np.arange(NUM_SPOT_CHECKS) * total // NUM_SPOT_CHECKS
        own = model.values(positions[rows])
        values, offset, gap, _ = compare_stored(values, model.constrain(positions)[1], rows, own)
        faults = faults._replace(stored_mismatch=gap)
        found = {"log_density_offset": offset}
        bad = ~np.isfinite(values)
    else:
        count = min(max(_EFFORT / model.effort, _FEWEST_EVALUATED), model.left / 20 + 1)
        chosen = np.indices(shape)[1].ravel() % int(np.ceil(total / count)) == 0
        values = np.full(total, np.nan)
        with model.within(0.5):
            if model.smooth and chosen.all():
                values, slopes = model.slopes(positions)
            else:
                values[chosen] = model.values(positions[chosen])
        bad = chosen & ~np.isfinite(values) & (model.num_nan > 0 or np.isinf(values).any())
        total = chosen.sum()
    good = np.flatnonzero(np.isfinite(values))
    strayed = bool(bad.any()) and len(good) > 0 and look_gaussian(positions[None])
    if strayed:
        positions = positions[good]
        values = values[good]
        slopes = None
        shape = (1, len(good))
        bad = bad[good]
    raise_faults(faults._replace(bad_density=bad.sum(), first_bad_density=bad.argmax()), {}, total)
    order = np.arange(len(values)) if strayed else unsorted(positions, values)
    by_chain: Callable = lambda x: None if x is None else x[order].reshape(*shape, *x.shape[1:])
    draws = KnownDraws(by_chain(positions), by_chain(values), by_chain(slopes), strayed=strayed)
    found = {x: model.layout.dtype.type(y) for x, y in (found | {"r_hat": draws.r_hat()}).items()}
    moved = np.int32(counts[2].sum())
    flags = {Flag.DRAWS_MOVED: moved > 0, Flag.CHAINS_DISAGREE: found["r_hat"] > MAX_R_HAT}
    status = Status.of(flags) | Status(np.asarray(source.status or Status.of()))
    return draws, Admission(status, found | {"num_moved": moved}, np.int32(0))
