"""Warp-U and the plain mixture bridge: sections 3.4 and 5.3 of Wang and Meng."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.bridge.cross_fit import CrossFitBridge, WarpBridge
from jaxnc.bridge.gaussian_methods import affine_warp
from jaxnc.bridge.warps import ComposedWarp, LogRatios, MixtureWarp, Warp, proposal_log_ratios
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.proposals import EM, Mixture
from jaxnc.proposals.base import conform
from jaxnc.runtime.batching import spaced_rows
from jaxnc.runtime.options import check_choice, check_count, option, refuse_ignored

_DRAWS_PER_COMPONENT = 100
_FIT_DRAWS_PER_COMPONENT = 50
_MOST_COMPONENTS_BY_DEFAULT = 20


class MixtureFitBridge(CrossFitBridge):
    """The options of bridges that use a mixture. See `CrossFitBridge` for the others.

    Args:
        num_components: K. By default n/100 for n draws, and at most 20.
        num_fit: L, the draws that each fit uses. By default 50·K, and at most one fold.
        em: How the mixture is fitted.
        mixture: Your own mixture, in flat unconstrained space, in place of a fit.
    """

    num_components: int | None = eqx.field(static=True, default=None)
    num_fit: int | None = option(None)
    em: EM = option(EM())
    mixture: Mixture | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_count("num_components", self.num_components, optional=True)
        check_count("num_fit", self.num_fit, 2, optional=True)
        if not isinstance(self.em, EM) or not isinstance(self.mixture, Mixture | None):
            raise TypeError("em must be a jaxnc.proposals.EM, and mixture a Mixture or None.")
        if self.mixture is not None:
            refuse_ignored(self, ("num_components", "num_fit", "em"), "when given a mixture")

    def _mixture(self, key: PRNGKeyArray, fit: Chains, num_draws: int) -> Mixture:
        points = fit.pooled()[0]
        if self.mixture is not None:
            return conform(self.mixture, points.shape[1], points.dtype)
        size = self.num_components or int(
            np.clip(num_draws // _DRAWS_PER_COMPONENT, 1, _MOST_COMPONENTS_BY_DEFAULT)
        )
        if (self.num_fit or 0) > len(points):
            raise ValueError(
                f"num_fit is {self.num_fit}, but a fold holds only {len(points)} draws. Lower it, "
                "or use more draws."
            )
        count = self.num_fit or min(_FIT_DRAWS_PER_COMPONENT * size, len(points))
        return self.em.fit(key, spaced_rows(points, count), size).mixture


class MixtureBridge(MixtureFitBridge):
    """Bridge the draws to a mixture fitted to them, equation 23 of Wang and Meng.

    Reference draws are cheap here, so by default there are ten for each draw.
    """

    def __check_init__(self) -> None:
        refuse_ignored(self, ("divergences",), "because it does not warp; WarpU reports both")

    def _reference_per_draw(self) -> int:
        return 10

    def _fold(
        self, key: PRNGKeyArray, density: Density, fit: Chains, held_out: Chains, num_draws: int
    ) -> tuple[LogRatios, None]:
        fit_key, draw_key = jax.random.split(key)
        mixture = self._mixture(fit_key, fit, num_draws)
        count = self._fold_size(num_draws)
        return proposal_log_ratios(draw_key, density, mixture, held_out, count), None


class WarpU(MixtureFitBridge, WarpBridge):
    """Fold the modes onto one another with a mixture, and bridge to its standard component.

    It costs K·(n + m) evaluations. See `MixtureFitBridge` for the other options.

    Args:
        then: "I", "II" or "III", to follow with that warp.
    """

    then: str | None = option(None)

    def __check_init__(self) -> None:
        check_choice("then", self.then, (None, "I", "II", "III"))

    def _fit(self, key: PRNGKeyArray, fit: Chains, num_draws: int) -> tuple[Warp, Mixture]:
        fit_key, label_key = jax.random.split(key)
        warp = MixtureWarp(self._mixture(fit_key, fit, num_draws))
        if self.then is None:
            return warp, warp.mixture
        second = affine_warp(self.then, warp.forward(label_key, fit.pooled()[0]))
        return ComposedWarp(warp, second), warp.mixture

    def fit_warp(self, key: PRNGKeyArray, fit: Chains, num_draws: int) -> Warp:
        return self._fit(key, fit, num_draws)[0]

    def _fold(
        self, key: PRNGKeyArray, density: Density, fit: Chains, held_out: Chains, num_draws: int
    ) -> tuple[LogRatios, LogRatios | None]:
        fit_key, warp_key, draw_key, before_key = jax.random.split(key, 4)
        warp, mixture = self._fit(fit_key, fit, num_draws)
        count = self._fold_size(num_draws)
        warped = warp.forward(warp_key, held_out.pooled()[0])
        points = jnp.concatenate([warped, mixture.sample_base(draw_key, count)])
        values, num_nan = warp.evaluate(density.evaluate, points)
        ratios = values - mixture.base_log_prob(points)
        target = ratios[: held_out.size].reshape(held_out.log_densities.shape)
        after = LogRatios(target, ratios[held_out.size :], warp.cost * len(points), num_nan)
        if not self.divergences:
            return after, None
        return after, proposal_log_ratios(before_key, density, mixture, held_out, count)
