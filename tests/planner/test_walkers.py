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
