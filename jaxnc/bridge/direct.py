"""A ratio from one bridge between two warped samples, section 5.5 of Wang and Meng."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxnc.bridge.cross_fit import WarpBridge, magnitude_of
from jaxnc.bridge.estimate import bridge_sides
from jaxnc.bridge.folds import Side, fold_pair, map_folds
from jaxnc.bridge.gaussian_methods import WarpIII
from jaxnc.bridge.warps import AffineWarp, LogRatios, Warp
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import RatioMethod
from jaxnc.core.results import Ratio, as_ratio, credit
from jaxnc.proposals import Gaussian
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import refuse_ignored


class DirectBridge(RatioMethod):
    """Warp both sets of draws towards the same density, then bridge them to each other.

    What the two warped densities have in common cancels, so for similar targets this beats two
    separate estimates. The targets need the same dimension.

    Args:
        warp: `WarpI`, `WarpII`, `WarpIII` or `WarpU`, whose folds and bridge are used too. None
            bridges the draws as they are.
    """

    warp: WarpBridge | None = WarpIII()

    def __check_init__(self) -> None:
        if not isinstance(self.warp, WarpBridge | None):
            raise TypeError("warp must be WarpI(), WarpII(), WarpIII(), WarpU() or None.")
        if self.warp is not None:
            refuse_ignored(self.warp, ("num_reference", "divergences"), "in a DirectBridge")

    @property
    def uses_scores(self) -> bool:
        return self.warp is not None and self.warp.uses_scores

    def _fit(self, key: PRNGKeyArray, fit: Chains, num_draws: int) -> Warp:
        if self.warp is not None:
            return self.warp.fit_warp(key, fit, num_draws)
        point = fit.positions[0, 0]
        return AffineWarp(Gaussian(jnp.zeros_like(point), jnp.ones_like(point)))

    @compiled
    def estimate_ratio(
        self,
        key: PRNGKeyArray,
        densities: tuple[Density, Density],
        chains: tuple[Chains, Chains] | None,
    ) -> Ratio:
        assert chains is not None
        if densities[0].dim != densities[1].dim:
            raise ValueError(
                f"DirectBridge needs targets of one dimension, not {densities[0].dim} and "
                f"{densities[1].dim}. Leave out method, to estimate the two constants separately."
            )
        options = self.warp or WarpIII()

        def bridge_fold(key: PRNGKeyArray, fold: Array) -> LogRatios:
            keys = jax.random.split(key, (2, 2))
            pairs = [fold_pair(each, fold, options.num_folds) for each in chains]
            warps = [self._fit(keys[0, i], pairs[i][0], chains[i].size) for i in range(2)]
            warped = [warps[i].forward(keys[1, i], pairs[i][1].pooled()[0]) for i in range(2)]
            points = jnp.concatenate(warped)
            (first, nan0), (second, nan1) = (
                warps[i].evaluate(densities[i].evaluate, points) for i in range(2)
            )
            sides = jnp.split(first - second, [len(warped[0])])
            target, reference = (
                sides[i].reshape(pairs[i][1].log_densities.shape) for i in range(2)
            )
            cost = (warps[0].cost + warps[1].cost) * len(points)
            return LogRatios(target, reference, cost, nan0 + nan1)

        ratios = map_folds(bridge_fold, key, options.num_folds)
        result = bridge_sides(
            Side.of_chains(ratios.target, chains[0].positions.shape[1]),
            Side.of_chains(ratios.reference, chains[1].positions.shape[1]),
            jnp.maximum(magnitude_of(chains[0]), magnitude_of(chains[1])),
            bridge=options.bridge,
            average_folds=options.num_folds == 2,
        )
        cost = jnp.sum(ratios.num_evaluations)
        num_nan = jnp.sum(ratios.num_nan)
        return as_ratio(credit(result, type(self).__name__, cost, num_nan))
