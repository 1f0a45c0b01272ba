"""An order of the latents in which their Hessian is cheap to read and to factorise.

A few latents may form a dense *border*: fixed effects, or the smaller of two crossed factors. The
others lie in a band, which is a diagonal for groups, and narrow for a time series.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxnc.auto.latents.conditional import Unsuitable
from jaxnc.auto.latents.factor import Factor
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import namespace, take_columns

# Multiplications in a matrix product that cost as much as one elementwise operation.
_MATMUL_SPEEDUP = 6
# Entries of one factor: 100 MB.
_MOST_ENTRIES = 12_000_000
# A lone coordinate may touch this many times more others than is usual, and stay in the band.
_HUB_RATIO = 4


class Arrangement(NamedTuple):
    """The order of the latents, and how to read their Hessian. All else is in that order.

    Attributes:
        vectors: A row for each colour. Latents of one colour share a Hessian–vector product.
        sources: For the band, the edge and the corner, each entry's place among those products,
            end to end. The place after them stands for zero.
    """

    order: Rows
    vectors: Rows
    sources: tuple[Rows, Rows, Rows]
    factoring_effort: float

    @property
    def entries(self) -> int:
        """The numbers that one Hessian takes."""
        return self.vectors.size + sum(x.size for x in self.sources)

    def factorise(self, products: Rows, damping: Rows | None = None) -> Factor:
        """The factor for each row of `products`, with Levenberg's `damping` of the diagonal."""
        xp = namespace(products)
        entries = products.reshape(len(products), -1)
        entries = xp.hstack([entries, xp.zeros((len(entries), 1), entries.dtype)])
        if damping is not None and damping.any():
            own = np.flatnonzero(self.vectors)
            entries[:, own] += (
                damping * (2 - np.sign(entries[:, own].T)) * abs(entries[:, own].T)
            ).T
        return Factor.of(*(take_columns(entries, x) for x in self.sources))


class _Plan(NamedTuple):
    order: Rows
    in_border: Rows
    width: int

    @property
    def effort(self) -> float:
        size = self.width + self.in_border.sum()
        return len(self.in_border) * size * (8 + size / _MATMUL_SPEEDUP)


def _independent(graph: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """Latents that do not touch, taken greedily in this order."""
    taken, barred = np.zeros((2, len(order)), bool)
    for index in order:
        if not barred[index]:
            taken[index] = barred[graph.indices[graph.indptr[index] : graph.indptr[index + 1]]] = 1
    return taken


def _borders(graph: sparse.csr_array, leaves: np.ndarray) -> Iterator[np.ndarray]:
    degrees = np.diff(graph.indptr)
    for power in range(math.ceil(math.log2(degrees.max())), 0, -1):
        yield degrees > 2**power
    yield np.zeros(len(degrees), bool)
    if np.median(degrees) > 2:
        hubs = degrees > _HUB_RATIO * np.median(degrees)
        indices = np.arange(len(degrees))
        for order in (indices, indices[::-1]):
            yield ~_independent(graph, order[np.argsort(hubs[order], kind="stable")])
        labels, counts = np.unique(leaves, return_counts=True)
        yield from (hubs | (leaves != label) for label in labels[np.argsort(-counts)[:2]])
        yield from (hubs | (leaves == label) for label in labels[np.argsort(-counts)[1:4]])


def _plan(graph: sparse.csr_array, in_border: np.ndarray) -> _Plan:
    rest = np.flatnonzero(~in_border)
    inner = graph[rest][:, rest]
    order = csgraph.reverse_cuthill_mckee(inner, symmetric_mode=True)
    rank = np.argsort(order)
    rows, columns = inner.nonzero()
    return _Plan(rest[order], in_border, 1 + int(np.max(rank[rows] - rank[columns])))


def _colour(rows: sparse.csr_array) -> np.ndarray:
    """Colours for the columns, no two alike in a row (Curtis, Powell and Reid, 1974)."""
    count = rows.shape[1]
    most = np.diff(rows.indptr).max(initial=0)
    if most <= 1 or 2 * most > count:
        return np.arange(count) * (most > 1)
    clashes = (rows.T @ rows).tocsr()
    colours = np.full(count, -1)
    for index in range(count):
        taken = set(colours[clashes.indices[clashes.indptr[index] : clashes.indptr[index + 1]]])
        colours[index] = next(colour for colour in range(count) if colour not in taken)
    return colours


def _ranks(graph: sparse.csr_array, plan: _Plan) -> np.ndarray:
    """0 in the band, 1 in the border, and 2 for its hubs, which share their colours with none."""
    degrees = np.diff(graph.indptr)
    return plan.in_border * (1 + (degrees > len(degrees) / 4))


def _colours(graph: sparse.csr_array, plan: _Plan) -> tuple[np.ndarray, np.ndarray]:
    """The colours, and the ranks: an entry is read from the column of the higher rank."""
    ranks = _ranks(graph, plan)
    colours = np.zeros(len(ranks), np.int32)
    count = 0
    for rank in range(3):
        columns = plan.order if rank == 0 else np.flatnonzero(ranks == rank)
        if len(columns):
            colours[columns] = count + _colour(graph[np.flatnonzero(ranks <= rank)][:, columns])
            count = colours.max() + 1
    return colours, ranks


def arrange(graph: sparse.csr_array, leaves: np.ndarray, work: float) -> Arrangement:
    """The cheapest arrangement of latents with this graph, which belong to these `leaves`.

    `work` is the arithmetic of one evaluation.
    """
    count = graph.shape[0]
    borders = {x.tobytes(): x for x in _borders(graph, leaves) if np.sum(x) <= 0.6 * count}

    def cost(plan: _Plan) -> float:
        ranks = _ranks(graph, plan)
        touched = (graph @ (ranks == 1).astype(int))[ranks == 0].max()
        return plan.effort + work * (plan.width + touched + np.sum(ranks == 2))

    plan = min((_plan(graph, border) for border in borders.values()), key=cost)
    if count * (plan.width + plan.in_border.sum()) > _MOST_ENTRIES:
        raise Unsuitable("The Hessian of the latents is too large to factorise.")
    order = np.append(plan.order, np.flatnonzero(plan.in_border))
    size = len(plan.order)
    colours, ranks = (x[order] for x in _colours(graph, plan))
    zero = (colours.max() + 1) * count
    rows, columns = graph[order][:, order].nonzero()
    direct = ranks[columns] >= ranks[rows]
    places = np.where(direct, colours[columns] * count + rows, colours[rows] * count + columns)
    table = sparse.csr_array((places - zero, (rows, columns)), shape=(count + 1, count + 1))

    def sources(rows: Rows, columns: Rows) -> Rows:
        rows, columns = np.broadcast_arrays(rows, columns)
        found = table[rows.flatten(), columns.flatten()] if rows.size else np.zeros(0, int)
        return zero + np.reshape(found, rows.shape)

    band = np.arange(size)[:, None]
    border = np.arange(size, count)
    below = band + np.arange(plan.width)
    parts = (np.where(below < size, below, count), band), (band, border), (border[:, None], border)
    vectors = colours == np.arange(colours.max() + 1)[:, None]
    return Arrangement(order, vectors, tuple(sources(*x) for x in parts), plan.effort)
