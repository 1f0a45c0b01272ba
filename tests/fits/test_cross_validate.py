import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from scipy import stats
from support import key

import jaxnc
from jaxnc import Target


def hierarchy(group, y, spread):
    mean = sample("mean", dist.Normal(0, 3))
    with plate("groups", group.max() + 1):
        effects = sample("effects", dist.Normal(mean, spread))
    sample("y", dist.Normal(effects[group]).to_event(1), obs=y)


def log_density(group, y, spread, kept):
    covariance = 9 + spread**2 * (group[:, None] == group) + np.eye(len(y))
    return (
        stats.multivariate_normal.logpdf(y[kept], cov=covariance[kept][:, kept])
        if kept.any()
        else 0
    )


def case(num_groups, size, spread):
    group = np.repeat(np.arange(num_groups), size)
    rng = np.random.default_rng(0)
    y = rng.normal(size=len(group)) + spread * rng.normal(size=num_groups)[group]
    y[-size:] += 4
    return (
        Target.from_numpyro(hierarchy, group, y, spread),
        group,
        lambda kept: log_density(group, y, spread, kept),
    )


def assert_close(result, exact):
    assert result.ok and np.all(abs(result.pointwise - exact) < 4.5 * result.pointwise_stderr)
    assert abs(result.elpd - np.sum(exact)) < 4.5 * result.stderr
    assert result.pointwise_stderr.max() < 0.02


def test_groups_that_shape_the_globals_are_refitted():
    target, group, of = case(4, 5, 0.3)
    result = jaxnc.cross_validate(key(0), target, {"y": np.array(list("abcd"))[group]})
    assert_close(result, [of(group >= 0) - of(group != x) for x in range(4)])
    assert result.labels == tuple("abcd") and result.diagnostics["is_refitted"].any()


def test_the_future():
    target, group, of = case(3, 4, 1.0)
    result = jaxnc.cross_validate(key(0), target, {"y": group}, future=True)
    assert_close(result, np.diff([of(group < x) for x in range(4)]))


@pytest.fixture(scope="module")
def by_rows():
    target, group, of = case(40, 1, 0.1)
    exact = [of(group >= 0) - of(group != x) for x in group]
    return jaxnc.cross_validate(key(0), target, {"y": group}), exact


def test_ordinary_rows_are_reweighted(by_rows):
    assert_close(*by_rows)
    assert by_rows[0].diagnostics["is_refitted"].mean() < 0.2


def test_differences_frames_and_storage(by_rows):
    result, exact = by_rows
    assert result.sampling_stderr == pytest.approx(np.std(exact, ddof=1) * 40**0.5, rel=0.02)
    assert result.minus(result).sampling_stderr == 0 and len(result.to_frame()) == 40
    again = jaxnc.from_dict(json.loads(json.dumps(result.to_dict())))
    assert str(again) == str(result) and again.labels == result.labels


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore")
def test_arviz_compares_them():
    arviz = pytest.importorskip("arviz")
    y = np.array([1.0, 1, 1, 0, 1])
    model = lambda a: sample("y", dist.Bernoulli(sample("rate", dist.Beta(a, 1.0))), obs=y)
    results = {
        name: jaxnc.cross_validate(key(0), Target.from_numpyro(model, a), {"y": np.arange(5)})
        for name, a in {"low": 0.3, "high": 3.0}.items()
    }
    # ArviZ 1 rounds a difference by its sampling error.
    options = {} if arviz.__version__.startswith("0.") else {"round_to": "none"}
    table = arviz.compare({name: x.to_arviz() for name, x in results.items()}, **options)
    difference = results["high"].minus(results["low"]).elpd
    assert table.index[0] == "high" and abs(table["elpd_diff"].iloc[1]) == pytest.approx(
        difference, abs=0.06
    )


def test_discrete_latents_are_summed_out():
    y = np.array([0.3, 2.5, -0.4])

    def model():
        kind = sample("kind", dist.Bernoulli(0.5))
        sample("y", dist.Normal(2.0 * kind), obs=y)

    terms = stats.norm.pdf(y, [[0], [2]])
    exact = np.log(terms.prod(axis=1).sum() / (terms.prod(axis=1, keepdims=True) / terms).sum(0))
    assert_close(
        jaxnc.cross_validate(key(0), Target.from_numpyro(model), {"y": np.arange(3)}), exact
    )


def test_a_groups_own_latents_are_integrated_out_before_reweighting():
    target, group, of = case(30, 3, 2.0)
    result = jaxnc.cross_validate(key(0), target, {"y": group})
    assert_close(result, [of(group >= 0) - of(group != x) for x in range(30)])
    assert result.diagnostics["is_refitted"].mean() < 0.1
    assert result.num_evaluations > 2 * jaxnc.evidence(key(0), target).num_evaluations


@pytest.mark.slow
def test_many_estimates_go_to_a_batch():
    target, group, of = case(50, 3, 2.0)
    result = jaxnc.cross_validate(key(0), target, {"y": group}, future=True)
    assert_close(result, np.diff([of(group < x) for x in range(51)]))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"z": np.arange(6)}, "no site 'z'"),
        ({"y": np.arange(5)}, "one label for each"),
        ({"y": np.zeros(6)}, "only one group"),
        ({"y": [0, 1, np.nan, 1, 1, 1]}, "missing"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        jaxnc.cross_validate(key(0), case(2, 3, 1.0)[0], groups)
    with pytest.raises(TypeError, match="from_numpyro"):
        jaxnc.cross_validate(key(0), Target(jnp.sum, init=jnp.zeros(1)), groups)


def test_a_likelihood_without_a_gradient():
    y = np.array([0.3, -0.2, 0.5, 0.1])

    def model():
        start = sample("mean", dist.Normal())
        # It runs once, but reverse differentiation cannot know that.
        _, mean = jax.lax.while_loop(lambda x: x[0] < 1, lambda x: (x[0] + 1, -x[1]), (0, start))
        sample("y", dist.Normal(mean), obs=y)

    of = lambda x: stats.multivariate_normal.logpdf(x, cov=1 + np.eye(len(x)))
    result = jaxnc.cross_validate(key(0), Target.from_numpyro(model), {"y": np.arange(4)})
    assert_close(result, [of(y) - of(np.delete(y, x)) for x in range(4)])
