"""Matching the axes of draws to a model's by their names and labels."""

import numpy as np

from jaxnc.core.types import Labels


def aligned(values: np.ndarray, given: Labels, wanted: Labels) -> np.ndarray:
    """Draws whose axes after the first are labelled as `given`, in the order that is `wanted`."""
    if len(given) != len(wanted):
        return values
    names = [name for name, _ in given]
    own = [name for name, _ in wanted]
    if None not in own and set(names) == set(own):
        order = [names.index(name) for name in own]
        values = values.transpose(0, *(i + 1 for i in order))
        given = tuple(given[i] for i in order)
    for axis, ((_, labels), (_, known)) in enumerate(zip(given, wanted, strict=True), 1):
        if labels != known and sorted(labels) == sorted(set(known)):
            values = np.take(values, [labels.index(x) for x in known], axis)
    return values
