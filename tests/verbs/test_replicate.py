import functools
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compilations, key

import jaxnc
from jaxnc.auto.batch import compiled as batching
from jaxnc.auto.batch.compiled import Batches, by_key
from jaxnc.studies import summarise

pytestmark = pytest.mark.quick


def simulate(scale, k):
    return {"x": scale * jax.random.normal(k, (2,)), "one": 1}


def test_replicate_i_depends_only_on_the_key_and_i():
    fn = functools.partial(simulate, jnp.array(2.0))
    expected = np.stack([fn(jax.random.fold_in(key(0), i))["x"] for i in range(11)])
    for num, batch_size in ((11, None), (11, 1), (11, 4), (7, 100), (1, None)):
        np.testing.assert_allclose(
            jaxnc.replicate(key(0), fn, num, batch_size=batch_size)["x"], expected[:num]
        )
    np.testing.assert_allclose(jax.jit(lambda k: jaxnc.replicate(k, fn, 11))(key(0))["x"], expected)


def test_new_bound_data_compile_nothing():
    run_key, scales = key(0), [jnp.array(2.0), jnp.array(3.0)]
    first = jaxnc.replicate(run_key, functools.partial(simulate, scales[0]), 6)
    with compilations() as compiled:
        second = jaxnc.replicate(run_key, functools.partial(simulate, scales[1]), 6)
    assert not compiled
    np.testing.assert_allclose(second["x"], 1.5 * first["x"])


def test_hungry_functions_get_small_batches():
    sort = lambda size: lambda k: jnp.sort(jax.random.uniform(k, (size,)))[0]
    assert (
        Batches(key(0), by_key(sort(10**6)), 1000, None).size
        <= 2
        < 100
        < Batches(key(0), by_key(sort(10)), 1000, None).size
    )


def test_summaries_count_failures():
    def estimate(k):
        x = jax.random.normal(k, (2,))
        value = jnp.where(x[1] > 1.2816, jnp.nan, 5.3 + 0.4 * x[0])
        return jaxnc.Evidence(
            value, stderr=jnp.array(0.4), num_evaluations=7, status=jaxnc.Status.of()
        )

    summary = summarise(jaxnc.replicate(key(0), estimate, 4000), 5.0, seconds=8.0)
    exact = {
        "bias": 0.3,
        "sd": 0.4,
        "rmse": 0.5,
        "coverage": 0.9 * 0.8835,
        "flagged": 0.1,
        "precision_per_second": 2000,
    }
    for name, value in exact.items():
        measured, error = getattr(summary, name)
        assert abs(measured - value) < 4 * error < 0.2 * value
    assert summary.num_failed == round(4000 * summary.flagged[0]) and summary.evaluations[0] == 7


@pytest.mark.slow
def test_batched_fits_do_not_hang_two_cpu_devices():
    code = (
        "import jax; jax.config.update('jax_num_cpu_devices', 2); import jaxnc\n"
        "fit = lambda x: jaxnc.proposals.fit_gaussian(x, -x).log_prob(x).mean()\n"
        "x = jax.random.normal(jax.random.key(1), (50, 5)).cumsum(axis=1)\n"
        "covariance = jaxnc.proposals.fit_gaussian(x).covariance\n"
        "assert abs(covariance - jax.numpy.cov(x.T)).max() < 1e-4\n"
        "for dim in (5, 16, 100):\n"
        "    run = lambda key: fit(jax.random.normal(key, (2000, dim)))\n"
        "    values = jaxnc.replicate(jax.random.key(0), run, 64, batch_size=32)\n"
        "    assert abs(values.mean() / dim + 1.419) < 0.01"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_rebinding_an_object_that_fn_reads_never_gives_the_old_answer():
    settings = types.SimpleNamespace(shift=1.0)
    fn = lambda k: settings.shift
    assert jaxnc.replicate(key(0), fn, 1) == 1
    settings.shift = 2.0
    assert jaxnc.replicate(key(0), fn, 1) == 2
    settings = types.SimpleNamespace(shift=3)
    assert jaxnc.replicate(key(0), fn, 1) == 3


def test_empty_data_on_several_devices():
    code = (
        "import jax; jax.config.update('jax_num_cpu_devices', 2); import jaxnc, numpy\n"
        "empty = numpy.zeros((0, 1))\n"
        "run = lambda key: jax.numpy.vstack([empty, jax.random.uniform(key, (1, 1))])\n"
        "assert jaxnc.replicate(jax.random.key(0), run, 4).shape == (4, 1, 1)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_batches_on_several_threads_come_in_order(monkeypatch):
    monkeypatch.setattr(batching, "usable_cores", lambda: 3)
    batches = Batches(key(0), lambda _, index: index, 50, 6)
    assert batches.size == 2
    assert np.concatenate(list(batches.stream(range(3, 50)))).tolist() == list(range(3, 50))


def test_python_is_called_back_from_one_batch_at_a_time(monkeypatch):
    monkeypatch.setattr(batching, "usable_cores", lambda: 3)
    slow = jaxnc.black_box(lambda x: -np.sum(x**2))
    assert Batches(key(0), by_key(lambda k: slow(jax.random.normal(k, (2,)))), 6, 6).size == 6
