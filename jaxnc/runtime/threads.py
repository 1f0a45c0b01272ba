"""Keeping NumPy's and SciPy's BLAS to one thread for the length of a call.

After each product their idle threads spin, beside those of XLA. If anything else runs on the
machine, that makes a call many times slower, and jaxnc's matrices are too small to gain.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The pools belong to the process, so calls that overlap in any order share one limit."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._num_calls = 0
        self._num_exemptions = 0
        self._in_force = contextlib.ExitStack()

    def _is_wanted(self) -> bool:
        return self._num_calls > 0 and self._num_exemptions == 0

    def _count(self, calls: int, exemptions: int) -> None:
        with self._lock:
            was_wanted = self._is_wanted()
            self._num_calls += calls
            self._num_exemptions += exemptions
            if not self._is_wanted():
                self._in_force.close()
            elif not was_wanted:
                self._in_force.enter_context(_libraries().limit(limits=1))

    @contextlib.contextmanager
    def counting(self, calls: int, exemptions: int) -> Iterator[None]:
        self._count(calls, exemptions)
        try:
            yield
        finally:
            self._count(-calls, -exemptions)


_LIMIT = _Limit()


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    """A block of jaxnc's own work."""
    return _LIMIT.counting(calls=1, exemptions=0)


def usual_blas_threads() -> contextlib.AbstractContextManager[None]:
    """A block of the user's own NumPy code, which gets the threads that they gave it."""
    return _LIMIT.counting(calls=0, exemptions=1)
