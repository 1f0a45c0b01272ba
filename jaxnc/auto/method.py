"""The default method."""

from jaxtyping import PRNGKeyArray

from jaxnc.auto.search import search
from jaxnc.bridge.annealed import default_budget
from jaxnc.core.chains import Chains
from jaxnc.core.density import Density
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.options import check_count, check_positive, option
from jaxnc.core.results import Evidence


class Auto(EvidenceMethod):
    """Try cheap proposals first, then spend more until the error is small enough.

    Args:
        target_stderr: The standard error to reach.
        max_evaluations: The budget.
    """

    target_stderr: float = option(0.01)
    max_evaluations: int | None = option(None)

    def __check_init__(self) -> None:
        check_positive("target_stderr", self.target_stderr)
        check_count("max_evaluations", self.max_evaluations, optional=True)

    @property
    def uses_scores(self) -> bool:
        return True

    def estimate(self, key: PRNGKeyArray, density: Density, chains: Chains | None) -> Evidence:
        assert chains is not None
        budget = self.max_evaluations or default_budget(density)
        return search(key, density, chains, self.target_stderr, budget - chains.size)
