"""Every kind of component draws from the density that it reports, and is chosen where it fits."""

import numpy as np
import pytest
from scipy import stats

from jaxnc.auto.planner.components import AxialTails, Ellipse, Product
from jaxnc.auto.planner.conditional_gaussians import ConditionalGaussian
from jaxnc.auto.planner.ellipses import gaussian
from jaxnc.auto.planner.fitting import KINDS, fit_proposal
from jaxnc.auto.planner.pool import Pool
from jaxnc.auto.planner.proposal import Proposal
from jaxnc.auto.planner.walls import WithinWalls

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def funnel(rng, count):
    noise = rng.normal(size=(count, 6))
    points = np.column_stack([noise[:, 1:] * np.exp(0.7 * noise[:, :1]), noise[:, 0]])
    points[:, 0] += noise[:, 0] ** 2
    return Pool(points, np.ones(count), stats.norm.logpdf(noise).sum(1) - 3.5 * noise[:, 0])


def wells(rng, count):
    points = rng.choice([-3.0, 3.0], (count, 8)) + rng.normal(size=(count, 8))
    logs = np.logaddexp(*(stats.norm.logpdf(points, x) for x in (-3, 3))) - np.log(2)
    return Pool(points, np.ones(count), logs.sum(axis=1))


def assert_normalised(proposal, rng):
    """Under any proposal, the mean weight of a normalised density is one."""
    points = proposal.sample(rng, 60_000)
    logs = stats.norm.logpdf(points, 0.2, 0.6).sum(axis=1) - proposal.log_prob(points)
    pairs = np.exp(logs).reshape(-1, 2).mean(axis=1)
    stderr = pairs.std() / len(pairs) ** 0.5
    assert abs(pairs.mean() - 1) < 4.5 * stderr < 0.15


@pytest.mark.parametrize("kind", KINDS)
def test_fitted_kinds_are_normalised(kind):
    rng = np.random.default_rng(0)
    fitters = list(kind(pool := funnel(rng, 3000)))
    assert fitters
    for fitter in fitters:
        assert_normalised(fitter(pool), rng)


@pytest.mark.parametrize("axes", [np.array([0.5, 1, 2]), np.tril(np.full((3, 3), 0.7))])
def test_ellipses_and_their_axial_tails_are_normalised(axes):
    rng, ellipse = np.random.default_rng(1), Ellipse.of(np.array([0.1, -0.3, 0.5]), axes)
    for components in [ellipse], [AxialTails(ellipse)], [ellipse, AxialTails(ellipse)]:
        assert_normalised(Proposal.of(components, 1.0 + np.arange(len(components))), rng)


def test_a_wedge_fits_an_order_and_is_normalised():
    rng, gaps = np.random.default_rng(3), np.diff(np.eye(6), axis=0)
    ordered = lambda count: np.sort(rng.normal(size=(count, 6)), axis=1)
    log_density = lambda x: stats.norm.logpdf(x).sum(axis=1) + np.log(720)
    pool = Pool(points := ordered(3000), np.ones(3000), log_density(points))
    # One wall repeats a direction, and one has points on both sides.
    walls = np.column_stack([np.vstack([gaps, gaps[0], np.eye(6)[0]]), [0] * 5 + [1, 0]])
    proposal = fit_proposal(pool, None, rng, None, walls)
    assert isinstance(proposal.components[proposal.log_shares.argmax()], WithinWalls)
    drawn = proposal.sample(rng, 40_000)
    weights = np.exp(log_density(drawn) - proposal.log_prob(drawn)) * (drawn @ gaps.T > 0).all(
        axis=1
    )
    stderr = weights.reshape(-1, 2).mean(axis=1).std() / 20_000**0.5
    assert abs(weights.mean() - 1) < 4.5 * stderr and weights.var() < 0.5


@pytest.mark.parametrize(("make", "kind"), [(funnel, ConditionalGaussian), (wells, Product)])
def test_the_kind_that_fits_gets_most_of_the_draws(make, kind):
    rng = np.random.default_rng(2)
    proposal, fresh = fit_proposal(make(rng, 3000), None, rng), make(rng, 3000)
    assert isinstance(proposal.components[proposal.log_shares.argmax()], kind)
    assert np.mean(fresh.values - proposal.log_prob(fresh.points)) < 0.35


def test_gradients_give_a_gaussian_exactly_from_points_elsewhere():
    rng = np.random.default_rng(3)
    root, centre, points = rng.normal(size=(4, 4)), rng.normal(size=4), rng.random((9, 4))
    slopes = np.linalg.solve(root @ root.T, (centre - points).T).T
    fit = gaussian(Pool(points, np.ones(9), None, slopes), dense=True, by_slopes=True).heaviest
    np.testing.assert_allclose(fit.axes @ fit.axes.T, root @ root.T, rtol=1e-6)
    np.testing.assert_allclose(fit.centre, centre, rtol=1e-6)
