"""What a density is made from: a model in unconstrained coordinates, traced for one call."""

import abc
import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree, Scalar

from jaxnc.core.conditions import Condition
from jaxnc.core.types import Free, Point, Position, Rows
from jaxnc.runtime.programs import Program


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of an unconstrained point lie in one floating-point vector."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    leaf_dtypes: tuple[np.dtype, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, free: Free, dtype: DTypeLike) -> "Layout":
        """The layout of `free`, whose floating-point leaves all take the type `dtype`."""
        leaves, structure = jax.tree.flatten(free)
        dtype = np.dtype(dtype)
        dtypes = [dtype if jnp.issubdtype(x.dtype, jnp.floating) else x.dtype for x in leaves]
        return cls(structure, tuple(x.shape for x in leaves), tuple(dtypes), dtype)

    @property
    def sizes(self) -> list[int]:
        """The number of coordinates in each leaf."""
        return [math.prod(shape) for shape in self.shapes]

    @property
    def sites(self) -> np.ndarray:
        """The number of the leaf to which each coordinate belongs."""
        return np.repeat(np.arange(len(self.shapes)), self.sizes)

    @property
    def free(self) -> Free:
        """The shapes and types of the leaves."""
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.leaf_dtypes))

    def ravel(self, free: Free) -> Position:
        """The leaves end to end."""
        leaves = jax.tree.leaves(free) or [np.zeros(0)]
        return jnp.concatenate([jnp.ravel(x).astype(self.dtype) for x in leaves])

    def unravel(self, position: Position) -> Free:
        """The inverse of `ravel`."""
        pieces = zip(np.cumsum(self.sizes), self.sizes, self.shapes, self.leaf_dtypes, strict=True)
        return self.structure.unflatten(
            position[end - size : end].reshape(shape).astype(dtype)
            for end, size, shape, dtype in pieces
        )

    def unravel_rows(self, rows: np.ndarray) -> list[np.ndarray]:
        """The leaves of a batch, each with a leading axis."""
        columns = np.split(rows, np.cumsum(self.sizes)[:-1], axis=1)
        return [x.reshape(len(x), *shape) for x, shape in zip(columns, self.shapes, strict=True)]


class Image(NamedTuple):
    """A model at one unconstrained point.

    Attributes:
        parts: The log prior with Jacobians, and the rest of the log density.
        point: The point in the model's own space.
        log_jacobian: That of the map to it.
    """

    parts: tuple[Scalar, Scalar]
    point: Point
    log_jacobian: Scalar


class Preimage(NamedTuple):
    """A point in unconstrained space, and what was wrong with each of its leaves.

    Attributes:
        free: The plain inverse, which is not finite on or outside a bound.
        mended: The same, with values that were rounded onto a bound moved just inside.
    """

    free: Free
    mended: Free
    non_finite: PyTree[Bool[Array, ""]]
    outside: PyTree[Bool[Array, ""]]
    on_bound: PyTree[Bool[Array, ""]]


@dataclasses.dataclass(frozen=True)
class Traits:
    """What a model knows about itself, whatever its data are.

    Attributes:
        has_prior: Whether the first of its two parts is normalised, and can be drawn from.
        gaussian_prior: Whether that prior is Gaussian in unconstrained space.
        conditions: Reasons why the normalising constant is not a plain marginal likelihood.
        unchecked: The sites whose priors are not known to integrate to one.
        doubts: Reasons why the prior's integral is not one, and cannot be made so.
        remarks: What else the user should know.
        cuts: The terms that only rule out a part of the prior.
        constant_stderr: The error of a constant that was estimated for the prior.
    """

    has_prior: bool = False
    gaussian_prior: bool = False
    conditions: tuple[Condition, ...] = ()
    unchecked: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    cuts: tuple[str, ...] = ()
    constant_stderr: float = 0.0

    @property
    def notes(self) -> tuple[str, ...]:
        """All that a result should say of the model."""
        cuts = (
            f"{name!r} is −∞ on part of the prior, and the prior was not rescaled to the rest."
            for name in self.cuts
        )
        return *(x.note for x in self.conditions), *self.doubts, *self.remarks, *cuts


def with_atoms(name: str) -> str:
    """The doubt about a site whose prior is censored, or otherwise mixed."""
    return f"The prior of {name!r} has mass on single points, which the integral leaves out."


class Native(abc.ABC):
    """A model that fills batches of float64 rows by itself, so that the planner compiles nothing.

    Attributes:
        work: About the nanoseconds that a point takes.
    """

    work: float

    @property
    @abc.abstractmethod
    def message(self) -> str:
        """Why it last rejected a point."""

    @abc.abstractmethod
    def evaluate(self, positions: Rows, with_slopes: bool) -> tuple[Rows, Rows, int]:
        """Log densities, gradients, and how many points it rejected. It skips rows of NaN."""

    @abc.abstractmethod
    def constrain(self, positions: Rows) -> tuple[Rows, Rows]:
        """See `Evaluator.constrain`."""

    @abc.abstractmethod
    def unconstrain(self, values: Rows) -> Preimage:
        """See `Evaluator.unconstrain`."""


class Traceable(eqx.Module):
    """Anything that a `Density` can be built from."""

    @abc.abstractmethod
    def traced(self, layout: Layout) -> "TracedModel":
        """The model with the data that it holds now."""


class TracedModel(Traceable):
    """A model as programs. Their data are the leaves, so new data compile nothing.

    Attributes:
        forward: From an unconstrained point to its `Image`.
        inverse: From a point to its `Preimage`.
        sample: From a key to an unconstrained draw from the prior, if one can be made.
        init: The user's starting point.
        padding: Coordinates that the model ignores. They have standard normal densities.
    """

    forward: Program
    inverse: Program
    sample: Program | None
    init: Point
    padding: Bool[Array, " dim"] | None
    traits: Traits = eqx.field(static=True)
    native: Native | None = eqx.field(static=True, default=None)

    def traced(self, layout: Layout) -> "TracedModel":
        return self
