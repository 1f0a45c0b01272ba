import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats
from support import assert_matches, compilations, key

import jaxnc
from jaxnc import Flag, Target, problems

METHOD = jaxnc.WarpIII()


def prior_draws(model, *args, count=3000):
    return jax.jit(lambda k: Predictive(model, num_samples=count)(k, *args))(key(0))


def fixed_supports():
    numpyro.sample("positive", dist.Gamma(2.0, 3.0))
    numpyro.sample("interval", dist.Uniform(-2.0, 5.0))
    numpyro.sample("simplex", dist.Dirichlet(jnp.array([2.0, 3.0, 4.0])))
    ordered = dist.transforms.OrderedTransform()
    numpyro.sample(
        "ordered", dist.TransformedDistribution(dist.Normal(jnp.zeros(3)).to_event(1), ordered)
    )
    numpyro.sample("zero_sum", dist.ZeroSumNormal(1.0, (3,)))


def matrix_supports():
    numpyro.sample("cholesky", dist.LKJCholesky(3, 2.0))
    numpyro.sample("correlation", dist.LKJ(2, 2.0))


def dependent_support():
    top = numpyro.sample("top", dist.Gamma(8.0, 2.0))
    numpyro.deterministic("twice", 2 * top)
    numpyro.sample("below", dist.Uniform(jnp.zeros(2), top).to_event(1))


def random_walk():
    step = lambda x, _: (numpyro.sample("x", dist.LogNormal(0.5 * jnp.log(x))), None)
    scan(step, 1.0, None, length=3)


@pytest.mark.parametrize(
    "model",
    [
        fixed_supports,
        pytest.param(matrix_supports, marks=pytest.mark.slow),
        dependent_support,
        random_walk,
    ],
)
def test_a_model_without_data_has_log_z_zero(model):
    result = jaxnc.evidence(key(1), Target.from_numpyro(model), prior_draws(model), method=METHOD)
    assert_matches(result, 0.0, 0.03)


def test_draws_constrained_with_a_stale_bound_are_flagged():
    draws = prior_draws(dependent_support)
    draws["below"] = draws["below"] / draws["top"][:, None] * draws["top"].min()
    with pytest.warns(jaxnc.ReliabilityWarning):
        result = jaxnc.evidence(
            key(1), Target.from_numpyro(dependent_support), draws, method=METHOD
        )
    assert Flag.DRAWS_MISMATCH in result.status


def test_simplex_draws_saved_to_six_digits_are_accepted():
    draws = jax.tree.map(lambda x: np.round(np.asarray(x), 6), prior_draws(fixed_supports))
    assert_matches(
        jaxnc.evidence(key(1), Target.from_numpyro(fixed_supports), draws, method=METHOD), 0.0, 0.03
    )


def test_draws_on_a_bound():
    target, draws = Target.from_numpyro(matrix_supports), prior_draws(matrix_supports)
    on_bound = lambda count: draws | {"correlation": draws["correlation"].at[:count].set(1.0)}
    result = jaxnc.evidence(key(1), target, on_bound(3), method=METHOD)
    assert_matches(result, 0.0, 0.03)
    assert result.diagnostics["num_moved"] == 3 and Flag.DRAWS_MOVED in result.status
    with pytest.raises(ValueError, match="300 of the 3000 draws of 'correlation' lie on a bound"):
        jaxnc.evidence(key(1), target, on_bound(300), method=METHOD)
    stuck = draws | {
        "correlation": draws["correlation"].at[:].set(draws["correlation"][9]).at[0].set(1.0)
    }
    with pytest.raises(ValueError, match="'correlation' is the same in all"):
        jaxnc.evidence(key(1), target, stuck, method=METHOD)


def test_bad_draws_name_their_site():
    target, draws = Target.from_numpyro(fixed_supports), prior_draws(fixed_supports)
    cases = {
        "lack the latent site 'simplex'": {k: v for k, v in draws.items() if k != "simplex"},
        "'positive' lie outside": draws | {"positive": draws["positive"].at[5].set(-0.1)},
        "'simplex' lie outside": draws | {"simplex": draws["simplex"] * 1.01},
        "'interval' are not finite": draws | {"interval": draws["interval"].at[5].set(jnp.nan)},
        "'ordered' have shape": draws | {"ordered": draws["ordered"][:, :2]},
        "'positive' is the same in all": draws | {"positive": jnp.ones(3000)},
        "at least 48 are needed": jax.tree.map(lambda x: x[:20], draws),
    }
    for message, bad in cases.items():
        with pytest.raises(ValueError, match=message):
            jaxnc.evidence(key(1), target, bad, method=METHOD)


def two_groups(y):
    shift = numpyro.sample("shift", dist.Normal())
    with numpyro.plate("rows", len(y)):
        group = numpyro.sample("group", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(shift + 2.0 * group), obs=y)


def test_discrete_sites_are_summed_out():
    y, grid = np.array([0.3, 2.5, -0.4, 1.9]), np.linspace(-6, 6, 20001)
    mixed = 0.7 * stats.norm.pdf(y, grid[:, None]) + 0.3 * stats.norm.pdf(y, grid[:, None] + 2)
    logs = np.log(mixed).sum(axis=1) + stats.norm.logpdf(grid)
    draws = {"shift": np.random.default_rng(0).choice(grid, 3000, p=special.softmax(logs))}
    result = jaxnc.evidence(key(1), Target.from_numpyro(two_groups, y), draws, method=METHOD)
    assert_matches(result, special.logsumexp(logs) + math.log(grid[1] - grid[0]), 0.01)


def test_mcmc_and_arviz_bring_their_chains_and_improper_priors_are_reported():
    import arviz

    problem = problems.sleep("none")
    mcmc = MCMC(
        NUTS(problem.facts["model"]),
        num_warmup=300,
        num_samples=1000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(key(0), *problem.facts["args"])
    result = jaxnc.evidence(key(1), problem.target, mcmc, method=METHOD)
    assert_matches(result, -20.809266, 0.01)
    assert Flag.CONDITIONAL in result.status and "'variance' is improper" in str(result)
    for draws, chains in ((mcmc.get_samples(), 2), (arviz.from_numpyro(mcmc), 1)):
        same = jaxnc.evidence(key(1), problem.target, draws, method=METHOD, num_chains=chains)
        assert same.log_z == result.log_z and same.stderr == result.stderr
    with pytest.raises(ValueError, match="hold 2 chains"):
        jaxnc.evidence(key(1), problem.target, mcmc, num_chains=4)


def normal_mean(y, scale):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), scale), obs=y)


def test_new_data_of_the_same_shape_compile_nothing():
    def run(y, scale):
        precision = 1 + len(y) / scale**2
        draws = {
            "mean": np.random.default_rng(0).normal(
                y.sum() / scale**2 / precision, precision**-0.5, 1000
            )
        }
        result = jaxnc.evidence(run_key, Target.from_numpyro(normal_mean, y, scale=scale), draws)
        return result, stats.multivariate_normal.logpdf(y, cov=1 + scale**2 * np.eye(len(y)))

    run_key = key(1)
    with compilations() as first:
        run(np.array([0.5, 1.0, 2.0]), 1.0)
    with compilations() as second:
        outcome = run(np.array([-3.0, 0.2, 4.0]), 2.5)
    assert first and not second
    assert_matches(*outcome, 0.01)


def test_a_model_may_read_the_values_of_its_arguments():
    def model(groups):
        numpyro.sample("effects", dist.Normal().expand([len(np.unique(groups))]))

    assert Target.from_numpyro(model, np.array([0, 1, 1])).model.example()["effects"].shape == (2,)
    assert Target.from_numpyro(model, np.array([0, 1, 2])).model.example()["effects"].shape == (3,)


def test_factors_belong_to_the_likelihood_and_jacobians_to_the_prior():
    def model():
        numpyro.factor("bonus", 3.0 * numpyro.sample("rate", dist.Exponential()))

    log_prior, log_likelihood = (
        Target.from_numpyro(model).density().parts(jnp.log(jnp.array([2.0])))
    )
    np.testing.assert_allclose([log_prior, log_likelihood], [-2 + math.log(2), 6.0])


def test_models_without_an_evidence_are_refused():
    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=3):
            numpyro.sample("x", dist.Normal())

    circular = numpyro.handlers.reparam(
        lambda: numpyro.sample("angle", dist.VonMises(0.0, 1.0)), {"angle": CircularReparam()}
    )
    counts = lambda: numpyro.sample("count", dist.Poisson(2.0))
    for model, message in (
        (subsampled, "subsampled"),
        (circular, "CircularReparam"),
        (counts, "'count' has no finite"),
    ):
        with pytest.raises(ValueError, match=message):
            Target.from_numpyro(model)


def test_param_sites_and_masked_priors_make_the_value_conditional():
    def model():
        scale = numpyro.param("scale", 1.0, constraint=constraints.positive)
        x = numpyro.sample("x", dist.Normal().mask(False))
        numpyro.sample("y", dist.Normal(x, scale), obs=0.0)

    notes = " ".join(Target.from_numpyro(model).density().model.traits.notes)
    assert "'scale'" in notes and "'x'" in notes


def test_cells_that_obs_mask_leaves_unused_add_nothing_even_if_the_mask_is_traced():
    y, seen = np.array([0.4, 9.0, -1.2]), np.array([True, False, True])
    rng = np.random.default_rng(0)
    mean = rng.normal(-0.8 / 3, 3**-0.5, 2000)
    # A sampler drifts without bound in the unused cells.
    drift = np.cumsum(rng.normal(size=(2000, 3)), axis=0) * 1e6
    filled = np.where(seen, drift, rng.normal(mean)[:, None])

    def model(seen):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", 3):
            numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=seen)

    def run(seen):
        draws = {"mean": mean, "y_unobserved": filled}
        return jaxnc.evidence(key(0), Target.from_numpyro(model, seen), draws, method=METHOD)

    exact = stats.multivariate_normal.logpdf(y[seen], cov=1 + np.eye(2))
    assert_matches(run(seen), exact, 0.01)
    assert_matches(jax.jit(run)(seen), exact, 0.01)


def test_a_multivariate_normal_is_traced_without_compiling_and_still_checks_known_arguments():
    def model(sign):
        width = numpyro.sample("width", dist.LogNormal())
        prior = dist.MultivariateNormal(np.zeros(7), scale_tril=sign * np.eye(7))
        mean = numpyro.sample("mean", prior)
        numpyro.sample("y", dist.MultivariateNormal(mean, width * np.eye(7)), obs=np.ones(7))

    with numpyro.validation_enabled(), compilations() as compiled:
        Target.from_numpyro(model, 1)
    assert not compiled
    with numpyro.validation_enabled(), pytest.raises(ValueError, match="scale_tril"):
        Target.from_numpyro(model, -1)
