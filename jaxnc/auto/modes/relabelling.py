"""Swaps of labels and flips of signs that a model may be blind to.

They act on a point of the model's own space with its leaves end to end, where each is a
permutation with signs, and so keeps volume.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxnc.core.density import Density
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.model import Layout
from jaxnc.core.types import AnyArray, Position, Positions, Rows
from jaxnc.numerics.arrays import Either, where_rows
from jaxnc.runtime.compiling import compiled

Shapes: TypeAlias = tuple[tuple[int, ...], ...]
# Axes of one length that are relabelled together, each as (leaf, axis).
Axes: TypeAlias = tuple[tuple[int, int], ...]

# Among this many axes every subset is tried. Among more, the smallest and the largest ones are.
_MOST_FOR_ALL_SUBSETS = 7
# This bounds the table of candidates, in entries, for a model with very many latents.
_MOST_ENTRIES = 2**21
# Draws that cover both a point and its image favour neither by more than this.
MAX_IMBALANCE = 0.3

# The size of log density up to which its terms are taken to be as large as itself.
_LARGEST_TERM = 2000.0


class Relabelling(NamedTuple):
    """The map from `values` to `signs * values[sources]`; or a stack of such maps."""

    sources: np.ndarray
    signs: np.ndarray

    @classmethod
    def stack(cls, maps: Sequence["Relabelling"]) -> "Relabelling":
        """Many maps, along a leading axis."""
        return cls(*map(np.stack, zip(*maps, strict=True)))

    def __call__(self, values: AnyArray) -> Array:
        return values[..., self.sources] * self.signs


def own_layout(density: Density) -> Layout:
    """How the leaves of a point in the model's own space lie end to end."""
    return Layout.of(density.model.forward.results.point, density.dtype)


def own_values(density: Density, position: Position) -> Float[Array, " values"]:
    """The point at `position`, flat."""
    return own_layout(density).ravel(density.constrain(position))


@compiled
def own_rows(density: Density, positions: Positions) -> Float[Array, "n values"]:
    """`own_values` for each row."""
    return density.map(functools.partial(own_values, density), positions)


def entries(shapes: Shapes) -> list[np.ndarray]:
    """For each leaf, the places of its entries in the flat point."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pairs = zip(ends, shapes, strict=True)
    return [np.arange(end - math.prod(x), end, dtype=np.int32).reshape(x) for end, x in pairs]


def permutation(shapes: Shapes, axes: Axes, order: np.ndarray) -> Relabelling:
    """Put the labels along `axes` in this `order`."""
    leaves = entries(shapes)
    for leaf, axis in axes:
        leaves[leaf] = np.take(leaves[leaf], order, axis)
    sources = np.concatenate([leaf.ravel() for leaf in leaves])
    return Relabelling(sources, np.ones(len(sources), np.int8))


def swap(shapes: Shapes, axes: Axes, first: int, second: int) -> Relabelling:
    """Exchange two labels."""
    order = np.arange(length_of(shapes, axes))
    order[[first, second]] = second, first
    return permutation(shapes, axes, order)


def flip(shapes: Shapes, axes: Axes, label: int | None) -> Relabelling:
    """Change the sign of one label along `axes`, or without a label, of their whole leaves."""
    leaves = entries(shapes)
    signs = np.ones(sum(map(math.prod, shapes)), np.int8)
    for leaf, axis in axes:
        signs[leaves[leaf] if label is None else np.take(leaves[leaf], label, axis)] *= -1
    return Relabelling(np.arange(len(signs), dtype=np.int32), signs)


def length_of(shapes: Shapes, axes: Axes) -> int:
    """The number of labels along `axes`."""
    leaf, axis = axes[0]
    return shapes[leaf][axis]


def _subsets(axes: Axes) -> Iterator[Axes]:
    for size in range(1, len(axes) + 1):
        if len(axes) <= _MOST_FOR_ALL_SUBSETS or math.comb(len(axes), size) <= 2**8:
            yield from itertools.combinations(axes, size)


def label_axes(shapes: Shapes) -> list[Axes]:
    """The sets of axes that may carry one set of labels, the smaller ones of a length first."""
    every = [(leaf, axis) for leaf, shape in enumerate(shapes) for axis in range(len(shape))]
    lengths = sorted({length for shape in shapes for length in shape if length > 1})
    alike = (tuple(x for x in every if length_of(shapes, (x,)) == length) for length in lengths)
    return [subset for axes in alike for subset in _subsets(axes)]


def whole_leaves(shapes: Shapes) -> list[Axes]:
    """The sets of leaves that may change sign together."""
    return list(_subsets(tuple((leaf, 0) for leaf in range(len(shapes)))))


@functools.lru_cache(maxsize=16)
def candidates(shapes: Shapes) -> Relabelling:
    """A few maps for each set of axes, of which some hold if those axes have any symmetry."""
    maps = []
    for axes in label_axes(shapes):
        last = length_of(shapes, axes) - 1
        maps += [swap(shapes, axes, 0, 1), flip(shapes, axes, 0), flip(shapes, axes, last)]
        if last > 1:
            rolled = permutation(shapes, axes, np.roll(np.arange(last + 1), 1))
            maps += [swap(shapes, axes, last - 1, last), rolled]
    maps += [flip(shapes, leaves, None) for leaves in whole_leaves(shapes)]
    return Relabelling.stack(maps[: max(16, _MOST_ENTRIES // len(maps[0].signs))])


def images(density: Density, position: Position, maps: Relabelling) -> tuple[Positions, Array]:
    """Where each map takes `position`, which is NaN outside the support; and its log|det|."""
    log_jacobian = lambda x: density.model.forward(density.layout.unravel(x), only="log_jacobian")
    unconstrain = lambda values: density.unconstrain(own_layout(density).unravel(values))
    moved = jax.vmap(unconstrain)(wanted := maps(own_values(density, position)))
    moved = where_rows(is_inside(wanted, own_rows(density, moved)), moved, np.nan)
    logs = jax.vmap(log_jacobian)(jnp.vstack([position, moved])).astype(density.dtype)
    return moved, logs[0] - logs[1:]


def is_inside(wanted: Either, reached: Either) -> Either:
    """Whether each row of own values came back from unconstrained space as it went.

    A map may leave the support, from where some bijections quietly bring a point back.
    """
    return (abs(reached - wanted) <= 0.01 * abs(wanted) + 1e-6 * (wanted > 0)).all(axis=-1)


def placed(model: Evaluator, values: Rows) -> tuple[Rows, Rows]:
    """The positions of own values, which are NaN outside the support, and their log Jacobians."""
    positions = model.unconstrain(values).free.astype(float)
    reached, log_jacobians = model.constrain(positions)
    return np.where(is_inside(values, reached)[:, None], positions, np.nan), log_jacobians


def is_exact(change: Array, log_density: Array, dim: int) -> Bool[Array, "..."]:
    """Whether a change in the log density is mere rounding."""
    # Terms that cancel round many times over. A large total must not hide a real difference.
    roundings = 30 * (abs(log_density).clip(max=_LARGEST_TERM) + dim) + 2 * abs(log_density)
    rounding = float(jnp.finfo(change.dtype).eps) * roundings
    return abs(change) <= rounding + 1e-6


def is_broken(change: Array, log_density: Array) -> Bool[Array, "..."]:
    """Whether a change is far beyond rounding, even at a point where terms cancel. NaN is not."""
    return abs(change) > 0.01 + 1e-3 * abs(log_density)


def imbalance(values: AnyArray, moved: AnyArray) -> Array:
    """How far from even the odds are, in the worst entry, that a draw exceeds its image."""
    signs = (values > moved).astype(np.float32) - (values < moved).astype(np.float32)
    return abs(signs.mean(axis=-2)).max() / 2
