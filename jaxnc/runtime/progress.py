"""How long a call will take: a bar that functions on the host advance."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxtyping import ArrayLike

from jaxnc.runtime.control import is_traced, new_bar

# The open count. A callback's thread would not see a context variable.
_counts: list[dict[str, Any]] = []


@contextlib.contextmanager
def counting(budget: int | None) -> Iterator[None]:
    """Show evaluations and the time left, if some host function reports any."""
    _counts.append({"budget": budget, "total": budget, "done": 0, "bar": None})
    try:
        yield
    finally:
        bar = _counts.pop()["bar"]
        if bar is not None:
            bar.close()


def expect(more: ArrayLike) -> None:
    """Say about how many evaluations are still to come."""
    if _counts and not is_traced(more):
        count = _counts[-1]
        count["total"] = int(min(count["done"] + float(more), count["budget"] or float("inf")))  # type: ignore[arg-type]


def report(finished: int) -> None:
    """Count evaluations that have finished."""
    if not _counts:
        return
    count = _counts[-1]
    if not count["done"]:
        count["bar"] = new_bar(count["total"], "evaluations")
    count["done"] += finished
    if count["bar"] is not None:
        # A forecast that was too low is raised as it is reached.
        if count["total"] is not None and count["done"] > count["total"]:
            expect(count["done"] / 4)
        count["bar"].total = count["total"]
        count["bar"].update(finished)
