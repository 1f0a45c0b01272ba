"""The evidence of many masks: from one compiled model where that can be done, or one by one."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxnc.auto.machines import OnHost
from jaxnc.auto.method import Auto
from jaxnc.auto.plan import Plan, findings
from jaxnc.auto.planner.call import host_key
from jaxnc.auto.planner.pool import resample, shares_of
from jaxnc.auto.plans.recipe import Recipe
from jaxnc.auto.plans.tuning import Pilot, one_ellipse, tune
from jaxnc.core.chains import Weighted
from jaxnc.core.evaluator import Evaluator
from jaxnc.core.methods import EvidenceMethod
from jaxnc.core.model import Layout, TracedModel, Traits
from jaxnc.core.results import Evidence
from jaxnc.core.status import MAX_RELIABLE_STDERR, Flag, Status
from jaxnc.core.types import Rows, TargetLike
from jaxnc.draws.source import Given, Source
from jaxnc.intake.reading import read
from jaxnc.runtime.control import progress_bar
from jaxnc.runtime.host_errors import forgiving
from jaxnc.runtime.programs import Program
from jaxnc.spaces.table import Estimates
from jaxnc.verbs.running import estimate_from, may_round, run_planner

# The error of a first estimate, which only says how much a model matters.
SKETCH = 0.1
# Fewer models are not worth a plan; and fewer than the second, not worth compiling it.
FEWEST_PLANNED = 9
_FEWEST_COMPILED = 200
_BATCH = 16


def _row(result: Evidence) -> Estimates:
    return Estimates(*jax.device_get((result.log_z, result.stderr, result.status.code)))


class OneByOne:
    """Each model is traced, and estimated by itself.

    Attributes:
        traits: What each model that was read says of itself.
        spent: The evaluations so far.
    """

    def __init__(
        self, make: Callable[[Rows], TargetLike], method: EvidenceMethod, rng: np.random.Generator
    ) -> None:
        self._make = make
        self._method = method
        self._rng = rng
        self.traits = set[Traits]()
        self.spent = 0.0

    def _key(self) -> PRNGKeyArray:
        return jax.random.wrap_key_data(host_key(self._rng), impl="threefry2x32")

    def source(self, mask: Rows) -> Source:
        """The model, traced."""
        return read(self._key(), self._make(mask), Given(None), self._method)

    def _to_within(self, stderr: float) -> EvidenceMethod:
        method = self._method
        return method._to_within(stderr) if type(method) is Auto else method

    def _estimate(
        self, mask: Rows, stderr: float, with_sample: bool
    ) -> tuple[Evidence, Weighted | None]:
        source = self.source(mask)
        result, _, sample = estimate_from(source, self._to_within(stderr), with_sample)
        self.traits.add(source.model.traits)
        self.spent += float(result.num_evaluations)
        return result, sample

    def thoroughly(self, masks: Rows, stderrs: Rows) -> Estimates:
        """By the method itself, with its whole search."""
        rows = []
        with progress_bar(len(masks), "models") as advance:
            for mask, stderr in zip(masks, stderrs, strict=True):
                rows.append(_row(self._estimate(mask, stderr, False)[0]))
                advance(1)
        return Estimates.joined(rows)

    def quickly(self, masks: Rows, stderrs: Rows) -> Estimates:
        """In the cheapest way that reaches these errors. It flags the models that it fails on."""
        return self.thoroughly(masks, stderrs)

    def confirms(self, masks: Rows, estimates: Estimates) -> bool:
        """Whether these quick estimates hold up. If not, later ones are made with more care."""
        return True

    def _sample(self, mask: Rows, count: int) -> Weighted | None:
        return self._estimate(mask, SKETCH, True)[1]

    def positions(self, mask: Rows, count: int) -> Rows:
        """So many from a model's posterior."""
        sample = jax.device_get(self._sample(mask, count))
        if sample is None:
            raise ValueError("This method makes no draws. Leave method out to get averaged ones.")
        return sample.positions[resample(self._rng, shares_of(sample.log_weights), count)]


class Together(OneByOne):
    """The model is traced once, with the mask among its data, and a plan serves all masks."""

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
        self._auto = method
        self._was_wrong = False
        self._first = first = super().source(pilots[0])
        layouts: list[Layout] = []

        def traced(mask: Array) -> TracedModel:
            source = read(first.key, make(mask), Given(None), method)
            layouts.append(source.layout)
            return source.model

        self._with_mask = Program.trace(traced, pilots[0])
        self._shared = Evaluator(self._with_mask(pilots[0]), layouts[0])
        if self._shared.model.traits != first.model.traits or layouts[0] != first.layout:
            raise TypeError("Traced masks leave less known of the model.")

    def source(self, mask: Rows) -> Source:
        return self._first._replace(key=self._key(), model=self._with_mask(mask))

    def _evaluator(self, mask: Rows) -> Evaluator:
        return self._shared.with_data_of(self._with_mask(mask))

    def _pilot(self, mask: Rows) -> Pilot | None:
        model = self._evaluator(mask)
        rough = Auto(target_stderr=SKETCH / 2)
        planned = run_planner(self.source(mask), rough, model, False, may_anneal=False)
        self.traits.add(model.model.traits)
        self.spent += model.spent
        if planned.attempt is None or not planned.result.ok:
            return None
        return Pilot.of(model, planned.attempt, self._rng)

    @property
    def _rounds(self) -> bool:
        """Whether the host works in float32 too. Only a compiled plan measures what that loses."""
        return may_round(self._shared.density, self._shared.dtype)

    @functools.cached_property
    def _recipe(self) -> Recipe | None:
        if self._size < (_FEWEST_COMPILED if self._rounds else FEWEST_PLANNED):
            return None
        pilots = list(filter(None, map(self._pilot, self._pilots)))
        if not pilots:
            return None
        with forgiving():
            light = None if self._was_wrong else one_ellipse(pilots, self._rng)
            return light or tune(pilots, SKETCH, self._rng)

    def confirms(self, masks: Rows, estimates: Estimates) -> bool:
        if self._recipe is None or not self._recipe.num_recentrings:
            return True
        again = self.thoroughly(masks, np.full(len(masks), SKETCH / 2))
        if np.all(
            abs(again.log_z - estimates.log_z) < 5 * np.hypot(again.stderr, estimates.stderr)
        ):
            return True
        self._pilots = np.vstack([self._pilots, masks])
        self._was_wrong = True
        for name in ("_recipe", "_usual_stderr", "_compiled"):
            vars(self).pop(name, None)
        return False

    @functools.cached_property
    def _usual_stderr(self) -> float:
        assert self._recipe is not None
        errors = [self._on_host(self._recipe, x, 1)[0].stderr for x in self._pilots]
        return float(np.fmin(np.mean(errors), SKETCH))

    def _on_host(self, recipe: Recipe, mask: Rows, runs: int) -> tuple[Estimates, Weighted]:
        recipe = dataclasses.replace(recipe, num_blocks=runs * recipe.num_blocks)
        with forgiving():
            found = recipe.follow(machine := OnHost(self._evaluator(mask), self._rng))
        self.spent += machine.spent
        code = Status.of(findings(recipe, found, SKETCH)).code
        return Estimates(*found.estimate[:2], code), found.sample

    @functools.cached_property
    def _compiled(self) -> Callable[[Rows, Rows], tuple[Estimates, Array]]:
        plan = Plan(self._auto, ((self._first.layout, self._recipe),), SKETCH)

        def one(model: Program, words: Array, mask: Array) -> tuple[Estimates, Array]:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            result = estimate_from(
                Source(key, model.inline(mask), self._first.layout), plan, False
            )[0]
            return Estimates(
                result.log_z, result.stderr, result.status.code
            ), result.num_evaluations

        return functools.partial(jax.jit(jax.vmap(one, (None, 0, 0))), self._with_mask)

    def _in_batches(self, masks: Rows, advance: Callable[[int], object]) -> Estimates:
        parts = []
        for start in range(0, len(masks), _BATCH):
            batch = np.resize(masks[start : start + _BATCH], (_BATCH, masks.shape[1]))
            words = self._rng.integers(2**32, size=(_BATCH, 2), dtype=np.uint32)
            found, spent = jax.device_get(self._compiled(words, batch))
            parts.append(found._replace(log_z=found.log_z.astype(float)))
            self.spent += spent.sum(dtype=float)
            advance(min(_BATCH, len(masks) - start))
        return Estimates(*(x[: len(masks)] for x in Estimates.joined(parts)))

    def quickly(self, masks: Rows, stderrs: Rows) -> Estimates:
        recipe = self._recipe
        if recipe is None:
            return self.thoroughly(masks, stderrs)
        runs = lambda row: math.ceil((self._usual_stderr / stderrs[row]) ** 2)
        with progress_bar(len(masks), "models") as advance:
            if self._size >= _FEWEST_COMPILED and stderrs.min() >= SKETCH:
                found = self._in_batches(masks, advance)
            else:
                rows = []
                for row, mask in enumerate(masks):
                    rows.append(self._on_host(recipe, mask, runs(row))[0])
                    advance(1)
                found = Estimates.joined(rows)
        # The usual reason for a doubt is a climb that had not arrived, which is cheap to rule out.
        patient = dataclasses.replace(recipe, num_steps=3 * recipe.num_steps)
        status = Status(found.code)
        for row in np.flatnonzero(
            ~status.ok & ~(status.has(Flag.ROUNDING) & self._rounds)
        ).tolist():
            again = self._on_host(patient, masks[row], runs(row))[0]
            found.log_z[row], found.stderr[row], found.code[row] = again
        # An estimate that rests on a draw or two can be too low by any amount.
        found.stderr[found.stderr > MAX_RELIABLE_STDERR] = np.inf
        return found

    def _sample(self, mask: Rows, count: int) -> Weighted | None:
        recipe = self._recipe
        if recipe:
            runs = math.ceil(4 * count / recipe.design.effective_size / recipe.num_blocks)
            found, sample = self._on_host(recipe, mask, runs)
            if Status(found.code).ok:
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
