"""Point nulls and regions within one model, side by side."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import generator_from, plan_evidence
from jaxnc.auto.planner.search import far_positions
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import Evidence, count, warn_if_unreliable
from jaxnc.core.status import Flag, Status, rounding_error
from jaxnc.core.types import DrawsLike, Rows, TargetLike
from jaxnc.draws.on_host import KnownDraws
from jaxnc.draws.source import Given, Source, read_source
from jaxnc.intake.normalising import normalised
from jaxnc.numerics.random import check_key
from jaxnc.regions.region import Region, Test
from jaxnc.regions.restricted import Restricted
from jaxnc.regions.shares import count_share, from_prior, from_proposal
from jaxnc.runtime.control import is_traced, outside_transformations
from jaxnc.runtime.host_errors import forgiving, surface_host_errors
from jaxnc.runtime.programs import Program
from jaxnc.runtime.settings import lenient
from jaxnc.targets.functions import with_usable_arguments
from jaxnc.targets.models import Model
from jaxnc.targets.target import as_target
from jaxnc.targets.wrapped import PriorAlone
from jaxnc.verbs import nulls
from jaxnc.verbs.compare import Comparison, prior_weights, side_by_side
from jaxnc.verbs.rounding import with_enough_digits
from jaxnc.verbs.running import check_method, estimate_from, run_planner

Hypothesis: TypeAlias = Mapping[str, ArrayLike] | Test | None
_NUM_POINTS = 256
_OF_THE_MODEL = int(Flag.CONDITIONAL | Flag.UNKNOWN_CONSTANT | Flag.ROUNDING)
# Drawing from a prior and testing the draw take about so many nanoseconds for each coordinate.
_EFFORT_OF_A_DRAW = 300


@dataclasses.dataclass(frozen=True)
class _Term:
    """One of the logarithms that add up to a hypothesis's log Z."""

    value: float
    stderr: float
    spent: int = 0
    code: int = 0
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Evidence) -> "_Term":
        result = jax.device_get(result)
        numbers = float(result.log_z), float(result.stderr), int(result.num_evaluations)
        return cls(*numbers, int(result.status), result.notes)

    def plus(self, other: "_Term", sign: int = 1) -> "_Term":
        return _Term(
            self.value + sign * other.value, math.hypot(self.stderr, other.stderr),
            self.spent + other.spent, self.code | other.code,
            tuple(dict.fromkeys(self.notes + other.notes)),
        )  # fmt: skip


def _sites_of(model: Model, evaluator: Evaluator, held: nulls.Held) -> Program:
    trace = lambda x: Program.trace(lambda free: held | x.sites_at(free), evaluator.layout.free)
    return with_usable_arguments(trace, model)


class _Study:
    """The whole model with its estimate, from which each hypothesis starts."""

    def __init__(self, model: Model, source: Source, method: Auto) -> None:
        self.model = model
        self.method = method
        self.rng = generator_from(source.key)
        self.source = source
        self.traits = source.model.traits
        self.evaluator = self._evaluator(source)

    def _key(self) -> Rows:
        """The planner takes its random numbers from any array of integers."""
        return self.rng.integers(2**32, size=4)

    def _evaluator(self, source: Source) -> Evaluator:
        evaluator = self.method._evaluator(*source[1:3], source)
        if evaluator is None:
            raise ValueError(
                "hypotheses needs the default's planner: continuous sites, no sampler=, and room "
                "in max_evaluations. Sum out discrete sites, and give Auto at most a target_stderr."
            )
        return evaluator

    def fit(self) -> None:
        source = self.source._replace(key=self._key())
        self.whole, sample, attempt = run_planner(source, self.method, self.evaluator, True)
        assert sample is not None
        self.sample: Rows = self.rng.permutation(np.asarray(sample.positions, float))
        self.draw = from_proposal(attempt)
        self.price = attempt.loop.integrand.price[1] if attempt else math.inf
        if not np.isfinite(self.sample).all():
            raise ValueError(f"The model itself has no evidence to start from.\n{self.whole}")

    @functools.cached_property
    def sites(self) -> Program:
        return _sites_of(self.model, self.evaluator, {})

    @functools.cached_property
    def points(self) -> nulls.Held:
        return nulls.by_site(self.evaluator, self.sample[:_NUM_POINTS])

    def null(self, held: nulls.Held) -> Evidence:
        edges = nulls.on_the_edge(held, self.evaluator, self.points)
        model, alike = nulls.null_model(self.model, held, edges)
        read = functools.partial(read_source, self._key(), normalised(model), Given(None), None)
        source = read()
        if not sum(source.layout.sizes):
            return with_enough_digits(lambda x: estimate_from(read(x), self.method, False)[0])
        smaller = self._evaluator(source)
        start = None
        if alike:
            own = smaller.flatten({name: self.points[name] for name in source.layout.free})
            positions = smaller.unconstrain(own).mended.astype(float)
            values = smaller.values(positions)
            if np.isfinite(values).all():
                start = KnownDraws(positions[None], values[None])
        result = run_planner(source, self.method, smaller, False, start).result
        if edges and not np.isfinite(np.asarray(result.log_z)):
            raise ValueError(
                f"With {sorted(edges)} on the edge of the support, the model has no finite "
                "density. If that is a scale, write the sites below it as a location plus the "
                "scale times a standard variable."
            )
        return result

    def _within(self, whole: Evaluator, region: Region, sample: Rows) -> _Term:
        """The integral over the region, by the planner."""
        restricted = Restricted(whole, region, sample)
        start = restricted.start_inside(self.rng)
        if start is None:
            raise ValueError(
                "No point passes one of the hypotheses, so its region seems empty. If it is only "
                "small, write it with < and >, joined by & and |, which show the way into it. To "
                "set a site equal to a value, give a dict."
            )
        order = self.method._order(None)._replace(reviews=False)
        return _Term.of(plan_evidence(self._key(), restricted, start, order, False).result)

    def _counted_in_prior(self, model: Evaluator, region: Region) -> _Term | None:
        if model.model.sample is None:
            return None
        each = _EFFORT_OF_A_DRAW * model.dim
        stderr = self.method.target_stderr / 2
        share = count_share(from_prior(model, self.rng), region, stderr, each, model.dim)
        return share and _Term(*share)

    def _prior_share_given(self, test: Test, held: nulls.Held) -> _Term:
        model = normalised(self.model.holding(held, ()) if held else self.model)
        prior = Evaluator(*PriorAlone(model).trace_at(None))
        region = Region(_sites_of(model, prior, held), prior.layout, test)
        share = self._counted_in_prior(prior, region)
        if share:
            return share
        sample = far_positions(prior, prior.start(), 4 * _NUM_POINTS, self.rng)
        share = self._within(prior, region, sample)
        if model.traits.has_prior:
            return share
        total = plan_evidence(self._key(), prior, None, self.method._order(None), False).result
        return share.plus(_Term.of(total), -1)

    def prior_share(self, test: Test, region: Region) -> _Term:
        """Only the sites that the test reads matter, and those above them. Others are held."""
        share = self._counted_in_prior(self.evaluator, region)
        if share:
            return share
        needed = nulls.related(nulls.parents_in(self.model), region.latents)
        flat = sorted(x for x in needed if nulls.is_improper(x, self.traits))
        nulls.refuse_improper(flat if needed <= set(flat) else (), self.traits)
        leaves = np.isin(sorted(self.points), flat)[self.evaluator.layout.sites]
        # The share must not depend on a site without a proper prior, so far values of it are tried.
        shares = []
        for shift in (-3.0, 3.0) if flat else (0.0,):
            point = nulls.by_site(self.evaluator, self.sample[:1] + shift * leaves)
            held = {x: y[0] for x, y in point.items() if x in flat or x not in needed}
            shares.append(self._prior_share_given(test, held))
        if flat and abs((gap := shares[0].plus(shares[1], -1)).value) > 5 * gap.stderr:
            nulls.refuse_improper(flat, self.traits)
        return shares[0]

    def region(self, test: Test, region: Region) -> tuple[_Term, bool]:
        """Z·P(region | data) / P(region), and whether it has the whole model's Z as a factor."""
        region.contains(self.sample)
        nulls.refuse_improper(sorted(region.asked), self.traits)
        whole = _Term.of(self.whole)
        spent = self.evaluator.spent
        stderr = self.method.target_stderr
        share = None
        with self.evaluator.within(1.0):
            share = self.draw and count_share(
                self.draw, region, stderr, self.price, self.evaluator.dim
            )
        if share:
            mass = whole.plus(_Term(*share, self.evaluator.spent - spent - whole.spent))
        else:
            known = _Term(
                0, self.traits.constant_stderr, 0, whole.code & _OF_THE_MODEL, self.traits.notes
            )
            mass = self._within(self.evaluator, region, self.sample).plus(known)
        return mass.plus(self.prior_share(test, region), -1), bool(share)

    def evidence(self, term: _Term) -> Evidence:
        value = np.asarray(term.value, self.source.layout.dtype)
        return Evidence(
            value, stderr=np.hypot(term.stderr, rounding_error(abs(value))).astype(value.dtype),
            num_evaluations=count(term.spent), status=Status(np.asarray(term.code, np.int32)),
            notes=term.notes,
        )  # fmt: skip


def _check(hypotheses: object) -> None:
    if not isinstance(hypotheses, Mapping) or not all(
        x is None or isinstance(x, Mapping) or callable(x) for x in hypotheses.values()
    ):
        raise TypeError(
            'hypotheses takes a dict by name, such as {"none": {"effect": 0.0}, "any": None, '
            '"positive": lambda sites: sites["effect"] > 0}.'
        )
    if len(hypotheses) < 2:
        raise ValueError("Give at least two hypotheses. None stands for the model as it is.")


@lenient
def hypotheses(
    key: PRNGKeyArray,
    target: TargetLike,
    hypotheses: Mapping[str, Hypothesis],
    draws: DrawsLike = None,
    *,
    prior: Mapping[str, float] | Sequence[float] | None = None,
    method: Auto | None = None,
) -> Comparison:
    """Compare point nulls, and one-sided, interval and order hypotheses, within one model.

    A null is the model with constants in the place of some sites, and it is integrated as such. A
    region R has the prior cut to R and rescaled, so Z_R = Z·P(R | data) / P(R). No draw need lie
    near either. It runs outside `jit`.

    Args:
        key: A JAX random key.
        target: From NumPyro, from PyMC, or from a dict of priors.
        hypotheses: By name. None is the model as it is. A dict holds sites at values, as
            `{"effect": 0.0}` does, or entries, as `{"beta[1]": 0.0}` or an array with NaN for the
            free ones does. A function gets the sites by name, deterministic ones included, and
            says whether that point is in a region.
        draws: Draws from the whole model, in any form that `evidence` takes; or None.
        prior: The hypotheses' prior probabilities, by name or in order. By default they are equal.
        method: An `Auto`, whose error and limits hold for each integral.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxnc import Target
        >>> target = Target.from_prior({"mean": dist.Normal()}, lambda x: -((x["mean"] - 1) ** 2))
        >>> asked = {"zero": {"mean": 0.0}, "positive": lambda sites: sites["mean"] > 0}
        >>> result = hypotheses(jax.random.key(0), target, asked)
        >>> round(float(result.log_bayes_factor("positive", "zero").log_ratio), 1)
        0.7
    """
    check_key(key)
    _check(hypotheses)
    method = Auto() if method is None else method
    check_method(method, Auto, "hypotheses", "Auto")
    prior_weights(prior, tuple(hypotheses))
    if not outside_transformations() or is_traced(key, target, draws):
        raise ValueError(
            "hypotheses looks at values, so it cannot run inside jit, vmap or replicate. For a "
            "batch, write each hypothesis as a model, and use Auto().plan."
        )
    with surface_host_errors(), np.errstate(all="ignore"):
        model = normalised(as_target(target).model)
        nulls.parents_in(model)
        study = _Study(model, read_source(key, model, Given(draws)), method)
        asked: dict[str, nulls.Held | Region | None] = {}
        for name, given in hypotheses.items():
            if callable(given):
                asked[name] = Region(study.sites, study.source.layout, given)
            else:
                asked[name] = nulls.read_held(given or {}, model.example()) or None
            about = asked[name]
            nulls.refuse_improper(
                sorted(about.asked if isinstance(about, Region) else about or ()), study.traits
            )
        study.fit()
        results = {}
        shared = []
        for name, about in asked.items():
            if isinstance(about, Region):
                with forgiving():
                    term, has_z = study.region(hypotheses[name], about)  # type: ignore[arg-type]
                results[name] = study.evidence(term)
            else:
                results[name] = study.null(about) if about else study.whole
                has_z = not about
            shared.append(has_z * np.asarray(study.whole.stderr))
    comparison = side_by_side(results, prior, np.array(shared))
    warn_if_unreliable(dataclasses.replace(comparison, diagnostics=study.whole.diagnostics))
    return comparison
