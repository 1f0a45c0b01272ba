"""How an estimator did over replicates, with the Monte Carlo error of each measure."""

import dataclasses
import math

import numpy as np
from jaxtyping import ArrayLike

from jaxnc.core.results import Estimate, with_error
from jaxnc.runtime.tables import format_table

_NORMAL_975 = 1.959964
Measure = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Summary:
    """Each measure is a pair: its value and its Monte Carlo standard error.

    Attributes:
        num_replicates: All replicates, failed ones included.
        num_failed: Those without a finite estimate. They count as flagged and as not covering;
            the bias, the spread and the RMSE are over the others.
        mean: The mean estimate.
        bias: The mean error.
        sd: The standard deviation of the estimates.
        rmse: The root mean square error.
        coverage: The share of 95% intervals that hold the truth.
        flagged: The share with `ok` false.
        evaluations: The mean number of target evaluations.
        precision_per_second: 1/(MSE × seconds for one replicate); without a truth, the variance
            stands in for the MSE.
    """

    num_replicates: int
    num_failed: int
    mean: Measure
    bias: Measure
    sd: Measure
    rmse: Measure
    coverage: Measure
    flagged: Measure
    evaluations: Measure
    precision_per_second: Measure

    def to_dict(self) -> dict[str, float]:
        """A flat dict, with each error under its measure's name and "_error"."""
        flat: dict[str, float] = {}
        for name, value in dataclasses.asdict(self).items():
            flat |= (
                {name: value[0], f"{name}_error": value[1]}
                if isinstance(value, tuple)
                else {name: value}
            )
        return flat

    def __str__(self) -> str:
        rows = [
            [name, _written(name, *value)]
            for name, value in vars(self).items()
            if isinstance(value, tuple) and not math.isnan(value[0])
        ]
        return format_table(
            [f"{self.num_replicates} replicates", f"{self.num_failed} failed"], rows
        )


def _written(name: str, value: float, error: float) -> str:
    if name in ("evaluations", "precision_per_second") and value >= 100:
        return f"{value:,.0f}" + f" ± {error:,.0f}" * (error >= 1)
    return with_error(value, error)


def mean_with_error(values: np.ndarray) -> Measure:
    """The mean and its standard error; NaN where there are too few values."""
    if len(values) < 2:
        return (float(values[0]) if len(values) else math.nan), math.nan
    return float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values)))


def _share(happened: np.ndarray) -> Measure:
    """A share of none or all is not certain, so its error counts one case more on either side."""
    share, error = mean_with_error(happened)
    if error != 0:
        return share, error
    edge = 1 / (len(happened) + 2)
    return share, math.sqrt(edge * (1 - edge) / len(happened))


def _root(measure: Measure) -> Measure:
    root = math.sqrt(measure[0])
    return root, measure[1] / (2 * root) if root else 0.0


def summarise_columns(
    columns: dict[str, np.ndarray], truth: ArrayLike | None, seconds: float | None
) -> Summary:
    """Summarise the columns "estimate", "stderr", "ok" and "num_evaluations"."""
    estimates, stderr = (np.ravel(columns[name]).astype(float) for name in ("estimate", "stderr"))
    finite = np.isfinite(estimates)
    total = len(estimates)
    errors = estimates - np.ravel(math.nan if truth is None else truth)
    known = not np.all(np.isnan(np.asarray(truth, float)))
    kept = estimates[finite]
    centred = (
        (kept - kept.mean()) * math.sqrt(len(kept) / (len(kept) - 1))
        if len(kept) > 1
        else kept * math.nan
    )
    variance = mean_with_error(centred**2)
    mse = mean_with_error(errors[finite] ** 2)
    loss = mse if known else variance
    precision = total / (loss[0] * seconds) if seconds and loss[0] else math.nan
    covered = finite & (np.abs(errors) <= _NORMAL_975 * stderr)
    return Summary(
        total,
        int(np.sum(~finite)),
        mean_with_error(kept),
        mean_with_error(errors[finite]),
        _root(variance),
        _root(mse),
        _share(covered) if known and not np.all(np.isnan(stderr[finite])) else (math.nan, math.nan),
        _share(~(np.ravel(columns["ok"]) & finite)),
        mean_with_error(np.ravel(columns["num_evaluations"])),
        (precision, precision * loss[1] / loss[0] if loss[0] else math.nan),
    )


def summarise(
    results: Estimate, truth: ArrayLike | None = None, *, seconds: float | None = None
) -> Summary:
    """Summarise a batch of estimates, such as `jaxnc.replicate` returns.

    Args:
        results: A batched `Evidence`, `Ratio` or other estimate.
        truth: The exact value, or one for each replicate, if it is known.
        seconds: The time that all the replicates took, for the precision per second.
    """
    if not isinstance(results, Estimate):
        raise TypeError(f"summarise needs a batch of estimates, not {type(results).__name__}.")
    columns = {
        "estimate": results.value,
        "stderr": results.stderr,
        "ok": results.ok,
        "num_evaluations": results.num_evaluations,
    }
    return summarise_columns({name: np.asarray(x) for name, x in columns.items()}, truth, seconds)
