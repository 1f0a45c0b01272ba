"""The constants that PyMC's priors lack. Samplers do not need them, but an evidence does."""

import math
import re
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc as pm
from jaxtyping import Array
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from jaxnc.core.conditions import FLAT, Condition, improper, interval
from jaxnc.core.model import Traits, with_atoms

ToJax = Callable[[list[Any], list[Any]], Callable[..., list[Array]]]

# Families with a flat density, or one that is flat along some direction.
_IMPROPER = ("Flat", "ICAR")
# Families with mass on single points.
_ATOMS = ("Censored", "Dirac", "Hurdle", "Bernoulli", "Binomial", "Poisson", "Categorical")
# Families that integrate to one, if their parts do. The integral of any other is estimated.
_NORMALISED = re.compile(
    "(Half|Log|Logit|Truncated|Mv|Skew|ZeroSum|Inv|Inverse|Marginal)?"
    "(Normal|StudentT|Cauchy|Gamma|Beta|Uniform|Exponential|Laplace|Logistic|Gumbel|Weibull(Beta)?"
    "|Pareto|Dirichlet|VonMises|Triangular|Kumaraswamy|Wald|Mixture|RandomWalk|AutoRegressive)?RV"
)
_POSITIVE = re.compile("(Half.*|LogNormal|Exponential|(Inv|Inverse)?Gamma|Weibull(Beta)?|Wald)RV")
# A constant is found at this many points, which must agree this well.
_NUM_POINTS = 3
_TOLERANCE = 1e-4


class Audit(NamedTuple):
    """What must be added to the log prior, and the priors for which that is not known.

    Attributes:
        can_be_drawn: Whether PyMC's forward draws, once sorted where need be, follow that prior.
    """

    log_constant: float
    traits: Traits
    can_be_drawn: bool


def kind_of(variable: Any) -> str:
    """The name of the operation that makes a variable."""
    op = variable.owner.op
    return type(getattr(op, "core_op", op)).__name__


def _steps(model: pm.Model, rv: Any) -> list[str]:
    transform = model.rvs_to_transforms[rv]
    return [
        type(x).__name__ for x in getattr(transform, "transform_list", [transform]) if x is not None
    ]


def _recipe(transform: Any) -> tuple[type, object]:
    """What tells a transform from others. Some get a new function for their bounds each time."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__code__", None)


def is_ordered(model: pm.Model, rv: Any) -> bool:
    """Whether a transform keeps the entries of `rv` in order."""
    return "Ordered" in _steps(model, rv)


def _of_ordering(model: pm.Model, rv: Any, start: list[np.ndarray], to_jax: ToJax) -> float | None:
    """log K! for each row of K entries, if the density does not depend on their order."""
    if _steps(model, rv) != ["Ordered"] or _default_transform(rv.owner.op, rv) is not None:
        return None
    if getattr(rv.owner.op, "ndim_supp", 1):
        return None
    (value,) = model.replace_rvs_by_values([rv])
    free = [model.rvs_to_values[x] for x in model.free_RVs]
    # Shifting the entries round, and exchanging two, generate every order.
    size = lambda found: found.shape[-1]
    shape = jax.eval_shape(to_jax(free, [value]), *start)[0]
    orders = (
        np.arange(size(shape)),
        np.roll(np.arange(size(shape)), 1),
        np.r_[1, 0, 2 : size(shape)][: size(shape)] % size(shape),
    )
    terms = model.replace_rvs_by_values(
        [pm.logp(rv, value[..., x], warn_rvs=False).sum() for x in orders]
    )
    logs = to_jax(free, terms)
    if any(np.ptp(logs(*point)) > _TOLERANCE for point in _scattered(start)):
        return None
    return math.prod(shape.shape[:-1]) * math.lgamma(size(shape) + 1)


def _scattered(start: list[np.ndarray]) -> list[list[np.ndarray]]:
    rng = np.random.default_rng(0)
    return [
        [x + rng.normal(0, 0.3, x.shape).astype(x.dtype) for x in start] for _ in range(_NUM_POINTS)
    ]


def _of_lkj(model: pm.Model, rv: Any, start: list[np.ndarray], to_jax: ToJax) -> float | None:
    """The gap between the normalised LKJ density and PyMC's, if it is a constant."""
    free = [model.rvs_to_values[x] for x in model.free_RVs]
    index = model.free_RVs.index(rv)
    with_scales = "Cov" in kind_of(rv)
    eta = rv.owner.inputs[-2 if with_scales else -1]
    value, eta = model.replace_rvs_by_values([rv, eta])
    graph = to_jax(free, [model.logp(vars=[rv]), value, eta])
    found = jax.eval_shape(graph, *start)[1]
    count = math.prod(start[index].shape)
    size = round((math.sqrt(8 * count + 1) + (-1 if with_scales else 1)) / 2)
    if start[index].ndim != 1:
        return None
    below = np.tril_indices(size, -1)

    def scales_and_correlations(value: Array) -> tuple[Array, Array]:
        if with_scales:
            root = jnp.zeros((size, size), value.dtype).at[np.tril_indices(size)].set(value)
        elif found.ndim == 1:
            return value[:0], jnp.zeros((size, size), value.dtype).at[np.triu_indices(size, 1)].set(
                value
            ).T[below]
        else:  # a matrix of correlations, or its Cholesky factor
            root = jnp.where(
                value[0, -1] == 0,
                value,
                jnp.linalg.cholesky(value + (value[0, -1] == 0) * size * jnp.eye(size)),
            )
        scales = jnp.linalg.norm(root, axis=1)
        return scales[: size * with_scales], (root @ root.T / jnp.outer(scales, scales))[below]

    of_scales: Callable[..., list[Array]] = lambda *_: [jnp.zeros(())]
    if with_scales:
        scales = pm.math.zeros(size).type()
        terms = pm.logp(rv.owner.inputs[-1], scales, warn_rvs=False).sum()
        of_scales = to_jax([*free, scales], model.replace_rvs_by_values([terms]))

    @jax.jit
    def gap(point: list[Array]) -> Array:
        read = lambda x: scales_and_correlations(graph(*point[:index], x, *point[index + 1 :])[1])
        (own, _, eta), (scales, entries) = graph(*point), read(point[index])
        half = jnp.zeros((size, size), entries.dtype).at[below].set(entries)
        root = jnp.linalg.cholesky(half + half.T + jnp.eye(size))
        # NumPyro gives the density of the Cholesky factor, which has a Jacobian of its own.
        log_prob = dist.LKJCholesky(size, jnp.reshape(eta, ())).log_prob(root)
        log_prob -= jnp.sum(jnp.arange(size)[::-1] * jnp.log(jnp.diagonal(root)))
        stretch = jnp.linalg.slogdet(jax.jacfwd(lambda x: jnp.concatenate(read(x)))(point[index]))[
            1
        ]
        return log_prob + of_scales(*point, scales)[0] + stretch - own

    gaps = [float(gap(point)) for point in _scattered(start)]
    return gaps[0] if np.ptp(gaps) < _TOLERANCE else None


def _kinds_within(model: pm.Model, rv: Any) -> list[str]:
    """Its own family, and those of the unnamed distributions that it is made of."""
    inner = [x for x in ancestors(rv.owner.inputs, model.basic_RVs) if x not in model.basic_RVs]
    is_random = lambda x: any(isinstance(y.type, RandomType) for y in x.owner.inputs)
    return [kind_of(rv), *(kind_of(x) for x in inner if x.owner and is_random(x))]


def _cuts(potential: Any) -> bool:
    """Whether it is written as a choice between a constant and −∞."""
    while potential.owner and re.search("Sum|Identity|TensorCopy|ViewOp", str(potential.owner.op)):
        potential = potential.owner.inputs[0]
    options = (
        potential.owner.inputs[1:] if "Switch" in str(getattr(potential.owner, "op", "")) else []
    )
    plain = [x.owner.inputs[0] if x.owner and x.owner.inputs else x for x in options]
    return all(hasattr(x, "data") for x in plain) and any(np.all(x.data == -np.inf) for x in plain)


def _improper(model: pm.Model, rv: Any, start: list[np.ndarray]) -> Condition:
    shape = start[model.free_RVs.index(rv)].shape
    kind = kind_of(rv)
    steps = [x for x in _steps(model, rv) if x != "LogTransform"]
    support = " ".join([interval(0 if kind == "HalfFlatRV" else None), *steps])
    if "Flat" in kind:
        return improper(rv.name, shape, support, FLAT)
    # The constant of an intrinsic prior depends on its graph.
    arrays = (x.data for x in ancestors(rv.owner.inputs, model.free_RVs) if hasattr(x, "data"))
    sums = sorted(zlib.crc32(x.tobytes()) for x in arrays if isinstance(x, np.ndarray) and x.ndim)
    return improper(rv.name, shape, support, f"{kind} {sums}")


def audit_priors(model: pm.Model, start: list[np.ndarray], to_jax: ToJax) -> Audit:
    """Go through the free variables; `start` holds an unconstrained value of each."""
    total = 0.0
    can_be_drawn = True
    conditions = []
    doubts = []
    unchecked = []
    imputed = any("PartialObserved" in kind_of(rv) for rv in model.free_RVs)
    for rv in model.free_RVs:
        kinds = _kinds_within(model, rv)
        transform = model.rvs_to_transforms[rv]
        constant, holds = None, lambda words: any(x in y for x in words for y in kinds)  # noqa: B023
        if holds(_IMPROPER) or holds(_ATOMS):
            conditions += [_improper(model, rv, start)] if holds(_IMPROPER) else []
            doubts += [with_atoms(rv.name)] * holds(_ATOMS)
            continue
        if "PartialObserved" in kinds[0]:  # Its density is counted with its observed part.
            continue
        if is_ordered(model, rv) and all(map(_NORMALISED.fullmatch, kinds)):
            with jax.core.eval_context():
                constant = _of_ordering(model, rv, start, to_jax)
            # Variables that depend on it would be drawn from its entries before they are sorted.
            can_be_drawn &= not any(rv in ancestors(x.owner.inputs) for x in model.free_RVs)
        elif "LKJ" in kinds[0]:
            # PyMC cuts the prior of the scales at zero, and does not rescale it.
            unchecked += [rv.name] * (not all(map(_POSITIVE.fullmatch, kinds[1:])))
            with jax.core.eval_context():
                constant = _of_lkj(model, rv, start, to_jax)
            # The draws of PyMC 5 for a vector of correlations do not follow that density in JAX.
            can_be_drawn &= "Cov" in kinds[0] or rv.ndim > 1
        elif all(map(_NORMALISED.fullmatch, kinds)):
            # A transform that the user chose may cut the support.
            default = _default_transform(rv.owner.op, rv)
            constant = 0.0 if transform is None or _recipe(transform) == _recipe(default) else None
        total += constant or 0.0
        unchecked += [rv.name] * (constant is None)
        can_be_drawn &= not any(x in model.observed_RVs for x in ancestors(rv.owner.inputs))
    cuts = tuple(x.name for x in model.potentials if _cuts(x))
    traits = Traits(False, False, tuple(conditions), tuple(unchecked), tuple(doubts), cuts=cuts)
    return Audit(total, traits, can_be_drawn and not (conditions or doubts or unchecked or imputed))
