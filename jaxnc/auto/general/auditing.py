"""The stage that audits the draws around the bridge, and raises `MISSED_MASS`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxnc.audit import tails
from jaxnc.audit.explorers import Effort, explore
from jaxnc.audit.leads import misses_a_mode
from jaxnc.audit.local import SETTLING_COST
from jaxnc.auto.general.candidates import GAUSSIAN
from jaxnc.auto.general.routes import FROM_DRAWS
from jaxnc.auto.general.search import Search
from jaxnc.auto.general.verdict import Verdict, unsearched, with_verdict
from jaxnc.core.chains import Chains
from jaxnc.core.results import Evidence
from jaxnc.core.status import Flag, without
from jaxnc.mcmc.tuning import MAX_DENSE_DIM
from jaxnc.numerics.autocorrelation import split_r_hat
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.control import on_host

# Far from the small numbers that the other stages use with the same key.
_AUDIT_STREAM = 2**29
# NUTS takes about five gradients for each draw in a few dimensions, and some tens in many. The
# search takes a share of that, for a run of any usual length.
_LEAST_PER_DRAW, _MORE_PER_DIM, _MOST_PER_DRAW = 1.25, 0.15, 4.0
_FEWEST_DRAWS, _MOST_DRAWS = 4000, 10_000
# Of a budget that the user set, the search takes at most this share.
_BUDGET_SHARE = 0.15
# This share of it is kept for the tails, within these numbers of blocks.
_SHARE_FOR_TAILS, _BLOCKS_FOR_TAILS = 0.1, (2, 12)
# Without a gradient each step costs two evaluations a dimension, so the search gets up to this
# many times as much.
_MOST_FOR_DIFFERENCES = 4
# Ladders that agree this well have not lingered in different modes.
_ONE_MODE_R_HAT = 1.03


def _effort(search: Search) -> Effort | None:
    density = search.density
    per_draw = min(_LEAST_PER_DRAW + _MORE_PER_DIM * density.dim, _MOST_PER_DRAW)
    wanted = int(per_draw * np.clip(search.chains.size, _FEWEST_DRAWS, _MOST_DRAWS))
    wanted *= 1 if density.differentiable else min(density.dim, _MOST_FOR_DIFFERENCES)
    most = wanted if search.flexible else int(_BUDGET_SHARE * search.budget)
    return Effort.within(min(wanted, most), density)


def _for_tails(search: Search) -> int:
    """The evaluations that are kept for the tails. They also get whatever else is left over."""
    blocks = np.clip(_SHARE_FOR_TAILS * search.budget // tails.BLOCK_COST, *_BLOCKS_FOR_TAILS)
    return int(blocks) * tails.BLOCK_COST * tails.can_check(search.chains)


def _check_tails(search: Search, result: Evidence, left: ArrayLike) -> Verdict:
    key, budget = (
        jax.random.fold_in(search.key, _AUDIT_STREAM + 1),
        on_host(left).clip(_for_tails(search)),
    )
    return Verdict(*tails.misses_a_tail(key, search.density, search.chains, result.stderr, budget))


def _flag(search: Search, effort: Effort, for_tails: int) -> Search:
    density, chains = search.density, search.chains
    explore_key, lead_key = jax.random.split(jax.random.fold_in(search.key, _AUDIT_STREAM))
    result = search.after(FROM_DRAWS).result if search.result is None else search.result
    findings = explore(explore_key, density, chains, GAUSSIAN.fit(search.key, chains), effort)
    whole = np.inf if search.flexible else search.budget + search.reserve
    left = whole - result.num_evaluations - findings.num_evaluations
    mode, spent = misses_a_mode(lead_key, density, chains, findings, result, left - for_tails)
    tail = _check_tails(search, result, left - spent)
    cost = findings.num_evaluations + spent + tail.num_evaluations
    verdict = Verdict(findings.copies_missed | mode | tail.missed, cost)
    return dataclasses.replace(search, result=with_verdict(result, verdict))


def audit(search: Search) -> Search:
    """Fill in `result` for the whole target, or check the one that is there."""
    effort, for_tails, reserve = _effort(search), _for_tails(search), 0
    if effort is not None and not search.flexible:
        reserve = effort.cost(search.density) + for_tails
        reserve += SETTLING_COST * (_BUDGET_SHARE * search.budget > SETTLING_COST)
    if effort is None or reserve > search.budget / 2:
        search = search.after(FROM_DRAWS) if search.result is None else search
        return dataclasses.replace(search, result=unsearched(search.result))
    search = dataclasses.replace(search, budget=search.budget - reserve, reserve=reserve)
    return _flag(search, effort, for_tails)


@compiled
def _excuse_round_trips(result: Evidence, chains: Chains) -> Evidence:
    """Round trips weigh modes. If independent ladders and the audit see one, none are needed."""
    status = without(result.status, Flag.FEW_ROUND_TRIPS)
    alone = status.ok & (jnp.max(split_r_hat(chains.positions)) < _ONE_MODE_R_HAT)
    return dataclasses.replace(result, status=without(result.status, Flag.FEW_ROUND_TRIPS, alone))


def audit_own_draws(search: Search) -> Search:
    """Audit a tempering run. In few dimensions its own climbers have looked for modes."""
    if search.density.dim <= MAX_DENSE_DIM:
        verdict = _check_tails(search, search.result, np.inf if search.flexible else 0)
        return dataclasses.replace(search, result=with_verdict(search.result, verdict))
    search = audit(search)
    if "audit_evaluations" not in search.result.diagnostics:
        return search
    return dataclasses.replace(search, result=_excuse_round_trips(search.result, search.chains))
