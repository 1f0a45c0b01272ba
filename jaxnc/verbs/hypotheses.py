"""Point nulls and regions within one model, side by side."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxnc.auto.batch.calls import Call, answer
from jaxnc.auto.method import Auto
from jaxnc.auto.plan import Plan
from jaxnc.auto.planner.call import generator_from, host_key
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import Evidence, warn_if_unreliable
from jaxnc.core.types import DrawsLike, Point, TargetLike
from jaxnc.draws.on_host import KnownDraws
from jaxnc.draws.source import Given, is_empty, read_source
from jaxnc.intake.normalising import normalised
from jaxnc.numerics.arrays import namespace
from jaxnc.numerics.random import check_key
from jaxnc.regions.region import Region, Test, sites_asked
from jaxnc.runtime.control import is_traced, outside_transformations, progress_bar
from jaxnc.runtime.host_errors import forgiving, surface_host_errors
from jaxnc.runtime.settings import lenient
from jaxnc.targets.discrete_regions import within
from jaxnc.targets.models import Model
from jaxnc.targets.numpyro_model import NumPyroModel
from jaxnc.targets.target import as_target
from jaxnc.verbs import nulls
from jaxnc.verbs.comparison import Comparison, prior_weights, side_by_side
from jaxnc.verbs.evidence import estimate_quietly
from jaxnc.verbs.refuted import estimate_or_zero, ruled_out
from jaxnc.verbs.region_terms import Posterior, mass_within, prior_share, sites_of, times
from jaxnc.verbs.rounding import with_enough_digits
from jaxnc.verbs.running import check_method, estimate_from, run_planner

Hypothesis: TypeAlias = Mapping[str, ArrayLike] | Test | None
_NUM_POINTS = 256


def _is_uncut(cuts: tuple[str, ...], test: Test, sites: Point) -> ArrayLike:
    """Whether a point passes the test, and no term of the model rules it out."""
    verdict = test(sites)
    for name in cuts:
        verdict &= namespace(sites[name]).isfinite(sites[name]).all()
    return verdict


class _Study:
    """The evidences of hypotheses, each by a call that a batch can take over."""

    def __init__(
        self, key: PRNGKeyArray, model: Model, draws: DrawsLike, method: Auto | Plan
    ) -> None:
        self.key = key
        self.model = model
        self.draws = draws
        self.method = method
        self.default = cast(Auto, method._default) if isinstance(method, Plan) else method
        self.source = read_source(key, model, Given(draws))
        # A traced key cannot seed the host, where the shares of the prior are found once for all.
        self.rng = np.random.default_rng(0) if is_traced(key) else generator_from(key).spawn(1)[0]
        self._num_calls = 0

    def _next_key(self) -> PRNGKeyArray:
        self._num_calls += 1
        return jax.random.fold_in(self.key, self._num_calls)

    def _evidence(self, model: Model, draws: DrawsLike = None) -> Evidence:
        return estimate_quietly(self._next_key(), model, Given(draws), self.method)

    @functools.cached_property
    def whole(self) -> Evidence:
        return self._evidence(self.model, self.draws)

    def _edges(self, held: nulls.Held) -> set[str]:
        """Supports seldom depend on the data, so ones stand in for any that are traced."""
        if not sum(self.source.layout.sizes):
            return set()
        stand_in = lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x
        with jax.core.eval_context():
            model = Evaluator(jax.tree.map(stand_in, self.source.model), self.source.layout)
            positions = 3 * self.rng.standard_normal((_NUM_POINTS, model.dim))
            return nulls.on_the_edge(held, model, nulls.by_site(model, positions))

    def _smaller(self, model: Model, edges: set[str], is_alike: bool) -> Evidence:
        if not (edges and is_alike):
            return self._evidence(model)
        return estimate_quietly(self._next_key(), model, Given(None), self.method, estimate_or_zero)

    def _mass_within(self, test: Test) -> tuple[Evidence, bool]:
        source = self.source._replace(key=self._next_key())
        sites = sites_of(self.model, source.layout.free, {})
        run = functools.partial(mass_within, test, self.default.target_stderr)
        return answer(Call(run, self.method, [source], (sites,))), False

    def _uncut_share(self, model: Model, test: Test) -> Evidence:
        uncut = functools.partial(_is_uncut, model.traits.cuts, test)
        return prior_share(model, uncut, self.default, self.rng)

    def _on_the_scale_of_the_whole(self, result: Evidence) -> Evidence:
        """A term that cuts the prior leaves it a mass below one, which all hypotheses share."""
        return times(result, self._mass_of_the_prior) if self.model.traits.cuts else result

    @functools.cached_property
    def _mass_of_the_prior(self) -> Evidence:
        return self._uncut_share(self.model, lambda _: np.True_)

    def null(self, held: nulls.Held) -> Evidence:
        self.model.holding(held, ()).current()  # It raises for entries that cannot be held.
        edges = self._edges(held)
        model, is_alike = nulls.null_model(self.model, held, edges)
        model = normalised(model)
        nulls.refuse_if_cut_off(model)
        result = self._smaller(model, edges, is_alike)
        if model.traits.cuts and not is_empty(model.example()):
            result = times(result, self._uncut_share(model, lambda _: np.True_), -1)
        return self._on_the_scale_of_the_whole(result)

    def region(self, test: Test) -> tuple[Evidence, bool]:
        """Z·P(region | data) / P(region), and whether it has the whole model's Z as a factor."""
        model = getattr(self.model, "whole", self.model)
        if isinstance(model, NumPyroModel) and model.summed_sites & sites_asked(
            test, model.named_sites
        ):
            mass = self._evidence(within(model, test, with_data=True))
            share = self._evidence(within(model, test, with_data=False))
            mass = dataclasses.replace(mass, notes=self.model.traits.notes)
            has_z = False
        else:
            share = self._uncut_share(self.model, test)
            mass, has_z = self._mass_within(test)
        return self._on_the_scale_of_the_whole(times(mass, share, -1)), has_z


class _StudyOnHost(_Study):
    """Outside `jit`, each hypothesis starts from what the planner learnt of the whole model."""

    @functools.cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self.source, self.default)

    @functools.cached_property
    def whole(self) -> Evidence:
        return self._posterior.whole

    @functools.cached_property
    def _points(self) -> nulls.Held:
        return nulls.by_site(self._posterior.evaluator, self._posterior.sample[:_NUM_POINTS])

    def _edges(self, held: nulls.Held) -> set[str]:
        return nulls.on_the_edge(held, self._posterior.evaluator, self._points)

    def _smaller(self, model: Model, edges: set[str], is_alike: bool) -> Evidence:
        key = host_key(self.rng)
        read = functools.partial(read_source, key, model, Given(None), None)
        source = read()
        smaller = sum(source.layout.sizes) and self.default._evaluator(*source[1:3], source)
        if not smaller:
            return with_enough_digits(lambda x: estimate_from(read(x), self.method, False)[0])
        start = None
        if is_alike:
            own = smaller.flatten({name: self._points[name] for name in source.layout.free})
            positions = smaller.unconstrain(own).mended.astype(float)
            values = smaller.values(positions)
            if np.isfinite(values).all():
                start = KnownDraws(positions[None], values[None])
        result, _, attempt = run_planner(source, self.default, smaller, False, start)
        if attempt is not None or not edges:
            return result
        if not is_alike or not np.all(values == -np.inf):
            raise ValueError(
                f"With {sorted(edges)} on the edge of the support, the model has no finite "
                "density. If that is a scale, write the sites below it as a location plus the "
                "scale times a standard variable."
            )
        # The data rule the null out, wherever the other sites lie.
        return dataclasses.replace(ruled_out(result, True), notes=model.traits.notes)

    def _mass_within(self, test: Test) -> tuple[Evidence, bool]:
        layout = self.source.layout
        return self._posterior.mass_within(
            Region(sites_of(self.model, layout.free, {}), layout, test)
        )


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
    method: Auto | Plan | None = None,
) -> Comparison:
    """Compare point nulls, and one-sided, interval and order hypotheses, within one model.

    A null is the model with constants in the place of some sites, and it is integrated as such. A
    region R has the prior cut to R and rescaled, so Z_R = Z·P(R | data) / P(R). No draw need lie
    near either. It also runs in `replicate`, `jit` and `vmap`.

    Args:
        key: A JAX random key.
        target: From NumPyro, from PyMC, or from a dict of priors.
        hypotheses: By name. None is the model as it is. A dict holds sites at values, as
            `{"effect": 0.0}` does, or entries, as `{"beta[1]": 0.0}` or an array with NaN for the
            free ones does. A function gets the sites by name, discrete and deterministic ones
            included, and says whether that point is in a region.
        draws: Draws from the whole model, in any form that `evidence` takes; or None.
        prior: The hypotheses' prior probabilities, by name or in order. By default they are equal.
        method: An `Auto`, whose error and limits hold for each integral. In your own `jit` it may
            be a plan, with a pilot for the model and for each null.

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
    check_method(method, Auto | Plan, "hypotheses", "Auto")
    prior_weights(prior, tuple(hypotheses))
    with surface_host_errors(), np.errstate(all="ignore"):
        model = normalised(as_target(target).model)
        nulls.parents_in(model)
        points = {
            name: nulls.read_held(given, model.holdable())
            for name, given in hypotheses.items()
            if given and not callable(given)
        }
        nulls.refuse_improper([site for held in points.values() for site in held], model.traits)
        is_known = outside_transformations() and not is_traced(key, target, draws)
        is_on_host = is_known and type(method) is Auto and not is_empty(model.example())
        study = (_StudyOnHost if is_on_host else _Study)(key, model, draws, method)
        results = {}
        has_z = dict.fromkeys(hypotheses, False)
        with progress_bar(len(hypotheses), "hypotheses") as advance, forgiving():
            for name, given in hypotheses.items():
                if callable(given):
                    results[name], has_z[name] = study.region(given)
                elif given:
                    results[name] = study.null(points[name])
                else:
                    results[name] = study.whole
                    has_z[name] = True
                advance(1)
    if not is_on_host:
        comparison = side_by_side(results, prior)
        warn_if_unreliable(comparison)
        return comparison
    comparison = side_by_side(results, prior, np.array([*has_z.values()]) * study.whole.stderr)
    warn_if_unreliable(dataclasses.replace(comparison, diagnostics=study.whole.diagnostics))
    return comparison
