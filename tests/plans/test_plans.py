"""Plans on data sets that they were not made from, against exact evidences."""

import functools
import json
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import assert_calibrated, assert_matches, key, log_gamma, many

import jaxnc
from benchmarks import waits
from benchmarks.batches import FAMILIES
from jaxnc.auto.plans.climbing import Climbers
from jaxnc.auto.plans.frames import Frames
from jaxnc.auto.plans.mixtures import first_mixture

AUTO = jaxnc.Auto(target_stderr=0.03)
SMALL = {"logistic": (30,), "hierarchy": (), "mixture": (24,), "mixed": (25,)}


def run_family(name, sizes, count, dtype):
    family = FAMILIES[name](*sizes)
    with jax.enable_x64(dtype == "float64"):
        data = many(family.simulate, count + 1)
        plan = AUTO.plan(key(1), family.target(data[-1]))
        one = lambda k, y: jaxnc.evidence(k, family.target(y), method=plan)
        run = jax.jit(lambda *given: jax.lax.map(lambda x: one(*x), given, batch_size=10))
        results = jax.device_get(run(jax.random.split(key(2), count), data[:-1]))
    return results, np.array([family.log_z(y) for y in np.asarray(data[:-1], float)])


@pytest.mark.parametrize(("name", "dtype"), [("logistic", "float64"), ("hierarchy", "float32")])
def test_error_bars_hold_over_data_sets_from_the_prior(name, dtype):
    results, exact = run_family(name, SMALL[name], 150, dtype)
    assert results.log_z.dtype == dtype and np.median(results.stderr) < 0.03
    assert_calibrated(results, exact)


@pytest.mark.parametrize("name", ["mixture", "mixed"])
def test_copies_and_skewed_latents(name):
    assert_matches(*run_family(name, SMALL[name], 20, "float64"), 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_error_bars_at_full_size(name):
    assert_calibrated(*run_family(name, (), 200, "float32"))


def normal_mean(y, scale=2.0):
    return jaxnc.Target.from_prior(dist.Normal(0.0, scale), lambda x: dist.Normal(x).log_prob(y))


@pytest.fixture(scope="module")
def simple():
    pair = jaxnc.Target(log_gamma, init=jnp.zeros(2))
    return AUTO.plan(key(0), [normal_mean(0.5), normal_mean(-1.0), pair]), pair


def test_a_plan_says_what_it_does(simple):
    assert str(simple[0]).count("Newton steps from one start") == 2


def test_a_ratio_of_two_forms(simple):
    plan, pair = simple
    ratio = jaxnc.log_ratio(key(1), normal_mean(40.0), pair, method=plan)
    assert_matches(ratio, stats.norm.logpdf(40, 0, math.sqrt(5)) - math.log(4), 0.05)


def test_the_derivative_is_that_of_the_exact_evidence(simple):
    log_z = lambda scale, k: jaxnc.evidence(k, normal_mean(3.0, scale), method=simple[0]).log_z
    slopes = many(functools.partial(jax.grad(log_z), 2.0), 50)
    assert abs(slopes.mean() - (-2 / 5 + 9 * 2 / 25)) < 4 * slopes.std() / 7 + 0.003


def test_a_plan_never_waits_for_the_host_and_takes_draws(simple):
    run = jax.jit(lambda k, draws: jaxnc.evidence(k, normal_mean(1.0), draws, method=simple[0]))
    draws = 0.8 + math.sqrt(0.8) * jax.random.normal(key(2), (500,))
    assert_matches(run(key(1), draws), stats.norm.logpdf(1, 0, math.sqrt(5)), 0.03)
    for platform in ("cuda", "tpu"):
        assert waits.census(waits.lowered(run.trace(key(1), None), platform)) == (0, 0, 0)


def test_what_a_plan_cannot_do_is_flagged_and_can_be_retried(simple):
    def one(k):
        # Half of the replicates have a ridge that no ellipse fits.
        bend = 8.0 * jax.random.bernoulli(k)
        ridge = lambda x: stats_of(x[0]) + stats_of(10 * (x[1] - bend * x[0] ** 2)) + math.log(10)
        return jaxnc.evidence(k, jaxnc.Target(ridge, init=jnp.zeros(2)), method=simple[0]), bend

    stats_of = jax.scipy.stats.norm.logpdf
    with pytest.warns(jaxnc.ReliabilityWarning, match="of 6 replicates"):
        results, bends = jaxnc.replicate(key(3), one, 6, retry=False)
    assert 0 < np.sum(bends > 0) < 6 and np.array_equal(results.ok, bends == 0)
    results, again = jaxnc.replicate(key(3), one, 6)
    assert_matches(results, 0.0, 0.05)
    assert np.array_equal(results.method == "Auto", bends > 0) and np.array_equal(again, bends)


def test_a_second_mode_that_no_pilot_had_is_flagged(simple):
    def one(gap):
        prior = dist.Normal(0.0, 2.0)
        both = lambda x: jnp.logaddexp(*dist.Normal(jnp.array([0.3, 0.3 + gap]), 0.1).log_prob(x))
        return jaxnc.evidence(key(1), jaxnc.Target.from_prior(prior, both), method=simple[0])

    results = jax.jit(jax.vmap(one))(jnp.array([0.0, -3.0, -1.5, 1.0, 2.5]))
    assert results.ok.tolist() == [True, False, False, False, False]


def test_a_symmetry_counts_only_where_it_holds():
    def target(tilt):
        square = lambda x: -((abs(x["a"]) - 8) ** 2) / 2 + tilt * jnp.sign(x["a"])
        return jaxnc.Target(square, init={"a": jnp.ones(())})

    plan = AUTO.plan(key(0), target(0.0))
    assert "2 labellings" in str(plan)
    tilts = jnp.array([0.0, 0.7])
    results = jax.jit(jax.vmap(lambda x: jaxnc.evidence(key(1), target(x), method=plan)))(tilts)
    assert_matches(results, np.log(2 * np.cosh(tilts) * math.sqrt(2 * math.pi)), 0.03)
    np.testing.assert_allclose(results.diagnostics["log_copies"], [math.log(2), 0])


def test_misuse_names_its_remedy(simple):
    with pytest.raises(ValueError, match="a pilot of each form"):
        jaxnc.evidence(key(0), jaxnc.Target(log_gamma, init=jnp.zeros(3)), method=simple[0])
    with pytest.raises(ValueError, match="Make the plan outside"):
        jax.jit(lambda k: AUTO.plan(k, simple[1]).target_stderr)(key(0))
    with pytest.raises(ValueError, match="a list of the same length"):
        AUTO.plan(key(0), [simple[1]] * 2, jnp.zeros((9, 2)))
    with pytest.raises(ValueError, match="no clock"):
        jaxnc.Auto(max_seconds=1.0).plan(key(0), simple[1])
    with pytest.raises(ValueError, match="max_evaluations is 50"):
        jaxnc.Auto(max_evaluations=50).plan(key(0), simple[1])


@pytest.mark.slow
def test_a_study_plans_from_its_own_pilots(tmp_path):
    problem = {"name": "logistic_design", "num_rows": 30, "num_predictors": 2}
    table = lambda x: "{" + ", ".join(f"{k} = {json.dumps(v)}" for k, v in x.items()) + "}"
    method = {"name": "Plan", "target_stderr": 0.03, "num_pilots": 1, "retry": True}
    config = tmp_path / "study.toml"
    config.write_text(f"replicates = 8\nproblem = {table(problem)}\nmethods = [{table(method)}]")
    jaxnc.studies.run_study(config, tmp_path / "out", report=lambda _: None)
    rows = np.genfromtxt(tmp_path / "out/results.csv", delimiter=",", names=True, dtype=None)
    assert len(rows) == 8 and rows["ok"].all() and np.all(rows["num_evaluations"] < 3000)


def random_walk(y):
    scale = numpyro.sample("scale", dist.LogNormal(-1.0, 0.5))
    level = numpyro.sample("level", dist.Normal(0, 3).expand([2]).to_event(1))
    states = numpyro.sample("states", dist.GaussianRandomWalk(scale, len(y)))
    numpyro.sample(
        "y", dist.Normal(level[0] + level[1] * jnp.linspace(-1, 1, len(y)) + states), obs=y
    )


def random_walk_log_z(y):
    times, line, logs = np.arange(1, len(y) + 1), np.linspace(-1, 1, len(y)), np.linspace(-4, 2, 61)
    fixed = np.eye(len(y)) + 9 * (1 + np.outer(line, line))
    each = [
        stats.multivariate_normal.pdf(y, cov=fixed + np.exp(2 * x) * np.minimum.outer(times, times))
        for x in logs
    ]
    return np.log(0.1 * stats.norm.pdf(logs, -1, 0.5) @ each)


@pytest.mark.slow
def test_latents_in_a_band_with_a_border():
    data = np.cumsum(0.4 * np.random.default_rng(0).normal(size=(4, 30)), axis=1)
    target = functools.partial(jaxnc.Target.from_numpyro, random_walk)
    plan = AUTO.plan(key(0), target(data[0]))
    assert "32 latents" in str(plan)
    named = jaxnc.NestedLaplace(latents=["states"], reach=1, num_draws=800, num_steps=2)
    for method in (plan, named):
        run = jax.jit(jax.vmap(lambda y, m=method: jaxnc.evidence(key(1), target(y), method=m)))
        assert_matches(run(data), np.array(list(map(random_walk_log_z, data))), 0.05)


def test_named_latents_must_exist():
    target = jaxnc.Target.from_numpyro(random_walk, np.zeros(5))
    with pytest.raises(ValueError, match="no site 'state'"):
        jaxnc.evidence(key(0), target, method=jaxnc.NestedLaplace(latents="state"))
    with pytest.raises(ValueError, match="reach=None"):
        jaxnc.evidence(key(0), target, method=jaxnc.NestedLaplace(latents=["states", "level"]))


def test_a_recipe_that_misses_modes_of_its_pilot_is_not_kept():
    target = jaxnc.problems.twenty_modes(with_prior=True).target
    assert "No light recipe" in str(jaxnc.Auto().plan(key(0), target))


def test_a_plan_for_a_lattice_of_modes_holds_them_all():
    problem = jaxnc.problems.eggbox()
    plan = AUTO.plan(key(0), problem.target)
    run = jax.jit(lambda k: jaxnc.evidence(k, problem.target, method=plan))
    for index in range(3):
        assert_matches(run(key(index)), problem.log_z, 0.03)


def test_a_near_symmetry_is_not_taken_for_rounding():
    def target(centre):
        fit = lambda x: -3e4 - 30 * (x**2 - 9) ** 2
        return jaxnc.Target.from_prior(dist.Normal(np.float32(centre), np.float32(2)), fit)

    with jax.enable_x64(False):
        result = jaxnc.evidence(key(1), target(0.15), method=AUTO.plan(key(0), target(0.0)))
    grid = np.linspace(-4, 4, 8001)
    mass = 0.001 * stats.norm.pdf(grid, 0.15, 2) @ np.exp(-30 * (grid**2 - 9) ** 2)
    assert_matches(result, math.log(mass) - 3e4, 0.03)


def test_a_narrow_second_line_anywhere_is_found_or_flagged():
    def target(centres):
        fit = lambda x: jax.nn.logsumexp(dist.Normal(centres, 0.08).log_prob(x))
        return jaxnc.Target.from_prior(dist.Normal(0.0, 2.0), fit)

    plan = AUTO.plan(key(0), target(jnp.zeros(2)))
    centres = np.random.default_rng(0).normal(0, 2, (200, 2))
    run = jax.jit(jax.vmap(lambda k, x: jaxnc.evidence(k, target(x), method=plan)))
    results = run(jax.random.split(key(1), 200), centres)
    exact = np.log(stats.norm.pdf(centres, 0, np.hypot(2, 0.08)).sum(axis=1))
    assert np.all((abs(results.log_z - exact) < 4.5 * results.stderr) | ~results.ok)
    assert run(key(1)[None], jnp.ones((1, 2))).ok.all()


def test_a_climber_on_its_way_to_a_known_top_is_no_second_mode():
    machine = SimpleNamespace(xp=np, array=np.asarray)

    def num_modes(step):
        ends = Climbers(
            centres=np.array([[0.0], [-3.0]]),
            heights=np.array([0.0, -2.0]),
            frames=Frames(np.ones((2, 1, 1)), np.ones((2, 1, 1))),
            anchors=np.zeros((2, 0)),
            steps=np.array([[0.0], [step]]),
            gains=np.array([0.0, step**2 / 2]),
            concave=np.ones(2, bool),
        )
        with np.errstate(invalid="ignore"):
            return first_mixture(machine, ends, ends.centres[None], 1)[1]

    assert [num_modes(step) for step in (2.0, 0.0, -1.0)] == [1, 2, 2]


@pytest.mark.slow
def test_a_centred_hierarchy_gets_lattices_with_nearly_every_key():
    family = FAMILIES["hierarchy"]()
    with jax.enable_x64(False):
        data = many(family.simulate, 24).reshape(6, 4, -1)
        plans = [AUTO.plan(key(i), list(map(family.target, x))) for i, x in enumerate(data)]
    assert sum("lattice" in str(x) for x in plans) >= 5
