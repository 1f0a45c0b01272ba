"""The flat, unconstrained density that methods see."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Scalar

from jaxnc.core import cost
from jaxnc.core.batching import chunk_size_for, map_in_chunks
from jaxnc.core.compiling import compiled
from jaxnc.core.models import FunctionModel, Model
from jaxnc.core.random import user_key
from jaxnc.core.supports import to_free

# A default budget is about this much arithmetic: some tens of seconds on one CPU core.
_DEFAULT_WORK = 2e10


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of an unconstrained point lie in one floating-point vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    leaf_dtypes: tuple[np.dtype, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, free: PyTree, dtype: Any) -> "Layout":
        """The layout of `free`, whose floating-point leaves all take the type `dtype`."""
        leaves, structure = jax.tree.flatten(free)
        dtype = np.dtype(dtype)
        dtypes = [dtype if jnp.issubdtype(x.dtype, jnp.floating) else x.dtype for x in leaves]
        return cls(structure, tuple(x.shape for x in leaves), tuple(dtypes), dtype)

    def ravel(self, free: PyTree) -> Float[Array, " dim"]:
        """The leaves end to end."""
        return jnp.concatenate([jnp.ravel(x).astype(self.dtype) for x in jax.tree.leaves(free)])

    def unravel(self, position: Float[Array, " dim"]) -> PyTree:
        """The inverse of `ravel`."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.leaf_dtypes, strict=True):
            leaves.append(position[start : start + math.prod(shape)].reshape(shape).astype(dtype))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


def float_type(tree: PyTree) -> np.dtype:
    """The floating-point type in which to work on `tree`: its own, and at least float32."""
    floats = [x.dtype for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)


def free_point(model: Model, point: PyTree) -> PyTree:
    """The unconstrained image of a point that lies inside the support."""
    leaves, structure = jax.tree.flatten(point)
    pairs = zip(leaves, model.supports(point), strict=True)
    return jax.tree.unflatten(structure, [to_free(leaf, support) for leaf, support in pairs])


@compiled
def _free_parts(model: Model, layout: Layout, position: Array) -> tuple[Scalar, Scalar]:
    """Compiled, so that a model is traced once however many stages evaluate it."""
    return model.free_parts(layout.unravel(position))


class Density(eqx.Module):
    """A target as a log density of one unconstrained vector, Jacobians included.

    Attributes:
        chunk_size: How many points can be evaluated at once in bounded memory.
        work: The arithmetic of one evaluation, in elementwise operations.
        differentiable: Whether JAX can differentiate the density.
    """

    model: Model
    layout: Layout = eqx.field(static=True)
    chunk_size: int = eqx.field(static=True, default=1)
    work: int = eqx.field(static=True, default=1)
    differentiable: bool = eqx.field(static=True, default=False)

    @classmethod
    def build(cls, model: Model, layout: Layout) -> "Density":
        """Trace the model once to learn its cost and whether it has a gradient."""
        draft = cls(model, layout)
        point = jax.ShapeDtypeStruct((draft.dim,), draft.dtype)
        (footprint, work, _), smooth = cost.measure(draft.log_density, point)
        chunk_size = chunk_size_for(max(footprint, draft.dim))
        return cls(model, layout, chunk_size, max(work, 1), smooth and not draft.discrete)

    @property
    def dim(self) -> int:
        """The length of a position."""
        return sum(math.prod(shape) for shape in self.layout.shapes)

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
        return self.model.has_prior

    def default_budget(self, most: int, overhead: int = 0) -> int:
        """Up to `most` evaluations, fewer for a costly target; `overhead` is the method's work."""
        return int(min(most, max(most / 200, _DEFAULT_WORK / (self.work + overhead))))

    def parts(self, position: Float[Array, " dim"]) -> tuple[Scalar, Scalar]:
        """The log prior and log likelihood if `has_prior`; their sum is always the log density."""
        first, second = _free_parts(self.model, self.layout, position)
        return first.astype(self.dtype), second.astype(self.dtype)

    def log_density(self, position: Float[Array, " dim"]) -> Scalar:
        """The log density at one position."""
        first, second = _free_parts(self.model, self.layout, position)
        return jnp.where(first == -jnp.inf, first, first + second).astype(self.dtype)

    def map(self, function: Callable[[Any], PyTree], points: PyTree) -> PyTree:
        """Map a function that costs about one evaluation over the leading axis of `points`."""
        return map_in_chunks(jax.vmap(function), points, self.chunk_size)

    def evaluate(
        self, positions: Float[Array, "n dim"]
    ) -> tuple[Float[Array, " n"], Int[Array, ""]]:
        """Log densities with NaN and +inf read as zero density, and how many of those arose."""
        values = self.map(self.log_density, positions)
        legal = values < jnp.inf
        return jnp.where(legal, values, -jnp.inf), jnp.sum(~legal, dtype=jnp.int32)

    def constrain(self, position: Float[Array, " dim"]) -> PyTree:
        """The point of the model's own space at `position`."""
        return self.model.constrain(self.layout.unravel(position))

    def unconstrain(self, point: PyTree) -> Float[Array, " dim"]:
        """The position of a point; one rounded onto a bound goes just inside it."""
        edge = -math.log(jnp.finfo(self.dtype).eps)
        position = self.layout.ravel(free_point(self.model, point))
        return jnp.where(jnp.isinf(position), jnp.sign(position) * edge, position)

    def sample_prior(self, key: PRNGKeyArray, count: int) -> Float[Array, "count dim"]:
        """Positions drawn from the prior."""
        draw = lambda key: self.unconstrain(self.model.sample_prior(user_key(key)))
        return self.map(draw, jax.random.split(key, count))

    def start(self) -> Float[Array, " dim"]:
        """The user's starting point, or the origin of unconstrained space."""
        if isinstance(self.model, FunctionModel) and self.model.init is not None:
            return self.unconstrain(self.model.init)
        return jnp.zeros(self.dim, self.dtype)


def density_without_draws(model: Model) -> Density:
    """The density of a model whose prior or starting point tells the shape of a point."""
    example = model.example()
    if example is None:
        raise ValueError(
            "Without draws, the shape of a point is unknown. Pass draws, give the Target an "
            "init=, or build it with Target.from_prior or Target.from_numpyro."
        )
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), example)
    free = jax.eval_shape(lambda point: free_point(model, point), shapes)
    return Density.build(model, Layout.of(free, float_type(shapes)))
