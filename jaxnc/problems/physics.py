"""The Ising model and the chi-square tail."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, Scalar
from scipy import special, stats

from jaxnc.core.types import Record
from jaxnc.mcmc import Metropolis
from jaxnc.numerics import random
from jaxnc.numerics.linalg import matmul
from jaxnc.problems.base import Problem
from jaxnc.targets.target import Target

CRITICAL_COUPLING = 0.5 * math.log(1 + math.sqrt(2))


def _energy(spins: Array) -> Scalar:
    """−Σ s_i·s_j over neighbours, for spins stored as 0 and 1."""
    spins = spins.astype(jnp.int8)
    unlike = (spins ^ jnp.roll(spins, 1, 0)) + (spins ^ jnp.roll(spins, 1, 1))
    return 2.0 * (jnp.sum(unlike, dtype=jnp.int32) - spins.size)


def _ising(coupling: Array, spins: Array) -> Scalar:
    # The constant undoes the uniform prior, so that Z is the plain sum over states.
    return spins.size * math.log(2) - coupling * _energy(spins)


def _flip_one(key: PRNGKeyArray, spins: Array) -> Array:
    site = jax.random.uniform(key, (), jnp.float32) * spins.size
    return spins ^ (jnp.arange(spins.size).reshape(spins.shape) == site.astype(jnp.int32))


def _sweep(key: PRNGKeyArray, spins: Array) -> tuple[Array, Array]:
    """Redraw one colour of the chequerboard by a heat bath, with the Hastings correction.

    The bath is reversible for exp(−coupling·energy), which gives the correction. Any coupling is
    valid that depends on the other colour alone; one that suits its order is accepted most often.
    """
    uniforms = random.uniform(key, (spins.size + 2,), jnp.float32)
    chosen = np.indices(spins.shape).sum(axis=0) % 2 == (uniforms[0] < 0.5)
    signs = 2 * spins.astype(jnp.float32) - 1
    shift = np.roll(np.eye(len(spins)), 1, 0)
    neighbours = jnp.asarray(shift + shift.T, jnp.float32)
    field = matmul(neighbours, signs) + matmul(signs, neighbours)
    # The mean square field is 4 + 20·coupling² when hot, and about 11.5 at the critical point.
    order = jnp.maximum(2 * jnp.mean(chosen * field**2) - 4, 0)
    coupling = jnp.sqrt(order / (20 + 2.5 * order)) + 0.16 * (uniforms[1] - 0.5)
    up = uniforms[2:].reshape(spins.shape) * (1 + jnp.exp(-2 * coupling * field)) < 1
    redrawn = jnp.where(chosen, up, spins)
    return redrawn, -2 * coupling * jnp.sum((redrawn - spins) * field)


def _kaufman_log_z(size: int, coupling: float) -> float:
    """The exact partition function of a periodic square lattice (Kaufman, 1949)."""
    angles = np.pi * np.arange(2 * size) / size
    gammas = np.arccosh(
        np.maximum(np.cosh(2 * coupling) / np.tanh(2 * coupling) - np.cos(angles), 1)
    )
    gammas[0] = 2 * coupling + math.log(math.tanh(coupling))
    factors = [2 * f(size * gammas[start::2] / 2) for start in (0, 1) for f in (np.cosh, np.sinh)]
    logs = [np.sum(np.log(np.abs(each) + 1e-300)) for each in factors]
    total = special.logsumexp(logs, b=[np.prod(np.sign(each)) for each in factors])
    return float(total + size**2 / 2 * math.log(2 * math.sinh(2 * coupling)) - math.log(2))


def ising(size: int = 8, coupling: float = CRITICAL_COUPLING) -> Problem:
    """A periodic lattice of spins, stored as 0 and 1. Its `move` flips one spin.

    `facts` holds the uniform `prior` and the `energy` function, for the density of states. On an
    even lattice it also holds `sweep`, a move that redraws half of the spins for each evaluation.
    """
    prior = dist.Bernoulli(0.5).expand((size, size))
    target = Target.from_prior(prior, Partial(_ising, coupling))
    facts: Record = {"prior": prior, "energy": _energy}
    if size % 2 == 0:
        facts["sweep"] = Metropolis(_sweep, symmetric=False, moves_per_sweep=size)
    return Problem(target, _kaufman_log_z(size, coupling), move=Metropolis(_flip_one), facts=facts)


def _squared_norm(point: Array) -> Scalar:
    return jnp.sum(point**2)


def _tilted(rate: Array, point: Array) -> Scalar:
    return -rate * _squared_norm(point)


def chi_square(dim: int = 10, rate: float = 1.0) -> Problem:
    """y = |x|² for standard normal x (Xiong and Li's section 4.1); Z is E[exp(−rate·y)].

    `facts` holds the `prior`, the `statistic` and `log_probabilities(edges)`, its exact bin masses.
    """

    def log_probabilities(edges: np.ndarray) -> np.ndarray:
        log_tails = stats.chi2.logsf(np.asarray(edges, float), dim)
        return log_tails[:-1] + np.log(-np.expm1(np.diff(log_tails)))

    prior = dist.Normal(jnp.zeros(dim))
    facts = {"prior": prior, "statistic": _squared_norm, "log_probabilities": log_probabilities}
    log_z = -dim / 2 * math.log1p(2 * rate)
    return Problem(Target.from_prior(prior, Partial(_tilted, rate)), log_z, facts=facts)
