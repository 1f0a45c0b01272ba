"""Many independent runs of one function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxnc.auto.batch.compiled import by_key, in_a_trace
from jaxnc.auto.batch.members import Record
from jaxnc.auto.batch.runner import Runner
from jaxnc.core.results import warn_caller
from jaxnc.core.status import Status
from jaxnc.numerics.random import check_key
from jaxnc.runtime.control import is_traced, outside_transformations
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.options import check_choice, check_count
from jaxnc.runtime.settings import lenient

MAX_REPLICATES = 2**31 - 1


def _warn_of_flagged(table: Record, num: int) -> None:
    """One warning, for the doubts of the default's calls and of any result that was returned."""
    is_status = lambda x: isinstance(x, Status)
    codes: Any = np.zeros(num, np.int32)
    for status in filter(is_status, jax.tree.leaves(table, is_leaf=is_status)):
        codes |= np.bitwise_or.reduce(status.code.reshape(num, -1), axis=1)
    flagged = Status(codes)[~Status(codes).ok]
    if flagged.code.size:
        warn_caller(f"{flagged.code.size:,} of {num:,} replicates are not reliable.\n{flagged}")


@lenient
def replicate(
    key: PRNGKeyArray,
    fn: Callable[[PRNGKeyArray], PyTree],
    num: int,
    *,
    batch_size: int | None = None,
    retry: bool = True,
) -> PyTree:
    """Stack `fn(jax.random.fold_in(key, i))` for i below `num`.

    Where `fn` calls the default method, the batch is planned from its first members. Those that
    the plan does not suit are run again with more care, and a few others are checked. One warning
    counts the replicates that are flagged at the end.

    The results agree, up to rounding, for any batch size and any number of devices or processes.
    After `jax.distributed.initialize()`, call it in every process; each gets all the results.

    Args:
        key: A JAX random key.
        fn: Maps a key to a PyTree of arrays, such as a result. It must work under `jit`.
        num: The number of replicates.
        batch_size: Replicates at a time, over all devices. By default it follows from the memory
            that `fn` needs and the kind of device.
        retry: Whether to make those checks and second runs. They need the results, so there are
            none for a call within your own `jit`, `vmap`, `grad` or `lax` loop.

    Examples:
        >>> replicate(jax.random.key(0), lambda key: jax.random.normal(key, (2,)), 5).shape
        (5, 2)
    """
    check_key(key)
    if not callable(fn):
        raise TypeError(f"fn must be a function of a key, not {type(fn).__name__}.")
    check_count("num", num)
    check_count("batch_size", batch_size, optional=True)
    check_choice("retry", retry, (True, False))
    if num > MAX_REPLICATES:
        raise ValueError(
            f"num is {num:,}, and the limit is {MAX_REPLICATES:,}. Split the work between keys."
        )
    if is_traced(key, fn) or not outside_transformations():
        return in_a_trace(key, fn, num, batch_size)
    # The replicates have a mesh of their own.
    with surface_host_errors(), jax.set_mesh(None):
        table = Runner.run_all(key, by_key(fn), num, batch_size, retry)
    _warn_of_flagged(table, num)
    return jax.tree.map(jnp.asarray, table.outputs)
