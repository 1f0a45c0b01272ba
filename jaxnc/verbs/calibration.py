"""What `calibrate` returns."""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxnc.core.results import Evidence, Result, plain, with_error
from jaxnc.core.status import Status
from jaxnc.core.types import AnyArray, Record
from jaxnc.numerics.reliability import POWER
from jaxnc.runtime.tables import format_table

TESTS = "mean", "offset", "isotonic"
# Larger shares of missed mass and of flagged runs are a doubt, beyond three standard errors.
MOST_MISSED = 0.01
MOST_FLAGGED = 0.05


def _most_by_chance(share: float, count: int) -> float:
    return share + 3 * math.sqrt(share / count)


def exceeds(events: AnyArray, share: float) -> bool:
    """Whether they are clearly more common than this share."""
    return bool(events.mean() > _most_by_chance(share, len(events)))


class Calibration(Result):
    """Model probabilities for simulated data, and the verdict on them, which is `ok`.

    Attributes:
        names: The models. The last axis of each array follows them.
        prior: Their prior probabilities.
        true_model: The model that made each data set.
        log_z: Each model's log evidence for each data set.
        stderr: The standard errors of those.
        probabilities: The posterior model probabilities.
        model_status: The status of each estimate. Flagged ones stay in the tests.
        missed: Whether the simulated parameters lay far outside the true model's posterior draws.
        mean_probabilities: Over the data sets. They should equal `prior`.
        mean_stderr: The standard errors of those.
        offsets: The constant by which each model's log odds seem too high. It should be zero.
        offset_stderr: The standard errors of those.
        detectable: The constant that the tests would find four times in five.
        p_values: Those of the mean, of the offset, and of isotonic regression.
        false_alarm_rate: The most often that right probabilities fail these tests, taken together.
        data: The simulated data sets, along a leading axis.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    prior: Float[np.ndarray, " models"]
    true_model: Int[np.ndarray, " simulations"]
    log_z: Float[np.ndarray, "simulations models"]
    stderr: Float[np.ndarray, "simulations models"]
    probabilities: Float[np.ndarray, "simulations models"]
    model_status: Status
    missed: Bool[np.ndarray, " simulations"]
    mean_probabilities: Float[np.ndarray, " models"]
    mean_stderr: Float[np.ndarray, " models"]
    offsets: Float[np.ndarray, " models"]
    offset_stderr: Float[np.ndarray, " models"]
    detectable: Float[np.ndarray, " models"]
    p_values: Float[np.ndarray, "3 models"]
    false_alarm_rate: Float[np.ndarray, ""]
    data: PyTree = None

    _exported: ClassVar[tuple[str, ...]] = (
        "prior", "true_model", "log_z", "stderr", "probabilities", "missed", "mean_probabilities",
        "mean_stderr", "offsets", "offset_stderr", "detectable", "p_values", "false_alarm_rate",
    )  # fmt: skip

    @property
    def flagged_share(self) -> float:
        """The share of the data sets for which some estimate is not `ok`."""
        return float(np.mean(~np.all(np.asarray(self.model_status.ok), axis=1)))

    @property
    def missed_share(self) -> float:
        """The share of posterior mass that the draws did not come near, for the worst model."""
        return max(float(np.mean(self.missed[self.true_model == x])) for x in set(self.true_model))

    @property
    def evidences(self) -> dict[str, Evidence]:
        """Each model's estimates for all the data sets, as `compare` takes them."""
        spent = self.diagnostics.get("num_evaluations", np.zeros(self.log_z.shape, int))
        return {
            name: Evidence(
                self.log_z[:, index],
                stderr=self.stderr[:, index],
                num_evaluations=spent[:, index],
                status=self.model_status[:, index],
                method_names=("calibrate",),
                method_index=np.zeros(len(spent), np.int32),
            )
            for index, name in enumerate(self.names)
        }

    def log_bayes_factors(self, under: str) -> Float[np.ndarray, " n"]:
        """For the data sets that this model made, its log Bayes factor over its best rival."""
        if under not in self.names:
            raise ValueError(f"No model is called {under!r}; there are {list(self.names)}.")
        logs = self.log_z[self.true_model == (index := self.names.index(under))]
        return logs[:, index] - np.delete(logs, index, axis=1).max(axis=1)

    def rates(self, threshold: float = 10.0) -> dict[str, tuple[float, float]]:
        """By true model, how often that Bayes factor passes `threshold` rightly and wrongly."""
        if not threshold >= 1:
            raise ValueError(f"threshold is a Bayes factor of at least 1, not {threshold}.")
        logs = {name: self.log_bayes_factors(name) for name in self.names}
        share = lambda x: float(np.mean(x > math.log(threshold))) if len(x) else math.nan
        return {name: (share(x), share(-x)) for name, x in logs.items()}

    def plot(self, *, ax: Any = None) -> Any:
        """The same as `jaxnc.plots.calibration`."""
        import jaxnc  # The plots come after the verbs.

        return jaxnc.plots.calibration(self, ax=ax)

    def to_dict(self) -> Record:
        return super().to_dict() | {
            "data": plain(self.data),
            "names": list(self.names),
            "model_status": plain(self.model_status.code),
        }

    def _columns(self) -> dict[str, np.ndarray]:
        simulation, model = np.indices(self.log_z.shape)
        columns = {
            "simulation": simulation,
            "true_model": np.take(self.names, self.true_model[simulation]),
            "model": np.take(self.names, model),
            "log_z": self.log_z,
            "stderr": self.stderr,
            "probability": self.probabilities,
            "ok": self.model_status.ok,
            "flags": self.model_status._words(),
            "missed": self.missed[simulation] & (model == self.true_model[simulation]),
        }
        return {name: np.ravel(values) for name, values in columns.items()}

    def _checks(self) -> str:
        rows = [
            [
                name,
                f"{self.prior[i]:.3f}",
                with_error(self.mean_probabilities[i], self.mean_stderr[i]),
                with_error(self.offsets[i], self.offset_stderr[i]),
                *(f"{p:.2g}" for p in self.p_values[:, i]),
            ]
            for i, name in enumerate(self.names)
        ]
        head = ["model", "prior", "mean probability", "offset, nats", *(f"p: {x}" for x in TESTS)]
        return format_table(head, rows)

    def _design(self) -> str:
        rows = []
        for name, rates in self.rates().items():
            logs = self.log_bayes_factors(name)
            logs = logs[np.isfinite(logs)]
            if len(logs):
                spread = (f"{x:.2f}" for x in np.quantile(logs, [0.05, 0.5, 0.95]))
                rows.append([name, *spread, *(f"{x:.1%}" for x in rates)])
        head = ["true model", "log BF: 5%", "50%", "95%", "BF > 10", "BF < 1/10"]
        return format_table(head, rows)

    def _shares(self) -> str:
        """Each beside the limit that the verdict applies to it."""
        count = len(self.true_model)
        flagged = f"{self.flagged_share:.1%} (limit {_most_by_chance(MOST_FLAGGED, count):.1%})"
        if not self.diagnostics.get("checked", True):
            return f"Missed mass: not known without parameters and draws. Flagged runs: {flagged}."
        each = (self.missed[self.true_model == x] for x in set(self.true_model))
        pairs = ((x.mean(), _most_by_chance(MOST_MISSED, len(x))) for x in each)
        share, limit = max(pairs, key=lambda pair: (pair[0] > pair[1], pair[0]))
        return f"Missed mass: {share:.1%} (limit {limit:.1%}). Flagged runs: {flagged}."

    def _headline(self) -> str:
        verdict = "no fault found" if self.ok else "FAILED"
        return "\n".join(
            [
                f"{len(self.true_model):,} simulations: {verdict}",
                self._checks(),
                f"Right models fail {self.false_alarm_rate:.0%} of the time. An offset of "
                f"{np.max(self.detectable):.2f} nats is found {POWER:.0%} of the time.",
                self._shares(),
                self._design(),
            ]
        )
