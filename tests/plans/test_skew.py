"""The bends of a lone ellipse."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from jaxnc.auto.plans.skew import Skew


def test_the_bends_keep_orientation_and_have_their_jacobian():
    rng = np.random.default_rng(0)
    centre, axes = rng.normal(size=3), rng.normal(size=(3, 3))
    ellipse = SimpleNamespace(
        centres=centre[None],
        frames=SimpleNamespace(axes=axes[None]),
        whiten=lambda points: (np.linalg.inv(axes) @ (points - centre).T)[None],
    )
    skew = Skew(jnp.array([2.0, -0.1, 0.0]), jnp.array([-0.09, 0.5, 1.0]))
    points = jnp.asarray(centre + 4 * rng.normal(size=(40, 3)) @ axes.T)
    jacobians = jax.vmap(jax.jacobian(lambda x: skew.applied(ellipse, x[None])[0][0]))(points)
    signs, logs = np.linalg.slogdet(jacobians)
    assert np.all(signs == 1)
    np.testing.assert_allclose(skew.applied(ellipse, points)[1], logs, atol=1e-8)
