"""Working under any of the user's JAX settings, without changing one for longer than a call."""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxnc.runtime.threads import one_blas_thread

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Kernels broadcast, mix integers with floats, and meet NaN and infinity on purpose. These settings
# only turn such things into errors, so lifting them changes no number.
_LENIENT = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


def _with(settings: Iterable[tuple[Any, Hashable]]) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    for setting, value in settings:
        if setting.value != value:
            stack.enter_context(setting(value))
    return stack


def lenient(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`function`, run with JAX's debugging checks switched off, and with one BLAS thread."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with _with(_LENIENT), one_blas_thread():
            return function(*args, **kwargs)

    return call


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keep GPUs and TPUs from rounding matrix products, unless the user chose a precision."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
