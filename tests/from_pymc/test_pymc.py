"""These need PyMC, which has an environment of its own: `make test-pymc`."""

import jax
import jax.numpy as jnp
import manual
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Flag, Target
from jaxnc.draws.reading import read_draws

pm = pytest.importorskip("pymc")
Y = np.array([1.2, 2.4, 1.3, 0.0, 1.8, -0.4])
OPTIONS = {
    "draws": 1000,
    "tune": 500,
    "chains": 2,
    "cores": 1,
    "random_seed": 0,
    "progressbar": False,
}


def test_one_model_written_three_ways_has_one_evidence():
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 3, 2)
        data = pm.Data("data", Y)
        pm.Normal("y", pm.Normal("mean", 0, variance**0.5), variance**0.5, observed=data)
        draws = pm.sample(**OPTIONS)

    def in_numpyro():
        sd = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0)) ** 0.5
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, sd)), sd), obs=Y)

    def plain(x):
        fit = dist.Normal(x["mean"], x["variance"] ** 0.5).log_prob(jnp.append(Y, 0.0)).sum()
        return fit + dist.InverseGamma(3.0, 2.0).log_prob(x["variance"])

    supports = {"mean": dist.constraints.real, "variance": dist.constraints.positive}
    exact = stats.multivariate_t(shape=2 / 3 * (np.eye(6) + 1), df=6).logpdf
    target = Target.from_pymc(model)
    for each in (target, Target.from_numpyro(in_numpyro), Target(plain, support=supports)):
        assert_matches(jaxnc.evidence(key(0), each, draws), exact(Y), 0.01)
    pm.set_data({"data": Y + 1}, model)
    assert_matches(jaxnc.evidence(key(1), target), exact(Y + 1), 0.01)
    assert_matches(
        jaxnc.evidence(key(2), target, method=jaxnc.PriorMonteCarlo()), exact(Y + 1), 0.03
    )


def test_bounds_simplexes_potentials_and_imputed_data():
    counts = np.array([3, 1, 6])
    with pm.Model() as model, pytest.warns(Warning, match="imputed"):
        pm.Binomial("k", 10, pm.Uniform("rate"), observed=2)
        pm.Multinomial("counts", 10, pm.Dirichlet("shares", np.ones(3)), observed=counts)
        pm.Potential("tilt", -pm.Exponential("wait", 1.0))
        pm.Normal("y", pm.Normal("mean"), 1, observed=np.append(Y, np.nan))
        draws = pm.sample(**OPTIONS)
    exact = -np.log(11 * 66 * 2) + stats.multivariate_normal(cov=np.eye(6) + 1).logpdf(Y)
    assert_matches(jaxnc.evidence(key(3), Target.from_pymc(model), draws), exact, 0.01)


@pytest.mark.filterwarnings("ignore:(?s).*The draws miss:jaxnc.ReliabilityWarning")
def test_an_ordered_prior_has_its_constant():
    with pm.Model() as model:
        x = pm.Normal(
            "x", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1]
        )
        pm.Normal("y", x.sum(), 1, observed=1.5)
        draws = pm.sample(**OPTIONS)
    target, exact = Target.from_pymc(model), stats.norm.logpdf(1.5, 0, 2)
    assert_matches(jaxnc.evidence(key(4), target, draws), exact, 0.01)
    assert_matches(jaxnc.evidence(key(4), target, method=jaxnc.PriorMonteCarlo()), exact, 0.01)


@pytest.mark.filterwarnings("ignore:(?s).*The draws miss:jaxnc.ReliabilityWarning")
def test_an_lkj_prior_has_its_constant():
    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 12)
    with pm.Model() as model:
        _, correlations, _ = pm.LKJCholeskyCov(
            "root", n=2, eta=2.0, sd_dist=pm.Exponential.dist(1.0)
        )
        pm.Normal("y", correlations[0, 1] * rows[:, 0], 0.8, observed=rows[:, 1])
        draws = pm.sample(**OPTIONS)
    grid = np.linspace(-1, 1, 2001)[1:-1]
    logs = stats.norm.logpdf(rows[:, 1], grid[:, None] * rows[:, 0], 0.8).sum(axis=1)
    exact = special.logsumexp(logs + np.log(0.75 * (1 - grid**2) * 1e-3))
    assert_matches(jaxnc.evidence(key(5), Target.from_pymc(model), draws), exact, 0.01)


RING = np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)
ORDERED = pm.distributions.transforms.ordered
PRIORS = {
    "correlations": lambda: pm.LKJCorr("x", n=3, eta=2.0),
    "covariances": lambda: pm.LKJCholeskyCov("x", n=3, eta=1.5, sd_dist=pm.LogNormal.dist(0, 0.3)),
    "angle": lambda: pm.VonMises("x", 0.5, 2.0),
    "spatial": lambda: pm.CAR("x", np.zeros(6), RING, alpha=pm.Beta("alpha", 5, 5), tau=2.0),
    "unlike, ordered": lambda: pm.Normal("x", [0, 1], transform=ORDERED, initval=[0, 1]),
    "positive, ordered": lambda: pm.Gamma("x", 3, 1, shape=2, transform=ORDERED, initval=[2, 4]),
    "cut": lambda: pm.Normal("x", transform=pm.distributions.transforms.log, initval=1),
    "zero sum": lambda: pm.ZeroSumNormal("x", shape=4),
    "truncated": lambda: pm.TruncatedNormal("x", 0, 1, lower=pm.Normal("low", 0, 0.3), upper=3),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_integrates_to_one(name):
    with pm.Model() as model:
        PRIORS[name]()
    result = jaxnc.evidence(key(6), Target.from_pymc(model))
    assert_matches(result, 0.0, 0.011)
    assert Flag.CONDITIONAL not in result.status


def test_improper_censored_and_cut_priors_are_named():
    def run(prior):
        with pm.Model() as model:
            pm.Normal("y", prior(), 1, observed=[0.5, 1.5])
        return jaxnc.evidence(key(7), Target.from_pymc(model))

    flat = run(lambda: pm.Flat("x", shape=2))
    assert Flag.CONDITIONAL in flat.status and "'x'" in flat.notes[0]
    with pytest.warns(jaxnc.ReliabilityWarning, match="'x' has mass on single points"):
        run(lambda: pm.Censored("x", pm.Normal.dist(), -1, 1))
    cut = run(
        lambda: (x := pm.Normal("x"), pm.Potential("sign", pm.math.switch(x > 0, 0, -np.inf)))[0]
    )
    assert "'sign' is −∞ on part of the prior" in cut.notes[0]


def test_an_imputed_vector_has_no_prior_to_start_from():
    cov = np.array([[1, 0.5], [0.5, 1]])
    with pm.Model() as model, pytest.warns(Warning, match="imputed"):
        pm.MvNormal("y", pm.Normal("mean", shape=2), cov, observed=np.array([0.7, np.nan]))
    target = Target.from_pymc(model)
    assert_matches(jaxnc.evidence(key(0), target), stats.norm.logpdf(0.7, 0, 2**0.5), 0.01)
    with pytest.raises(ValueError, match="prior"):
        jaxnc.evidence(key(0), target, method=jaxnc.PriorMonteCarlo())


def test_named_dimensions_no_parameters_and_no_new_devices():
    import pymc.dims as pmd

    with pm.Model(coords={"g": ["b", "a"]}) as model:
        rate = pmd.HalfNormal("unused", 1)
        observed = pmd.as_xtensor(Y[:2], dims=("g",))
        pmd.Normal("y", pmd.Normal("x", 0, 1, dims="g") + 0 * rate, 1, observed=observed, dims="g")
    exact = stats.norm.logpdf(Y[:2], 0, 2**0.5).sum()
    assert_matches(jaxnc.evidence(key(0), Target.from_pymc(model)), exact, 0.011)
    with pm.Model() as null:
        pm.Normal("y", 0, 2**0.5, observed=Y[:2])
    assert_matches(jaxnc.evidence(key(0), Target.from_pymc(null)), exact, 1e-6)
    assert jax.device_count() < 100


def test_draws_are_matched_by_label_and_not_by_position():
    pandas, xarray = pytest.importorskip("pandas"), pytest.importorskip("xarray")
    means, coords = np.arange(4.0).reshape(2, 2), {"g": ["b", "a"], "year": [2001, 1999]}
    with pm.Model(coords=coords) as model:
        pm.Normal("x", 5 * means, dims=("g", "year"))
    values = 5 * means + np.random.default_rng(0).normal(size=(1, 1000, 2, 2))
    data = xarray.Dataset({"x": (("chain", "draw", "g", "year"), values)}, coords)
    data = data.sortby(["g", "year"]).transpose(..., "year", "g")
    columns = {f"x[{g}, {y}]": data.x.sel(g=g, year=y)[0] for g in "ab" for y in (1999, 2001)}
    for draws in data, pandas.DataFrame(columns):
        result = jaxnc.evidence(key(0), Target.from_pymc(model), draws, method=jaxnc.WarpII())
        assert_matches(result, 0.0, 0.02)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("k ~ x + c + (1|g)", {"family": "categorical"}),
        ("y ~ x + (c|g)", {}),
        ("y ~ x + (c|g)", {"noncentered": False}),
    ],
)
def test_what_bambi_does_to_its_draws_is_undone(formula, options):
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    levels = {x: rng.choice(list(y), 60) for x, y in {"k": "abc", "c": "uvw", "g": "pq"}.items()}
    table = pandas.DataFrame(levels | {"y": rng.normal(size=60), "x": 3 + rng.normal(size=60)})
    model = bambi.Model(formula, table, **options)
    if not options:
        model.set_alias({"Intercept": "a", "x": "b", "c|g": "cg", "sigma": "s"})
    model.build()
    fit = pm.sample_prior_predictive(60, model.backend.model, random_seed=0)
    fit.add_groups(posterior=fit.prior.copy())
    sampled = {x.name: fit.posterior[x.name].to_numpy()[0] for x in model.backend.model.free_RVs}
    reported = model.backend._clean_results(fit, omit_offsets=True, include_response_params=False)
    found = read_draws(Target.from_pymc(model).model.current(), reported, 1).draws
    for name, values in sampled.items():
        np.testing.assert_allclose(found[name], values, atol=1e-9, err_msg=name)


def test_what_has_no_evidence_or_no_jax_form_is_refused():
    import pytensor.tensor as pt
    from pytensor.graph import Op

    class Opaque(Op):
        itypes, otypes = [pt.dscalar], [pt.dscalar]

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0]

    def refused(build, message):
        with pm.Model() as model:
            build(pm.Normal("x"))
        with pytest.raises(ValueError, match=message):
            jaxnc.evidence(key(8), Target.from_pymc(model))

    refused(lambda x: pm.Bernoulli("z", 0.5), "discrete")
    refused(
        lambda x: pm.Normal("y", x, observed=pm.Minibatch(Y, batch_size=2), total_size=6),
        "minibatches",
    )
    refused(lambda x: pm.Normal("y", Opaque()(x), observed=Y), "no JAX form")


def test_a_bambi_model_with_group_effects_from_its_own_draws_and_from_none():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng, group = np.random.default_rng(1), np.repeat(np.arange(30), 4)
    x = 3 + rng.normal(size=120)
    y = 0.5 * x + 0.8 * rng.normal(size=30)[group] + rng.normal(size=120)
    normal = lambda sigma: bambi.Prior("Normal", mu=0, sigma=sigma)
    priors = {
        "Intercept": normal(2),
        "x": normal(1),
        "1|g": normal(bambi.Prior("HalfNormal", sigma=1)),
        "sigma": 1.0,
    }
    model = bambi.Model(
        "y ~ x + (1|g)", pandas.DataFrame({"y": y, "x": x, "g": group.astype(str)}), priors=priors
    )
    draws, scales = model.fit(**OPTIONS), np.linspace(0.005, 2.5, 250)
    fixed, same = np.eye(120) + 4 + np.outer(x - x.mean(), x - x.mean()), group[:, None] == group
    logs = [stats.multivariate_normal(cov=fixed + s**2 * same).logpdf(y) for s in scales]
    exact = special.logsumexp(logs + stats.halfnorm.logpdf(scales)) + np.log(scales[1] - scales[0])
    target = Target.from_pymc(model)
    result, alone = jaxnc.evidence(key(9), target, draws), jaxnc.evidence(key(9), target)
    assert_matches(jax.tree.map(np.asarray, result), exact, 0.02)
    assert_matches(alone, exact, 0.02)
    assert alone.method.endswith("latents")


def test_the_guide_shows_what_its_code_prints():
    manual.check(manual.ROOT / "docs/guides/pymc.md")


def test_hypotheses_about_entries_deterministics_and_a_scale_of_zero():
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        theta = pm.Normal("theta", pm.Normal("mu"), tau, shape=6)
        pm.Deterministic("gap", theta[1] - theta[0])
        pm.Normal("y", theta, 1, observed=Y)
    scales, weights = stats.halfnorm.ppf((np.arange(400) + 0.5) / 400), np.full(400, 1 / 400)

    def log_z(tau, free=1.0):
        cov = np.eye(6) + (tau**2 * np.eye(6) + 1) * np.outer(free, free)
        return stats.multivariate_normal.logpdf(Y, cov=cov)

    shrunk = scales**2 / (1 + scales**2)
    rising = 2 * stats.norm.cdf((Y[1] - Y[0]) * (shrunk / 2) ** 0.5)
    exact = [
        log_z(0.0),
        special.logsumexp([log_z(x, np.arange(6) != 3) for x in scales], b=weights),
        special.logsumexp([log_z(x) for x in scales], b=weights * rising),
    ]
    asked = {"pooled": {"tau": 0.0}, "fourth": {"theta[3]": 0.0}, "rising": lambda x: x["gap"] > 0}
    result = jaxnc.hypotheses(key(0), Target.from_pymc(model), asked)
    assert result.ok and np.all(abs(result.log_z - np.array(exact)) < 4.5 * result.stderr)


def test_a_model_space_and_its_averaged_draws():
    columns = {"trend": np.linspace(-1, 1, 6), "step": np.arange(6) % 2 - 0.5}

    def make(included):
        with pm.Model() as model:
            terms = [x * pm.Normal(name) for name, x in columns.items() if included[name]]
            pm.Normal("y", pm.Normal("level") + sum(terms), 1, observed=Y)
        return Target.from_pymc(model)

    masks, x = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.column_stack([*columns.values()])
    log_z = [stats.multivariate_normal.logpdf(Y, cov=np.eye(6) + 1 + x * m @ x.T) for m in masks]
    exact, space = special.softmax(log_z) @ masks, jaxnc.model_space(key(0), make, [*columns])
    for term, probability in zip(columns, exact, strict=True):
        assert_matches(space.inclusion(term), special.logit(probability), 0.012)
    share = space.average(key(1), make).summary()["trend"]["included"]
    assert share == pytest.approx(exact[0], abs=0.01)


def test_scales_of_an_lkj_factor_whose_prior_is_not_positive():
    with pm.Model() as model:
        pm.LKJCholeskyCov("root", n=2, eta=2.0, sd_dist=pm.Normal.dist(0, 1, shape=2))
    assert_matches(jaxnc.evidence(key(0), jaxnc.Target.from_pymc(model)), 0.0, 0.012)


def test_leaving_groups_out_and_drawing_deterministics():
    group, y = np.repeat(np.arange(3), 2), np.array([0.1, 0.5, 2.0, 2.4, -3.0, -2.0])
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean"), 2, shape=3)
        pm.Deterministic("gap", effects[1] - effects[0])
        pm.Normal("y", effects[group], observed=y)
    target = jaxnc.Target.from_pymc(model)
    covariance = 1 + 4 * (group[:, None] == group) + np.eye(6)
    of = lambda kept: stats.multivariate_normal.logpdf(y[kept], cov=covariance[kept][:, kept])
    result = jaxnc.cross_validate(key(0), target, {"y": group})
    exact = [of(group >= 0) - of(group != x) for x in range(3)]
    assert result.ok and np.all(abs(result.pointwise - exact) < 4.5 * result.pointwise_stderr)
    draws = jaxnc.sample(key(0), target, num_draws=100).draws
    assert np.allclose(draws["gap"], draws["effects"][:, 1] - draws["effects"][:, 0])


def test_one_share_of_a_simplex_is_refused():
    with pm.Model() as model:
        pm.Multinomial("n", 900, pm.Dirichlet("w", np.ones(3)), observed=[300, 300, 300])
    with pytest.raises(ValueError, match="ties its entries together"):
        jaxnc.hypotheses(key(0), jaxnc.Target.from_pymc(model), {"a": {"w[0]": 0.33}, "b": None})
