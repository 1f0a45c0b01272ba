"""Which masked cells of a model's latent sites are idle, and so must add nothing to its evidence.

A mask has two uses. Padding and `obs_mask` leave cells that nothing reads. But a masked prior is
also how NumPyro users write a flat one, or impute a value whose density they add by hand. The two
are told apart by changing the cells and watching the model's terms.
"""

import itertools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxnc.runtime.control import is_traced, now_if_known
from jaxnc.runtime.programs import Program
from jaxnc.targets.charts import Chart, mask_of, pad_axes
from jaxnc.targets.sites import (
    Latent,
    NumPyroFunction,
    Site,
    Sites,
    at_step,
    log_probs,
    nth_value,
    run_with,
)

# Near and far, each way, so that a cell which only meets a hard edge shows too.
_SHIFTS = (1.0, -1.0, 4.0, -4.0)

FlatCells: TypeAlias = tuple[tuple[str, int | None], ...]


class _Seen(NamedTuple):
    """All of a model's terms, and its masks."""

    terms: list[Array]
    masked: dict[str, Array]


def _observe(model: NumPyroFunction, sites: Sites, values: dict[str, Array]) -> _Seen:
    def visit(site: Site, chart: Chart) -> tuple[Array, None]:
        if chart.support.is_discrete:
            return nth_value(chart, at_step(values[site["name"]], site, len(chart.cells))), None
        return chart.value_at(at_step(values[site["name"]], site, len(chart.free_shape))), None

    trace = run_with(model, visit)
    samples = [site for site in trace.values() if site["type"] == "sample"]
    masked = {
        latent.name: ~jnp.broadcast_to(mask_of(trace[latent.name]["fn"]), latent.cells)
        for latent in (*sites.continuous, *sites.discrete)
        if latent.masked
    }
    return _Seen(list(map(log_probs, samples)), masked)


def _differ(pairs: list[Array]) -> Bool[Array, ""]:
    """A value that is added and taken away again still leaves a little rounding."""
    slack = lambda x: 64 * jnp.finfo(jnp.result_type(float, x)).eps
    changed = [~jnp.allclose(x[0], x[1], slack(x), slack(x), equal_nan=True) for x in pairs]
    return jnp.any(jnp.array(changed, bool))


def _find(model: NumPyroFunction, sites: Sites) -> tuple[dict[str, Array], ...]:
    """The masked cells of each site and the idle ones, and whether its mask moves with a latent."""
    latents = (*sites.continuous, *sites.discrete)
    tested = [latent for latent in latents if latent.masked and not latent.from_obs_mask]
    num_trials = max([len(_SHIFTS), *((latent.num_values or 0) - 1 for latent in tested)])
    # Any values that are not special will do, so these need not follow the user's key.
    generator = np.random.default_rng(0)

    def start(latent: Latent) -> np.ndarray:
        if not latent.num_values:
            return generator.normal(size=(num_trials, *latent.free_shape))
        return np.stack([generator.integers(latent.num_values, size=latent.cells)] * num_trials)

    starts = {latent.name: start(latent) for latent in latents}
    observe = jax.jit(lambda values: _observe(model, sites, values))
    varied = {
        x.name: starts[x.name] + np.arange(num_trials).reshape(-1, *[1] * len(x.cells))
        for x in sites.discrete
    }
    seen = jax.lax.map(lambda values: observe(values).masked, starts | varied)
    masked = {name: cells[0] for name, cells in seen.items()}
    moving = {name: jnp.any(cells != cells[0]) for name, cells in seen.items()}
    idle = dict(masked)
    edges = [0, *itertools.accumulate(math.prod(x.cells) for x in tested)]
    if not tested:
        return masked, idle, moving
    candidates = jnp.concatenate([masked[latent.name].ravel() for latent in tested])

    def matter(chosen: Array) -> Array:
        """Whether changing the `chosen` cells changes the model."""

        def trial(index: Array) -> Array:
            before = jax.tree.map(lambda x: jnp.asarray(x)[index], starts)
            after = dict(before)
            for latent, cells in zip(tested, jnp.split(chosen, edges[1:-1]), strict=True):
                shift = index + 1 if latent.num_values else jnp.array(_SHIFTS)[index % len(_SHIFTS)]
                cells = pad_axes(
                    cells.reshape(latent.cells), before[latent.name].ndim - len(latent.cells)
                )
                after[latent.name] = before[latent.name] + cells * shift
            both = jax.lax.map(observe, jax.tree.map(lambda *x: jnp.stack(x), before, after))
            return _differ(both.terms)

        return jnp.any(jax.lax.map(trial, jnp.arange(num_trials)))

    def test(used: Array, index: Array) -> tuple[Array, None]:
        """Step −1 clears all cells at once, if it can."""
        chosen = used & ((index < 0) | (jnp.arange(len(used)) == index))
        matters = jax.lax.cond(jnp.any(chosen), matter, lambda _: False, chosen)
        return used & (matters | ~chosen), None

    used, _ = jax.lax.scan(test, candidates, jnp.arange(-1, len(candidates)))
    for latent, cells in zip(tested, jnp.split(candidates & ~used, edges[1:-1]), strict=True):
        idle[latent.name] = cells.reshape(latent.cells)
    return masked, idle, moving


def idle_cells(model: NumPyroFunction, sites: Sites) -> tuple[dict[str, Array], FlatCells]:
    """The idle cells of each masked site, and the sites where other masked cells may be flat.

    The cells are NumPy arrays unless the model's data are traced.
    """
    latents = [latent for latent in (*sites.continuous, *sites.discrete) if latent.masked]
    if not latents:
        return {}, ()
    masked, idle, moving = now_if_known(Program.trace(lambda: _find(model, sites)))
    if is_traced(idle):
        return idle, tuple((latent.name, None) for latent in latents if not latent.from_obs_mask)
    for name in filter(moving.get, moving):
        raise ValueError(
            f"The mask of the latent site {name!r} depends on another latent, so the site has no "
            "prior where it is masked. Leave it unmasked, and mask only the sites that use it."
        )
    counts = {name: int(np.sum(masked[name] & ~idle[name])) for name in idle}
    return idle, tuple((name, count) for name, count in counts.items() if count)
