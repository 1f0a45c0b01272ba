import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxnc import Target
from jaxnc.auto.latents.arrangement import arrange
from jaxnc.auto.latents.gaussians import Gaussians
from jaxnc.auto.latents.newton import Newton, Precedents
from jaxnc.auto.machines import OnHost
from jaxnc.core.evaluator import Evaluator

RNG = np.random.default_rng(0)
DESIGN, COUNTS = 0.3 * RNG.normal(size=(60, 12)), RNG.poisson(2.0, 60)


def solver():
    """Poisson regression, whose one global is the log precision of the slopes."""

    def log_density(x):
        logs = DESIGN @ x[1:]
        return jnp.sum(COUNTS * logs - jnp.exp(logs)) - jnp.exp(x[0]) * x[1:] @ x[1:] / 2

    density = Target(log_density, init=jnp.zeros(13)).density()
    dense = arrange(sparse.csr_array(np.ones((12, 12), bool)), np.zeros(12, int), 1000)
    units = np.full(12, 1e-6)
    gaussians = Gaussians(np.arange(1), 1 + np.arange(12), dense, units, 3e-16, exact=False)
    return Newton(OnHost(Evaluator(density.model, density.layout), RNG), gaussians)


def test_old_hessians_reach_the_same_modes_and_curvatures_for_less():
    globals_ = np.linspace(-1, 3, 9)[:, None]
    newton, precedents = solver(), Precedents(32)
    cold = newton.solve(globals_, np.full((9, 12), 2.0), None, 1e-8)
    precedents.add(cold)
    nearby, before = globals_ + 0.1, newton.machine.spent
    warm = newton.solve(nearby, *precedents.nearest(nearby, [x[:1] for x in cold[:3]]), 1e-8)
    assert newton.machine.spent - before < 9 * 2 * 12, "about one Hessian for each row"
    for fit in cold, warm:
        assert fit.converged.all() and abs(newton.slopes(fit.globals_, fit.modes)[1]).max() < 1e-3
        hessians = DESIGN.T * np.exp(fit.modes @ DESIGN.T)[:, None] @ DESIGN
        exact = np.linalg.slogdet(hessians + np.exp(fit.globals_)[..., None] * np.eye(12))[1]
        np.testing.assert_allclose(2 * fit.factor.log_det - 12 * np.log(1e-12), exact, atol=1e-3)


def test_a_row_without_a_density_spoils_no_other():
    fit = solver().solve(np.array([[0.0], [np.nan]]), np.zeros((2, 12)), None, 1e-6)
    assert fit.converged.tolist() == [True, False]
