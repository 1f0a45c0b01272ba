"""Kinds of model on which one proposal around one mode gives a wrong value, or none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats
from support import assert_calibrated, assert_matches, key

import jaxnc
from benchmarks import simulators
from benchmarks.scoreboard.cases import generate
from benchmarks.scoreboard.trial import Generated
from jaxnc import Auto, Flag, Target
from jaxnc.core.evaluator import Evaluator

Y = np.array([1.2, 2.4, 1.3, 0.0, 1.8, 0.7])


def evidence(model, *args, seed=0):
    return jaxnc.evidence(key(seed), Target.from_numpyro(model, *args))


def test_several_funnels_at_once():
    """A centred two-way layout whose rows do not differ, against its analysis of variance."""
    rng = np.random.default_rng(5)
    y = 0.5 * rng.normal(size=8) + 0.3 * rng.normal(size=(5, 8))

    def model():
        scale = lambda name: sample(f"{name}_sd", dist.Uniform(0.0, 20.0))
        rows = sample("rows", dist.Normal(0.0, scale("rows")).expand([5]))
        columns = sample("columns", dist.Normal(0.0, scale("columns")).expand([8]))
        sample("y", dist.Normal(rows[:, None] + columns, scale("noise")), obs=y)

    edges = np.linspace(-13, np.log(20), 161)
    logs = np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 3, sparse=True)
    row, column, noise = (n * np.exp(2 * x) for n, x in zip((8, 5, 1), logs, strict=True))
    between = 40 * y.mean(1).var(), 40 * y.mean(0).var()
    strata = zip(
        (4, 7, 28, 1),
        (*between, 40 * y.var() - sum(between), 40 * y.mean() ** 2),
        (noise + row, noise + column, noise, noise + row + column),
        strict=True,
    )
    fit = sum(-n / 2 * np.log(2 * np.pi * v) - squares / v / 2 for n, squares, v in strata)
    exact = special.logsumexp(fit + sum(logs)) + 3 * np.log((edges[1] - edges[0]) / 20)
    for seed in range(2):
        assert_matches(evidence(model, seed=seed), exact, 0.01)


def test_a_product_of_many_double_wells():
    tilts, grid = np.linspace(-0.5, 0.6, 16), np.linspace(-3, 3, 3001)
    well = lambda x: -8 * (x**2 - 1) ** 2 + tilts * x
    exact = np.sum(special.logsumexp(well(grid[:, None]), axis=0) + np.log(0.002))
    result = jaxnc.evidence(key(0), Target(lambda x: well(x).sum(), init=jnp.ones(16)))
    assert_matches(result, exact, 0.02)


def test_a_likelihood_that_is_finite_on_little_of_the_prior():
    inside = lambda x: jnp.where(abs(x + 2).max() < 0.4, 0.0, -jnp.inf)
    target = Target.from_prior(dist.Uniform(-10 * jnp.ones(3), 10).to_event(1), inside)
    assert_matches(jaxnc.evidence(key(0), target), 3 * np.log(0.04), 0.02)


def test_a_vague_gamma_prior_is_not_doubted():
    def model():
        sample("y", dist.Normal(0.0, sample("precision", dist.Gamma(1e-3, 1e-3)) ** -0.5), obs=Y)

    assert_matches(evidence(model), stats.multivariate_t(0 * Y, df=2e-3).logpdf(Y), 0.01)


def test_an_improper_posterior_is_named():
    def model():
        sample("mean", dist.Normal())
        slope = sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        factor("plateau", jnp.logaddexp(-(slope**2), -30.0 + jax.nn.log_sigmoid(slope)))

    with pytest.warns(jaxnc.ReliabilityWarning, match="improper.*'slope'"):
        assert not evidence(model).ok


def failing_beyond(edge):
    mean = sample("mean", dist.Normal(0.0, 10.0))
    sample("y", dist.Normal(eqx.error_if(mean, mean > edge, "out of steps")), obs=Y)


def test_a_run_time_error_is_a_note_far_away_and_a_doubt_near_the_mass():
    far = evidence(failing_beyond, 15.0)
    assert_matches(far, stats.multivariate_normal(0 * Y, np.eye(6) + 100).logpdf(Y), 0.01)
    assert "counted as zero density: out of steps" in str(far)
    with pytest.warns(jaxnc.ReliabilityWarning, match=r"failed at mean = [12]\."):
        assert Flag.NAN_DENSITY in evidence(failing_beyond, 1.9).status


def test_a_model_that_raises_everywhere_raises_at_once():
    with pytest.raises(RuntimeError, match="out of steps"):
        evidence(failing_beyond, -np.inf)


def test_a_value_that_only_rounding_makes_high_is_not_believed():
    """Far out, the two terms are so large that their difference is noise."""

    def log_density(x):
        large = jnp.exp(x)
        return stats.norm.logpdf(0) - x**2 / 2 + (large * 3.3 / 3.3 - large) * (x > 30)

    for seed in range(3):
        assert_matches(jaxnc.evidence(key(seed), Target(log_density, init=0.0)), 0.0, 0.01)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(simulators.decay, marks=pytest.mark.slow),
        simulators.bananas,
        pytest.param(simulators.funnel, marks=pytest.mark.slow),
    ],
)
def test_black_boxes_with_ridges_and_necks(make):
    simulator = make()
    result = jaxnc.evidence(key(0), simulator.target(), method=Auto(max_evaluations=50_000))
    assert_matches(result, simulator.log_z, 0.1)


@pytest.mark.slow
def test_fitting_goes_on_while_only_the_typical_weight_shows_progress():
    """For several rounds, a few weights carry each pilot of this funnel."""
    simulator, method = simulators.funnel(), Auto(max_evaluations=50_000)
    for seed in range(20):
        result = jaxnc.evidence(key(seed), simulator.target(), method=method)
        assert_matches(result, simulator.log_z, 0.1)


@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
def test_a_budget_too_small_to_learn_the_shape_is_flagged():
    target, method = simulators.rotated_skew().target(), Auto(max_evaluations=5000)
    assert not any(jaxnc.evidence(key(seed), target, method=method).ok for seed in range(3))


def test_constants_and_affine_maps_change_only_what_they_should():
    matrix, shift = np.array([[30.0, 0.0], [29.0, 0.01]]), np.array([1e3, -5.0])
    skewed = lambda x: jnp.sum(3 * x - jnp.exp(x))
    moved = lambda x: skewed(np.linalg.inv(matrix) @ (x - shift)) - np.log(0.3) + 1e4
    assert_matches(jaxnc.evidence(key(0), Target(moved, init=shift)), np.log(4) + 1e4, 0.01)


@pytest.mark.slow
def test_error_bars_without_draws_are_honest():
    target = Target(lambda x: jnp.sum(0.7 * x - jnp.exp(x)), init=jnp.zeros(3))
    results = [jaxnc.evidence(key(seed), target) for seed in range(150)]
    assert_calibrated(jax.tree.map(lambda *x: np.stack(x), *results), 3 * special.gammaln(0.7))


def test_no_point_is_a_record_by_cancellation_alone():
    """In a factor model, Woodbury's identity fails once a noise variance is far below eps."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(100, 6))

    def log_density(x):
        loadings, variances = x[:12].reshape(6, 2), jnp.exp(2 * x[12:])
        return dist.LowRankMultivariateNormal(jnp.zeros(6), loadings, variances).log_prob(y).sum()

    density, points = Target(log_density, init=jnp.zeros(18)).density(), rng.normal(size=(500, 18))
    points[1:] *= 60
    assert np.nanmax(jax.vmap(log_density)(points)) > 1e20
    assert np.nanargmax(Evaluator(density.model, density.layout).values(points)) == 0


def test_a_likelihood_that_outgrows_its_prior_is_not_trusted():
    target = Target.from_prior(dist.LogNormal(0.0, 3.0), lambda x: x)
    with pytest.warns(jaxnc.ReliabilityWarning):
        assert not jaxnc.evidence(key(0), target, method=Auto(max_evaluations=100_000)).ok


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_frequency_among_thousands_of_aliases(seed):
    rng = np.random.default_rng(seed)
    times, grid = rng.uniform(0, 1000, 40), np.linspace(0, 6, 120_001)
    y = 2 * np.cos(rng.uniform(1, 5) * times) + rng.normal(size=40)

    def model():
        wave = jnp.cos(sample("frequency", dist.Uniform(0, 6)) * times)
        sample("y", dist.Normal(sample("size", dist.Normal(0, 2)) * wave), obs=y)

    waves = np.cos(np.outer(grid, times))
    precisions = np.sum(waves**2, axis=1) + 1 / 4
    gains = (waves @ y) ** 2 / precisions / 2 - np.log(4 * precisions) / 2
    assert_matches(evidence(model), stats.norm.logpdf(y).sum() + np.log(np.exp(gains).mean()), 0.02)


@pytest.mark.slow
def test_both_ends_of_a_thin_bent_ridge_are_reached():
    """Only a product of two uniforms is identified, and its prior density is −log p."""

    def model():
        chance = sample("seen", dist.Uniform()) * sample("present", dist.Uniform())
        sample("count", dist.Binomial(60_000, chance), obs=12_000)

    target = jaxnc.Target.from_numpyro(model)
    results = [jaxnc.evidence(jax.random.key(x), target) for x in range(12)]
    scores = [(x.log_z - np.log(-np.log(0.2) / 60_001)) / x.stderr for x in results]
    assert np.max(np.abs(scores)) < 4.5 and abs(np.mean(scores)) < 4 / np.sqrt(12)


@pytest.mark.slow
def test_counts_over_a_dense_field_whose_mean_is_far_from_its_mode():
    size, keep = 400, 0.9
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(keep ** abs(np.subtract.outer(*[np.arange(size)] * 2)))
    counts = rng.poisson(np.exp(root @ rng.normal(size=size) - 1))
    grid, step = np.linspace(-7, 7, 561, retstep=True)
    moves = step * stats.norm.pdf(grid[:, None], keep * grid, (1 - keep**2) ** 0.5)
    exact, belief = 0.0, step * stats.norm.pdf(grid)
    for count in counts:
        belief = belief * stats.poisson.pmf(count, np.exp(grid - 1))
        exact += np.log(belief.sum())
        belief = moves @ belief / belief.sum()
    fit = lambda z: dist.Poisson(jnp.exp(root @ z - 1)).log_prob(counts).sum()
    target = Target.from_prior(dist.Normal(jnp.zeros(size)), fit)
    result = jaxnc.evidence(key(0), target, method=jaxnc.Auto(target_stderr=0.04))
    assert_matches(result, exact, 0.05)


@pytest.mark.slow
def test_a_black_box_whose_mass_lies_along_many_thin_arms():
    """A line that is narrower than the rows' spacing can have any height, between any two rows."""
    cases = Generated(verdicts_only=True)
    assert cases.describe("200348")["model"].startswith("bump")
    assert cases.score("200348", cases.prepare("200348"))["verdict"] == "right"


@pytest.mark.slow
def test_a_search_that_the_limit_starves_does_not_pass_for_one_that_ran_dry():
    """Two mixtures have 36 copies between them, and the limit lets a search find about ten."""
    cases = Generated(verdicts_only=True)
    assert cases.describe("300036")["model"].count("3 clusters") == 2
    record = cases.score("300036", cases.prepare("300036"))
    assert record["verdict"] == "right" or "MISSED_MASS" in record["flags"]


@pytest.mark.slow
def test_unequal_labellings_beside_latents():
    """Once the latents are integrated out, a search can afford few climbers for these 24 modes."""
    cases = Generated(verdicts_only=True)
    assert "4 clusters" in cases.describe("400145")["model"]
    assert cases.score("400145", cases.prepare("400145"))["verdict"] == "right"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnc.ReliabilityWarning")
def test_latents_that_are_gaussian_everywhere_but_at_a_narrow_peak():
    """From most of the draws, the peak shows in no derivative that the planner takes."""
    part = generate(500116, False).part
    assert part.description.startswith("peak_on_a_hill: 2-d")
    draws = Generated(verdicts_only=True).prepare("500116")["fit"]["draws"]
    for seed in range(30):
        result = jaxnc.evidence(key(seed), Target.from_numpyro(part.model), draws)
        assert_matches(result, part.log_z(), 0.02)
