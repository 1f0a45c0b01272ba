import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import key

from jaxnc import problems


@pytest.mark.parametrize(
    ("make", "published"),
    [
        (lambda: problems.funnel(with_prior=True), -63.49467),
        (lambda: problems.banana(with_prior=True), -127.36400),
        (lambda: problems.cauchy_pairs(with_prior=True), -254.62655),
        (problems.ring, -114.49183),
        (problems.eggbox, 235.85594),
        (problems.eight_schools, -31.337152),
        (lambda: problems.eight_schools(8), -31.714535),
        (lambda: problems.sleep("none"), -20.809266),
        (problems.sleep, -17.960939),
        (lambda: problems.sleep("positive"), -17.270717),
        (lambda: problems.ising(4), 15.521915459),
        (lambda: problems.ising(16), 238.642256635),
    ],
)
def test_exact_values(make, published):
    assert make().log_z == pytest.approx(published, abs=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        problems.twenty_modes,
        problems.three_modes,
        lambda: problems.skew_t_mixture(2, 3),
        lambda: problems.mixture_50d(2),
        lambda: problems.funnel(2),
        lambda: problems.correlated(2),
        lambda: problems.cauchy_pairs(2),
        lambda: problems.banana(2),
        lambda: problems.ring(3),
    ],
)
def test_samplers_and_constants_match_their_densities(make):
    """The share of draws in a small box is the integral of the density over it."""
    problem = make()
    draws = np.asarray(problem.sample(key(0), 60_000))
    distances = np.abs(draws[1:] - draws[0]).max(axis=1)
    radius = np.quantile(distances, 0.04) / 2
    inside = draws[0] + np.random.default_rng(0).uniform(-radius, radius, (20_000, draws.shape[1]))
    masses = (
        np.exp(jax.jit(jax.vmap(problem.target.log_density))(inside) - problem.log_z)
        * (2 * radius) ** draws.shape[1]
    )
    share = np.mean(distances < radius)
    assert abs(masses.mean() - share) < 4.5 * np.hypot(
        np.sqrt(share / len(distances)), masses.std() / 20_000**0.5
    )


def test_the_elliptic_solver_converges_at_second_order():
    exact = lambda x, y: jnp.sin(jnp.pi * x / 2) * jnp.sin(jnp.pi * y)
    conductivity = lambda x, y: jnp.exp(x * y)
    flux = lambda axis: lambda x, y: conductivity(x, y) * jax.grad(exact, axis)(x, y)
    source = jnp.vectorize(lambda x, y: -jax.grad(flux(0), 0)(x, y) - jax.grad(flux(1), 1)(x, y))

    @jax.jit
    def error(centres):
        grid = jnp.meshgrid(centres, centres, indexing="ij")
        return jnp.abs(
            problems.solve_elliptic(conductivity(*grid), source(*grid)) - exact(*grid)
        ).max()

    coarse, fine = (error((np.arange(size) + 0.5) / size) for size in (10, 20))
    assert fine < 0.004 and coarse / fine == pytest.approx(4, rel=0.15)
