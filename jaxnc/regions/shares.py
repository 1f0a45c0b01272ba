"""The share of a density's mass in a region, by counting fresh weighted draws."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxnc.auto.planner.pool import shares_of
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows
from jaxnc.regions.region import Region

# Gives about so many positions, in independent pairs of neighbouring rows, with log weights.
Drawer: TypeAlias = Callable[[int], tuple[Rows, Rows]]
# A pilot has at most this many draws. With fewer of them inside, its error says too little.
_PILOT = 2048
FEWEST_INSIDE = 30
# Counting may take this much effort, in about nanoseconds, before the planner is cheaper.
_MOST_EFFORT = 1e9
_BLOCK_ENTRIES = 2**18


class Share(NamedTuple):
    """The logarithm of a share, with its standard error."""

    log_share: float
    stderr: float


def from_prior(model: Evaluator, rng: np.random.Generator) -> Drawer:
    """Draws of a prior that can be drawn from."""
    return lambda count: (model.sample_prior(rng, count), np.zeros(count))


def _share(inside: Rows, log_weights: Rows) -> Share:
    weights = shares_of(log_weights)
    share = weights @ inside
    if not share:
        return Share(-math.inf, math.inf)
    pairs = (weights * (inside / share - 1)).reshape(-1, 2).sum(axis=1)
    # One more draw might have fallen on the other side.
    return Share(math.log(share), math.sqrt(pairs @ pairs + (weights.max() / share) ** 2))


def count_share(
    draw: Drawer, region: Region, stderr: float, effort_each: float, dim: int, effort: float = 0
) -> Share | None:
    """The share to about this error, or None if the region is too rare to be worth counting.

    `effort` is about what its integral would take.
    """
    most = max(effort, _MOST_EFFORT)

    def run(count: float) -> tuple[Rows, Rows]:
        size = 2 * int(np.clip(_BLOCK_ENTRIES / dim / 2, 1, min(count / 2 + 1, 2048)))
        blocks = (draw(size) for _ in range(math.ceil(count / size)))
        inside, logs = zip(*((region.contains(x), logs) for x, logs in blocks), strict=True)
        return np.concatenate(inside), np.concatenate(logs)

    # Where draws are dear, a short pilot comes first, and does for a region that is not rare.
    efforts = np.array([min(_MOST_EFFORT / 2, most / 32), most / 32])
    for count in np.unique(np.clip(efforts / effort_each, 8 * FEWEST_INSIDE, _PILOT)):
        inside, logs = run(count)
        if inside.sum() >= FEWEST_INSIDE or len(inside) * effort_each > most / 64:
            break
    needed = len(inside) * max((_share(inside, logs).stderr / stderr) ** 2, 1)
    if inside.sum() < FEWEST_INSIDE or needed * effort_each > most:
        return None
    return _share(*run(needed))
