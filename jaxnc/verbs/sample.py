"""Draws from a target."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import generator_from
from jaxnc.auto.planner.drawing import posterior_sample
from jaxnc.core.methods import Sampler
from jaxnc.core.results import warn_if_unreliable
from jaxnc.core.samples import Samples
from jaxnc.core.types import TargetLike
from jaxnc.draws.source import Given, Source
from jaxnc.intake.reading import read
from jaxnc.mcmc.user_moves import pin_moves
from jaxnc.numerics.random import check_key
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.options import check_count
from jaxnc.runtime.settings import lenient
from jaxnc.tempering import ParallelTempering
from jaxnc.verbs.running import admit, check_method, conclude, run_planner


def _run(method: Sampler, source: Source, num_draws: int) -> Samples:
    key, density, _, admission, *_ = admit(source, method)
    return conclude(pin_moves(method, density).sample(key, density, num_draws), admission, (), ())


def _from_the_planner(method: Auto, source: Source, num_draws: int) -> Samples:
    if not sum(source.layout.sizes) or not (model := method._evaluator(*source[1:3], source)):
        raise ValueError(
            "Auto samples only continuous parameters, outside jit and vmap, with no sampler= and "
            "room in max_evaluations. Leave method out."
        )
    result, _, attempt = run_planner(source, method, model, False)
    with np.errstate(all="ignore"):
        positions = posterior_sample(model, attempt, num_draws).positions
    values = model.constrain(generator_from(source.key).permutation(positions))[0]
    values = values.astype(source.layout.dtype)
    draws = model.own.structure.unflatten(model.own.unravel_rows(values))
    found = {"log_z": result.log_z, "num_distinct": np.int32(len(np.unique(values, axis=0)))}
    samples = Samples(
        draws, num_chains=1, num_evaluations=result.num_evaluations, status=result.status,
        diagnostics=found, notes=result.notes,
    )  # fmt: skip
    return jax.device_put(samples)


@lenient
def sample(
    key: PRNGKeyArray, target: TargetLike, *, num_draws: int, method: Sampler | Auto | None = None
) -> Samples:
    """Draw from a target that may have many modes. `evidence` accepts the result as its draws.

    Args:
        key: A JAX random key.
        target: A `Target` with a prior or an `init`.
        num_draws: The number of draws in all the chains together.
        method: By default `ParallelTempering()`. Outside `jit`, `Auto()` resamples the weighted
            draws of the default; a smaller `target_stderr` repeats fewer of them.
    """
    check_key(key)
    check_count("num_draws", num_draws)
    method = ParallelTempering() if method is None else method
    check_method(method, Sampler | Auto, "sample", "ParallelTempering")
    with surface_host_errors():
        source = read(key, target, Given(None), method)
        if isinstance(method, Auto):
            result = _from_the_planner(method, source, num_draws)
        else:
            result = _run(method, source, num_draws)
        warn_if_unreliable(result)
    return result
