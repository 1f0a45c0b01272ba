"""Cholesky factors of a batch of banded matrices with a dense border.

Banded matrices that lie end to end are one banded matrix, so LAPACK takes many in one call.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxnc.core.types import Rows
from jaxnc.numerics import banded
from jaxnc.numerics.arrays import log, namespace

# Matrices go to LAPACK together while they hold about this many entries.
_TOGETHER = 2**12
# Within these bounds no solution overflows, which would spoil the neighbouring matrices.
_LARGEST = 1e80


def _root(bands: Rows) -> tuple[Rows, Rows]:
    """The factors of `bands[row, j, k]` = A[j + k, j], which NumPy overwrites; and which exist."""
    if namespace(bands) is not np:
        return banded.cholesky(bands)
    bands = np.ascontiguousarray(bands)
    count, size, width = bands.shape
    start = 0
    sound = np.all(abs(bands) < _LARGEST, axis=(1, 2)) & np.all(bands[..., 0] > 1 / _LARGEST, 1)
    bands[~sound] = identity = np.eye(1, width)
    if width == 1:
        return np.sqrt(bands, out=bands), sound
    while start < count:
        rows = slice(start, start + 1 + _TOGETHER // (size * width))
        factor, failed = lapack.dpbtrf(bands[rows].reshape(-1, width).T, lower=1)
        done = factor.T.reshape(-1, size, width)[: (failed - 1) // size if failed else None]
        bands[start : start + len(done)] = done
        start += len(done)
        if failed:
            bands[start] = identity
            sound[start] = False
            start += 1
    return bands, sound


def _divide(bands: Rows, right: Rows, transpose: bool = False) -> Rows:
    """L⁻¹·`right`, or L⁻ᵀ·`right`, for `right` of shape (rows, size, columns)."""
    if bands.shape[2] == 1:
        return right / bands
    if namespace(right) is not np:
        return banded.divide(bands, right, transpose)
    flat = np.nan_to_num(right.reshape(-1, right.shape[2])).clip(-_LARGEST, _LARGEST)
    packed = bands.reshape(-1, bands.shape[2]).T
    return lapack.dtbtrs(packed, flat, uplo="L", trans="NT"[transpose])[0].reshape(right.shape)


class Factor(NamedTuple):
    """L for each row of a batch. Vectors have the band's entries first, and the border's last."""

    band: Rows
    edge: Rows
    corner: Rows
    sound: Rows

    @classmethod
    def of(cls, band: Rows, edge: Rows, corner: Rows) -> "Factor":
        """The factors of symmetric matrices. Where there is none, `sound` is false."""
        band, sound = _root(band)
        size = corner.shape[1]
        if not size:
            return cls(band, edge, corner, sound)
        edge = _divide(band, edge)
        columns, below = np.indices((size, size))
        rest = (corner - edge.mT @ edge)[:, (columns + below) % size, columns]
        corner, also = _root(namespace(rest).where(columns + below < size, rest, 0.0))
        return cls(band, edge, corner, sound & also)

    def rows(self, chosen: Rows) -> "Factor":
        """The factors at these rising indices."""
        return self if len(chosen) == len(self.sound) else Factor(*(x[chosen] for x in self))

    def put(self, chosen: Rows, others: "Factor") -> None:
        """Overwrite some rows, in NumPy."""
        for old, new in zip(self, others, strict=True):
            old[chosen] = new

    @property
    def log_det(self) -> Rows:
        """log|L|."""
        logs = lambda bands: log(bands[..., :1]).sum(axis=(1, 2))
        return logs(self.band) + logs(self.corner)

    def solve(self, vectors: Rows) -> Rows:
        """L⁻¹·`vectors`."""
        xp = namespace(vectors)
        first, last = xp.split(vectors[..., None], [self.band.shape[1]], axis=1)
        first = _divide(self.band, first)
        last = _divide(self.corner, last - self.edge.mT @ first) if last.size else last
        return xp.hstack([first, last])[..., 0]

    def solve_transposed(self, vectors: Rows) -> Rows:
        """L⁻ᵀ·`vectors`."""
        xp = namespace(vectors)
        first, last = xp.split(vectors[..., None], [self.band.shape[1]], axis=1)
        if last.size:
            first = first - self.edge @ (last := _divide(self.corner, last, transpose=True))
        return xp.hstack([_divide(self.band, first, transpose=True), last])[..., 0]
