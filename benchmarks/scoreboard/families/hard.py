"""Posteriors that few proposals fit. They take far longer, so they have a board of their own."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from benchmarks.scoreboard.disguises import Style
from benchmarks.scoreboard.families.shapes import log_prior, under_the_prior
from benchmarks.scoreboard.parts import Dice, Part
from benchmarks.scoreboard.quadrature import integrate_evenly


def thousands_of_modes(dice: Dice, style: Style) -> Part:
    """Ripples along each of a few axes, which may be oblique."""
    dim = dice.size(2, 4)
    depth = dice.extreme(1.0, 3.0, 30.0)
    # Within two widths of the prior's centre, there are then about 2,000 crests.
    pace = dice.extreme(1.0, 0.8, 1.3, usual=0.1) * 2000 ** (1 / dim) / 2
    ripple = lambda x, xp: depth * (xp.cos(pace * x) - 1)
    model = under_the_prior(dice, style, dim, lambda x: ripple(x, jnp).sum())
    each = lambda: integrate_evenly(lambda x: ripple(x, np) + log_prior(x), [(-20, 20)], 40_000)
    return Part(model, lambda: dim * each(), f"{dim}-d, {depth:.2g} nats deep")


def coupled_ridges(dice: Dice, style: Style) -> Part:
    """Each coordinate is tied to the next by a circle or a wave, so no two can be set apart."""
    dim = dice.size(3, 32)
    thin = dice.extreme(1.0, 0.2, 0.7, usual=2.0)
    name, misfit = dice.pick(
        ("circles", lambda x, y, xp: x**2 + y**2 - 2),
        ("waves", lambda x, y, xp: y - 1.5 * xp.sin(x + 1)),
    )
    link = lambda x, y, xp: -((misfit(x, y, xp) / thin) ** 2) / 2
    model = under_the_prior(dice, style, dim, lambda x: link(x[:-1], x[1:], jnp).sum())

    def log_z() -> float:
        grid, step = np.linspace(-16, 16, 1601, retstep=True)
        log_masses = log_prior(grid) + np.log(step)
        links = link(grid[:, None], grid, np)
        logs = log_masses
        for _ in range(dim - 1):
            logs = special.logsumexp(logs[:, None] + links, axis=0) + log_masses
        return special.logsumexp(logs)

    return Part(model, log_z, f"{dim} {name} of width {thin:.2g}")


def dense_field(dice: Dice, style: Style) -> Part:
    """Counts over a field whose covariance has no zero. One hidden factor makes it integrable."""
    size = dice.size(3, 400) if dice.tame else 50 + dice.size(3, 400)
    loadings = dice.rng.uniform(0.2, 0.8, size) * dice.rng.choice([-1, 1], size)
    noise = dice.between(0.3, 1.0)
    level = dice.rng.uniform(-1, 2)
    truth = loadings * dice.rng.normal() + noise * dice.rng.normal(size=size)
    counts = dice.rng.poisson(np.exp(level + truth))
    covariance = np.outer(loadings, loadings) + noise**2 * np.eye(size)

    def model() -> None:
        if style.centred:
            field = numpyro.sample("field", dist.MultivariateNormal(np.zeros(size), covariance))
        else:
            field = np.linalg.cholesky(covariance) @ style.vector("field", dist.Normal(), size)
        numpyro.sample("y", dist.Poisson(jnp.exp(level + field)), obs=counts)

    def log_z() -> float:
        cells, step = np.linspace(-10, 8, 901, retstep=True)
        fits = stats.poisson.pmf(counts[:, None], np.exp(level + cells)) * step

        def given(factor: float) -> float:
            priors = np.exp(-(((cells - factor * loadings[:, None]) / noise) ** 2) / 2)
            return np.log(np.sum(fits * priors, axis=1) / (noise * np.sqrt(2 * np.pi))).sum()

        joint = lambda factors: np.vectorize(given)(factors) + stats.norm.logpdf(factors)
        return integrate_evenly(joint, [(-6, 6)], 400)

    return Part(model, log_z, f"{size} cells")


ALL = thousands_of_modes, coupled_ridges, dense_field
