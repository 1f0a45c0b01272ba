import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jaxnc
from jaxnc.auto.latents.arrangement import arrange
from jaxnc.auto.latents.bend import Bend
from jaxnc.auto.latents.gaussians import defensive_noise
from jaxnc.auto.latents.laplace import Laplace
from jaxnc.auto.latents.piecewise import Table
from jaxnc.auto.latents.sparsity import find_pattern
from jaxnc.auto.latents.split import conditionals
from jaxnc.auto.latents.tables import Tables
from jaxnc.auto.machines import OnHost
from jaxnc.core.evaluator import Evaluator


def evaluator_of(log_density, dim):
    density = jaxnc.Target(log_density, init=jnp.zeros(dim)).density()
    return Evaluator(density.model, density.layout)


def test_the_sieve_finds_the_exact_pattern_in_far_fewer_products_than_columns():
    dim, rng = 3000, np.random.default_rng(0)
    first, second = rng.integers(1, dim, (2, 4000))
    log_density = lambda x: -jnp.sum(jnp.exp(x[first] + x[second])) - jnp.exp(x[0]) * x @ x
    model = evaluator_of(log_density, dim)
    pattern = find_pattern(model, 0.1 * rng.normal(size=dim), rng)
    expected = np.eye(dim, dtype=bool)
    expected[first, second] = expected[0] = True
    np.testing.assert_array_equal(pattern.graph.toarray(), expected | expected.T)
    assert model.spent < dim / 3


@pytest.mark.parametrize("centred", [True, False])
def test_in_a_flat_vector_only_the_scales_are_global(centred):
    y = 50 + np.random.default_rng(1).normal(size=(40, 30))

    def log_density(x):
        scales, own = jnp.exp(x[:2]), (x[4:44, None], x[44:])
        effects = own if centred else (scales[0] * own[0], scales[1] * own[1])
        priors = sum(
            jax.scipy.stats.norm.logpdf(z, 0, s if centred else 1).sum()
            for z, s in zip(own, scales, strict=True)
        )
        fit = jax.scipy.stats.norm.logpdf(y, x[3] + sum(effects), jnp.exp(x[2])).sum()
        return priors + fit - x[:4] @ x[:4] / 2

    model, rng = evaluator_of(log_density, 74), np.random.default_rng(2)
    with np.errstate(all="ignore"):
        found = next(conditionals(model, None, rng.normal(size=(8, 74)), rng))
    assert found.exact and found.globals_.tolist() == [0, 1, 2]


def graphs():
    band = lambda size, reach: sum(sparse.eye_array(size, k=k) for k in range(reach + 1))
    blocks = sparse.block_diag(
        [sparse.coo_array(np.ones((size, size))) for size in [5, 5, 2, 2, 2, 1] * 6]
    )
    crossing = np.random.default_rng(0).random((60, 12)) < 0.3
    yield "blocks", blocks
    yield "panel", sparse.block_diag([band(size, 2) for size in (41, 41, 17, 9)])
    yield (
        "crossed",
        sparse.block_array(
            [[None, sparse.csr_array(crossing)], [sparse.csr_array((12, 60)), None]]
        ),
    )
    yield (
        "series with fixed effects",
        sparse.block_array([[band(300, 1), np.ones((300, 3))], [None, np.ones((3, 3))]]),
    )


@pytest.mark.parametrize(("name", "links"), list(graphs()))
def test_the_factor_read_from_coloured_products_is_that_of_the_whole_matrix(name, links):
    rng = np.random.default_rng(3)
    order = rng.permutation(links.shape[0])
    half = (links.toarray() * rng.uniform(0.1, 1, links.shape))[order][:, order]
    matrix = half + half.T + np.diag(1 + (half + half.T).sum(axis=1))
    plan = arrange(sparse.csr_array(matrix != 0), 0 * order, 100.0)
    assert plan.entries < len(order) ** 2 / 2 and len(plan.vectors) < len(order) / 4
    matrix, vector = matrix[plan.order][:, plan.order], rng.normal(size=len(order))
    factor = plan.factorise(np.stack([plan.vectors @ -matrix, plan.vectors @ matrix]), np.zeros(2))
    solved = factor.solve_transposed(factor.solve(np.stack([vector, vector])))
    assert factor.sound.tolist() == [False, True]
    np.testing.assert_allclose(2 * factor.log_det[1], np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(solved[1], np.linalg.solve(matrix, vector))


@pytest.mark.quick
def test_defensive_noise_is_unbiased_and_sees_a_tail_that_normal_noise_would_not():
    noise, logs = defensive_noise(OnHost(None, np.random.default_rng(0)), (200_000, 4), 0.03)
    for values, exact in (1.0, 1.0), (noise[:, 0] > 5, stats.norm.sf(5)):
        ratios = np.exp(logs) * values / exact
        stderr = ratios.std() / len(ratios) ** 0.5
        assert abs(ratios.mean() - 1) < 4.5 * stderr and stderr < 0.2


def test_a_bend_knows_its_derivatives():
    bend, noise = Bend(0.3, 1.2, -0.8, 1.6), np.linspace(-6, 6, 9)
    slopes = (np.array(bend(noise + 1e-5)) - bend(noise - 1e-5)) / 2e-5
    np.testing.assert_allclose(slopes[:2], bend(noise)[1:], rtol=1e-6)


@pytest.mark.quick
def test_a_table_draws_from_the_density_that_it_reports_and_moves_to_the_mass():
    """The first knots are far from a narrow log-gamma density, so both tails are used."""
    slope = lambda x: 20 * (2 - np.exp(20 * (x - 7)))
    build = lambda knots: Table.of(knots, slope(knots), 0 * knots)
    first = table = build(np.tile(np.linspace(-1, 1, 30)[:, None], 2000))
    with np.errstate(all="ignore"):
        for _ in range(12):
            table = build(table.better_knots())
        assert table.masses[[0, -1]].max() < 0.01 < first.masses[-1].min()
        noise = np.random.default_rng(0).normal(size=2000)
        for each in (first, table):
            points = each.quantile(noise)
            stretch = (each.quantile(noise + 1e-7) - each.quantile(noise - 1e-7)) / 2e-7
            log_probs = each.log_prob(points)
            gaps = log_probs + np.log(stretch) - stats.norm.logpdf(noise)
            np.testing.assert_allclose(gaps, 0, atol=1e-4)
    assert np.std(stats.loggamma.logpdf(points, 2, 7, 0.05) - log_probs) < 0.01


@pytest.mark.parametrize(
    ("width", "place", "is_free"), [(0.03, 3, True), (0.03, 50, False), (1.0, 1, False)]
)
def test_tables_follow_their_trend_only_where_it_holds(width, place, is_free):
    """Log-gamma latents about the one global, so their integral is 1 wherever that is."""
    model = evaluator_of(lambda x: jnp.sum(2 * (x[1:] - x[0]) - jnp.exp(x[1:] - x[0])), 101)
    none, rng = np.zeros(0, int), np.random.default_rng(0)
    tables = Tables(OnHost(model, rng), np.arange(101) == 0, none, none, np.zeros(101))
    with np.errstate(all="ignore"):
        tables.tune(np.zeros(1), np.array([[width]]))
        spent, fit = model.spent, tables.fit(np.full((400, 1), place * width))
        assert (model.spent == spent) == is_free
        weights = np.exp(tables.draw(fit)[0]).mean(axis=0)
    assert weights.std() < 0.5 and abs(weights.mean() - 1) < 4 * stats.sem(weights)


@pytest.mark.parametrize("width", [0.03, 1.0])
def test_the_trend_of_the_modes_saves_steps_and_changes_no_fit(width):
    """The latents' modes are at sinh of the one global, which no parabola follows far."""

    def log_density(x):
        offsets = x[1:] - jnp.sinh(x[0])
        return jnp.sum(offsets - jnp.exp(offsets))

    model, rng = evaluator_of(log_density, 101), np.random.default_rng(0)
    arrangement = arrange(sparse.eye_array(100, dtype=bool, format="csr"), np.zeros(100, int), 1e3)
    latents = Laplace(
        OnHost(model, rng), np.arange(101) == 0, arrangement, np.zeros(101), exact=False
    )
    places = width * np.linspace(-3, 3, 512)[:, None]

    def cost():
        spent, fit = model.spent, latents.fit(places)
        assert fit.converged.all() and abs(fit.modes - np.sinh(places)).max() < 0.011
        return model.spent - spent

    with np.errstate(all="ignore"):
        latents.heights(np.zeros((1, 1)))
        before = cost()
        latents.tune(np.zeros(1), np.array([[width]]))
        assert cost() <= (2 * len(places) if width < 1 else before) and before > 3 * len(places)
