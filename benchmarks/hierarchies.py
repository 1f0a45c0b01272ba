"""NumPyro models with many latents, at any size, each with its evidence by quadrature."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import linalg, special, stats

from benchmarks.fits import Fit
from benchmarks.scoreboard.quadrature import integrate_on_lattice

_NOISE = np.linspace(-8, 8, 321)
_NOISE_WEIGHTS = stats.norm.pdf(_NOISE) * (_NOISE[1] - _NOISE[0])


def _log_half_normal(log_scales: np.ndarray) -> float:
    return np.sum(0.5 * np.log(2 / np.pi) - 0.5 * np.exp(2 * log_scales) + log_scales)


def _random_intercepts(y: np.ndarray, family: Callable, log_pmf: Callable, centred: bool) -> Fit:
    def model() -> None:
        mean, scale = sample("mean", dist.Normal(0.0, 2.0)), sample("scale", dist.HalfNormal(1.0))
        with plate("group", len(y)):
            if centred:
                effect = sample("effect", dist.Normal(mean, scale))
            else:
                effect = mean + scale * sample("effect", dist.Normal())
            sample("y", family(effect), obs=y)

    values, counts = np.unique(y, return_counts=True)

    def joint(x: np.ndarray) -> float:
        each = np.exp(log_pmf(values[:, None], x[0] + np.exp(x[1]) * _NOISE)) @ _NOISE_WEIGHTS
        return counts @ np.log(each) + stats.norm.logpdf(x[0], 0, 2) + _log_half_normal(x[1])

    return Fit(model, integrate_on_lattice(joint, [0.0, -0.5], 0.4))


def poisson_mixed(size: int, scale: float = 0.8) -> Fit:
    """Overdispersed counts, centred."""
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(0.5 + scale * rng.normal(size=size)))
    log_pmf = lambda y, effect: stats.poisson.logpmf(y, np.exp(effect))
    return _random_intercepts(y, lambda effect: dist.Poisson(jnp.exp(effect)), log_pmf, True)


def logistic_mixed(size: int) -> Fit:
    """Five trials in each group, not centred."""
    rng = np.random.default_rng(1)
    y = rng.binomial(5, special.expit(-0.5 + 1.2 * rng.normal(size=size)))
    log_pmf = lambda y, effect: stats.binom.logpmf(y, 5, special.expit(effect))
    return _random_intercepts(y, lambda effect: dist.Binomial(5, logits=effect), log_pmf, False)


def gaussian_mixed(size: int) -> Fit:
    """Correlated random intercepts and slopes, with a fixed effect of each, by indexing."""
    rng, groups, design = np.random.default_rng(2), size // 2, np.vander(np.linspace(-1, 1, 5), 2)
    effects = rng.multivariate_normal([0.5, 1.0], [[0.3, 0.2], [0.2, 0.8]], groups)
    y = effects @ design.T + 0.7 * rng.normal(size=(groups, 5))
    group, rows = np.repeat(np.arange(groups), 5), np.tile(design, (groups, 1))

    def model() -> None:
        fixed = sample("fixed", dist.Normal(jnp.zeros(2), 2.0).to_event(1))
        scales = sample("scales", dist.HalfNormal(jnp.ones(2)).to_event(1))
        root, noise = sample("root", dist.LKJCholesky(2, 2.0)), sample("noise", dist.HalfNormal())
        with plate("group", groups):
            own = sample("own", dist.MultivariateNormal(fixed, scale_tril=scales[:, None] * root))
        sample("y", dist.Normal(jnp.sum(own[group] * rows, axis=1), noise), obs=y.ravel())

    mean, scatter = y.mean(axis=0), np.cov(y.T, ddof=0) * groups

    def joint(x: np.ndarray) -> float:
        scales, r = np.exp(x[:2]), np.tanh(x[3])
        within = design @ (np.outer(scales, scales) * [[1, r], [r, 1]]) @ design.T
        within += np.exp(2 * x[2]) * np.eye(5)
        between = within + 4 * groups * design @ design.T
        logs = (groups - 1) * np.linalg.slogdet(within)[1] + np.linalg.slogdet(between)[1]
        squares = np.trace(np.linalg.solve(within, scatter))
        squares += groups * mean @ np.linalg.solve(between, mean)
        log_prior = _log_half_normal(x[:3]) + np.log(0.75 * (1 - r**2) ** 2)
        return log_prior - 0.5 * (logs + squares + y.size * np.log(2 * np.pi))

    return Fit(model, integrate_on_lattice(joint, [-0.5, 0.0, -0.3, 0.4], 1.0))


def crossed(size: int, items: int = 20) -> Fit:
    """Every subject sees every item."""
    rng, subjects = np.random.default_rng(3), size - items
    y = 0.6 * rng.normal(size=(subjects, 1)) + 0.3 * rng.normal(size=items)
    y += rng.normal(size=y.shape)

    def model() -> None:
        scales = sample("scales", dist.HalfNormal(jnp.ones(3)).to_event(1))
        subject = sample("subject", dist.Normal(jnp.zeros(subjects), scales[0]).to_event(1))
        item = scales[1] * sample("item", dist.Normal(jnp.zeros(items)).to_event(1))
        mean = sample("mean", dist.Normal(0.0, 2.0))
        sample("y", dist.Normal(mean + subject[:, None] + item, scales[2]), obs=y)

    rows, columns = y.mean(axis=1, keepdims=True) - y.mean(), y.mean(axis=0) - y.mean()
    parts = y.mean(), rows, columns, y - rows - columns - y.mean()
    squares = np.array([y.size * np.mean(part**2) for part in parts])
    counts = np.outer([1, items - 1], [1, subjects - 1]).ravel()

    def joint(x: np.ndarray) -> float:
        a, b, noise = np.exp(2 * x) * [items, subjects, 1]
        variances = noise + np.array([a + b + 4 * y.size, a, b, 0])
        return _log_half_normal(x) - 0.5 * np.sum(
            counts * np.log(2 * np.pi * variances) + squares / variances
        )

    return Fit(model, integrate_on_lattice(joint, [-0.5, -1.2, 0.0], 0.6))


def count_series(size: int) -> Fit:
    """Counts over a latent autoregression, by `scan`."""
    rng, states = np.random.default_rng(4), [0.0]
    for noise in rng.normal(size=size):
        states.append(0.9 * states[-1] + 0.3 * noise)
    y = rng.poisson(np.exp(states[1:]))

    def model() -> None:
        step = sample("step", dist.HalfNormal(1.0))

        def advance(state: jnp.ndarray, count: jnp.ndarray) -> tuple:
            state = sample("state", dist.Normal(0.9 * state, step))
            sample("y", dist.Poisson(jnp.exp(state)), obs=count)
            return state, None

        scan(advance, 0.0, jnp.asarray(y))

    grid = np.linspace(-5, 5, 201)
    fits = stats.poisson.pmf(y[:, None], np.exp(grid))

    def joint(x: np.ndarray) -> float:
        # Normalised on the grid, or steps finer than its spacing would create mass.
        kernel = special.softmax(stats.norm.logpdf(grid[:, None], 0.9 * grid, np.exp(x[0])), axis=0)
        belief, total = 1.0 * (np.abs(grid) < 1e-9), _log_half_normal(x)
        for fit in fits:
            belief = kernel @ belief * fit
            total, belief = total + np.log(belief.sum()), belief / belief.sum()
        return total

    return Fit(model, integrate_on_lattice(joint, [-1.2], 0.5))


def local_level(size: int, centred: bool = True) -> Fit:
    """A random walk, seen through noise."""
    rng = np.random.default_rng(5)
    y = np.cumsum(0.3 * rng.normal(size=size)) + 0.8 * rng.normal(size=size)

    def model() -> None:
        step, noise = sample("step", dist.HalfNormal()), sample("noise", dist.HalfNormal())
        if centred:
            level = sample("level", dist.GaussianRandomWalk(step, size))
        else:
            level = step * jnp.cumsum(sample("moves", dist.Normal(jnp.zeros(size)).to_event(1)))
        sample("y", dist.Normal(level, noise), obs=y)

    def joint(x: np.ndarray) -> float:
        (step, noise), changes = np.exp(2 * x), np.diff(y, prepend=0)
        band = np.array([step + noise * np.minimum(np.arange(size) + 1, 2), np.full(size, -noise)])
        root = linalg.cholesky_banded(band, lower=True)
        squares = changes @ linalg.cho_solve_banded((root, True), changes)
        return (
            _log_half_normal(x) - np.log(root[0]).sum() - (squares + size * np.log(2 * np.pi)) / 2
        )

    return Fit(model, integrate_on_lattice(joint, [-1.2, -0.2], 0.6))


def horseshoe(size: int) -> Fit:
    """Means of which a tenth are not zero, each with a local scale."""
    rng, count = np.random.default_rng(6), size // 2
    y = (rng.random(count) < 0.1) * 4 * rng.normal(size=count) + rng.normal(size=count)

    def model() -> None:
        scale = sample("scale", dist.HalfNormal(1.0))
        with plate("row", count):
            mean = scale * sample("local", dist.HalfCauchy(1.0)) * sample("z", dist.Normal())
            sample("y", dist.Normal(mean, 1.0), obs=y)

    logs = np.linspace(-25, 20, 451)
    weights = (logs[1] - logs[0]) / np.pi / np.cosh(logs)

    def joint(x: np.ndarray) -> float:
        each = stats.norm.pdf(y[:, None], 0, np.sqrt(1 + np.exp(2 * (x[0] + logs)))) @ weights
        return np.sum(np.log(each)) + _log_half_normal(x)

    return Fit(model, integrate_on_lattice(joint, [-1.5], 0.5))


FAMILIES = (
    gaussian_mixed,
    logistic_mixed,
    poisson_mixed,
    crossed,
    count_series,
    local_level,
    horseshoe,
)
