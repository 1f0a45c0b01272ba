"""The kinds of model on which the default is slowest: first calls in float32, beside NUTS.

Run as `python -m benchmarks.slow_models NAME [SEED]`, one name to a process.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special

import jaxnc
from benchmarks.common import timed, timed_nuts


def _report(model: Callable, seed: int, asked: dict | None = None) -> None:
    target = jaxnc.Target.from_numpyro(model)
    key = jax.random.key(seed)
    if asked is None:
        found, seconds = timed(lambda: jaxnc.evidence(key, target))
    else:
        found, seconds = timed(lambda: jaxnc.hypotheses(key, target, asked))
    print(found, f"\n{seconds:.1f} s", flush=True)
    print(f"{seconds / timed_nuts(model)[1]:.2f} NUTS runs")


def _effects(name: str, count: int) -> jax.Array:
    return sample(f"{name}_scale", dist.HalfNormal()) * sample(name, dist.Normal().expand([count]))


def crossed(seed: int, people: int = 316, items: int = 24) -> None:
    """Three hypotheses on a slope, in a crossed logistic model of 7,584 rows."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(people, 1))
    y = rng.binomial(1, special.expit(0.2 * x + rng.normal(size=x.shape) + rng.normal(size=items)))

    def model() -> None:
        fixed = sample("mean", dist.Normal()) + sample("slope", dist.Normal()) * x
        logits = fixed + _effects("person", people)[:, None] + _effects("item", items)
        sample("y", dist.Bernoulli(logits=logits), obs=y)

    _report(model, seed, {"any": None, "none": {"slope": 0.0}, "up": lambda x: x["slope"] > 0})


def item_response(seed: int, people: int = 100, items: int = 20) -> None:
    """Each item has a difficulty and a discrimination."""
    rng = np.random.default_rng(seed)
    gaps = rng.normal(size=(people, 1)) - rng.normal(size=items)
    y = rng.binomial(1, special.expit(rng.lognormal(0, 0.3, items) * gaps))

    def model() -> None:
        gaps = sample("ability", dist.Normal().expand([people, 1])) - _effects("difficulty", items)
        sample("y", dist.Bernoulli(logits=jnp.exp(_effects("sharpness", items)) * gaps), obs=y)

    _report(model, seed)


def occupancy(seed: int, species: int = 30, sites: int = 20, visits: int = 6) -> None:
    """Each species has a chance to be present and one to be seen."""
    rng = np.random.default_rng(seed)
    present, seen = special.expit(rng.normal([[0.0], [-1.0]], size=(2, species)))[..., None]
    y = rng.binomial(visits, seen * (rng.random((species, sites)) < present))

    def model() -> None:
        present, seen = (
            (sample(f"{x}_mean", dist.Normal()) + _effects(x, species))[:, None]
            for x in ("present", "seen")
        )
        there = jax.nn.log_sigmoid(present) + dist.Binomial(visits, logits=seen).log_prob(y)
        factor("y", jnp.where(y > 0, there, jnp.logaddexp(there, jax.nn.log_sigmoid(-present))))

    _report(model, seed)


def hidden_markov(seed: int, steps: int = 200) -> None:
    """Two states, which are summed out by enumeration."""
    rng = np.random.default_rng(seed)
    y = rng.normal(2.0 * (np.cumsum(rng.random(steps) < 0.1) % 2))

    def model() -> None:
        with plate("states", 2):
            moves = sample("moves", dist.Dirichlet(jnp.ones(2)))
            means = sample("means", dist.Normal(0, 3))

        def step(state: jax.Array, value: jax.Array) -> tuple[jax.Array, None]:
            state = sample("state", dist.Categorical(moves[state]), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(means[state]), obs=value)
            return state, None

        scan(step, 0, y)

    _report(model, seed)


def order(seed: int, count: int = 12) -> None:
    """The hypothesis that a dozen means rise."""
    y = np.random.default_rng(seed).normal(np.linspace(-1, 1, count), 0.3)
    model = lambda: sample("y", dist.Normal(sample("mean", dist.Normal(0 * y)), 0.3), obs=y)
    _report(model, seed, {"any": None, "rising": lambda x: jnp.all(jnp.diff(x["mean"]) > 0)})


if __name__ == "__main__":
    models = crossed, item_response, occupancy, hidden_markov, order
    {x.__name__: x for x in models}[sys.argv[1]](int([*sys.argv, 0][2]))
