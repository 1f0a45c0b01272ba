"""Checking Bayes factors by simulation."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import special

from jaxnc.auto.batch.calls import Call, answer
from jaxnc.auto.batch.runner import Runner
from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import generator_from
from jaxnc.core.chains import Weighted
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.results import Evidence, warn_if_unreliable
from jaxnc.core.status import Flag, Status
from jaxnc.core.types import Point, Position, Rows
from jaxnc.draws.source import Given, Source
from jaxnc.intake.reading import read
from jaxnc.numerics.random import check_key, user_key
from jaxnc.numerics.reliability import reliability
from jaxnc.runtime.control import is_traced, outside_transformations
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.options import check_count
from jaxnc.runtime.settings import lenient
from jaxnc.targets.simulation import Generative
from jaxnc.targets.target import Target
from jaxnc.verbs.calibration import MOST_FLAGGED, MOST_MISSED, TESTS, Calibration, exceeds
from jaxnc.verbs.comparison import prior_weights
from jaxnc.verbs.running import check_method, estimate_from

_FALSE_ALARM_RATE = 0.01
_FEWEST_SIMULATIONS = 20
# A probability moves by at most a quarter of this error, which no test of any likely size can see.
_STDERR = 0.03
# The range of the draws with this much of the mean weight, widened by this share on either side.
_LEAST_WEIGHT = 0.01
_WIDENING = 0.25


class _OwnSimulator(NamedTuple):
    """A model as the user simulates it. Its parameters stay unknown."""

    make_data: Callable[[PRNGKeyArray], PyTree]
    given: Callable[[PyTree], Target]

    def simulate(self, key: PRNGKeyArray) -> tuple[None, PyTree]:
        return None, jax.tree.map(jnp.asarray, self.make_data(key))


def _models(targets: Mapping[str, Any], simulate: object) -> list[Generative | _OwnSimulator]:
    if not isinstance(targets, Mapping) or len(targets) < 2:
        raise ValueError(
            'calibrate takes a dict of at least two targets, as {"null": a, "full": b}.'
        )
    models: list[Generative | _OwnSimulator]
    if simulate is None:
        models = [Generative.of(name, target) for name, target in targets.items()]
    elif not isinstance(simulate, Mapping) or set(simulate) != set(targets):
        raise ValueError(f"simulate needs a function for each of {list(targets)}, by name.")
    elif not all(map(callable, [*simulate.values(), *targets.values()])):
        raise TypeError(
            "Each entry of simulate must be a function from a key to data; and each of targets "
            "then a function from those data to a Target."
        )
    else:
        models = [_OwnSimulator(simulate[name], targets[name]) for name in targets]
    try:
        data = [jax.eval_shape(model.simulate, jax.random.key(0))[1] for model in models]
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "The simulations run in a batch, so write them with jax.random, jax.numpy and lax.scan."
        ) from error
    shapes = [jax.tree.map(lambda x: x.shape, x) for x in data]
    if any(x != shapes[0] for x in shapes):
        raise ValueError(
            "The models must observe the same sites, with the same shapes. They have "
            f"{dict(zip(targets, shapes, strict=True))}. Give those sites the same names."
        )
    return models


def _is_missed(position: Position, sample: Weighted, padding: Array | None) -> Array:
    """Simulated parameters are a draw from the posterior, wherever its mass may lie."""
    counts = jax.nn.softmax(sample.log_weights)[:, None] > _LEAST_WEIGHT / len(sample.log_weights)
    low = jnp.min(sample.positions, axis=0, where=counts, initial=jnp.inf)
    high = jnp.max(sample.positions, axis=0, where=counts, initial=-jnp.inf)
    is_outside = abs(position - (low + high) / 2) > (0.5 + _WIDENING) * (high - low)
    # The draws of a cell that nothing reads come from a stand-in, and not from the model.
    return jnp.any(is_outside, where=None if padding is None else ~padding)


def _checked_estimate(method: EvidenceMethod, sources: Sequence[Source], point: Point) -> Evidence:
    """The estimate, with whether its draws reach the simulated parameters, if it has any."""
    result, density, sample = estimate_from(sources[0], method, point is not None)
    missed: Any = False
    if sample is not None and point and density.dim > 0:
        missed = _is_missed(density.unconstrain(point), sample, density.model.padding)
    is_checked = sample is not None and point is not None
    found = {"missed": jnp.asarray(missed), "checked": jnp.asarray(is_checked)}
    return dataclasses.replace(result, diagnostics=found)


def _estimate(
    key: PRNGKeyArray, target: Target, method: EvidenceMethod, point: Point
) -> dict[str, Array]:
    source = read(key, target, Given(None), method)
    result = answer(Call(_checked_estimate, method, [source], (point,)))
    found = {"log_z": result.log_z, "stderr": result.stderr, "code": result.status.code}
    found["num_evaluations"] = result.num_evaluations
    return found | result.diagnostics


def _judged(
    names: tuple[str, ...], prior: np.ndarray, truth: np.ndarray, runs: dict[str, Rows],
    data: PyTree, rng: np.random.Generator,
) -> Calibration:  # fmt: skip
    with np.errstate(all="ignore"):
        probabilities = special.softmax(runs["log_z"].astype(float) + np.log(prior), axis=1)
    # A run without a value says nothing, and leaving it out would bias the tests.
    probabilities = np.where(np.isfinite(probabilities), probabilities, prior)
    # With two models, the tests of the second are those of the first.
    tested = len(names) if len(names) > 2 else 1
    level = _FALSE_ALARM_RATE / (len(TESTS) * tested)
    found = [
        reliability(probabilities[:, i], truth == i, prior[i], level, rng) for i in range(tested)
    ]
    if tested == 1:
        found.append(found[0]._replace(mean=1 - found[0].mean, offset=-found[0].offset))
    means, mean_stderr, offsets, offset_stderr, detectable, p_values = map(
        np.array, zip(*found, strict=True)
    )
    missed = runs["missed"][np.arange(len(truth)), truth]
    each = Status(runs["code"])
    status = Status.of(
        {
            Flag.MISCALIBRATED: p_values.min() < level,
            Flag.MISSED_MASS: any(exceeds(missed[truth == x], MOST_MISSED) for x in set(truth)),
        }
    )
    notes = []
    if exceeds(~each.ok.all(axis=1), MOST_FLAGGED):
        status |= Status.of(
            dict.fromkeys((x for x in each.flags if not Status.of({x: True}).ok), True)
        )
        notes.append("So many runs are flagged that the method does not suit these models.")
    flagged = np.count_nonzero(~each.ok.all(axis=1))
    if flagged:
        notes.append(
            f"The tests and the last table include {flagged:,} data sets with an estimate that is "
            "not reliable. model_status marks them."
        )
    return Calibration(
        names=names, prior=prior, true_model=truth, log_z=runs["log_z"], stderr=runs["stderr"],
        probabilities=probabilities, model_status=each, missed=missed, mean_probabilities=means,
        mean_stderr=mean_stderr, offsets=offsets, offset_stderr=offset_stderr, p_values=p_values.T,
        detectable=detectable, false_alarm_rate=np.array(_FALSE_ALARM_RATE), status=status,
        notes=tuple(notes), data=data,
        diagnostics={"checked": runs["checked"].all(), "num_evaluations": runs["num_evaluations"]},
    )  # fmt: skip


@lenient
def calibrate(
    key: PRNGKeyArray,
    targets: Mapping[str, Target] | Mapping[str, Callable[[PyTree], Target]],
    *,
    num_simulations: int,
    method: EvidenceMethod | None = None,
    prior: Mapping[str, float] | Sequence[float] | None = None,
    simulate: Mapping[str, Callable[[PRNGKeyArray], PyTree]] | None = None,
) -> Calibration:
    """Check Bayes factors on data that are simulated from the models themselves.

    Each simulation draws a model, parameters from its prior, and its observed sites from those.
    Every model is then estimated on those data. If all is right, the mean model probabilities equal
    the prior ones, and a model with probability p is the true one in a share p of the data sets
    (Schad and others; Modrák and others, arXiv:2508.11814). The result's `ok` is the verdict.

    A `factor` is part of the density and not of the simulation, so a stray constant is found.

    Args:
        key: A JAX random key.
        targets: NumPyro targets by name, with proper priors and the same observed sites. The values
            of those sites are replaced; whatever else the models were given stays as it is.
        num_simulations: The number of data sets. Small faults need thousands.
        method: An `Auto`, which is planned as in `replicate`; or any method that works under
            `jit` without draws.
        prior: Prior model probabilities, by name or in order. By default they are equal.
        simulate: For models that read their own history, or are censored: by name, a JAX function
            from a key to data. Each of `targets` is then a function from those data to a target.
    """
    check_key(key)
    check_count("num_simulations", num_simulations, _FEWEST_SIMULATIONS)
    method = Auto(target_stderr=_STDERR) if method is None else method
    check_method(method, EvidenceMethod, "calibrate", "AdaptiveImportance")
    if is_traced(key) or not outside_transformations():
        raise ValueError("calibrate runs its own batches. Call it outside jit and vmap.")
    models = _models(targets, simulate)
    weights = np.asarray(prior_weights(prior, tuple(targets)), float)
    if not weights.all():
        raise ValueError(
            "A model with a prior probability of zero cannot be checked. Leave it out."
        )
    weights = weights / weights.sum()

    def simulation(key: PRNGKeyArray, _: Array) -> tuple[Array, dict[str, Array], PyTree]:
        choice_key, data_key, *keys = jax.random.split(key, 2 + len(models))
        truth = jnp.sum(jax.random.uniform(choice_key) > np.cumsum(weights)[:-1])
        points, options = zip(*(model.simulate(data_key) for model in models), strict=True)
        data = jax.tree.map(lambda *x: jnp.stack(x)[truth], *options)
        runs = [
            _estimate(k, model.given(data), method, point)
            for k, model, point in zip(keys, models, points, strict=True)
        ]
        return truth, jax.tree.map(lambda *x: jnp.stack(x), *runs), data

    with surface_host_errors(), jax.set_mesh(None):
        truth, runs, data = Runner.run_all(user_key(key), simulation, num_simulations).outputs
    if not np.isfinite(runs["log_z"]).any():
        raise ValueError("The simulated data are not finite. Use priors that are less vague.")
    result = _judged(tuple(map(str, targets)), weights, truth, runs, data, generator_from(key))
    warn_if_unreliable(result)
    return result
