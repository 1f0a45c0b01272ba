"""The evidence of many masks: from one compiled model where that can be done, or one by one."""

import contextlib
import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.batch.calls import Call, answer
from jaxnc.auto.batch.runner import Runner, disagree
from jaxnc.auto.method import Auto
from jaxnc.auto.planner.call import host_key
from jaxnc.auto.planner.pool import resample, shares_of
from jaxnc.auto.plans.tuning import ROUGH_STDERR
from jaxnc.core.chains import Weighted
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.model import Layout, TracedModel, Traits
from jaxnc.core.results import Evidence
from jaxnc.core.status import MAX_RELIABLE_STDERR, Flag, without
from jaxnc.core.types import Rows, TargetLike
from jaxnc.draws.source import Given, Source
from jaxnc.intake.reading import read
from jaxnc.runtime.control import progress_bar
from jaxnc.runtime.programs import Program
from jaxnc.spaces.table import Estimates
from jaxnc.verbs.evidence import estimate_source
from jaxnc.verbs.running import estimate_from

# The error of a first estimate, which only says how much a model matters.
SKETCH = ROUGH_STDERR
# Fewer models are not worth a plan.
FEWEST_PLANNED = 9
# A search asks for few models at a time.
_BATCH = 32


def _estimates(result: Evidence) -> Estimates:
    log_z, stderr = (np.array(x, float) for x in (result.log_z, result.stderr))
    return Estimates(log_z, stderr, np.array(result.status.code))


class OneByOne:
    """Each model is traced, and estimated by itself.

    Attributes:
        traits: What each model that was read says of itself.
    """

    def __init__(
        self, make: Callable[[Rows], TargetLike], method: EvidenceMethod, rng: np.random.Generator
    ) -> None:
        self._make = make
        self._method = method
        self._rng = rng
        self.traits = set[Traits]()
        self._spent = 0.0

    @property
    def spent(self) -> float:
        """The evaluations so far."""
        return self._spent

    def _key(self) -> PRNGKeyArray:
        return jax.random.wrap_key_data(host_key(self._rng), impl="threefry2x32")

    def source(self, mask: Rows) -> Source:
        """The model, traced."""
        return read(self._key(), self._make(mask), Given(None), self._method)

    def _to_within(self, stderr: float) -> EvidenceMethod:
        method = self._method
        return method._to_within(stderr) if type(method) is Auto else method

    def _estimate(
        self, mask: Rows, method: EvidenceMethod, with_sample: bool = False, num_draws: int = 0
    ) -> tuple[Evidence, Weighted | None]:
        source = self.source(mask)
        result, _, sample = estimate_from(source, method, with_sample, num_draws)
        self.traits.add(source.model.traits)
        self._spent += float(result.num_evaluations)
        return result, sample

    def _each(self, masks: Rows, methods: Iterable[EvidenceMethod]) -> Estimates:
        rows = []
        with progress_bar(len(masks), "models") as advance:
            for mask, method in zip(masks, methods, strict=True):
                rows.append(_estimates(self._estimate(mask, method)[0]))
                advance(1)
        return Estimates.joined(rows)

    def thoroughly(self, masks: Rows, stderrs: Rows) -> Estimates:
        """By the method itself, with its whole search."""
        return self._each(masks, map(self._to_within, stderrs))

    def sketch(self, masks: Rows, stderr: float) -> Estimates:
        """In the cheapest way that reaches this error. It flags the models that it fails on."""
        return self.thoroughly(masks, np.full(len(masks), stderr))

    def refine(self, masks: Rows, stderrs: Rows, sketched: Rows) -> Estimates:
        """The same, to these smaller errors than those that were `sketched`."""
        return self.thoroughly(masks, stderrs)

    def confirms(self, masks: Rows, estimates: Estimates) -> bool:
        """Whether these quick estimates hold up. If not, later ones are made with more care."""
        return True

    def _sample(self, mask: Rows, count: int) -> Weighted | None:
        return self._estimate(mask, self._to_within(SKETCH), True)[1]

    def positions(self, mask: Rows, count: int) -> Rows:
        """So many from a model's posterior."""
        sample = jax.device_get(self._sample(mask, count))
        if sample is None:
            raise ValueError("This method makes no draws. Leave method out to get averaged ones.")
        return sample.positions[resample(self._rng, shares_of(sample.log_weights), count)]


class Together(OneByOne):
    """The model is traced once, with the mask among its data, and the masks are members of a batch.

    Its runner retries none of them, since most models that are doubted matter to no sum.
    """

    def __init__(
        self,
        make: Callable[[Rows], TargetLike],
        method: Auto,
        rng: np.random.Generator,
        pilots: Rows,
        size: float,
    ) -> None:
        super().__init__(make, method, rng)
        self._pilots = pilots
        self._size = size
        self._was_wrong = False
        self._first = first = super().source(pilots[0])
        layouts: list[Layout] = []

        def traced(mask: Array) -> TracedModel:
            source = read(first.key, make(mask), Given(None), method)
            layouts.append(source.layout)
            return source.model

        self._with_mask = Program.trace(traced, pilots[0])
        if self._with_mask(pilots[0]).traits != first.model.traits or layouts[0] != first.layout:
            raise TypeError("Traced masks leave less known of the model.")
        self.traits.add(first.model.traits)

    def source(self, mask: Rows) -> Source:
        return self._first._replace(key=self._key(), model=self._with_mask(mask))

    def _indices(self, masks: Rows) -> Rows:
        """A member's index is a number for its key, and then its mask."""
        return np.column_stack([self._rng.integers(2**32, size=len(masks)), masks])

    def _member(self, key: PRNGKeyArray, index: Array) -> Evidence:
        source = self._first._replace(key=key, model=self._with_mask(index[1:] > 0))
        rough = Auto(target_stderr=SKETCH)
        return answer(Call(estimate_source, rough, [source], spares_the_planner=True))

    @functools.cached_property
    def _runner(self) -> Runner:
        return Runner(self._key(), self._member, self._indices(self._pilots), _BATCH, "models")

    @property
    def spent(self) -> float:
        return self._spent + (self._runner.spent_on_pilots if self._size >= FEWEST_PLANNED else 0)

    @property
    def _has_recipe(self) -> bool:
        return self._size >= FEWEST_PLANNED and self._runner.has_recipes

    def _carefully(self, masks: Rows, repeats: Rows) -> Estimates:
        found = self._each(masks, map(self._runner.methods[0]._with_more_care, repeats.tolist()))
        # An estimate that rests on a draw or two can be too low by any amount.
        found.stderr[found.stderr > MAX_RELIABLE_STDERR] = np.inf
        return found

    def sketch(self, masks: Rows, stderr: float) -> Estimates:
        if not self._has_recipe:
            return super().sketch(masks, stderr)
        results = self._runner.run(self._indices(masks), retry=False).outputs
        self._spent += results.num_evaluations.sum(dtype=float)
        found = _estimates(results)
        # Most doubts come of a climb that had not arrived, or of float32. The host rules both out.
        rows = np.flatnonzero(~without(results.status, Flag.UNKNOWN_CONSTANT).ok)
        if len(rows):
            found.write(rows, self._carefully(masks[rows], np.ones_like(rows)))
        return found

    def refine(self, masks: Rows, stderrs: Rows, sketched: Rows) -> Estimates:
        if not self._has_recipe:
            return self.thoroughly(masks, stderrs)
        return self._carefully(masks, np.ceil((sketched / stderrs) ** 2).astype(int))

    def confirms(self, masks: Rows, estimates: Estimates) -> bool:
        if not self._has_recipe:
            return True
        again = self.thoroughly(masks, np.full(len(masks), SKETCH / 2))
        is_wrong = disagree(*estimates[:2], *again[:2])
        if not is_wrong.any():
            return True
        examples = self._runner.calls_of(self._indices(masks[is_wrong]))
        self._runner.plan_again(examples, anneals=self._was_wrong)
        self._was_wrong = True
        return False

    def _sample(self, mask: Rows, count: int) -> Weighted | None:
        if self._has_recipe:
            plan = self._runner.methods[0]._with_more_care(1)
            result, sample = self._estimate(mask, plan, True, 4 * int(count))
            if result.ok:
                return sample
        return super()._sample(mask, count)


def estimator_for(
    make: Callable[[Rows], TargetLike], method: EvidenceMethod, masks: Rows, size: float,
    rng: np.random.Generator,
) -> OneByOne:  # fmt: skip
    """The best for about `size` models, of which these are typical."""
    if type(method) is Auto and method == Auto(target_stderr=method.target_stderr):
        sizes = masks.sum(axis=1)
        # Whatever is wrong with the model itself is raised again when it is read with plain masks.
        with contextlib.suppress(Exception):
            return Together(make, method, rng, masks[[sizes.argmax(), sizes.argmin()]], size)
    return OneByOne(make, method, rng)
