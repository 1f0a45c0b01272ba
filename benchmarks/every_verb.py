"""Each verb's first call, through each way of writing one model, beside that model's NUTS run.

The model is a negative binomial regression, in float64. PyMC's rows need the `pymc` extra.
"""

import argparse
import importlib.util
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample

import jaxnc
from benchmarks.common import in_a_new_process, main, show, timed, timed_nuts

# Rows and predictors.
SIZES = {"small": (80, 3), "large": (2000, 5)}
_NUM_MEMBERS = 50


class Data(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    width: float = 1.0


def _simulate(num_rows: int, num_predictors: int, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(num_rows, num_predictors))
    means = np.exp(1 + x @ np.resize([0.4, -0.2, 0.0], num_predictors))
    return Data(x, rng.poisson(rng.gamma(3, means / 3)))


def _counts(data: Data, level: jax.Array, slopes: jax.Array, shape: jax.Array) -> dist.Distribution:
    return dist.NegativeBinomial2(jnp.exp(level + data.x @ slopes), shape)


def _priors(data: Data) -> dict[str, dist.Distribution]:
    slopes = dist.Normal(0.0, data.width).expand(data.x.shape[1:]).to_event(1)
    return {"level": dist.Normal(0.0, 2.0), "slopes": slopes, "shape": dist.Gamma(2.0, 0.5)}


def _model(data: Data) -> None:
    values = {name: sample(name, prior) for name, prior in _priors(data).items()}
    sample("y", _counts(data, **values), obs=data.y)


def _as_function(data: Data) -> jaxnc.Target:
    log_likelihood = lambda values: _counts(data, **values).log_prob(data.y).sum()
    return jaxnc.Target.from_prior(_priors(data), log_likelihood)


def _in_pymc(data: Data) -> jaxnc.Target:
    import pymc as pm

    with pm.Model() as model:
        slopes = pm.Normal("slopes", 0, float(data.width), shape=data.x.shape[1])
        means = pm.math.exp(pm.Normal("level", 0, 2) + pm.math.dot(data.x, slopes))
        pm.NegativeBinomial("y", mu=means, alpha=pm.Gamma("shape", 2, 0.5), observed=data.y)
    return jaxnc.Target.from_pymc(model)


Make = Callable[[Data], jaxnc.Target]
WAYS: dict[str, Make] = {
    "NumPyro": lambda data: jaxnc.Target.from_numpyro(_model, data),
    "function": _as_function,
    "PyMC": _in_pymc,
}


def _without_last(data: Data) -> Data:
    return data._replace(x=data.x[:, :-1])


def _hypotheses(key: jax.Array, make: Make, data: Data) -> object:
    asked = {"any": None, "shape 3": {"shape": 3.0}, "falls": lambda x: x["slopes"][2] < 0}
    return jaxnc.hypotheses(key, make(data), asked)


def _sensitivity(key: jax.Array, make: Make, data: Data) -> object:
    widths = np.geomspace(0.2, 5, 9)
    return jaxnc.sensitivity(key, lambda x: make(data._replace(width=x)), widths, at=1.0)


def _model_space(key: jax.Array, make: Make, data: Data) -> object:
    terms = [f"x{i}" for i in range(data.x.shape[1])]
    stack = np.stack if make is _in_pymc else jnp.stack
    each = lambda included: make(data._replace(x=data.x * stack([included[x] for x in terms])))
    return jaxnc.model_space(key, each, terms)


def _cross_validate(key: jax.Array, make: Make, data: Data) -> object:
    return jaxnc.cross_validate(key, make(data), {"y": np.arange(len(data.y)) % 10})


def _fit_many(key: jax.Array, make: Make, data: Data) -> object:
    return jaxnc.fit_many(key, make, [_simulate(*data.x.shape, i) for i in range(_NUM_MEMBERS)])


def _replicate(key: jax.Array, make: Make, data: Data) -> object:
    def one(key: jax.Array) -> jaxnc.Evidence:
        data_key, key = jax.random.split(key)
        y = _counts(data, 1.0, 0.1 * np.ones(data.x.shape[1]), 3.0).sample(data_key)
        return jaxnc.evidence(key, make(data._replace(y=y)))

    return jaxnc.replicate(key, one, _NUM_MEMBERS)


def _calibrate(key: jax.Array, make: Make, data: Data) -> object:
    data = data._replace(width=0.3)
    targets = {"all": make(data), "fewer": make(_without_last(data))}
    return jaxnc.calibrate(key, targets, num_simulations=_NUM_MEMBERS)


def _maximum_likelihood(key: jax.Array, make: Make, data: Data) -> object:
    def model() -> None:
        slopes = numpyro.param("slopes", np.zeros(data.x.shape[1]))
        shape = numpyro.param("shape", 1.0, constraint=dist.constraints.positive)
        sample("y", _counts(data, sample("level", dist.Normal(0, 2)), slopes, shape), obs=data.y)

    return jaxnc.maximum_likelihood(key, jaxnc.Target.from_numpyro(model))


def _log_ratio(key: jax.Array, make: Make, data: Data) -> object:
    return jaxnc.log_ratio(key, make(data), make(_without_last(data)))


# Each verb, with the ways in which it can be given a model.
VERBS = {
    "evidence": (lambda key, make, data: jaxnc.evidence(key, make(data)), WAYS),
    "log_ratio": (_log_ratio, WAYS),
    "sample": (lambda key, make, data: jaxnc.sample(key, make(data), num_draws=4000), WAYS),
    "hypotheses": (_hypotheses, WAYS),
    "sensitivity": (_sensitivity, WAYS),
    "model_space": (_model_space, WAYS),
    "cross_validate": (_cross_validate, ["NumPyro", "PyMC"]),
    "maximum_likelihood": (_maximum_likelihood, ["NumPyro"]),
    "fit_many": (_fit_many, WAYS),
    "replicate": (_replicate, ["NumPyro", "function"]),
    "calibrate": (_calibrate, ["NumPyro"]),
}


def _nuts_seconds(size: str) -> float:
    return timed_nuts(_model, _simulate(*SIZES[size]))[1]


def _first_call(verb: str, way: str, size: str) -> tuple[float, float]:
    warnings.simplefilter("ignore", jaxnc.ReliabilityWarning)
    data = _simulate(*SIZES[size])
    if way == "PyMC":
        importlib.import_module("pymc")
    result, seconds = timed(lambda: VERBS[verb][0](jax.random.key(1), WAYS[way], data))
    return seconds, float(np.mean(result.ok))


def _table(options: argparse.Namespace, size: str) -> None:
    sampling = in_a_new_process(_nuts_seconds, size)
    show("verb", "way", "s", f"÷ NUTS ({sampling:.1f} s)", "ok")
    for verb, (_, ways) in VERBS.items():
        for way in ways:
            is_installed = way != "PyMC" or importlib.util.find_spec("pymc")
            if is_installed and options.only in f"{verb} {way}":
                seconds, ok = in_a_new_process(_first_call, verb, way, size)
                show(verb, way, seconds, seconds / sampling, ok)


def small(options: argparse.Namespace) -> None:
    """80 rows and 3 predictors. A batch has 50 members."""
    _table(options, "small")


def large(options: argparse.Namespace) -> None:
    """2,000 rows and 5 predictors."""
    _table(options, "large")


if __name__ == "__main__":
    main(__doc__, [small, large])
