"""The default under a limit and without draws, as a named method."""

import dataclasses

from jaxtyping import PRNGKeyArray

from jaxnc.auto.method import Auto
from jaxnc.core.chains import Chains, Weighted
from jaxnc.core.density import Density
from jaxnc.core.methods import SamplingMethod
from jaxnc.core.results import Evidence
from jaxnc.runtime.options import check_count, check_positive, option

# A mixture that needs more has failed, and the default's long annealing is the better buy.
_USUAL_LIMIT = 300_000


class AdaptiveImportance(SamplingMethod):
    """Climb to the modes, fit a mixture there, refine it, and weigh fresh draws of it.

    It is `Auto` within a small budget, and takes no draws. It uses gradients if there are any.

    Args:
        target_stderr: The standard error to reach.
        max_evaluations: The budget. By default 300,000.

    Examples:
        >>> import jax, jaxnc
        >>> target = jaxnc.Target(lambda x: -0.5 * x @ x, init=jax.numpy.ones(2))
        >>> result = jaxnc.evidence(jax.random.key(0), target, method=AdaptiveImportance())
        >>> round(float(result.log_z), 1)  # log 2π
        1.8
    """

    target_stderr: float = option(0.01)
    max_evaluations: int | None = option(None)

    def __check_init__(self) -> None:
        check_positive("target_stderr", self.target_stderr)
        check_count("max_evaluations", self.max_evaluations, optional=True)

    @property
    def draws(self) -> str:
        return "unused"

    def _estimate(
        self, key: PRNGKeyArray, density: Density, chains: Chains | None, with_sample: bool
    ) -> tuple[Evidence, Weighted | None]:
        limit = self.max_evaluations or _USUAL_LIMIT
        default = Auto(target_stderr=self.target_stderr, max_evaluations=limit)
        result, sample = default._estimate(key, density, None, with_sample)
        return dataclasses.replace(result, method_names=("AdaptiveImportance",)), sample
