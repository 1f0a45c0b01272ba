"""What `cross_validate` returns."""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxnc.core.results import Result, plain, with_error
from jaxnc.core.status import Status
from jaxnc.core.types import AnyArray, Record
from jaxnc.runtime.extras import require


class CrossValidation(Result):
    """How well a model predicts each group from the others. Arrays follow `labels`.

    Attributes:
        labels: The groups, sorted.
        pointwise: The log predictive density of each.
        pointwise_stderr: Their Monte Carlo errors.
        elpd: Their sum.
        stderr: Its Monte Carlo error.
        group_status: The status of each group's estimate.
        num_evaluations: Those of all the estimates.
    """

    labels: tuple = eqx.field(static=True)
    pointwise: Float[AnyArray, " groups"]
    pointwise_stderr: Float[AnyArray, " groups"]
    elpd: Float[AnyArray, ""]
    stderr: Float[AnyArray, ""]
    group_status: Status
    num_evaluations: Int[AnyArray, ""]

    _exported: ClassVar[tuple[str, ...]] = (
        "pointwise", "pointwise_stderr", "elpd", "stderr", "num_evaluations",
    )  # fmt: skip

    @property
    def sampling_stderr(self) -> float:
        """The error of `elpd` that comes of having seen only these groups."""
        return math.sqrt(len(self.labels) * np.var(self.pointwise, ddof=1))

    def minus(self, other: "CrossValidation") -> "CrossValidation":
        """This model's values less another's, group by group. The errors are those of the pairs."""
        if not isinstance(other, CrossValidation) or other.labels != self.labels:
            raise ValueError("Both results must come from cross_validate, with the same groups.")
        return CrossValidation(
            self.labels,
            self.pointwise - other.pointwise,
            np.hypot(self.pointwise_stderr, other.pointwise_stderr),
            self.elpd - other.elpd,
            np.hypot(self.stderr, other.stderr),
            self.group_status | other.group_status,
            self.num_evaluations + other.num_evaluations,
            status=self.status | other.status,
            notes=tuple(dict.fromkeys(self.notes + other.notes)),
        )

    def to_arviz(self) -> Any:
        """What `arviz.compare` takes for one model. It has no effective number of parameters."""
        arviz = require("arviz", "arviz")
        groups = {"group": list(self.labels)}
        values = require("xarray", "arviz").DataArray(np.asarray(self.pointwise), groups)
        shared = {"n_samples": 0, "n_data_points": len(self.labels), "warning": not self.ok}
        total = float(self.elpd)
        if int(arviz.__version__.partition(".")[0]) >= 1:
            kinds = require("arviz_stats.utils", "arviz")
            own = {"elpd": total, "se": self.sampling_stderr, "p": math.nan, "elpd_i": values}
            if hasattr(kinds, "ELPDDataLOO"):
                return kinds.ELPDDataLOO(**own, **shared, scale="log", good_k=None)
            return kinds.ELPDData(kind="loo", **own, **shared, scale="log", good_k=None)
        own = {"elpd_loo": total, "se": self.sampling_stderr, "p_loo": math.nan}
        return arviz.ELPDData(own | shared | {"loo_i": values, "scale": "log"})

    def to_dict(self) -> Record:
        own = {"labels": list(self.labels), "group_status": plain(self.group_status.code)}
        return super().to_dict() | own

    def _columns(self) -> dict[str, Any]:
        return {
            "group": list(self.labels),
            "pointwise": self.pointwise,
            "stderr": self.pointwise_stderr,
            "ok": self.group_status.ok,
            "flags": self.group_status._words(),
        }

    def _headline(self) -> str:
        return (
            f"elpd = {with_error(self.elpd, self.stderr)} over {len(self.labels):,} groups; "
            f"sampling error {self.sampling_stderr:.2f}  ({self.num_evaluations:,} evaluations)"
        )
