"""Multimodal densities with log Z = 0."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, ndtr, ndtri
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxnc.numerics.elementary import log_sum_exp, sum_of
from jaxnc.numerics.linalg import HIGHEST, matmul
from jaxnc.problems.base import Problem, sampler
from jaxnc.proposals import Mixture
from jaxnc.targets.target import Target

_TWENTY_MEANS = (
    (2.18, 8.67, 4.24, 8.41, 3.93, 3.25, 1.70, 4.59, 6.91, 6.87,
     5.41, 2.70, 4.98, 1.14, 8.33, 4.93, 1.83, 2.26, 5.54, 1.69),
    (5.76, 9.59, 8.48, 1.68, 8.82, 3.47, 0.50, 5.60, 5.81, 5.40,
     2.65, 7.88, 3.70, 2.39, 9.50, 1.50, 0.09, 0.31, 6.86, 8.11),
)  # fmt: skip
_TWENTY_SCALE = 0.1


def _twenty_modes(means: Array, point: Array) -> Scalar:
    squared = (point[0] - means[0]) ** 2 + (point[1] - means[1]) ** 2
    constant = math.log(20 * 2 * math.pi * _TWENTY_SCALE**2)
    return log_sum_exp(squared * (-0.5 / _TWENTY_SCALE**2)) - constant


def twenty_modes(*, with_prior: bool = False) -> Problem:
    """Twenty equal, narrow Gaussians in the plane (Łącki's equation 1.1, normalised).

    It starts at (0.5, 0.5), or has a uniform prior on [−2, 12]² if `with_prior`.
    """
    means = np.array(_TWENTY_MEANS)
    mixture = Mixture(jnp.ones(20), jnp.asarray(means.T), jnp.full((20, 2), _TWENTY_SCALE))
    facts = {
        "mixture": mixture,
        "means": means.T,
        "scale": _TWENTY_SCALE,
        "mean": means.mean(axis=1),
        "second_moments": means @ means.T / 20 + _TWENTY_SCALE**2 * np.eye(2),
    }
    function = Partial(_twenty_modes, jnp.asarray(means))
    sample = sampler(Mixture.sample, mixture)
    if with_prior:
        target = Target.from_prior(dist.Uniform(jnp.full(2, -2.0), 12.0), function)
        return Problem(target, -math.log(196), sample, facts=facts)
    return Problem(Target(function, init=jnp.full(2, 0.5)), 0.0, sample, facts=facts)


def _mixture_density(mixture: Mixture, point: Array) -> Scalar:
    return mixture.log_prob(point[None])[0]


def three_modes() -> Problem:
    """A one-dimensional density with three unequal modes, like Wang and Meng's section 3.4."""
    mixture = Mixture(
        jnp.array([0.3, 0.45, 0.25]),
        jnp.array([[3.0], [8.0], [11.5]]),
        jnp.array([[0.6], [1.2], [0.4]]),
        df=8.0,
    )
    target = Target(Partial(_mixture_density, mixture), init=jnp.array([8.0]))
    return Problem(target, 0.0, sampler(Mixture.sample, mixture), facts={"mixture": mixture})


def _random_frames(
    rng: np.random.Generator, count: int, dim: int, reach: float
) -> dict[str, np.ndarray]:
    factors = rng.standard_normal((count, dim, 2 * dim))
    sizes = rng.uniform(0.3, 2, (count, 1, 1))
    scales = np.linalg.cholesky(factors @ factors.mT / (2 * dim) * sizes)
    weights = rng.dirichlet(np.full(count, 5.0))
    means = rng.uniform(-reach, reach, (count, dim))
    inverses = np.linalg.inv(scales)
    return {
        "weights": weights,
        "means": means,
        "scales": scales,
        "inverses": inverses,
        "offsets": np.einsum("kij,kj->ki", inverses, means),
        "log_factors": np.log(weights) - np.linalg.slogdet(scales)[1],
    }


def _whiten_all(parts: dict[str, Array], point: Array) -> Array:
    inverses = parts["inverses"]
    return (
        matmul(inverses.reshape(-1, len(point)), point).reshape(inverses.shape[:2])
        - parts["offsets"]
    )


def _colour(parts: dict[str, Array], labels: Array, whitened: Array) -> Array:
    stretched = jnp.einsum("nij,nj->ni", parts["scales"][labels], whitened, precision=HIGHEST)
    return parts["means"][labels] + stretched


def _student(squared: Array, df: Array, dim: int) -> Array:
    constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * jnp.log(df * jnp.pi)
    return constant - (df + dim) / 2 * jnp.log(1 + squared / df)


def _student_draws(key: PRNGKeyArray, df: Array, dim: int, most: int) -> Array:
    """Multivariate t draws for whole degrees of freedom of at most `most`."""
    normals = jax.random.normal(key, (len(df), dim + most))
    squares = jnp.sum(normals[:, dim:] ** 2, axis=1, where=jnp.arange(most) < df[:, None])
    return normals[:, :dim] / jnp.sqrt(squares / df)[:, None]


def _skew_t(parts: dict[str, Array], point: Array) -> Scalar:
    whitened = matmul(point, parts["whitening"]).reshape(len(point), -1) - parts["offsets"].T
    squared = sum_of(lambda j: whitened[j] ** 2, len(point))
    skews = matmul(point, parts["skew_slopes"]) - parts["skew_offsets"]
    logs = _student(squared, parts["df"], len(point)) + parts["log_factors"]
    return log_sum_exp(logs + jnp.minimum(skews, 0.0), 2 / (1 + jnp.exp(-jnp.abs(skews))))


def _sample_skew_t(parts: dict[str, Array], key: PRNGKeyArray, count: int) -> Array:
    label_key, student_key, flip_key = jax.random.split(key, 3)
    labels = jax.random.choice(label_key, len(parts["df"]), (count,), p=parts["weights"])
    whitened = _student_draws(student_key, parts["df"][labels], parts["means"].shape[1], 4)
    keep = jax.nn.sigmoid(jnp.sum(parts["skews"][labels] * whitened, axis=1, keepdims=True))
    return _colour(
        parts, labels, jnp.where(jax.random.bernoulli(flip_key, keep), whitened, -whitened)
    )


def skew_t_mixture(dim: int = 10, num_components: int = 25, *, seed: int = 0) -> Problem:
    """Skewed Student t's with one to four degrees of freedom, after Wang and Meng's section 4.2."""
    rng = np.random.default_rng(seed)
    values = _random_frames(rng, num_components, dim, 10.0)
    values["df"] = rng.integers(1, 5, num_components).astype(float)
    values["skews"] = rng.uniform(-3, 6, (num_components, dim))
    inverses = values["inverses"]
    offsets = values["offsets"]
    skews = values["skews"]
    forms = {
        "whitening": inverses.T.reshape(dim, -1),
        "skew_slopes": np.einsum("ki,kij->jk", skews, inverses),
        "skew_offsets": np.sum(skews * offsets, axis=1),
    }
    parts = jax.tree.map(jnp.asarray, values | forms)
    target = Target(Partial(_skew_t, parts), init=parts["means"][0])
    return Problem(target, 0.0, sampler(_sample_skew_t, parts), facts=values)


# The gamma components have shape 2 and are shifted to have mean zero.
def _gamma_survival(values: Array) -> Array:
    return (1 + values) * jnp.exp(-values)


def _mixed_family(parts: dict[str, Array], point: Array) -> Scalar:
    dim = len(point)
    num_copulas = len(parts["copula_inverses"])
    squared = jnp.sum(_whiten_all(parts, point) ** 2, axis=1)
    gaussian = -0.5 * (squared + dim * math.log(2 * math.pi))
    elliptical = jnp.where(
        parts["df"] > 0, _student(squared, jnp.maximum(parts["df"], 1), dim), gaussian
    )

    gammas = point - parts["means"][:num_copulas] + 2
    inside = jnp.all(gammas > 0, axis=1)
    gammas = jnp.clip(gammas, 1e-3 * (gammas <= 0), 60.0)
    resolution = jnp.finfo(point.dtype).eps
    normals = -ndtri(jnp.minimum(_gamma_survival(gammas), 1 - resolution))
    whitened = jnp.sum(parts["copula_inverses"] * normals[:, None], axis=-1)
    margins = jnp.log(gammas) - (point - parts["means"][:num_copulas] + 2)
    copulas = jnp.sum(0.5 * (normals**2 - whitened**2) + margins, axis=1) + parts["copula_logs"]
    logs = (elliptical + parts["log_factors"])[num_copulas:], jnp.where(inside, copulas, -jnp.inf)
    return jax.nn.logsumexp(jnp.concatenate(logs))


def _sample_mixed_family(parts: dict[str, Array], key: PRNGKeyArray, count: int) -> Array:
    label_key, normal_key, student_key = jax.random.split(key, 3)
    dim = parts["means"].shape[1]
    num_copulas = len(parts["copula_scales"])
    labels = jax.random.choice(label_key, len(parts["df"]), (count,), p=parts["weights"])
    normals = jax.random.normal(normal_key, (count, dim))
    df = parts["df"][labels]
    students = _student_draws(student_key, jnp.maximum(df, 1), dim, 8)
    elliptical = _colour(parts, labels, jnp.where(df[:, None] > 0, students, normals))

    scales = parts["copula_scales"][jnp.minimum(labels, num_copulas - 1)]
    log_survival = jnp.log(ndtr(-jnp.einsum("nij,nj->ni", scales, normals, precision=HIGHEST)))
    newton = lambda _, x: x + (jnp.log1p(x) - x - log_survival) * (1 + x) / x
    gammas = jax.lax.fori_loop(0, 8, newton, jnp.sqrt(-2 * log_survival) - log_survival + 1e-4)
    return jnp.where(
        (labels < num_copulas)[:, None], parts["means"][labels] + gammas - 2, elliptical
    )


def mixture_50d(dim: int = 50, *, seed: int = 0) -> Problem:
    """Thirty components: gamma margins with Gaussian copulas, Gaussians, t's and Cauchys.

    It follows the description in Wang and Meng's section 5.4, which gives no parameters.
    """
    values = _random_frames(np.random.default_rng(seed), 30, dim, 10.0)
    values["df"] = np.repeat([0.0, 0.0, 8.0, 4.0, 1.0], [8, 10, 4, 4, 4])
    scales = values["scales"][:8] / np.linalg.norm(values["scales"][:8], axis=2, keepdims=True)
    values["copula_scales"] = scales
    values["copula_inverses"] = np.linalg.inv(scales)
    values["copula_logs"] = np.log(values["weights"][:8]) - np.linalg.slogdet(scales)[1]
    parts = jax.tree.map(jnp.asarray, values)
    target = Target(Partial(_mixed_family, parts), init=parts["means"][-1])
    return Problem(target, 0.0, sampler(_sample_mixed_family, parts))
