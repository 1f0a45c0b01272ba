"""Many data sets, cross-validation and maximum likelihood: first calls over a NUTS run.

Run as `python -m benchmarks.real_data_sets NAME [SEED]`, one name to a process. It is in float32.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import optimize, special, stats

import jaxnc
from benchmarks.common import timed, timed_nuts
from jaxnc import Auto, Target

_NODES, _WEIGHTS = special.roots_hermitenorm(60)


def _report(work: Callable, model: Callable, *arguments: object) -> object:
    sampling = timed_nuts(model, *arguments)[1]
    found, seconds = timed(work)
    print(f"{seconds:.1f} s, {seconds / sampling:.2f} NUTS runs")
    return found


def _regression(x: np.ndarray, y: np.ndarray, columns: int) -> None:
    slopes = numpyro.sample("slopes", dist.Normal().expand([columns]))
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))
    numpyro.sample("y", dist.Normal(x[:, :columns] @ slopes, noise), obs=y)


def units(seed: int) -> None:
    """Two regressions on each of 500 units of 20 to 190 rows, with posterior summaries."""
    rng = np.random.default_rng(seed)
    designs = [rng.normal(size=(rng.integers(20, 191), 3)) for _ in range(500)]
    data = [(x, x @ (rng.normal(size=3) / 2) + rng.normal(size=len(x))) for x in designs]

    def fit(columns: int) -> np.ndarray:
        make = lambda both: Target.from_numpyro(_regression, *both, columns)
        return jaxnc.fit_many(jax.random.key(seed), make, data).to_frame().ok.to_numpy()

    ok = _report(lambda: [fit(2), fit(3)], _regression, *data[0], 3)
    print(f"{np.mean(ok):.1%} ok")


def _counts(seed: int, groups: int, rows: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(groups, rows))
    logits = -1 + 0.5 * x + 0.7 * rng.normal(size=(groups, 1))
    return x, rng.binomial(15, special.expit(logits))


def _observe(x: np.ndarray, y: np.ndarray, beta: jax.Array, scale: jax.Array) -> None:
    effects = scale * numpyro.sample("effects", dist.Normal().expand([len(x)]))
    numpyro.sample("y", dist.Binomial(15, logits=beta[0] + beta[1] * x + effects[:, None]), obs=y)


def _mixed(x: np.ndarray, y: np.ndarray) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 2).expand([2]))
    _observe(x, y, beta, numpyro.sample("scale", dist.HalfNormal(1)))


def _each_group(x: np.ndarray, y: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The groups' log likelihoods, by Gauss-Hermite quadrature."""
    logits = (params[0] + params[1] * x)[..., None] + params[2] * _NODES
    terms = y[..., None] * logits - 15 * np.logaddexp(0, logits)
    constants = np.log(special.comb(15, y)).sum(axis=1)
    return constants + special.logsumexp(terms.sum(axis=1), b=_WEIGHTS / _WEIGHTS.sum(), axis=1)


def _maximum(x: np.ndarray, y: np.ndarray) -> optimize.OptimizeResult:
    return optimize.minimize(lambda params: -_each_group(x, y, params).sum(), [0, 0, 1])


def _leave_out(seed: int, x: np.ndarray, y: np.ndarray) -> None:
    target = Target.from_numpyro(_mixed, x, y)
    labels = {"y": np.arange(len(x))}
    method = Auto(target_stderr=0.02)
    work = lambda: jaxnc.cross_validate(jax.random.key(seed), target, labels, method=method)
    found = _report(work, _mixed, x, y)
    best = _maximum(x, y)
    steps = np.stack(np.meshgrid(*[np.arange(-7, 7.1, 0.7)] * 3), axis=-1).reshape(-1, 3)
    grid = best.x + steps * np.sqrt(np.diag(best.hess_inv))
    grid = grid[grid[:, 2] > 0]
    each = np.array([_each_group(x, y, params) for params in grid])
    joint = each.sum(axis=1) + stats.norm.logpdf(grid, 0, [2, 2, 1]).sum(axis=1)
    exact = special.logsumexp(joint) - special.logsumexp(joint[:, None] - each, axis=0)
    errors = found.pointwise - exact
    print(f"{found.diagnostics['is_refitted'].sum()} refitted")
    print(found, f"\nRMSE {np.sqrt(np.mean(errors**2)):.3f}; the sum is off by {errors.sum():.3f}")


def groups(seed: int) -> None:
    """Leave one of 15 groups out of a binomial mixed model."""
    _leave_out(seed, *_counts(seed, 15, 4))


def rows(seed: int) -> None:
    """Leave one of 250 rows out, with a latent for each row."""
    _leave_out(seed, *_counts(seed, 250, 1))


def maximum(seed: int) -> None:
    """Maximum likelihood with standard errors, for the model of 15 groups."""
    x, y = _counts(seed, 15, 4)

    def model() -> None:
        scale = numpyro.param("scale", 1.0, constraint=dist.constraints.positive)
        _observe(x, y, numpyro.param("beta", jnp.zeros(2)), scale)

    work = lambda: jaxnc.maximum_likelihood(jax.random.key(seed), Target.from_numpyro(model))
    found = _report(work, _mixed, x, y)
    errors = np.r_[found.params["beta"], found.params["scale"]] - _maximum(x, y).x
    print(found, f"\nLargest error of an estimate: {abs(errors).max():.4f}")


if __name__ == "__main__":
    {x.__name__: x for x in (units, groups, rows, maximum)}[sys.argv[1]](int([*sys.argv, 0][2]))
