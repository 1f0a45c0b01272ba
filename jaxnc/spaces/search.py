"""Adaptive importance sampling over masks, for a space that is too large to list.

The proposal is a chain of logistic regressions, each term on the earlier ones, which is fitted as
the posterior is tempered (Schäfer and Chopin, 2013). The models met on the way count outright.
Fresh draws of the frozen proposal then stand for all the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxnc.auto.planner.pool import levelled, shares_of
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite
from jaxnc.spaces.rules import Rules
from jaxnc.spaces.table import Estimates, Table

# The draws of a round, the most rounds, and those at the full posterior.
_ROUND = 512
_MOST_ROUNDS = 30
_LAST_ROUNDS = 3
# The models that the last stage may estimate, and the draws that it may make.
_MOST_MODELS = 2**15
_MOST_DRAWS = 2**19
# A draw goes against the proposal in about this many terms, whatever that has learnt.
_CONTRARY = 0.3


class _Proposal(NamedTuple):
    """Row j has the coefficients of term j on a constant and on the terms before it."""

    coefficients: Rows

    @staticmethod
    def _features(masks: Rows) -> Rows:
        return np.column_stack([np.ones(len(masks)), masks - 0.5])

    @classmethod
    def fit(cls, masks: Rows, weights: Rows) -> "_Proposal":
        """By Newton's method, with a normal prior on each coefficient."""
        x = cls._features(masks)
        count = masks.shape[1]
        rows = np.zeros((count, count + 1))
        for term, row in enumerate(rows):
            own = x[:, : term + 1]
            ridge = np.diag(np.append(0.05, np.ones(term)))
            for _ in range(10):
                p = special.expit(own @ row[: term + 1])
                slope = own.T @ (weights * (masks[:, term] - p)) - ridge @ row[: term + 1]
                step = np.linalg.solve(own.T * (weights * p * (1 - p)) @ own + ridge, slope)
                row[: term + 1] += step / max(1, abs(step).max() / 2)
        return cls(rows)

    def sample(self, rng: np.random.Generator, count: int) -> tuple[Rows, Rows]:
        """Masks, and their log probabilities."""
        masks = np.zeros((count, len(self.coefficients)), bool)
        logs = np.zeros(count)
        features = self._features(masks)
        least = _CONTRARY / masks.shape[1]
        for term, row in enumerate(self.coefficients):
            p = np.clip(special.expit(features @ row), least, 1 - least)
            masks[:, term] = rng.random(count) < p
            features[:, term + 1] += masks[:, term]
            logs += np.log(np.where(masks[:, term], p, 1 - p))
        return masks, logs


class _Visited:
    """Each model's estimate, which is made once."""

    def __init__(self, rules: Rules, estimate: Callable[[Rows], Estimates]) -> None:
        self._rules = rules
        self._estimate = estimate
        self._places: dict[bytes, int] = {}
        self.masks = np.zeros((0, len(rules.terms)), bool)
        self.log_prior = np.zeros(0)
        self.estimates = Estimates(np.zeros(0), np.zeros(0), np.zeros(0, np.int32))

    def places(self, masks: Rows) -> Rows:
        """The row of each mask, or −1 if it is no model."""
        keys = list(map(bytes, masks))
        new = {x: mask for x, mask in zip(keys, masks, strict=True) if x not in self._places}
        if new:
            logs = self._rules.log_prior(fresh := np.array([*new.values()]))
            real = np.isfinite(logs)
            self._places |= zip(
                new, np.where(real, len(self.masks) + real.cumsum() - 1, -1), strict=True
            )
            if real.any():
                self.estimates = Estimates.joined([self.estimates, self._estimate(fresh[real])])
                self.masks = np.vstack([self.masks, fresh[real]])
                self.log_prior = np.append(self.log_prior, logs[real])
        return np.array([self._places[x] for x in keys])

    def climb(self) -> None:
        """Visit the neighbours of the best model, until none is better."""
        best = -1
        flips = np.eye(self.masks.shape[1], dtype=bool)
        while best != (best := finite(self.log_prior + self.estimates.log_z, -np.inf).argmax()):
            self.places(self.masks[best] ^ flips)


def from_the_prior(rules: Rules, rng: np.random.Generator) -> Rows:
    """Masks from near the prior, by Metropolis moves from any that are allowed."""
    count = len(rules.terms)
    masks = rng.random((8 * _ROUND, count)) < np.linspace(0, 1, 8 * _ROUND)[:, None]
    masks = masks[np.isfinite(rules.log_prior(masks))]
    if not len(masks):
        return masks
    logs = rules.log_prior(masks := masks[rng.integers(len(masks), size=_ROUND)])
    for _ in range(4 * count):
        new = rules.log_prior(
            tried := masks ^ np.eye(count, dtype=bool)[rng.integers(count, size=_ROUND)]
        )
        moved = new - logs > -rng.exponential(size=_ROUND)
        masks[moved], logs[moved] = tried[moved], new[moved]
    return masks


def _next_power(logs: Rows, log_z: Rows, power: float) -> float:
    """The largest power of the evidence at which the draws keep 40% of their worth."""
    worth = lambda x: 1 / np.sum(shares_of(logs + x * log_z) ** 2)
    tried = np.minimum(power + np.geomspace(1, 1e-8, 120), 1)
    return next((x for x in tried if worth(x) > 0.4 * worth(power)), tried[-1])


def _adapted(visited: _Visited, starts: Rows, rng: np.random.Generator) -> _Proposal:
    places = visited.places(starts)
    logs = np.zeros(len(starts))
    power = 0.0
    rounds: list[tuple[Rows, Rows]] = []
    settled = 0
    for _ in range(_MOST_ROUNDS):
        rounds = [*rounds[-_LAST_ROUNDS:], (places, logs)]
        log_z = finite(visited.estimates.log_z, -np.inf)
        power = _next_power(logs, log_z[places], power)
        weights = np.hstack([levelled(x + power * log_z[rows]) for rows, x in rounds])
        proposal = _Proposal.fit(visited.masks[np.hstack([x for x, _ in rounds])], weights)
        settled = settled + (power == 1)
        if settled > _LAST_ROUNDS:
            break
        # Noise in the last fit costs more draws later than it takes to lower it.
        masks, log_proposal = proposal.sample(rng, _ROUND * (1 + 2 * settled))
        real = (found := visited.places(masks)) >= 0
        if real.any():
            places = found[real]
            logs = visited.log_prior[found[real]] - log_proposal[real]
    return proposal


def search(
    rules: Rules, estimate: Callable[[Rows], Estimates], starts: Rows, stderr: float,
    rng: np.random.Generator,
) -> Table:  # fmt: skip
    """A table whose inclusion probabilities have about this error, if that can be afforded."""
    visited = _Visited(rules, estimate)
    proposal = _adapted(visited, starts, rng)
    visited.climb()
    outright = len(visited.masks)
    total = 0
    size = 4 * _ROUND
    drawn = np.zeros(0, int)
    log_proposals = np.zeros(0)
    while True:
        masks, logs = proposal.sample(rng, size)
        places = visited.places(masks)
        total = total + size
        drawn = np.append(drawn, places[places >= outright])
        log_proposals = np.append(log_proposals, logs[places >= outright])
        counts = np.bincount(drawn, minlength=len(visited.masks))
        multipliers = np.zeros(len(visited.masks))
        multipliers[drawn] = np.log(counts[drawn] / total) - log_proposals
        table = Table(
            visited.masks,
            visited.log_prior,
            visited.estimates,
            multipliers,
            (counts > 0) / np.maximum(counts, 1),
        )
        shares = shares_of(table.log_weights)
        variance = ((shares**2 * table.chance) @ (table.masks - shares @ table.masks) ** 2).max()
        room = (_MOST_MODELS - len(visited.masks)) * total / max(len(visited.masks) - outright, 1)
        size = int(min(total * min(1.1 * variance / stderr**2 - 1, 1), room, _MOST_DRAWS - total))
        if size < total / 8:
            return table
