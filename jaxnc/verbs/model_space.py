"""Every subset of some terms."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import generator_from
from jaxnc.auto.planner.pool import shares_of
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import count, warn_if_unreliable
from jaxnc.core.status import MAX_RELIABLE_STDERR, USUAL_STDERR, Flag, Status
from jaxnc.core.types import Rows, TargetLike
from jaxnc.numerics.arrays import finite
from jaxnc.numerics.random import check_key
from jaxnc.runtime.control import is_traced, outside_transformations
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.settings import lenient
from jaxnc.spaces.estimators import FEWEST_PLANNED, SKETCH, OneByOne, Together, estimator_for
from jaxnc.spaces.result import ModelSpace
from jaxnc.spaces.rules import Included, ModelPrior, Rules
from jaxnc.spaces.search import from_the_prior, search
from jaxnc.spaces.table import Estimates, Odds, Table
from jaxnc.verbs.comparable import compared, unshared_priors
from jaxnc.verbs.running import check_method

# So many models are listed; so many if each is compiled by itself; and so many are tried again.
_MOST_LISTED = 4096
_MOST_ONE_BY_ONE = 512
_MOST_RETRIES = 512
# A drawn model that stands for more of the probability than this shows a poor proposal.
_LARGEST_DRAWN_SHARE = 0.02
# A model with this share of the evidence for a term, or against it, is confirmed by the planner.
_CARRYING_SHARE = 0.5


def _listed(rules: Rules, masks: Rows, estimates: Estimates) -> Table:
    return Table(masks, rules.log_prior(masks), estimates, *np.zeros((2, len(masks))))


def _exact(masks: Rows) -> Estimates:
    return Estimates._make(np.zeros(len(masks), x) for x in (float, float, np.int32))


def _sketched(
    rules: Rules, estimator: OneByOne, masks: Rows, is_listed: bool, stderr: float,
    rng: np.random.Generator,
) -> Table:  # fmt: skip
    """Rough estimates, with those confirmed on which any printed figure mostly rests."""
    # Among a few models, each carries some sum, so a rough estimate would be wasted.
    error = SKETCH if len(masks) >= FEWEST_PLANNED else min(0.6 * stderr, SKETCH)
    sketch = functools.partial(estimator.sketch, stderr=error)
    while True:
        if is_listed:
            table = _listed(rules, masks, sketch(masks))
        else:
            table = search(rules, sketch, masks, stderr / 2, rng)
        logs = np.where(Status(table.estimates.code).ok, table.log_weights, -np.inf)
        shares = table.shares(np.hstack([table.masks, ~table.masks]))[0]
        carriers = np.flatnonzero((shares.max(axis=1) > _CARRYING_SHARE) & np.isfinite(logs))
        by_chance = np.argmax(logs + rng.gumbel(size=len(logs)))
        rows = np.unique([logs.argmax(), by_chance, *carriers])
        if estimator.confirms(table.masks[rows], Estimates(*(x[rows] for x in table.estimates))):
            return table


def _refine(table: Table, estimator: OneByOne, counted: list[Rows], stderr: float) -> None:
    """Spend on each model by its largest share of any sum, and settle the doubts that matter.

    For a given error of a sum, the work is least where each variance is inverse to its share. Fresh
    estimates take the places of those that chose them, so the choice biases nothing.
    """
    sides = np.hstack([x & y for x in (table.masks, ~table.masks) for y in counted])
    # A sum that is mostly drawn cannot be better than its draws.
    shares = table.shares(sides)[0]
    allowed = np.hypot(stderr / 2, np.sqrt(table.chance @ shares**2))
    errors = np.minimum(np.nanmin(allowed / np.sqrt(shares), axis=1, initial=np.inf), SKETCH)
    estimates = table.estimates
    is_rough = (estimates.stderr > 1.3 * errors) & (errors < SKETCH) & Status(estimates.code).ok
    rows = np.flatnonzero(is_rough)
    if len(rows):
        finer = estimator.refine(table.masks[rows], errors[rows], estimates.stderr[rows])
        estimates.write(rows, finer)
    tried = np.zeros(len(errors), bool)
    while isinstance(estimator, Together) and tried.sum() < _MOST_RETRIES:
        stakes = np.where(tried[:, None], 0, table.at_stake(sides) / allowed)
        stakes = stakes[:, stakes.sum(axis=0) > 0.5].max(axis=1, initial=0)
        rows = np.argsort(-stakes)[: min(np.count_nonzero(stakes), 1 + tried.sum() // 2)]
        if not len(rows):
            break
        estimates.write(rows, estimator.thoroughly(table.masks[rows], errors[rows]))
        tried[rows] = True


def _prior_odds(rules: Rules, table: Table, starts: Rows, rng: np.random.Generator) -> list[Odds]:
    """Over all models, and across matched ones."""
    known = rules.known_log_odds()
    if known is not None:
        return [Odds(known, 0 * known, np.zeros(len(known), np.int32))] * 2
    if table.masks is starts:
        table = table._replace(estimates=_exact(table.masks))
    else:
        table = search(rules, _exact, starts, USUAL_STDERR / 4, rng)
    return [table.odds(x, 1.0) for x in (np.True_, rules.matched(table.masks))]


def _result(
    rules: Rules,
    table: Table,
    after: list[Odds],
    before: list[Odds],
    estimator: OneByOne,
    stderr: float,
) -> ModelSpace:
    traits = sorted(estimator.traits, key=lambda x: x.notes)
    conditions = [x.conditions for x in traits]
    shares = shares_of(table.log_weights)
    log_z, errors, codes = table.estimates
    probabilities = shares * np.exp(-table.log_multipliers)
    spread = shares**2 @ table.variances + finite(errors**2) * (1 - 2 * probabilities)
    poorly_drawn = np.max(shares * table.chance) > _LARGEST_DRAWN_SHARE
    kept = np.bitwise_or.reduce(codes) & int(Flag.CONDITIONAL | Flag.UNKNOWN_CONSTANT)
    common = compared(Status(kept) | Status.of({Flag.HEAVY_TAILS: poorly_drawn}), conditions)
    logs, variances, own = np.array([
        (x.logs - y.logs, x.stderr**2 + y.stderr**2, x.code)
        for x, y in zip(after, before, strict=True)
    ]).swapaxes(0, 1)  # fmt: skip
    flags = {
        Flag.NOT_CONVERGED: ~np.isfinite(logs),
        Flag.LARGE_ERROR: variances > MAX_RELIABLE_STDERR**2,
    }
    of_terms = Status(own.astype(np.int32) & ~int(Flag.CONDITIONAL))
    inclusion = special.expit(after[0].logs)
    order = np.argsort(-probabilities)
    doubts = table.doubts(np.ones((len(shares), 1), bool), stderr)[1][0]
    return ModelSpace(
        rules.terms, table.masks[order], log_z[order], errors[order], probabilities[order],
        (probabilities * np.sqrt(np.maximum(spread, 0)))[order], Status(codes[order]),
        inclusion, inclusion * special.expit(-after[0].logs) * after[0].stderr,
        special.expit(before[0].logs), np.maximum(np.sum(shares - probabilities), 0),
        count(estimator.spent),
        status=common | Status(doubts & ~int(Flag.CONDITIONAL)),
        diagnostics={
            "weights": shares[order], "log_inclusion": logs, "log_inclusion_stderr": variances**0.5,
            "inclusion_status": (of_terms | common | Status.of(flags)).code,
        },
        notes=(*dict.fromkeys(x for each in traits for x in each.notes),
        *unshared_priors(conditions)),
    )  # fmt: skip


@lenient
def model_space(
    key: PRNGKeyArray,
    make_target: Callable[[Included], TargetLike],
    terms: Sequence[str],
    *,
    allowed: Callable[[Included], bool] | None = None,
    prior: ModelPrior = None,
    method: EvidenceMethod | None = None,
) -> ModelSpace:
    """The posterior probability of every subset of `terms`, and the evidence for each term.

    Each model gets a rough estimate, and those that matter get finer ones. Up to 4,096 models are
    listed. A larger space, of up to 60 terms, is searched. It runs outside `jit`.

    Args:
        key: A JAX random key.
        make_target: Maps a dict of boolean arrays by term to a `Target`. Multiply each term by its
            entry, and one compiled model serves all. With `if`, or with PyMC, each model is
            compiled by itself, and there may be 512 of them.
        terms: Their names.
        allowed: Says whether such a dict is a model, as `lambda m: m["a"] or not m["a:b"]` does.
        prior: Over the allowed models. By default it is uniform. It may be a probability of
            inclusion, or a dict of them by term; `"beta-binomial"`, or a NumPyro `Beta` for the
            probability that the terms share; or a function from such a dict to a weight.
        method: By default `Auto()`, whose `target_stderr` is then the error of the log inclusion
            Bayes factors; in a search, twice that of the inclusion probabilities. Any other method
            estimates the models one by one.

    Examples:
        >>> import numpyro.distributions as dist
        >>> from jaxnc import Target
        >>> def make_target(included):
        ...     mean = lambda x: x * jnp.stack([included["a"], included["b"]])
        ...     log_likelihood = lambda x: -jnp.sum((mean(x) - jnp.array([3.0, 0.0])) ** 2) / 2
        ...     return Target.from_prior(dist.Normal(jnp.zeros(2)), log_likelihood)
        >>> list(model_space(jax.random.key(0), make_target, ["a", "b"]).best(2))
        [('a',), ('a', 'b')]
    """
    check_key(key)
    method = Auto() if method is None else method
    check_method(method, EvidenceMethod, "model_space", "Auto")
    if not callable(make_target):
        raise TypeError("make_target must be a function from the included terms to a Target.")
    if not outside_transformations() or is_traced(key):
        raise ValueError("model_space looks at values, so call it outside jit, vmap and replicate.")
    rules = Rules(terms, allowed, prior)
    rng = generator_from(key)
    stderr = getattr(method, "target_stderr", None) or USUAL_STDERR
    with surface_host_errors(), jax.set_mesh(None), np.errstate(all="ignore"):
        masks: Rows = rules.listed()
        size = np.inf if masks is None or len(masks) > _MOST_LISTED else len(masks)
        masks = masks if size < np.inf else from_the_prior(rules, rng)
        if len(masks) < 2:
            raise ValueError("allowed and prior leave fewer than two models. Loosen them.")
        estimator = estimator_for(
            lambda x: make_target(rules.included(x)), method, masks, size, rng
        )
        if size > _MOST_ONE_BY_ONE and not isinstance(estimator, Together):
            estimator.source(masks[0])
            raise ValueError(
                f"There are more than {_MOST_ONE_BY_ONE} models, and each would be compiled by "
                "itself. Multiply each term by its entry of `included`, in NumPyro or JAX, with no "
                "`if` on it; and for method, give at most Auto(target_stderr=...)."
            )
        table = _sketched(rules, estimator, masks, size < np.inf, stderr, rng)
        counted = [np.True_, rules.matched(table.masks)]
        if type(method) is Auto:
            _refine(table, estimator, counted, stderr)
        after = [table.odds(x, max(stderr, USUAL_STDERR)) for x in counted]
        space = _result(
            rules, table, after, _prior_odds(rules, table, masks, rng), estimator, stderr
        )
    warn_if_unreliable(space)
    return space
