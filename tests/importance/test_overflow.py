import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_matches, key, many

import jaxnc
from benchmarks import simulators
from jaxnc import AdaptiveImportance, Flag, Target
from jaxnc.importance import overflow
from jaxnc.importance.rounds import UNCOVERED, begin, draw_round


def keep_proposal(key, rounds):
    return rounds._replace(fitted_at=rounds.number)


def test_chains_restore_the_mass_that_a_narrow_mixture_lacks(monkeypatch):
    monkeypatch.setattr(overflow, "refit_proposal", keep_proposal)
    density = Target(lambda x: -0.5 * x @ x, init=jnp.zeros(4)).density()
    axes = jnp.diag(jnp.array([0.4, 1.0, 1.0, 1.0]))[None]
    empty, exact = begin((jnp.zeros(1), jnp.zeros((1, 4)), axes), 480, 200), 2 * np.log(2 * np.pi)
    points = np.random.default_rng(0).normal(size=(100_000, 4))
    log_weights = -0.5 * np.sum(points**2, axis=1) - empty.proposal.log_prob(points)
    for first, second in jax.random.split(key(0), (2, 2)):
        rounds = draw_round(first, density, empty)
        end = overflow.weigh_overflow((first, second), density, rounds, 0.01, np.int32(400), 400)
        assert_matches(end.weighed.result, exact, 0.01)
        above = np.mean(np.maximum(1 - np.exp(rounds.cut_log_z + UNCOVERED - log_weights), 0))
        assert abs(end.weighed.share - above) < 4 * end.weighed.chains_error < above


@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
@pytest.mark.parametrize(
    ("budget", "checked"), [(20_000, False), pytest.param(60_000, True, marks=pytest.mark.slow)]
)
def test_uneven_weights_are_checked_within_the_budget_or_flagged(budget, checked):
    simulator, calls = simulators.funnel(), []
    counted = lambda points: calls.append(len(points)) or simulator.log_likelihood(points)
    target = simulator._replace(log_likelihood=counted).target()
    result = jaxnc.evidence(key(1), target, method=AdaptiveImportance(max_evaluations=budget))
    assert sum(calls) <= budget and result.num_evaluations <= budget
    assert (result.diagnostics["overflow_evaluations"] > 0) == checked
    # Neither budget is enough for this funnel, but with the chains the error bar already holds.
    assert Flag.HEAVY_TAILS in result.status
    assert not checked or abs(result.log_z - simulator.log_z) < 4 * result.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
@pytest.mark.parametrize("make", [simulators.funnel, simulators.oblique_ridges])
def test_tails_that_no_draw_reaches_do_not_bias_the_estimate(make, request):
    simulator = make()
    target, method = simulator.target(), AdaptiveImportance()
    results = [jaxnc.evidence(key(seed), target, method=method) for seed in range(12)]
    scores = np.array([(x.log_z - simulator.log_z) / x.stderr for x in results if x.ok])
    assert len(scores) >= 9 and np.all(np.abs(scores) < 4)
    if make is simulators.funnel:
        reason = "The chains do not reach the end of the neck, so the mean is about 1.3 stderr low."
        request.applymarker(pytest.mark.xfail(reason=reason))
    assert abs(np.mean(scores)) < 4 / len(scores) ** 0.5


@pytest.mark.slow
def test_under_jit_and_vmap_uneven_weights_are_checked_or_flagged():
    def run(dim):
        def ridge(x):
            bent = x.at[1].set((x[1] - x[0] ** 2) / 0.5).at[3].set((x[3] - x[2] ** 2) / 0.5)
            return -0.5 * bent @ bent

        target, method = Target(ridge, init=jnp.zeros(dim)), AdaptiveImportance(target_stderr=0.02)
        results = many(lambda k: jaxnc.evidence(k, target, method=method), 4)
        errors = results.log_z - dim / 2 * np.log(2 * np.pi) - 2 * np.log(0.5)
        assert np.all(~results.ok | (np.abs(errors) < 4 * results.stderr))
        return results

    assert np.all(run(10).diagnostics["overflow_evaluations"] > 0)
    few = run(6)
    assert np.any(few.status.has(Flag.HEAVY_TAILS))
    assert not np.any(few.diagnostics["overflow_evaluations"])
