"""A map in lanes gives what `jax.vmap` gives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from jaxnc.runtime import lanes

pytestmark = pytest.mark.quick
# The last two lie outside a point.
INDICES = np.array([3, 0, 0, 11, 5, -2, 12, 40])


def correlated(x):
    root = dist.biject_to(dist.constraints.corr_cholesky)(x[:1]) * jnp.exp(x[1:3, None])
    effects = x[2:].reshape(5, 2) @ root.T
    return dist.LKJCholesky(2, 2.0).log_prob(root / jnp.exp(x[1:3, None])) + effects[INDICES % 5]


def by_a_reference(x):
    held = jax.new_ref(x)
    held[...] += x
    return held[...]


def by_a_callback(x):
    return jax.pure_callback(lambda x: 2 * x, jax.typeof(x), x, vmap_method="expand_dims")


WAYS = {
    "mixture": lambda x, y: jax.nn.logsumexp(x[:2] - (y[:, None] - x[2:4]) ** 2, axis=1),
    "choices": lambda x, y: jnp.where(x > y, jnp.clip(x, -0.5, y), 2.0) ** 2,
    "joined": lambda x, y: jnp.stack([jnp.concatenate([x[:3], y[:3]]), y[:6], x[6:]], axis=1),
    "turned": lambda x, y: lax.reshape(x.reshape(3, 1, 4).squeeze(1), (2, 6), (1, 0)),
    "gathered": lambda x, y: x[INDICES] * x.at[INDICES].get(mode="fill", fill_value=3.0),
    "rows": lambda x, y: x.reshape(2, 3, 2)[:, INDICES % 3] * y[0],
    "along": lambda x, y: jnp.take_along_axis(x.reshape(4, 3), INDICES.reshape(4, 2) % 3, 1),
    "own indices": lambda x, y: y[jnp.argsort(x)] * x[jnp.argmax(y)] + x[jnp.argmax(x)],
    "scattered": lambda x, y: y.at[INDICES].add(x[:8]) * x.at[INDICES].add(y[:8]),
    "products": lambda x, y: x.reshape(6, 2) @ x[:4].reshape(2, 2) + x @ y,
    "stacked products": lambda x, y: jnp.einsum(
        "ibk,kjb->jbi", x.reshape(3, 2, 2), jnp.sin(x).reshape(2, 3, 2)
    ),
    "correlated": lambda x, y: correlated(x),
    "a branch": lambda x, y: lax.cond(x[0] > 0, jnp.cumsum, jnp.tanh, x * y),
    "a rule": lambda x, y: jax.nn.softplus(x) + jax.scipy.special.xlogy(y**2, x**2),
    "no point": lambda x, y: y + jax.random.normal(jax.random.key(0), y.shape),
    "a check": lambda x, y: eqx.error_if(x, x[0] > 1e30, "Never true."),
    "sparse": lambda x, y: BCOO((x[:4], INDICES.reshape(4, 2) % 12), shape=(12, 12)) @ x,
    "empty": lambda x, y: jnp.concatenate([x[:0] * 2, x]),
}


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(lanes, "_gains_by_lanes", lambda steps: True)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("name", WAYS)
def test_values_and_gradients_over_data_sets(name):
    def both(x, y):
        return WAYS[name](x, y), jax.grad(lambda x: jnp.sum(jnp.sin(WAYS[name](x, y))))(x)

    rng = np.random.default_rng(0)
    points = rng.normal(size=(3, 17, 12))
    data = rng.normal(size=(3, 12))
    found = jax.jit(jax.vmap(lambda x, y: lanes.in_lanes(lambda x: both(x, y), x)))(points, data)
    wanted = jax.jit(jax.vmap(jax.vmap(both, (0, None))))(points, data)
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-10, strict=True)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("double", [by_a_callback, by_a_reference])
def test_steps_with_effects(double):
    points = np.random.default_rng(0).normal(size=(16, 3))
    np.testing.assert_allclose(lanes.in_lanes(lambda x: double(x) + x, points), 3 * points)


@pytest.mark.parametrize(("shape", "has_lanes"), [((50, 2), True), ((2, 50), False)])
def test_lanes_are_for_short_last_axes(shape, has_lanes):
    function = lambda x: jnp.sum(jnp.exp(x.reshape(shape) + x[0]))
    trace = jax.make_jaxpr(lambda x: lanes.in_lanes(function, x))(np.zeros((32, 100)))
    (step,) = (x for x in trace.eqns if x.primitive.name == "exp")
    assert step.outvars[0].aval.shape == ((*shape, 32) if has_lanes else (32, *shape))
