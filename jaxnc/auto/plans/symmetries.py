"""The symmetries that a plan keeps, as a whole group that is small enough to sum over."""

import numpy as np

from jaxnc.auto.modes.relabelling import Relabelling, swap
from jaxnc.auto.planner.symmetries import find_symmetries, holds_throughout
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.types import Rows

# The labellings of five components.
MOST_COPIES = 128


def _closure(members: list[Relabelling], generators: list[Relabelling]) -> list[Relabelling] | None:
    """The group that holds them all, or None if it is too large."""
    name = lambda x: (*x.sources.tolist(), *x.signs.tolist())
    members, known = list(members), set(map(name, members))
    for member in members:
        for other in generators:
            product = Relabelling(
                member.sources[other.sources], member.signs[other.sources] * other.signs
            )
            if name(product) not in known:
                known.add(name(product))
                members.append(product)
        if len(members) > MOST_COPIES:
            return None
    return members


def group_of(model: Evaluator, positions: Rows, coordinates: Rows) -> Relabelling | None:
    """All but the identity of a group of symmetries here, if any move the `coordinates`."""
    found = find_symmetries(model, positions, positions[:0])
    values = model.constrain(positions[:4])[0]
    index = np.arange(values.shape[1], dtype=np.int32)
    maps = [Relabelling(index, signs) for signs in found.flips]
    for axes, labels in found.exchangeable:
        maps += [swap(model.own.shapes, axes, labels[0], other) for other in labels[1:]]
    group = [Relabelling(index, np.ones(len(index), np.int8))]
    generators = list[Relabelling]()
    for each in maps:
        moved = abs(model.unconstrain(each(values)).free - positions[:4])[:, coordinates]
        larger = np.any(moved > 1e-3) and _closure(group, [*generators, each])
        if larger and holds_throughout(model, positions, [each]):
            group = larger
            generators = [*generators, each]
    return Relabelling.stack(group[1:]) if generators else None
