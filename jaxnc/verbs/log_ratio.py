"""The ratio of two normalising constants."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxnc.auto.batch.calls import Call, answer
from jaxnc.auto.method import Auto
from jaxnc.core.chains import Weighted
from jaxnc.core.methods import EvidenceMethod, RatioMethod
from jaxnc.core.results import Evidence, Ratio, warn_if_unreliable
from jaxnc.core.types import Diagnostics, DrawsLike, TargetLike
from jaxnc.draws.admission import Admission
from jaxnc.draws.source import Given, Source
from jaxnc.intake.reading import read
from jaxnc.mcmc.user_moves import pin_moves
from jaxnc.numerics.random import check_key
from jaxnc.runtime.compiling import compiled
from jaxnc.runtime.host_errors import surface_host_errors
from jaxnc.runtime.settings import lenient
from jaxnc.verbs.comparable import compared, unshared_priors
from jaxnc.verbs.derivative import Outcome, differentiably
from jaxnc.verbs.rounding import allow_for_rounding, with_enough_digits
from jaxnc.verbs.running import (
    Admitted,
    admit,
    check_method,
    conclude,
    estimate_from,
    may_round,
    notes_on,
)


def _numbered(first: Diagnostics, second: Diagnostics) -> Diagnostics:
    return {
        f"{name}{i}": value
        for i, each in enumerate((first, second))
        for name, value in each.items()
    }


@compiled
def _difference(first: Evidence, second: Evidence) -> Ratio:
    parts = [
        each.diagnostics | {"log_z": each.log_z, "stderr": each.stderr} for each in (first, second)
    ]
    conditions = first.conditions, second.conditions
    return Ratio(
        first.log_z - second.log_z,
        stderr=jnp.hypot(first.stderr, second.stderr),
        num_evaluations=first.num_evaluations.astype(float) + second.num_evaluations,
        status=compared(first.status | second.status, conditions),
        notes=(*_labelled(first.notes, second.notes), *unshared_priors(conditions)),
        diagnostics=_numbered(*parts),
        method_names=tuple(
            a if a == b else f"{a} over {b}"
            for a in first.method_names
            for b in second.method_names
        ),
        method_index=first.method_index * len(second.method_names) + second.method_index,
    )


def _labelled(*notes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"target{index}: {note}" for index, each in enumerate(notes) for note in each)


def _directly(method: RatioMethod, first: Admitted, second: Admitted) -> Ratio:
    if first.density.dtype != second.density.dtype:
        raise ValueError(
            f"The targets work in {first.density.dtype} and {second.density.dtype}. Give their "
            "draws or starting points one type."
        )
    chains = (
        None if first.chains is None or second.chains is None else (first.chains, second.chains)
    )
    densities = first.density, second.density
    result = pin_moves(method, first.density).estimate_ratio(first.key, densities, chains)
    admission = Admission(
        first.admission.status | second.admission.status,
        _numbered(first.admission.diagnostics, second.admission.diagnostics),
        first.admission.num_evaluations + second.admission.num_evaluations,
    )
    notes = [notes_on(side.density, side.chains) for side in (first, second)]
    traits = tuple(x.model.traits for x in densities)
    stderr = getattr(method, "target_stderr", None)
    conditions = [x.conditions for x in traits]
    result = conclude(
        result, admission, (*_labelled(*notes), *unshared_priors(conditions)), traits, stderr
    )
    if any(conditions):
        result = dataclasses.replace(result, status=compared(result.status, conditions))
    return result


def _run(
    method: EvidenceMethod | RatioMethod, sources: Sequence[Source], with_samples: bool
) -> Outcome:
    if isinstance(method, RatioMethod):
        sides = [admit(source, method) for source in sources]
        result = _directly(method, *sides)
        samples = [Weighted.of(side.chains) for side in sides]
        for source, side, sample in zip(sources, sides, samples, strict=True):
            if sample is not None and may_round(side.density, side.density.dtype):
                result = allow_for_rounding(
                    result, source.model.forward, source.layout, sample, None
                )
        return Outcome(result, [side.density for side in sides], samples)
    results, *rest = zip(*(estimate_from(x, method, with_samples) for x in sources), strict=True)
    return Outcome(_difference(*results), *rest)


@lenient
def log_ratio(
    key: PRNGKeyArray,
    target0: TargetLike,
    target1: TargetLike,
    draws0: DrawsLike = None,
    draws1: DrawsLike = None,
    *,
    method: EvidenceMethod | RatioMethod | None = None,
    num_chains: int = 1,
) -> Ratio:
    """Estimate log(Z0/Z1), with a standard error.

    An evidence method, such as the default, estimates the two constants separately. That works
    however little the targets overlap, for targets of different dimension, and with draws for
    one target only. `DirectBridge`, `Saris` and `RatioImportance` estimate the ratio directly.

    Args:
        key: A JAX random key.
        target0: The numerator: a `Target`, or a log density function.
        target1: The denominator.
        draws0: Draws from `target0`, in any form that `evidence` takes.
        draws1: Draws from `target1`, independent of `draws0`.
        method: By default `Auto()`.
        num_chains: How many chains lie end to end in each set of draws.
    """
    check_key(key)
    method = Auto() if method is None else method
    check_method(method, EvidenceMethod | RatioMethod, "log_ratio", "DirectBridge")
    if isinstance(method, RatioMethod) and (draws0 is None) != (draws1 is None):
        raise ValueError(
            f"{type(method).__name__} takes draws from both targets or from neither. Leave out "
            "method to use draws from one."
        )
    chains = lambda draws, other: 1 if draws is None and other is not None else num_chains
    given = Given(draws0, chains(draws0, draws1)), Given(draws1, chains(draws1, draws0))

    def estimate(dtype: np.dtype | None) -> Ratio:
        sides = zip(jax.random.split(key), (target0, target1), given, strict=True)
        sources = [read(*side, method, dtype) for side in sides]
        return answer(Call(functools.partial(differentiably, _run), method, sources))

    with surface_host_errors():
        result = with_enough_digits(estimate)
        warn_if_unreliable(result)
    return result
