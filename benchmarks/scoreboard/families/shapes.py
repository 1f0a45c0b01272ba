"""Awkward likelihoods under a round normal prior, which no rotation changes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from benchmarks.scoreboard.disguises import Style
from benchmarks.scoreboard.parts import Dice, Part
from benchmarks.scoreboard.quadrature import integrate_evenly

_WIDTH = 3.0


def under_the_prior(dice: Dice, style: Style, dim: int, fit: Callable) -> Callable[[], None]:
    turn = dice.rotation(dim)
    return lambda: numpyro.factor("y", fit(style.effects("x", 0.0, _WIDTH, dim) @ turn))


def log_prior(x: np.ndarray) -> np.ndarray:
    return stats.norm.logpdf(x, 0, _WIDTH)


def _modes(dice: Dice, style: Style, means: np.ndarray, sds: np.ndarray, text: str) -> Part:
    """A sum of Gaussians, each of which holds a fair share of the posterior."""
    shares = dice.rng.dirichlet(np.full(len(means), 2.0))
    log_weights = np.log(shares) - stats.norm.logpdf(means, 0, np.hypot(sds, _WIDTH)).sum(1)
    fit = lambda x: jax.nn.logsumexp(log_weights + dist.Normal(means, sds).log_prob(x).sum(1))
    return Part(under_the_prior(dice, style, means.shape[1], fit), lambda: 0.0, text)


def peak_on_a_hill(dice: Dice, style: Style) -> Part:
    dim, narrow = dice.size(1, 20), dice.extreme(1.0, 0.03, 0.3, 0.5)
    centre = dice.rng.normal(size=dim)
    means = np.stack([centre, centre + dice.pick(0.0, 0.5) * dice.rng.normal(size=dim)])
    return _modes(dice, style, means, np.array([[1.0], [narrow]]), f"{dim}-d, width {narrow:.2g}")


def unequal_modes(dice: Dice, style: Style) -> Part:
    dim, count = dice.size(1, 30), dice.size(2, 8)
    sds = np.array([[dice.extreme(1.0, 0.15, 1.0)] for _ in range(count)])
    sds = sds * dice.rng.uniform(0.7, 1.4, (count, dim))
    means = 0.8 * _WIDTH * dice.rng.normal(size=(count, dim))
    return _modes(dice, style, means, sds, f"{count} modes in {dim}-d")


def double_wells(dice: Dice, style: Style) -> Part:
    dim, depth = dice.size(2, 24), dice.extreme(1.0, 2.0, 20.0)
    tilts = dice.pick(0.0, 0.5) * dice.rng.normal(size=dim)
    well = lambda x, tilt: -depth * (x**2 - 1) ** 2 + tilt * x

    def model() -> None:
        numpyro.factor("y", well(style.effects("x", 0.0, _WIDTH, dim), tilts).sum())

    each = lambda tilt: integrate_evenly(lambda x: well(x, tilt) + log_prior(x), [(-4, 4)], 2000)
    return Part(model, lambda: sum(map(each, tilts)), f"{dim} wells of depth {depth:.2g}")


def heavy_tails(dice: Dice, style: Style) -> Part:
    """The prior itself is heavy, and a likelihood that is heavier still leaves it so."""
    dim, df = dice.size(1, 30), dice.between(1.0, 5.0)
    tilt = lambda x, xp: xp.log(1.5 + xp.tanh(x))

    def model() -> None:
        numpyro.factor("y", tilt(style.vector("x", dist.StudentT(df), dim), jnp).sum())

    return Part(model, lambda: dim * np.log(1.5), f"{dim}-d, {df:.2g} degrees of freedom")


def hard_edges(dice: Dice, style: Style) -> Part:
    dim = dice.size(1, 12)
    cuts, sd = dice.rng.uniform(-1.5, 0.3, min(dim, 3)), dice.extreme(1.0, 0.3, 2.0, 2.0)
    inside = lambda x: jnp.all(x[: len(cuts)] > sd * cuts)
    fit = lambda x: jnp.where(inside(x), dist.Normal(0.0, sd).log_prob(x).sum(), -jnp.inf)
    exact = dim * stats.norm.logpdf(0, 0, np.hypot(sd, _WIDTH))
    exact += special.log_ndtr(-cuts * np.hypot(sd, _WIDTH) / _WIDTH).sum()
    return Part(under_the_prior(dice, style, dim, fit), lambda: exact, f"{dim}-d")


def ridges(dice: Dice, style: Style) -> Part:
    pairs, thin = dice.size(1, 6), dice.extreme(1.0, 0.1, 0.7)
    along, across = dist.Normal(0.3, 0.7), dist.Normal(0.0, thin)
    fit = lambda x: jnp.sum(along.log_prob(x[::2]) + across.log_prob(x[1::2] - x[::2] ** 2))
    crest = lambda x: stats.norm.logpdf(x**2, 0, np.hypot(thin, _WIDTH))
    joint = lambda x: log_prior(x) + stats.norm.logpdf(x, 0.3, 0.7) + crest(x)
    log_z = lambda: pairs * integrate_evenly(joint, [(-8, 8)], 2000)
    return Part(under_the_prior(dice, style, 2 * pairs, fit), log_z, f"{pairs} of width {thin:.2g}")


ALL = peak_on_a_hill, unequal_modes, double_wells, heavy_tails, hard_edges, ridges
