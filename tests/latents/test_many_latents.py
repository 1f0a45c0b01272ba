import signal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, plate, sample
from scipy import sparse, special, stats
from support import assert_calibrated, assert_matches, key

import jaxnc
from benchmarks import batches, hierarchies
from jaxnc import Flag, Target
from jaxnc.auto.latents.arrangement import arrange
from jaxnc.auto.latents.laplace import Laplace
from jaxnc.auto.machines import OnHost
from jaxnc.auto.planner import folding
from jaxnc.core.evaluator import Evaluator


def assert_structured(result, truth, largest_stderr=0.04):
    assert_matches(result, truth, largest_stderr)
    assert result.method.endswith("latents")


@pytest.mark.parametrize(
    ("make", "size", "kind"),
    [
        (hierarchies.poisson_mixed, 600, "grouped"),
        (hierarchies.count_series, 150, "Gaussian"),
        pytest.param(hierarchies.crossed, 60, "Gaussian", marks=pytest.mark.slow),
        pytest.param(hierarchies.horseshoe, 200, "tabulated", marks=pytest.mark.slow),
    ],
)
def test_each_structure_is_found_without_draws(make, size, kind):
    fit = make(size)
    result = jaxnc.evidence(key(0), Target.from_numpyro(fit.model))
    assert_structured(result, fit.log_z)
    assert kind in result.method


def test_a_trend_spares_the_draws_of_crossed_effects_their_hessians(monkeypatch):
    tune, prices = Laplace.tune, []

    def priced(self, centre, offsets):
        found = tune(self, centre, offsets)
        before = self.model.spent
        self.fit(np.tile(centre + offsets.sum(axis=1) / 2, (128, 1)))
        prices.append((self.model.spent - before) / 128)
        return found

    monkeypatch.setattr(Laplace, "tune", priced)
    fit = hierarchies.crossed(150)
    assert_structured(jaxnc.evidence(key(0), Target.from_numpyro(fit.model)), fit.log_z)
    # A Hessian would take a gradient for each of the twenty items.
    assert len(prices) == 1 and prices[0] < 8


@pytest.mark.slow
@pytest.mark.parametrize("make", hierarchies.FAMILIES)
def test_error_bars_are_honest(make):
    fit = make(120)
    target = Target.from_numpyro(fit.model)
    results = [jaxnc.evidence(k, target) for k in jax.random.split(key(1), 150)]
    assert_calibrated(jax.tree.map(lambda *rows: np.stack(rows), *results), fit.log_z)


@pytest.mark.slow
def test_the_weights_find_the_centre_of_the_globals_when_the_heights_mislead(monkeypatch):
    """With tens of thousands of latents, Laplace's error moves the top of the heights as far."""
    tune, distances = Laplace.tune, []

    def misled(self, centre, offsets):
        found = tune(self, centre + 5 * offsets[:, 0], offsets)
        distances.append(np.linalg.norm(np.linalg.solve(offsets, found - centre)))
        return found

    monkeypatch.setattr(Laplace, "tune", misled)
    monkeypatch.setattr(Evaluator, "has_terms", False)
    fit = hierarchies.logistic_mixed(400)
    assert_structured(jaxnc.evidence(key(0), Target.from_numpyro(fit.model)), fit.log_z)
    assert max(distances) < 2.5


@pytest.mark.slow
def test_a_regression_with_more_slopes_than_rows_and_an_unknown_noise():
    rng = np.random.default_rng(0)
    y = (x := rng.normal(size=(70, 140))) @ (5 * rng.normal(size=140))

    def model():
        slopes = sample("slopes", dist.Normal(jnp.zeros(140), 5.0))
        sample("y", dist.Normal(x @ slopes, sample("noise", dist.LogNormal())), obs=y)

    noises = stats.lognorm(1).ppf((np.arange(2000) + 0.5) / 2000)
    variances, axes = np.linalg.eigh(25 * x @ x.T)
    logs = stats.norm.logpdf(y @ axes, 0, np.sqrt(variances + noises[:, None] ** 2)).sum(axis=1)
    result = jaxnc.evidence(key(0), Target.from_numpyro(model))
    assert_structured(result, special.logsumexp(logs, b=1 / 2000), 0.015)


def loading_model(y, centre):
    loading = sample("loading", dist.Normal(centre, 1.0))
    with plate("row", len(y)):
        sample("y", dist.Normal(loading * sample("z", dist.Normal()), 1.0), obs=y)


def loading_problem(centre, spread, keep):
    """The target, its evidence, and exact draws from the part where `keep` holds."""
    rng = np.random.default_rng(0)
    y, grid = spread * rng.normal(size=250), np.linspace(-3, 3, 60_001)
    fits = -0.5 * (len(y) * np.log(2 * np.pi * (1 + grid**2)) + y @ y / (1 + grid**2))
    logs = fits + stats.norm.logpdf(grid, centre)
    loading = rng.choice(grid, (1000, 1), p=special.softmax(np.where(keep(grid), logs, -np.inf)))
    z = (loading * y + rng.normal(size=(1000, 250)) * np.hypot(1, loading)) / (1 + loading**2)
    target = Target.from_numpyro(loading_model, y, centre)
    return target, special.logsumexp(logs) + np.log(1e-4), {"loading": loading[:, 0], "z": z}


def test_a_false_kink_at_zero_does_not_pass_for_a_second_mode_of_the_latents():
    """NumPyro writes the binomial's log density with `abs`, so its gradient at zero is wrong."""
    family = batches.mixed(100)
    counts = np.random.default_rng(0).binomial(8, special.expit(np.linspace(-3, 0.5, 100)))
    result = jaxnc.evidence(key(0), family.target(counts), method=jaxnc.Auto(target_stderr=0.03))
    assert_matches(result, family.log_z(counts), 0.04)
    assert "grouped latents" in str(result)


def test_draws_at_the_tip_of_a_funnel_do_not_disqualify_its_latents():
    """That is where the Laplace approximation of a centred hierarchy lies."""
    rng = np.random.default_rng(0)
    y = rng.normal(3, 1.5, 40)

    def model():
        spread = sample("spread", dist.HalfNormal())
        effects = sample("effects", dist.Normal(sample("mean", dist.Normal(0, 5)), spread + 0 * y))
        sample("y", dist.Normal(effects), obs=y)

    spreads = np.exp(rng.normal(-17, 1, 2000))
    means = rng.normal(y.mean(), 0.15, 2000)
    effects = means[:, None] + spreads[:, None] * rng.normal(size=(2000, 40))
    draws = {"spread": spreads, "mean": means, "effects": effects}
    grid = np.arange(0.005, 5, 0.01)
    fits = [stats.multivariate_normal.logpdf(y, cov=25 + (1 + x**2) * np.eye(40)) for x in grid]
    exact = special.logsumexp(fits + stats.halfnorm.logpdf(grid)) + np.log(0.01)
    with pytest.warns(jaxnc.ReliabilityWarning, match="miss a mode"):
        result = jaxnc.evidence(key(0), Target.from_numpyro(model), draws)
    assert_structured(result, exact)


def test_complete_draws_get_no_remark():
    target, truth, draws = loading_problem(0.5, 1.8, lambda x: x == x)
    result = jaxnc.evidence(key(2), target, draws)
    assert_structured(result, truth, 0.02)
    assert not result.notes


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_ctrl_c_stops_the_run_and_spoils_no_later_one(share, monkeypatch):
    target, _, draws = loading_problem(0.5, 1.8, lambda x: x == x)
    whole, spend, late = jaxnc.evidence(key(2), target, draws), Evaluator._evaluate, []

    def interrupt(model, *arguments):
        if model.spent > share * whole.num_evaluations:
            late.append(arguments)
            signal.raise_signal(signal.SIGINT)
        return spend(model, *arguments)

    # A shell starts background jobs with this signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Evaluator, "_evaluate", interrupt)
        try:
            jaxnc.evidence(key(2), target, draws)
        finally:
            signal.signal(signal.SIGINT, handler)
    assert len(late) == 1
    assert jaxnc.evidence(key(2), target, draws).log_z == whole.log_z


def test_a_mode_of_the_globals_that_the_draws_miss_is_found_and_named():
    target, truth, draws = loading_problem(0.5, 1.8, lambda x: x < 0)
    with pytest.warns(jaxnc.ReliabilityWarning, match="mode near loading = 1"):
        result = jaxnc.evidence(key(3), target, draws)
    assert_structured(result, truth)
    assert Flag.DRAWS_REPAIRED in result.status
    at_their_word = jaxnc.evidence(key(3), target, draws, method=jaxnc.Auto(audit=False))
    assert at_their_word.log_z < truth - 1


def test_a_mirror_image_is_counted_without_a_warning():
    target, truth, draws = loading_problem(0.0, 1.8, lambda x: x < 0)
    result = jaxnc.evidence(key(4), target, draws)
    assert_structured(result, truth)
    assert "one of 2 equivalent" in result.notes[0]


def test_a_tail_that_the_draws_miss_is_added():
    target, truth, draws = loading_problem(0.0, 0.9, lambda x: x > -0.1)
    with pytest.warns(jaxnc.ReliabilityWarning, match="region below loading"):
        assert_structured(jaxnc.evidence(key(5), target, draws), truth)


def test_the_shelf_of_a_scale_that_may_be_zero_is_covered():
    y = np.random.default_rng(6).normal(size=300)
    norm, grid = jax.scipy.stats.norm.logpdf, np.linspace(-20, 2, 4001)
    log_prior = lambda u: np.log(2) + norm(jnp.exp(u)) + u
    funnel = lambda x: log_prior(x[0]) + jnp.sum(norm(x[1:], 0, jnp.exp(x[0])) + norm(y, x[1:]))
    fits = stats.norm.logpdf(y[:, None], 0, np.hypot(1, np.exp(grid))).sum(axis=0)
    truth = special.logsumexp(log_prior(grid) + fits) + np.log(grid[1] - grid[0])
    assert_structured(jaxnc.evidence(key(6), Target(funnel, init=jnp.zeros(301))), truth, 0.015)


def test_latents_with_a_spike_are_not_taken_for_their_slab():
    norm = jax.scipy.stats.norm.logpdf
    spiked = lambda x: norm(x[0]) + jnp.logaddexp(norm(x[1:], 0, 1e-3), norm(x[1:], 1, 2)).sum()
    method = jaxnc.Auto(target_stderr=0.03)
    result = jaxnc.evidence(key(7), Target(spiked, init=jnp.ones(31)), method=method)
    assert_matches(result, 30 * np.log(2), 0.1)


@pytest.mark.slow
def test_copies_that_overlap_too_much_to_be_folded_are_integrated_together(monkeypatch):
    # Whether a run means to fold these thirty labels is a matter of chance, so this one is told to.
    monkeypatch.setattr(folding, "_is_covered", lambda *_: False)
    norm = jax.scipy.stats.norm.logpdf
    spiked = lambda x: jnp.logaddexp(norm(x, 0, 0.01), norm(x, 1, 2)).sum()
    rng = np.random.default_rng(0)
    draws = np.where(rng.random((2000, 30)) < 0.5, *rng.normal([0, 1], [0.01, 2], (30, 2000, 2)).T)
    result = jaxnc.evidence(key(0), spiked, draws, method=jaxnc.Auto(target_stderr=0.03))
    assert_matches(result, 30 * np.log(2), 0.1)
    assert result.diagnostics["log_copies"] == 0


def test_a_far_mode_of_latents_that_look_gaussian_is_found():
    y, norm = np.array([0.4, -1.1, 2.0, 0.3]), jax.scipy.stats.norm.logpdf
    means, sds = np.outer([1.0, -1.0], np.ones(8)) * 1.5, np.array([[0.5], [0.25]])
    log_weights = -stats.norm.logpdf(means, 0, np.hypot(sds, 3)).sum(axis=1)

    def model():
        sample("y", dist.Normal(0, sample("variance", dist.InverseGamma(3.0, 3.0)) ** 0.5), obs=y)
        x = sample("x", dist.Normal(0.0, 3.0).expand([8]))
        factor("modes", jax.nn.logsumexp(log_weights + norm(x, means, sds).sum(axis=1)))

    truth = np.log(2) + stats.multivariate_t(shape=np.eye(4), df=6).logpdf(y)
    for seed in range(3):
        assert_matches(jaxnc.evidence(key(seed), Target.from_numpyro(model)), truth, 0.02)


def test_centred_latents_that_are_narrower_than_floating_point_add_no_mass():
    log_density = lambda x: jax.scipy.stats.norm.logpdf(x[1:], 1.0, jnp.exp(x[0])).sum()
    density, size = Target(log_density, init=jnp.ones(201)).density(), 200
    plan = arrange(sparse.eye_array(size, format="csr", dtype=bool), np.zeros(size, int), 1000)
    model, is_global = Evaluator(density.model, density.layout), np.arange(size + 1) == 0
    latents = Laplace(
        OnHost(model, np.random.default_rng(0)), is_global, plan, np.ones(size + 1), exact=True
    )
    logs = latents.draw(latents.fit(np.array([[-5.0], [-45.0]])))[0][0]
    assert abs(logs[0]) < 1e-6 and np.isnan(logs[1])


@pytest.mark.slow
def test_latents_that_are_apart_near_their_mode_may_have_a_mirror_image():
    """Each mode is a product of margins, and the two together are not."""
    rng = np.random.default_rng(0)
    centre = 3 * rng.normal(size=110)

    def log_density(x):
        first = dist.StudentT(40.0, centre, 0.2).log_prob(x).sum()
        second = dist.StudentT(40.0, -centre, 0.21).log_prob(x).sum()
        return jnp.maximum(first, second) + jnp.log1p(jnp.exp(-abs(first - second)))

    target = Target(log_density, init=jnp.asarray(centre))
    result = jaxnc.evidence(key(0), target, method=jaxnc.Auto(target_stderr=0.05))
    assert_matches(result, np.log(2), 0.06)
