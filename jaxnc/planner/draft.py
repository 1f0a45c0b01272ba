"""The atlas in the making: its last fit, and the leads that this fit does not cover."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import log_sum_exp
from jaxnc.planner.atlas import Atlas
from jaxnc.planner.charts import Ellipse, Spokes
from jaxnc.planner.estimate import HEAVY
from jaxnc.planner.fitting import fit_atlas
from jaxnc.planner.integrand import Integrand
from jaxnc.planner.leads import NEGLIGIBLE, Lead
from jaxnc.planner.pool import Pool, shares_of
from jaxnc.planner.walkers import Draws

# The log weight above which mass is worth a chart, and the least log share of Z that gets one.
WORTH_A_CHART = 0.7 * HEAVY
_WORTH_KEEPING = -10.0
_DRAWS_FOR_A_LEAD = 24
_MOST_LANDMARKS = 64
# Shares of the atlas: bounds on that of the landmarks, and that of a reserve.
_LANDMARKS_SHARE = (0.08, 0.5)
_RESERVE_SHARE = 0.03
# The spokes of the heaviest ellipses, and their share.
_MOST_SPOKES = 6
_SPOKES_SHARE = 0.1
# Those that a fit starts from. In few dimensions there may be more.
_MOST_ELLIPSES = 20


class _Landmark(NamedTuple):
    """A lead, with a few draws from its ellipse, whose log weights add up to its mass."""

    lead: Lead
    draws: Draws


@dataclasses.dataclass
class Draft:
    """All that the `atlas` is made of. After a change to any of it, call `assemble`.

    Attributes:
        fit: The charts that were last fitted.
        reserves: Atlases that keep a small share for good, as that of the user's draws does.
        crossing: A chart that competes with every fit, and has half the draws before the first.
        log_z: The latest rough estimate.
    """

    integrand: Integrand
    rng: np.random.Generator
    fit: Atlas | None = None
    reserves: list[Atlas] = dataclasses.field(default_factory=list)
    crossing: Atlas | None = None
    log_z: float = -np.inf
    _landmarks: list[_Landmark] = dataclasses.field(default_factory=list)
    _refitted: bool = False

    def _weighed(self, leads: list[Lead]) -> list[_Landmark]:
        noise = self.rng.standard_normal((_DRAWS_FOR_A_LEAD, self.integrand.dim))
        points = [x.ellipse.colour(noise) for x in leads]
        values = self.integrand.weigh(np.concatenate(points)).values.reshape(len(leads), -1)
        return [
            _Landmark(lead, Draws(x, y, None, y - lead.ellipse.log_prob(x) - np.log(len(x))))
            for lead, x, y in zip(leads, points, values, strict=True)
        ]

    def _beyond(self, atlas: Atlas, landmarks: list[_Landmark], heavy: float) -> Rows:
        """The log mass of each landmark under weights that the atlas would make so `heavy`."""
        draws = Draws.joined([x.draws for x in landmarks])
        lacked = draws.values - atlas.log_prob(draws.points) > self.log_z + heavy
        logs = np.where(lacked, draws.log_weights, -np.inf)
        return log_sum_exp(logs.reshape(len(landmarks), -1), axis=1)

    def _charts_for(self, log_masses: Rows, least: float) -> Atlas | None:
        chosen = np.argsort(-log_masses)[: min(np.sum(log_masses > least), _MOST_LANDMARKS)]
        if not len(chosen):
            return None
        # The masses are rough, so each begins with a fair share.
        weights = np.sqrt(shares_of(log_masses[chosen])) + 0.01
        return Atlas.of([self._landmarks[x].lead.ellipse for x in chosen], weights)

    def _with_landmarks(self) -> Atlas:
        if self.fit is None:
            atlas = self._charts_for(np.array([x.lead.log_mass for x in self._landmarks]), -np.inf)
            assert atlas is not None
            return atlas
        if not self._landmarks:
            return self.fit
        logs = self._beyond(self.fit, self._landmarks, WORTH_A_CHART)
        lacking = self._charts_for(logs, self.log_z + _WORTH_KEEPING)
        if lacking is None:
            return self.fit
        share = np.clip(np.exp(log_sum_exp(logs) - self.log_z), *_LANDMARKS_SHARE)
        return self.fit.blended(lacking, share)

    def assemble(self) -> None:
        """Make the `atlas`."""
        self._core = self._with_landmarks()
        hubs = self._core.leading(_MOST_SPOKES)
        spokes = Atlas.of([*map(Spokes, hubs.ellipses.values())], np.exp(hubs.log_shares / 2))
        self.atlas = self._core.blended(spokes, _SPOKES_SHARE)
        if self.crossing and not self._refitted:
            self.atlas = self.atlas.blended(self.crossing, 0.5)
        for reserve in self.reserves:
            if reserve is not self.fit:
                self.atlas = self.atlas.blended(reserve, _RESERVE_SHARE)

    def begin_with(self, leads: list[Lead]) -> None:
        """Keep these leads, before anything is known to judge them by."""
        self._landmarks = self._weighed(leads)

    def move(self, ellipse: Ellipse, centre: Rows) -> None:
        """Add a lead like this ellipse of the atlas, if its mass lies around another `centre`."""
        distance = ellipse.squared_distances(centre[None])[0]
        if distance:
            known = max((x.lead.log_mass for x in self._landmarks), default=0.0)
            self._landmarks += self._weighed(
                [Lead(Ellipse.of(centre, ellipse.matrix), known + distance / 2)]
            )
            self.assemble()

    def refit(self, pool: Pool) -> None:
        """Fit the points, starting from the present ellipses."""
        start = self._core.leading(_MOST_ELLIPSES + 100 // self.integrand.dim)
        self.fit = fit_atlas(pool, start, self.rng, self.crossing, self.integrand.walls) or self.fit
        self._refitted = True
        self.assemble()

    def take_up(self, leads: list[Lead]) -> float:
        """Keep the leads that hold mass which the atlas lacks.

        Returns the log share of Z under weights so heavy that it would have been lost.
        """
        leads = [x for x in leads if x.log_mass > self.log_z - NEGLIGIBLE]
        if not leads:
            return -np.inf
        new = self._weighed(leads)
        masses, lost = (self._beyond(self.atlas, new, x) for x in (WORTH_A_CHART, 2 * HEAVY))
        self._landmarks += itertools.compress(new, masses > self.log_z + _WORTH_KEEPING)
        self.assemble()
        return log_sum_exp(lost) - self.log_z
