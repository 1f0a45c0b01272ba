import numpy as np
from scipy import sparse

from jaxnc.auto.latents.arrangement import arrange
from jaxnc.auto.latents.newton import Newton, Precedents

RNG = np.random.default_rng(0)
DESIGN, COUNTS = 0.3 * RNG.normal(size=(60, 12)), RNG.poisson(2.0, 60)


def solver(calls):
    """Poisson regression, whose one global is the log precision of the slopes."""

    def slopes(globals_, latents):
        calls.append(latents[..., 0].size)
        logs, pull = latents @ DESIGN.T, np.exp(globals_) * latents
        values = np.sum(COUNTS * logs - np.exp(logs), -1) - np.sum(pull * latents, -1) / 2
        return values, (COUNTS - np.exp(logs)) @ DESIGN - pull

    dense = arrange(sparse.csr_array(np.ones((12, 12), bool)), np.zeros(12, int), 1000)
    return Newton(slopes, dense, np.full(12, 1e-6), 1e-14)


def test_old_hessians_reach_the_same_modes_and_curvatures_for_less():
    calls, globals_ = [], np.linspace(-1, 3, 9)[:, None]
    newton, precedents = solver(calls), Precedents(32)
    cold = newton.solve(globals_, np.full((9, 12), 2.0), None, 1e-8)
    precedents.add(cold)
    nearby, calls[:] = globals_ + 0.1, []
    warm = newton.solve(nearby, *precedents.nearest(nearby, [x[:1] for x in cold[:3]]), 1e-8)
    assert sum(calls) < 9 * 2 * 12, "about one Hessian for each row"
    for fit in cold, warm:
        assert fit.converged.all() and abs(newton.slopes(fit.globals_, fit.modes)[1]).max() < 1e-3
        hessians = DESIGN.T * np.exp(fit.modes @ DESIGN.T)[:, None] @ DESIGN
        exact = np.linalg.slogdet(hessians + np.exp(fit.globals_)[..., None] * np.eye(12))[1]
        np.testing.assert_allclose(2 * fit.factor.log_det - 12 * np.log(1e-12), exact, atol=1e-3)


def test_a_row_without_a_density_spoils_no_other():
    fit = solver([]).solve(np.array([[0.0], [np.nan]]), np.zeros((2, 12)), None, 1e-6)
    assert fit.converged.tolist() == [True, False]
