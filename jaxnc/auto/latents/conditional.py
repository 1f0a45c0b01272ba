"""The planner's side of integrating latents out: fitting as needed, pricing, checking, tuning."""

import abc
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np

from jaxnc.auto.machines import OnHost
from jaxnc.core.types import Rows
from jaxnc.numerics.arrays import finite

# A batch of fits holds about this many numbers.
_BATCH_ENTRIES = 2**19
# With a larger variance of their logarithms, weights are too uneven to show their own error.
LARGEST_VARIANCE = 1.5


class Unsuitable(Exception):
    """This approximation does not fit the model, as the `positions` show if there are any."""

    def __init__(self, reason: str, positions: Rows | None = None) -> None:
        super().__init__(reason)
        self.positions = positions


def noise_of(draw: Callable[[Any], tuple[Rows, Rows]], fits: Iterable[Any]) -> float:
    """The variance of the log weight of a `draw` at given globals, on average over these fits."""
    gaps = []
    for fit in fits:
        first, second = (np.logaddexp.reduce(draw(fit)[0]) for _ in range(2))
        # Globals that have no mass give −∞ twice. Any other failure counts as noise.
        gaps.append(np.where(first == second, 0, finite(first - second, 10.0)))
    return float(np.mean(np.concatenate(gaps) ** 2) / 2)


class Conditional(abc.ABC):
    """A density of the latents for each value of the globals, which is fitted without randomness.

    Whatever it is, the weights of its draws are unbiased for the integral over the latents.

    Attributes:
        exact: Whether those weights have next to no noise.
        noise: Their relative variance at given globals, as far as it has been measured.
        untuned_price: The `price` before tuning made draws cheaper than heights, or dearer.
    """

    name: ClassVar[str]
    exact = False
    noise = 0.0
    untuned_price: tuple[float, float] | None = None

    def __init__(self, machine: OnHost, globals_: Rows, places: Rows, entries: int) -> None:
        self.machine = machine
        self.model = machine.model
        self.globals_ = globals_
        self.places = places
        self._batch = int(np.clip(_BATCH_ENTRIES // entries, 1, 1024))
        self._best = -np.inf
        self._frozen = False
        self._fitted = 0
        self._spent = 0

    def _in_batches(
        self, fit: Callable[[Rows], Any], globals_: Rows, priced: bool
    ) -> Iterator[Any]:
        for start in range(0, len(globals_), self._batch):
            spent = self.model.spent
            found = fit(rows := globals_[start : start + self._batch])
            self._fitted += priced * len(rows)
            self._spent += priced * (self.model.spent - spent)
            yield found

    def fits(self, globals_: Rows) -> Iterator[Any]:
        """The approximations at these rows, a batch at a time."""
        return self._in_batches(self.fit, globals_, True)

    def fit_quickly(self, globals_: Rows) -> Any:
        """As `fit`, but it may start from any earlier one. So it serves a search, and no chain."""
        return self.fit(globals_)

    def heights(self, globals_: Rows) -> Rows:
        """Smooth guesses at the log integral. Later fits begin from the highest one so far."""
        found = []
        for fit in self._in_batches(self.fit_quickly, globals_, not self._frozen):
            found.append(heights := finite(self.log_masses(fit), -np.inf))
            if heights.max() > self._best and not self._frozen:
                self._best = heights.max()
                self.begin_from(fit, int(heights.argmax()))
        return np.concatenate(found)

    def freeze(self, typical: Rows) -> None:
        """Let no later height move the start, since rounding can make a far one absurdly high.

        The price is from now on that of globals like these, and not that of a search's far ones.
        """
        self._frozen = True
        self._fitted = 0
        self._spent = 0
        list(self.fits(typical[: self._batch]))
        self.untuned_price = self.price

    def thaw(self) -> None:
        """Let heights move the start again, if it was frozen at the wrong place."""
        self._frozen = False

    @property
    def price(self) -> tuple[float, float]:
        """The evaluations and the effort for one value of the globals, as they have been so far."""
        fitting = self._spent / max(self._fitted, 1)
        drawing, algebra = self.costs
        return fitting + drawing, (fitting + drawing) * self.model.effort + algebra

    @property
    @abc.abstractmethod
    def costs(self) -> tuple[float, float]:
        """The evaluations of one draw, and the effort of the algebra for a fit and a draw."""

    @abc.abstractmethod
    def fit(self, globals_: Rows) -> Any:
        """The approximation at each row."""

    @abc.abstractmethod
    def log_masses(self, fit: Any) -> Rows:
        """Its own value for the log integral."""

    @abc.abstractmethod
    def begin_from(self, fit: Any, row: int) -> None:
        """Let later fits begin from this one."""

    @abc.abstractmethod
    def draw(self, fit: Any) -> tuple[Rows, Rows]:
        """Log weights of shape (paths, rows), and their positions."""

    @abc.abstractmethod
    def check(self, globals_: Rows, elsewhere: Rows) -> None:
        """Raise `Unsuitable` if the latents `elsewhere` show mass that the fit here lacks."""

    def probe(self, globals_: Rows, afar: Rows) -> None:  # noqa: B027
        """As `check`, by one evaluation on the way to each of many positions `afar`."""

    def explain(self, positions: Rows) -> None:  # noqa: B027
        """As `check`, for modes of the whole target, each at its own globals."""

    @abc.abstractmethod
    def tune(self, globals_: Rows, offsets: np.ndarray) -> Rows:
        """Adapt to typical globals: their centre plus `offsets` (columns) times normal noise.

        Returns that centre, or a better one if the weights show that the heights had it wrong.
        """
