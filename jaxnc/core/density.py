"""The flat, unconstrained density that methods see."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Scalar

from jaxnc.core.model import Layout, Traceable, TracedModel
from jaxnc.core.types import Point, Position, Positions
from jaxnc.numerics.random import user_key
from jaxnc.runtime import cost
from jaxnc.runtime.batching import chunk_size_for, map_in_chunks
from jaxnc.runtime.compiling import AnyFunction, compiled
from jaxnc.runtime.devices import relative_speed

# A default budget is about this much arithmetic: some tens of seconds on one CPU core.
_DEFAULT_WORK = 2e10
# Below this, ten thousand evaluations take less time than optimising their code would.
_CHEAP_WORK = 10_000
# However costly the target, a default budget keeps this share, below which no method works.
_LEAST_BUDGET_SHARE = 1 / 200


def float_type(tree: PyTree) -> np.dtype:
    """The floating-point type in which to work on `tree`: its own, and at least float32."""
    floats = [x.dtype for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]
    # NumPy's float64 becomes float32 here, with no warning, unless JAX has float64 switched on.
    floats = list(map(jax.dtypes.canonicalize_dtype, floats))
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)


class Density(eqx.Module):
    """A target as a log density of one unconstrained vector, Jacobians included.

    `Target.density()` makes one.

    Attributes:
        chunk_size: How many points can be evaluated at once in bounded memory.
        work: The arithmetic of one evaluation, in elementwise operations.
        differentiable: Whether JAX can differentiate the density.
        hosted: Whether it calls a `black_box`, for which a position of NaN costs nothing.
    """

    model: TracedModel
    layout: Layout = eqx.field(static=True)
    chunk_size: int = eqx.field(static=True, default=1)
    work: int = eqx.field(static=True, default=1)
    differentiable: bool = eqx.field(static=True, default=False)
    hosted: bool = eqx.field(static=True, default=False)

    @classmethod
    def build(cls, model: Traceable, layout: Layout) -> "Density":
        """Trace the model, and learn its cost and whether it has a gradient."""
        return _measured(cls(model.traced(layout), layout))

    @property
    def dim(self) -> int:
        """The length of a position."""
        return sum(self.layout.sizes)

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of positions and log densities."""
        return self.layout.dtype

    @property
    def discrete(self) -> bool:
        """Whether some leaf of a point holds integers."""
        return any(dtype != self.dtype for dtype in self.layout.leaf_dtypes)

    @property
    def has_prior(self) -> bool:
        """Whether there is a normalised prior to draw from."""
        return self.model.traits.has_prior

    @property
    def costly(self) -> bool:
        """Whether evaluations cost so much that fitting and searching are cheap beside them."""
        return self.work >= cost.CALLBACK_WORK

    def default_budget(self, most: int, overhead: int = 0) -> int:
        """Up to `most` evaluations, fewer for a costly target; `overhead` is the method's work."""
        speed = 1 if self.hosted else relative_speed()
        affordable = speed * _DEFAULT_WORK / (self.work + overhead)
        return int(min(most, max(_LEAST_BUDGET_SHARE * most, affordable)))

    def parts(self, position: Position) -> tuple[Scalar, Scalar]:
        """The log prior and log likelihood if `has_prior`; their sum is always the log density."""
        first, second = self.model.forward(self.layout.unravel(position), only="parts")
        return first.astype(self.dtype), second.astype(self.dtype)

    def log_density(self, position: Position) -> Scalar:
        """The log density at one position."""
        first, second = self.model.forward(self.layout.unravel(position), only="parts")
        return jnp.where(first == -jnp.inf, first, first + second).astype(self.dtype)

    def map(self, function: Callable[[PyTree], PyTree], points: PyTree) -> PyTree:
        """Map a function that costs about one evaluation over the leading axis of `points`."""
        return map_in_chunks(jax.vmap(function), points, self.chunk_size)

    def evaluate(self, positions: Positions) -> tuple[Float[Array, " n"], Int[Array, ""]]:
        """Log densities with NaN and +inf read as zero density, and how many of those arose."""
        values = self.map(self.log_density, positions)
        legal = values < jnp.inf
        return jnp.where(legal, values, -jnp.inf), jnp.sum(~legal, dtype=jnp.int32)

    def constrain(self, position: Position) -> Point:
        """The point of the model's own space at `position`."""
        return self.model.forward(self.layout.unravel(position), only="point")

    def unconstrain(self, point: Point) -> Position:
        """The position of a point; one rounded onto a bound goes just inside it."""
        return self._inside(self.layout.ravel(self.model.inverse(point, only="free")))

    def _inside(self, position: Position) -> Position:
        edge = -math.log(jnp.finfo(self.dtype).eps)
        return jnp.where(jnp.isinf(position), jnp.sign(position) * edge, position)

    def sample_prior(self, key: PRNGKeyArray, count: int) -> Positions:
        """Positions drawn from the prior."""
        sample = self.model.sample
        if sample is None:
            raise ValueError("The target has no prior to draw from. Use Target.from_prior.")
        draw = lambda key: self._inside(self.layout.ravel(sample(user_key(key))))
        return self.map(draw, jax.random.split(key, count))

    def start(self) -> Position:
        """The user's starting point, or the origin of unconstrained space."""
        if self.model.init is not None:
            return self.unconstrain(self.model.init)
        return jnp.zeros(self.dim, self.dtype)


def compiled_by_cost(function: AnyFunction) -> AnyFunction:
    """`compiled`, for some thousands of evaluations of a `Density`: roughly if those are cheap."""
    is_cheap = lambda x: isinstance(x, Density) and (x.hosted or x.work + x.dim**2 < _CHEAP_WORK)
    return compiled(function, lambda *args: any(map(is_cheap, args)))


@compiled
def _measured(draft: Density) -> Density:
    model = dataclasses.replace(draft.model, forward=draft.model.forward.settled())
    draft = Density(model, draft.layout)
    found, smooth = cost.measure(draft.log_density, jax.ShapeDtypeStruct((draft.dim,), draft.dtype))
    chunk_size = chunk_size_for(max(found.footprint, draft.dim), found.stored)
    return Density(
        model,
        draft.layout,
        chunk_size,
        max(found.work, 1),
        smooth and not draft.discrete,
        found.hosted,
    )
