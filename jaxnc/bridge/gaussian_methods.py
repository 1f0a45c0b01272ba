"""Warp-I, II and III: bridges to one Gaussian (Meng and Schilling, 2002)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxnc.bridge.cross_fit import WarpBridge
from jaxnc.bridge.warps import AffineWarp, LogRatios, proposal_log_ratios
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.proposals import Gaussian, fit_gaussian
from jaxnc.runtime.options import check_choice, option


def affine_warp(order: str, points: Array, scores: Array | None = None) -> AffineWarp:
    """Fit Warp-I, II or III, named by its numeral, to draws."""
    if order == "I":
        return AffineWarp(Gaussian(jnp.mean(points, axis=0), jnp.ones_like(points[0])))
    return AffineWarp(fit_gaussian(points, scores), symmetric=order == "III")


class _GaussianBridge(WarpBridge):
    _order: ClassVar[str]

    def fit_warp(self, key: PRNGKeyArray, fit: Chains, num_draws: int) -> AffineWarp:
        points, _, scores = fit.pooled()
        return affine_warp(self._order, points, scores)

    def _fold(
        self, key: PRNGKeyArray, density: Density, fit: Chains, held_out: Chains, num_draws: int
    ) -> tuple[LogRatios, LogRatios | None]:
        gaussian = self.fit_warp(key, fit, num_draws).gaussian
        count = self._fold_size(num_draws)
        centre = gaussian.mean if self._order == "III" else None
        after = proposal_log_ratios(key, density, gaussian, held_out, count, centre)
        if not self.divergences:
            return after, None
        standard = Gaussian(jnp.zeros_like(gaussian.mean), jnp.ones_like(gaussian.mean))
        key = jax.random.fold_in(key, 1)
        return after, proposal_log_ratios(key, density, standard, held_out, count)


class WarpI(_GaussianBridge):
    """Shift the draws to the origin, and bridge them to a standard normal.

    It suits only targets whose scale is near one. See `CrossFitBridge` for the options.
    """

    _order: ClassVar[str] = "I"


class WarpII(_GaussianBridge):
    """Shift and whiten the draws, and bridge them to a standard normal.

    See `CrossFitBridge` for the other options.

    Args:
        fit: "moments", or "scores", which matches the gradients too and needs far fewer draws
            for a unimodal target. Without a gradient it falls back to moments.
    """

    fit: str = option("moments")

    _order: ClassVar[str] = "II"

    def __check_init__(self) -> None:
        check_choice("fit", self.fit, ("moments", "scores"))

    @property
    def uses_scores(self) -> bool:
        return self.fit == "scores"


class WarpIII(WarpII):
    """As `WarpII`, with skewness removed: q̃(z) = |S|·[q(μ + Sz) + q(μ − Sz)]/2."""

    _order: ClassVar[str] = "III"
