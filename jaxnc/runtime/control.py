"""Control flow that runs on the host when values are known, and in `lax` when they are not.

Outside `jit`, a stage that is never reached is never compiled, and long loops can show progress.
Inside `jit` or `vmap`, the same code gives the same numbers.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, PyTree
from tqdm import tqdm

from jaxnc.runtime.devices import is_pretending

State = TypeVar("State")

_PROGRESS_DELAY_SECONDS = 2.0


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def outside_transformations() -> bool:
    """Whether the caller runs eagerly, and not within `jit`, `vmap`, `grad` or a `lax` loop."""
    with jax.core.eval_context():
        eager = get_opaque_trace_state()
    return get_opaque_trace_state() == eager


def now_if_known(program: Callable[[], PyTree]) -> PyTree:
    """`program()` as NumPy arrays, even inside `jit`, unless one of its leaves is traced."""
    if is_traced(program):
        return program()
    with jax.core.eval_context():
        return jax.device_get(program())


def eagerly_if_known(values: PyTree) -> contextlib.AbstractContextManager:
    """A context outside all transformations, unless some of the `values` are traced."""
    return contextlib.nullcontext() if is_traced(values) else jax.core.eval_context()


def on_host(value: PyTree) -> PyTree:
    """A known value as a NumPy array, on which arithmetic compiles nothing."""
    return value if is_traced(value) else np.asarray(value)


def if_known(values: PyTree, on_the_host: State, when_traced: State) -> State:
    """The first of two ways if the `values` can be looked at, and otherwise the second."""
    return on_the_host if not is_traced(values) and outside_transformations() else when_traced


def both(first: ArrayLike, second: Callable[[], ArrayLike]) -> ArrayLike:
    """`first and second()`."""
    return first & on_host(second()) if is_traced(first) or first else first  # type: ignore[operator]


def pick(index: ArrayLike, options: tuple[State, ...], combine: Callable[..., State]) -> State:
    """`options[index]`, or `combine(options, index)` if the index is traced."""
    return combine(options, index) if is_traced(index) else options[np.asarray(index).item()]


def _blank(compute: Callable[[], State]) -> State:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(compute))


def switch(index: ArrayLike, branches: Sequence[Callable[[], State]]) -> State:
    """`branches[index]()`. Under `vmap`, a branch runs only if some replicate takes it."""
    if not is_traced(index):
        return branches[np.asarray(index).item()]()
    state = _blank(branches[0])
    for number, branch in enumerate(branches):
        state = when(index == number, lambda _, run=branch: run(), state)  # type: ignore[misc]
    return state


def when(condition: ArrayLike, update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `condition` holds, otherwise `state`."""
    if not is_traced(condition, state):
        return update(state) if bool(condition) else state
    # Under vmap a `cond` runs both branches; this loop is skipped unless some replicate needs it.
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), update(carry[1])),
        (jnp.asarray(condition, bool), state),
    )[1]


def repeat_while(
    condition: Callable[[State], ArrayLike], update: Callable[[State], State], state: State
) -> State:
    """Apply `update` for as long as `condition(state)` holds."""
    while not (is_traced(state) or is_traced(going := condition(state))):
        if not going:
            return state
        state = update(state)
    return jax.lax.while_loop(condition, update, state)


def by_platform(
    on_cpu: Callable[..., State], elsewhere: Callable[..., State], *args: PyTree
) -> State:
    """One of two ways to the same result. Lowering keeps only that for its own platform."""
    if is_pretending():
        return elsewhere(*args)
    return jax.lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere)


def cheap_branch(
    condition: ArrayLike, if_true: Callable[[], State], if_false: Callable[[], State]
) -> State:
    """`lax.cond`, for branches that cost an accelerator less than waiting for the choice would."""
    choose = lambda first, second: jnp.where(condition, first, second)
    return by_platform(
        lambda: jax.lax.cond(condition, if_true, if_false),
        lambda: jax.tree.map(choose, if_true(), if_false()),
    )


def strided_loop(
    count: ArrayLike,
    stride: int,
    update: Callable[[Array, State], State],
    state: State,
    *,
    one_stride: bool = False,
) -> tuple[State, Array]:
    """A `fori_loop` of a traced `count`, and the turns that were computed.

    An accelerator would wait for its host on every turn. So it takes whole strides and discards
    what lies beyond `count`; if that fits in `one_stride`, it never waits.
    """
    update, count = jax.jit(update), jnp.int32(count)  # traced once for both platforms

    def take_stride(number: Array, state: State) -> State:
        def masked(turn: Array, old: State) -> State:
            keep = lambda new, old: jnp.where(number * stride + turn < count, new, old)
            return jax.tree.map(keep, update(number * stride + turn, old), old)

        return _static_loop(stride, masked, state)

    def in_strides(state: State) -> tuple[State, Array]:
        if one_stride:
            return _static_loop(1, take_stride, state), jnp.int32(stride)
        strides = -(-count // stride)
        return jax.lax.fori_loop(np.int32(0), strides, take_stride, state), strides * stride

    one_by_one = lambda state: (jax.lax.fori_loop(np.int32(0), count, update, state), count)
    return by_platform(one_by_one, in_strides, state)


def strided_while(
    condition: Callable[[State], Array], update: Callable[[State], State], state: State, stride: int
) -> State:
    """A `while_loop` whose condition an accelerator's host sees only once in a `stride`."""
    update = jax.jit(update)  # traced once for both platforms

    def masked(_: Array, old: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, condition(old)), update(old), old)

    loop = lambda body: functools.partial(jax.lax.while_loop, condition, body)
    return by_platform(loop(update), loop(functools.partial(_static_loop, stride, masked)), state)


def thinned_scan(
    step: Callable[[State, PyTree, Array], State],
    record: Callable[[State, PyTree], tuple[State, PyTree]],
    state: State,
    rows: PyTree,
    thinning: Array,
) -> tuple[State, PyTree]:
    """For each row, `thinning` times `step(state, row, index)`, then a cheap `record(state, row)`.

    On an accelerator the loop of that traced length is the outer one, so it seldom waits.
    """
    step = jax.jit(step)
    record = jax.jit(record)
    count = len(jax.tree.leaves(rows)[0])

    def by_rows(state: State, row: PyTree) -> tuple[State, PyTree]:
        turn = lambda index, state: step(state, row, index)
        return record(jax.lax.fori_loop(np.int32(0), thinning, turn, state), row)

    def turn(number: Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        place, index = jnp.divmod(number, thinning)
        stepped = step(carry[0], row := jax.tree.map(lambda x: x[place], rows), index)
        recorded, output = record(stepped, row)
        keep = lambda new, old: jnp.where(index == thinning - 1, new, old)
        outputs = jax.tree.map(lambda x, new: x.at[place].set(new), carry[1], output)
        return jax.tree.map(keep, recorded, stepped), outputs

    def flat(state: State) -> tuple[State, PyTree]:
        blank = _blank(lambda: record(state, jax.tree.map(lambda x: x[0], rows))[1])
        stride = lambda k, carry: _static_loop(count, lambda i, x: turn(k * count + i, x), carry)
        outputs = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), blank)
        return jax.lax.fori_loop(np.int32(0), thinning, stride, (state, outputs))

    return by_platform(lambda state: jax.lax.scan(by_rows, state, rows), flat, state)


def _static_loop(count: int, update: Callable[[Array, State], State], state: State) -> State:
    if count == 1:
        return update(np.int32(0), state)  # type: ignore[arg-type]
    return jax.lax.fori_loop(np.int32(0), np.int32(count), update, state)


def unfused_loop(count: int, update: Callable[[Array, State], State], state: State) -> State:
    """A `fori_loop` that stays one on a CPU even for a single pass, as its bound is hidden there.

    Its results are then stored once. Otherwise XLA would compute them anew inside each user.
    """
    if count > 1:
        return _static_loop(count, update, state)
    update = jax.jit(update)  # traced once for both platforms
    hidden = lambda: jax.lax.optimization_barrier(np.int32(count))
    return by_platform(
        lambda state: jax.lax.fori_loop(np.int32(0), hidden(), update, state),
        functools.partial(_static_loop, count, update),
        state,
    )


def is_watched() -> bool:
    """Whether messages go to a terminal or a notebook."""
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def new_bar(total: int | None, label: str) -> tqdm | None:
    """A bar that appears only for long work, or None outside a terminal or notebook."""
    if not is_watched():
        return None
    return tqdm(total=total, desc=label, delay=_PROGRESS_DELAY_SECONDS, leave=False)


@contextlib.contextmanager
def progress_bar(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield `advance(count)`, for a `new_bar`."""
    bar = new_bar(total, label)
    if bar is None:
        yield lambda count: None
        return
    with bar:
        yield bar.update


def scan_with_progress(
    step: Callable[[State, ArrayLike], tuple[State, PyTree]], state: State, count: int, label: str
) -> tuple[State, PyTree]:
    """`lax.scan` of a compiled `step(state, index)` over `count` indices."""
    if is_traced(state):
        return jax.lax.scan(step, state, jnp.arange(count, dtype=jnp.int32))
    outputs = []
    with progress_bar(count, label) as advance:
        for index in range(count):
            previous = state
            state, output = step(state, np.int32(index))
            outputs.append(output)
            # Stay one step ahead of the device: the bar is truthful and Ctrl-C is prompt.
            jax.block_until_ready(jax.tree.leaves(previous)[0])
            advance(1)
    return state, jax.tree.map(lambda *rows: np.stack(rows), *outputs)
