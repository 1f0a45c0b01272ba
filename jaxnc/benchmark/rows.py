"""What the benchmark runs: the calls that users make, each with an exact answer."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpyro.infer import MCMC, NUTS
from scipy import optimize, special, stats

from jaxnc import problems
from jaxnc.auto.adaptive import AdaptiveImportance
from jaxnc.auto.method import Auto
from jaxnc.benchmark import families
from jaxnc.benchmark.scoring import Answers
from jaxnc.bridge import WarpIII, WarpU
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Estimate, Ratio
from jaxnc.importance import AnnealedImportance
from jaxnc.multicanonical import Multicanonical
from jaxnc.saris import Saris
from jaxnc.studies.design import logistic_models, simulate_logistic
from jaxnc.targets.target import Target
from jaxnc.tempering import SteppingStone
from jaxnc.tilting import tilt
from jaxnc.verbs.evidence import evidence
from jaxnc.verbs.hypotheses import hypotheses
from jaxnc.verbs.log_ratio import log_ratio

_NUM_DRAWS = 4000
_FOR_BATCHES = Auto(target_stderr=0.02)


class Job(NamedTuple):
    """One replicate of a row.

    Attributes:
        run: From a key to an estimate, its error and whether it is `ok`; and any simulated data.
        exact: The exact value, or a function from the simulated data to it.
    """

    run: Callable[[PRNGKeyArray], PyTree]
    exact: float | Callable[[np.ndarray], float]


class Row(NamedTuple):
    """A line of the table.

    Attributes:
        job: Does whatever comes before the first replicate, such as planning.
        replicates: How many keep a CPU busy for some seconds.
        batched: Whether they run in batches, or as single calls outside `jit`.
    """

    work: str
    job: Callable[[], Job]
    replicates: int
    batched: bool = True


def _answer(result: Estimate, data: Array | None = None) -> Answers:
    """The place of the exact value holds the data from which it follows."""
    return Answers(result.value, result.stderr, result.ok, data)  # type: ignore[arg-type]


def _on_problem(
    method: EvidenceMethod, make: Callable[[], problems.Problem], with_draws: bool = True
) -> Job:
    problem = make()

    def run(key: PRNGKeyArray) -> Answers:
        draw_key, key = jax.random.split(key)
        draws = None
        if with_draws and method.draws != "unused" and problem.sample is not None:
            draws = problem.sample(draw_key, _NUM_DRAWS)
        return _answer(evidence(key, problem.target, draws, method=method))

    return Job(run, problem.log_z)


def _hypotheses() -> Job:
    target = problems.sleep().target
    asked = {"positive": lambda sites: sites["delta"] > 0, "none": {"delta": 0.0}}
    exact = problems.sleep("positive").log_z - problems.sleep("none").log_z

    def run(key: PRNGKeyArray) -> Answers:
        return _answer(hypotheses(key, target, asked).log_bayes_factor(*asked))  # type: ignore[arg-type]

    return Job(run, exact)


def _large_counts() -> Job:
    """In float32, terms near 100 million cancel to leave about −300."""
    counts = np.random.default_rng(0).poisson(2e5, 40)
    shape = 2.0
    rate = 1e-5

    def model() -> None:
        mean = numpyro.sample("mean", dist.Gamma(shape, rate))
        numpyro.sample("counts", dist.Poisson(mean), obs=counts)

    # Bayes's rule holds at any one point.
    posterior = stats.gamma(shape + counts.sum(), scale=1 / (rate + len(counts)))
    point = counts.mean()
    joint = stats.gamma.logpdf(point, shape, scale=1 / rate)
    joint += stats.poisson.logpmf(counts, point).sum()
    target = Target.from_numpyro(model)
    return Job(lambda key: _answer(evidence(key, target)), joint - posterior.logpdf(point))


def _family(name: str) -> Job:
    family = families.FAMILIES[name]()
    plan_key, pilot_key = jax.random.split(jax.random.key(1))
    plan = _FOR_BATCHES.plan(plan_key, family.target(family.simulate(pilot_key)))

    def run(key: PRNGKeyArray) -> Answers:
        data_key, key = jax.random.split(key)
        data = family.simulate(data_key)
        return _answer(evidence(key, family.target(data), method=plan), data)

    return Job(run, family.log_z)


def _logistic_log_z(signed: np.ndarray) -> float:
    """By a Gauss–Hermite grid around the mode, for rows that are multiplied by their outcomes."""
    dim = signed.shape[1]

    def log_density(slopes: np.ndarray) -> np.ndarray:
        return special.log_expit(slopes @ signed.T).sum(-1) + stats.norm.logpdf(slopes).sum(-1)

    mode = optimize.minimize(lambda slopes: -log_density(slopes), np.zeros(dim)).x
    chances = special.expit(signed @ mode)
    precision = np.eye(dim) + signed.T * (chances * (1 - chances)) @ signed
    axes = np.linalg.cholesky(np.linalg.inv(precision))
    nodes, weights = np.polynomial.hermite_e.hermegauss(6)
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=dim)))
    log_weights = (np.log(weights) + nodes**2 / 2)[grid].sum(axis=1)
    logs = log_density(mode + nodes[grid] @ axes.T) + log_weights
    return special.logsumexp(logs) + np.linalg.slogdet(axes)[1]


def _simulated_study(key: PRNGKeyArray) -> tuple[Array, Array]:
    return simulate_logistic(key, num_rows=200, num_predictors=5, effect=0.5)


def _design_study(bayes_factor: Callable[[PRNGKeyArray, Target, Target], Ratio]) -> Job:
    def run(key: PRNGKeyArray) -> Answers:
        data_key, key = jax.random.split(key)
        design, outcomes = _simulated_study(data_key)
        result = bayes_factor(key, *logistic_models(design, outcomes))
        return _answer(result, outcomes[:, None] * design)

    return Job(run, lambda signed: _logistic_log_z(signed) - _logistic_log_z(signed[:, :-1]))


def _design_by_default() -> Job:
    plan_key, pilot_key = jax.random.split(jax.random.key(1))
    plan = _FOR_BATCHES.plan(plan_key, logistic_models(*_simulated_study(pilot_key)))
    return _design_study(functools.partial(log_ratio, method=plan))


def _nuts_draws(key: PRNGKeyArray, target: Target) -> Array:
    density = target.density()
    kernel = NUTS(potential_fn=lambda x: -density.log_density(x))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(key, init_params=jnp.zeros(density.dim))
    return mcmc.get_samples()


def _nuts_then_bridge(key: PRNGKeyArray, larger: Target, smaller: Target) -> Ratio:
    key, larger_key, smaller_key = jax.random.split(key, 3)
    draws = _nuts_draws(larger_key, larger), _nuts_draws(smaller_key, smaller)
    return log_ratio(key, larger, smaller, *draws, method=WarpIII())


def _tilting() -> Job:
    """Moving one of two correlated normal columns moves the other along their regression."""
    correlation = 0.8
    residual = math.sqrt(1 - correlation**2)
    shift = 0.5

    def run(key: PRNGKeyArray) -> Answers:
        moved, noise = jax.random.normal(key, (2, _NUM_DRAWS))
        free = correlation * moved + residual * noise
        tilted = tilt(jnp.column_stack([moved, free]), {0: shift})
        stderr = residual * jnp.linalg.norm(tilted.weights)
        return Answers(jnp.sum(tilted.weights * free), stderr, tilted.ok, None)  # type: ignore[arg-type]

    return Job(run, correlation * shift)


def _method_row(
    method: EvidenceMethod, work: str, make: Callable[[], problems.Problem], replicates: int
) -> dict[str, Row]:
    job = functools.partial(_on_problem, method, make)
    return {type(method).__name__: Row(f"{work}: {make.__name__}", job, replicates)}


def _default_on_eight_schools(with_draws: bool) -> Callable[[], Job]:
    centred = functools.partial(problems.eight_schools, centred=True)
    return functools.partial(_on_problem, Auto(), centred, with_draws)


# The most important come first, since time on an accelerator may run out.
ROWS = {
    "draws": Row("one call with draws: eight_schools", _default_on_eight_schools(True), 8, False),
    "no-draws": Row("one call without: eight_schools", _default_on_eight_schools(False), 8, False),
    "hypotheses": Row("a one-sided t test: sleep", _hypotheses, 8, False),
    "counts": Row("one call on counts near 200,000", _large_counts, 8, False),
    "design": Row("Bayes factors of a design study", _design_by_default, 2048),
    "design-nuts": Row(
        "the same by NUTS and WarpIII", lambda: _design_study(_nuts_then_bridge), 32
    ),
    "logistic": Row("logistic regressions", functools.partial(_family, "logistic"), 4096),
    "hierarchy": Row("centred hierarchies", functools.partial(_family, "hierarchy"), 2048),
    "mixture": Row("two-component mixtures", functools.partial(_family, "mixture"), 128),
    "mixed": Row("mixed models of 100 groups", functools.partial(_family, "mixed"), 32),
    **_method_row(WarpU(20), "Warp-U bridge", problems.twenty_modes, 64),
    **_method_row(Saris(), "SARIS", problems.eight_schools, 128),
    **_method_row(Multicanonical(), "multicanonical", problems.beta_binomial, 32),
    **_method_row(SteppingStone(), "parallel tempering", problems.beta_binomial, 32),
    "tilt": Row("exponential tilting: two normals", _tilting, 1024),
    **_method_row(WarpIII(), "Warp-III bridge", problems.eight_schools, 256),
    **_method_row(AdaptiveImportance(), "importance", problems.beta_binomial, 32),
    **_method_row(AnnealedImportance(), "annealing", problems.eight_schools, 16),
    **_method_row(Auto(), "the default with no plan", problems.funnel, 32),
}
