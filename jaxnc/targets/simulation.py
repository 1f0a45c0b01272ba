"""Data from a NumPyro model's prior, and the same model given such data."""

import dataclasses
import zlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import MaskedDistribution

from jaxnc.core.types import Point
from jaxnc.runtime.programs import Program
from jaxnc.targets.constants import is_censored
from jaxnc.targets.functions import Function, column_to_numpy, with_usable_arguments
from jaxnc.targets.numpyro_model import NumPyroModel
from jaxnc.targets.own_history import site_that_is_read_again
from jaxnc.targets.sites import Site, feasible, run_with
from jaxnc.targets.target import Target

Data = dict[str, Array]


def _given(function: Function, data: Data) -> None:
    handlers.substitute(function, data=data)()


@dataclasses.dataclass(frozen=True)
class Generative:
    """A model whose observed sites can be drawn. Its other arguments stay as they were given."""

    model: NumPyroModel

    @classmethod
    def of(cls, name: str, target: object) -> "Generative":
        """The model of a target; or an error that says why it cannot be simulated."""
        if not isinstance(target, Target) or not isinstance(target.model, NumPyroModel):
            raise TypeError(
                f"{name!r} cannot be simulated, as only a NumPyro model says how its data arise. "
                "Make it with Target.from_numpyro, or pass simulate=."
            )
        model = target.model.current()
        improper = [x.name for x in model.sites.continuous if x.improper]
        if improper:
            raise ValueError(
                f"{name!r} cannot be simulated: the prior of {improper[0]!r} is improper. Give "
                "that site a proper prior."
            )
        try:
            shapes = cls(model).shapes
        except NotImplementedError as error:
            raise ValueError(
                f"{name!r} cannot be simulated: one of its distributions has no sample method."
            ) from error
        if not shapes:
            raise ValueError(
                f"{name!r} cannot be simulated: it has no observed site. Pass it data of the right "
                "shape, which are then replaced, and use numpyro.sample(..., obs=...), not factor."
            )
        cls(model)._refuse_another_models_data(name)
        return cls(model)

    def _refuse_another_models_data(self, name: str) -> None:
        remedy = (
            "So simulated data would not be its own. Pass simulate=, with a function for each "
            "model that makes its data."
        )
        function = self.model.function.converted(column_to_numpy)
        censored: list[str] = []

        def simulated() -> Data:
            trace = run_with(function, feasible)
            observed = (trace[x] for x in self.model.sites.observed)
            censored.extend(x["name"] for x in observed if is_censored(x["fn"]))
            return self.simulate(jax.random.key(0))[1]

        data = Program.trace(simulated).with_stand_ins()
        if censored:
            raise ValueError(
                f"{name!r} is told which values of {censored[0]!r} are censored, and does not say "
                f"how that comes about. {remedy}"
            )
        site = with_usable_arguments(lambda x: site_that_is_read_again(x, data), function)
        if site is not None:
            raise ValueError(
                f"{name!r} also reads the values of {site!r} elsewhere than at that site, as a "
                f"model of learning or an autoregression does. {remedy}"
            )

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the observed sites."""
        data = jax.eval_shape(self.simulate, jax.random.key(0))[1]
        return {name: x.shape for name, x in data.items()}

    def simulate(self, key: PRNGKeyArray) -> tuple[Point, Data]:
        """Parameters from the prior, and data from those. A `factor` has no say in either."""
        latent_key, data_key = jax.random.split(key)

        def is_data(site: Site) -> bool:
            observed = site["type"] == "sample" and site["is_observed"]
            return observed and site["name"] not in self.model.sites.factors

        def redraw(site: Site) -> Array | None:
            if not is_data(site):
                return None
            key = jax.random.fold_in(data_key, zlib.crc32(site["name"].encode()) >> 1)
            key = jax.random.fold_in(key, site["infer"].get("_scan_current_index", 0))
            fn = site["fn"]
            fn = fn.base_dist if isinstance(fn, MaskedDistribution) else fn
            cells = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - fn.event_dim]
            value = fn.expand(jnp.broadcast_shapes(cells, fn.batch_shape)).sample(key)
            return value.astype(jnp.result_type(value, site["value"]))

        seeded = handlers.seed(self.model.function, latent_key)
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=redraw)).get_trace()
        point = {name: trace[name]["value"] for name in self.model.site_names}
        return point, {name: site["value"] for name, site in trace.items() if is_data(site)}

    def given(self, data: Data) -> Target:
        """The posterior for other values of the observed sites."""
        return Target.from_numpyro(_given, self.model.function, data)
