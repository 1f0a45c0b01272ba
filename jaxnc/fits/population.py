"""Comparing models over many units, each of which may follow another one."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy import special

from jaxnc.auto.method import Auto
from jaxnc.core.results import Ratio
from jaxnc.core.status import Status
from jaxnc.core.types import AnyArray, Record
from jaxnc.targets.target import Target
from jaxnc.verbs import write_up
from jaxnc.verbs.comparison import Comparison
from jaxnc.verbs.sample import evidence_and_draws

_NUM_DRAWS = 20_000


class GroupComparison(Comparison):
    """Models side by side for each unit, and over all of them.

    The arrays of a `Comparison` have a row for each unit, and `ok` an entry. The others come from
    random-effects model selection (Stephan and others, 2009): each unit follows one model, and the
    models' frequencies in the population have a Dirichlet prior. Units that are not `ok` are left
    out of it, and of the products.

    Attributes:
        units: The names of the data sets.
        frequencies: The posterior means of those frequencies.
        frequency_intervals: Their 2.5% and 97.5% points.
        exceedance: The probability that each model is the most frequent.
        protected_exceedance: The same, if the frequencies are as likely to be just their prior
            means (Rigoux and others, 2014).
    """

    units: tuple = eqx.field(static=True, kw_only=True)
    frequencies: Float[AnyArray, " models"] = eqx.field(kw_only=True)
    frequency_intervals: Float[AnyArray, "2 models"] = eqx.field(kw_only=True)
    exceedance: Float[AnyArray, " models"] = eqx.field(kw_only=True)
    protected_exceedance: Float[AnyArray, " models"] = eqx.field(kw_only=True)

    _exported: ClassVar[tuple[str, ...]] = (
        *Comparison._exported,
        "frequencies",
        "frequency_intervals",
        "exceedance",
        "protected_exceedance",
    )

    def total(self, numerator: str, denominator: str) -> Ratio:
        """The log of the product of the units' Bayes factors, as if all followed one model.

        It keeps the doubts of any unit that it leaves out, since that one might outweigh the rest.
        """
        each = jax.device_get(self.log_bayes_factor(numerator, denominator))
        counted = np.asarray(self.ok)
        return Ratio(
            np.sum(each.log_ratio, where=counted, dtype=float),
            stderr=np.sqrt(np.sum(each.stderr**2, where=counted, dtype=float)),
            num_evaluations=np.sum(each.num_evaluations, dtype=float),
            status=Status(np.bitwise_or.reduce(each.status.code)),
            notes=(*each.notes, *self._left_out()),
            method_names=(f"{numerator} over {denominator}, in {counted.sum():,} units",),
        )

    def _left_out(self) -> list[str]:
        names = [x for x, ok in zip(self.units, np.asarray(self.ok), strict=True) if not ok]
        text = f"{len(names):,} units are not reliable and were left out, such as {names[:3]}."
        return [text] if names else []

    def _frequency(self, index: int) -> str:
        low, high = map(write_up.probability, self.frequency_intervals[:, index].tolist())
        return f"{write_up.probability(float(self.frequencies[index]))} ({low} to {high})"

    def _table(self, against: str | None) -> write_up.Table:
        counted = np.asarray(self.ok)
        against = against or self.names[np.asarray(self.log_z)[counted].sum(axis=0).argmax()]
        wins = np.asarray(self.log_bayes_factors)[counted] == 0
        rows = []
        for index, name in enumerate(self.names):
            product, doubts = write_up.cells(self.total(name, against))
            rows.append(
                [
                    name,
                    f"{wins[:, index].sum():,}",
                    self._frequency(index),
                    write_up.probability(float(self.exceedance[index])),
                    write_up.probability(float(self.protected_exceedance[index])),
                    product,
                    doubts,
                ]
            )
        header = ["model", "best in", "frequency (95%)", "exceedance", "protected"]
        return write_up.Table([*header, f"product against {against}", "doubts"], rows)

    def sentence(self, numerator: str, denominator: str, *, latex: bool = False) -> str:
        """A sentence for a paper on the product of the units' Bayes factors."""
        return write_up.sentence(self.total(numerator, denominator), numerator, denominator, latex)

    def plot(self, *, ax: Any = None) -> Any:
        """The same as `jaxnc.plots.group`."""
        import jaxnc  # The plots come after the verbs.

        return jaxnc.plots.group(self, ax=ax)

    def to_dict(self) -> Record:
        units = [list(x) if isinstance(x, tuple) else x for x in self.units]
        return super().to_dict() | {"units": units}

    def _columns(self) -> dict[str, Any]:
        return {"unit": [x for x in self.units for _ in self.names]} | super()._columns()

    def _headline(self) -> str:
        return "\n".join(
            [f"{len(self.units):,} units", self._table(None).text(), *self._left_out()]
        )


def _log_likelihood(shares: Array, frequencies: Array) -> Array:
    return jnp.sum(jnp.log(shares @ frequencies))


def with_the_population(each: Comparison, units: tuple, weights: np.ndarray) -> GroupComparison:
    """From the comparison of each unit. The Dirichlet's mean is the prior over models."""
    counted = np.asarray(each.ok)
    shares = special.softmax(np.asarray(each.log_bayes_factors, float)[counted], axis=1)
    means = weights / weights.sum()
    prior = dist.Dirichlet(np.maximum(len(means) * means, 1e-6))
    model = Target.from_prior(prior, jax.tree_util.Partial(_log_likelihood, shares)).model
    result, draws = jax.device_get(evidence_and_draws(jax.random.key(0), model, _NUM_DRAWS, Auto()))
    exceedance = np.bincount(draws.argmax(axis=1), minlength=len(means)) / len(draws)
    by_chance = special.expit(np.log(shares @ means).sum() - result.log_z)
    is_largest = means == means.max()
    notes = () if result.ok else (f"The frequencies are not reliable: {result.status}",)
    fields: Record = vars(each) | {"notes": (*each.notes, *notes)}
    return GroupComparison(
        **fields,
        units=units,
        frequencies=draws.mean(axis=0, dtype=float),
        frequency_intervals=np.quantile(draws, [0.025, 0.975], axis=0),
        exceedance=exceedance,
        protected_exceedance=(1 - by_chance) * exceedance
        + by_chance * is_largest / is_largest.sum(),
    )
