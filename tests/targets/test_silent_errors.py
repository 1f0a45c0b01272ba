"""Ordinary input that could give a wrong value, a crash or a needless doubt on the way in."""

import collections
import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.contrib.module import random_eqx_module
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats
from support import LOG_2PI, ar1, assert_matches, key, log_gamma, log_gamma_draws, standard_normal

import jaxnc
from jaxnc import Flag, Target, WarpIII
from jaxnc.runtime.cost import cost_of

Y = np.array([1.2, 2.4, 1.3, 0.0, 1.8, 0.7])
NORMALS = np.random.default_rng(0).normal(size=(2000, 2))


def with_mean(prior):
    sample("y", dist.Normal(sample("mean", prior)), obs=Y)


def exact_for(scale):
    return stats.multivariate_normal(0 * Y, np.eye(6) + scale**2).logpdf(Y)


def evidence(model, *args, **options):
    return jaxnc.evidence(key(0), Target.from_numpyro(model, *args), **options)


def test_large_counts_in_float32_are_right_or_flagged():
    rng, trials = np.random.default_rng(1), 80_000
    hits = rng.binomial(trials, 0.4, size=50)
    a, b = hits.sum() + 1, (trials - hits).sum() + 1
    exact = special.betaln(a, b) - np.sum(
        special.betaln(hits + 1, trials - hits + 1) + np.log(trials + 1)
    )
    model = lambda: sample("hits", dist.Binomial(trials, sample("rate", dist.Uniform())), obs=hits)
    draws = {"rate": rng.beta(a, b, 2000).astype(np.float32)}
    with jax.enable_x64(False):
        default, named = (evidence(model, draws=draws, method=x) for x in (None, WarpIII()))
        traced = jax.jit(lambda x: evidence(model, draws=x, method=WarpIII()))(draws)
    for result in default, named:
        assert result.log_z.dtype == np.float32
        assert_matches(jax.device_get(result), exact, 0.01)
    assert "evaluated in float64" in named.notes[-1]
    assert Flag.ROUNDING in traced.status and abs(traced.log_z - exact) < 5 * traced.stderr


class Bell(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, log_constant):
        self.log_constant = log_constant
        super().__init__()

    def log_prob(self, value):
        return self.log_constant - value**2 / 2

    def sample(self, key, sample_shape=()):
        return jax.random.normal(key, sample_shape)


def test_a_prior_of_ones_own_is_checked_and_rescaled():
    right, bare = (evidence(lambda x=x: with_mean(Bell(x))) for x in (-LOG_2PI / 2, 0.0))
    for result in right, bare:
        assert_matches(result, exact_for(1.0), 0.011)
    assert not right.notes and "'mean'" in bare.notes[0] and "0.9" in bare.notes[0]


def test_a_censored_prior_is_doubted_and_a_cut_one_noted():
    censored = dist.LeftCensoredDistribution(dist.HalfNormal(), False)
    with pytest.warns(jaxnc.ReliabilityWarning, match="'mean' has mass on single points"):
        assert Flag.UNKNOWN_CONSTANT in evidence(with_mean, censored).status

    def cut():
        numpyro.factor("sign", jnp.where(sample("x", dist.Normal()) > 0, 0.0, -jnp.inf))

    assert_matches(result := evidence(cut), np.log(0.5), 0.01)
    assert "'sign' is −∞ on part of the prior" in result.notes[0]


def test_an_improper_prior_must_be_shared_for_a_bayes_factor():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    first, proper = (Target.from_numpyro(with_mean, x) for x in (flat, dist.Normal()))
    results = {"flat": jaxnc.evidence(key(0), first), "again": jaxnc.evidence(key(1), first)}
    assert not jaxnc.compare(results).status.flags
    assert not jaxnc.log_ratio(key(0), first, first).status.flags
    with pytest.warns(jaxnc.ReliabilityWarning, match="'mean' is improper.*Not every model"):
        table = jaxnc.compare(results | {"proper": jaxnc.evidence(key(0), proper)})
        assert not table.ok and not jaxnc.log_ratio(key(0), first, proper).ok
    table = jaxnc.from_dict(table.to_dict())
    assert table.log_bayes_factor("flat", "again").ok
    assert not table.log_bayes_factor("flat", "proper").ok
    assert table.to_frame()["flags"].tolist() == ["CONDITIONAL", "CONDITIONAL", ""]


def test_stored_values_that_are_negated_rounded_or_may_hold_a_jacobian():
    noise = np.asarray(ar1(key(0), (1, 4000, 3), 0.8)[0])
    draws = np.column_stack([noise[:, :2], np.exp(2 + 0.6 * noise[:, 2])])
    values = stats.norm.logpdf(noise).sum(axis=1) - np.log(0.6 * draws[:, 2])
    run = lambda values, draws=draws: jaxnc.evidence(key(1), None, draws, log_densities=values)
    assert_matches(plain := run(values), 0.0, 0.05)
    assert_matches(rounded := run(np.round(values)), 0.0, 0.12)
    assert rounded.stderr > 2 * plain.stderr
    with pytest.warns(jaxnc.ReliabilityWarning, match="its negative"):
        run(-values)
    with pytest.warns(jaxnc.ReliabilityWarning, match=r"Jacobian of a logarithm of x\[2\],"):
        run(values + np.log(draws[:, 2]))


def test_with_a_target_rounded_values_are_replaced_and_sorted_rows_shuffled():
    draws, target = np.asarray(log_gamma_draws(key(0), 4000, 4)), lambda x: log_gamma(x) - 128_000.3
    values = np.asarray(jax.vmap(target)(draws))
    run = lambda x, **given: jaxnc.evidence(key(1), target, x, method=WarpIII(), **given)
    assert run(draws, log_densities=np.round(values)).log_z == pytest.approx(
        float(run(draws).log_z), abs=1e-6
    )
    assert_matches(run(draws[values.argsort()]), np.log(16) - 128_000.3, 0.01)


@pytest.mark.parametrize("reverse", [False, True], ids=["jvp", "vjp"])
def test_two_rules_from_one_line_do_not_share_a_program(reverse):
    def slope(factor):
        scaled = (jax.custom_vjp if reverse else jax.custom_jvp)(lambda x: x)
        if reverse:
            scaled.defvjp(lambda x: (x, None), lambda _, g: (factor * g,))
        else:
            scaled.defjvp(lambda x, t: (x[0], factor * t[0]))
        density = Target(lambda x: scaled(x), init=0.0).density()
        return jax.grad(density.log_density)(jnp.zeros(1))[0]

    assert [slope(1.0), slope(5.0)] == [1, 5]


def test_a_model_without_parameters_enters_a_comparison():
    null = evidence(lambda: sample("y", dist.Normal(), obs=Y))
    assert null.method == "exact" and null.log_z == pytest.approx(exact_for(0.0))
    ratio = jaxnc.compare({"null": null, "free": evidence(with_mean, dist.Normal())})
    assert_matches(ratio.log_bayes_factor("free", "null"), exact_for(1.0) - exact_for(0.0), 0.01)
    log_z = lambda sd: evidence(lambda: sample("y", dist.Normal(0, sd), obs=Y)).log_z
    assert jax.grad(log_z)(1.0) == pytest.approx(Y @ Y - 6)


def test_a_scan_in_reverse():
    def step(level, y):
        sample("y", dist.Normal(level := sample("level", dist.Normal(level))), obs=y)
        return level, None

    covariance = np.minimum.outer(*[np.arange(1, 7)] * 2)
    gain = covariance @ np.linalg.inv(covariance + np.eye(6))
    draws = {"level": np.random.default_rng(0).multivariate_normal(gain @ Y[::-1], gain, 2000)}
    model = lambda: scan(step, 0.0, jnp.asarray(Y), reverse=True)
    exact = stats.multivariate_normal(0 * Y, covariance + np.eye(6)).logpdf(Y[::-1])
    assert_matches(evidence(model, draws=draws, method=WarpIII()), exact, 0.01)


def test_a_samplers_whole_state_and_a_dataclass_as_a_black_box():
    @dataclasses.dataclass(frozen=True)
    class Normal:
        centre: np.ndarray

        def __call__(self, x):
            return -0.5 * np.sum((x - self.centre) ** 2, axis=1)

    states = collections.namedtuple("State", "position logdensity")(NORMALS, NORMALS[:, 0])
    for _ in range(2):
        target = jaxnc.black_box(Normal(np.zeros(2)), batched=True)
        assert_matches(jaxnc.evidence(key(0), target, states), LOG_2PI, 0.01)


def test_models_on_several_threads():
    def slow(scale):
        mean = sample("mean", dist.Normal(0.0, scale))
        time.sleep(0.02)
        sample("y", dist.Normal(mean), obs=Y)

    with ThreadPoolExecutor(3) as pool:
        for scale, result in enumerate(pool.map(lambda x: evidence(slow, x), [1.0, 2.0, 3.0]), 1):
            assert_matches(result, exact_for(scale), 0.01)


def test_param_sites_that_change_nothing_make_no_condition():
    def network():
        layer = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=key(0))
        sample(
            "y", dist.Normal(random_eqx_module("layer", layer, dist.Normal())(jnp.ones(()))), obs=Y
        )

    decentred = numpyro.handlers.reparam(with_mean, {"mean": LocScaleReparam()})
    for result in evidence(network), evidence(decentred, dist.Normal()):
        assert_matches(result, exact_for(1.0), 0.01)
        assert not result.status.flags
    held = evidence(lambda: with_mean(dist.Normal(numpyro.param("centre", 0.0))))
    assert Flag.CONDITIONAL in held.status


def test_a_mask_is_judged_up_to_rounding():
    def model():
        x = sample("x", dist.Normal().expand([2]).mask(np.array([True, False])))
        sample("y", dist.Normal(x.sum() - x[1]), obs=Y)

    assert_matches(evidence(model), exact_for(1.0), 0.01)


def test_a_gradient_through_a_long_loop_is_taken_at_few_points_at_once():
    step = lambda state, _: (jnp.tanh(state @ state), None)
    filtered = lambda x: jax.lax.scan(step, x, length=10_000)[0].sum()
    assert cost_of(filtered, jnp.eye(30)).stored >= 10_000 * 900
    assert Target(filtered, init=jnp.eye(30)).density().chunk_size <= 16


def test_many_dense_dimensions_are_refused():
    target = Target(lambda x: -jnp.log1p(x @ x) * len(x), init=jnp.ones(20_000))
    with pytest.raises(ValueError, match="20,000 dimensions.*name a method"):
        jaxnc.evidence(key(0), target)


def test_a_table_without_rows_or_with_text_names_its_fault():
    with pytest.raises(ValueError, match="no rows"):
        jaxnc.evidence(key(0), standard_normal, pandas.DataFrame({"a": [], "b": []}))
    table = pandas.DataFrame({"mean": [*map(str, NORMALS[:50, 0]), "oops"]})
    with pytest.raises(ValueError, match="'mean' hold the text 'oops' in row 50"):
        evidence(with_mean, dist.Normal(), draws=table)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 50 + "]" * 50, "deeply"),
        ("[" * 5000 + "]" * 5000, "deeply"),
        ("9" * 30, "64 bits"),
        ("9" * 5000, "too long"),
    ],
    ids=range(4),
)
def test_a_monstrous_config_names_its_fault(text, cause, tmp_path):
    (path := tmp_path / "study.toml").write_text(f"seed = {text}")
    with pytest.raises(ValueError, match=cause):
        jaxnc.studies.run_study(path, tmp_path / "out")


def test_results_leave_the_samplers_devices_and_replicate_ignores_a_mesh():
    mesh = jax.make_mesh((1,), ("chains",))
    draws = jax.device_put(NORMALS, jax.NamedSharding(mesh, jax.P("chains")))
    assert not jaxnc.evidence(key(0), standard_normal, draws, method=WarpIII()).log_z.committed
    with jax.set_mesh(mesh):
        assert jaxnc.replicate(key(0), jax.random.normal, 3).shape == (3,)


@pytest.mark.parametrize(
    "other",
    [
        dist.ImproperUniform(dist.constraints.real, (), (3,)),
        dist.ImproperUniform(dist.constraints.positive, (), (2,)),
        dist.Normal().expand([2]).mask(np.array([True, False])),
    ],
    ids=["shape", "support", "cells"],
)
def test_flat_priors_of_one_name_cancel_only_if_they_are_the_same(other):
    model = lambda prior: sample("y", dist.Normal(sample("b", prior)), obs=np.ones(prior.shape()))
    priors = (
        dist.ImproperUniform(dist.constraints.real, (), (2,)),
        dist.Normal().expand([2]).mask(False),
        other,
    )
    first, same, second = (jaxnc.from_dict(evidence(model, x).to_dict()) for x in priors)
    assert not jaxnc.compare({"a": first, "b": same}).status.flags
    with pytest.warns(jaxnc.ReliabilityWarning, match="same shape, support and density"):
        jaxnc.compare({"a": first, "b": second})


def test_results_that_were_stored_with_notes_alone_keep_their_conditions():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    new, proper = (evidence(with_mean, x) for x in (flat, dist.Normal()))
    stored = jaxnc.from_dict({x: y for x, y in new.to_dict().items() if x != "conditions"})
    pickled = object.__new__(jaxnc.Evidence)
    pickled.__setstate__({x: y for x, y in vars(new).items() if x != "conditions"})
    for old in stored, pickled:
        assert jaxnc.compare({"a": old, "b": new}).status.flags == (Flag.CONDITIONAL,)
        with pytest.warns(jaxnc.ReliabilityWarning, match="'mean' is improper"):
            jaxnc.compare({"a": old, "b": proper})


def test_a_likelihood_in_a_factor_and_a_substituted_param_get_no_false_note():
    def model():
        numpyro.factor(
            "fit", dist.Normal(sample("x", dist.Normal(numpyro.param("m", 0.0)))).log_prob(Y).sum()
        )

    result = evidence(numpyro.handlers.substitute(model, {"m": 2.0}))
    assert result.notes == ("The param site 'm' is held fixed, and not integrated over.",)


def test_data_that_float32_cannot_hold_give_the_model_as_written_or_a_doubt():
    times = 2459000 + np.random.default_rng(0).uniform(0, 1, 20)

    def model():
        elapsed = jnp.asarray(times) - 2459000.0
        sample("y", dist.Normal(sample("shift", dist.Normal()) + elapsed, 0.05), obs=times % 1)

    exact = stats.multivariate_normal.logpdf(np.zeros(20), cov=1 + 0.05**2 * np.eye(20))
    with jax.enable_x64(False):
        assert_matches(evidence(model), exact, 0.01)
        draws = {"shift": np.random.default_rng(1).normal(0, 0.011, 1000)}
        target, method = Target.from_numpyro(model), jaxnc.WarpII()
        traced = jax.jit(lambda k: jaxnc.evidence(k, target, draws, method=method))
        assert Flag.ROUNDING in traced(key(0)).status
        rounded = np.mean(times % 1 - (times.astype(np.float32) - 2459000))
        with pytest.warns(jaxnc.ReliabilityWarning):
            result = jaxnc.evidence(key(0), target, {"shift": draws["shift"] + rounded})
        assert_matches(result, exact, 0.01)
        assert "rounded model" in str(result)


def test_the_demos_simplest_comparison_has_no_advice_but_on_its_improper_prior():
    for effect in "none", "any":
        result = jaxnc.evidence(key(0), jaxnc.problems.sleep(effect).target)
        assert result.status.flags == (Flag.CONDITIONAL,)


def test_a_parameter_may_be_named_like_a_counter():
    rows = np.random.default_rng(0).normal(size=(4000, 2))
    frame = pandas.DataFrame(
        {"index": rows[:, 0] / 50, "step": rows[:, 1], "draw": np.arange(4000)}
    )
    result = jaxnc.evidence(key(0), None, frame, log_densities=-(rows**2).sum(axis=1) / 2)
    assert_matches(result, LOG_2PI - np.log(50), 0.02)
