"""Models made from another: its prior alone, with fewer data, or with another constant."""

from collections.abc import Collection, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxnc.core.model import Image, Preimage, Traits
from jaxnc.core.types import Free, LabelsBySite, Point
from jaxnc.targets.models import Model


class _Wrapped(Model):
    """A model on the points of another."""

    whole: Model

    def log_density(self, point: Point) -> Scalar:
        model = self.current()
        image = model.forward(model.inverse(point).free)
        return image.parts[0] + image.parts[1] - image.log_jacobian

    def inverse(self, point: Point) -> Preimage:
        return self.whole.inverse(point)

    def example(self) -> Point | None:
        return self.whole.example()

    def sample(self, key: PRNGKeyArray) -> Free:
        return self.whole.sample(key)

    def padding(self) -> Free | None:
        return self.whole.padding()

    @property
    def can_sample(self) -> bool:
        return self.whole.can_sample

    @property
    def site_names(self) -> tuple[str, ...] | None:
        return self.whole.site_names

    def start(self) -> Point | None:
        return self.whole.start()

    def complete(self, draws: PyTree) -> PyTree:
        return self.whole.complete(draws)

    def labels(self) -> LabelsBySite:
        return self.whole.labels()


class PriorAlone(_Wrapped):
    """The prior of a model, as a density whose integral is not taken for granted."""

    def current(self) -> "PriorAlone":
        return PriorAlone(self.whole.current())

    def forward(self, free: Free) -> Image:
        image = self.whole.forward(free)
        return image._replace(parts=(jnp.zeros_like(image.parts[0]), image.parts[0]))


class LeftOut(_Wrapped):
    """A current model, with only some of the terms of its observed sites."""

    kept: dict[str, ArrayLike]

    def forward(self, free: Free) -> Image:
        image = self.whole.forward(free)
        terms = self.whole.observed_terms(free).items()
        rest = sum(jnp.sum(jnp.where(self.kept.get(name, True), x, 0)) for name, x in terms)
        return image._replace(parts=(image.parts[0], jnp.asarray(rest)))

    @property
    def traits(self) -> Traits:
        return self.whole.traits


class Rescaled(_Wrapped):
    """A current model, with a constant added to its log prior."""

    shift: float
    own_traits: Traits = eqx.field(static=True)

    def forward(self, free: Free) -> Image:
        image = self.whole.forward(free)
        return image._replace(parts=(image.parts[0] + self.shift, image.parts[1]))

    @property
    def traits(self) -> Traits:
        return self.own_traits

    def parents(self) -> dict[str, frozenset[str]] | None:
        return self.whole.parents()

    def holdable(self) -> Point:
        return self.whole.holdable()

    def sites_at(self, free: Free) -> Point:
        return self.whole.sites_at(free)

    def holding(self, held: Mapping[str, np.ndarray], standardised: Collection[str]) -> Model:
        return self.whole.holding(held, standardised)
