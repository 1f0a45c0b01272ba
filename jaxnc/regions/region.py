"""A user's test of the sites, as a region of unconstrained space."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
from scipy import spatial

from jaxnc.core.evaluator import Part
from jaxnc.core.model import Layout
from jaxnc.core.types import Point, Rows
from jaxnc.numerics.arrays import finite, namespace
from jaxnc.regions.margins import with_margin
from jaxnc.runtime.executables import Batched
from jaxnc.runtime.programs import Program, inputs_read

Test = Callable[[Point], ArrayLike]
# The numbers in one batch, and the most steps towards the region.
_BATCH_ENTRIES = 2**14
_MOST_STEPS = 600
_STEPS_TO_A_WALL = 8
# The last points to enter would take most of those steps.
_SHARE_LEFT_OUTSIDE = 0.25
# In float32 a probability rounds to one at a logit of 16; in float64 an exponential to zero at
# −745.
_FAR_LEVELS = np.geomspace(14, 1000, 46)


class _Sites(Mapping):
    """The sites by name, with a record of those that were asked for."""

    def __init__(self, values: Point, asked: set[str]) -> None:
        self._values = values
        self._asked = asked

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise ValueError(
                f"A hypothesis asks for {name!r}, and the model has no such latent or "
                f"deterministic site. Use one of {sorted(self._values)}."
            )
        self._asked.add(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def verdict_of(test: Test, values: Point, asked: set[str]) -> Any:
    """Whether the sites pass the test. The names that it reads are added to `asked`."""
    verdict = test(_Sites(values, asked))
    verdict = namespace(verdict).asarray(verdict)
    if verdict.dtype != bool or verdict.size != 1:
        raise ValueError(
            f"A hypothesis must give one truth value for one point, and this one gave "
            f"{verdict.dtype}{list(verdict.shape)}. Compare with < or >, and join the entries "
            "with jnp.all or jnp.any."
        )
    return verdict.reshape(())


def sites_asked(test: Test, shapes: Point) -> set[str]:
    """Those that the test reads, up to where it first branches on their values."""
    asked = set[str]()
    with contextlib.suppress(jax.errors.JAXTypeError):
        jax.eval_shape(lambda values: verdict_of(test, values, asked), shapes)
    return asked


def _margins(part: Part, positions: Array) -> PyTree:
    one = lambda x: part.program.inline(part.layout.unravel(x), quiet=True)
    return jax.vmap(jax.value_and_grad(one, has_aux=True))(positions)


def _sites(part: Part, positions: Array) -> Point:
    return jax.vmap(lambda x: part.program.inline(part.layout.unravel(x), quiet=True))(positions)


class Region:
    """The positions whose sites pass a test.

    A test that JAX cannot trace, such as `0 < x < 1`, is called for each point, and has no margins.

    Args:
        sites: The program from an unconstrained point to all its sites.

    Attributes:
        asked: The sites that the test has been seen to ask for.
    """

    def __init__(self, sites: Program, layout: Layout, test: Test) -> None:
        self._sites = sites
        self._layout = layout
        self._test = test
        self.asked = set[str]()
        dim = sum(layout.sizes)
        verdict = lambda free: with_margin(self._verdict, sites.inline(free))
        try:
            function = _margins
            program = Program.trace(verdict, layout.free)
        except jax.errors.JAXTypeError:
            function = _sites
            program = sites
        self._has_margins = function is _margins
        rows = jax.ShapeDtypeStruct(
            (int(np.clip(_BATCH_ENTRIES // dim, 1, 512)), dim), layout.dtype
        )
        self._batched = Batched(function, Part(program, layout), rows, rough=True)

    def _verdict(self, values: Point) -> Any:
        return verdict_of(self._test, values, self.asked)

    @functools.cached_property
    def _saturations(self) -> Rows:
        """For each coordinate, how far down and how far up its site still follows it."""
        layout = self._layout
        dim = sum(layout.sizes)
        rows = jax.ShapeDtypeStruct((1, dim), layout.dtype)
        ladder = np.outer(np.append(-_FAR_LEVELS, _FAR_LEVELS), np.ones(dim))
        sites = Batched(_sites, Part(self._sites, layout), rows, rough=True).map(ladder)
        # The entries of a simplex, for one, are not those of its unconstrained image.
        is_plain = lambda name: name in sites and sites[name].shape[1:] == layout.free[name].shape
        columns = (
            sites[name].reshape(len(ladder), -1) if is_plain(name) else ladder[:, :size]
            for name, size in zip(sorted(layout.free), layout.sizes, strict=True)
        )
        values = np.hstack(list(columns)).reshape(2, -1, dim)
        is_stuck = values[:, :-1] == values[:, -1:]
        return np.where(is_stuck.any(axis=1), _FAR_LEVELS[is_stuck.argmax(axis=1)], np.inf)

    def _unsaturated(self, positions: Rows) -> Rows:
        """Draws of a vague prior would tie at zero or one, so they are drawn in, in their order."""
        sizes = abs(positions)
        if not np.any(sizes > _FAR_LEVELS[0] / 2):
            return positions
        down, up = self._saturations
        edges = np.minimum(0.75 * np.where(positions < 0, down, up), sizes)
        beyond = sizes - edges
        return np.sign(positions) * edges * (1 + 0.1 * beyond / (beyond + 4 * edges + 1e-30))

    def contains(self, positions: Rows) -> Rows:
        """Whether each row lies inside."""
        found = self._batched.map(self._unsaturated(finite(positions)))
        if self._has_margins:
            return found[0][1]
        rows = (dict(zip(found, row, strict=True)) for row in zip(*found.values(), strict=True))
        return np.fromiter(map(self._verdict, rows), bool, len(positions))

    @property
    def latents(self) -> frozenset[str]:
        """The latent sites that the test has been seen to depend on."""
        return frozenset().union(*(self._reads[name] for name in self.asked))

    @functools.cached_property
    def _reads(self) -> dict[str, frozenset[str]]:
        return inputs_read(self._sites.inline, self._layout.free)

    def walls(self, positions: Rows) -> Rows:
        """The coordinates that the test depends on, as far as these points show."""
        if (
            self._has_margins
            and (seen := finite(self._batched.map(positions)[1]).any(axis=0)).any()
        ):
            return seen
        return np.isin(sorted(self._layout.free), [*self.latents])[self._layout.sites]

    def flat_walls(self, inside: Rows) -> Rows | None:
        """The planes that several of these points meet on their way out, the most often met first.

        Newton's steps lead to the wall itself, so its margin need not be linear.
        """
        if not self._has_margins:
            return None
        points = np.array(inside)
        for _ in range(_STEPS_TO_A_WALL):
            (margins, _), slopes = self._batched.map(finite(points))
            lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
            normals = slopes / lengths
            distances = margins[:, None] / lengths
            points -= distances * normals
        planes = np.column_stack([normals, -np.sum(normals * points, axis=1)])
        tolerance = float(np.finfo(self._batched.dtype).eps) ** 0.5
        planes = planes[abs(distances[:, 0]) < tolerance * (1 + abs(planes[:, -1]))]
        alike = spatial.distance.cdist(planes, planes) < 10 * tolerance * (1 + abs(planes[:, -1]))
        firsts, counts = np.unique([x.argmax() for x in alike], return_counts=True)
        chosen = firsts[np.argsort(-counts)[: np.sum(counts > 1)]]
        return planes[chosen] if len(chosen) else None

    def entered(self, positions: Rows, widths: Rows, rng: np.random.Generator) -> Rows:
        """The positions, most of them moved inside where the margins show the way.

        Each step crosses the wall that is farthest off, as in the relaxation method for systems of
        inequalities (Motzkin and Schoenberg, 1954). Some steps only just cross it, and so find a
        thin region.
        """
        positions = np.array(positions)
        num_outside = len(positions)
        outside = np.arange(num_outside)
        for _ in range(_MOST_STEPS * self._has_margins):
            (margins, inside), slopes = self._batched.map(finite(positions[outside]))
            lengths = np.linalg.norm(slopes := finite(slopes) * widths, axis=1)
            moving = ~inside & (lengths > 0)
            num_outside -= inside.sum()
            if not moving.any() or num_outside <= _SHARE_LEFT_OUTSIDE * len(positions):
                break
            outside = outside[moving]
            lengths = lengths[moving]
            beyond = 1 + rng.random(len(outside)) ** 4
            steps = (beyond * abs(margins[moving]) / lengths**2)[:, None] * slopes[moving] * widths
            # Newton's step is far too long up a flat stretch, as that of an exponential.
            room = (abs(steps) / (3 * widths + abs(positions[outside]))).max(axis=1, keepdims=True)
            positions[outside] += steps / np.maximum(room, 1)
        return positions
