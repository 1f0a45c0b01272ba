import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from support import assert_calibrated, assert_matches, key, log_gamma, many

import jaxnc
from benchmarks import simulators
from jaxnc import AdaptiveImportance, Flag, Target
from jaxnc.auto.modes import outskirts
from jaxnc.auto.modes.shapes import Modes


@pytest.mark.slow
def test_error_bars_are_honest_on_a_skewed_target_under_vmap():
    target, method = Target(log_gamma, init=jnp.zeros(3)), AdaptiveImportance(target_stderr=0.02)
    results = many(lambda k: jaxnc.evidence(k, target, method=method), 150)
    assert_calibrated(results, 3 * np.log(2))


@pytest.mark.quick
def test_the_default_spends_few_evaluations_on_a_gaussian_black_box():
    simulator = simulators.polynomial()
    result = jaxnc.evidence(key(0), simulator.target())
    assert_matches(result, simulator.log_z, 0.01)
    assert result.method == "Auto: adaptive importance sampling"
    assert result.num_evaluations < 20_000


def test_separate_modes_are_all_covered():
    simulator, method = simulators.four_skewed_modes(), AdaptiveImportance(target_stderr=0.03)
    assert_matches(jaxnc.evidence(key(1), simulator.target(), method=method), simulator.log_z, 0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
def test_curved_modes_are_all_covered():
    """About one run in ten is doubted, so one key would prove little."""
    simulator, method = simulators.two_rings(), AdaptiveImportance(target_stderr=0.03)
    results = [jaxnc.evidence(key(i), simulator.target(), method=method) for i in range(12)]
    assert len(trusted := [x for x in results if x.ok]) >= 9
    for result in trusted:
        assert_matches(result, simulator.log_z, 0.03)


@pytest.mark.slow
def test_a_slab_under_a_spike_is_not_passed_over_in_silence():
    norm = jax.scipy.stats.norm.logpdf
    fit = lambda x: jnp.logaddexp(0.0, jnp.sum(norm(x, 0, 0.02) - norm(x)))
    target = Target.from_prior(dist.Normal(jnp.zeros(2)).to_event(1), fit)
    results = many(lambda k: jaxnc.evidence(k, target, method=AdaptiveImportance()), 12, seed=2)
    right = np.abs(results.log_z - np.log(2)) < 4 * results.stderr
    assert np.all(right | ~results.ok) and np.mean(results.ok) >= 0.75


@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
@pytest.mark.parametrize(
    ("edge", "flag"), [(6.0, None), (4.0, Flag.RARE_NAN), (1.5, Flag.NAN_DENSITY)]
)
def test_nan_is_a_doubt_only_where_the_posterior_has_mass(edge, flag):
    cut = lambda x: jnp.where(x @ x < edge**2, -0.5 * x @ x, jnp.nan)
    result = jaxnc.evidence(key(3), Target(cut, init=jnp.zeros(2)), method=AdaptiveImportance())
    assert [x for x in result.status.flags if "NAN" in x.name] == [flag] * bool(flag)
    assert result.ok == (flag is not Flag.NAN_DENSITY)


def two_widths(centre):
    """A likelihood with a broad mode at zero, and a narrow one that few starting points lead to."""
    centres, widths = np.stack([0 * centre, centre]), np.array([[0.5], [0.25]])
    fit = lambda x, scales: jax.nn.logsumexp(dist.Normal(centres, scales).log_prob(x).sum(axis=1))
    prior = dist.Normal(jnp.zeros(len(centre)), 2.0).to_event(1)
    return Target.from_prior(prior, lambda x: fit(x, widths)), fit(0.0, np.hypot(widths, 2.0))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("log_density", "leads", "blind"),
    [
        (lambda x: -0.5 * (x**2).sum(1), 0, False),
        (lambda x: np.logaddexp(-0.5 * (x**2).sum(1), -4.5 * ((x - 3) ** 2).sum(1)), 2, False),
        (lambda x: -4 * np.log1p((x**2).sum(1) / 8), 0, True),
    ],
    ids=["Gaussian", "a narrow neighbour", "heavy tails"],
)
def test_probes_lead_to_a_neighbour_and_give_up_on_heavy_tails(log_density, leads, blind):
    modes, rng = Modes.empty(4, np.zeros(4)), np.random.default_rng(0)
    modes.log_masses[0] = 2 * np.log(2 * np.pi)
    afar = lambda _: 6 * rng.normal(size=(200, 4))
    with np.errstate(all="ignore"):
        found = outskirts.probe(log_density, modes, afar, np.int32(10))
    assert (found.num_worth_climbing, found.blind) == (leads, blind)
    assert found.num_batches == (1 if blind else 10)
    assert np.all(np.linalg.norm(found.points[:leads] - 3, axis=1) < 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
def test_a_narrow_mode_in_the_outskirts_of_a_broad_one_is_found():
    target, exact = two_widths(np.linspace(0.5, 1.1, 7))
    results = [jaxnc.evidence(key(i), target, method=AdaptiveImportance()) for i in range(20)]
    assert sum(abs(x.log_z - exact) < 4 * x.stderr and bool(x.ok) for x in results) >= 17


@pytest.mark.slow
def test_a_crowd_of_modes():
    problem = jaxnc.problems.twenty_modes(with_prior=True)
    for seed in range(2):
        result = jaxnc.evidence(
            key(seed), problem.target, method=AdaptiveImportance(target_stderr=0.1)
        )
        assert_matches(result, problem.log_z, 0.1)


def test_a_model_with_a_scan():
    def model():
        def advance(level, seen):
            level = numpyro.sample("level", dist.Normal(level))
            numpyro.sample("y", dist.Normal(level), obs=seen)
            return level, None

        scan(advance, jnp.zeros(()), jnp.ones(3))

    covariance = np.minimum.outer([1, 2, 3], [1, 2, 3]) + np.eye(3)
    exact = dist.MultivariateNormal(np.zeros(3), covariance).log_prob(np.ones(3))
    result = jaxnc.evidence(key(0), Target.from_numpyro(model), method=AdaptiveImportance())
    assert_matches(result, exact, 0.01)
