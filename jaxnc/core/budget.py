"""How a limit on the evaluations is shared between admission and the method."""

from typing import NamedTuple

from jaxnc.core.density import Density

# Below this, no draws are evaluated: the fewest that a bridge can use would take most of it.
LEAST_FOR_DRAWS = 400
# Evaluations that no method sees: those that check a cache, and one at `init`.
_UNSEEN = 4


class Allowance(NamedTuple):
    """The most evaluations for the draws, and for each of two checks that they fit the target."""

    draws: int
    checks: int

    @classmethod
    def within(cls, limit: int | None) -> "Allowance":
        """Admission's share of a `limit`."""
        return cls(2**62, 2**62) if limit is None else cls(limit * 2 // 5, limit // 16)


def spendable(limit: int, density: Density, spent: int) -> int:
    """What is left for a method. Chunks of equal size overlap a little, and that counts too."""
    overlap = limit // density.chunk_size if limit > density.chunk_size else 0
    return max(1, limit - spent - overlap - min(_UNSEEN, limit // 8))
