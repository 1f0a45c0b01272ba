"""The method "Plan" of a config: the default, with options for how its batches are run."""

import dataclasses

from jaxnc.auto.method import Auto
from jaxnc.runtime.options import check_choice, check_count


@dataclasses.dataclass(frozen=True)
class Planned:
    """How to plan, and whether to hand flagged replicates to the full default."""

    target_stderr: float = 0.01
    max_evaluations: int | None = None
    num_pilots: int = 3
    retry: bool = False

    def __post_init__(self) -> None:
        check_count("num_pilots", self.num_pilots)
        check_choice("retry", self.retry, (True, False))
        self.default()

    def default(self) -> Auto:
        """The method that the experiment is given."""
        return Auto(target_stderr=self.target_stderr, max_evaluations=self.max_evaluations)
