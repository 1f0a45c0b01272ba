"""Names for what is passed around."""

from collections.abc import Callable, Mapping
from types import EllipsisType
from typing import Any, TypeAlias

from jaxtyping import Array, ArrayLike, Float, PyTree

# A value in the model's own, constrained space: an array, or any PyTree of arrays.
Point: TypeAlias = PyTree
# The unconstrained image of a point, with the same structure.
Free: TypeAlias = PyTree
# The leaves of that image, end to end. Methods see only these.
Position: TypeAlias = Float[Array, " dim"]
Positions: TypeAlias = Float[Array, "n dim"]
# A NumPy array with one row or one entry for each point of a batch. It is handed to steps that are
# annotated for JAX arrays and take either kind, which no static type can say.
Rows: TypeAlias = Any
# A JAX array or NumPy's, for what the host and a compiled program both make. It reads as JAX's.
AnyArray: TypeAlias = Array | Any
LogDensity: TypeAlias = Callable[[Point], ArrayLike]
# A `Target`, or a log density function.
TargetLike: TypeAlias = PyTree
# Draws in any form that admission reads: arrays, dicts, frames, an MCMC, ArviZ data.
DrawsLike: TypeAlias = PyTree
Diagnostics: TypeAlias = dict[str, PyTree]
# Whatever may stand between square brackets.
Index: TypeAlias = ArrayLike | slice | EllipsisType | tuple[ArrayLike | slice | EllipsisType, ...]
# Plain Python values by name, as in JSON or TOML.
Record: TypeAlias = dict[str, Any]
# For each axis of an array, its name if it has one, and the labels along it.
Labels: TypeAlias = tuple[tuple[str | None, tuple[str, ...]], ...]
LabelsBySite: TypeAlias = Mapping[str, Labels]
