"""The driver shared by bridges that fit something to the draws."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxnc.bridge.divergences import divergences
from jaxnc.bridge.estimate import BRIDGES, bridge_sides
from jaxnc.bridge.folds import NUM_FOLDS, Side, fold_pair, map_folds
from jaxnc.bridge.warps import LogRatios, Warp
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, credit
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.options import check_choice, check_count, option


def magnitude_of(chains: Chains) -> Array:
    """The size of the log densities, which decides the rounding error."""
    return jnp.mean(jnp.abs(chains.log_densities))


def _comparison(stage: str, ratios: LogRatios) -> dict[str, Array]:
    found = divergences(ratios.target, ratios.reference)._asdict()
    found |= {"target_log_ratios": ratios.target, "reference_log_ratios": ratios.reference}
    return {f"{name}_{stage}": jnp.ravel(x) if x.ndim else x for name, x in found.items()}


class CrossFitBridge(EvidenceMethod):
    """Fits on one fold of the draws and bridges the next, in a cycle.

    Args:
        num_reference: m, the number of reference draws in all. By default, the number of draws.
        num_folds: 3 gives uncorrelated folds. 2 is the paper's pair of halves, whose error bar is
            too small when the fit is good. 1 fits and bridges the same draws, which biases log Z.
        bridge: "optimal", "geometric" or "importance".
        divergences: Whether to add the overlap, the divergences and the log ratios before and
            after the warp to the diagnostics, at the price of more evaluations.
    """

    num_reference: int | None = option(None)
    num_folds: int = option(NUM_FOLDS)
    bridge: str = option("optimal")
    divergences: bool = option(False)

    def __check_init__(self) -> None:
        check_count("num_folds", self.num_folds)
        check_count("num_reference", self.num_reference, 10 * self.num_folds, optional=True)
        check_choice("bridge", self.bridge, BRIDGES)
        check_choice("divergences", self.divergences, (False, True))

    def _reference_per_draw(self) -> int:
        return 1

    def _fold_size(self, num_draws: int) -> int:
        """The number of reference draws in each fold."""
        return -(-(self.num_reference or self._reference_per_draw() * num_draws) // self.num_folds)

    @abc.abstractmethod
    def _fold(
        self, key: PRNGKeyArray, density: Density, fit: Chains, held_out: Chains, num_draws: int
    ) -> tuple[LogRatios, LogRatios | None]:
        """One fold's log ratios after the warp and, if `divergences` is set, before it."""

    @compiled
    def estimate(self, key: PRNGKeyArray, density: Density, chains: Chains | None) -> Evidence:
        assert chains is not None

        def bridge_fold(key: PRNGKeyArray, fold: Array) -> tuple[LogRatios, LogRatios | None]:
            return self._fold(key, density, *fold_pair(chains, fold, self.num_folds), chains.size)

        after, before = map_folds(bridge_fold, key, self.num_folds)
        result = bridge_sides(
            Side.of_chains(after.target, chains.positions.shape[1]),
            Side.independent(after.reference),
            magnitude_of(chains),
            bridge=self.bridge,
            average_folds=self.num_folds == 2,
        )
        cost = jnp.sum(after.num_evaluations)
        extra = {}
        if before is not None:
            cost += jnp.sum(before.num_evaluations)
            extra = _comparison("before", before) | _comparison("after", after)
        return credit(result, type(self).__name__, cost, jnp.sum(after.num_nan), extra)


class WarpBridge(CrossFitBridge):
    """A bridge whose fit is a warp, so that it can also serve a `DirectBridge`."""

    @abc.abstractmethod
    def fit_warp(self, key: PRNGKeyArray, fit: Chains, num_draws: int) -> Warp:
        """Fit the warp to one fold of `num_draws` draws in all."""
