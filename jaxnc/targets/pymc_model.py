"""A PyMC model as a density, in PyMC's own unconstrained space. Importing this imports PyMC."""

import dataclasses
import functools
import importlib.util
import os
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar
from pymc.logprob.transforms import CircularTransform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph import FunctionGraph, graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.scalar.math import Erfcx
from pytensor.tensor.random.type import RandomType
from pytensor.xtensor.basic import xtensor_from_tensor

from jaxnc.core.model import Image, Preimage, Traits
from jaxnc.core.types import Free, LabelsBySite, Point
from jaxnc.numerics.random import key_shape
from jaxnc.targets.bambi_draws import as_sampled
from jaxnc.targets.models import Model, by_field
from jaxnc.targets.pymc_constants import audit_priors, is_ordered, kind_of
from jaxnc.targets.pymc_holding import with_held
from jaxnc.targets.supports import SAVED_PRECISION
from jaxnc.targets.wrapped import LeftOut

Graph = Callable[..., list[Array]]

# Importing this module asks XLA for a hundred CPU devices, which is not ours to do.
with mock.patch.dict(os.environ):
    from pymc.sampling.jax import get_jaxified_graph

# PyTensor asks for TensorFlow Probability just for this function, which truncated normals need.
if importlib.util.find_spec("tensorflow_probability") is None:
    _erfcx = lambda x: 2 * jnp.exp(x**2 + jax.scipy.special.log_ndtr(-(2**0.5) * x))
    jax_funcify.register(Erfcx)(lambda op, **_: _erfcx)


class _Graphs(NamedTuple):
    """JAX functions of the free variables, in PyMC's order.

    Attributes:
        forward: Gives the log prior, the rest, the log Jacobian and the constrained values.
        log_constant: What the log prior lacks.
        circular: The angles, which PyMC lets go round and round.
        terms: Makes the function that gives the terms of the observed variables and potentials.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    forward: Graph
    inverse: Graph
    sample: Callable[[PRNGKeyArray], list[Array]] | None
    log_constant: float
    circular: frozenset[str]
    traits: Traits
    terms: Callable[[], Callable[..., dict[str, Array]]]


def _has_dims(variable: Any) -> bool:
    """Whether it comes from `pymc.dims`."""
    return hasattr(getattr(variable, "type", None), "dims")


def _plain(variable: Any) -> Any:
    return variable.values if _has_dims(variable) else pt.as_tensor_variable(variable)


def _to_jax(inputs: list[Any], outputs: list[Any]) -> Graph:
    plain = [_plain(x).type() if _has_dims(x) else x for x in inputs]
    named = dict[Any, Any]()
    for old, new in zip(inputs, plain, strict=True):
        named |= {old: xtensor_from_tensor(new, old.type.dims)} if _has_dims(old) else {}
    outputs = list(map(_plain, outputs))
    outputs = graph_replace(outputs, named, strict=False) if named else outputs
    graph = FunctionGraph(outputs=outputs, copy_inputs=False)
    # PyMC gives zero density where a check on parameters fails. JAX would drop the check.
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    try:
        # The function outlives any trace in which it is made, and so must its constants.
        with jax.core.eval_context():
            return get_jaxified_graph(plain, graph.outputs)
    except NotImplementedError as error:
        raise ValueError(
            f"Part of this PyMC model has no JAX form: {error}. Register one with PyTensor's "
            "jax_funcify, or wrap model.compile_logp() in jaxnc.black_box."
        ) from error


def _refuse_what_has_no_evidence(model: pm.Model) -> None:
    discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
    if discrete:
        raise ValueError(
            f"The variables {discrete} are discrete and not observed. Sum them out, with "
            "pm.Mixture or pymc_extras.marginalize; for counts that are missing, drop those rows."
        )
    outputs = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    if any("Minibatch" in kind_of(x) for x in ancestors(outputs) if x.owner):
        raise ValueError(
            "This model uses minibatches or total_size, so its density is only an estimate. Give "
            "it all the data."
        )


def _unconstrained(model: pm.Model, values: list[Any]) -> list[Any]:
    """The image of each free variable, as a graph of `values` that stand for them all."""
    images = []
    for rv, value in zip(model.free_RVs, values, strict=True):
        transform = model.rvs_to_transforms[rv]
        images.append(value if transform is None else transform.forward(value, *rv.owner.inputs))
    return graph_replace(images, dict(zip(model.free_RVs, values, strict=True)), strict=False)


def _sampler(model: pm.Model) -> Callable[[PRNGKeyArray], list[Array]] | None:
    """Draws from the prior, if JAX can make them."""
    try:
        seeds = [
            x for x in ancestors(model.free_RVs) if isinstance(x.type, RandomType) and not x.owner
        ]
        inputs = [x.type() for x in seeds]
        drawn = graph_replace(model.free_RVs, dict(zip(seeds, inputs, strict=True)))
        graph = get_jaxified_graph(inputs, list(map(_plain, drawn)))
        sample = lambda key: graph(*({"jax_state": x} for x in jax.random.split(key, len(seeds))))
        jax.eval_shape(sample, key_shape())
    except Exception:  # PyTensor fails in many ways where JAX has no such generator
        return None
    return sample


def _terms(model: pm.Model, free: list[Any]) -> Callable[..., dict[str, Array]]:
    named = [*model.observed_RVs, *model.potentials]
    graph = _to_jax(free, model.logp(vars=named, sum=False))
    return lambda *values: {x.name: y for x, y in zip(named, graph(*values), strict=True)}


def _graphs(model: pm.Model) -> _Graphs:
    _refuse_what_has_no_evidence(model)
    rvs = model.free_RVs
    free = [model.rvs_to_values[rv] for rv in model.free_RVs]
    log_prior = model.varlogp  # Each reading builds the graph anew.
    parts = [log_prior, model.datalogp, log_prior - model.varlogp_nojac]
    forward = _to_jax(free, [*parts, *model.replace_rvs_by_values(rvs)])
    start = [model.initial_point(0)[x.name] for x in free]
    shapes = tuple(x.shape for x in jax.eval_shape(forward, *start)[3:])
    values = [rv.type() for rv in rvs]
    audit = audit_priors(model, start, _to_jax)
    return _Graphs(
        tuple(rv.name for rv in rvs),
        shapes,
        forward,
        _to_jax(values, _unconstrained(model, values)),
        _sampler(model) if audit.can_be_drawn and rvs else None,
        audit.log_constant,
        frozenset(
            rv.name for rv in rvs if isinstance(model.rvs_to_transforms[rv], CircularTransform)
        ),
        audit.traits,
        functools.cache(functools.partial(_terms, model, free)),
    )


class PyMCModel(Model):
    """The joint density of a model's free variables. Potentials count as likelihood."""

    source: Any = eqx.field(static=True)
    graphs: _Graphs = eqx.field(static=True, default=None)  # type: ignore[assignment]

    @classmethod
    def read(cls, source: Any) -> "PyMCModel":
        """Check a PyMC or Bambi model. `current` does the rest, at each call."""
        if not isinstance(source, pm.Model) and not hasattr(source, "formula"):
            raise TypeError(f"from_pymc needs a PyMC or Bambi model, not {type(source).__name__}.")
        _refuse_what_has_no_evidence(cls(source)._model)
        return cls(source)

    @property
    def _model(self) -> pm.Model:
        if isinstance(self.source, pm.Model):
            return self.source
        if not self.source.built:
            self.source.build()
        return self.source.backend.model

    def current(self) -> "PyMCModel":
        # Data that `pm.set_data` may change are constants of the graphs.
        return PyMCModel(self.source, _graphs(self._model))

    def complete(self, draws: PyTree) -> PyTree:
        is_bambi = not isinstance(self.source, pm.Model) and isinstance(draws, dict)
        return as_sampled(self.source, draws) if is_bambi else draws

    def labels(self) -> LabelsBySite:
        model = self._model
        along = lambda dim: (dim, tuple(map(str, model.coords.get(dim) or ())))
        return {x: tuple(map(along, dims)) for x, dims in model.named_vars_to_dims.items()}

    def log_density(self, point: Point) -> Scalar:
        model = self.current()
        image = model.forward(model.inverse(point).free)
        return image.parts[0] + image.parts[1] - image.log_jacobian

    def _as_pymc_has_them(self, free: Free) -> list[Array]:
        angles = {name: jnp.pi * jnp.tanh(free[name] / 2) for name in self.graphs.circular}
        return [(free | angles)[x] for x in self.graphs.names]

    def forward(self, free: Free) -> Image:
        graphs = self.graphs
        stretch = jnp.asarray(0.0)
        for name in graphs.circular:
            stretch += jnp.sum(
                np.log(2 * np.pi) + sum(jax.nn.log_sigmoid(x * free[name]) for x in (1, -1))
            )
        prior, rest, jacobian, *values = graphs.forward(*self._as_pymc_has_them(free))
        point = dict(zip(graphs.names, values, strict=True))
        return Image((prior + stretch + graphs.log_constant, rest), point, jacobian + stretch)

    def _free(self, values: list[Array]) -> Free:
        free = dict(zip(self.graphs.names, self.graphs.inverse(*values) or (), strict=True))
        wrapped = lambda angle: jnp.arctan2(jnp.sin(angle), jnp.cos(angle))
        return free | {x: 2 * jnp.arctanh(wrapped(free[x]) / jnp.pi) for x in self.graphs.circular}

    def inverse(self, point: Point) -> Preimage:
        free = self._free([point[name] for name in self.graphs.names])
        # A value that was rounded onto a bound goes just inside it.
        edge = lambda x: -np.log(jnp.finfo(x.dtype).eps)
        mended = jax.tree.map(lambda x: jnp.where(jnp.isinf(x), jnp.sign(x) * edge(x), x), free)

        def check(value: Array, free: Array, mended: Array, back: Array) -> Preimage:
            non_finite = ~jnp.all(jnp.isfinite(value))
            returns = jnp.all(jnp.abs(back - value) <= SAVED_PRECISION * (1 + jnp.abs(value)))
            return Preimage(
                free, mended, non_finite, ~returns & ~non_finite, returns & jnp.any(jnp.isinf(free))
            )

        trees = {name: point[name] for name in free}, free, mended, self.forward(mended).point
        return by_field(jax.tree.structure(free), list(map(check, *map(jax.tree.leaves, trees))))

    def example(self) -> Point:
        dtype = jnp.result_type(float, *(x.dtype for x in self._model.free_RVs[:1]))
        return {
            x: jax.ShapeDtypeStruct(shape, dtype) for x, shape in zip(*self.graphs[:2], strict=True)
        }

    def sample(self, key: PRNGKeyArray) -> Free:
        model, values = self._model, self.graphs.sample(key)  # type: ignore[misc]
        ordered = map(functools.partial(is_ordered, model), model.free_RVs)
        return self._free(
            [jnp.sort(x) if sort else x for x, sort in zip(values, ordered, strict=True)]
        )

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(self.graphs.traits, has_prior=self.graphs.sample is not None)

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(rv.name for rv in self._model.free_RVs)

    def parents(self) -> dict[str, frozenset[str]]:
        rvs = self._model.free_RVs
        above = lambda rv: frozenset(x.name for x in ancestors(rv.owner.inputs, rvs) if x in rvs)
        return {rv.name: above(rv) for rv in rvs}

    def sites_at(self, free: Free) -> Point:
        model = self._model
        point = self.forward(free).point
        # What depends on a prediction of the data has no one value at a point.
        is_fixed = lambda x: not set(ancestors([x], model.free_RVs)) & set(model.observed_RVs)
        named = list(filter(is_fixed, model.deterministics))
        named += [x for x in model.potentials if x.name in self.traits.cuts]
        if not named:
            return point
        inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        values = _to_jax(inputs, model.replace_rvs_by_values(named))(*self._as_pymc_has_them(free))
        return {x.name: value for x, value in zip(named, values, strict=True)} | point

    @property
    def observed_shapes(self) -> dict[str, tuple[int, ...]]:
        terms = jax.eval_shape(lambda x: self.observed_terms(self.inverse(x).free), self.example())
        return {name: x.shape for name, x in terms.items()}

    @property
    def has_observed_terms(self) -> bool:
        return True

    def observed_terms(self, free: Free) -> dict[str, Array]:
        return self.graphs.terms()(*self._as_pymc_has_them(free))

    def left_out(self, kept: Mapping[str, ArrayLike]) -> Model:
        return LeftOut(self, dict(kept))

    def holding(self, held: Mapping[str, np.ndarray], standardised: Collection[str]) -> Model:
        return PyMCModel(with_held(self._model, held, standardised))
