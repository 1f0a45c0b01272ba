"""The calls of the default that a batch's function makes, which the runner takes over."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from jaxnc.auto.method import Auto
from jaxnc.auto.plan import Plan
from jaxnc.core.methods import Method
from jaxnc.core.results import Estimate
from jaxnc.draws.source import Source
from jaxnc.runtime.cost import cost_of_trace


class Call(NamedTuple):
    """An estimate that is asked for: `run(method, sources, *others)`.

    Attributes:
        spares_the_planner: Whether the planner would run in place of a plan. One is then made even
            for a slow simulator.
    """

    run: Callable[..., Estimate]
    method: Any
    sources: Sequence[Source]
    others: tuple[PyTree, ...] = ()
    spares_the_planner: bool = False

    def by(self, method: Method) -> Estimate:
        """Its result by any method."""
        return self.run(method, self.sources, *self.others)

    @property
    def default(self) -> Auto:
        """The method, or the default from which that plan was made."""
        return getattr(self.method, "_default", self.method)


_Handler = Callable[[Call], Estimate]
_TAKEN_OVER = contextvars.ContextVar[tuple[object, _Handler] | None]("taken_over", default=None)


def _is_continuous(source: Source) -> bool:
    return all(dtype == source.layout.dtype for dtype in source.layout.leaf_dtypes)


def _is_hosted(source: Source) -> bool:
    code = source.model.forward.code
    return cost_of_trace(code.jaxpr, code.num_constants).hosted


def _can_be_planned(call: Call) -> bool:
    method = call.method
    if type(method) is not Auto:
        return isinstance(method, Plan)
    is_plain = method.sampler is None and method.max_seconds is None and method.audit
    # Planning would call a slow simulator far more often than the batch was asked to.
    is_cheap = call.spares_the_planner or not any(map(_is_hosted, call.sources))
    return is_plain and is_cheap and all(map(_is_continuous, call.sources))


def answer(call: Call) -> Any:
    """The result by the call's own method, unless a runner has taken the call over.

    Within the function's own `jit`, `vmap`, `grad` or loop it cannot: the data could not leave that
    trace, and JAX might keep it for use outside the batch.
    """
    trace, handler = _TAKEN_OVER.get() or (None, None)
    if handler is not None and trace == get_opaque_trace_state() and _can_be_planned(call):
        return handler(call)
    return call.by(call.method)


@contextlib.contextmanager
def taken_over(handler: _Handler) -> Iterator[None]:
    """Within this block of the present trace, `handler` answers calls of the default."""
    token = _TAKEN_OVER.set((get_opaque_trace_state(), handler))
    try:
        yield
    finally:
        _TAKEN_OVER.reset(token)
