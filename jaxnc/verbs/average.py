"""Draws that are averaged over models, and their summaries."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxnc.auto.planner.call import generator_from
from jaxnc.auto.planner.pool import resample
from jaxnc.core.results import Result
from jaxnc.core.samples import entries, leaf_names
from jaxnc.core.types import DrawsLike, Rows
from jaxnc.draws.axes import MIN_DRAWS
from jaxnc.draws.columns import grouped, without_bookkeeping
from jaxnc.draws.containers import unpack
from jaxnc.numerics.random import check_key
from jaxnc.runtime.options import check_count
from jaxnc.runtime.tables import format_table
from jaxnc.verbs.write_up import probability

_MOST_ROWS = 40
_STATISTICS = "included", "mean", "sd", "2.5%", "97.5%", "mean with zeros"


class Average(Result):
    """Draws from several models, each in proportion to its probability.

    Attributes:
        draws: By site, with a leading axis. An entry is NaN where the draw's model excludes it.
        models: The place of each draw's model in the comparison or the space.
    """

    draws: dict[str, Array]
    models: Int[Array, " draws"]

    _exported: ClassVar[tuple[str, ...]] = ("draws", "models")

    def summary(self) -> dict[str, dict[str, float]]:
        """For each entry: the share of draws that include it, and statistics of those draws.

        The "mean with zeros" counts an excluded entry as zero, as suits a coefficient.
        """
        rows = {}
        for label, column in entries(self.draws, 1):
            kept = column[~np.isnan(column)]
            given = [np.nan] * 4
            if len(kept):
                given = [kept.mean(), kept.std(), *np.quantile(kept, [0.025, 0.975])]
            numbers = len(kept) / len(column), *given, kept.sum() / len(column)
            rows[label] = dict(zip(_STATISTICS, map(float, numbers), strict=True))
        return rows

    def _columns(self) -> dict[str, Any]:
        rows = self.summary()
        return {"entry": [*rows]} | {x: [row[x] for row in rows.values()] for x in _STATISTICS}

    def _headline(self) -> str:
        cell = lambda x: "excluded" if np.isnan(x) else f"{x:.3g}"
        rows = []
        for name, statistics in self.summary().items():
            included, *rest = statistics.values()
            rows.append([name, probability(included) if included < 1 else "1", *map(cell, rest)])
        more = f"\nand {len(rows) - _MOST_ROWS:,} more; see summary()" * (len(rows) > _MOST_ROWS)
        title = f"{len(self.models):,} draws from {len(np.unique(self.models)):,} models"
        return f"{title}\n{format_table(['entry', *_STATISTICS], rows[:_MOST_ROWS])}{more}"


def pooled(models: Rows, draws_of: Callable[[int, int], dict[str, Rows]]) -> dict[str, Rows]:
    """A draw for each of these models, from `draws_of(model, count)`. What one lacks is NaN."""
    sites: dict[str, Rows] = {}
    for model, count in zip(*np.unique(models, return_counts=True), strict=True):
        for name, values in draws_of(model, count).items():
            column = sites.setdefault(name, np.full((len(models), *values.shape[1:]), np.nan))
            if column.shape[1:] != values.shape[1:]:
                raise ValueError(
                    f"{name!r} has the shape {column.shape[1:]} in one model and "
                    f"{values.shape[1:]} in another. Give it another name in one of them."
                )
            column[models == model] = values
    return sites


def _by_site(draws: DrawsLike, rng: np.random.Generator) -> dict[str, Rows]:
    held = unpack(draws, (), {})
    tree = grouped(without_bookkeeping(held.tree)) if held.is_table else held.tree
    rows = ... if held.weights is None else resample(rng, held.weights, len(held.weights))
    leaves = [np.asarray(x)[rows] for x in jax.tree.leaves(tree)]
    # Nobody averages a handful of draws of long vectors, so those are chains.
    leading = {x.shape[:2] for x in leaves}
    shape = leading.pop() if len(leading) == 1 else ()
    if held.num_chains is None and len(shape) == 2 and shape[0] < min(MIN_DRAWS, shape[1]):
        leaves = [x.reshape(-1, *x.shape[2:]) for x in leaves]
    return dict(zip(leaf_names(tree), leaves, strict=True))


def average_of(
    key: PRNGKeyArray, names: Sequence[str], probabilities: Rows, draws: Mapping[str, DrawsLike],
    num_draws: int,
) -> tuple[dict[str, Rows], Rows]:  # fmt: skip
    """Draws by site from the user's own for each model, and the place of each one's model."""
    check_key(key)
    check_count("num_draws", num_draws)
    if not isinstance(draws, Mapping) or set(draws) != set(names):
        raise ValueError(
            f"Give a dict with draws for each of {list(names)}. One without parameters has {{}}."
        )
    if probabilities.ndim != 1 or not np.isfinite(probabilities).all():
        raise ValueError("Averaging needs one comparison, not a batch, with finite probabilities.")
    rng = generator_from(key)
    sites = [_by_site(draws[name], rng) for name in names]

    def draws_of(model: int, count: int) -> dict[str, Rows]:
        lengths = {len(x) if x.ndim else 0 for x in sites[model].values()} or {1}
        if len(lengths) > 1 or 0 in lengths:
            raise ValueError(
                f"The sites of {names[model]!r} have {sorted(lengths)} draws. Give each the same "
                "number, along its first axis."
            )
        rows = np.resize(rng.permutation(lengths.pop()), count)
        return {name: x[rows] for name, x in sites[model].items()}

    models = rng.permutation(resample(rng, probabilities, num_draws))
    return pooled(models, draws_of), models
