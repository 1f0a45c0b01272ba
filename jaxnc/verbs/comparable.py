"""Whether the arbitrary constants of improper priors cancel between models."""

from collections.abc import Sequence
from typing import TypeAlias

from jaxnc.core.conditions import Condition
from jaxnc.core.status import Flag, Status, without

ByModel: TypeAlias = Sequence[Sequence[Condition]]


def _may_be_the_same(first: Condition, second: Condition) -> bool:
    if first.density is None or second.density is None:
        return (first.site, first.is_arbitrary) == (second.site, second.is_arbitrary)
    return first == second


def unshared_priors(models: ByModel) -> tuple[str, ...]:
    """A note on each arbitrary constant that only some of these models have."""
    notes = {
        f"{own.note} Not every model has it with the same shape, support and density, so its "
        "constant decides the Bayes factor."
        for conditions in models
        for own in conditions
        if own.is_arbitrary
        and not all(any(_may_be_the_same(own, x) for x in others) for others in models)
    }
    return tuple(sorted(notes))


def compared(status: Status, models: ByModel) -> Status:
    """The status of a comparison, from that of the estimates together."""
    first = set(models[0])
    is_known = bool(first) and all(x.density is not None for x in first)
    cancel = is_known and all(set(x) == first for x in models)
    doubt = Status.of({Flag.UNKNOWN_CONSTANT: bool(unshared_priors(models))})
    return without(status, Flag.CONDITIONAL, cancel) | doubt
