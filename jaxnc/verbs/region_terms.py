"""The two factors of a region's evidence: its posterior mass, and its share of the prior."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnc.auto.annealing.estimate import NAME as ANNEALING
from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import estimate_by_planner, generator_from, host_key
from jaxnc.auto.planner.drawing import even_positions, weighted_draws
from jaxnc.auto.planner.search import far_positions
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence
from jaxnc.core.status import Flag, Status, rounding_error
from jaxnc.core.types import Point, Rows
from jaxnc.draws.source import Source
from jaxnc.intake.normalising import normalised
from jaxnc.numerics.arrays import namespace
from jaxnc.regions.region import Region, Test, verdict_of
from jaxnc.regions.restricted import Restricted
from jaxnc.regions.shares import FEWEST_INSIDE, Share, count_share, from_prior
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.runtime.control import is_traced, outside_transformations
from jaxnc.runtime.host_errors import forgiving
from jaxnc.runtime.programs import Program
from jaxnc.targets.functions import with_usable_arguments
from jaxnc.targets.models import Model
from jaxnc.targets.wrapped import PriorAlone
from jaxnc.verbs import nulls
from jaxnc.verbs.running import estimate_from, run_planner

# Draws of the whole posterior, from which walkers enter a rare region.
_NUM_STARTS = 1024
_NUM_FAR_POINTS = 1024
_OF_THE_MODEL = int(Flag.CONDITIONAL | Flag.UNKNOWN_CONSTANT | Flag.ROUNDING)
# Drawing from a prior and testing the draw take about so many nanoseconds for each coordinate.
_EFFORT_OF_A_DRAW = 300
# Neighbouring draws may depend on each other, so a share's error comes from so many stretches.
_NUM_STRETCHES = 64


def times(result: Evidence, factor: Evidence, power: int = 1) -> Evidence:
    """The product with an independent factor, or with its inverse."""
    xp = namespace(result.log_z, factor.log_z)
    log_z = (result.log_z + power * factor.log_z).astype(result.log_z.dtype)
    return dataclasses.replace(
        result,
        log_z=log_z,
        stderr=xp.hypot(result.stderr, factor.stderr).astype(log_z.dtype),
        num_evaluations=result.num_evaluations + factor.num_evaluations,
        status=result.status | Status(factor.status.code & ~_OF_THE_MODEL),
    )


def _as_factor(share: Share, spent: int = 0) -> Evidence:
    stderr = np.hypot(share.stderr, rounding_error(np.float32(abs(share.log_share))))
    return Evidence(
        np.asarray(share.log_share), stderr=stderr, num_evaluations=spent, status=Status.of()
    )


@compiled_roughly
def _share_of(log_weights: Array, inside: Array) -> Evidence:
    """The share of a weighted sample that lies inside, as a factor."""
    weights = jax.nn.softmax(log_weights)
    share = jnp.sum(weights, where=inside)
    stretches = np.arange(len(weights)) * _NUM_STRETCHES // len(weights)
    sums = jax.ops.segment_sum(weights * (inside / share - 1), stretches, _NUM_STRETCHES)
    # One more draw might have fallen on the other side.
    error = jnp.sqrt(jnp.sum(sums**2) + (weights.max() / share) ** 2)
    status = Status.of({Flag.LARGE_ERROR: ~(error**2 * FEWEST_INSIDE < 1)})
    return Evidence(jnp.log(share), stderr=error, num_evaluations=0, status=status)


def sites_of(model: Model, source_free: Point, held: nulls.Held) -> Program:
    """The program from an unconstrained point to all sites, deterministic ones included."""
    trace = lambda x: Program.trace(lambda free: held | x.sites_at(free), source_free)
    return with_usable_arguments(trace, model)


def _integral(model: Evaluator, method: Auto, rng: np.random.Generator, start: Rows) -> Evidence:
    order = method._order(None)._replace(reviews=False)
    # The planner takes its random numbers from any array of integers.
    return estimate_by_planner(host_key(rng), model, start, order, False).result


def _within(
    whole: Evaluator, region: Region, sample: Rows, method: Auto, rng: np.random.Generator
) -> Evidence:
    """The integral over the region, by the planner."""
    restricted = Restricted(whole, region, sample)
    start = restricted.start_inside(rng)
    if start is None:
        raise ValueError(
            "No point passes one of the hypotheses, so its region seems empty. If it is only "
            "small, write it with < and >, joined by & and |, which show the way into it. To "
            "set a site equal to a value, give a dict."
        )
    return _integral(restricted, method, rng, start)


class Posterior:
    """The whole model with its estimate by the planner, from which each hypothesis starts."""

    def __init__(self, source: Source, method: Auto) -> None:
        evaluator = method._evaluator(*source[1:3], source)
        if evaluator is None:
            raise ValueError(
                "hypotheses needs the default's planner: continuous sites, no sampler=, and room "
                "in max_evaluations. Give Auto at most a target_stderr."
            )
        self.evaluator = evaluator
        self.method = method
        self.rng = generator_from(source.key)
        source = source._replace(key=host_key(self.rng))
        whole, sample, self._attempt = run_planner(
            source, method, evaluator, True, num_draws=_NUM_STARTS
        )
        assert sample is not None
        self.whole: Evidence = jax.device_get(whole)
        self.sample: Rows = self.rng.permutation(even_positions(sample, self.rng))
        self._annealed = sample if self.whole.method == ANNEALING else None
        self._effort = evaluator.spent * evaluator.effort
        if not np.isfinite(self.sample).all():
            raise ValueError(f"The model itself has no evidence to start from.\n{whole}")

    def _counted(self, region: Region) -> Evidence | None:
        """P(region | data), unless the region is too rare to be worth counting."""
        if self._annealed is not None:
            inside = region.contains(np.asarray(self._annealed.positions, float))
            return jax.device_get(_share_of(self._annealed.log_weights, inside))
        assert self._attempt is not None
        model = self.evaluator
        spent = model.spent
        draw = functools.partial(weighted_draws, self._attempt)
        # A finer share would be lost in the error of Z, and the planner would cost as much again.
        stderr = max(self.method.target_stderr, float(self.whole.stderr))
        share = None
        with model.within(1.0):
            effort = self._attempt.loop.integrand.price[1]
            share = count_share(draw, region, stderr, effort, model.dim, 3 * self._effort)
        return share and _as_factor(share, model.spent - spent)

    def mass_within(self, region: Region) -> tuple[Evidence, bool]:
        """Z·P(region | data), and whether it has the whole model's estimate as a factor."""
        model = self.evaluator
        whole = dataclasses.replace(self.whole, num_evaluations=0)
        share = self._counted(region)
        if share and share.ok:
            return times(whole, share), True
        of_the_model = dataclasses.replace(
            whole,
            log_z=np.zeros_like(whole.log_z),
            stderr=np.asarray(model.model.traits.constant_stderr),
            status=Status(whole.status.code & _OF_THE_MODEL),
        )
        inside = _within(model, region, self.sample, self.method, self.rng)
        return times(of_the_model, inside), False


def mass_within(
    test: Test, stderr: float, method: EvidenceMethod, sources: Sequence[Source], sites: Program
) -> Evidence:
    """The same for a member of a batch, from the draws behind its estimate."""
    source = sources[0]
    if type(method) is Auto and outside_transformations():
        with forgiving(), np.errstate(all="ignore"):
            return Posterior(source, method).mass_within(Region(sites, source.layout, test))[0]
    result, density, sample = estimate_from(source, method, True, math.ceil(stderr**-2))
    assert sample is not None

    def is_inside(position: Array) -> Array:
        return verdict_of(test, sites.inline(source.layout.unravel(position), quiet=True), set())

    inside = density.map(is_inside, sample.positions)
    return times(result, _share_of(sample.log_weights, inside))


def _prior_of(model: Model, test: Test, held: nulls.Held) -> tuple[Evaluator, Region]:
    """Both without the data, which may be traced."""
    traced, layout = PriorAlone(model).trace_at(None)
    sites = sites_of(model, layout.free, held)
    if is_traced(sites):
        asked = set[str]()
        jax.eval_shape(lambda x: verdict_of(test, x, asked), sites.results)
        sites = Program.trace(lambda x: {n: sites.inline(x)[n] for n in asked}, layout.free)
    if is_traced(traced, sites):
        raise ValueError(
            "The prior share of a region is found once, so neither the prior nor the sites that "
            "its test reads may depend on traced values. Write the hypothesis as a model."
        )
    with jax.core.eval_context():
        return Evaluator(traced, layout), Region(sites, layout, test)


def _counted(
    prior: Evaluator, region: Region, method: Auto, rng: np.random.Generator
) -> Evidence | None:
    if prior.model.sample is None:
        return None
    each = _EFFORT_OF_A_DRAW * prior.dim
    share = count_share(from_prior(prior, rng), region, method.target_stderr / 2, each, prior.dim)
    return share and _as_factor(share)


def _share_given(
    model: Model, test: Test, held: nulls.Held, method: Auto, rng: np.random.Generator
) -> Evidence:
    model = normalised(model.holding(held, ())) if held else model
    prior, region = _prior_of(model, test, held)
    with jax.core.eval_context():
        share = _counted(prior, region, method, rng)
        if share:
            return share
        far = far_positions(prior, prior.start(), _NUM_FAR_POINTS, rng)
        share = _within(prior, region, far, method, rng)
        return (
            share
            if model.traits.has_prior
            else times(share, _integral(prior, method, rng, None), -1)
        )


def prior_share(model: Model, test: Test, method: Auto, rng: np.random.Generator) -> Evidence:
    """Only the sites that the test reads matter, and those above them. Others are held."""
    prior, region = _prior_of(model, test, {})
    traits = model.traits
    with jax.core.eval_context():
        region.contains(far_positions(prior, prior.start(), 64, rng))
        nulls.refuse_improper(sorted(region.asked), traits)
        share = _counted(prior, region, method, rng)
        if share:
            return share
        start = prior.start()[None]
        names = sorted(prior.layout.free)
        latents = region.latents
    needed = nulls.related(nulls.parents_in(model), latents)
    flat = sorted(x for x in needed if nulls.is_improper(x, traits))
    nulls.refuse_improper(flat if needed <= set(flat) else (), traits)
    is_flat = np.isin(names, flat)[prior.layout.sites]
    # The share must not depend on a site without a proper prior, so far values of it are tried.
    shares = []
    for shift in (-3.0, 3.0) if flat else (0.0,):
        with jax.core.eval_context():
            point = nulls.by_site(prior, start + shift * is_flat)
        held = {x: y[0] for x, y in point.items() if x in flat or x not in needed}
        shares.append(_share_given(model, test, held, method, rng))
    gap = times(shares[0], shares[-1], -1)
    if abs(gap.log_z) > 5 * gap.stderr:
        nulls.refuse_improper(flat, traits)
    return shares[0]
