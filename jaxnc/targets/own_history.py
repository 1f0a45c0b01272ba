"""Whether a model reads its observations elsewhere than at their sites, as an autoregression does.

Simulated data would then not be the model's own. The test changes an array of data, and sees
whether both the observations and the distributions change.
"""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro import handlers

from jaxnc.core.types import Point
from jaxnc.runtime.programs import Program
from jaxnc.targets.charts import Chart
from jaxnc.targets.functions import Function, is_numeric
from jaxnc.targets.sites import Site, log_probs, nth_value, run_with

# A table with up to so many columns may hold the observations in some and predictors in others.
_MOST_COLUMNS = 32
# A stretch of observations with so many bits of variety is found in no other array by chance.
_TELLING_BITS = 24


def _other_values(values: np.ndarray) -> np.ndarray:
    """Others that any family which takes these is likely to take too."""
    is_whole = np.all(np.asarray(values, float) == np.round(np.asarray(values, float)))
    return np.asarray(values == 0 if is_whole else 0.9 * values + 0.05, values.dtype)


def _variants(tree: PyTree) -> Iterator[tuple[np.ndarray, PyTree]]:
    """Each array of the tree, or each column of a narrow one; and the tree with that changed."""
    leaves, structure = jax.tree.flatten(tree)
    for place, leaf in enumerate(leaves):
        if not is_numeric(leaf) or not leaf.ndim or leaf.dtype.kind not in "biuf":
            continue
        is_table = leaf.ndim == 2 and leaf.shape[1] <= _MOST_COLUMNS
        for part in [np.s_[:, x] for x in range(leaf.shape[1])] if is_table else [...]:
            changed = np.array(leaf)
            changed[part] = _other_values(changed[part])
            others = [*leaves[:place], changed, *leaves[place + 1 :]]
            yield np.asarray(leaf)[part], jax.tree.unflatten(structure, others)


def _holds_a_stretch(values: np.ndarray, observed: np.ndarray) -> bool:
    """As a lagged copy does."""
    margin = len(observed) // 4 if observed.ndim else 0
    stretch = np.atleast_1d(observed)[margin : -margin or None].astype(np.float32)
    counts = np.unique(stretch, return_counts=True)[1]
    is_telling = -counts @ np.log2(counts / counts.sum()) >= _TELLING_BITS
    return bool(is_telling) and stretch.tobytes() in values.astype(np.float32).tobytes()


def _differ(first: PyTree, second: PyTree) -> bool:
    return not np.allclose(first, second, 1e-5, 1e-6, equal_nan=True)


def _off_centre(site: Site, chart: Chart) -> tuple[Array, None]:
    """At zero, a coefficient would hide what it multiplies."""
    if chart.support.is_discrete:
        return nth_value(chart, 1), None
    return chart.value_at(jnp.full(chart.free_shape, 0.3)), None


def site_that_is_read_again(function: Function, simulated: Point) -> str | None:
    """An observed site on whose given values the model still depends once they are `simulated`."""

    def traced(function: Function) -> Program:
        def run() -> tuple[Point, list[PyTree]]:
            data = jax.tree.map(jnp.asarray, simulated)
            given = run_with(function, _off_centre)
            replaced = run_with(handlers.substitute(function, data=data), _off_centre)
            terms = [log_probs(x) for x in replaced.values() if x["type"] == "sample"]
            return {name: given[name]["value"] for name in simulated}, terms

        return Program.trace(run)

    program = traced(function)
    observed, terms = program.with_stand_ins()

    def culprit(values: np.ndarray, changed: Callable[[], Program]) -> str | None:
        # A change of an index, say, may leave no model at all.
        with contextlib.suppress(ValueError, TypeError, IndexError):
            new_observed, new_terms = changed().with_stand_ins()
            for name, own in observed.items():
                is_source = _differ(own, new_observed[name]) or _holds_a_stretch(values, own)
                if is_source and any(map(_differ, terms, new_terms)):
                    return name
        return None

    # The arguments show what NumPy derives from them, and the trace what the model reads itself.
    found = [culprit(x, lambda y=y: traced(y)) for x, y in _variants(function)]  # type: ignore[misc]
    found += [culprit(x, lambda y=y: y) for x, y in _variants(program)]  # type: ignore[misc]
    return next(filter(None, found), None)
