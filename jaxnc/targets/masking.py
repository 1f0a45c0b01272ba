"""Leaving some observations out of a NumPyro model that was written without a mask."""

from collections.abc import Mapping

import numpyro.distributions as dist
from jaxtyping import ArrayLike
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from jaxnc.targets.charts import family_of
from jaxnc.targets.sites import NumPyroFunction, Site


def _masked(fn: Distribution, kept: ArrayLike) -> Distribution:
    """The mask goes inside `.to_event()`, so that it can tell the entries of one event apart."""
    if kept is False or fn.event_dim == family_of(fn).event_dim:
        return fn.mask(kept)
    inner = _masked(fn.base_dist, kept)
    if isinstance(fn, dist.Independent):
        return inner.to_event(fn.reinterpreted_batch_ndims)
    return inner.mask(fn._mask) if isinstance(fn, dist.MaskedDistribution) else inner


class Masked(Messenger):
    """Keeps only some terms of the named sites. It sees those of a `scan` with all their steps."""

    def __init__(self, fn: NumPyroFunction, kept: Mapping[str, ArrayLike]) -> None:
        self.kept = kept
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self.kept:
            msg["fn"] = _masked(msg["fn"], self.kept[msg["name"]])


def run_masked(model: NumPyroFunction, kept: Mapping[str, ArrayLike]) -> None:
    """Run the model with those terms alone."""
    Masked(model, kept)()
