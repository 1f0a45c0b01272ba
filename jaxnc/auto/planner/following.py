"""Following the evidence as the target changes.

Some settings are *anchors*, at which the planner runs. Those between two anchors reweight the draws
of both, so nothing is extrapolated.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxnc.auto.planner.pool import levelled, resample, shares_of
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import Evidence
from jaxnc.core.status import Flag, Status, nan_status
from jaxnc.core.types import Rows
from jaxnc.draws.on_host import KnownDraws
from jaxnc.numerics.arrays import finite
from jaxnc.numerics.autocorrelation import variance_of_mean

# The next anchor is the farthest setting at which the draws keep this share of their worth.
_LEAST_ESS_SHARE = 0.3
# A setting that reweighting gives a larger error than this many times the target becomes an anchor.
_ERROR_ALLOWED = 3.0
# In standard errors.
_MAX_DISAGREEMENT = 5.0


class Setting(NamedTuple):
    """The estimate at one setting, or columns of them. `code` is that of a `Status`."""

    log_z: Rows
    stderr: Rows
    num_evaluations: Rows
    code: Rows
    is_anchor: Rows

    @classmethod
    def of(cls, result: Evidence) -> "Setting":
        """That of an anchor."""
        numbers = result.log_z, result.stderr, result.num_evaluations
        return cls._make([*map(float, numbers), int(result.status), True])


class Anchor(NamedTuple):
    """A setting with its own estimate, and equally weighted draws with their log densities."""

    model: Evaluator
    setting: Setting
    positions: Rows
    values: Rows

    def keeps_its_worth(self, values: Rows) -> bool:
        """Whether the draws can be reweighted to these `values`."""
        shares = shares_of(values - self.values)
        return shares.any() and 1 / np.sum(shares**2) >= _LEAST_ESS_SHARE * len(values)

    def start_for(self, values: Rows, rng: np.random.Generator) -> KnownDraws | None:
        """The draws, resampled towards these `values`, if they stay so many that a fit gains."""
        if not self.keeps_its_worth(values):
            return None
        rows = resample(rng, levelled(values - self.values), len(values))
        return KnownDraws(self.positions[rows][None], values[rows][None])


# Runs the planner on a model, from a start.
Anchoring: TypeAlias = Callable[[Evaluator, KnownDraws | None], Anchor]


class _Span:
    """Two anchors, whose draws together are those of an even mixture of their posteriors."""

    def __init__(self, first: Anchor, second: Anchor, crossed: Sequence[Rows]) -> None:
        log_z = np.array([[first.setting.log_z], [second.setting.log_z]])
        other = finite(np.stack(crossed), -np.inf) - log_z[::-1]
        self._mixture = np.logaddexp(np.stack([first.values, second.values]) - log_z, other)
        self._stderr = max(first.setting.stderr, second.setting.stderr)
        self._code = first.setting.code | second.setting.code
        # If both constants are right, each anchor's draws give the other the same share.
        shares = np.exp(other - self._mixture)
        noise = sum(variance_of_mean(x[None]) for x in shares)
        noise += (2 * self._stderr * shares.mean()) ** 2
        self.disagrees = bool(abs(np.mean(shares[0] - shares[1])) > _MAX_DISAGREEMENT * noise**0.5)

    def between(self, values: Rows) -> Setting:
        """The estimate for a density that has these `values` at the draws of each anchor."""
        logs = finite(values - self._mixture, -np.inf)
        terms = np.exp(logs - logs.max())
        total = terms.mean(axis=1).sum()
        variance = sum(variance_of_mean(x[None]) for x in terms) / total**2
        code = self._code | int(nan_status(np.isnan(values).sum(), values.size))
        code |= Flag.ESTIMATES_DISAGREE * self.disagrees
        stderr = np.sqrt(variance + self._stderr**2)
        return Setting(logs.max() + np.log(total), stderr, values.size, code, False)


def follow(
    anchor_at: Anchoring,
    start: Anchor,
    models: Sequence[Evaluator],
    stderr: float,
    rng: np.random.Generator,
) -> Iterator[Setting]:
    """The estimate for each of the `models`, going out from `start`."""
    last = start
    done = 0
    while done < len(models):
        at_last = [models[done].values(last.positions)]
        for model in models[done + 1 :]:
            if not last.keeps_its_worth(values := model.values(last.positions)):
                break
            at_last.append(values)
        *inner, end = models[done : done + len(at_last)]
        anchor = anchor_at(end, last.start_for(at_last[-1], rng))
        span = _Span(last, anchor, [at_last[-1], last.model.values(anchor.positions)])
        for model, values in zip(inner, at_last, strict=False):
            found = span.between(np.stack([values, model.values(anchor.positions)]))
            is_good = Status(found.code).ok and found.stderr < _ERROR_ALLOWED * stderr
            yield found if is_good else anchor_at(model, last.start_for(values, rng)).setting
        doubt = Flag.ESTIMATES_DISAGREE * span.disagrees
        yield anchor.setting._replace(code=anchor.setting.code | doubt)
        last = anchor
        done = done + len(at_last)
