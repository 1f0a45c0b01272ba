"""The same draws, held in many ways, must be read as the same chains."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from support import LOG_2PI, ar1, assert_calibrated, key, many, standard_normal

import jaxnc
from jaxnc import Target
from jaxnc.draws.axes import walker_order
from jaxnc.draws.reading import read_draws

pytestmark = pytest.mark.quick
CHAINS = np.asarray(ar1(key(0), (4, 100, 7), 0.8))
GROUPED = {"a": CHAINS[..., 0], "beta": CHAINS[..., 1:].reshape(4, 100, 2, 3)}
FLAT = {name: x.reshape(400, *x.shape[2:]) for name, x in GROUPED.items()}


def model():
    numpyro.sample("a", dist.Normal())
    numpyro.sample("beta", dist.Normal().expand([2, 3]))


def frame(spell):
    """Stan writes a matrix by columns."""
    entries = {spell(i, j): FLAT["beta"][:, i, j] for j in range(3) for i in range(2)}
    return pd.DataFrame({"lp__": FLAT["a"] ** 2, "a": FLAT["a"]} | entries).reset_index()


def arviz_data():
    pytest.importorskip("arviz")
    return jaxnc.Samples(FLAT, num_chains=4, num_evaluations=0, status=jaxnc.Status.of()).to_arviz()


def extracted():
    return pytest.importorskip("arviz").extract(arviz_data(), var_names=["a", "beta"])


BRACKETS, STAN = (lambda i, j: f"beta[{i}, {j}]"), (lambda i, j: f"beta.{i + 1}.{j + 1}")
LAYOUTS = {
    "chains by draws": (lambda: GROUPED, 4),
    "steps by walkers": (lambda: {name: x.swapaxes(0, 1) for name, x in GROUPED.items()}, 4),
    "lists": (lambda: {name: x.tolist() for name, x in FLAT.items()}, 1),
    "series": (lambda: FLAT | {"a": pd.Series(FLAT["a"])}, 1),
    "brackets": (lambda: frame(BRACKETS), 1),
    "stan": (lambda: frame(STAN), 1),
    "dict of columns": (lambda: frame(STAN).to_dict("list"), 1),
    "polars": (lambda: pytest.importorskip("polars").DataFrame(frame(STAN).to_dict("list")), 1),
    "records": (lambda: frame(BRACKETS).to_records(index=False), 1),
    "labelled rows that take turns": (
        lambda: (
            frame(STAN)
            .assign(chain=np.arange(400) // 100)
            .iloc[np.arange(400).reshape(4, 100).T.ravel()]
        ),
        4,
    ),
    "arviz": (arviz_data, 4),
    "extracted": (extracted, 4),
    "extracted and shuffled": (lambda: extracted().isel(sample=np.arange(400) * 7 % 400), 4),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_named_draws(name):
    make, num_chains = LAYOUTS[name]
    reading = read_draws(Target.from_numpyro(model).model, make(), 1)
    assert reading.num_chains == num_chains
    jax.tree.map(np.testing.assert_array_equal, reading.draws, FLAT)


def test_one_chain_of_arviz_data():
    reading = read_draws(Target.from_numpyro(model).model, arviz_data().posterior.sel(chain=2), 1)
    np.testing.assert_array_equal(reading.draws["beta"], GROUPED["beta"][2])


def read(log_density, draws, num_chains=1, init=None):
    reading = read_draws(Target(log_density, init=init).model, draws, num_chains)
    return jax.tree.map(np.shape, reading.draws), reading.num_chains


def test_bare_arrays():
    steps, scales = CHAINS.swapaxes(0, 1), np.linspace(1, 3, 28).reshape(4, 7)
    assert read(standard_normal, CHAINS) == read(standard_normal, steps, 4) == ((400, 7), 4)
    assert read(standard_normal, steps, init=np.zeros(7)) == ((400, 7), 4)
    assert read(lambda x: -x @ x / 2, steps) == ((400, 7), 4)
    assert read(standard_normal, CHAINS[..., 0], 4) == ((400,), 4)
    with pytest.raises(ValueError, match=r"two ways.*\(4, 7\).*4 chains.*init=.*num_chains=4"):
        read(standard_normal, steps)
    # Points that are matrices, as the function's data or `init` show.
    assert read(lambda x: standard_normal(x / scales), steps * scales, 4) == ((100, 4, 7), 4)
    assert read(standard_normal, steps, init=np.zeros((4, 7))) == ((100, 4, 7), 1)


def test_more_walkers_than_steps():
    steps = np.asarray(ar1(key(0), (60, 40, 2), 0.8)).swapaxes(0, 1)
    assert read(standard_normal, steps, init=np.zeros(2)) == ((2400, 2), 60)


def test_a_bare_function_takes_the_form_of_columns_that_it_can():
    table = frame(STAN)
    assert read(lambda x: -x @ x / 2, table) == ((400, 7), 1)
    by_name = lambda point: point["a"] + jnp.sum(point["beta"])
    assert read(by_name, table) == ({"a": (400,), "beta": (400, 2, 3)}, 1)
    with pytest.raises(ValueError, match="columns of 'beta' do not fill"):
        read_draws(Target.from_numpyro(model).model, table.drop(columns="beta.2.3"), 1)


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.5, 0.99])
def test_only_interleaved_rows_are_reordered(correlation):
    chains, sort = ar1(key(1), (6, 500, 2), correlation), jax.jit(lambda x: x[walker_order(x)])
    flat = chains.reshape(-1, 2)
    np.testing.assert_array_equal(sort(flat), flat)
    if correlation > 0:
        np.testing.assert_array_equal(sort(chains.swapaxes(0, 1).reshape(-1, 2)), flat)


def test_error_bars_on_interleaved_walkers():
    def run(key):
        draw_key, key = jax.random.split(key)
        draws = ar1(draw_key, (8, 500, 2), 0.9).swapaxes(0, 1).reshape(-1, 2)
        return jaxnc.evidence(key, standard_normal, 0.5 * draws, method=jaxnc.WarpI())

    standard_normal = lambda x: -2 * x @ x
    assert_calibrated(many(run, 300), LOG_2PI - np.log(4))
