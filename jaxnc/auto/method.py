"""The default method."""

import copy
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxnc.auto.annealing.estimate import Request
from jaxnc.auto.plan import Plan
from jaxnc.auto.planner.call import estimate_by_planner
from jaxnc.auto.planner.production import Order
from jaxnc.auto.planning import plan_from_pilots
from jaxnc.auto.standard import estimate_in_a_trace
from jaxnc.core.budget import LEAST_FOR_DRAWS
from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.methods import SamplingMethod
from jaxnc.core.model import Layout, TracedModel
from jaxnc.core.results import Evidence
from jaxnc.core.types import DrawsLike, TargetLike
from jaxnc.draws.on_host import KnownDraws
from jaxnc.runtime.control import is_traced, outside_transformations
from jaxnc.runtime.options import check_choice, check_count, check_positive, option, refuse_ignored
from jaxnc.tempering import ParallelTempering


class Auto(SamplingMethod):
    """Learn what the posterior is like, and spend until the error is small enough.

    Outside `jit`, a planner searches for modes, counts symmetric copies, integrates out latents,
    and fits a proposal to all that it finds. The value comes from fresh draws of that proposal, and
    Markov chains check its tails. Your draws are only a start. Where they are incomplete, the
    result has the advice `DRAWS_REPAIRED`, and a note on what they lack.

    Inside `jit` and `vmap`, and wherever no proposal fits, it anneals a population of particles,
    which also searches beyond your draws. `replicate` plans a far lighter way for a batch, and
    `plan` does so for your own `jit`. `result.method` names what was done.

    Args:
        target_stderr: The standard error to reach.
        max_evaluations: A ceiling on the evaluations of the target. By default there is none, and
            the effort is bounded by some tens of seconds of arithmetic.
        max_seconds: The most time to spend computing, to within one batch; compiling comes on top.
            The result then depends on the machine. It works only outside `jit`.
        sampler: Temper in this way, when there are no draws. A discrete target needs its `move`.
        audit: Whether to look for mass that the draws missed. False takes them at their word:
            mass far beyond their range is left out.
    """

    target_stderr: float = option(0.01)
    max_evaluations: int | None = option(None)
    sampler: ParallelTempering | None = eqx.field(default=None, kw_only=True)
    audit: bool = option(True)
    max_seconds: float | None = option(None)

    def __check_init__(self) -> None:
        check_positive("target_stderr", self.target_stderr)
        check_count("max_evaluations", self.max_evaluations, optional=True)
        check_positive("max_seconds", self.max_seconds, optional=True)
        check_choice("audit", self.audit, (True, False))
        if not isinstance(self.sampler, ParallelTempering | None):
            raise TypeError("sampler must be a ParallelTempering. Pass other samplers' draws.")

    @property
    def uses_scores(self) -> bool:
        return True

    @property
    def accepts_discrete(self) -> bool:
        return self.sampler is not None and self.sampler.accepts_discrete

    def plan(
        self, key: PRNGKeyArray, target: TargetLike | Sequence[TargetLike], draws: DrawsLike = None
    ) -> Plan:
        """Learn from a pilot, and return a method for targets of its form with other data.

        The plan keeps the symmetries, the split into globals and latents, the kind of proposal and
        the numbers of steps. It refits the rest for each data set, and flags one that it does not
        suit. It is pure, so it runs under `jit`, `vmap`, `grad` and `replicate`.

        Args:
            key: A JAX random key.
            target: A pilot, or a list of them. Data sets that differ make the plan sturdier, and
                targets of different forms, as in a ratio, get a recipe each.
            draws: Draws from the pilot, or a list with an entry for each.
        """
        return plan_from_pilots(self, key, target, draws)

    def _to_within(self, stderr: float) -> "Auto":
        """The same options, with this error to aim for."""
        own = copy.copy(self)
        object.__setattr__(own, "target_stderr", stderr)
        return own

    def _evaluator(self, model: TracedModel, layout: Layout, *inputs: PyTree) -> Evaluator | None:
        """The model for the planner, if the planner can run."""
        known = outside_transformations() and not is_traced(model, inputs)
        continuous = all(dtype == layout.dtype for dtype in layout.leaf_dtypes)
        tiny = (self.max_evaluations or LEAST_FOR_DRAWS) < LEAST_FOR_DRAWS
        if not (known and continuous) or tiny or self.sampler is not None:
            return None
        return Evaluator(model, layout, self.max_evaluations, self.max_seconds)

    def _order(self, draws: KnownDraws | None) -> Order:
        return Order(self.target_stderr, self.max_evaluations is not None, self.audit or not draws)

    def _estimate(
        self, key: PRNGKeyArray, density: Density, chains: Chains | None, with_sample: bool
    ) -> tuple[Evidence, Weighted | None]:
        model = self._evaluator(density.model, density.layout, key, chains)
        if model:
            draws = KnownDraws.of(chains)
            return estimate_by_planner(key, model, draws, self._order(draws), with_sample)[:2]
        if self.max_seconds is not None and (self.max_evaluations or np.inf) >= LEAST_FOR_DRAWS:
            raise ValueError(
                "max_seconds needs a clock, and there is none inside jit, vmap or replicate. Use "
                "max_evaluations."
            )
        if chains is not None:
            refuse_ignored(self, ("sampler",), "when there are draws")
        request = Request(self.target_stderr, self.max_evaluations, self.audit or chains is None)
        return estimate_in_a_trace(key, density, chains, request, self.sampler)
