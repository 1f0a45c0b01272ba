"""Where else to look, once one mode is known."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from jaxnc.auto.modes.relabelling import Relabelling, flip, swap
from jaxnc.numerics.arrays import namespace

# Labels beyond the first few are exchanged like those.
_MOST_SWAPS = 12


def mirrors(sizes: Sequence[int]) -> Relabelling:
    """Flips of each sign and of all, and exchanges of labels in all leaves of one size."""
    shapes = tuple((int(x),) for x in sizes)
    whole = ((sum(sizes),),)
    maps = [flip(whole, ((0, 0),), label) for label in (*range(sum(sizes)), None)]
    for size in sorted(set(sizes)):
        alike = tuple((leaf, 0) for leaf, x in enumerate(sizes) if x == size)
        pairs = itertools.islice(itertools.combinations(range(size), 2), _MOST_SWAPS)
        maps += [swap(shapes, alike, *pair) for pair in pairs]
    return Relabelling.stack(maps)


def local_tops(heights: Float[Array, "dim n"]) -> Float[Array, "dim n"]:
    """The heights along each line that exceed both neighbours; −∞ for the others."""
    xp = namespace(heights)
    padded = xp.pad(heights, ((0, 0), (1, 1)), constant_values=np.inf)
    return xp.where((heights > padded[:, :-2]) & (heights > padded[:, 2:]), heights, -np.inf)
