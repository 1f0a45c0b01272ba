"""Making one `Fits` from those of stacks, of single data sets, and of failures."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxnc.core.results import Evidence, shared_fields
from jaxnc.core.samples import leaf_names
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import Point, Record
from jaxnc.fits.result import Fits


def doubt_in_words(result: Evidence) -> str:
    """Why a result is not `ok`; empty if it is."""
    lines = str(result.status).splitlines()
    reasons = (
        x
        for x, flag in zip(lines, result.status.flags, strict=False)
        if not Status.of({flag: True}).ok
    )
    return "" if result.ok else " ".join([*result.notes, *reasons])


def as_fits(result: Evidence, draws: Point, members: Sequence[int], doubts: Sequence[str]) -> Fits:
    """They are named by their places, until all are joined."""
    named = dict(zip(leaf_names(draws), jax.tree.leaves(draws), strict=True))
    fields: Record = shared_fields(result) | {"diagnostics": {}}
    return Fits(result.log_z, tuple(map(int, members)), named, tuple(doubts), **fields)


def failure(index: int, error: Exception) -> Fits:
    """The fit of a data set that raised this error."""
    nothing = np.full(1, np.nan)
    result = Evidence(
        nothing,
        stderr=nothing,
        num_evaluations=np.zeros(1, int),
        status=Status(np.full(1, Flag.INVALID_INPUT, np.int32)),
        method_names=("none",),
        method_index=np.zeros(1, np.int32),
    )
    return as_fits(result, {}, [index], [f"{type(error).__name__}: {error}"])


def joined(parts: Sequence[Fits], names: Sequence[Hashable]) -> Fits:
    """A later result for a data set takes the place of an earlier one."""

    def column(read: Callable[[Fits], Any], blank: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
        found = np.full((len(names), *shape), blank)
        for part in parts:
            values = np.asarray(read(part))
            places = np.array(part.names)
            found[places] = blank
            cells: tuple = places, *map(slice, values.shape[1:])
            found[cells] = values
        return found

    fitted = [x for x in parts if np.isfinite(x.log_z).any()]
    draws: Record = {}
    for site in fitted[0].draws if fitted else ():
        own = [x.draws[site] for x in fitted if site in x.draws]
        if len(own) == len(fitted) and len({x.ndim for x in own}) == 1:
            shape = tuple(np.max([x.shape[1:] for x in own], axis=0))
            blank = np.result_type(own[0], np.float32).type(np.nan)
            read = lambda x, site=site, blank=blank: x.draws.get(site, blank)
            draws[site] = column(read, blank, shape)
    methods, index = np.unique(column(lambda x: x.method, None).astype(str), return_inverse=True)
    return Fits(
        column(lambda x: x.log_z, np.nan),
        tuple(names),
        draws,
        tuple(column(lambda x: x.doubts, None).tolist()),
        stderr=column(lambda x: x.stderr, np.nan),
        num_evaluations=column(lambda x: x.num_evaluations, 0),
        status=Status(column(lambda x: x.status.code, np.int32(0))),
        method_names=tuple(methods.tolist()),
        method_index=index.astype(np.int32),
        notes=tuple(dict.fromkeys(note for x in fitted for note in x.notes)),
        conditions=tuple(dict.fromkeys(y for x in fitted for y in x.conditions)),
    )
