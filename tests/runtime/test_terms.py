"""The terms that are read from a trace add up to the density, and are as fine as its sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc import Target, black_box
from jaxnc.numerics.elementary import long_sum
from jaxnc.runtime.terms import fewest_terms_reading, program_of_terms, terms_at

pytestmark = pytest.mark.quick
SIZE = 12
WAYS = {
    "plain": lambda s, x: jnp.sum(jnp.cos(x)) - s**2,
    "scaled": lambda s, x: 3 - jnp.sum(x**2) / (2 * jnp.exp(s)) - SIZE * s / 2,
    "a product": lambda s, x: -jnp.exp(s) * (x @ x),
    "by rows": lambda s, x: jnp.sum(s - jnp.sum(x.reshape(2, -1) ** 2, axis=1) / 2),
    "stacked": lambda s, x: jnp.sum(jnp.stack([-jnp.mean(x**4), -(s**2), jnp.sum(x)])),
    "in a call": jax.jit(lambda s, x: jax.jit(lambda x: -jnp.sum(abs(x)))(x - s)),
    "long": lambda s, x: long_sum(jnp.repeat(-(x**2), 500).astype("float32")) + s,
}


def read(function):
    target = Target(lambda p: function(p["s"], p["x"]), init={"s": 0.0, "x": jnp.zeros(SIZE)})
    density = target.density()
    return density, program_of_terms(density.model.forward)


@pytest.mark.parametrize("way", WAYS)
def test_they_add_up_to_the_density(way):
    density, program = read(WAYS[way])
    for position in np.random.default_rng(0).normal(size=(3, 1 + SIZE)):
        terms = terms_at(program, density.layout.unravel(position))
        assert np.isclose(terms.sum(), density.log_density(position), rtol=1e-5)


@pytest.mark.parametrize("way", sorted(WAYS.keys() - {"by rows"}))
def test_no_term_reads_two_entries(way):
    density, program = read(WAYS[way])
    slopes = jax.jacfwd(lambda x: terms_at(program, {"s": 0.3, "x": x}))(jnp.linspace(1, 2, SIZE))
    assert np.count_nonzero(slopes, axis=1).max() == 1
    assert fewest_terms_reading(program, density.layout.free, [1]) >= SIZE


def test_a_sum_within_a_curve_stays_whole():
    density, program = read(lambda s, x: jnp.sum(x**2) - jnp.log1p(jnp.sum(x**2)))
    assert fewest_terms_reading(program, density.layout.free, [1]) == 1


def test_code_outside_jax_has_none():
    assert read(lambda s, x: black_box(lambda x: -np.sum(x**2))(x))[1] is None
