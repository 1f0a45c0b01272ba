"""A density is zero beyond its support, however NumPyro's validation is set."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import integrate, special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Target
from jaxnc.targets.bounds import bounded

pytestmark = pytest.mark.quick
Y = np.array([1.0, 2.0])
UNDER_A_TOP = np.log(integrate.quad(lambda x: stats.lognorm.pdf(x, 1) / x**2, 2, np.inf)[0])


@pytest.fixture(autouse=True)
def _without_validation():
    with numpyro.validation_enabled(False):
        yield


def shifted(by=1.0):
    return dist.TransformedDistribution(dist.Exponential(), dist.transforms.AffineTransform(by, 1))


def at_a_site():
    sample("y", dist.Uniform(0, sample("top", dist.LogNormal())).expand([2]).to_event(1), obs=Y)


def in_a_factor():
    numpyro.factor("y", dist.Uniform(0, sample("top", dist.LogNormal())).log_prob(Y).sum())


def in_a_scan():
    step = lambda top, y: (top, sample("y", dist.Uniform(0, top), obs=y))
    scan(step, sample("top", dist.LogNormal()), Y)


def beside_a_discrete_site():
    pytest.importorskip("funsor")
    sample("idle", dist.Bernoulli(0.3))
    at_a_site()


def with_padding_beyond_the_bounds():
    top = sample("top", dist.LogNormal())
    sample("y", dist.Uniform(0, top).mask(np.arange(3) < 2), obs=np.append(Y, -1.0))


@pytest.mark.parametrize(
    "model",
    [at_a_site, in_a_factor, in_a_scan, beside_a_discrete_site, with_padding_beyond_the_bounds],
)
def test_data_bound_a_parameter(model):
    target = Target.from_numpyro(model)
    assert target.log_density({"top": 1.5}) == -np.inf
    assert_matches(jaxnc.evidence(key(0), target), UNDER_A_TOP, 0.011)


def test_one_distribution_may_switch_validation_off():
    def likelihood(top):
        return dist.Uniform(0, top, validate_args=False).log_prob(Y).sum()

    with numpyro.validation_enabled(True):
        result = jaxnc.evidence(key(0), Target.from_prior(dist.LogNormal(), likelihood))
    assert_matches(result, UNDER_A_TOP, 0.011)


def test_a_shifted_prior_that_was_built_beforehand():
    prior = shifted()
    exact = np.log(integrate.quad(lambda x: np.exp(1 - x) * stats.norm.pdf(x), 1, 30)[0])
    model = lambda: sample("y", dist.Normal(sample("x", prior)), obs=0.0)
    for target in Target.from_numpyro(model), Target.from_prior(prior, dist.Normal().log_prob):
        assert_matches(jaxnc.evidence(key(0), target), exact, 0.011)


def test_what_only_validation_refuses_still_works():
    def model():
        rate = sample("rate", dist.Exponential())
        sample("fraction", dist.Poisson(rate), obs=2.5)
        sample("masked", dist.Normal(0, np.array([1.0, -1.0])).mask(np.arange(2) < 1), obs=0 * Y)
        sample("angle", dist.VonMises(0.0, 1.0), obs=5.0)

    exact = -3.5 * np.log(2) + stats.norm.logpdf(0) + np.cos(5) - np.log(2 * np.pi * special.i0(1))
    assert_matches(jaxnc.evidence(key(0), Target.from_numpyro(model)), exact, 0.011)
    assert not dist.distribution.COERCIONS


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize(
    "make",
    [
        lambda: shifted(0.5),
        lambda: dist.Pareto(1.5, 2.0),
        lambda: dist.HalfCauchy(),
        lambda: dist.Bernoulli(logits=0.3),
        lambda: dist.DiscreteUniform(0, 2),
        lambda: dist.TruncatedNormal(low=-0.5, high=2.5),
        lambda: dist.FoldedDistribution(dist.Uniform(-1.5, 2.5)),
        lambda: dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.3, 0.7])), dist.Exponential(jnp.array([1.0, 2.0]))
        ),
    ],
)
def test_the_density_is_that_of_validation(make):
    """Off the bounds themselves, which validation may leave out."""
    values = jnp.array([-3.0, -1.0, 1.0, 2.0, 3.0])
    found = bounded(make()).log_prob(values)
    with numpyro.validation_enabled(True):
        np.testing.assert_allclose(found, make().log_prob(values))
    assert np.isinf(found).any() and np.isfinite(found).any()
