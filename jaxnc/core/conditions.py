"""Facts about a model that keep its integral from being a plain marginal likelihood."""

import dataclasses
import re
from collections.abc import Sequence

FLAT = "flat"


@dataclasses.dataclass(frozen=True)
class Condition:
    """One such fact. Those of two models cancel in a Bayes factor only if they are equal.

    Attributes:
        note: What a result says of it.
        is_arbitrary: Whether it leaves a constant in the value that has no meaning by itself.
        shape: That of the site; or if only some of its cells are concerned, their number.
        support: Its bounds, as "0 to inf", or the name of its constraint.
        density: What stands in for its prior. None if that is not known, so that nothing cancels.
        model: In a comparison, the name of the model that has it.
    """

    site: str
    note: str = dataclasses.field(compare=False)
    is_arbitrary: bool = False
    shape: tuple[int, ...] = ()
    support: str = ""
    density: str | None = None
    model: str = dataclasses.field(default="", compare=False)


def interval(low: object = None, high: object = None) -> str:
    """A support in the same words for every kind of model."""
    ends = ("-inf" if low is None else str(low), "inf" if high is None else str(high))
    return " to ".join(end.removesuffix(".0") for end in ends)


def improper(site: str, shape: Sequence[int], support: str, density: str = FLAT) -> Condition:
    """That a site's prior has no constant."""
    note = f"The prior of {site!r} is improper, masked or scaled."
    return Condition(site, note, True, tuple(map(int, shape)), support, density)


def held(site: str) -> Condition:
    """That the density depends on a `param` site."""
    note = f"The param site {site!r} is held fixed, and not integrated over."
    return Condition(site, note, density="a point")


def unchecked(names: str) -> Condition:
    """That the priors of some sites may lack a constant."""
    return Condition(names, f"The constant of the prior of {names} was not checked.")


_STORED_NOTE = re.compile(
    r"(?:(?P<model>.*?): )?(?P<note>(?:The prior of|The param site) '(?P<site>.*?)' is "
    r"(?:held at its initial value|(?P<arbitrary>improper, masked or scaled|not normalised: .*))\."
    r"|.* was not checked\..*)"
)


def from_stored_notes(notes: Sequence[str]) -> tuple[Condition, ...]:
    """The migration of results that were stored with notes alone. They kept no shape or support."""
    matches = (_STORED_NOTE.fullmatch(x) for x in notes if "Not every model has it" not in x)
    return tuple(
        Condition(x["site"] or "", x["note"], bool(x["arbitrary"]), model=x["model"] or "")
        for x in matches
        if x
    )
