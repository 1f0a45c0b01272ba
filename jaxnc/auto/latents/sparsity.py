"""Which entries of the Hessian are not zero, found from its products with vectors.

That needs nothing but differences of gradients, so it sees through plates, indexing, `scan` and
design matrices alike. A wrong pattern would cost precision, and no bias.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxnc.auto.latents.conditional import Unsuitable
from jaxnc.core.evaluator import Evaluator
from jaxnc.numerics.arrays import finite

_BATCH = 128
# Up to this many columns, reading each costs no more than sieving.
_MOST_TO_READ = 512
# A row with more entries than this is read as a column, since the sieve would not resolve it.
_MOST_IN_A_LIGHT_ROW = 24
# Beyond these, no factorisation would be affordable.
_MOST_HEAVY_ROWS = 3000
_MOST_ENTRIES = 2**24


class Hessian:
    """The Hessian at one point, as something to multiply by."""

    def __init__(self, model: Evaluator, point: np.ndarray) -> None:
        self.model = model
        self._point = point
        self._slope = model.slopes(point[None])[1]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Its products with these rows. What may be mere rounding is zero."""
        eps = np.finfo(self.model.dtype).eps
        changes = finite(self.model.slopes(self._point + eps**0.3 * vectors)[1] - self._slope)
        return np.where(abs(changes) > eps**0.85 * abs(self._slope), changes / eps**0.3, 0.0)

    def sparse_products(
        self, vectors: Callable[[np.ndarray], np.ndarray], labels: np.ndarray
    ) -> sparse.csr_array:
        """A row for the product with the vector of each label."""
        rows = []
        count = 0
        for start in range(0, len(labels), _BATCH):
            rows.append(sparse.csr_array(self.times(vectors(labels[start : start + _BATCH, None]))))
            count = count + rows[-1].nnz
            if count > _MOST_ENTRIES:
                raise Unsuitable("The Hessian is too large and too dense.")
        return sparse.vstack(rows, format="csr")

    def columns(self, indices: np.ndarray) -> sparse.csr_array:
        """These columns, as rows."""
        return self.sparse_products(lambda rows: rows == np.arange(self.model.dim), indices)


class Pattern(NamedTuple):
    """The graph of the Hessian, loops included, and the size of its diagonal."""

    graph: sparse.csr_array
    diagonal: np.ndarray


def _graph(rows: np.ndarray, columns: np.ndarray, dim: int) -> sparse.csr_array:
    half = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(dim, dim))
    return half + half.T + sparse.eye_array(dim, dtype=bool, format="csr")


def _pairs(first: sparse.csr_array, second: sparse.csr_array) -> Iterator[np.ndarray]:
    """For every row, each of its entries in `first` with each in `second`: row, first, second."""
    rows = np.repeat(np.arange(first.shape[0]), np.diff(first.indptr))
    partners = second[rows]
    counts = np.diff(partners.indptr)
    yield from (np.repeat(rows, counts), np.repeat(first.indices, counts), partners.indices)


def _sieve(hessian: Hessian, rng: np.random.Generator) -> Pattern:
    """Find the entries of light rows from about 8·√dim products, and read the heavy ones.

    Each coordinate gets a random place in a square grid. A row responds to the sum over a line of
    the grid if it has an entry there, so its entries lie where responding lines cross. Two more
    random partitions weed out crossings by chance.
    """
    dim = hessian.model.dim
    side = math.ceil(2 * math.sqrt(dim))
    places = rng.permutation(side**2)[:dim]
    weights = rng.uniform(1, 2, dim)
    lines = [places // side, places % side, *rng.integers(side, size=(2, dim))]
    light = np.ones(dim, bool)

    def responses(line: np.ndarray) -> sparse.csr_array:
        vectors = lambda numbers: (line == numbers) * weights * light
        found = hessian.sparse_products(vectors, np.arange(side)).T.tocsr()
        return sparse.diags_array(light.astype(float), format="csr") @ found

    while (counts := np.diff((first := responses(lines[0])).indptr)).max() > _MOST_IN_A_LIGHT_ROW:
        light &= counts <= max(_MOST_IN_A_LIGHT_ROW, 0.7 * counts.max())
        if np.sum(~light) > _MOST_HEAVY_ROWS:
            raise Unsuitable("The Hessian is too large and too dense.")
    hits = [first, *map(responses, lines[1:])]
    owners = np.full(side**2, -1)
    owners[places] = np.where(light, np.arange(dim), -1)
    rows, across, along = _pairs(*hits[:2])
    columns = owners[across * side + along]
    rows = rows[columns >= 0]
    columns = columns[columns >= 0]
    read = lambda hit, i, j: np.asarray(hit[i, j]) if len(i) else np.zeros(0)
    real = np.ones(len(rows), bool)
    for hit, line in zip(hits, lines, strict=True):
        real &= (read(hit, rows, line[columns]) != 0) & (read(hit, columns, line[rows]) != 0)
    own = [read(hit, np.arange(dim), line) for hit, line in zip(hits, lines, strict=True)]
    diagonal = np.median(own, axis=0) / weights
    rows = rows[real]
    columns = columns[real]
    heavy = np.flatnonzero(~light)
    if len(heavy):
        known = hessian.columns(heavy)
        diagonal[heavy] = known[np.arange(len(heavy)), heavy]
        found = known.tocoo()
        rows = np.append(rows, heavy[found.row])
        columns = np.append(columns, found.col)
    return Pattern(_graph(rows, columns, dim), np.abs(diagonal))


def find_pattern(model: Evaluator, point: np.ndarray, rng: np.random.Generator) -> Pattern:
    """The pattern of the Hessian at `point`."""
    hessian = Hessian(model, point)
    dim = model.dim
    if dim > _MOST_TO_READ:
        return _sieve(hessian, rng)
    whole = hessian.columns(np.arange(dim))
    rows, columns = whole.nonzero()
    return Pattern(_graph(rows, columns, dim), np.abs(whole.diagonal()))
