"""The proposal: a mixture of components that stands for the whole posterior."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxnc.auto.planner.components import Component, Ellipse
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import log_sum_exp


@dataclasses.dataclass(frozen=True, eq=False)
class Proposal:
    """Components, and the logarithm of the share of the draws that each gives."""

    components: tuple[Component, ...]
    log_shares: Rows

    @classmethod
    def of(
        cls, components: Sequence[Component], weights: Sequence[float] | Rows = (1.0,)
    ) -> "Proposal":
        """The proposal with shares in proportion to these `weights`."""
        return cls(tuple(components), np.log(np.divide(weights, np.sum(weights))))

    def blended(self, other: "Proposal", share: float) -> "Proposal":
        """Both proposals, with this `share` for the other."""
        logs = np.append(self.log_shares + np.log1p(-share), other.log_shares + np.log(share))
        return Proposal(self.components + other.components, logs)

    @property
    def ellipses(self) -> dict[int, Ellipse]:
        """The components that are ellipses, by their places."""
        return {
            i: component
            for i, component in enumerate(self.components)
            if isinstance(component, Ellipse)
        }

    def leading(self, count: int) -> "Proposal":
        """The proposal of the `count` ellipses with the largest shares."""
        places = sorted(self.ellipses, key=lambda x: -self.log_shares[x])[:count]
        return Proposal.of([self.components[x] for x in places], np.exp(self.log_shares[places]))

    @property
    def heaviest(self) -> Ellipse:
        """The ellipse with the largest share."""
        return self.leading(1).ellipses[0]

    def log_terms(self, points: Rows) -> Rows:
        """A row for each component: its log density at the points, with its share."""
        terms = np.stack([component.log_prob(points) for component in self.components])
        return np.fmax(terms + self.log_shares[:, None], -np.inf)

    def log_prob(self, points: Rows) -> Rows:
        """The log density at each row."""
        return log_sum_exp(self.log_terms(points))

    def sample(self, rng: np.random.Generator, count: int) -> Rows:
        """About `count` draws, as independent pairs in neighbouring rows."""
        counts = rng.multinomial(-(-count // 2), np.exp(self.log_shares) * (1 - 1e-12))
        pairs = [x.sample_pairs(rng, n) for x, n in zip(self.components, counts, strict=True) if n]
        return rng.permutation(np.concatenate(pairs)).reshape(2 * counts.sum(), -1)
