"""Walkers: Markov chains that feel their way into what the proposal lacks.

Each move takes its metric from an ellipse, chosen by its share of the proposal's density there.
That choice is a second variable of the chain, so the ratio of its chances enters the acceptance.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxnc.auto.planner.integrand import Integrand
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import choose, finite, log_sum_exp

_MOST_LEAPFROGS = 12
# Short steps show that no ellipse has the shape of the target. Exchanges need none, so a move has
# one for every so many of its steps.
_LEAPFROGS_FOR_AN_EXCHANGE = 4


class Draws(NamedTuple):
    """Points with the integrand and the proposal at each, and their log weights."""

    points: Rows
    values: Rows
    slopes: Rows | None
    log_weights: Rows

    def rows(self, chosen: Rows | slice) -> "Draws":
        """Some of the draws."""
        return Draws(*(None if x is None else x[chosen] for x in self))

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        """All of them, end to end."""
        columns = zip(*parts, strict=True)
        return cls(*(None if any(x is None for x in xs) else np.concatenate(xs) for xs in columns))

    def replaced(self, where: Rows, others: "Draws") -> "Draws":
        """These, with the `others` in some rows."""
        pick = lambda old, new: None if old is None else np.where(where, new.T, old.T).T
        return Draws(*map(pick, self, others))

    def pool(self) -> Pool:
        """These draws by their weights."""
        return Pool.weighted(self.points, self.log_weights, self.values, self.slopes)


@dataclasses.dataclass
class Mover:
    """Moves on the integrand, whose `step` is tuned as they go."""

    integrand: Integrand
    rng: np.random.Generator
    step: float = 0.5

    @property
    def _num_steps(self) -> int:
        return int(np.clip(1.5 / self.step, 2, _MOST_LEAPFROGS)) if self.integrand.smooth else 1

    @property
    def _num_exchanges(self) -> int:
        return self._num_steps // _LEAPFROGS_FOR_AN_EXCHANGE

    @property
    def evaluations(self) -> int:
        """The points that one move weighs."""
        return self._num_steps + self._num_exchanges

    def at(self, proposal: Proposal, points: Rows, *, with_slopes: bool = True) -> Draws:
        """The points, weighed."""
        values, slopes = self.integrand.weigh(points, with_slopes=with_slopes)
        return Draws(points, values, slopes, values - proposal.log_prob(points))

    def _move(self, proposal: Proposal, old: Draws, terms: Rows) -> tuple[Draws, Rows, Rows]:
        """One move of each walker; the proposal's terms where they end; and which of them moved."""
        rng = self.rng
        places = np.array([*proposal.ellipses])
        rows = np.arange(len(old.points))
        labels = places[choose(rng, terms[places])]
        groups = [(proposal.components[x], np.flatnonzero(labels == x)) for x in np.unique(labels)]

        def each(method: str, values: Rows) -> Rows:
            found = np.empty_like(values)
            for component, members in groups:
                found[members] = getattr(component, method)(values[members])
            return found

        squares = lambda x: np.einsum("ij,ij->i", x, x)
        # Steps of many lengths let some walkers into narrow places.
        steps = self.step * 1.5 * 0.2 ** rng.random((len(rows), 1)) ** 2
        here = each("whiten", old.points)
        momentum = rng.standard_normal(old.points.shape)
        if self.integrand.smooth:
            gain = squares(momentum) / 2
            pull = each("along_axes", old.slopes)
            for _ in range(self._num_steps):
                momentum = momentum + steps / 2 * pull
                here = here + steps * momentum
                points = each("colour", here)
                values, slopes = self.integrand.model.slopes(points)
                slopes = finite(slopes)
                pull = each("along_axes", slopes)
                momentum = momentum + steps / 2 * pull
            values = values + self.integrand.log_copies(points)
            gain = gain - squares(momentum) / 2
        else:  # A Crank–Nicolson step leaves the ellipse's Gaussian as it is (Cotter et al., 2013).
            there = np.cos(steps) * here + np.sin(steps) * momentum
            values, slopes = self.integrand.weigh(points := each("colour", there))
            gain = (squares(there) - squares(here)) / 2
        new_terms = proposal.log_terms(points)
        new = Draws(points, values, slopes, values - log_sum_exp(new_terms))
        level = lambda x, terms: x.values + terms[labels, rows] - log_sum_exp(terms[places])
        moved = gain + level(new, new_terms) - level(old, terms) > -rng.exponential(size=len(rows))
        return old.replaced(moved, new), np.where(moved, new_terms, terms), moved

    def _exchange(self, old: Draws) -> Draws:
        """Pairs of walkers swap a coordinate (Liang and Wong, 2001). Their weights go out of date.

        So they reach combinations of spikes or wells that no component knows.
        """
        rng = self.rng
        count, dim = old.points.shape
        order = rng.permutation(count)
        partners = np.empty_like(order)
        partners[order] = order[::-1]
        pairs = np.minimum(np.arange(count), partners)
        is_swapped = np.arange(dim) == rng.integers(dim, size=count)[pairs, None]
        points = np.where(is_swapped, old.points[partners], old.points)
        values, slopes = self.integrand.weigh(points, with_slopes=True)
        gains = values - old.values
        moved = gains + gains[partners] > -rng.exponential(size=count)[pairs]
        return old.replaced(moved, old._replace(points=points, values=values, slopes=slopes))

    def walk(self, proposal: Proposal, walkers: Draws, num_moves: int) -> list[Draws]:
        """The walkers after each move."""
        trail = []
        terms = None
        aim = 0.7 if self.integrand.smooth else 0.4
        for _ in range(num_moves):
            for _ in range(self._num_exchanges):
                walkers = self._exchange(walkers)
            if terms is None or self._num_exchanges:
                terms = proposal.log_terms(walkers.points)
                walkers = walkers._replace(log_weights=walkers.values - log_sum_exp(terms))
            walkers, terms, moved = self._move(proposal, walkers, terms)
            # Walls reject long paths however short the steps are, so there is a floor.
            self.step = float(np.clip(self.step * np.exp(moved.mean() - aim), 0.02, 1.0))
            trail.append(walkers)
        return trail

    def jump(self, proposal: Proposal, walkers: Draws, fresh: Draws) -> Draws:
        """Each walker chooses by weight between its place and some `fresh` draws from the proposal.

        That leaves the target as it is, costs nothing, and shares the walkers out between modes.
        """
        count = len(walkers.points)
        offers = fresh.rows(slice(0, len(fresh.points) // (2 * count) * 2 * count, 2))
        if not len(offers.points):
            return walkers
        own = walkers._replace(log_weights=walkers.values - proposal.log_prob(walkers.points))
        options = Draws.joined([own, offers])
        chosen = choose(self.rng, finite(options.log_weights, -np.inf).reshape(-1, count))
        return options.rows(chosen * count + np.arange(count))
