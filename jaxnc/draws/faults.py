"""Input that cannot be right, and the errors that say so."""

from typing import NamedTuple, NoReturn

from jaxtyping import Array, Bool, Int, PyTree

from jaxnc.core.samples import leaf_names
from jaxnc.core.types import AnyArray
from jaxnc.draws.stored import raise_mismatch

# Rounding puts a few draws on a bound. More than this means that precision was lost.
_MAX_SHARE_ON_BOUND = 0.01


class Faults(NamedTuple):
    """Counts of bad draws: for each leaf, and then for the density as a whole."""

    non_finite: Int[AnyArray, " leaves"]
    outside: Int[AnyArray, " leaves"]
    on_bound: Int[AnyArray, " leaves"]
    bad_density: Int[AnyArray, ""]
    first_bad_density: Int[AnyArray, ""]
    stuck: Bool[Array, " leaves"]
    stored_mismatch: Array


def max_on_bound(total: int) -> int:
    return max(2, int(_MAX_SHARE_ON_BOUND * total))


def raise_faults(faults: Faults, draws: PyTree, total: int) -> None:
    """Raise for the first of these faults, with its remedy."""
    for index, name in enumerate(leaf_names(draws)):
        where = f"of the {total} draws of {name!r}"
        if faults.non_finite[index]:
            raise ValueError(
                f"{faults.non_finite[index]} {where} are not finite (NaN or infinite). Find out "
                "why the sampler failed, and sample again."
            )
    for index, name in enumerate(leaf_names(draws)):
        where = f"of the {total} draws of {name!r}"
        if faults.outside[index]:
            raise ValueError(
                f"{faults.outside[index]} {where} lie outside its support. Pass draws in the "
                "model's own, constrained space, sampled from this model with these data."
            )
        if faults.on_bound[index] > max_on_bound(total):
            raise ValueError(
                f"{faults.on_bound[index]} {where} lie on a bound of its support. Sample and "
                "save them in float64, or reparameterise the site."
            )
        if faults.stuck[index]:
            raise ValueError(
                f"Some entry of {name!r} is the same in all {total} draws. Either the sampler "
                "never moved, or it is a constant that should not be part of the point."
            )
    raise_mismatch(faults.stored_mismatch)
    if faults.bad_density:
        raise ValueError(
            f"The log density is not finite (NaN or infinite) at {faults.bad_density} of the "
            f"{total} draws, first at draw {faults.first_bad_density}. Check the data for missing "
            "values, and that the draws lie in the support of this target."
        )


def raise_at_init() -> NoReturn:
    """Say that the user's starting point is of no use."""
    raise ValueError(
        "The log density is not finite at init. Start strictly inside the support, and check the "
        "data for missing values."
    )
