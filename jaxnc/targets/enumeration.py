"""Summing a NumPyro model over its discrete latent sites.

NumPyro's enumeration is fast, but gives each such site an axis of values, which not every model
was written for. So it is tested against the model as it is; and if it fails, the model is run for
each combination of values.
"""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from jaxnc.core.types import AnyArray, Point
from jaxnc.runtime.extras import require
from jaxnc.runtime.programs import Program, inputs_read
from jaxnc.targets.bounds import bounded
from jaxnc.targets.charts import Chart, family_of
from jaxnc.targets.sites import (
    NumPyroFunction,
    Site,
    Sites,
    Trace,
    at_step,
    log_probs,
    nth_value,
    run_with,
)

MOST_LISTED = 4096
# To run the model this often costs less than to test its enumeration.
_ALWAYS_LISTED = 4
_LISTED_AT_ONCE = 64
# NumPyro's prefix for the first steps of a `scan` that it sums over.
_EARLIER = "_PREV_"
# In the test it stands for a term that is not finite, which would hide all the others.
_STAND_IN = -30.0


def _finite_terms(terms: Array) -> Array:
    return jnp.where(jnp.isfinite(terms), terms, _STAND_IN)


def _log_prob_in_the_test(fn: Distribution, rank: Array | None, value: Array) -> Array:
    terms = _finite_terms(fn.log_prob(value))
    if rank is None:
        return terms
    chosen = family_of(fn).enumerate_support(expand=False).ravel()[rank]
    return terms + jnp.where(value == chosen, 0, -jnp.inf)


class _Terms(Messenger):
    """Keeps each site within its bounds, and leaves out the terms of some.

    With `ranks`, each discrete site has all its mass on the values at those places.
    """

    def __init__(
        self, fn: NumPyroFunction, without: Collection[str], ranks: Mapping[str, Array] | None
    ) -> None:
        self.without = without
        self.ranks = ranks
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        name = msg["name"].replace(_EARLIER, "")
        fn = msg["fn"] = bounded(msg["fn"])
        if name in self.without:
            msg["fn"] = fn.mask(False)
        if self.ranks is not None:
            msg["fn"] = copy.copy(fn)
            msg["fn"].log_prob = functools.partial(_log_prob_in_the_test, fn, self.ranks.get(name))


def _enumerated(terms: _Terms, sites: Sites, point: Point) -> tuple[Scalar, Trace]:
    from numpyro.contrib.funsor import config_enumerate, enum, log_density

    # The axis just left of the plates stays free for the steps of a `scan`.
    enumerated = enum(config_enumerate(terms), -sites.plate_depth - 2)
    return log_density(handlers.seed(enumerated, 0), (), {}, point)


def _run_at(model: NumPyroFunction, point: Point, ranks: Mapping[str, Array]) -> Trace:
    """The sample sites of a plain run, with each discrete value given by its place."""

    def visit(site: Site, chart: Chart) -> tuple[Array, None]:
        name = site["name"]
        if name in ranks:
            return nth_value(chart, at_step(ranks[name], site, len(chart.cells))), None
        return at_step(point[name], site, len(chart.shape)), None

    return {name: x for name, x in run_with(model, visit).items() if x["type"] == "sample"}


def _listed(model: NumPyroFunction, sites: Sites, point: Point, without: Collection[str]) -> Scalar:
    sizes = [math.prod(x.cells) for x in sites.discrete]
    counts = np.repeat([x.num_values or 0 for x in sites.discrete], sizes)
    rows = np.array(list(itertools.product(*map(range, counts))), np.int32)
    columns = np.split(rows, np.cumsum(sizes)[:-1], axis=1)
    combinations = {
        latent.name: own.reshape(len(rows), *latent.cells)
        for latent, own in zip(sites.discrete, columns, strict=True)
    }

    def log_density(ranks: Mapping[str, AnyArray]) -> ArrayLike:
        trace = _run_at(model, point, ranks)
        return sum(jnp.sum(log_probs(trace[name])) for name in trace if name not in without)

    if len(rows) <= _LISTED_AT_ONCE:
        return jax.nn.logsumexp(jax.vmap(log_density)(combinations))
    return jax.nn.logsumexp(jax.lax.map(log_density, combinations, batch_size=_LISTED_AT_ONCE))


def summed_log_density(
    model: NumPyroFunction, sites: Sites, point: Point, without: Collection[str] = ()
) -> Scalar:
    """The log density at the continuous `point`, leaving out the terms of the sites `without`."""
    if sites.is_listed:
        return _listed(model, sites, point, without)
    return _enumerated(_Terms(model, without, None), sites, point)[0]


def _refuse_support(name: str) -> ValueError:
    return ValueError(
        f"The support of {name!r} depends on a discrete site that is summed out. Sample it on a "
        "fixed support, and shift or scale it in the model."
    )


def _entangled_in(trace: Trace, sites: Sites) -> frozenset[str]:
    """From an enumerated run, the continuous sites whose priors depend on a discrete one."""
    discrete = {latent.name for latent in sites.discrete}
    continuous = {latent.name for latent in sites.continuous}
    found = set()
    for full_name, site in trace.items():
        if site["type"] != "sample":
            continue
        name = full_name.replace(_EARLIER, "")
        axes = site["infer"]["dim_to_name"]
        is_scanned = name == full_name and _EARLIER + name in trace
        if is_scanned and axes and not any(x.startswith("_time") for x in axes.values()):
            raise ValueError(
                f"NumPyro takes the steps of the scanned site {name!r} for the values of a "
                "discrete site. Write the scan as a Python loop, or sample that site after it."
            )
        summed = [axis for axis, label in axes.items() if label.replace(_EARLIER, "") in discrete]
        if name not in continuous or not summed:
            continue
        extra = site["fn"].event_dim
        for bound in map(jnp.shape, jax.tree.leaves(family_of(site["fn"]).support)):
            if any(len(bound) >= extra - axis and bound[axis - extra] > 1 for axis in summed):
                raise _refuse_support(name)
        found.add(name)
    return frozenset(found)


def _for_enumerating(model: NumPyroFunction, sites: Sites) -> Sites:
    """Raises unless the sum over a single combination of values is the model's density there."""
    if sites.unplated:
        raise ValueError(f"{sites.unplated} Put it inside numpyro.plate.")
    # Any values that are not special will do, so these need not follow the user's key.
    generator = np.random.default_rng(0)
    ranks: dict[str, AnyArray] = {
        x.name: generator.integers(x.num_values or 0, size=x.cells[x.is_scanned :])
        for x in sites.discrete
    }
    free = {x.name: generator.normal(size=x.free_shape) / 2 for x in sites.continuous}
    entangled = set[str]()

    def visit(site: Site, chart: Chart) -> tuple[Array, None]:
        if site["name"] in ranks:
            return nth_value(chart, ranks[site["name"]]), None
        return chart.value_at(at_step(free[site["name"]], site, len(chart.free_shape))), None

    def both_ways() -> tuple[ArrayLike, Scalar]:
        trace = run_with(model, visit)
        plain = [
            _finite_terms(log_probs(x | {"scale": None}))
            * (1 if x["scale"] is None else x["scale"])
            for x in trace.values()
            if x["type"] == "sample"
        ]
        point = {name: trace[name]["value"] for name in free}
        summed, enumerated = _enumerated(_Terms(model, (), ranks), sites, point)
        entangled.update(_entangled_in(enumerated, sites))
        return sum(map(jnp.sum, plain)), summed

    plain, summed = Program.trace(both_ways).with_stand_ins()
    if not abs(summed - plain) <= 100 * np.finfo(plain.dtype).eps * (100 + abs(plain)):
        raise ValueError(
            "NumPyro's enumeration changes the model's density. It adds axes on the left, so sum "
            "and index along the last axes only, and let no cell of a plate read another."
        )
    return dataclasses.replace(sites, entangled=frozenset(entangled))


def _for_listing(model: NumPyroFunction, sites: Sites) -> Sites:
    def priors(ranks: Mapping[str, Array]) -> dict[str, object]:
        trace = _run_at(model, {x.name: jnp.ones(x.shape) for x in sites.continuous}, ranks)
        found = {x.name: trace[x.name]["fn"] for x in sites.continuous}
        supports = {f"{x.name} support": family_of(found[x.name]).support for x in sites.continuous}
        return {name: jax.tree.leaves(x) for name, x in (found | supports).items()}

    read = inputs_read(priors, {x.name: np.zeros(x.cells, np.int32) for x in sites.discrete})
    for latent in sites.continuous:
        if read[f"{latent.name} support"]:
            raise _refuse_support(latent.name)
    entangled = frozenset(x.name for x in sites.continuous if read[x.name])
    return dataclasses.replace(sites, is_listed=True, entangled=entangled)


def with_a_way_to_sum(model: NumPyroFunction, sites: Sites) -> Sites:
    """The sites, with how the discrete ones are summed out, and what depends on them."""
    if not sites.discrete:
        return sites
    log_count = sum(math.prod(x.cells) * math.log2(x.num_values or 1) for x in sites.discrete)
    has_scan = any(x.is_scanned for x in sites.continuous)
    if log_count <= math.log2(_ALWAYS_LISTED) and not has_scan:
        return _for_listing(model, sites)
    if not sites.unplated:
        require("funsor", "discrete")
    try:
        return _for_enumerating(model, sites)
    except Exception as error:  # A model that does not broadcast can fail in any way.
        if log_count <= math.log2(MOST_LISTED):
            return _for_listing(model, sites)
        raise ValueError(
            f"The discrete sites {[x.name for x in sites.discrete]} have more than {MOST_LISTED:,} "
            f"combinations of values, so they must be enumerated, and that fails: "
            f"{error or type(error).__name__} Or sum them out in the model."
        ) from error
