"""The evidence of a target that is known only by the values stored beside its draws."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxnc.core.chains import MAX_R_HAT, Chains
from jaxnc.core.density import float_type
from jaxnc.core.results import Evidence
from jaxnc.core.samples import leaf_names
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import DrawsLike
from jaxnc.draws.admission import Admission
from jaxnc.draws.axes import unsorted, walker_order
from jaxnc.draws.reading import Reading, read_bare_draws
from jaxnc.draws.selection import select
from jaxnc.importance.reciprocal import from_stored_values
from jaxnc.numerics.autocorrelation import split_r_hat
from jaxnc.numerics.random import kernel_key
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import is_traced
from jaxnc.verbs.running import conclude

_NOTE = (
    "This is the integral of the stored values, which often lack constants. Without a target, "
    "mass that the draws missed cannot be found."
)
# Each of five parts must leave something to fit, to tune and to weigh.
_FEWEST_DRAWS = 200
_SHORTEST_CHAIN = 20
# A coordinate that others explain this well is a function of them.
_LEAST_SPREAD = 1e-5


@compiled
def _prepare(key: PRNGKeyArray, reading: Reading) -> tuple[PRNGKeyArray, Chains, Array, Admission]:
    leaves = jax.tree.leaves(reading.draws)
    dtype = float_type((reading.draws, reading.log_densities))
    positions = jnp.hstack([x.reshape(len(x), -1).astype(dtype) for x in leaves])
    values = jnp.asarray(reading.log_densities, dtype)
    count = reading.num_chains
    if not reading.labelled:
        positions, values = (x[walker_order(positions)] for x in (positions, values))
    positions, values = (x[unsorted(positions, values)] for x in (positions, values))
    count = count if len(values) >= _SHORTEST_CHAIN * count else 1
    chains = Chains(positions.reshape(count, -1, positions.shape[1]), values.reshape(count, -1))
    standardised = (positions - positions.mean(axis=0)) / positions.std(axis=0)
    spreads = jnp.abs(jnp.diagonal(jnp.linalg.qr(standardised, mode="r"))) / len(values) ** 0.5
    faults = jnp.stack(
        [~jnp.isfinite(positions.sum() + values.sum()), ~jnp.all(spreads > _LEAST_SPREAD)]
    )
    r_hat = jnp.max(split_r_hat(chains.positions))
    status = Status.of({Flag.INVALID_INPUT: faults.any(), Flag.CHAINS_DISAGREE: r_hat > MAX_R_HAT})
    return kernel_key(key), chains, faults, Admission(status, {"r_hat": r_hat}, jnp.int32(0))


def _suspicions(result: Evidence, draws: PyTree) -> list[str]:
    if is_traced(result):
        return []
    if result.diagnostics["wrongly_scaled"]:
        return [
            "The stored values do not rise with the density of the draws as its logarithm would. "
            "They may be its negative, as some samplers store it, a chi-squared, or to base 10."
        ]
    names = [
        f"{name}{list(entry) if entry else ''}"
        for name, leaf in zip(leaf_names(draws), jax.tree.leaves(draws), strict=True)
        for entry in np.ndindex(leaf.shape[1:])
    ]
    suspects = list(itertools.compress(names, np.asarray(result.diagnostics["may_hold_jacobian"])))
    if suspects:
        return [
            f"The draws cannot rule out that the values hold the Jacobian of a logarithm of "
            f"{', '.join(suspects)}, as Stan's do. If they do, pass the logarithm as the column. "
            "If they do not, subtract the column's mean, which says so and changes nothing else."
        ]
    return []


def evidence_without_target(
    key: PRNGKeyArray,
    draws: DrawsLike,
    num_chains: int,
    weights: ArrayLike | None,
    log_densities: ArrayLike | None,
) -> Evidence:
    """`evidence`, when its target is None."""
    if draws is None or log_densities is None:
        raise TypeError(
            "The target must be a jaxnc.Target or a log density function. It may be None only if "
            "there are draws, and the values stored beside them are passed as log_densities."
        )
    reading = select(read_bare_draws(draws, num_chains, weights, log_densities), 2**62)
    leaves = jax.tree.leaves(reading.draws)
    if len(leaves[0]) < (least := max(_FEWEST_DRAWS, 10 * sum(x[0].size for x in leaves))):
        raise ValueError(
            f"Without a target at least {least} draws are needed, and there are {len(leaves[0])}. "
            "Run the sampler for longer, or pass the target."
        )
    key, chains, faults, admission = _prepare(key, reading)
    if not is_traced(faults) and np.asarray(faults)[0]:
        raise ValueError("Some draws or log_densities are not finite. Drop those rows from both.")
    if not is_traced(faults) and np.asarray(faults)[1]:
        raise ValueError(
            "Some column of the draws is constant, or follows from the others. Keep only the free "
            "parameters, of which log_densities is the density."
        )
    result = from_stored_values(key, chains)
    return conclude(result, admission, (_NOTE, *_suspicions(result, reading.draws)), ())
