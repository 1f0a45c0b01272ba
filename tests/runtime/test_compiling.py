import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import pytest
from support import compilations

from jaxnc.runtime import compiling
from jaxnc.runtime.compiling import compiled, outside_transformations
from jaxnc.runtime.cost import cost_of

pytestmark = pytest.mark.quick


def test_every_transformation_is_noticed():
    seen = []
    note = lambda x: seen.append(outside_transformations()) or x
    for transform in (lambda f: f, jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])):
        transform(note)(jnp.ones(()))
    assert seen == [True, False, False, False]


def test_arrays_are_traced_and_other_leaves_are_compiled_in():
    @compiled
    def scale(values, factor, label):
        return {"values": values * factor, "label": label.upper(), "kind": type(factor).__name__}

    first, second = jnp.ones(2), jnp.zeros(2)
    assert scale(first, 1, label="a")["kind"] == "int"
    with compilations() as names:
        assert scale(second, 1, label="a")["label"] == "A"
    assert not names
    assert [scale(first, factor, label="a")["kind"] for factor in (1.0, True)] == ["float", "bool"]


def test_an_option_that_xla_does_not_know_is_dropped():
    assert not compiling._usable("xla_no_such_option", True)
    assert compiling._usable("xla_cpu_prefer_vector_width", 512)


def test_an_unknown_option_costs_no_program_of_its_own(monkeypatch):
    monkeypatch.setattr(compiling, "_WIDE_VECTORS", {"xla_nor_this": 1, "xla_nor_that": 2})
    values = jnp.arange(3.0)
    with compilations() as names:
        negate = compiling.start_compiling(
            lambda x: -x, [jax.ShapeDtypeStruct((3,), float)], False
        ).result()
    assert len(names) == 1 and negate(values).tolist() == [0, -1, -2]


def test_the_options_change_no_result_and_spare_long_float32_sums():
    # The test suite sets XLA's flags itself, and that switches these options off.
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxnc
from jaxnc.runtime.compiling import compiled
jax.config.update("jax_enable_x64", True)
draws = np.random.default_rng(0).normal(size=(600, 2))
run = lambda key: jaxnc.evidence(key, lambda x: -x @ x / 2, draws, method=jaxnc.WarpIII()).log_z
assert abs(run(jax.random.key(0)) - jax.jit(run)(jax.random.key(0))) < 1e-6
assert abs(compiled(jnp.sum)(np.full(4000, 0.1, np.float32)) - 400) < 1e-3
"""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300, env=environment)


def test_the_cost_of_a_trace_follows_xlas_own_count():
    def both(rows):
        function = lambda x: jnp.sum((jnp.arange(rows, dtype=float) - x) ** 2)
        own = cost_of(function, jnp.ones(rows))
        return own, jax.jit(function).lower(jnp.ones(rows)).cost_analysis()["flops"]

    for rows in (100, 100_000):
        own, flops = both(rows)
        assert own.footprint == rows and flops / 3 < own.work < 3 * flops
    # XLA counts the body of a loop once, which is why its count cannot set a budget.
    loop = lambda x: jax.lax.fori_loop(0, 50, lambda _, x: 2 * x, x)
    assert cost_of(loop, jnp.ones(100)).work >= 50 * 100


def test_a_compiled_function_is_traced_once_for_a_shape():
    double = compiled(chex.assert_max_traces(lambda x: 2 * x, n=1))
    chex.assert_shape([double(jnp.ones(3)), double(jnp.zeros(3))], (3,))
    with pytest.raises(AssertionError, match="traced > 1"):
        double(jnp.ones(4))
