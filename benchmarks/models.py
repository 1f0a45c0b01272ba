"""NumPyro models with known or published evidences."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from jaxtyping import Array
from numpyro.infer import MCMC, NUTS
from scipy import special, stats


def nuts(
    key: Array, model: Callable[..., None], *args: Any, num_draws: int = 4000
) -> dict[str, Array]:
    """One chain of NUTS draws."""

    @jax.jit
    def run(key: Array) -> dict[str, Array]:
        mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=num_draws, progress_bar=False)
        mcmc.run(key, *args)
        return mcmc.get_samples()

    return run(key)


def turtles(survived: Array, weight: Array, clutch: Array | None) -> None:
    """Probit survival, with an effect for each clutch if `clutch` is given."""
    alpha = numpyro.sample("alpha", dist.Normal(0, math.sqrt(10)).expand([2]).to_event(1))
    score = alpha[0] + alpha[1] * weight
    if clutch is not None:
        share = numpyro.sample("share", dist.Uniform())  # so that p(σ²) = (1 + σ²)⁻²
        effects = numpyro.sample(
            "effects", dist.Normal().expand([len(np.unique(clutch))]).to_event(1)
        )
        score += jnp.sqrt(share / (1 - share)) * effects[clutch]
    numpyro.factor("survived", jnp.sum(log_ndtr((2 * survived - 1) * score)))


def exchange_rates(rates: Array, num_factors: int) -> None:
    """A factor model with lower-triangular loadings."""
    count, dim = rates.shape
    rows, columns = np.tril_indices(dim, -1, num_factors)
    below = numpyro.sample("below", dist.Normal().expand([len(rows)]).to_event(1))
    diagonal = numpyro.sample("diagonal", dist.HalfNormal().expand([num_factors]).to_event(1))
    variances = numpyro.sample("variances", dist.InverseGamma(1.1, 0.05).expand([dim]).to_event(1))
    loadings = (jnp.eye(dim, num_factors) * diagonal).at[rows, columns].set(below)
    factor = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(variances))
    whitened = jax.scipy.linalg.solve_triangular(
        factor, jnp.linalg.cholesky(rates.T @ rates), lower=True
    )
    log_det = jnp.sum(jnp.log(jnp.diag(factor)))
    numpyro.factor(
        "rates", -0.5 * jnp.sum(whitened**2) - count * (log_det + dim / 2 * math.log(2 * math.pi))
    )


def hierarchy(y: Array) -> None:
    """A normal mean for each observation, with unknown centre and spread."""
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(3))
    with numpyro.plate("groups", len(y)):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau))), obs=y)


def hierarchy_log_z(y: np.ndarray) -> float:
    """Its evidence, by quadrature over the two hyperparameters."""
    mus, taus = y.mean() + np.linspace(-1, 1, 801), np.linspace(0.005, 6, 1200)
    variances, squares = 1 + taus**2, len(y) * (y.var() + (mus[:, None] - y.mean()) ** 2)
    logs = -0.5 * (squares / variances + len(y) * np.log(2 * np.pi * variances))
    logs += stats.norm.logpdf(mus, 0, 5)[:, None] + stats.halfnorm.logpdf(taus, scale=3)
    return float(special.logsumexp(logs) + np.log((mus[1] - mus[0]) * (taus[1] - taus[0])))
