"""Carrying an exception from a host callback to the caller of a verb."""

import contextlib
import logging
from collections.abc import Iterator

import numpy as np

# XLA wraps an exception from a callback in its own; the original waits here.
_raised: list[Exception] = []
_calls = [0]


# Not empty while failures are forgiven. A callback's thread would not see a context variable.
_forgiving: list[None] = []


@contextlib.contextmanager
def forgiving() -> Iterator[None]:
    """Let host functions fail quietly, at points far from any that their user would try."""
    _forgiving.append(None)
    logger = logging.getLogger("jax._src.callback")
    silent = lambda record: False
    logger.addFilter(silent)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.removeFilter(silent)
        _forgiving.pop()


def is_forgiving() -> bool:
    """Whether a failure should count as NaN."""
    return bool(_forgiving)


def call_number() -> int:
    """How many calls of verbs have begun. The user's data may have changed between any two."""
    return _calls[0]


def remember(error: Exception) -> None:
    """Keep what a callback is about to raise."""
    _raised[:] = [error]


@contextlib.contextmanager
def surface_host_errors() -> Iterator[None]:
    """Re-raise a callback's own exception in place of XLA's wrapper around it."""
    _raised.clear()
    _calls[0] += 1
    # JAX would also log the exception, with its traceback.
    logger = logging.getLogger("jax._src.callback")
    unreported = lambda record: not _raised
    logger.addFilter(unreported)
    try:
        yield
    except Exception:
        if _raised:
            raise _raised.pop() from None
        raise
    finally:
        logger.removeFilter(unreported)
