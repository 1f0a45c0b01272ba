"""Batches whose members differ in kind, through `replicate` with no plan given."""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, sample

import jaxnc
from benchmarks.common import main, show, timed

_TIMES = np.sort(np.random.default_rng(0).uniform(0, 4, 12))
_GRID = np.linspace(-5.5, 5.5, 500)
_Likelihood = Callable[[jax.Array, jax.Array], dist.Distribution]


def _line(place: jax.Array, width: float) -> jax.Array:
    return jnp.exp(-0.5 * ((_TIMES - 2 - place) / width) ** 2)


def _mixture(first: jax.Array, second: jax.Array) -> dist.Distribution:
    labels = dist.Categorical(jnp.array([0.65, 0.35]))
    return dist.MixtureSameFamily(labels, dist.Normal(3 * jnp.stack([first, second])))


# Each has two standard normal parameters, so that a grid gives its evidence.
LIKELIHOODS: dict[str, _Likelihood] = {
    "counts, often all zero": lambda a, b: dist.Poisson(jnp.exp(1.5 * a - 2 + b * _TIMES / 4)),
    "logistic, often separated": lambda a, b: dist.Bernoulli(logits=4 * a + 4 * b * (_TIMES - 2)),
    "Cauchy errors": lambda a, b: dist.Cauchy(2 * a, jnp.exp(b / 2)).expand([4]),
    "unequal mixture": lambda a, b: _mixture(a, b).expand([12]),
    "line of any strength": lambda a, b: dist.Normal(3 * a * _line(b, 0.4)),
    "wave of any strength": lambda a, b: dist.Normal(2 * a * jnp.sin((4 + b) * _TIMES)),
    "product": lambda a, b: dist.Normal(a * b, 0.7).expand([4]),
    "decay": lambda a, b: dist.Normal(3 * a * jnp.exp(-jnp.exp(b) * _TIMES), 0.5),
    "spread of three": lambda a, b: dist.Normal(a, jnp.exp(b) + 0.1).expand([3]),
    "change point": lambda a, b: dist.Normal(2 * a * jnp.tanh(4 * (_TIMES - 2 - b))),
}


def _score(key: jax.Array, likelihood: _Likelihood, count: int) -> list[float]:
    def model(y: jax.Array | None = None) -> jax.Array:
        return sample(
            "y", likelihood(sample("a", dist.Normal()), sample("b", dist.Normal())), obs=y
        )

    def one(key: jax.Array) -> tuple[jax.Array, jaxnc.Evidence]:
        data_key, key = jax.random.split(key)
        y = handlers.seed(model, data_key)()
        return y, jaxnc.evidence(key, jaxnc.Target.from_numpyro(model, y))

    def exact(y: jax.Array) -> jax.Array:
        joint = lambda a, b: likelihood(a, b).log_prob(y).sum() - (a**2 + b**2) / 2
        logs = jax.vmap(jax.vmap(joint, (0, None)), (None, 0))(_GRID, _GRID)
        return jax.nn.logsumexp(logs) + np.log((_GRID[1] - _GRID[0]) ** 2 / (2 * np.pi))

    with jax.enable_x64(False):
        (data, results), seconds = timed(lambda: jaxnc.replicate(key, one, count))
        errors = results.log_z - jax.lax.map(exact, data)
    scores = np.abs(errors / results.stderr)[results.ok]
    retried = np.sum(results.method == "Auto")
    return [len(scores), np.mean(scores < 1.96), np.sum(scores > 4), retried, seconds]


def accuracy(options: argparse.Namespace) -> None:
    """Two batches for each model, of data sets from its prior, in float32."""
    show("model", "ok", "95% intervals cover", "ok and beyond 4 stderr", "retried alone", "s")
    for index, (name, likelihood) in enumerate(2 * list(LIKELIHOODS.items())):
        if options.only in name:
            show(name, *_score(jax.random.key(index), likelihood, options.replicates or 500))


if __name__ == "__main__":
    main(__doc__, [accuracy])
