import concurrent.futures
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import LOG_2PI, assert_matches, key

import jaxnc
from jaxnc.runtime import control

METHOD = jaxnc.AdaptiveImportance(target_stderr=0.03)


class Simulator:
    def __init__(self, shift=0.0, dies_after=np.inf):
        self.shift, self.dies_after, self.seen = shift, dies_after, []

    def __call__(self, x):
        if len(self.seen) >= self.dies_after:
            raise MemoryError("killed")
        self.seen.append(x.tobytes())
        return self.shift - 0.5 * x @ x


def run(function, **options):
    target = jaxnc.Target(jaxnc.black_box(function, **options), init=jnp.ones(2))
    return jaxnc.evidence(key(0), target, method=METHOD)


@pytest.mark.quick
def test_a_given_gradient_reaches_jax():
    box = jaxnc.black_box(
        lambda p: p["a"] * p["b"].sum(),
        gradient=lambda p: {"a": p["b"].sum(), "b": p["a"] + 0 * p["b"]},
    )
    found = jax.jit(jax.vmap(jax.grad(box)))({"a": jnp.array([2.0, 3.0]), "b": jnp.ones((2, 4))})
    np.testing.assert_array_equal(found["a"], [4, 4])
    np.testing.assert_array_equal(found["b"], [[2] * 4, [3] * 4])
    with pytest.raises(ValueError, match="shapes of the point"):
        run(Simulator(), gradient=lambda x: 0.0)


def test_an_executor_gets_wide_batches_and_changes_no_result():
    widths = []

    class Pool(concurrent.futures.ThreadPoolExecutor):
        def map(self, function, tasks):
            widths.extend([len(tasks)] * len(tasks))
            return super().map(function, tasks)

    simulator = Simulator()
    with Pool(2) as pool:
        shared = run(simulator, executor=pool)
    assert shared.log_z == run(Simulator()).log_z
    assert shared.num_evaluations == len(simulator.seen) == len(widths)
    assert np.median(widths) >= 64


def test_a_killed_run_resumes_to_the_same_result_and_another_function_is_noticed(tmp_path):
    whole, path = run(Simulator()), tmp_path / "evaluations"
    assert_matches(whole, LOG_2PI, 0.03)
    first, second, third = (
        Simulator(dies_after=whole.num_evaluations // 2),
        Simulator(),
        Simulator(),
    )
    with pytest.raises(MemoryError):
        run(first, cache=path)
    path.write_bytes(path.read_bytes()[:-5])  # the last write was cut short
    assert run(second, cache=path).log_z == whole.log_z
    assert len(set(first.seen) & set(second.seen)) <= 3 + 1
    assert run(third, cache=path).log_z == whole.log_z and len(third.seen) == 3
    third.shift, stored = 0.001, path.read_bytes()
    with pytest.raises(ValueError, match="another function"):
        run(third, cache=path)
    assert path.read_bytes() == stored


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("my results\n", "not a cache"),
        ('{"format": "jaxnc evaluations", "format_version": 2}\n', "version 2"),
    ],
)
def test_a_file_that_is_no_cache_of_ours_is_left_alone(tmp_path, content, message):
    (path := tmp_path / "file").write_text(content)
    with pytest.raises(ValueError, match=message):
        run(Simulator(), cache=path)
    assert path.read_text() == content


def test_the_point_of_an_exception_is_named_even_in_a_batch():
    def fragile(x):
        if np.any(np.all(x == 1, axis=1)):
            raise ZeroDivisionError("the solver failed")
        return -0.5 * np.sum(x**2, axis=1)

    with pytest.raises(ZeroDivisionError, match=r"at the point \[1.0, 1.0\]"):
        run(fragile, batched=True)


def test_progress_is_shown_in_evaluations_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(control, "_PROGRESS_DELAY_SECONDS", 0.0)
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    run(lambda x: time.sleep(1e-3) or -0.5 * x @ x)
    last = [line for line in capsys.readouterr().err.split("\r") if "evaluations" in line][-1]
    assert "%" in last and "<00:" in last
