"""Which subsets of the terms are models, and their prior probabilities.

A *mask* is a row of truth values, one for each term.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpyro.distributions as dist
from scipy import special

from jaxnc.core.types import Rows

Included: TypeAlias = dict[str, Any]
ModelPrior: TypeAlias = (
    float | str | Mapping[str, float] | dist.Distribution | Callable[[Included], float] | None
)
MOST_TERMS = 60
# Up to so many terms, every subset is tried for whether it is allowed.
_MOST_LISTED = 16
_NAMED = {"uniform": 0.5, "beta-binomial": (1.0, 1.0)}


def _parameters(prior: Any, terms: tuple[str, ...]) -> Rows | tuple[float, float]:
    """Each term's own probability; or the shapes of a beta prior on one that they share."""
    if isinstance(prior, dist.Beta | dist.BetaBinomial):
        return float(prior.concentration1), float(prior.concentration0)
    if isinstance(prior, dist.BernoulliProbs | dist.BernoulliLogits):
        prior = np.asarray(prior.probs)
    elif isinstance(prior, str | None) and (prior or "uniform") in _NAMED:
        prior = _NAMED[prior or "uniform"]
        if isinstance(prior, tuple):
            return prior
    elif isinstance(prior, Mapping) and set(prior) == set(terms):
        prior = np.array([prior[x] for x in terms])
    if not isinstance(prior, int | float | np.floating | np.ndarray) or np.size(prior) not in (
        1,
        len(terms),
    ):
        raise ValueError(
            f"prior cannot be {prior!r}. Give a probability of inclusion, a dict with one for each "
            "term, 'beta-binomial' or dist.Beta(a, b), or a function of the included terms."
        )
    if not np.all((np.asarray(prior) > 0) & (np.asarray(prior) < 1)):
        raise ValueError(
            f"A probability of inclusion must lie between 0 and 1, and prior has {prior}. To keep "
            "a term in every model, leave it out of terms."
        )
    return np.broadcast_to(prior, len(terms)).astype(float)


class Rules:
    """A user's `terms`, `allowed` and `prior`, for arrays of masks."""

    def __init__(
        self, terms: Sequence[str], allowed: Callable[[Included], bool] | None, prior: ModelPrior
    ) -> None:
        self.terms = tuple(terms)
        if isinstance(terms, str) or not all(isinstance(x, str) for x in self.terms):
            raise TypeError('terms must be a list of names, such as ["age", "dose"].')
        if not self.terms or len(set(self.terms)) < len(self.terms):
            raise ValueError(f"terms must hold at least one name, and none twice: {self.terms}.")
        if len(self.terms) > MOST_TERMS:
            raise ValueError(
                f"There are {len(self.terms)} terms, and the search is for up to {MOST_TERMS}. "
                "Group or screen the terms, or use a shrinkage prior in one model."
            )
        if not (allowed is None or callable(allowed)):
            raise TypeError("allowed must be a function of the dict of included terms.")
        is_own = callable(prior) and not isinstance(prior, dist.Distribution)
        self._allowed = allowed
        self._own = prior if is_own else None
        self._parameters = None if is_own else _parameters(prior, self.terms)

    def included(self, mask: Rows) -> Included:
        """A mask as the user's functions get it."""
        return dict(zip(self.terms, mask, strict=True))

    def _each(self, function: Any, masks: Rows, kind: type) -> Rows:
        return np.fromiter((function(self.included(x)) for x in masks), kind, len(masks))

    def allows(self, masks: Rows) -> Rows:
        """Whether each passes the user's rule."""
        return (
            self._each(self._allowed, masks, bool) if self._allowed else np.ones(len(masks), bool)
        )

    def log_prior(self, masks: Rows) -> Rows:
        """Up to a constant, with −∞ for what is no model."""
        logs = np.full(len(masks), -np.inf)
        allowed = self.allows(masks)
        masks = masks[allowed]
        parameters = self._parameters
        if parameters is None:
            own = self._each(self._own, masks, float)
            if not np.all(np.isfinite(own) & (own >= 0)):
                raise ValueError(
                    "prior must give each model's probability up to a factor, which is finite and "
                    "not negative. If it gives logarithms, return their exponential."
                )
            logs[allowed] = np.log(own)
        elif isinstance(parameters, tuple):
            sizes = masks.sum(axis=1)
            logs[allowed] = special.betaln(
                parameters[0] + sizes, parameters[1] + (~masks).sum(axis=1)
            )
        else:
            logs[allowed] = masks @ special.logit(parameters)
        return logs

    def matched(self, masks: Rows) -> Rows:
        """For each model and term, whether the model that differs in that term alone is allowed."""
        return np.column_stack(
            [self.allows(masks ^ x) for x in np.eye(len(self.terms), dtype=bool)]
        )

    def known_log_odds(self) -> Rows | None:
        """Each term's prior log odds, if they need no sum over the models."""
        if self._allowed or (parameters := self._parameters) is None:
            return None
        if isinstance(parameters, tuple):
            return np.full(len(self.terms), np.log(parameters[0] / parameters[1]))
        return special.logit(parameters)

    def listed(self) -> Rows | None:
        """Every model, unless there are too many subsets to try."""
        count = len(self.terms)
        if count > _MOST_LISTED:
            return None
        masks = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
        return masks[np.isfinite(self.log_prior(masks))]
