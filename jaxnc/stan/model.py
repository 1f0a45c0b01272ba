"""A Stan program as a model. The planner calls it directly, and JAX kernels call it back."""

import dataclasses
import functools
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxnc.core.density import float_type
from jaxnc.core.model import Image, Layout, Native, Preimage, Traits
from jaxnc.core.types import Free, Point, Rows
from jaxnc.runtime.extras import require
from jaxnc.stan.bindings import BridgeStanBinding, OwnBinding
from jaxnc.stan.build import library_for, whole_text
from jaxnc.stan.native import StanFunctions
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

    def json(self) -> str:
        if isinstance(self.data, str | os.PathLike):
            if not Path(self.data).is_file():
                raise FileNotFoundError(
                    f"There is no file {self.data}. Give a JSON file, or a dict."
                )
            return Path(self.data).read_text("utf-8")
        data = {x: np.asarray(y) if isinstance(y, jax.Array) else y for x, y in self.data.items()}
        with tempfile.TemporaryDirectory() as folder:
            require("cmdstanpy", "stan").write_stan_json(path := f"{folder}/data.json", data)
            return Path(path).read_text("utf-8")


@functools.lru_cache(4)
def _loaded(library: Path, text: str, json: str) -> StanFunctions:
    return StanFunctions(OwnBinding(library, json), text, json.count(","))


def _from_bridgestan(model: Any) -> StanFunctions:
    source = Path(str(model.lib_path).removesuffix("_model.so") + ".stan")
    text = source.read_text("utf-8", "replace") if source.is_file() else "#include"
    num_data = str(model.data).count(",")
    return StanFunctions(BridgeStanBinding(model), None if "#include" in text else text, num_data)


class StanModel(Model):
    """The density of a program's parameters, with every constant."""

    functions: StanFunctions = eqx.field(static=True)
    program: _Program | None = eqx.field(static=True, default=None)

    @classmethod
    def read(cls, program: Any, data: Any) -> "StanModel":
        """Build the program if that was not done before, and check the data."""
        if hasattr(program, "param_unconstrain"):
            if data is not None:
                raise ValueError("A BridgeStan model holds its own data. Leave data out.")
            return cls(_from_bridgestan(program))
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
        path = Path(path).resolve()
        built = _Program(library_for(path), whole_text(path), {} if data is None else data)
        return cls(_loaded(built.library, built.text, built.json()), built)

    def current(self) -> "StanModel":
        built = self.program
        if built is None:
            return self
        return StanModel(_loaded(built.library, built.text, built.json()), built)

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
        return self.functions.traits

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.functions.shapes)
