"""Following the search's leads, to see whether one holds mass that the draws lack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxnc.audit import local
from jaxnc.audit.explorers import Findings
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.results import Evidence
from jaxnc.core.types import Rows
from jaxnc.runtime.compiling import compiled_roughly
from jaxnc.runtime.control import on_host, repeat_while

# If this many of the heaviest leads come to nothing, the lighter ones will too.
_MOST_LEADS = 4
# If the budget allows no lead to be followed, one above this rough log share counts as missed.
_STRONG_LEAD = -3.0


class _Leads(NamedTuple):
    left: Array
    missed: Rows
    num_followed: Rows
    spent: Rows


@compiled_roughly
def _heaviest(
    key: PRNGKeyArray, findings: Findings, left: Array
) -> tuple[PRNGKeyArray, Array, Array, Array]:
    """The next lead's key, mode and widths, and the leads that lie elsewhere."""
    index, modes = jnp.argmax(jnp.where(left, findings.log_shares, -jnp.inf)), findings.modes
    mode, widths = modes.positions[index], modes.widths[index]
    near = jnp.all(jnp.abs(modes.positions - mode) <= 2 * jnp.minimum(modes.widths, widths), 1)
    return jax.random.fold_in(key, index), mode, widths, (left & ~near).at[index].set(False)


def misses_a_mode(
    key: PRNGKeyArray,
    density: Density,
    chains: Chains,
    findings: Findings,
    result: Evidence,
    budget: ArrayLike,
) -> tuple[Array, Array]:
    """Whether some lead holds mass that the draws behind `result` lack, and the cost of asking."""

    def follow(state: _Leads) -> _Leads:
        lead_key, mode, widths, left = _heaviest(key, findings, state.left)
        region = local.settle(lead_key, density, mode, widths)
        missed = local.is_missed(region, chains, result.log_z, result.stderr)
        spent = state.spent + on_host(region.num_evaluations)
        return _Leads(on_host(left), on_host(missed), state.num_followed + 1, spent)

    affordable = lambda state: state.spent + local.SETTLING_COST <= budget
    going = lambda state: (
        state.left.any() & ~state.missed & (state.num_followed < _MOST_LEADS) & affordable(state)
    )
    nothing = np.zeros((), jnp.result_type(float))
    last = repeat_while(
        going, follow, _Leads(on_host(findings.leads), np.False_, np.int32(0), nothing)
    )
    strong = (last.left & (on_host(findings.log_shares) > _STRONG_LEAD)).any()
    return last.missed | (strong & (last.num_followed == 0)), last.spent
