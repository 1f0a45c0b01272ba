"""The generator's exact values, against averages of NumPyro's own likelihood over the prior."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import special, stats

from benchmarks.scoreboard.cases import generate, make_part
from benchmarks.scoreboard.disguises import Scale, Style
from benchmarks.scoreboard.families import FAMILIES, hard
from benchmarks.scoreboard.parts import Dice
from benchmarks.scoreboard.quadrature import integrate, integrate_evenly

MAKERS = list(dict.fromkeys(make for family in FAMILIES.values() for make in family))
MAKERS += hard.ALL


def brute_force(model, count, largest_stderr):
    """Batches of `count` draws, doubled in number until the average is precise enough."""

    def log_likelihood(key):
        sites = handlers.trace(handlers.seed(model, key)).get_trace().values()
        seen = [x for x in sites if x["type"] == "sample" and x["is_observed"]]
        return sum(x["fn"].log_prob(x["value"]).sum() for x in seen)

    @jax.jit
    def batch(seed):
        keys = jax.random.split(jax.random.key(seed), count)
        return jax.lax.map(log_likelihood, keys, batch_size=10_000)

    sums = []
    for batches in 2 ** np.arange(9):
        for seed in range(len(sums), batches):
            values = np.asarray(batch(seed))
            sums.append([special.logsumexp(values), special.logsumexp(2 * values)])
        total, squares = special.logsumexp(sums, axis=0)
        stderr = np.sqrt(np.exp(squares - 2 * total) - 1 / (batches * count))
        if stderr < largest_stderr:
            break
    return total - np.log(batches * count), stderr


def check(part, count, largest_stderr):
    value, stderr = brute_force(part.model, count, largest_stderr)
    assert stderr < largest_stderr, part.description
    assert abs(value - part.log_z()) < 4.5 * stderr + 2e-4, part.description


@pytest.mark.parametrize(
    "make",
    [pytest.param(x, marks=[pytest.mark.slow] * (x.__name__ == "hidden_markov")) for x in MAKERS],
    ids=lambda make: make.__name__,
)
def test_each_kind_of_model(make):
    dice = Dice(MAKERS.index(make), tame=True)
    check(make(dice, Style.of(dice)), 200_000, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 160))
def test_random_disguises_of_every_kind(seed):
    dice = Dice(seed, tame=True)
    check(MAKERS[seed % len(MAKERS)](dice, Style.of(dice)), 3_000_000, 0.1)


@pytest.mark.slow
def test_a_product_has_the_sum_of_its_parts():
    check(make_part(Dice(0, tame=True), "products"), 400_000, 0.2)


@pytest.mark.quick
@pytest.mark.parametrize(
    "kind", ["half-normal", "half-Cauchy", "exponential", "log-normal", "uniform", "precision"]
)
def test_priors_of_scales_integrate_to_one(kind):
    scale = Scale(kind, 1.7)
    assert integrate(scale.log_prior, [scale.range]) == pytest.approx(0, abs=1e-5)


@pytest.mark.quick
def test_quadrature_finds_a_narrow_top_with_a_long_tail_and_many_modes():
    narrow = lambda x, u: stats.norm.logpdf(x, 3.3, 1e-3) + 0.7 * u - np.exp(u)
    assert integrate(narrow, [(-30, 30)] * 2) == pytest.approx(special.gammaln(0.7), abs=1e-5)
    waves = integrate_evenly(lambda x: 30 * np.cos(x), [(0, 20 * np.pi)], 100)
    assert waves == pytest.approx(np.log(20 * np.pi * special.i0(30)), abs=1e-5)


@pytest.mark.quick
def test_seeds_reach_every_family_way_and_precision():
    cases = [generate(seed) for seed in range(300)]
    assert {x.family for x in cases} == {*FAMILIES, "products"}
    assert len({x.way for x in cases}) == 12
    assert 120 < sum(x.dtype == "float32" for x in cases) < 180
    assert generate(7).part.description == cases[7].part.description
