"""What `maximum_likelihood` returns."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy import special

from jaxnc.core.results import Evidence
from jaxnc.core.samples import entries
from jaxnc.core.status import Flag, Status
from jaxnc.runtime.tables import format_table
from jaxnc.saris import LikelihoodRatioTest


class MaximumLikelihood(Evidence):
    """The parameters with the largest marginal likelihood. `log_z` is its logarithm there.

    Attributes:
        params: By the names of their sites.
        standard_errors: From the observed information. NaN on a bound, or if it is flat.
        on_bound: Whether each has its maximum on a bound of its constraint.
        monte_carlo_errors: How far each estimate may lie from the exact maximum.
    """

    params: dict[str, PyTree] = eqx.field(kw_only=True)
    standard_errors: dict[str, Array] = eqx.field(kw_only=True)
    on_bound: dict[str, Array] = eqx.field(kw_only=True)
    monte_carlo_errors: dict[str, Array] = eqx.field(kw_only=True)

    _label: ClassVar[str] = "log likelihood"
    _exported: ClassVar[tuple[str, ...]] = (
        *Evidence._exported,
        "params",
        "standard_errors",
        "on_bound",
        "monte_carlo_errors",
    )

    def test(self, null: "MaximumLikelihood", *, on_bound: bool = False) -> LikelihoodRatioTest:
        """The likelihood-ratio test of a `null` that is nested in this model.

        Its diagnostics hold the `p_value` and the `degrees_of_freedom`.

        Args:
            null: Its fit.
            on_bound: Whether the null puts one parameter on a bound, as a variance of zero is. The
                statistic then follows an even mixture of two χ² (Self and Liang, 1987).
        """
        if not isinstance(null, MaximumLikelihood):
            raise TypeError("null must be what maximum_likelihood gave for the smaller model.")
        freedom = int(self.diagnostics["num_params"] - null.diagnostics["num_params"])
        if freedom < 1:
            raise ValueError(
                "The null must have fewer parameters than this fit. Call larger.test(smaller)."
            )
        statistic = 2 * (self.log_z - null.log_z)
        stderr = 2 * np.hypot(self.stderr, null.stderr)
        tail = lambda df: special.chdtrc(df, max(statistic, 0)) if df else float(statistic <= 0)
        p_value = (tail(freedom) + tail(freedom - on_bound)) / 2
        # A model fits at least as well as any that is nested in it.
        is_worse = Status.of({Flag.FIT_UNFINISHED: statistic < -4 * stderr})
        return LikelihoodRatioTest(
            statistic,
            stderr=stderr,
            num_evaluations=self.num_evaluations + null.num_evaluations,
            status=self.status | null.status | is_worse,
            diagnostics={"p_value": np.asarray(p_value), "degrees_of_freedom": np.asarray(freedom)},
            notes=(f"p = {p_value:.3g}, with {freedom} more parameters than the null.",),
            method_names=("maximum likelihood",),
            null_params=null.params,
            alternative_params=self.params,
            traces={},
        )

    def _columns(self) -> dict[str, Any]:
        trees = self.params, self.standard_errors, self.on_bound, self.monte_carlo_errors
        names = "estimate", "standard_error", "on_bound", "monte_carlo_error"
        each = [dict(entries(jax.device_get(tree), 0)) for tree in trees]
        columns = {name: np.array([*x.values()]) for name, x in zip(names, each, strict=True)}
        return {"parameter": list(each[0])} | columns

    def _headline(self) -> str:
        rows = [
            [name, f"{value:.4g}", "on its bound" if on_bound else f"{error:.3g}"]
            for name, value, error, on_bound, _ in zip(*self._columns().values(), strict=True)
        ]
        table = format_table(["parameter", "estimate", "standard error"], rows)
        return f"{super()._headline()}\n{table}"
