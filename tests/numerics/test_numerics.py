import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import key

from jaxnc.numerics import elementary, random
from jaxnc.runtime import control

pytestmark = pytest.mark.quick


def test_sums_of_exponentials_keep_minus_infinity():
    logs = np.array([[-np.inf, -1e5, 3.0, 800.0], [-np.inf, -1e5 - 1, -np.inf, 800.0]])
    exact = special.logsumexp(logs, axis=0)
    np.testing.assert_allclose(elementary.log_sum_exp(jnp.asarray(logs)), exact, rtol=1e-14)
    np.testing.assert_allclose(
        elementary.log_mean_exp(*jnp.asarray(logs)), exact - np.log(2), rtol=1e-14
    )


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (random.normal, stats.norm()),
        (random.uniform, stats.uniform()),
        (lambda *args: -random.log_uniform(*args), stats.expon()),
        (lambda k, *args: random.chi_square(k, 6, *args), stats.chi2(6)),
        (lambda k, *args: random.chi_square(k, 5, *args), stats.chi2(5)),
    ],
)
def test_draws_follow_their_law_and_do_not_depend_on_the_batch(draw, law):
    keys = jax.random.split(key(0), (100, 200))
    one = jax.jit(lambda k: draw(k, (3,), float))
    draws = jax.vmap(jax.vmap(one))(keys)
    assert stats.kstest(draws.ravel(), law.cdf).pvalue > 1e-4
    np.testing.assert_allclose(draws[7, 11], one(keys[7, 11]), rtol=1e-6)


def test_normal_draws_are_the_quantiles_of_their_uniforms():
    bits = jnp.asarray(np.r_[0 : 2**32 : 2**19, 0 : 2**19 : 2**9, 2**32 - 1], jnp.uint32)
    exact = special.ndtri(np.asarray(random._to_unit(bits), float))
    np.testing.assert_allclose(random._to_normal(bits), exact, atol=2e-6)


def test_a_progress_bar_appears_only_in_a_terminal(monkeypatch):
    monkeypatch.setattr(control, "_PROGRESS_DELAY_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for is_terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", stream)
        total, _ = control.scan_with_progress(lambda s, i: (s + i, i), jnp.int32(0), 5, "adding")
        assert total == 10 and ("adding" in stream.getvalue()) == is_terminal
