"""What can be said of a NumPyro prior's integral from its make."""

from collections.abc import Iterator

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints, transforms

from jaxnc.core.conditions import FLAT, interval
from jaxnc.runtime.control import is_traced
from jaxnc.targets.charts import family_of, is_improper, is_masked
from jaxnc.targets.supports import cell_support

# Families with mass on single points, which no integral of a density counts.
_ATOMS = ("Delta", "Censored", "Hurdle", "ZeroInflated")


def _pieces(whole: object) -> Iterator[object]:
    """A distribution or a transform, and all those that it is made of."""
    yield whole
    is_piece = lambda x: x is not whole and isinstance(x, Distribution | transforms.Transform)
    for leaf in filter(is_piece, jax.tree.leaves(whole, is_leaf=is_piece)):
        yield from _pieces(leaf)


def has_atoms(prior: Distribution) -> bool:
    """Whether a continuous prior has point masses too."""
    return any(word in type(x).__name__ for x in _pieces(prior) for word in _ATOMS)


def is_censored(distribution: Distribution) -> bool:
    """Whether it is told which of its values are only bounds."""
    return any("Censored" in type(x).__name__ for x in _pieces(distribution))


def is_unchecked(prior: Distribution) -> bool:
    """Whether its density is not NumPyro's own, or comes through a map that is not one to one."""
    pieces = list(_pieces(prior))
    folds = sum(isinstance(x, transforms.AbsTransform) for x in pieces)
    foreign = any(not type(x).__module__.startswith("numpyro.distributions") for x in pieces)
    return foreign or folds > sum(isinstance(x, dist.FoldedDistribution) for x in pieces)


def _written(value: object) -> str:
    """Six digits, which float32 and float64 share."""
    if is_traced(value):
        return "computed"
    numbers = np.ravel(np.asarray(value, float))
    return " ".join(f"{x:g}" for x in (numbers[:1] if np.all(numbers == numbers[:1]) else numbers))


def support_in_words(prior: Distribution) -> str:
    """That of one cell."""
    support = cell_support(family_of(prior).support)
    ends = [getattr(support, x, None) for x in ("lower_bound", "upper_bound")]
    if isinstance(support, type(constraints.real)) or any(x is not None for x in ends):
        return interval(*(None if x is None else _written(x) for x in ends))
    return type(support).__name__.strip("_")


def density_in_words(prior: Distribution, scale: object = None) -> str:
    """What takes the place of a prior that is improper, masked or scaled."""
    family = family_of(prior)
    if isinstance(family, dist.ImproperUniform) or (is_masked(prior) and scale is None):
        return FLAT
    kinds = " ".join(type(x).__name__ for x in _pieces(family))
    numbers = [] if is_improper(prior) else [*jax.tree.leaves(family), scale]
    return f"{kinds}({', '.join(map(_written, numbers))})"
