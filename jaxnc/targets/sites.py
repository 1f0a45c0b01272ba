"""Running a NumPyro model with chosen values, and what one such run shows about it."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpyro import handlers

from jaxnc.core.types import AnyArray, Record
from jaxnc.targets.bounds import bounded
from jaxnc.targets.charts import Chart, chart_of, family_of, is_improper, is_masked
from jaxnc.targets.constants import density_in_words, has_atoms, is_unchecked, support_in_words

Site: TypeAlias = Record
Trace: TypeAlias = dict[str, Site]
NumPyroFunction: TypeAlias = Callable[[], object]
# Gives a latent site its value and a record, which `record_of` finds in the trace.
Visit: TypeAlias = Callable[[Site, Chart], tuple[Array, PyTree]]


def is_latent(site: Site) -> bool:
    """Whether a site is sampled and not observed."""
    return site["type"] == "sample" and not site["is_observed"]


def chart_at(site: Site) -> Chart:
    """The chart of a latent site's distribution."""
    return chart_of(site["fn"], site["kwargs"].get("sample_shape") or ())


def at_step(values: AnyArray, site: Site, ndim: int) -> Array:
    """The part of a site's `values` for the present step of a `scan`, if it is in one."""
    step = site["infer"].get("_scan_current_index")
    return values if step is None or jnp.ndim(values) == ndim else jnp.asarray(values)[step]


def run_with(model: NumPyroFunction, visit: Visit, key: PRNGKeyArray | int = 0) -> Trace:
    """The trace of a run in which `visit` gives every latent site its value."""

    def substitute(site: Site) -> Array | None:
        if not is_latent(site):
            return None
        # Inside `scan`, this entry is one of the few that NumPyro stacks over the steps.
        value, record = visit(site, chart_at(site))
        site["intermediates"] = record, site["infer"].get("_scan_current_index")
        # The model may index it by a traced value, which a NumPy array would refuse.
        return jnp.asarray(value)

    substituted = handlers.substitute(handlers.seed(model, key), substitute_fn=substitute)
    return handlers.trace(substituted).get_trace()


def record_of(site: Site) -> PyTree:
    """What `visit` recorded; within a `scan`, with a leading axis of steps."""
    record, steps = site["intermediates"]
    # A scan in reverse stacks its last step first, but NumPyro substitutes in the order of steps.
    in_order = lambda x: jnp.where(steps[0] > steps[-1], x[::-1], x)
    return record if steps is None or jnp.ndim(steps) != 1 else jax.tree.map(in_order, record)


def nth_value(chart: Chart, index: AnyArray = 0) -> Array:
    """A discrete site's value, by its place in the support."""
    values = jnp.asarray(chart.family.enumerate_support(expand=False))
    values = values.reshape(len(values), *chart.family.event_shape)
    return values[jnp.broadcast_to(index, chart.cells) % len(values)]


def log_probs(site: Site) -> Array:
    """A site's terms of the log density, masked and scaled."""
    terms = bounded(site["fn"]).log_prob(site["value"])
    return terms if site["scale"] is None else site["scale"] * terms


@dataclasses.dataclass(frozen=True)
class Latent:
    """A latent site. Its shapes include the steps of any `scan`.

    Attributes:
        cells: The leading axes of `shape` and `free_shape`, over which it is independent or masked.
        num_values: The size of a discrete site's support; None for a continuous one.
        from_obs_mask: Whether NumPyro made it, for the cells that `obs_mask` marks as missing.
        support: In words. So is the `density`, if it is improper, masked or scaled.
    """

    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    cells: tuple[int, ...]
    num_values: int | None
    masked: bool
    improper: bool
    scaled: bool
    from_obs_mask: bool
    has_atoms: bool
    unchecked: bool
    is_scanned: bool
    support: str
    density: str


@dataclasses.dataclass(frozen=True)
class Sites:
    """The structure of a model.

    Attributes:
        unplated: What keeps the discrete sites from being enumerated, if the plates show that.
        is_listed: Whether they are summed out by a run for each combination of their values.
        entangled: The continuous sites whose priors depend on a discrete one.
    """

    continuous: tuple[Latent, ...]
    discrete: tuple[Latent, ...]
    params: tuple[str, ...]
    plate_depth: int
    factors: tuple[str, ...]
    observed: tuple[str, ...]
    unplated: str | None = None
    is_listed: bool = False
    entangled: frozenset[str] = frozenset()


def feasible(site: Site, chart: Chart) -> tuple[Array, PyTree]:
    """A visit that gives each site some value, and records its shapes."""
    name = site["name"]
    family = chart.family
    if chart.support.is_discrete:
        if not family.has_enumerate_support:
            raise ValueError(
                f"The discrete site {name!r} has no finite support to sum over. Marginalise it in "
                "the model, or use Target.from_prior with a move of your own."
            )
        blank = jnp.zeros(chart.cells)
        return nth_value(chart), (blank, blank, jnp.zeros(len(family.enumerate_support(False))))
    if name.endswith("_unwrapped") and (is_improper(site["fn"]) or is_masked(site["fn"])):
        raise ValueError(
            f"The site {name!r} comes from CircularReparam, whose density repeats for ever and "
            "has no evidence. Pass the model without that reparameterisation."
        )
    free = jnp.zeros(chart.free_shape)
    return chart.value_at(free), (free, jnp.zeros(chart.cells), None)


def _latent(name: str, trace: Trace, is_scanned: bool) -> Latent:
    site = trace[name]
    stem = name.removesuffix("_unobserved")
    free, cells, support = record_of(site)
    prior = site["fn"]
    lacks_a_constant = is_masked(prior) or is_improper(prior) or site["scale"] is not None
    return Latent(
        name,
        jnp.shape(site["value"]),
        free.shape,
        cells.shape,
        None if support is None else support.shape[-1],
        is_masked(site["fn"]),
        is_improper(site["fn"]),
        site["scale"] is not None,
        stem != name and f"{stem}_observed" in trace,
        has_atoms(site["fn"]),
        is_unchecked(site["fn"]),
        is_scanned,
        support_in_words(prior) if lacks_a_constant else "",
        density_in_words(prior, site["scale"]) if lacks_a_constant else "",
    )


def _lacking_plate(name: str, site: Site, in_scan: bool) -> str | None:
    """Enumeration takes an axis outside every plate for the values of some discrete site."""
    value_axes = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
    shape = jnp.broadcast_shapes(value_axes, site["fn"].batch_shape)
    shape = shape[1:] if in_scan else shape
    declared = {frame.dim for frame in site["cond_indep_stack"]}
    for axis in range(-len(shape), 0):
        if shape[axis] > 1 and axis not in declared:
            kind = "factor" if isinstance(site["fn"], dist.Unit) else "site"
            return f"Axis {axis} of the {kind} {name!r} is in no plate."
    if is_latent(site) and site["fn"].event_dim and family_of(site["fn"]).support.is_discrete:
        return f"The entries of {name!r} are one event."
    return None


def read_sites(model: NumPyroFunction) -> Sites:
    """Run the model on shapes alone. Raise if it has no evidence that can be computed."""
    found = []
    scanned = set()

    def note_scans(site: Site) -> None:
        if "_scan_current_index" in (site.get("infer") or {}):
            scanned.add(site["name"])

    def inspect() -> None:
        trace = run_with(handlers.substitute(model, substitute_fn=note_scans), feasible)
        samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
        for name, site in trace.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"The plate {name!r} is subsampled, so the model's density is random and has "
                    "no evidence. Remove subsample_size."
                )
        latents = [
            _latent(x, trace, x in scanned) for x, site in samples.items() if is_latent(site)
        ]
        discrete = tuple(latent for latent in latents if latent.num_values)
        faults = (_lacking_plate(x, samples[x], x in scanned) for x in samples if discrete)
        frames = [frame for site in samples.values() for frame in site["cond_indep_stack"]]
        found.append(
            Sites(
                tuple(latent for latent in latents if not latent.num_values),
                discrete,
                tuple(name for name, site in trace.items() if site["type"] == "param"),
                max((-frame.dim for frame in frames), default=0),
                tuple(
                    x for x, site in samples.items() if isinstance(family_of(site["fn"]), dist.Unit)
                ),
                tuple(name for name, site in samples.items() if site["is_observed"]),
                next(filter(None, faults), None),
            )
        )

    jax.eval_shape(inspect)
    return found[0]
