import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtr
from scipy import stats
from support import assert_calibrated, assert_matches, key, many, standard_normal

import jaxnc
from jaxnc import Flag, ParallelTempering, SteppingStone, Target, problems, tempering

TWENTY = problems.twenty_modes()


def weight_errors(samples):
    labels = tempering.classify_nearest(samples.draws, TWENTY.facts["means"])
    assert not tempering.undiscovered_modes(labels, 20).any()
    return tempering.mode_weight_errors(labels, np.full(20, 0.05))


@pytest.mark.slow
def test_the_default_sampler_finds_twenty_modes_from_a_corner():
    samples = jaxnc.sample(key(0), TWENTY.target, num_draws=20_000, method=ParallelTempering())
    assert samples.ok and samples.num_evaluations < 1e6
    assert weight_errors(samples).mean() < 0.003
    found = samples.diagnostics
    rates = found["neighbour_acceptance"][: found["num_rungs"] - 1]
    assert np.ptp(rates) < 0.2 and found["barrier"] == pytest.approx(np.sum(1 - rates))
    assert 2 * found["barrier"] < found["num_rungs"] < 2 * found["barrier"] + 7
    assert_matches(
        jaxnc.evidence(key(1), TWENTY.target, samples, method=jaxnc.WarpII(num_reference=200_000)),
        0.0,
        0.03,
    )


def test_the_warp_u_sampler_with_a_given_mixture():
    samples = jaxnc.sample(
        key(0),
        TWENTY.target,
        num_draws=8000,
        method=jaxnc.WarpUSampler(mixture=TWENTY.facts["mixture"]),
    )
    assert samples.ok and weight_errors(samples).max() < 0.012
    assert (
        len(np.unique(samples.draws[:, 0].round(9))) > 5000
    )  # the local move makes it irreducible


def test_one_temperature_is_metropolis_and_a_swap_evaluates_nothing():
    target = Target(standard_normal, init=jnp.zeros(1))
    fixed = {"num_warmup": 0, "num_chains": 2}
    alone = jaxnc.sample(
        key(0),
        target,
        num_draws=12_800,
        method=ParallelTempering(temperatures=[1], covariances=[4.0], **fixed),
    )
    assert alone.diagnostics["move_acceptance"][0] == pytest.approx(
        0.5, abs=0.02
    )  # 2/π·arctan(2/2)
    method = ParallelTempering(
        temperatures=[1, 3, 9], covariances=[4.0, 12, 36], swaps="II", record_swaps=True, **fixed
    )
    ladder = jaxnc.sample(key(0), target, num_draws=12_800, method=method)
    assert (alone.num_evaluations, ladder.num_evaluations) == (12_800 + 2 + 1, 3 * 12_802 + 1)
    history = np.asarray(ladder.diagnostics["swap_history"])
    assert history.shape == (6400, 3, 2) and np.all(
        np.sort(history, axis=1) == np.arange(3)[:, None]
    )
    # The hot rungs are three times as wide, so pooling them would show.
    assert np.var(ladder.draws) == pytest.approx(1, abs=0.1) and ladder.diagnostics["r_hat"] < 1.01


def test_a_run_continues_from_its_state_with_a_frozen_ladder():
    problem, settings = problems.beta_binomial(), {"population": 64, "jumps": False, "num_rungs": 3}
    first = jaxnc.sample(
        key(0), problem.target, num_draws=4000, method=ParallelTempering(**settings)
    )
    second = jaxnc.sample(
        key(1),
        problem.target,
        num_draws=4000,
        method=ParallelTempering(state=first.state, **settings),
    )
    for name in ("betas", "log_step_sizes", "scales"):
        np.testing.assert_array_equal(
            getattr(first.state.ladder, name), getattr(second.state.ladder, name)
        )
    assert second.state.state.num_scans > first.state.state.num_scans
    assert np.mean(second.draws["rate"]) == pytest.approx(0.25, abs=0.012)
    assert second.to_arviz().posterior["rate"].shape == (4, 1000)


@pytest.mark.slow
def test_stepping_stones_with_zero_likelihood_on_part_of_the_prior():
    target = Target.from_prior(
        dist.Normal(), lambda x: jnp.where(x > 0.5, -4.0 * (x - 1) ** 2, -jnp.inf)
    )
    exact = -4 / 9 - math.log(3) + stats.norm.logsf(0.5, 8 / 9, 1 / 3)
    method = SteppingStone(
        ParallelTempering(population=64, jumps=False, num_warmup=100, max_rungs=8), num_draws=2000
    )
    results = many(lambda k: jaxnc.evidence(k, target, method=method), 150)
    assert_calibrated(results, exact)
    assert np.mean(results.diagnostics["thermodynamic_log_z"]) == pytest.approx(exact, abs=0.03)


def test_nan_is_counted_with_an_example():
    target = Target(lambda x: jnp.where(x > 2, jnp.nan, -(x**2) / 2), init=0.0)
    with pytest.warns(jaxnc.ReliabilityWarning, match="NAN_DENSITY"):
        samples = jaxnc.sample(
            key(0), target, num_draws=2000, method=ParallelTempering(temperatures=[1, 4])
        )
    assert samples.diagnostics["num_nan"] > 0 and samples.diagnostics["nan_example"] > 2


def test_a_ladder_that_does_not_connect_is_flagged():
    with pytest.warns(jaxnc.ReliabilityWarning):
        method = ParallelTempering(temperatures=[1, 1e6], covariances=[0.01, 1e4])
        assert (
            Flag.FEW_ROUND_TRIPS
            in jaxnc.sample(key(0), TWENTY.target, num_draws=2000, method=method).status
        )


def test_an_improper_prior_is_no_reference():
    with pytest.raises(ValueError, match="proper prior"):
        jaxnc.sample(
            key(0), problems.sleep().target, num_draws=100, method=ParallelTempering(path="prior")
        )
    with pytest.raises(ValueError, match="normalised reference"):
        jaxnc.evidence(
            key(0), TWENTY.target, method=SteppingStone(ParallelTempering(temperatures=[1, 2]))
        )


@pytest.mark.parametrize(
    ("size", "draws", "stderr"),
    [(4, 4000, 0.07), pytest.param(8, 100_000, 0.025, marks=pytest.mark.slow)],
)
def test_the_ising_model_with_a_spin_flip(size, draws, stderr):
    problem = problems.ising(size)
    method = SteppingStone(ParallelTempering(move=problem.move, population=128), num_draws=draws)
    assert_matches(jaxnc.evidence(key(0), problem.target, method=method), problem.log_z, stderr)


def test_ks_distance_against_brute_force():
    rng, cdf = np.random.default_rng(0), lambda x, y: ndtr(x) * ndtr(y)
    distance = jax.jit(lambda points, weights: tempering.ks_distance(points, cdf, weights))
    for shift in (-1.0, -0.3, 0.0, 0.3, 1.0):
        points, weights = np.round(rng.normal(shift, 1, (25, 2)) * 2) / 2, rng.uniform(size=25)
        x, y = (np.concatenate([axis, axis - 1e-11, [50.0]]) for axis in points.T)
        inside = (points[:, 0] <= x[:, None, None]) & (points[:, 1] <= y[:, None])
        brute = np.abs(
            inside @ weights / weights.sum() - np.outer(stats.norm.cdf(x), stats.norm.cdf(y))
        ).max()
        assert distance(points, weights) == pytest.approx(brute, abs=1e-9)


def test_the_chi_square_classifier_and_the_moments():
    points = jnp.tile(jnp.array([[0.25, 0.0]]), (20_000, 1))
    labels = tempering.classify_chi_square(key(0), points, [[0.0, 0.0], [1.0, 0.0]], 0.5)
    assert labels.mean() == pytest.approx(1 / (1 + math.e), abs=0.013)
    first, second = tempering.moment_errors(points, jnp.zeros(2), jnp.zeros((2, 2)))
    assert (first[0], second[0, 0]) == (0.25, 0.0625)


def test_tempering_from_the_users_proposal():
    sampler = ParallelTempering(
        path=jaxnc.proposals.Gaussian(jnp.ones(2), jnp.full(2, 3.0)), population=64, jumps=False
    )
    target = Target(standard_normal, init=jnp.zeros(2))
    result = jaxnc.evidence(key(0), target, method=SteppingStone(sampler, num_draws=4000))
    assert_matches(result, math.log(2 * math.pi), 0.05)


def test_jumps_from_a_poor_proposal_leave_the_target_as_it_is():
    density = Target.from_prior(dist.Normal(jnp.zeros(1)), lambda x: 0.0).density()
    path, move = jaxnc.mcmc.TemperedPath(density, "prior"), jaxnc.mcmc.RandomWalk()
    poor = jaxnc.proposals.Gaussian(jnp.ones(1), jnp.eye(1))
    ladder = dataclasses.replace(tempering.Ladder.of([1.0], density, move), jumps=poor)
    state = tempering.TemperingState.init(path, jax.random.normal(key(1), (1, 8000, 1)))
    moved = jax.jit(lambda k: tempering.tempering_step(k, state, path, ladder, move)[0])(key(2))
    assert abs(moved.walkers.position.mean()) < 4.5 / 8000**0.5
