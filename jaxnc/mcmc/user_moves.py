"""Users' own moves. They see points in the model's own space, so they suit discrete targets."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxnc.core.density import Density
from jaxnc.core.options import check_count, option
from jaxnc.core.random import user_key
from jaxnc.core.supports import bijection
from jaxnc.mcmc.moves import Move, MoveInfo, metropolis_hastings
from jaxnc.mcmc.paths import Path, Walkers
from jaxnc.mcmc.tuning import Tuning


def _log_jacobian(density: Density, position: Array) -> Array:
    point, total = density.constrain(position), jnp.zeros((), density.dtype)
    frees = jax.tree.leaves(density.layout.unravel(position))
    for free, value, support in zip(
        frees, jax.tree.leaves(point), density.model.supports(point), strict=True
    ):
        if (transform := bijection(support)) is not None:
            total += jnp.sum(transform.log_abs_det_jacobian(free, value)).astype(density.dtype)
    return total


def _keys(key: PRNGKeyArray, walkers: Walkers) -> PRNGKeyArray:
    return jax.random.split(key, walkers.position.shape[:-1])


class Metropolis(Move):
    """Metropolis–Hastings with your own proposal.

    Args:
        propose: `propose(key, point)` returns a new point.
        symmetric: If false, `propose` returns `(point, log q(back) − log q(forth))`.
        moves_per_sweep: About how many moves renew every coordinate. By default the dimension,
            as for a proposal that changes one coordinate at a time.
    """

    propose: Callable[[PRNGKeyArray, PyTree], Any]
    symmetric: bool = option(True)
    moves_per_sweep: int | None = option(None)

    accepts_discrete: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("moves_per_sweep", self.moves_per_sweep, optional=True)

    def sweep_length(self, dim: int) -> int:
        return self.moves_per_sweep or super().sweep_length(dim)

    def step(
        self, key: PRNGKeyArray, path: Path, walkers: Walkers, level: ArrayLike, tuning: Tuning
    ) -> tuple[Walkers, MoveInfo]:
        density = path.density

        def one(old: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            result = self.propose(user_key(key), density.constrain(old))
            point, correction = (result, 0.0) if self.symmetric else result
            new = density.unconstrain(point)
            correction += _log_jacobian(density, old) - _log_jacobian(density, new)
            outside = jnp.any(jnp.isnan(new))
            return jnp.where(outside, old, new), jnp.where(outside, -jnp.inf, correction)

        propose_key, accept_key = jax.random.split(key)
        position, correction = path.map(one, walkers.position, _keys(propose_key, walkers))
        correction = correction.astype(density.dtype)
        return metropolis_hastings(accept_key, path, walkers, level, position, correction)


class Kernel(Move):
    """Your own Markov kernel.

    Args:
        kernel: `kernel(key, point, log_density)` returns the next point, and must leave
            `log_density` invariant. That function changes with the temperature or level.
        num_evaluations: How often one call evaluates `log_density`, for the result's count.
    """

    kernel: Callable[[PRNGKeyArray, PyTree, Callable[[PyTree], Array]], PyTree]
    num_evaluations: int = eqx.field(static=True, kw_only=True, default=2)

    accepts_discrete: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("num_evaluations", self.num_evaluations, 0)

    def sweep_length(self, dim: int) -> int:
        return 1

    def step(
        self, key: PRNGKeyArray, path: Path, walkers: Walkers, level: ArrayLike, tuning: Tuning
    ) -> tuple[Walkers, MoveInfo]:
        density = path.density

        def one(old: Array, key: PRNGKeyArray, level: Array) -> Array:
            def log_density(point: PyTree) -> Array:
                position = density.unconstrain(point)
                value = path.log_density(path.parts(position), level)
                outside = jnp.any(jnp.isnan(position))
                return jnp.where(outside, -jnp.inf, value - _log_jacobian(density, position))

            point = self.kernel(user_key(key), density.constrain(old), log_density)
            return density.unconstrain(point)

        position = path.map(one, walkers.position, _keys(key, walkers), jnp.asarray(level))
        moved, is_nan = path.evaluate(position)
        changed = jnp.any(position != walkers.position, axis=-1).astype(position.dtype)
        info = MoveInfo(changed, is_nan, position, self.num_evaluations + 1)
        return walkers.where(is_nan, moved), info
