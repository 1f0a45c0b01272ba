"""A prior in unconstrained coordinates.

Half the draws from Gamma(0.001, 0.001) are smaller than any float64, so its logarithm cannot be
had from a rounded value. The usual vague families are therefore written out in log space. The
likelihood then sees the nearest value that a float can hold.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint

from jaxnc.targets.bounds import WRAPPERS, bounded
from jaxnc.targets.supports import bijection, to_free

# A try at a Gamma draw fails at most once in twenty, and so all of them under once in 10⁷.
_NUM_TRIES = 6


def _layers(distribution: Distribution) -> Iterator[Distribution]:
    yield distribution
    if isinstance(distribution, WRAPPERS):
        yield from _layers(distribution.base_dist)


def family_of(distribution: Distribution) -> Distribution:
    """The distribution inside any expansion, masks and reinterpreted axes."""
    return list(_layers(distribution))[-1]


def is_masked(distribution: Distribution) -> bool:
    """Whether a mask applies to it."""
    return any(isinstance(layer, dist.MaskedDistribution) for layer in _layers(distribution))


def is_improper(distribution: Distribution) -> bool:
    """Whether it is flat, or made from a flat or masked one. Its own masks do not count."""
    family = family_of(distribution)
    base = getattr(family, "base_dist", None)
    return isinstance(family, dist.ImproperUniform) or (
        base is not None and (is_improper(base) or is_masked(base))
    )


def mask_of(distribution: Distribution) -> ArrayLike:
    """Which cells count. A cell is one event of `family_of(distribution)`."""
    mask: ArrayLike = True
    own_axes = family_of(distribution).event_dim
    for layer in _layers(distribution):
        if isinstance(layer, dist.MaskedDistribution):
            # As a PyTree, the layer holds its distribution and its mask, unless that is False.
            leaves = jax.tree.leaves(
                layer, is_leaf=functools.partial(operator.is_, layer.base_dist)
            )
            own = next((leaf for leaf in leaves if leaf is not layer.base_dist), False)
            mask = jnp.logical_and(mask, pad_axes(own, layer.event_dim - own_axes))
    return mask


def pad_axes(values: ArrayLike, count: int) -> Array:
    """`values` with `count` further axes of length one on the right."""
    return jnp.reshape(values, jnp.shape(values) + (1,) * count)


def sum_to(values: Array, ndim: int) -> Array:
    """Sum away all axes after the first `ndim`."""
    return jnp.sum(values, axis=tuple(range(ndim, jnp.ndim(values))))


class Mapped(NamedTuple):
    """A value, and for each cell the log Jacobian and the log density that includes it."""

    value: Array
    log_jacobian: Array
    log_density: Array

    def weighted(self, mask: ArrayLike, scale: ArrayLike | None = None) -> Array:
        """The log density under a mask and a scale, neither of which touches the Jacobian."""
        if mask is True and scale is None:
            return self.log_density
        own = jnp.where(mask, self.log_density - self.log_jacobian, 0.0)
        return self.log_jacobian + (own if scale is None else scale * own)


@dataclasses.dataclass(frozen=True)
class Chart:
    """Unconstrained coordinates for values of this `shape` from the unmasked `distribution`."""

    distribution: Distribution
    shape: tuple[int, ...]

    @property
    def family(self) -> Distribution:
        """The distribution of each cell."""
        return family_of(self.distribution)

    @property
    def support(self) -> Constraint:
        """The support of each cell."""
        return self.family.support

    @property
    def cells(self) -> tuple[int, ...]:
        """The shape of the cells."""
        return self.shape[: len(self.shape) - self.family.event_dim]

    @property
    def free_shape(self) -> tuple[int, ...]:
        """The shape of the coordinates."""
        transform = bijection(self.support)
        return self.shape if transform is None else transform.inverse_shape(self.shape)

    def value_at(self, free: Array) -> Array:
        """The value at these coordinates."""
        transform = bijection(self.support)
        return free if transform is None else transform(free)

    def forward(self, free: Array) -> Mapped:
        """The value, with the density."""
        transform = bijection(self.support)
        value = self.value_at(free)
        log_jacobian = jnp.zeros(())
        if transform is not None:
            log_jacobian = sum_to(transform.log_abs_det_jacobian(free, value), len(self.cells))
        log_jacobian = jnp.broadcast_to(log_jacobian, self.cells)
        return Mapped(value, log_jacobian, bounded(self.family).log_prob(value) + log_jacobian)

    def sample(self, key: PRNGKeyArray) -> Array:
        """The coordinates of a draw."""
        extra = self.shape[: len(self.shape) - len(self.distribution.shape())]
        return to_free(self.distribution.sample(key, extra), self.support)


def _bounded_exp(free: Array) -> Array:
    edge = -math.log(jnp.finfo(free.dtype).tiny) - 2
    return jnp.exp(jnp.clip(free, -edge, edge))


def _log_gamma_draws(key: PRNGKeyArray, concentration: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Marsaglia and Tsang's (2000) method, with all tries at once. JAX's loop compiles slowly."""
    concentration = jnp.asarray(concentration, jnp.result_type(float, concentration))
    dtype = concentration.dtype
    size = concentration + 2 / 3
    tiny = jnp.finfo(dtype).eps
    uniforms = jax.random.uniform(key, (2 * _NUM_TRIES + 1, *shape), dtype, tiny)
    noise = math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[:_NUM_TRIES] - 1)
    logs = 3 * jnp.log1p(noise / jnp.sqrt(9 * size))
    tests = jnp.log(uniforms[_NUM_TRIES:])
    accepted = tests[1:] < noise**2 / 2 + size * (logs - jnp.expm1(logs))
    first = accepted & (jnp.arange(_NUM_TRIES).reshape(-1, *[1] * len(shape)) == accepted.argmax(0))
    return jnp.log(size) + jnp.sum(logs, axis=0, where=first) + tests[0] / concentration


class _PositiveChart(Chart):
    def value_at(self, free: Array) -> Array:
        return _bounded_exp(free)


class _GammaChart(_PositiveChart):
    """Gamma, or with `sign` −1 its inverse."""

    sign = 1

    def forward(self, free: Array) -> Mapped:
        shape = self.family.concentration
        logs = self.sign * free + jnp.log(self.family.rate)
        return Mapped(
            self.value_at(free), free, shape * logs - jnp.exp(logs) - gammaln(shape * 1.0)
        )

    def sample(self, key: PRNGKeyArray) -> Array:
        logs = _log_gamma_draws(key, self.family.concentration, self.shape)
        return self.sign * (logs - jnp.log(self.family.rate))


class _InverseGammaChart(_GammaChart):
    sign = -1


class _LogNormalChart(_PositiveChart):
    def forward(self, free: Array) -> Mapped:
        return Mapped(self.value_at(free), free, self.family.base_dist.log_prob(free))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.family.base_dist.expand(self.shape).sample(key)


class _BetaChart(Chart):
    def forward(self, free: Array) -> Mapped:
        a = self.family.concentration1 * 1.0
        b = self.family.concentration0 * 1.0
        up = jax.nn.log_sigmoid(free)
        down = jax.nn.log_sigmoid(-free)
        constant = gammaln(a + b) - gammaln(a) - gammaln(b)
        value = dist.transforms.SigmoidTransform()(free)
        return Mapped(value, up + down, a * up + b * down + constant)

    def sample(self, key: PRNGKeyArray) -> Array:
        both = jnp.broadcast_arrays(self.family.concentration1, self.family.concentration0)
        logs = _log_gamma_draws(key, jnp.stack(both, axis=-1), (*self.shape, 2))
        return logs[..., 0] - logs[..., 1]


class _DirichletChart(Chart):
    """NumPyro's stick-breaking coordinates."""

    def _offsets(self, dtype: jnp.dtype) -> Array:
        return jnp.log(jnp.arange(self.shape[-1] - 1, 0, -1, dtype=dtype))

    def forward(self, free: Array) -> Mapped:
        logits = free - self._offsets(free.dtype)
        concentration = self.family.concentration * 1.0
        pad = lambda x, widths: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [widths])
        left = jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)
        logs = pad(jax.nn.log_sigmoid(logits), (0, 1)) + pad(left, (1, 0))
        constant = gammaln(jnp.sum(concentration, axis=-1)) - jnp.sum(gammaln(concentration), -1)
        value = jnp.minimum(_bounded_exp(logs), 1 - jnp.finfo(free.dtype).eps * (free.size > 0))
        return Mapped(value, jnp.sum(logs, -1), jnp.sum(concentration * logs, -1) + constant)

    def sample(self, key: PRNGKeyArray) -> Array:
        logs = _log_gamma_draws(key, self.family.concentration, self.shape)
        rest = jax.lax.cumlogsumexp(logs[..., 1:], logs.ndim - 1, reverse=True)
        return logs[..., :-1] - rest + self._offsets(logs.dtype)


_IN_LOG_SPACE: dict[type, type[Chart]] = {
    dist.Gamma: _GammaChart,
    dist.Chi2: _GammaChart,
    dist.InverseGamma: _InverseGammaChart,
    dist.LogNormal: _LogNormalChart,
    dist.Beta: _BetaChart,
    dist.BetaProportion: _BetaChart,
    dist.Dirichlet: _DirichletChart,
}


def chart_of(distribution: Distribution, sample_shape: tuple[int, ...] = ()) -> Chart:
    """The chart that suits a distribution."""
    kind = _IN_LOG_SPACE.get(type(family_of(distribution)), Chart)
    return kind(distribution, tuple(distribution.shape(sample_shape)))
