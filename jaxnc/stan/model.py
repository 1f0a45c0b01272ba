"""A Stan program as a model. The planner calls it directly, and JAX kernels call it back."""

import dataclasses
import functools
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxnc.core.conditions import unchecked
from jaxnc.core.density import float_type
from jaxnc.core.model import Image, Layout, Native, Preimage, Traits
from jaxnc.core.types import Free, Point, Rows
from jaxnc.runtime.extras import require
from jaxnc.runtime.options import check_count
from jaxnc.stan.bindings import BridgeStanBinding
from jaxnc.stan.build import library_for, parsed
from jaxnc.stan.native import StanFunctions
from jaxnc.stan.program import Instance, reading_of
from jaxnc.stan.syntax import lines_of
from jaxnc.targets.black_box import on_the_host
from jaxnc.targets.models import Model


@dataclasses.dataclass(frozen=True)
class _Call:
    """One of the model's functions, with all its results side by side."""

    functions: StanFunctions
    name: str

    def __call__(self, rows: Rows) -> Rows:
        if self.name in ("constrain", "unconstrain"):
            return np.column_stack(getattr(self.functions, self.name)(rows))
        return np.column_stack(self.functions.evaluate(rows, self.name == "slopes")[:2])


@dataclasses.dataclass(eq=False)
class _Program:
    """A built program, and data that may be edited between calls."""

    library: Path
    text: str
    data: Any
    seed: int

    def json(self) -> str:
        if isinstance(self.data, str | os.PathLike):
            if not Path(self.data).is_file():
                raise FileNotFoundError(
                    f"There is no file {self.data}. Give a JSON file, or a dict."
                )
            return Path(self.data).read_text("utf-8-sig")
        data = {x: np.asarray(y) if isinstance(y, jax.Array) else y for x, y in self.data.items()}
        with tempfile.TemporaryDirectory() as folder:
            require("cmdstanpy", "stan").write_stan_json(path := f"{folder}/data.json", data)
            return Path(path).read_text("utf-8")


# Equal instances are one object, which keeps its library loaded.
_instance = functools.lru_cache(4)(Instance)


def _from_bridgestan(model: Any) -> StanFunctions:
    source = Path(str(model.lib_path).removesuffix("_model.so") + ".stan")
    text = source.read_text("utf-8", "replace") if source.is_file() else ""
    kinds = {name: kind for kind, name in re.findall(r"(\w+)\s*\[[^;]*\]\s*(\w+)\s*;", text)}
    return StanFunctions(BridgeStanBinding(model), kinds, str(model.data).count(","))


def _seed_for(text: str, seed: int | None) -> int:
    """Stan's fit does not say what its data were, so random ones need the seed that made them."""
    if seed is not None:
        check_count("seed", seed, 0)
        return seed
    for line in lines_of(text):
        if line.block == "transformed data" and "_rng(" in line.text:
            raise ValueError(
                f"The transformed data are random, at `{line.text}`. Pass from_stan the seed= that "
                "the fit had, or draw them outside and pass them as data."
            )
    return 0


class StanModel(Model):
    """The density of a program's parameters, with every constant."""

    functions: StanFunctions = eqx.field(static=True)
    own_traits: Traits = eqx.field(static=True)
    program: _Program | None = eqx.field(static=True, default=None)
    instance: Instance | None = eqx.field(static=True, default=None)

    @classmethod
    def _of(cls, built: _Program) -> "StanModel":
        instance = _instance(built.library, built.text, built.json(), built.seed)
        return cls(instance.whole, instance.traits, built, instance)

    @classmethod
    def read(cls, program: Any, data: Any, seed: int | None) -> "StanModel":
        """Build the program if that was not done before, and check the data."""
        if hasattr(program, "param_unconstrain"):
            if data is not None or seed is not None:
                raise ValueError("A BridgeStan model holds its own data and seed. Leave them out.")
            traits = Traits(conditions=(unchecked("a BridgeStan model"),))
            return cls(_from_bridgestan(program), traits)
        path = getattr(program, "stan_file", program)
        if not isinstance(path, str | os.PathLike):
            raise TypeError(
                "from_stan needs the path of a Stan file, a CmdStanModel that knows its file, or a "
                f"BridgeStan model, not {type(program).__name__}."
            )
        if not os.path.isfile(path):
            raise FileNotFoundError(
                f"There is no file {str(path)[:200]!r}. Save the program as a .stan file, and give "
                "its path."
            )
        if not isinstance(data, Mapping | str | os.PathLike | None):
            raise TypeError(
                f"data must be a dict or a JSON file's path, not {type(data).__name__}."
            )
        text = parsed(Path(path).resolve())
        seed = _seed_for(text, seed)
        library = library_for(reading_of(text).program)
        return cls._of(_Program(library, text, {} if data is None else data, seed))

    def current(self) -> "StanModel":
        return self if self.program is None else self._of(self.program)

    def native(self) -> Native:
        return self.functions

    def example(self) -> Point:
        shapes = self.functions.shapes.items()
        return {name: jax.ShapeDtypeStruct(x, jnp.result_type(float)) for name, x in shapes}

    def _layouts(self, like: Point) -> tuple[Layout, Layout]:
        """Those of a point and of its unconstrained image."""
        dtype = float_type(like)
        free = {x: jax.ShapeDtypeStruct((y,), dtype) for x, y in self.functions.sizes.items()}
        return Layout.of(self.example(), dtype), Layout.of(free, dtype)

    def forward(self, free: Free) -> Image:
        own, layout = self._layouts(free)
        call = functools.partial(_Call, self.functions)

        @jax.custom_jvp
        def density(position: Array) -> Scalar:
            return on_the_host(call("value"), position, 1)[0]

        @density.defjvp
        def with_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
            found = on_the_host(call("slopes"), primals[0], 1 + len(primals[0]))
            return found[0], jnp.sum(found[1:] * tangents[0])

        position = layout.ravel(free)
        image = on_the_host(call("constrain"), jax.lax.stop_gradient(position), sum(own.sizes) + 1)
        value = density(position)
        return Image((jnp.zeros_like(value), value), own.unravel(image[:-1]), image[-1])

    def inverse(self, point: Point) -> Preimage:
        own, layout = self._layouts(point)
        dim = sum(layout.sizes)
        count = len(layout.sizes)
        found = on_the_host(
            _Call(self.functions, "unconstrain"), own.ravel(point), 2 * dim + 3 * count
        )
        faults = (layout.structure.unflatten(x > 0) for x in found[2 * dim :].reshape(3, count))
        return Preimage(layout.unravel(found[:dim]), layout.unravel(found[dim : 2 * dim]), *faults)

    def log_density(self, point: Point) -> Scalar:
        model = self.current()
        image = model.forward(
            model.inverse({x: jnp.asarray(point[x], float) for x in model.site_names}).free
        )
        return image.parts[1] - image.log_jacobian

    @property
    def traits(self) -> Traits:
        return self.own_traits

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.functions.shapes)
