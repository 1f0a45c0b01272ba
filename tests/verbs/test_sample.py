"""The posterior that comes with the default's evidence."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from scipy import stats
from support import assert_matches, key

import jaxnc
from jaxnc import Target


def counts(y):
    rate = sample("rate", dist.Gamma(2.0, 1.0))
    deterministic("wait", 1 / rate)
    sample("y", dist.Poisson(rate), obs=y)


def test_draws_come_with_their_evidence_and_deterministic_sites():
    target = Target.from_numpyro(counts, 3)
    samples = jaxnc.sample(key(0), target, num_draws=4000)
    assert_matches(samples.evidence, stats.nbinom.logpmf(3, 2, 0.5), 0.01)
    assert stats.kstest(samples.draws["rate"], stats.gamma(5, scale=0.5).cdf).pvalue > 1e-4
    assert np.allclose(samples.draws["wait"] * samples.draws["rate"], 1)
    assert 1500 < samples.summary()["rate"]["ess"] <= 4000
    assert str(jaxnc.from_dict(json.loads(json.dumps(samples.to_dict())))) == str(samples)
    assert not jaxnc.evidence(key(1), target, samples).status.flags


def test_repeated_draws_have_an_honest_effective_size():
    target, method = Target.from_numpyro(counts, 3), jaxnc.Auto(max_evaluations=3000)
    rows = [
        jaxnc.sample(key(i), target, num_draws=20_000, method=method).summary()["rate"]
        for i in range(30)
    ]
    assert max(x["ess"] for x in rows) < 3000
    size = lambda scores: np.sqrt(np.mean(np.square(scores)))
    # Mirrored pairs make a mean better than that, and a spread just about as good.
    assert size([(x["mean"] - 2.5) / x["mcse"] for x in rows]) < 1.45
    error_of_sd = lambda x: x["sd"] * np.sqrt((2 + 6 / 5) / 4 / x["ess"])
    assert 0.5 < size([(x["sd"] - 5**0.5 / 2) / error_of_sd(x) for x in rows]) < 1.45


@pytest.mark.slow
def test_in_a_batch_and_under_jit():
    def run(k):
        y = jax.random.poisson(jax.random.fold_in(k, 1), 4.0)
        return y, jaxnc.sample(k, Target.from_numpyro(counts, y), num_draws=500)

    for y, samples in jaxnc.replicate(key(0), run, 100), jax.jit(run)(key(0)):
        assert_matches(samples.evidence, stats.nbinom.logpmf(y, 2, 0.5), 0.02)
        levels = stats.gamma.cdf(samples.draws["rate"].T, 2 + y, scale=0.5)
        assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-4


def test_integers_need_a_sampler_with_a_move():
    target = jaxnc.Target(lambda x: -1.0 * (x**2).sum(), init=np.zeros(2, int))
    with pytest.raises(ValueError, match="ParallelTempering cannot move"):
        jaxnc.sample(key(0), target, num_draws=100)
