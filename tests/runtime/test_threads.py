import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from support import key, standard_normal

import jaxnc
from jaxnc.runtime import threads

pytestmark = pytest.mark.quick


def counts():
    return {x["num_threads"] for x in threads._libraries().info()}


@pytest.fixture(autouse=True)
def three_threads():
    if not counts():
        pytest.skip("This NumPy has no BLAS whose threads can be set.")
    with threadpoolctl.threadpool_limits(3, "blas"):
        yield


def test_a_call_has_one_thread_and_gives_the_others_back_even_if_it_fails():
    seen = []

    def log_density(x):
        seen.append(counts())
        return x  # Not one number, so the call raises.

    with pytest.raises(ValueError, match="one number"):
        jaxnc.evidence(key(0), jaxnc.Target(log_density, init=jnp.zeros(2)))
    assert seen[0] == {1} and counts() == {3}


def test_a_black_box_keeps_the_users_threads():
    seen = set()

    def log_density(x):
        seen.update(counts())
        return -0.5 * np.sum(x**2, axis=1)

    box = jaxnc.black_box(log_density, batched=True)
    jaxnc.evidence(key(0), jaxnc.Target(box, init=jnp.zeros(2)))
    jaxnc.evidence(key(0), jaxnc.Target(standard_normal, init=jnp.zeros(2)))
    assert seen == counts() == {3}


def test_calls_may_end_in_the_order_in_which_they_began():
    first, second = threads.one_blas_thread(), threads.one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert counts() == {1}
    second.__exit__(None, None, None)
    assert counts() == {3}
