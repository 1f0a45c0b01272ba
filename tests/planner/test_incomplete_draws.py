"""Draws that lack a known part of their target. They are exact within what they cover."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from incomplete import CENTRES, IN_THE_FIRST, NORMALS, funnel, funnel_draws, modes
from scipy import special, stats
from support import LOG_2PI, assert_matches, key

import jaxnc
from jaxnc import Auto, Flag, Target


def repaired(target, draws, exact, note, **options):
    with pytest.warns(jaxnc.ReliabilityWarning, match=note) as caught:
        result = jaxnc.evidence(key(0), target, draws, **options)
    assert len(caught) == 1 and Flag.DRAWS_REPAIRED in result.status
    assert_matches(result, exact, 0.02)
    return result


def test_missed_modes_are_added_and_named():
    repaired(
        modes([0.1, 0.7, 0.2]),
        IN_THE_FIRST,
        0.0,
        r"miss a mode near x\[0\] = [45].* (69|70|71)% of",
    )
    repaired(modes([0.96, 0.02, 0.02]), IN_THE_FIRST, 0.0, "which holds 2% of the mass")
    trusting = jaxnc.evidence(key(0), modes([0.1, 0.9, 0]), IN_THE_FIRST, method=Auto(audit=False))
    assert_matches(trusting, math.log(0.1), 0.01)


def test_chains_in_different_modes_are_weighed_by_mass():
    draws = NORMALS[:, :2] + np.repeat(CENTRES[[0, 0, 0, 1]], 1000, axis=0)
    repaired(modes([0.1, 0.6, 0.3]), draws, 0.0, "of the mass")


def test_a_ratio_gets_the_same_protection():
    with pytest.warns(jaxnc.ReliabilityWarning, match="target0: The draws miss a mode"):
        targets = modes([1, 2, 1]), modes([1, 0, 0])
        result = jaxnc.log_ratio(key(0), *targets, IN_THE_FIRST, IN_THE_FIRST)
    assert_matches(result, math.log(4), 0.01)


def test_warm_up_is_dropped():
    transient = 40 * np.exp(-np.arange(4000) / 60)[:, None]
    repaired(modes([1, 0, 0]), IN_THE_FIRST - transient, 0.0, "begin with warm-up")


def test_a_neck_is_found_from_plain_arrays_and_filled():
    repaired(funnel, funnel_draws(0.1), 0.0, r"neck of a funnel, below x\[0\] = -1\.\d")
    assert_matches(jaxnc.evidence(key(0), funnel, funnel_draws(0.0)), 0.0, 0.01)


def test_a_plateau_under_a_spike_is_found():
    widths = np.array([0.02, 1.0])
    target = lambda x: jax.nn.logsumexp(dist.Normal(0.0, widths).log_prob(x[:, None]).sum(axis=0))
    repaired(target, 0.02 * NORMALS, math.log(2), "The draws miss")


def test_a_plateau_along_some_axes_is_found_where_the_code_shows_no_sum():
    """Only wider copies of the mode reach it."""
    widths = np.repeat([0.01, 1.0], [12, 13])

    def log_density(x):
        spike = dist.Normal(0.0, widths).log_prob(x).sum()
        plateau = dist.Normal().log_prob(x).sum()
        return jnp.maximum(spike, plateau) + jnp.log1p(jnp.exp(-abs(spike - plateau)))

    draws = widths * np.random.default_rng(0).normal(size=(2000, 25))
    repaired(log_density, draws, math.log(2), "The draws miss")


def test_labels_are_counted_without_a_warning():
    centres = 8.0 * np.arange(6)

    def log_density(point):
        """720 copies of a product of unit Gaussians."""
        return -0.5 * jnp.sum((jnp.sort(point) - 3 * centres) ** 2)

    result = jaxnc.evidence(key(0), log_density, 3 * centres + NORMALS)
    assert_matches(result, 3 * LOG_2PI + math.log(720), 0.01)
    assert result.notes == ("The draws cover one of 720 equivalent labellings; log 720 was added.",)


@pytest.mark.slow
def test_many_spikes():
    y, widths = np.linspace(-3, 3, 12), np.array([1e-3, 3.0])
    prior = dist.MixtureSameFamily(dist.Categorical(jnp.full(2, 0.5)), dist.Normal(0.0, widths))
    target = Target.from_prior(prior.expand([12]), lambda x: dist.Normal(x).log_prob(y).sum())
    in_the_slab = 0.9 * y + 0.9**0.5 * np.random.default_rng(0).normal(size=(4000, 12))
    exact = np.log(stats.norm.pdf(y[:, None], 0, np.hypot(1, widths)).mean(axis=1)).sum()
    repaired(target, in_the_slab, exact, "miss a mode")


def test_a_black_box_is_audited_although_it_fails_far_away():
    def log_density(x):
        if np.any(np.abs(x) > 40):
            raise ValueError("out of range")
        return special.logsumexp(-0.5 * np.sum((x[:, None] - CENTRES) ** 2, axis=2), axis=1)

    box = jaxnc.black_box(log_density, batched=True)
    repaired(box, IN_THE_FIRST, LOG_2PI + math.log(3), "miss a mode")


@pytest.mark.slow
def test_without_draws_a_narrow_mode_is_found_in_forty_dimensions():
    centres, widths = np.array([1.0, -1.0]), np.array([0.7, 0.2])
    likelihood = lambda x: jax.nn.logsumexp(
        dist.Normal(centres, widths).log_prob(x[:, None]).sum(0)
    )
    target = Target.from_prior(dist.Normal(jnp.zeros(40), 2.0), likelihood)
    exact = special.logsumexp(40 * stats.norm.logpdf(centres, scale=np.hypot(2, widths)))
    assert_matches(jaxnc.evidence(key(0), target), exact, 0.01)


@pytest.mark.parametrize("weights", [[1, 0, 0], [1, 1e-6, 0]])
def test_complete_draws_get_no_remark_and_light_modes_are_ignored(weights):
    result = jaxnc.evidence(key(0), modes(weights), IN_THE_FIRST)
    assert_matches(result, 1e-6, 0.01)
    assert not result.status.flags and not result.notes


def test_a_budget_with_no_room_to_search_gives_a_doubt_and_says_so():
    with pytest.warns(jaxnc.ReliabilityWarning, match="no room to look"):
        method = Auto(max_evaluations=450)
        result = jaxnc.evidence(key(0), modes([1, 1, 1]), IN_THE_FIRST, method=method)
    assert Flag.MISSED_MASS in result.status and result.num_evaluations <= 450


@pytest.mark.parametrize("width", [0.15, 0.001])
def test_a_narrow_mode_among_the_draws_is_found(width):
    hill, mode = dist.Normal(), dist.Normal(0.0, width)
    target = lambda x: jnp.logaddexp(hill.log_prob(x).sum(), mode.log_prob(x).sum() + np.log(3))
    repaired(target, np.random.default_rng(1).normal(size=(4000, 12)), math.log(4), "miss a mode")


def test_variational_draws_are_named_and_serve_as_a_start():
    target = dist.MultivariateNormal(jnp.zeros(2), np.array([[1, 0.95], [0.95, 1]])).log_prob
    repaired(target, np.sqrt(1 - 0.95**2) * NORMALS[:, :2], 0.0, "variational or Laplace")


@pytest.mark.parametrize("edge", [-1.0, 2.8])
def test_an_approximation_that_crosses_a_hard_edge_serves_as_a_start(edge):
    target = lambda x: jnp.where(x[0] > edge, -jnp.sum(x**2) / 2, -jnp.inf)
    exact = math.log(math.pi * math.erfc(edge * 0.5**0.5))
    repaired(target, NORMALS[:, :2], exact, "variational or Laplace")


def test_a_symmetry_that_an_edge_breaks_a_little_is_not_counted():
    normal = jax.scipy.stats.norm.logpdf
    both = lambda x: jnp.logaddexp(normal(x, 8.0), normal(x, -8.0))
    target = lambda x: jnp.where(x[0] > -9.5, both(x[0]), -jnp.inf)
    result = repaired(
        target, 8 + NORMALS[:, :1], math.log(1 + math.erfc(-1.5 / 2**0.5) / 2), "mode"
    )
    assert result.diagnostics["log_copies"] == 0


def test_labellings_that_differ_in_their_priors_are_all_found():
    """Beside a funnel, whose joint mode holds next to no mass."""
    y, centres, normal = (
        np.array([-12.0, -4, 4, 12]),
        np.arange(4.0) - 1,
        jax.scipy.stats.norm.logpdf,
    )

    def log_density(p):
        fit = jax.nn.logsumexp(normal(y[:, None], p["means"], 0.3), axis=1).sum()
        funnel = normal(p["scale"]) + normal(p["effects"], 0, jnp.exp(p["scale"])).sum()
        return fit + normal(p["means"], centres, 8.0).sum() + funnel

    terms = normal(y[:, None], centres, math.hypot(8, 0.3))
    exact = jax.nn.logsumexp(
        jnp.array(
            [terms[np.arange(4), x].sum() for x in np.array([*itertools.permutations(range(4))])]
        )
    )
    noise = np.random.default_rng(0).normal(size=(2000, 10))
    draws = {"means": y + 0.3 * noise[:, :4], "scale": noise[:, 4]}
    repaired(log_density, draws | {"effects": np.exp(noise[:, 4:5]) * noise[:, 5:]}, exact, "mode")


def test_a_symmetry_of_one_region_alone_is_not_counted():
    # Around the draws the sign of `b` does not matter, and at the other mode it does.
    normal = jax.scipy.stats.norm.logpdf

    def log_density(p):
        even = normal(p["a"], 12.0) + jnp.logaddexp(normal(p["b"], 6.0), normal(p["b"], -6.0))
        return jnp.logaddexp(even, normal(p["a"]) + normal(p["b"], 3.0))

    noise = jax.random.normal(key(1), (2, 2000))
    repaired(log_density, {"a": 12 + noise[0], "b": 6 + noise[1]}, math.log(3), "miss a mode")
