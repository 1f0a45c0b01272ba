"""Moves leave their target as it is, and the estimate allows for what they find."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxnc
from jaxnc.auto.planner.components import Ellipse
from jaxnc.auto.planner.estimate import Estimate
from jaxnc.auto.planner.integrand import Whole
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.walkers import Mover
from jaxnc.core.evaluator import Evaluator

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
LOPSIDED = Proposal.of(
    [Ellipse.of(np.full(2, x), np.full(2, y)) for x, y in [(1, 0.2), (0, 2)]], [1, 1]
)


@pytest.fixture(params=[True, False], ids=["gradient", "black box"])
def mover(request):
    normal = lambda x: -0.5 * (x**2).sum(axis=-1)
    function = normal if request.param else jaxnc.black_box(normal, batched=True)
    density = jaxnc.Target(function, init=jnp.zeros(2)).density()
    model = Evaluator(density.model, density.layout)
    return Mover(Whole(model, np.arange(2), None), np.random.default_rng(0))


def test_moves_with_unequal_metrics_keep_exact_draws_exact(mover):
    start = mover.rng.normal(size=(6000, 2))
    end = mover.walk(LOPSIDED, mover.at(LOPSIDED, start), 20)[-1].points
    assert np.mean(end == start) < 0.01
    assert stats.kstest(np.sum((end - 1) ** 2, axis=1), stats.ncx2(2, 2).cdf).pvalue > 1e-4


def test_walkers_with_short_steps_reach_the_combinations_of_wells_that_they_lack():
    wells = lambda x: jnp.sum(-50 * (abs(x) - 3) ** 2)
    density = jaxnc.Target(wells, init=jnp.ones(2)).density()
    model = Evaluator(density.model, density.layout)
    rng = np.random.default_rng(0)
    mover = Mover(Whole(model, np.arange(2), None), rng, step=0.05)
    start = np.resize([[3.0, 3.0], [-3.0, -3.0]], (2000, 2)) + 0.1 * rng.normal(size=(2000, 2))
    wide = Proposal.of([Ellipse.of(np.zeros(2), np.full(2, 3.0))])
    end = mover.walk(wide, mover.at(wide, start), 4)[-1]
    assert np.mean(end.points.prod(axis=1) < 0) == pytest.approx(0.5, abs=0.05)
    assert stats.kstest(abs(end.points.ravel()), stats.norm(3, 0.1).cdf).pvalue > 1e-4
    np.testing.assert_allclose(end.log_weights, end.values - wide.log_prob(end.points))


def test_exchanges_keep_the_dependence_between_coordinates():
    cov = np.array([[1, 0.8], [0.8, 1]])
    density = jaxnc.Target(lambda x: -x @ np.linalg.inv(cov) @ x / 2, init=jnp.ones(2)).density()
    rng = np.random.default_rng(0)
    mover = Mover(Whole(Evaluator(density.model, density.layout), np.arange(2), None), rng)
    start = rng.multivariate_normal(np.zeros(2), cov, 4001)
    walkers = mover.at(LOPSIDED, start)
    for _ in range(10):
        walkers = mover._exchange(walkers)
    assert np.mean(np.all(walkers.points == start, axis=1)) < 0.2
    assert np.corrcoef(walkers.points.T)[0, 1] == pytest.approx(0.8, abs=0.025)


def test_walkers_restore_mass_that_no_draw_reached():
    """A twentieth of the mass lies where the weights are vast."""
    at_walkers = np.where(np.arange(400) % 20, 0.0, 50.0)[:, None]
    found = Estimate.of(np.zeros(1000), at_walkers)
    assert found.log_z == pytest.approx(-np.log(0.95)) and found.stderr > 0.05


@pytest.mark.quick
def test_a_short_run_is_not_believed_to_be_more_even_than_those_before_it():
    run = lambda weight_variance, ess=20.0: Estimate(
        0.0, (weight_variance / 1000) ** 0.5, weight_variance, ess, 0.03
    )
    short, long = run(4.0, 150.0), run(4.0, 2000.0)
    rough, improved = [*map(run, [30, 20, 2, 25, 18])], [*map(run, [900, 40, 6, 5, 4])]
    assert short.steady and not short.beside([*rough, short]).steady
    assert short.beside([*improved, short]).steady and long.beside([run(4000)] * 6 + [long]).steady
