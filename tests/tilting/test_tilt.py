import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from scipy.spatial import Delaunay
from support import ar1, assert_calibrated, key, many

import jaxnc
from jaxnc import Flag, tilt, tilted_bootstrap
from jaxnc.proposals import Gaussian, Mixture
from jaxnc.studies.experiments import tilted_gaussians
from jaxnc.tilting import reconstruct_marginals, tilt_draws

RNG = np.random.default_rng(0)
X, BASE = RNG.normal(size=(40, 3)), RNG.uniform(0.5, 2, 40)
BASE /= BASE.sum()
MEANS = BASE @ X + [0.4, -0.3, 0.2]
LOSSES = {
    "entropy": lambda r: (BASE @ (r * np.log(r)), BASE * (np.log(r) + 1)),
    "empirical_likelihood": lambda r: (-BASE @ np.log(r), -BASE / r),
    "euclidean": lambda r: (BASE @ (r - 1) ** 2 / 2, BASE * (r - 1)),
}


def primal_weights(divergence, slack=0.0):
    """The n-dimensional problem, solved by SciPy."""
    limits = [
        optimize.LinearConstraint(BASE[None], 1, 1),
        optimize.LinearConstraint(BASE * X.T, MEANS - slack, MEANS + slack),
    ]
    options = {"ftol": 1e-16, "maxiter": 2000}
    found = optimize.minimize(
        LOSSES[divergence],
        np.ones(40),
        jac=True,
        method="SLSQP",
        bounds=[(1e-12, None)] * 40,
        constraints=limits,
        options=options,
    )
    return BASE * found.x


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.parametrize("divergence", LOSSES)
@pytest.mark.quick
def test_weights_agree_with_an_independent_solver(divergence):
    result = tilt(X, MEANS, divergence=divergence, base_weights=7 * BASE)
    np.testing.assert_allclose(result.weights, primal_weights(divergence), atol=1e-6)
    assert np.all(np.abs(result.weights @ X - MEANS) < 1e-8 * X.std(axis=0))
    link = {
        "entropy": np.exp,
        "empirical_likelihood": lambda u: 1 / (1 - u),
        "euclidean": lambda u: np.maximum(1 + u, 0),
    }
    np.testing.assert_allclose(
        result.weights, BASE * link[divergence](X @ result.multipliers - result.log_z), atol=1e-9
    )
    assert (
        result.ess == pytest.approx(1 / np.sum(result.weights**2))
        and result.max_weight == result.weights.max()
    )
    slack = np.array([0.1, 0.0, 0.5])
    relaxed = tilt(X, MEANS, divergence=divergence, base_weights=BASE, tolerance=slack)
    np.testing.assert_allclose(relaxed.weights, primal_weights(divergence, slack), atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
@pytest.mark.parametrize("divergence", LOSSES)
def test_the_nearest_target_is_the_projection_onto_the_hull(divergence):
    far, spread = np.array([2.5, 2.5, -2.0]), X.std(axis=0)
    projection = (
        optimize.nnls(np.vstack([(X / spread).T, np.full(40, 1e5)]), np.append(far / spread, 1e5))[
            0
        ]
        @ X
    )
    result = tilt(X, far, divergence=divergence, nearest=True)
    np.testing.assert_allclose(result.weights @ X, projection, atol=1e-4)
    assert Flag.NEAREST_TARGET in result.status
    assert Flag.NEAREST_TARGET not in tilt(X, MEANS, divergence=divergence, nearest=True).status


@pytest.mark.parametrize("divergence", LOSSES)
def test_tables_as_people_have_them(divergence):
    count = 300
    x, group = RNG.normal(size=count), np.r_[3, RNG.integers(0, 3, count - 1)]
    frame = pd.DataFrame(
        {
            "tiny": 1e-9 * x,
            "huge": 1e9 * RNG.normal(size=count),
            "copy": 1e-9 * x,
            "offset": 1e9 + RNG.normal(size=count),
            "sum": 5 + 3 * x,
            "whole": RNG.integers(0, 9, count),
            "flag": RNG.random(count) < 0.4,
            "nullable": pd.array(RNG.integers(0, 5, count), "Int64"),
            "maybe": pd.array(RNG.random(count) < 0.5, "boolean"),
            "constant": 0.1,
        }
        | {f"group{g}": (group == g).astype(int) for g in range(4)}
    )
    values, base = frame.to_numpy(float), np.where(np.arange(count) % 7 == 3, 0.0, 1.0)
    reachable = base * RNG.exponential(size=count)
    means = values[0] + reachable @ (values - values[0]) / reachable.sum()
    result = tilt(
        frame.assign(name="text"),
        dict(zip(frame, means, strict=True)),
        divergence=divergence,
        base_weights=base,
    )
    misses = np.abs(np.asarray(result.weights) @ (values - means))
    assert np.all(misses <= 1e-8 * values.std(axis=0) + 1e-15 * np.abs(means))
    assert result.ok and np.all(result.weights[base == 0] == 0)


@pytest.mark.parametrize("divergence", LOSSES)
def test_a_target_on_the_edge_of_a_binary_column(divergence):
    result = tilt(np.arange(60) % 2, [1.0], divergence=divergence)
    np.testing.assert_allclose(result.weights, np.arange(60) % 2 / 30, atol=1e-9)


@pytest.mark.parametrize("divergence", LOSSES)
@pytest.mark.parametrize(
    ("dtype", "num_rows", "num_targets"), [(np.float64, 800, 400), (np.float32, 200_000, 3)]
)
def test_rounding_does_not_pile_up_in_a_binary_column(divergence, dtype, num_rows, num_targets):
    # Equal terms all round the same way, so the error of a sum grows with its length.
    column = (np.random.default_rng(0).random(num_rows) < 0.3).astype(dtype)
    for share in np.linspace(0.2, 0.6, num_targets):
        result = tilt(column, [share], divergence=divergence)
        reached = np.asarray(result.weights, float) @ column
        assert reached == pytest.approx(share, abs=1e-9 if dtype == np.float64 else 5e-5)
        assert result.diagnostics["num_iterations"] < 15


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.1}])
def test_repeating_every_row_changes_neither_the_multipliers_nor_their_derivative(options):
    def multiplier(means, table):
        return tilt(table + 100, means + 100, **options).multipliers[0]

    # The long table is taken in several chunks and a remainder.
    short, long = (jax.value_and_grad(multiplier)(MEANS, x) for x in (X, np.repeat(X, 1301, 0)))
    np.testing.assert_allclose(np.hstack(long), np.hstack(short), rtol=1e-6)


@pytest.mark.quick
def test_mistakes_name_their_cause():
    frame = pd.DataFrame(
        {
            "age": X[:, 0],
            "twin": X[:, 0],
            "one": 1.0,
            "arm": "a",
            "gap": pd.array([None, *range(39)], "Int64"),
        }
    )
    cases = {
        "'gap' has 1 missing": {"gap": 3},
        "unknown column 'agee'. Did you mean 'age'": {"agee": 0},
        "'arm' holds text": {"arm": 0.5},
        "'age' is outside its range": {"age": 9.0},
        "'one' is outside its range": {"one": 1.001},
        "jointly unreachable.*'age' reached": {"age": 0.2, "twin": 0.3},
        "'age' must be one finite number": {"age": np.nan},
    }
    for message, means in cases.items():
        with pytest.raises((ValueError, TypeError), match=message):
            tilt(frame, means)
    with pytest.raises(ValueError, match="must not be negative"):
        tilt(X, MEANS, base_weights=-BASE)
    with pytest.warns(jaxnc.ReliabilityWarning, match="CONCENTRATED_WEIGHTS"):
        tilt(frame, {"age": X[:, 0].max() - 0.05})


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_over_many_targets_success_means_reachable_and_met(dtype):
    targets = RNG.normal(0, 0.9, (300, 3))
    results = jax.jit(jax.vmap(lambda means: tilt(X.astype(dtype), means)))(targets.astype(dtype))
    solved = np.isfinite(results.ess)
    np.testing.assert_array_equal(solved, Delaunay(X).find_simplex(targets) >= 0)
    np.testing.assert_array_equal(results.status.has(Flag.UNREACHABLE), ~solved)
    np.testing.assert_allclose(
        results.weights[solved] @ X, targets[solved], atol=1e-8 if dtype == jnp.float64 else 2e-4
    )
    assert results.weights.dtype == dtype


@pytest.mark.parametrize(
    "options", [{}, {"divergence": "empirical_likelihood"}, {"tolerance": [0.1, 0.0, 0.9]}]
)
@pytest.mark.quick
def test_derivatives_in_the_target(options):
    outcome = jax.jit(lambda means: tilt(X, means, **options).weights @ np.cos(X[:, 0]))
    differences = [(outcome(MEANS + h) - outcome(MEANS - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(outcome)(MEANS), differences, atol=1e-5)


@pytest.mark.parametrize("simulation", [1, 2, 3])
def test_the_vignettes_simulations(simulation):
    experiment = tilted_gaussians(simulation)
    rows = many(lambda k: experiment.run(k, None, 20_000), 20)
    expected = {"estimate": experiment.truth} | (
        {"last_mean": 0.32, "variance": 1.0} if simulation == 3 else {}
    )
    for name, exact in expected.items():
        assert abs(rows[name].mean() - exact) < 4.5 * rows[name].std() / 20**0.5 < 0.05


def test_a_gap_in_a_polars_column_is_named():
    frame = pytest.importorskip("polars").DataFrame({"gap": [None, True, False]})
    with pytest.raises(ValueError, match="'gap' has 1 missing"):
        tilt(frame, {"gap": 0.5})


def test_the_bootstrap_returns_the_container_that_came_in():
    pl = pytest.importorskip("polars")
    columns = {"x": X[:, 0], "id": np.array([f"row{i}" for i in range(40)])}
    for data in (columns, pd.DataFrame(columns), pl.DataFrame(columns)):
        tilted = tilt(data, {"x": 0.3})
        rows = tilted_bootstrap(key(0), data, tilted, num_rows=20_000)
        assert type(rows) is type(data) and np.asarray(rows["x"]).mean() == pytest.approx(
            0.3, abs=0.03
        )
        assert all(
            X[int(name[3:]), 0] == x
            for name, x in zip(rows["id"][:50], rows["x"][:50], strict=True)
        )
        batch = tilted_bootstrap(key(0), data, tilted, num_rows=5, num_replicates=3)
        assert (
            batch["id"].shape == (3, 5)
            if data is columns
            else list(batch["replicate"]) == sorted([0, 1, 2] * 5)
        )
    assert jax.jit(lambda k: tilted_bootstrap(k, X, tilted, num_replicates=2))(key(0)).shape == (
        2,
        40,
        3,
    )


def test_pseudo_rows_reach_beyond_the_hull():
    data = np.repeat([[0.0, 0.0, 5.0], [1.0, 1.0, 7.0]], 20, axis=0)
    with pytest.raises(ValueError, match="jointly unreachable"):
        tilt(data, {0: 0.7, 1: 0.2})
    tilted = tilt(data, {0: 0.7, 1: 0.2}, num_independent=1)
    rows = tilted_bootstrap(key(0), data, tilted, num_rows=20_000)
    assert tilted.independent_weight > 0.999
    np.testing.assert_allclose(rows.mean(axis=0), [0.7, 0.2, 6.0], atol=0.03)


def test_marginal_reconstruction():
    data = pd.DataFrame(
        RNG.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 2000), columns=["a", "b"]
    )
    joint = reconstruct_marginals(
        data, {"a": RNG.normal(0.3, 0.1, 4000), "b": RNG.uniform(0, 0.4, 4000)}
    )
    means = joint.sample_means(key(0), 5000)
    assert joint.correlation[0, 1] == pytest.approx(0.7, abs=0.05)
    assert np.corrcoef(means["a"], means["b"])[0, 1] == pytest.approx(0.68, abs=0.06)
    assert (
        means["b"].min() >= 0
        and means["b"].max() <= 0.4
        and means["a"].std() == pytest.approx(0.1, abs=0.01)
    )
    trials, truths = joint.simulate(key(1), num_rows=2500, num_replicates=20)
    np.testing.assert_allclose(trials.groupby("replicate")["a"].mean(), truths["a"], atol=0.09)


def test_tilting_a_distribution():
    results = many(lambda k: tilt_draws(ar1(k, (4, 1000, 1), 0.5).ravel(), 0.5, num_chains=4), 200)
    assert_calibrated(results, 0.125)
    grid = np.linspace(-15, 15, 6001)[:, None]
    mixtures = [
        Mixture([0.4, 0.6], [[-2.0], [2.0]], scales)
        for scales in ([[1.0], [0.5]], [[[1.0]], [[0.5]]])
    ]
    for law in (Gaussian(jnp.ones(1), jnp.full((1, 1), 1.5)), *mixtures):
        tilted, log_z = law.tilt([-0.7])
        logs = law.log_prob(grid) - 0.7 * grid[:, 0]
        assert log_z == pytest.approx(special.logsumexp(logs) + math.log(0.005))
        np.testing.assert_allclose(tilted.log_prob(grid), logs - log_z, atol=1e-9)
