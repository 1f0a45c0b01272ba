"""A built program with one set of data: its whole density, and the candidates for its prior."""

import dataclasses
import functools
import re
from pathlib import Path

import numpy as np

from jaxnc.core.conditions import Condition, improper, interval
from jaxnc.core.model import Traits
from jaxnc.stan.bindings import HeldBinding, OwnBinding
from jaxnc.stan.native import StanFunctions
from jaxnc.stan.priors import SWITCH, Part, Reading, read_priors


@functools.lru_cache(8)
def reading_of(text: str) -> Reading:
    """That of a program in stanc's format."""
    return read_priors(text)


@dataclasses.dataclass(frozen=True)
class Instance:
    """A library, the program that it was built from, data in JSON, and the seed for any `_rng`."""

    library: Path
    text: str
    json: str
    seed: int

    def _binding(self, part: Part) -> OwnBinding:
        switch = f'{{"{SWITCH}": {int(part)}' + ", " * bool(re.match(r'\s*{\s*"', self.json))
        data = self.json.replace("{", switch, 1)
        return OwnBinding(self.library, data, self.seed, self.text.splitlines())

    def _functions(self, binding: OwnBinding | HeldBinding) -> StanFunctions:
        kinds = {name: x.kind for name, x in reading_of(self.text).parameters.items()}
        return StanFunctions(binding, kinds, self.json.count(","))

    @functools.cached_property
    def whole(self) -> StanFunctions:
        """The program as it was written."""
        return self._functions(self._binding(Part.WHOLE))

    @property
    def unsettled(self) -> tuple[str, ...]:
        """The parameters whose priors have an integral that the text does not show."""
        reading = reading_of(self.text)
        known = reading.flat | reading.settled | reading.halved
        return tuple(x for x in self.whole.shapes if x not in known)

    @property
    def halved(self) -> dict[str, int]:
        """The sizes of the parameters whose priors are plain halves."""
        names = reading_of(self.text).halved
        return {name: size for name, size in self.whole.sizes.items() if name in names}

    def priors(self) -> list[StanFunctions]:
        """The densities of those parameters, one for each way to read the program."""
        reading = reading_of(self.text)
        if reading.mixed:
            return []
        parts = [Part.PRIOR, Part.DOUBTFUL] if reading.doubtful else [Part.PRIOR]
        return [self._functions(HeldBinding(self._binding(x), self.unsettled)) for x in parts]

    @property
    def traits(self) -> Traits:
        """What is known before the prior is integrated."""
        reading = reading_of(self.text)
        conditions = []
        for name in sorted(reading.flat & self.whole.shapes.keys()):
            own = reading.parameters[name]
            is_plain = own.kind in ("real", "vector", "row_vector", "matrix")
            support = interval(own.lower, own.upper) if is_plain else own.kind
            conditions.append(improper(name, self.whole.shapes[name], support))
        return Traits(conditions=tuple(conditions), unchecked=(*self.unsettled, *self.halved))

    def without_a_constant(self) -> Condition:
        """The condition that holds if the prior's integral cannot be found."""
        reading = reading_of(self.text)
        names = ", ".join(map(repr, self.unsettled))
        if reading.mixed:
            cause = f"`{reading.mixed[0]}` holds both prior and likelihood. Give each its own line"
        elif reading.doubtful:
            cause = (
                f"`{reading.doubtful[0]}` may be prior or likelihood, and the prior integrates to "
                "one in neither case. Write each term as a density of parameters, or of data"
            )
        else:
            cause = "its integral is infinite, or could not be found. Give each a proper prior"
        # Data may set a prior's arguments, so its value at one point is part of what it is.
        prior = self._functions(HeldBinding(self._binding(Part.PRIOR), self.unsettled))
        value = prior.evaluate(np.full((1, sum(prior.sizes.values())), 0.1), False)[0][0]
        statements = " ".join((*reading.prior, *reading.doubtful, *reading.mixed))
        return Condition(
            names,
            f"The prior of {names} may lack a constant: {cause}.",
            is_arbitrary=True,
            shape=tuple(prior.sizes.values()),
            support=" ".join(reading.parameters[x].head.strip() for x in self.unsettled),
            density=f"{statements} {value:.6g}",
        )
