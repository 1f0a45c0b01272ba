"""What one replicate of a study does, and the papers' experiments that are not plain estimates."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import optimize, special

from jaxnc import problems, tempering
from jaxnc.core.results import Estimate, Result
from jaxnc.multicanonical import statistic_density
from jaxnc.runtime.options import check_choice
from jaxnc.saris import likelihood_ratio_test
from jaxnc.targets.target import Target
from jaxnc.tilting import tilt
from jaxnc.verbs.evidence import evidence
from jaxnc.verbs.log_ratio import log_ratio
from jaxnc.verbs.sample import sample

# Whichever method a config names, or None. The verb that gets it checks its kind.
GivenMethod: TypeAlias = Any


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """Any replicate that a study can run, such as simulating data and estimating from it.

    Attributes:
        run: `run(key, method, num_draws)` returns an estimate, or a dict of scalars with an
            "estimate". Its "stderr", "ok" and "truth" are used if present, and other entries are
            stored and averaged. It must work under `jit`.
        truth: The exact value, if all the replicates share one.
    """

    run: Callable[[PRNGKeyArray, GivenMethod, int], PyTree]
    truth: float = math.nan


def _verdict(result: Result) -> dict[str, Array]:
    return {
        "ok": result.ok,
        "status": result.status.code,
        "num_evaluations": getattr(result, "num_evaluations", jnp.asarray(0)),
    }


def as_row(outcome: PyTree, truth: float) -> dict[str, Array]:
    """The outcome of one replicate as named scalars, with every standard column."""
    if isinstance(outcome, Estimate):
        outcome = {"estimate": outcome.value, "stderr": outcome.stderr} | _verdict(outcome)
    if (
        not isinstance(outcome, dict)
        or "estimate" not in outcome
        or any(map(jnp.ndim, outcome.values()))
    ):
        raise TypeError(
            'An Experiment must return an estimate, or a dict of scalars with an "estimate".'
        )
    defaults = {"stderr": math.nan, "truth": truth, "ok": True, "status": 0, "num_evaluations": 0}
    return {name: jnp.asarray(value) for name, value in (defaults | outcome).items()}


def as_experiment(problem: Any) -> Experiment:
    """What to do with whatever a study's problem function returned."""

    def draws(of: problems.Problem, key: PRNGKeyArray, method: GivenMethod, count: int) -> Any:
        if not count or getattr(method, "draws", None) == "unused":
            return None
        if of.sample is None:
            raise ValueError("This problem has no exact sampler. Set num_draws = 0.")
        return of.sample(key, count)

    def constant(key: PRNGKeyArray, method: GivenMethod, num_draws: int) -> Estimate:
        draw_key, key = jax.random.split(key)
        return evidence(
            key, problem.target, draws(problem, draw_key, method, num_draws), method=method
        )

    def ratio(key: PRNGKeyArray, method: GivenMethod, num_draws: int) -> Estimate:
        key, *keys = jax.random.split(key, 3)
        sides = problem.numerator, problem.denominator
        given = [draws(side, k, method, num_draws) for side, k in zip(sides, keys, strict=True)]
        return log_ratio(key, sides[0].target, sides[1].target, *given, method=method)

    if isinstance(problem, Target):
        problem = problems.Problem(problem, math.nan)
    if isinstance(problem, problems.Problem):
        return Experiment(constant, problem.log_z)
    if isinstance(problem, problems.RatioProblem):
        return Experiment(ratio, problem.log_ratio)
    if not isinstance(problem, Experiment):
        raise TypeError(
            f"A problem function must return a Problem, RatioProblem, Target or Experiment, "
            f"not {type(problem).__name__}."
        )
    return problem


def skew_t_pair() -> problems.RatioProblem:
    """Two different skew-t mixtures in ten dimensions, for Wang and Meng's section 5.5."""
    return problems.RatioProblem(problems.skew_t_mixture(), problems.skew_t_mixture(10, 20, seed=1))


def twenty_modes_sampling(start_square: float = 1.0, with_ks: bool = False) -> Experiment:
    """Łącki's yardsticks of a sampler; the estimate is the mean absolute error of the weights.

    Given temperatures start at random in [0, `start_square`]², as in the thesis.
    """
    problem = problems.twenty_modes()
    means = jnp.asarray(problem.facts["means"])
    scale = problem.facts["scale"]
    cdf = lambda x, y: jnp.mean(
        ndtr((x - means[:, :1]) / scale) * ndtr((y - means[:, 1:]) / scale), axis=0
    )

    def run(key: PRNGKeyArray, method: GivenMethod, num_draws: int) -> dict[str, Array]:
        start_key, run_key, label_key = jax.random.split(key, 3)
        rungs = len(getattr(method, "temperatures", None) or ())
        starts = start_square * jax.random.uniform(start_key, (max(rungs, 1), 2))
        method = dataclasses.replace(method, init=starts) if rungs else method
        samples = sample(
            run_key,
            Target(problem.target.log_density, init=starts[0]),
            num_draws=num_draws,
            method=method,
        )
        labels = tempering.classify_chi_square(label_key, samples.draws, means, scale)
        first, second = tempering.moment_errors(
            samples.draws, problem.facts["mean"], problem.facts["second_moments"]
        )
        row = {
            "estimate": jnp.mean(tempering.mode_weight_errors(labels, jnp.full(20, 0.05))),
            "undiscovered_modes": jnp.sum(tempering.undiscovered_modes(labels, 20)),
            "first_moments_off": jnp.mean(jnp.abs(first)),
            "second_moments_off": jnp.mean(jnp.abs(second)),
        }
        return (
            row
            | _verdict(samples)
            | ({"ks": tempering.ks_distance(samples.draws, cdf)} if with_ks else {})
        )

    return Experiment(run)


def joint_test(missing: float = 0.1, num_steps: int = 4000, num_refine: int = 10_000) -> Experiment:
    """The refined likelihood-ratio statistic of the missing-covariate regression."""
    problem = problems.missing_covariates(missing)

    def run(key: PRNGKeyArray, method: GivenMethod, num_draws: int) -> dict[str, Array]:
        test = likelihood_ratio_test(
            key, problem.null, problem.alternative, num_steps=num_steps, num_refine=num_refine
        )
        null, alternative = (
            jax.vmap(problem.log_likelihood)(test.traces[f"{n}_params"])
            for n in ("null", "alternative")
        )
        lag = (test.traces["statistic"] + 2 * (null - alternative))[num_steps // 2 :]
        return {
            "estimate": test.statistic,
            "stderr": test.stderr,
            "online_rmse": jnp.sqrt(jnp.mean(lag**2)),
        } | _verdict(test)

    return Experiment(run, problem.exact_statistic())


def chi_square_tail(start: str = "scout", upper: float = 150.0, num_bins: int = 100) -> Experiment:
    """The log probability of the last bin of χ²(10), and the largest error in any bin."""
    facts = problems.chi_square().facts
    edges = np.linspace(0, upper, num_bins + 1)
    exact = facts["log_probabilities"](edges)

    def run(key: PRNGKeyArray, method: GivenMethod, num_draws: int) -> dict[str, Array]:
        found = statistic_density(
            key, facts["prior"], facts["statistic"], bins=edges, start=start, method=method
        )
        errors = jnp.abs(found.log_probabilities - exact)
        seen = jnp.isfinite(found.log_probabilities)
        row = {
            "largest_error": jnp.max(errors, where=seen, initial=0),
            "bins_reached": jnp.sum(seen),
        }
        return (
            {"estimate": found.log_probabilities[-1], "stderr": found.stderr[-1]}
            | row
            | _verdict(found)
        )

    return Experiment(run, float(exact[-1]))


def _tilted_mixture_variance(shift: float) -> float:
    means = shift + np.array([-2.0, 2.0])
    weights = lambda rate: special.softmax(np.log([0.4, 0.6]) + rate * means)
    rate = optimize.brentq(lambda rate: weights(rate) @ means + rate, -10, 10)
    return float(1 + weights(rate) @ (means + rate) ** 2)


def tilted_gaussians(simulation: int = 1, shift: float = 0.5) -> Experiment:
    """The tboot vignette. In 1 and 2, the variance at mean zero; in 3, a free mean."""
    check_choice("simulation", simulation, (1, 2, 3))
    factor = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6))))

    def run(key: PRNGKeyArray, method: GivenMethod, num_draws: int) -> dict[str, Array]:
        normal_key, label_key = jax.random.split(key)
        if simulation == 3:
            data = jax.random.normal(normal_key, (num_draws, 6)) @ factor.T
            tilted = tilt(data, dict.fromkeys(range(4), shift))
            free = tilted.weights @ data[:, 4:]
            variance = tilted.weights @ (data[:, 4] - free[0]) ** 2
            return {"estimate": free[0], "last_mean": free[1], "variance": variance} | _verdict(
                tilted
            )
        values = shift + jax.random.normal(normal_key, (num_draws,))
        if simulation == 2:
            values += jnp.where(jax.random.bernoulli(label_key, 0.4, values.shape), -2, 2)
        tilted = tilt(values, [0.0])
        return {"estimate": tilted.weights @ values**2, "ess": tilted.ess} | _verdict(tilted)

    return Experiment(run, {1: 1.0, 2: _tilted_mixture_variance(shift), 3: 0.8 * shift}[simulation])


BUILT_IN: dict[str, Callable[..., PyTree]] = {
    **{
        name: getattr(problems, name)
        for name in problems.__all__
        if name.islower() and name not in ("solve_elliptic", "missing_covariates")
    },
    **{
        f.__name__: f
        for f in (skew_t_pair, twenty_modes_sampling, joint_test, chi_square_tail, tilted_gaussians)
    },
}
