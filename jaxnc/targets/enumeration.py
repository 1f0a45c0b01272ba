"""Summing a NumPyro model over its discrete latent sites."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jaxtyping import Scalar
from numpyro import handlers
from numpyro.primitives import Messenger

from jaxnc.core.types import Point
from jaxnc.runtime.extras import require
from jaxnc.targets.bounds import bounded
from jaxnc.targets.charts import family_of
from jaxnc.targets.sites import NumPyroFunction, Site, Sites, Trace

# NumPyro's prefix for the first steps of a `scan` that it sums over.
_EARLIER = "_PREV_"


class _Terms(Messenger):
    """Keeps each site within its bounds, and leaves out the terms of some."""

    def __init__(self, fn: NumPyroFunction, without: Collection[str]) -> None:
        self.without = without
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample":
            return
        msg["fn"] = bounded(msg["fn"])
        if msg["name"].replace(_EARLIER, "") in self.without:
            msg["fn"] = msg["fn"].mask(False)


def summed_log_density(
    model: NumPyroFunction, sites: Sites, point: Point, without: Collection[str] = ()
) -> tuple[Scalar, Trace]:
    """The log density at the continuous `point`, leaving out the terms of the sites `without`."""
    require("funsor", "discrete")
    from numpyro.contrib.funsor import config_enumerate, enum, log_density

    # The axis just left of the plates stays free for the steps of a `scan`.
    enumerated = enum(config_enumerate(_Terms(model, without)), -sites.plate_depth - 2)
    value, trace = log_density(handlers.seed(enumerated, 0), (), {}, point)
    for name, site in trace.items():
        if site["type"] != "sample" or _EARLIER + name not in trace or name.startswith(_EARLIER):
            continue
        labels = site["infer"]["dim_to_name"].values()
        if labels and not any(label.startswith("_time") for label in labels):
            raise ValueError(
                f"NumPyro takes the steps of the scanned site {name!r} for the values of a "
                "discrete site, so its sum would be wrong. Write the scan as a Python loop, or "
                "sample the discrete site after it."
            )
    return value, trace


def entangled_sites(model: NumPyroFunction, sites: Sites) -> frozenset[str]:
    """The continuous latent sites whose priors depend on a discrete one."""
    discrete = {latent.name for latent in sites.discrete}
    found = set()

    def inspect() -> None:
        point = {latent.name: jnp.ones(latent.shape) for latent in sites.continuous}
        for full_name, site in summed_log_density(model, sites, point)[1].items():
            name = full_name.replace(_EARLIER, "")
            if name not in point:
                continue
            axes = site["infer"]["dim_to_name"].items()
            summed = [axis for axis, label in axes if label.replace(_EARLIER, "") in discrete]
            family = family_of(site["fn"])
            extra = site["fn"].event_dim
            for bound in map(jnp.shape, jax.tree.leaves(family.support)):
                if any(len(bound) >= extra - axis and bound[axis - extra] > 1 for axis in summed):
                    raise ValueError(
                        f"The support of {name!r} depends on a discrete site that is summed out. "
                        "Sample it on a fixed support, and shift or scale it in the model."
                    )
            found.update([name] if summed else [])

    if discrete:
        jax.eval_shape(inspect)
    return frozenset(found)
