"""From a seed to a case: a model, its precision, and a way to call."""

import functools
from typing import NamedTuple

import numpy as np
from numpyro import handlers

from benchmarks.scoreboard.disguises import Style
from benchmarks.scoreboard.families import FAMILIES, hard
from benchmarks.scoreboard.parts import Dice, Part
from benchmarks.scoreboard.ways import WAYS

# Work on these. Figures come from a range beyond them that nobody has looked at.
DEVELOPMENT_SEEDS = range(10_000)

_FAMILY_SHARES = {
    "conjugate": 3, "linear Gaussian": 5, "groups": 3, "mixtures": 2, "curves": 2, "shapes": 3,
    "products": 2,
}  # fmt: skip
_LARGEST_FACTOR = 20


class Case(NamedTuple):
    """Everything that a seed decides."""

    seed: int
    family: str
    way: str
    dtype: str
    part: Part


def _weighted_pick(dice: Dice, shares: dict[str, float]) -> str:
    return str(dice.rng.choice(list(shares), p=np.divide([*shares.values()], sum(shares.values()))))


def make_part(dice: Dice, family: str) -> Part:
    """A member of the family, in a random disguise."""
    if family == "products":
        dice.largest = min(dice.largest, _LARGEST_FACTOR)
        return _product([_factor(dice) for _ in range(2)])
    make = dice.pick(*(hard.ALL if family == "hard" else FAMILIES[family]))
    style = Style.of(dice)
    part = make(dice, style)
    return part._replace(description=f"{make.__name__}: {part.description} ({style})")


def _factor(dice: Dice) -> Part:
    """Any part but one that uses NumPyro's `scan`, which does not work within a `scope`."""
    part = make_part(dice, dice.pick(*FAMILIES))
    return _factor(dice) if part.description.startswith("state_space") else part


def _product(parts: list[Part]) -> Part:
    def model() -> None:
        for index, part in enumerate(parts):
            handlers.scope(part.model, f"part{index}", divider="_")()

    log_z = lambda: sum(part.log_z() for part in parts)
    return Part(model, log_z, " times ".join(part.description for part in parts))


@functools.lru_cache(1)
def generate(seed: int, is_hard: bool = False) -> Case:
    """The case of this seed. Its exact value is worked out only when it is asked for."""
    dice = Dice(seed)
    way = _weighted_pick(dice, {name: way.share for name, way in WAYS.items()})
    dice.largest = WAYS[way].largest
    family, dtype = _weighted_pick(dice, _FAMILY_SHARES), dice.pick("float32", "float64")
    family = "hard" if is_hard else family
    return Case(seed, family, way, dtype, make_part(dice, family))
