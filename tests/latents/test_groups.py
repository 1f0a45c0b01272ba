"""Independent groups, against evidences by Gauss-Hermite quadrature."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import sparse, special, stats
from support import assert_matches, key

import jaxnc
from jaxnc import Auto, Target
from jaxnc.auto.latents.groups import Groups, IrregularGroups, find_blocks
from jaxnc.auto.machines import OnHost
from jaxnc.core.evaluator import Evaluator

NUM_GROUPS = 10
NUM_ROWS = 50
AUTO = Auto(target_stderr=0.03)


def counts(group, x, y, centred=False):
    """Each group has a slope for each column."""
    scale = sample("scale", dist.HalfNormal())
    spread = scale if centred else 1.0
    effects = sample("effects", dist.Normal(0, spread).expand([NUM_GROUPS, x.shape[1]]))
    sample("y", dist.Poisson(jnp.exp(scale / spread * (effects[group] * x).sum(axis=1))), obs=y)


def data_set(seed, size):
    """The last group has no rows."""
    rng = np.random.default_rng(seed)
    group = rng.integers(NUM_GROUPS - 1, size=NUM_ROWS)
    x = np.column_stack([np.ones(NUM_ROWS), rng.uniform(-1, 1, (NUM_ROWS, size - 1))])
    effects = 0.6 * rng.normal(size=(NUM_GROUPS, size))
    return group, x, rng.poisson(np.exp((effects[group] * x).sum(axis=1)))


def log_likelihood(group, x, y, scale):
    size = x.shape[1]
    nodes, weights = special.roots_hermitenorm({1: 200, 2: 70, 3: 40, 4: 24}[size])
    grid = np.indices([len(nodes)] * size).reshape(size, -1)
    logs = scale * x @ nodes[grid]
    terms = y[:, None] * logs - np.exp(logs) - special.gammaln(y + 1)[:, None]
    by_group = (group == np.arange(NUM_GROUPS)[:, None]) @ terms
    return special.logsumexp(by_group, b=(weights / weights.sum())[grid].prod(axis=0), axis=1).sum()


def log_z(*data):
    scales = np.arange(0.025, 2.5, 0.05)
    logs = [log_likelihood(*data, x) + stats.halfnorm.logpdf(x) for x in scales]
    return special.logsumexp(logs, b=0.05)


def groups_of(data, rng):
    density = Target.from_numpyro(counts, *data).density()
    model = Evaluator(density.model, density.layout)
    blocks = np.arange(model.dim - 1).reshape(NUM_GROUPS, -1).T
    elsewhere = rng.normal(size=(8, model.dim))
    return Groups.of(OnHost(model, rng), blocks, 0.1 * elsewhere[0], np.ones(model.dim), elsewhere)


def assert_unbiased(groups, exact):
    """At a scale of a half. Returns the variance of the weights."""
    logs = groups.draw(groups.fit(np.full((400, 1), np.log(0.5))))[0][0]
    weights = np.exp(logs - exact - stats.halfnorm.logpdf(0.5) - np.log(0.5))
    assert abs(weights.mean() - 1) < 4 * weights.std() / 20
    return weights.var()


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_blocks_of_each_size_have_unbiased_weights_with_little_noise(size):
    rng, data = np.random.default_rng(0), data_set(0, size)
    assert assert_unbiased(groups_of(data, rng), log_likelihood(*data, 0.5)) < 0.01


def test_a_term_that_is_given_to_the_wrong_group_costs_only_variance():
    rng, data = np.random.default_rng(0), data_set(0, 1)
    groups = groups_of(data, rng)
    owners = groups.latents.owners.copy()
    owners[-3:] = NUM_GROUPS
    groups.latents = dataclasses.replace(groups.latents, owners=owners)
    assert 0.01 < assert_unbiased(groups, log_likelihood(*data, 0.5)) < 3


@pytest.mark.parametrize(("size", "centred"), [(1, True), (2, False)])
def test_the_default_finds_them_behind_an_index(size, centred):
    data = data_set(1, size)
    result = jaxnc.evidence(key(0), Target.from_numpyro(counts, *data, centred), method=AUTO)
    assert_matches(result, log_z(*data), 0.03)
    assert "grouped" in result.method


@pytest.mark.parametrize("is_planned", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_data_set_of_a_batch_has_an_index_of_its_own(is_planned):
    target = functools.partial(Target.from_numpyro, counts)
    method = jaxnc.NestedLaplace(latents="effects")
    if is_planned:
        method = AUTO.plan(key(0), target(*data_set(0, 1)))
        assert "group by group" in str(method) and "lattices" in str(method)
    data = [data_set(seed, 1) for seed in range(1, 13)]
    run = jax.jit(jax.vmap(lambda k, *x: jaxnc.evidence(k, target(*x), method=method)))
    results = run(jax.random.split(key(1), 12), *map(np.stack, zip(*data, strict=True)))
    assert_matches(results, np.array([log_z(*x) for x in data]), 0.05)


def test_a_second_mode_is_accepted_only_if_a_lattice_resolves_it():
    def takes(kind, gap, reach):
        def log_density(x):
            wells = dist.Normal(jnp.array([[0.0], [gap]]), 0.5).log_prob(x[1:])
            return jax.nn.logsumexp(wells, axis=0).sum() - x[0] ** 2

        rng, density = np.random.default_rng(0), Target(log_density, init=jnp.zeros(9)).density()
        model, blocks = Evaluator(density.model, density.layout), np.arange(1, 9)[None]
        elsewhere = reach * rng.normal(size=(8, 9))
        return bool(kind.of(OnHost(model, rng), blocks, np.zeros(9), np.ones(9), elsewhere))

    assert takes(Groups, 6.0, 0.5) and not takes(Groups, 6.0, 4)
    assert takes(IrregularGroups, 6.0, 4) and not takes(IrregularGroups, 60.0, 40)


@pytest.mark.quick
def test_hubs_become_globals_and_a_chain_has_no_groups():
    pairs = np.kron(np.eye(8), np.ones((2, 2)))
    pairs[14, 15] = pairs[15, 14] = 0
    graph = sparse.csr_array(np.pad(pairs, (2, 0), constant_values=1) > 0)
    assert find_blocks(graph, np.zeros(18, bool)).T.tolist() == [
        [x, x + 1] for x in range(2, 18, 2)
    ]
    chain = sparse.csr_array(abs(np.arange(99) - np.arange(99)[:, None]) < 2)
    assert find_blocks(chain, np.zeros(99, bool)) is None


def test_blocks_that_are_not_log_concave():
    """Each row has a mean and a log spread of its own, and only their common centre is shared."""
    y = np.random.default_rng(0).normal(1.0, 1.0, (24, 3))

    def model():
        mean = sample("mean", dist.Normal(sample("centre", dist.Normal())).expand([24, 1]))
        spread = sample("spread", dist.LogNormal(0, 0.5).expand([24, 1]))
        sample("y", dist.Normal(mean, spread), obs=y)

    centres, spreads = np.linspace(-2, 3, 101), stats.lognorm(0.5).ppf(np.arange(0.0005, 1, 0.001))
    normals = [stats.multivariate_normal(cov=1 + x**2 * np.eye(3)) for x in spreads]
    rows = np.mean([x.pdf(y - centres[:, None, None]) for x in normals], axis=0)
    exact = np.log(0.05 * stats.norm.pdf(centres) @ rows.prod(axis=1))
    result = jaxnc.evidence(key(0), Target.from_numpyro(model), method=AUTO)
    assert_matches(result, exact, 0.03)
    assert "grouped" in result.method
