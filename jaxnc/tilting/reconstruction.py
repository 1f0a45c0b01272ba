"""Bayesian marginal reconstruction: trials whose true means are themselves uncertain."""

import dataclasses
from collections.abc import Hashable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxnc.core.results import warn_if_unreliable
from jaxnc.numerics.linalg import matmul, safe_cholesky
from jaxnc.numerics.random import check_key
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_count
from jaxnc.runtime.settings import lenient
from jaxnc.tilting.bootstrap import draw_rows
from jaxnc.tilting.result import Tilt
from jaxnc.tilting.table import Column, Table, TableLike, columns_of, numeric, read_table, take_rows
from jaxnc.tilting.verb import read_base_weights, tilt, tilt_table


@compiled
def _simulate(
    key: PRNGKeyArray,
    table: Table,
    base: Array | None,
    targets: Array,
    like: Tilt,
    names: tuple[Hashable, ...],
    num_rows: int,
    num_independent: int,
) -> tuple:
    def trial(arguments: tuple[PRNGKeyArray, Array]) -> tuple:
        own = table._replace(targets=arguments[1] - table.offsets)
        tilted, _ = tilt_table(
            own, like.columns, base, like.divergence, None, False, num_independent
        )
        # A trial's weights would take memory in proportion to trials × rows.
        summary = dataclasses.replace(tilted, weights=tilted.weights[:0], column_weights=None)
        return draw_rows(arguments[0], tilted, names, (num_rows,)), summary

    return jax.lax.map(trial, (jax.random.split(key, len(targets)), targets))


@dataclasses.dataclass(frozen=True, eq=False)
class Reconstruction:
    """A joint distribution of column means: given margins, joined by a Gaussian copula.

    Attributes:
        tilted: The table tilted to the average of each margin.
        correlation: The correlation of the targeted columns under that tilt, used for the copula.
        margins: The sorted posterior draws of each column's mean.
    """

    tilted: Tilt
    correlation: Float[Array, "columns columns"]
    margins: dict[Hashable, Array]
    data: TableLike = dataclasses.field(repr=False)
    base_weights: Column | None = dataclasses.field(repr=False)
    num_independent: int

    @lenient
    def sample_means(self, key: PRNGKeyArray, num_draws: int) -> dict[Hashable, Array]:
        """Joint draws of the means."""
        check_key(key)
        normals = jax.random.normal(key, (num_draws, len(self.margins)), self.correlation.dtype)
        levels = jax.scipy.special.ndtr(matmul(safe_cholesky(self.correlation), normals.T))
        return {
            name: jnp.interp(level, jnp.linspace(0, 1, len(margin)), margin)
            for (name, margin), level in zip(self.margins.items(), levels, strict=True)
        }

    @lenient
    def simulate(
        self, key: PRNGKeyArray, *, num_rows: int, num_replicates: int
    ) -> tuple[Column, dict[Hashable, Array]]:
        """Trials that each draw their means, tilt to them and resample; also those means."""
        check_count("num_rows", num_rows)
        check_count("num_replicates", num_replicates)
        mean_key, trial_key = jax.random.split(key)
        means = self.sample_means(mean_key, num_replicates)
        names = tuple(columns_of(self.data))
        _, table = read_table(self.data, dict.fromkeys(self.margins, 0.0))
        targets = jnp.stack(list(means.values()), axis=1).astype(table.values.dtype)
        (rows, own), summary = _simulate(
            trial_key,
            table,
            self.base_weights,
            targets,
            self.tilted,
            names,
            num_rows,
            self.num_independent,
        )
        failed = np.count_nonzero(np.isnan(summary.ess))
        if failed:
            raise ValueError(
                f"{failed} of the {num_replicates} trials drew means that no weights can reach. "
                "Pass num_independent=1 to reconstruct_marginals."
            )
        warn_if_unreliable(summary)
        return take_rows(self.data, rows, dict(zip(names, own, strict=False))), means


@lenient
def reconstruct_marginals(
    data: TableLike,
    margins: Mapping[Hashable, Column],
    *,
    divergence: str = "entropy",
    base_weights: Column | None = None,
    num_independent: int = 1,
) -> Reconstruction:
    """Join separate posteriors of column means, using the correlations in `data`.

    Args:
        data: As for `tilt`.
        margins: Posterior draws of the mean of each targeted column, by name.
        divergence: As for `tilt`.
        base_weights: As for `tilt`.
        num_independent: As for `tilt`. With one, every drawn mean is reachable.
    """
    draws = {
        name: np.sort(np.asarray(numeric(name, values), float)) for name, values in margins.items()
    }
    averages = {name: values.mean() for name, values in draws.items()}
    tilted = tilt(
        data,
        averages,
        divergence=divergence,
        base_weights=base_weights,
        num_independent=num_independent,
    )
    _, table = read_table(data, averages)
    for (name, values), column, offset in zip(
        draws.items(), table.values, table.offsets, strict=True
    ):
        low = column.min() + offset
        high = column.max() + offset
        if values[0] < low or values[-1] > high:
            raise ValueError(
                f"The draws of the mean of {name!r} run from {values[0]:.6g} to {values[-1]:.6g}, "
                f"beyond the column's range, {low:.6g} to {high:.6g}. Truncate them."
            )
    centred = table.values - table.targets[:, None]
    covariance = matmul(centred * tilted.weights, centred.T)
    if tilted.column_weights is not None:
        variances = jnp.sum(centred**2 * tilted.column_weights[:-1], axis=1)
        covariance += tilted.independent_weight * jnp.diag(variances)
    spread = jnp.sqrt(jnp.diag(covariance))
    correlation = jnp.fill_diagonal(
        jnp.nan_to_num(covariance / jnp.outer(spread, spread)), 1.0, inplace=False
    )
    base = read_base_weights(base_weights, centred.shape[1])
    return Reconstruction(
        tilted,
        correlation,
        {n: jnp.asarray(v) for n, v in draws.items()},
        data,
        base,
        num_independent,
    )
