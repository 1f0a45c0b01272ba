"""A NumPyro model with constants in the place of some sites, or of some of their entries."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from jaxnc.targets.bounds import is_impossible, unclamped_when_built
from jaxnc.targets.charts import family_of, is_masked, pad_axes
from jaxnc.targets.pinning import pin_for, pinned
from jaxnc.targets.sites import NumPyroFunction, Site, at_step, is_latent


def _typed(value: Array, prior: Distribution) -> Array:
    return value.astype(int) if family_of(prior).support.is_discrete else value


def _standard_form(prior: Distribution) -> tuple[Distribution, Callable[[Array], Array]] | None:
    """The standard member of a location and scale family, and the map from it to this member."""
    if is_masked(prior):
        return None
    family: Any = family_of(prior)
    kind = type(family)
    shifted = lambda z: family.loc + family.scale * z
    if kind in (dist.Normal, dist.Cauchy, dist.Laplace, dist.Logistic, dist.Gumbel):
        return kind(), shifted
    if kind is dist.StudentT:
        return kind(family.df), shifted
    if kind is dist.LogNormal:
        return dist.Normal(), lambda z: jnp.exp(shifted(z))
    if kind is dist.MultivariateNormal:
        return dist.Normal(), lambda z: family.loc + (family.scale_tril @ z[..., None])[..., 0]
    scaled = lambda z: pad_axes(family.scale, family.event_dim) * z
    if kind in (dist.HalfNormal, dist.HalfCauchy):
        return kind(), scaled
    if kind is dist.ZeroSumNormal:
        return kind(1.0, family.event_shape), scaled
    if kind is dist.GaussianRandomWalk:
        return kind(1.0, family.num_steps), scaled
    return None


class _Hold(Messenger):
    """A site that is held whole is gone. Any other keeps its prior, which integrates to one."""

    def __init__(
        self,
        fn: Callable[..., object],
        held: Mapping[str, np.ndarray],
        standardised: Collection[str],
        in_loop: bool = False,
    ) -> None:
        self.held = held
        self.standardised = standardised
        self.in_loop = in_loop
        self.maps: dict[str, Callable[[Array], Array]] = {}
        super().__init__(fn)

    def _is_new_latent(self, msg: Site) -> bool:
        return is_latent(msg) and not msg.get("_control_flow_done")

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":  # Its body is hidden from the handlers around it.
            inner = lambda x: _Hold(x, self.held, self.standardised, True) if callable(x) else x
            msg["args"] = tuple(map(inner, msg["args"]))
        if msg["type"] == "sample" and msg["is_observed"] and not msg.get("_control_flow_done"):
            refuted = is_impossible(family_of(msg["fn"]), msg["value"])
            # No distribution of counts has any mass there.
            msg["value"] = (
                msg["value"] if refuted is False else jnp.where(refuted, -1, msg["value"])
            )
        if not self._is_new_latent(msg):
            return
        name = msg["name"]
        prior = msg["fn"]
        if name in self.held and not (self.in_loop or np.isnan(self.held[name]).any()):
            for entry in msg.keys() - {"name", "cond_indep_stack"}:
                del msg[entry]
            # NumPyro would refuse a scale of zero that it can see, so it gets a traced one.
            msg.update(type="deterministic", value=_typed(pinned(0.0, self.held[name]), prior))
        elif name in self.standardised and (form := _standard_form(prior)):
            standard, self.maps[name] = form
            cells = prior.shape()[: len(prior.shape()) - standard.event_dim]
            msg["fn"] = standard.expand(cells).to_event(prior.event_dim - standard.event_dim)

    def postprocess_message(self, msg: Site) -> None:
        # The handlers around this one have seen the site's own value. Only the model sees this one.
        if not self._is_new_latent(msg):
            return
        name = msg["name"]
        if name in self.maps:
            msg["value"] = self.maps.pop(name)(msg["value"])
        if name in self.held:
            here = at_step(jnp.asarray(self.held[name]), msg, len(msg["fn"].shape()))
            pin = pin_for(name, msg["fn"], self.held[name])
            msg["value"] = _typed(pin(msg["value"], here), msg["fn"])


def run_holding(
    model: NumPyroFunction, held: Mapping[str, np.ndarray], standardised: Collection[str]
) -> None:
    """Run the model. See `Model.holding`."""
    with unclamped_when_built():
        _Hold(model, held, standardised)()
