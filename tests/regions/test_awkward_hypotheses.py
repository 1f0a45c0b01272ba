"""Tied entries, refuted nulls, vague and cut priors, and batches."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Target
from jaxnc.auto.planner import folding
from jaxnc.targets.pinning import pin_for
from jaxnc.verbs import hypotheses

NAN = np.nan


def factor_of(model, asked, *args):
    result = jaxnc.hypotheses(
        key(0), Target.from_numpyro(model, *args), {"asked": asked, "any": None}
    )
    return result.log_bayes_factor("asked", "any")


def test_one_share_of_a_simplex_gives_the_ratio_of_savage_and_dickey():
    counts, prior = np.array([260, 420, 320]), np.array([2.0, 1, 3])
    model = lambda: sample(
        "n", dist.Multinomial(1000, sample("w", dist.Dirichlet(prior))), obs=counts
    )
    exact = stats.beta.logpdf(0.25, 262, 744) - stats.beta.logpdf(0.25, 2, 4)
    assert_matches(factor_of(model, {"w[0]": 0.25}), exact, 0.02)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("prior", "entry", "value"),
    [
        (dist.Dirichlet(np.array([1.0, 2, 3])), (1,), 0.4),
        (dist.ZeroSumNormal(1.0, (4,)), (0,), 0.8),
        (dist.LKJCholesky(3, 2.0), (2, 0), 0.5),
        (dist.LKJ(3, 2.0), (0, 2), 0.5),
    ],
)
def test_the_rest_follow_their_conditional_prior(prior, entry, value):
    held = np.full(prior.shape(), NAN)
    held[entry] = value
    draws = np.asarray(jax.jit(lambda k: prior.sample(k, (60_000,)))(key(0)))
    near = draws[abs(draws[:, *entry] - value) < 0.015]
    pinned = np.asarray(jax.jit(lambda x: pin_for("x", prior, held)(x, held))(draws[:10_000]))
    assert np.allclose(pinned[:, *entry], value) and np.all(prior.support(pinned))
    for power in 1, 2:
        errors = (near**power).std(axis=0) * 1.2 / len(near) ** 0.5
        assert np.all(
            abs(np.mean(pinned**power, 0) - np.mean(near**power, 0)) <= 4.5 * errors + 1e-3
        )


def test_an_entry_of_an_ordered_vector_is_refused_however_many_the_data():
    def model():
        prior = dist.TransformedDistribution(
            dist.Normal(jnp.zeros(2)), dist.transforms.OrderedTransform()
        )
        sample("y", dist.Normal(sample("cuts", prior), 0.01), obs=np.array([0.0, 1.0]))

    with pytest.raises(ValueError, match="ties its entries together"):
        factor_of(model, {"cuts[0]": 0.0})


@pytest.mark.parametrize("has_nuisance", [False, True])
def test_a_null_that_the_data_refute_has_a_factor_of_zero(has_nuisance):
    def model():
        sample("y", dist.Binomial(10, sample("p", dist.Beta(1, 1))), obs=9)
        if has_nuisance:
            sample("z", dist.Normal(sample("mean", dist.Normal())), obs=0.0)

    result = jaxnc.hypotheses(key(0), Target.from_numpyro(model), {"law": {"p": 1.0}, "any": None})
    assert result.ok and result.probabilities.tolist() == [0, 1]
    assert "| law | 0 | 0 | none |" in result.to_markdown() and "-inf" in str(result)
    assert jaxnc.from_dict(result.to_dict()).log_bayes_factor("law", "any").log_ratio == -np.inf


def test_a_refuted_null_of_a_likelihood_function():
    target = Target.from_prior({"p": dist.Uniform()}, lambda x: dist.Bernoulli(x["p"]).log_prob(0))
    assert jaxnc.hypotheses(key(0), target, {"law": {"p": 1.0}, "any": None}).log_z[0] == -np.inf


@pytest.mark.parametrize("family", [dist.Gamma, dist.Beta])
def test_an_order_under_vague_priors_has_half_of_the_prior(family):
    counts = np.array([12, 5])

    def model():
        rates = sample("r", family(0.001, 0.001).expand([2]))
        sample(
            "y",
            dist.Poisson(rates) if family is dist.Gamma else dist.Binomial(20, rates),
            obs=counts,
        )

    after = (counts, 1) if family is dist.Gamma else (counts, 20 - counts)
    rng = np.random.default_rng(0)
    draws = getattr(rng, family.__name__.lower())(
        *np.add(after[0], 0.001)[None], after[1], (10**6, 2)
    )
    with jax.enable_x64(False):
        result = factor_of(model, lambda x: x["r"][0] > x["r"][1])
    assert_matches(result, np.log(2 * np.mean(draws[:, 0] > draws[:, 1])), 0.02)


def test_a_factor_that_cuts_the_prior_is_part_of_it():
    def model():
        effect = sample("effect", dist.Normal())
        factor("positive", jnp.where(effect >= 0, 0.0, -jnp.inf))
        sample("y", dist.Normal(effect), obs=1.0)

    asked = {"any": None, "same": lambda x: x["effect"] > 0, "zero": {"effect": 0.0}}
    result = jaxnc.hypotheses(key(0), Target.from_numpyro(model), asked)
    after = stats.norm(0.5, 0.5**0.5)
    assert_matches(result.log_bayes_factor("same", "any"), 0.0, 0.02)
    exact = np.log(after.pdf(0) / after.sf(0) / (2 * stats.norm.pdf(0)))
    assert_matches(result.log_bayes_factor("zero", "any"), exact, 0.02)
    with pytest.raises(ValueError, match="cuts a held value off"):
        factor_of(model, {"effect": -1.0})


@pytest.mark.slow
def test_a_design_study_needs_no_null_by_hand():
    def model(y):
        effect, shift = sample("effect", dist.Normal()), sample("shift", dist.Normal())
        sample("y", dist.Normal(jnp.stack([effect, shift]), 0.5), obs=y)

    asked = {"any": None, "none": {"effect": 0.0}, "positive": lambda x: x["effect"] > 0}

    def study(k):
        y = jax.random.normal(jax.random.fold_in(k, 1), (2,))
        method = jaxnc.Auto(target_stderr=0.02)
        return y[0], jaxnc.hypotheses(k, Target.from_numpyro(model, y), asked, method=method)

    y, results = jaxnc.replicate(key(0), study, 200)
    after = stats.norm(0.8 * y, 0.2**0.5)
    exact = {"none": after.logpdf(0) - stats.norm.logpdf(0), "positive": after.logsf(0) + np.log(2)}
    for name, values in exact.items():
        ratios = results.log_bayes_factor(name, "any")
        assert_matches(ratios, values, 0.2)
        assert 0.4 < np.std((ratios.log_ratio - values) / ratios.stderr) < 1.25
    assert special.softmax(results.log_z, axis=1) == pytest.approx(results.probabilities)


def test_a_null_that_frees_many_effects_is_not_misled_by_the_whole_posterior():
    y = 1.8 * np.random.default_rng(0).normal(size=25)

    def model():
        scale = sample("scale", dist.HalfNormal(2.0))
        sample("y", dist.Normal(scale * sample("effects", dist.Normal().expand([25]))), obs=y)

    result = jaxnc.hypotheses(
        key(0), Target.from_numpyro(model), {"none": {"scale": 0.0}, "any": None}
    )
    assert result.ok and abs(result.log_z[0] - stats.norm.logpdf(y).sum()) < 0.04
    assert result.log_bayes_factor("none", "any").num_evaluations < 300_000


@pytest.mark.slow
def test_some_members_of_a_batch_refute_a_null():
    def model(y):
        sample("y", dist.Binomial(3, sample("p", dist.Beta(1, 1))), obs=y)
        sample("z", dist.Normal(sample("mean", dist.Normal())), obs=0.0)

    def study(k):
        y = 2 + jax.random.bernoulli(k)
        return y, jaxnc.hypotheses(
            k, Target.from_numpyro(model, y), {"law": {"p": 1.0}, "any": None}
        )

    y, results = jaxnc.replicate(key(0), study, 20)
    assert results.ok.all() and 0 < np.sum(y == 3) < 20
    np.testing.assert_allclose(results.probabilities[:, 0], np.where(y == 3, 0.8, 0), atol=0.01)


def test_a_null_starts_from_the_whole_posterior_under_a_bar(monkeypatch, capsys, watched):
    def model():
        sample("y", dist.Normal(sample("a", dist.Normal()) + sample("b", dist.Normal(7))), obs=7.0)

    starts = []

    def recorded(*arguments, original=hypotheses.run_planner):
        starts.append(arguments[-1].rows)
        return original(*arguments)

    monkeypatch.setattr(hypotheses, "run_planner", recorded)
    assert_matches(factor_of(model, {"a": 0.0}), np.log(1.5) / 2, 0.02)
    assert starts[0].mean() == pytest.approx(7, abs=0.3)
    assert "hypotheses:" in capsys.readouterr().err


@pytest.mark.slow
def test_a_null_that_leaves_more_copies_than_a_float_can_count(monkeypatch):
    # Whether a run folds the idle effects is a matter of chance, so this one is told to.
    monkeypatch.setattr(folding, "_is_covered", lambda *_: False)
    y = np.random.default_rng(0).normal(size=175)

    def model():
        mean = sample("mean", dist.Normal())
        scale = sample("scale", dist.HalfNormal())
        effects = scale * sample("effects", dist.Normal().expand(y.shape))
        sample("y", dist.Normal(mean + effects), obs=y)

    scales = np.linspace(0, 2, 201)
    variances = 1 + scales**2
    information = 1 + len(y) / variances
    squares = y @ y / variances - (y.sum() / variances) ** 2 / information
    logs = -(squares + len(y) * np.log(variances) + np.log(information)) / 2
    exact = -np.log(np.trapezoid(np.exp(logs - logs[0]) * stats.halfnorm.pdf(scales), scales))
    assert_matches(factor_of(model, {"scale": 0.0}), exact, 0.05)
