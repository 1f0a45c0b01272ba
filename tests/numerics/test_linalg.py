import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc.numerics import linalg

pytestmark = pytest.mark.quick


def test_several_large_batches_at_once_do_not_hang():
    code = """
import os
if hasattr(os, "sched_setaffinity"):  # With few threads, all of them are soon waiting.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp
from jaxnc.numerics import linalg
for routine, count, dim in (linalg.invert_lower, 4, 80), (linalg.cholesky, 1000, 10):
    stack = jnp.eye(dim) * jnp.ones((2, count, 1, 1))
    one = lambda x: jax.vmap(jax.vmap(routine))(stack * x).mean()
    step = lambda _, x: sum(one(x + k) for k in range(1, 5))
    assert 0 < jax.jit(lambda: jax.lax.fori_loop(0, 50, step, 0.0))() < 1
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize(("count", "dim"), [(3, 4), (70, 12), (2, 50)])
def test_batches_of_any_size_keep_their_values_and_derivatives(count, dim):
    roots = np.random.default_rng(0).normal(size=(2, count, dim, 2 * dim))
    stack = roots @ roots.mT
    np.testing.assert_allclose(jax.vmap(linalg.cholesky)(stack), np.linalg.cholesky(stack))
    total = lambda x: jnp.sum(jax.vmap(linalg.log_abs_det)(x))
    np.testing.assert_allclose(jax.grad(total)(stack), np.linalg.inv(stack), atol=1e-12)


def test_autocorrelations_on_every_core_at_once_do_not_hang():
    code = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxnc
from jaxnc.numerics.autocorrelation import autocorrelation_time
def run(key):
    step = lambda key: autocorrelation_time(jax.random.normal(key, (4, 1000)))
    return jax.lax.map(step, jax.random.split(key, 50))
assert jaxnc.replicate(jax.random.key(0), run, 64, batch_size=64).max() < 2
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
