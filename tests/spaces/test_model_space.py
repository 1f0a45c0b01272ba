import itertools
import json
import pickle
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import assert_matches, compilations, key

import jaxnc
from jaxnc import Flag, ReliabilityWarning, Target
from jaxnc.auto.batch.runner import Runner
from jaxnc.auto.plans.recipe import Recipe
from jaxnc.spaces.estimators import Together
from jaxnc.spaces.rules import Rules
from jaxnc.spaces.search import from_the_prior, search
from jaxnc.spaces.table import Estimates, Table

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 8)) + 0.7 * RNG.normal(size=(30, 1))
Y = X[:, :3] @ [0.8, 0.4, 0.0] + RNG.normal(size=30)


def regression(included):
    count = len(included)
    slopes = numpyro.sample("slopes", dist.Normal(jnp.zeros(count)))
    mean = X[:, :count] @ (slopes * jnp.stack(list(included.values())))
    numpyro.sample("y", dist.Normal(mean + numpyro.sample("level", dist.Normal()), 1), obs=Y)


def make(included):
    return Target.from_numpyro(regression, included)


def exact(count):
    masks, x = np.array(list(itertools.product([False, True], repeat=count))), X[:, :count]
    return masks, np.array(
        [stats.multivariate_normal.logpdf(Y, cov=np.eye(30) + 1 + x * m @ x.T) for m in masks]
    )


def log_factor(masks, log_z, prior, term):
    mean = lambda side: special.logsumexp(log_z[side], b=prior[side] / prior[side].sum())
    return mean(masks[:, term]) - mean(~masks[:, term])


@pytest.fixture(scope="module")
def space():
    return jaxnc.model_space(key(0), make, list("abcd"))


def test_inclusion_and_the_best_models(space):
    masks, log_z = exact(4)
    for index, term in enumerate("abcd"):
        assert_matches(space.inclusion(term), log_factor(masks, log_z, np.ones(16), index), 0.012)
    errors = space.inclusion_probabilities - special.softmax(log_z) @ masks
    assert space.ok and np.all(abs(errors) < 4.5 * space.inclusion_stderr) and space.unvisited == 0
    (terms, probability), *_ = space.best().items()
    assert terms == tuple(np.array(list("abcd"))[masks[log_z.argmax()]])
    assert abs(probability - special.softmax(log_z).max()) < 4.5 * space.probability_stderr[0]


def test_it_is_stored_printed_and_framed(space):
    for again in (
        jaxnc.from_dict(json.loads(json.dumps(space.to_dict()))),
        pickle.loads(pickle.dumps(space)),
    ):
        assert str(again) == str(space) and again.to_latex() == space.to_latex()
    assert list(space.to_frame().columns[:5]) == [*"abcd", "log_z"]
    assert "models with b against those without it" in space.sentence("b")


def test_averaged_draws_show_what_is_excluded(space):
    average = space.average(key(1), make)
    masks, log_z = exact(4)
    designs = (np.column_stack([X[:, :4] * m, np.ones(30)]) for m in masks)
    means = special.softmax(log_z) @ [
        np.linalg.solve(x.T @ x + np.eye(5), x.T @ Y) for x in designs
    ]
    assert np.array_equal(
        ~np.isnan(average.draws["slopes"]), np.asarray(space.included)[average.models]
    )
    rows = [average.summary()[x] for x in (*(f"slopes[{i}]" for i in range(4)), "level")]
    assert np.allclose([x["mean with zeros"] for x in rows], means, atol=4.5 * 0.25 / 2000**0.5)
    assert str(jaxnc.from_dict(json.loads(json.dumps(average.to_dict())))) == str(average)


def test_rules_a_beta_binomial_prior_and_matched_models():
    allowed = lambda m: (m["a"] and m["b"]) or not m["a:b"]
    found = jaxnc.model_space(
        key(0), make, ["a", "b", "a:b"], allowed=allowed, prior=dist.Beta(2, 1)
    )
    masks, log_z = exact(3)
    prior = stats.betabinom.pmf(masks.sum(axis=1), 3, 2, 1) / special.comb(3, masks.sum(axis=1))
    prior *= masks[:, :2].all(axis=1) | ~masks[:, 2]
    assert len(found.log_z) == 5
    assert np.allclose(found.prior_inclusion_probabilities, prior @ masks / prior.sum())
    assert_matches(found.inclusion("b"), log_factor(masks, log_z, prior, 1), 0.012)
    matched = log_factor(masks, log_z, prior * ~masks[:, 2], 1)
    assert_matches(found.inclusion("b", matched=True), matched, 0.012)


def zellner_siow(included):
    """Five slopes with a covariance of g·σ²·(XᵀX)⁻¹, for the columns that are included."""
    flat, kept = (
        dist.ImproperUniform(dist.constraints.real, (), ()),
        jnp.stack([*included.values()]),
    )
    x, scale = kept * (X - X.mean(axis=0))[:, :5], jnp.exp(numpyro.sample("log_scale", flat))
    width = scale * numpyro.sample("g", dist.InverseGamma(0.5, len(Y) / 2)) ** 0.5
    root = jnp.linalg.cholesky(x.T @ x + jnp.diag(1.0 - kept))
    noise = numpyro.sample("noise", dist.Normal(jnp.zeros(5)))
    slopes = width * jax.scipy.linalg.solve_triangular(root.T, noise)
    numpyro.sample("y", dist.Normal(numpyro.sample("level", flat) + x @ slopes, scale), obs=Y)


@pytest.mark.slow
def test_the_values_of_r_packages():
    """BAS 1.7.5's bas.lm(prior="JZS"), and BayesFactor 0.9.12's regressionBF(rscaleCont=1)."""
    make = lambda included: Target.from_numpyro(zellner_siow, included)
    found = jaxnc.model_space(key(0), make, list("abcde"))
    errors = found.inclusion_probabilities - np.array(
        [0.962256, 0.515068, 0.206493, 0.181976, 0.254292]
    )
    assert found.ok and np.all(abs(errors) < 4.5 * found.inclusion_stderr)
    assert found.inclusion_stderr.max() < 0.005
    rows = {"".join(np.array([*"abcde"])[x]): i for i, x in enumerate(np.asarray(found.included))}
    for terms, log_factor in {"a": 4.1965701, "ab": 3.9925737, "abcde": 0.7165361}.items():
        pair = np.array([rows[terms], rows[""]])
        assert abs(found.log_z[pair] @ np.array([1, -1]) - log_factor) < 4.5 * np.hypot(
            *found.stderr[pair]
        )


def test_a_bar_counts_the_models_and_changes_nothing(space, watched, capsys):
    found = jaxnc.model_space(key(0), make, list("abcd"))
    assert re.search(r"models:.*/16 ", capsys.readouterr().err)
    assert np.array_equal(found.log_z, space.log_z)


def test_no_array_is_kept_for_each_model(monkeypatch):
    counts = []

    def counted(*arguments, original=Recipe.follow):
        counts.append(len(jax.live_arrays()))
        return original(*arguments)

    monkeypatch.setattr(Recipe, "follow", counted)
    jaxnc.model_space(key(0), make, list("abcdef"))
    assert len(counts) > 64 and counts[63] - counts[8] < 16


def test_many_models_compile_a_few_programs():
    with compilations() as compiled:
        found = jaxnc.model_space(
            key(0), make, list("abcdefgh"), prior=lambda m: 0.5 ** sum(m.values())
        )
    masks, log_z = exact(8)
    for index, term in enumerate("abcdefgh"):
        assert_matches(
            found.inclusion(term), log_factor(masks, log_z, 0.5 ** masks.sum(axis=1), index), 0.012
        )
    assert len(compiled) < 20


@pytest.mark.parametrize(
    "spoilt",
    [Estimates(-1e17, 1.4, Flag.HEAVY_TAILS), Estimates(0.0, 0.01, 0)],
    ids=["doubted", "trusted"],
)
def test_a_first_plan_that_fails_on_a_model_does_not_spoil_the_sums(monkeypatch, spoilt):
    def sketch(self, masks, stderr, original=Together.sketch):
        found = original(self, masks, stderr)
        if not self._was_wrong:
            row = (masks == [True, True, False, False]).all(axis=1)
            with mock.patch.object(self, "_each", return_value=Estimates.joined([spoilt])):
                found.write(row, self._carefully(masks[row], np.ones(1, int)))
        return found

    monkeypatch.setattr(Together, "sketch", sketch)
    found = jaxnc.model_space(key(0), make, list("abcd"))
    assert_matches(found.inclusion("b"), log_factor(*exact(4), np.ones(16), 1), 0.012)


def test_models_that_branch_on_their_terms_are_estimated_one_by_one():
    def branching(included):
        parts = [
            x * numpyro.sample(t, dist.Normal())
            for x, t in zip(X.T, "ab", strict=False)
            if included[t]
        ]
        numpyro.sample(
            "y", dist.Normal(sum(parts) + numpyro.sample("level", dist.Normal()), 1), obs=Y
        )

    make = lambda included: Target.from_numpyro(branching, included)
    found = jaxnc.model_space(key(0), make, ["a", "b"])
    assert_matches(found.inclusion("b"), log_factor(*exact(2), np.ones(4), 1), 0.012)
    share = found.average(key(1), make).summary()["b"]["included"]
    assert share == pytest.approx(found.inclusion_probabilities[1], abs=0.003)
    with pytest.raises(ValueError, match="compiled by itself"):
        jaxnc.model_space(key(0), make, list("abcdefghijkl"))


def test_an_improper_prior_on_an_excluded_term_is_doubted():
    def model(included):
        slope = numpyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(X[:, 0] * slope * included["a"], 1), obs=Y)

    with pytest.warns(ReliabilityWarning):
        found = jaxnc.model_space(key(0), lambda x: Target.from_numpyro(model, x), ["a"])
    assert not found.ok and not found.inclusion("a").ok


@pytest.mark.quick
def test_a_doubt_counts_by_how_much_its_model_could_matter():
    masks = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], bool)
    codes = np.array([0, Flag.HEAVY_TAILS, 0, 0], np.int32)
    estimates = Estimates(np.array([-20.0, -21, 0, 0]), np.full(4, 0.01), codes)
    odds = Table(masks, np.zeros(4), estimates, np.zeros(4), np.zeros(4)).odds(np.True_, 0.01)
    assert odds.code.tolist() == [Flag.HEAVY_TAILS, 0]


@pytest.mark.parametrize("ruled", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_search_has_honest_errors_on_a_space_with_known_sums(ruled):
    """Twelve independent pairs of terms, of which some stand in for each other."""
    logs = np.random.default_rng(1).normal(size=(12, 2, 2)) * 2
    logs[:3] = [[0, 8], [8, 4]]
    terms = [f"t{i}" for i in range(24)]
    rules = Rules(terms, (lambda m: m["t22"] or not m["t23"]) if ruled else None, None)

    def estimate(masks):
        pairs = masks.reshape(-1, 12, 2).astype(int)
        values = logs[np.arange(12), pairs[..., 0], pairs[..., 1]].sum(axis=1)
        return Estimates(values, 0 * values, np.zeros(len(masks), np.int32))

    weights = np.exp(logs)
    weights[11, 0, 1] *= not ruled
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    truth = np.column_stack([weights[:, 1].sum(axis=1), weights[:, :, 1].sum(axis=1)]).ravel()
    scores = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        odds = search(rules, estimate, from_the_prior(rules, rng), 0.005, rng).odds(np.True_, 0.01)
        assert abs(special.expit(odds.logs) - truth).max() < 0.025
        scores.append((odds.logs - special.logit(truth)) / odds.stderr)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ([f"x{i}" for i in range(61)], {}, "up to 60"),
        (["a", "a"], {}, "none twice"),
        (["a", "b"], {"prior": 1.0}, "between 0 and 1"),
        (["a", "b"], {"prior": {"a": 0.5}}, "prior cannot be"),
        (["a", "b"], {"prior": lambda m: -1.0}, "logarithms"),
        (["a", "b"], {"allowed": lambda m: False}, "fewer than two"),
    ],
)
def test_bad_input(terms, options, message):
    with pytest.raises(ValueError, match=message):
        jaxnc.model_space(key(0), make, terms, **options)


def test_a_second_mode_in_the_models_without_a_term():
    """Without the group, a robust intercept may follow either half of the data."""
    y = np.repeat([0.0, 6.0], [14, 16]) + 0.3 * np.random.default_rng(0).normal(size=30)
    group = np.arange(30) >= 14

    def model(has):
        level, gap, *idle = (numpyro.sample(x, dist.Normal(0, 10)) for x in "abuvw")
        numpyro.sample("y", dist.StudentT(3.0, level + has["group"] * gap * group, 0.5), obs=y)
        numpyro.sample(
            "z",
            dist.Normal(jnp.stack([has[x] * u for x, u in zip("uvw", idle, strict=True)])),
            obs=2.0,
        )

    found = jaxnc.model_space(key(0), lambda x: Target.from_numpyro(model, x), ["group", *"uvw"])
    grid = np.arange(-3, 9, 0.02)
    halves = [stats.t.logpdf(x, 3, grid[:, None], 0.5).sum(axis=1) for x in (y[:14], y[14:])]
    prior = lambda x: stats.norm.logpdf(x, 0, 10) + np.log(0.02)
    both = (halves[0] + prior(grid))[:, None] + halves[1] + prior(grid - grid[:, None])
    exact = special.logsumexp(both) - special.logsumexp(sum(halves) + prior(grid))
    assert_matches(found.inclusion("group"), exact, 0.02)


def test_an_average_excludes_rival_terms_and_the_scales_above_them():
    def model(has):
        spread = numpyro.sample("spread", dist.HalfNormal())
        first, second = (
            numpyro.sample("first", dist.Normal(0, spread)),
            numpyro.sample("second", dist.Normal()),
        )
        numpyro.sample("y", dist.Normal(has["a"] * first + has["b"] * second), obs=1.0)

    make_target = lambda x: Target.from_numpyro(model, x)
    found = jaxnc.model_space(
        key(0), make_target, ["a", "b"], allowed=lambda x: not (x["a"] and x["b"])
    )
    average = found.average(key(1), make_target, num_draws=200)
    included = np.asarray(found.included)[average.models]
    for site, term in {"first": 0, "spread": 0, "second": 1}.items():
        assert np.array_equal(~np.isnan(average.draws[site]), included[:, term])


def test_a_black_box_gets_a_plan_too():
    def make_target(included):
        fit = lambda slopes, mask: stats.norm.logpdf(Y, slopes * mask @ X[:, :4].T).sum(axis=-1)
        mask = jnp.stack(list(included.values()))
        box = jaxnc.black_box(lambda x: fit(x[:, :4], x[:, 4:]), batched=True)
        return Target.from_prior(dist.Normal(jnp.zeros(4)), lambda x: box(jnp.append(x, mask)))

    masks = exact(4)[0]
    covariances = (np.eye(30) + X[:, :4] * m @ X[:, :4].T for m in masks)
    log_z = np.array([stats.multivariate_normal.logpdf(Y, cov=x) for x in covariances])
    with mock.patch.object(Runner, "run", autospec=True, side_effect=Runner.run) as run:
        found = jaxnc.model_space(key(0), make_target, list("abcd"))
    assert run.called
    assert_matches(found.inclusion("b"), log_factor(masks, log_z, np.ones(16), 1), 0.012)


def test_a_mesh_of_the_users_changes_nothing(space):
    with jax.set_mesh(jax.make_mesh((1,), ("chains",))):
        again = jaxnc.model_space(key(0), make, list("abcd"))
    np.testing.assert_allclose(again.inclusion_probabilities, space.inclusion_probabilities)
