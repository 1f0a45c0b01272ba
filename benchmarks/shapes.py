"""Shapes beyond the reference problems, to check that the default is not tuned to those."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import stats

from jaxnc import Target, problems
from jaxnc.problems import Problem


def _mapped(base: Problem, scales: np.ndarray, *, rotate: bool = True) -> Problem:
    """`base` stretched, turned and moved, with its constant kept."""
    rotation = (
        stats.special_ortho_group.rvs(len(scales), random_state=1)
        if rotate
        else np.eye(len(scales))
    )
    shift, log_det = 3 * scales @ rotation, float(np.log(scales).sum())
    target = Target(lambda x: base.target.log_density((x - shift) @ rotation.T / scales) - log_det)
    return Problem(
        target, base.log_z, lambda key, n: base.sample(key, n) * scales @ rotation + shift
    )


def _student(dim: int, df: int) -> Problem:
    def draw(key: Array, count: int) -> Array:
        normals = jax.random.normal(key, (count, dim + df))
        return normals[:, :dim] / jnp.sqrt(jnp.mean(normals[:, dim:] ** 2, axis=1, keepdims=True))

    log_z = math.lgamma(df / 2) - math.lgamma((df + dim) / 2) + dim / 2 * math.log(df * math.pi)
    return Problem(Target(lambda x: -(df + dim) / 2 * jnp.log1p(x @ x / df)), log_z, draw)


def _shell(dim: int, width: float) -> Problem:
    def log_density(x: Array) -> Array:
        log_radius = jnp.log(x @ x) / 2
        return -0.5 * (log_radius / width) ** 2 - dim * log_radius

    def draw(key: Array, count: int) -> Array:
        normals = jax.random.normal(key, (count, dim + 1))
        directions = normals[:, 1:] / jnp.linalg.norm(normals[:, 1:], axis=1, keepdims=True)
        return jnp.exp(width * normals[:, :1]) * directions

    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    return Problem(Target(log_density), log_area + math.log(width * math.sqrt(2 * math.pi)), draw)


def _helix() -> Problem:
    curve = lambda t: jnp.stack([jnp.sin(3 * t), jnp.cos(3 * t)], axis=-1)
    log_density = lambda x: -0.5 * (x[0] ** 2 + jnp.sum((x[1:] - curve(x[0])) ** 2) / 0.02**2)

    def draw(key: Array, count: int) -> Array:
        normals = jax.random.normal(key, (count, 3))
        return jnp.hstack([normals[:, :1], curve(normals[:, 0]) + 0.02 * normals[:, 1:]])

    return Problem(Target(log_density), 1.5 * math.log(2 * math.pi) + 2 * math.log(0.02), draw)


def _two_of(base: Problem, gap: float) -> Problem:
    density = base.target.log_density
    target = Target(
        lambda x: jnp.logaddexp(density(x) + math.log(0.8), density(gap - x) + math.log(0.2))
    )

    def draw(key: Array, count: int) -> Array:
        draws = base.sample(key, count)
        return jnp.where(
            jax.random.bernoulli(jax.random.fold_in(key, 99), 0.8, (count, 1)), draws, gap - draws
        )

    return Problem(target, base.log_z, draw)


SHAPES: dict[str, Callable[[], Problem]] = {
    "skewed 20-d, rotated, scales 1e-3 to 1e3": lambda: _mapped(
        problems.correlated(20), np.geomspace(1e-3, 1e3, 20)
    ),
    "twenty modes, scales 1e-8 and 1e8": lambda: _mapped(
        problems.twenty_modes(), np.array([1e-8, 1e8]), rotate=False
    ),
    "Cauchy pairs 8-d, rotated": lambda: _mapped(
        problems.cauchy_pairs(8), np.geomspace(0.1, 10, 8)
    ),
    "Student t 20-d, 2 degrees of freedom": lambda: _student(20, 2),
    "thin shell 8-d": lambda: _shell(8, 0.01),
    "thin helix 3-d": _helix,
    "two distant bananas 8-d": lambda: _two_of(problems.banana(8), 30.0),
}
