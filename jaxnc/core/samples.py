"""Draws from a target, as `jaxnc.sample` returns them."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxnc.core.results import Evidence, Result, count
from jaxnc.core.types import Record, Rows
from jaxnc.numerics.autocorrelation import autocorrelation_time
from jaxnc.runtime.extras import require


def leaf_names(tree: PyTree) -> list[str]:
    """A readable name for each leaf: a site's own name, or "x" for a bare array."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path in paths]


def entries(tree: PyTree, num_leading: int) -> Iterator[tuple[str, np.ndarray]]:
    """The label of each entry of each leaf, as `beta[0]`, with its values over the leading axes."""
    for name, leaf in zip(leaf_names(tree), map(np.asarray, jax.tree.leaves(tree)), strict=True):
        for index in np.ndindex(leaf.shape[num_leading:]):
            yield f"{name}{list(index) if index else ''}", leaf[(..., *index)]


class Samples(Result):
    """Draws in the model's own space.

    Attributes:
        draws: A PyTree like a point, with one leading axis: `num_chains` chains end to end.
        num_chains: The number of independent chains.
        num_evaluations: Evaluations of the target, warm-up included.
        state: Where a named sampler stopped; pass it as that sampler's `state` to continue.
        evidence: That of the same run, if the default made the draws.
    """

    draws: PyTree
    num_chains: int = eqx.field(static=True, kw_only=True)
    num_evaluations: Int[Array, "*batch"] = eqx.field(kw_only=True, converter=count)
    state: PyTree = eqx.field(kw_only=True, default=None)
    evidence: Evidence | None = eqx.field(kw_only=True, default=None)

    _exported: ClassVar[tuple[str, ...]] = ("draws", "num_chains", "num_evaluations")

    def _named(self) -> dict[str, np.ndarray]:
        if self.status.code.ndim:
            raise ValueError(
                "These Samples are a batch. Take one with jax.tree.map(lambda x: x[0], samples)."
            )
        leaves = map(np.asarray, jax.tree.leaves(self.draws))
        return dict(zip(leaf_names(self.draws), leaves, strict=True))

    def summary(self) -> dict[str, dict[str, float]]:
        """For each entry: its mean, sd and quantiles; the mean's Monte Carlo error; and the ESS.

        The default's draws repeat where its weights were uneven, and that lowers their ESS too.
        They come in mirrored pairs, so a mean is often closer than its error says.
        """
        rows = {}
        for label, values in entries(self._named(), 1):
            chains = values.astype(float).reshape(self.num_chains, -1)
            # Mirrored pairs settle a mean better than they settle a spread.
            series: tuple[Rows, Rows] = chains, abs(chains - np.median(chains))
            with np.errstate(all="ignore"):
                ess = chains.size / max(map(autocorrelation_time, series))
            low, median, high = np.quantile(chains, [0.025, 0.5, 0.975])
            numbers = {"mean": chains.mean(), "sd": chains.std(), "2.5%": low, "50%": median}
            numbers |= {"97.5%": high, "mcse": chains.std() / np.sqrt(ess), "ess": ess}
            rows[label] = {name: float(x) for name, x in numbers.items()}
        return rows

    def to_dict(self) -> Record:
        return super().to_dict() | {"evidence": self.evidence and self.evidence.to_dict()}

    def to_arviz(self) -> Any:
        """ArviZ data with the draws as its posterior group."""
        arviz = require("arviz", "arviz")
        posterior = {
            name: values.reshape(self.num_chains, -1, *values.shape[1:])
            for name, values in self._named().items()
        }
        if int(arviz.__version__.partition(".")[0]) >= 1:
            return arviz.from_dict({"posterior": posterior})
        return arviz.from_dict(posterior=posterior)

    def _columns(self) -> dict[str, np.ndarray]:
        columns = dict(entries(self._named(), 1))
        size = len(next(iter(columns.values())))
        return {"chain": np.arange(size) * self.num_chains // size} | columns

    def _headline(self) -> str:
        batch = self.status.code.shape
        size = jax.tree.leaves(self.draws)[0].shape[len(batch)]
        text = f"{size:,} draws of {', '.join(leaf_names(self.draws))}"
        text += "" if self.evidence is not None else f" in {self.num_chains} chains"
        if batch:
            text = f"{np.prod(batch)} runs ({np.count_nonzero(self.ok)} ok), each {text}"
        if "ess" in self.diagnostics:
            text += (
                f"; least ESS {np.min(self.diagnostics['ess']):,.0f}, "
                f"largest R-hat {np.max(self.diagnostics['r_hat']):.3f}"
            )
        if self.evidence is not None:
            return f"{text}\n{self.evidence._headline()}"
        return f"{text}  ({np.mean(np.asarray(self.num_evaluations)):,.0f} evaluations)"
