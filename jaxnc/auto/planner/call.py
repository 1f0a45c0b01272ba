"""One call of the planner, from a key and an evaluator to a result."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.auto.planner.drawing import posterior_sample
from jaxnc.auto.planner.planner import Attempt, Planner
from jaxnc.auto.planner.production import Order
from jaxnc.auto.planner.report import report
from jaxnc.core.chains import Weighted
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.results import Evidence
from jaxnc.core.status import Flag
from jaxnc.core.types import AnyArray, Rows
from jaxnc.draws.on_host import KnownDraws
from jaxnc.runtime.host_errors import forgiving


class Planned(NamedTuple):
    """An estimate, a sample of the posterior if it was wanted, and the attempt that gave both."""

    result: Evidence
    sample: Weighted | None
    attempt: Attempt | None


def generator_from(key: PRNGKeyArray) -> np.random.Generator:
    """The host's random numbers for this key."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key) if key.ndim == 0 else key))


def host_key(rng: np.random.Generator) -> AnyArray:
    """A raw key from the generator, which costs no call of JAX."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def estimate_by_planner(
    key: PRNGKeyArray, model: Evaluator, draws: KnownDraws | None, order: Order, with_sample: bool
) -> Planned:
    """One call of the planner."""
    draws = draws.settled() if draws and order.searches and order.reviews else draws
    planner = Planner(model, draws, order, generator_from(key))
    # The planner chooses its own points, many of them far from any that the user would try.
    with forgiving():
        attempt = planner.run()
        sample = posterior_sample(model, attempt) if with_sample else None
        result = report(planner, attempt)
    if model.num_nan and (attempt is None or (model.hosted and Flag.NAN_DENSITY in result.status)):
        # If the model raises where it matters, the user should see its own exception.
        made = attempt and attempt.outcome and attempt.outcome.production
        point: Rows = made.failure if made else model.start()
        with model.within(1.0):
            model.values(point[None])
    return Planned(result, sample, attempt)
