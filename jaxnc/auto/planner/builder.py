"""The proposal in the making: its last fit, and the candidates that this fit does not cover."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxnc.auto.planner.candidates import NEGLIGIBLE, Candidate
from jaxnc.auto.planner.components import AxialTails, Ellipse
from jaxnc.auto.planner.estimate import HEAVY
from jaxnc.auto.planner.fitting import fit_proposal
from jaxnc.auto.planner.integrand import Integrand
from jaxnc.auto.planner.pool import Pool, shares_of
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.walkers import Draws
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import log_sum_exp

# The log weight above which mass is worth a component, and the least log share of Z that gets one.
WORTH_A_COMPONENT = 0.7 * HEAVY
_WORTH_KEEPING = -10.0
_DRAWS_FOR_A_CANDIDATE = 24
_MOST_LANDMARKS = 64
# Shares of the proposal: bounds on that of the landmarks, and that of a reserve.
_LANDMARKS_SHARE = (0.08, 0.5)
_RESERVE_SHARE = 0.03
# The axial tails of the heaviest ellipses, and their share.
_MOST_AXIAL_TAILS = 6
_AXIAL_TAILS_SHARE = 0.1
# Those that a fit starts from. In few dimensions there may be more.
_MOST_ELLIPSES = 20


class _Landmark(NamedTuple):
    """A candidate, with a few draws from its ellipse, whose log weights add up to its mass."""

    candidate: Candidate
    draws: Draws


@dataclasses.dataclass
class ProposalBuilder:
    """All that the `proposal` is made of. After a change to any of it, call `assemble`.

    Attributes:
        fit: The components that were last fitted.
        reserves: Proposals that keep a small share for good, as that of the user's draws does.
        table_product: A component that competes with every fit, and has half the draws before the
            first.
        log_z: The latest rough estimate.
    """

    integrand: Integrand
    rng: np.random.Generator
    fit: Proposal | None = None
    reserves: list[Proposal] = dataclasses.field(default_factory=list)
    table_product: Proposal | None = None
    log_z: float = -np.inf
    _landmarks: list[_Landmark] = dataclasses.field(default_factory=list)
    _refitted: bool = False

    def _weighed(self, candidates: list[Candidate]) -> list[_Landmark]:
        noise = self.rng.standard_normal((_DRAWS_FOR_A_CANDIDATE, self.integrand.dim))
        points = [x.ellipse.colour(noise) for x in candidates]
        values = self.integrand.weigh(np.concatenate(points)).values.reshape(len(candidates), -1)
        return [
            _Landmark(
                candidate, Draws(x, y, None, y - candidate.ellipse.log_prob(x) - np.log(len(x)))
            )
            for candidate, x, y in zip(candidates, points, values, strict=True)
        ]

    def _beyond(self, proposal: Proposal, landmarks: list[_Landmark], heavy: float) -> Rows:
        """The log mass of each landmark under weights that the proposal would make so `heavy`."""
        draws = Draws.joined([x.draws for x in landmarks])
        lacked = draws.values - proposal.log_prob(draws.points) > self.log_z + heavy
        logs = np.where(lacked, draws.log_weights, -np.inf)
        return log_sum_exp(logs.reshape(len(landmarks), -1), axis=1)

    def _components_for(self, log_masses: Rows, least: float) -> Proposal | None:
        chosen = np.argsort(-log_masses)[: min(np.sum(log_masses > least), _MOST_LANDMARKS)]
        if not len(chosen):
            return None
        # The masses are rough, so each begins with a fair share.
        weights = np.sqrt(shares_of(log_masses[chosen])) + 0.01
        return Proposal.of([self._landmarks[x].candidate.ellipse for x in chosen], weights)

    def _with_landmarks(self) -> Proposal:
        if self.fit is None:
            proposal = self._components_for(
                np.array([x.candidate.log_mass for x in self._landmarks]), -np.inf
            )
            assert proposal is not None
            return proposal
        if not self._landmarks:
            return self.fit
        logs = self._beyond(self.fit, self._landmarks, WORTH_A_COMPONENT)
        lacking = self._components_for(logs, self.log_z + _WORTH_KEEPING)
        if lacking is None:
            return self.fit
        share = np.clip(np.exp(log_sum_exp(logs) - self.log_z), *_LANDMARKS_SHARE)
        return self.fit.blended(lacking, share)

    def assemble(self) -> None:
        """Make the `proposal`."""
        self._core = self._with_landmarks()
        hubs = self._core.leading(_MOST_AXIAL_TAILS)
        axial_tails = Proposal.of(
            [*map(AxialTails, hubs.ellipses.values())], np.exp(hubs.log_shares / 2)
        )
        self.proposal = self._core.blended(axial_tails, _AXIAL_TAILS_SHARE)
        if self.table_product and not self._refitted:
            self.proposal = self.proposal.blended(self.table_product, 0.5)
        for reserve in self.reserves:
            if reserve is not self.fit:
                self.proposal = self.proposal.blended(reserve, _RESERVE_SHARE)

    def begin_with(self, candidates: list[Candidate]) -> None:
        """Keep these candidates, before anything is known to judge them by."""
        self._landmarks = self._weighed(candidates)

    def move(self, ellipse: Ellipse, centre: Rows) -> None:
        """Add a candidate like this ellipse, if its mass lies around another `centre`."""
        distance = ellipse.squared_distances(centre[None])[0]
        if distance:
            known = max((x.candidate.log_mass for x in self._landmarks), default=0.0)
            self._landmarks += self._weighed(
                [Candidate(Ellipse.of(centre, ellipse.matrix), known + distance / 2)]
            )
            self.assemble()

    def refit(self, pool: Pool) -> None:
        """Fit the points, starting from the present ellipses."""
        start = self._core.leading(_MOST_ELLIPSES + 100 // self.integrand.dim)
        self.fit = (
            fit_proposal(pool, start, self.rng, self.table_product, self.integrand.walls)
            or self.fit
        )
        self._refitted = True
        self.assemble()

    def take_up(self, candidates: list[Candidate]) -> float:
        """Keep the candidates that hold mass which the proposal lacks.

        Returns the log share of Z under weights so heavy that it would have been lost.
        """
        candidates = [x for x in candidates if x.log_mass > self.log_z - NEGLIGIBLE]
        if not candidates:
            return -np.inf
        new = self._weighed(candidates)
        masses, lost = (self._beyond(self.proposal, new, x) for x in (WORTH_A_COMPONENT, 2 * HEAVY))
        self._landmarks += itertools.compress(new, masses > self.log_z + _WORTH_KEEPING)
        self.assemble()
        return log_sum_exp(lost) - self.log_z
