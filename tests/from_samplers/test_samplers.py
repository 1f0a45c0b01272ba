"""Output of the real libraries, which have an environment of their own: `make test-samplers`."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import assert_matches, key

import jaxnc
from jaxnc import Target

pytest.importorskip("ultranest")
# The names are out of alphabetical order, and the second posterior leans on a bound.
NAMES, MEANS, WIDTHS = ["slope", "amplitude"], np.array([1.0, 0.1]), np.array([0.3, 0.2])
LOW, HIGH = np.array([-5.0, 0.0]), np.array([5.0, 4.0])
LOG_PRIOR = -math.log(40)
EXACT = LOG_PRIOR + stats.norm.logcdf(0.5)


def log_likelihood(x):
    return -0.5 * (((x - MEANS) / WIDTHS) ** 2).sum(axis=-1) - math.log(2 * math.pi * WIDTHS.prod())


def from_cube(u):
    return LOW + (HIGH - LOW) * u


VECTOR = Target.from_prior(dist.Uniform(LOW, HIGH), log_likelihood)
NAMED = Target.from_prior(
    {name: dist.Uniform(low, high) for name, low, high in zip(NAMES, LOW, HIGH, strict=True)},
    lambda x: log_likelihood(jnp.stack([x[name] for name in NAMES])),
)


def check(source, targets, note, **for_no_target):
    for target in targets:
        result = jaxnc.evidence(key(0), target, source)
        assert_matches(result, EXACT, 0.012)
        assert note in str(result) and not result.diagnostics["draws_misleading"]
    assert_matches(jaxnc.evidence(key(0), None, source, **for_no_target), EXACT, 0.06)


def test_emcee_from_a_small_ball_far_away(tmp_path):
    import emcee

    # Its values are a density of the columns that it holds, here with the bound mapped away.
    def log_posterior(x):
        return log_likelihood(np.column_stack([x[:, 0], np.exp(x[:, 1])])) + x[:, 1] + LOG_PRIOR

    np.random.seed(0)
    backend = emcee.backends.HDFBackend(tmp_path / "chain.h5")
    sampler = emcee.EnsembleSampler(24, 2, log_posterior, vectorize=True, backend=backend)
    sampler.run_mcmc(np.random.normal([4, 1], 1e-3, (24, 2)), 400, thin_by=4)
    target = lambda x: log_likelihood(jnp.stack([x[0], jnp.exp(x[1])])) + x[1] + LOG_PRIOR
    check(sampler, [target], "left out as burn-in")
    check(emcee.backends.HDFBackend(tmp_path / "chain.h5", read_only=True), [], "")


def test_dynesty():
    import dynesty

    sampler = dynesty.NestedSampler(log_likelihood, from_cube, 2, rstate=np.random.default_rng(0))
    sampler.run_nested(print_progress=False)
    check(
        sampler.results,
        [VECTOR],
        f"dynesty itself gives log Z = {sampler.results.logz[-1]:.1f}"[:-1],
    )
    with pytest.raises(ValueError, match="their own weights"):
        jaxnc.evidence(key(0), VECTOR, sampler, weights=sampler.results.importance_weights())


def test_dynesty_without_its_last_live_points():
    import dynesty

    sampler = dynesty.NestedSampler(log_likelihood, from_cube, 2, rstate=np.random.default_rng(0))
    sampler.run_nested(print_progress=False, dlogz=1.0, add_live=False)
    check(sampler, [], "")
    with pytest.raises(ValueError, match="lack their last live points"):
        jaxnc.evidence(key(0), None, sampler.results)


def test_bilby_with_emcee_and_a_conditional_prior(tmp_path):
    import bilby

    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            return stats.norm.logpdf([parameters["top"], parameters["below"]], [2, 1.5], 0.5).sum()

    def up_to_the_top(reference_params, top):
        return {"minimum": 0.0, "maximum": np.maximum(top, 1e-9)}  # Walkers also try below zero.

    bilby.core.utils.random.seed(0)
    np.random.seed(0)
    below = bilby.prior.ConditionalUniform(up_to_the_top, minimum=0.0, maximum=4.0)
    priors = bilby.prior.ConditionalPriorDict({"top": bilby.prior.Uniform(0, 4), "below": below})
    run = bilby.run_sampler(
        Likelihood(), priors, sampler="emcee", nwalkers=16, nsteps=900, nburn=200,
        outdir=str(tmp_path), label="run", verbose=False,
    )  # fmt: skip
    top = np.arange(0.0005, 4, 0.001)
    within = (stats.norm.cdf(top, 1.5, 0.5) - stats.norm.cdf(0, 1.5, 0.5)) / top
    exact = np.log(np.mean(stats.norm.pdf(top, 2, 0.5) * within))
    assert_matches(jaxnc.evidence(key(0), None, run), exact, 0.08)


def test_nautilus_with_a_fixed_parameter():
    import nautilus

    prior = nautilus.Prior()
    for name, bounds in zip([*NAMES, "fixed"], [*zip(LOW, HIGH, strict=True), 3.0], strict=True):
        prior.add_parameter(name, bounds)
    likelihood = lambda x: log_likelihood(np.column_stack([x[name] for name in NAMES]))
    sampler = nautilus.Sampler(prior, likelihood, n_live=300, n_networks=0, vectorized=True, seed=0)
    sampler.run(n_eff=3000, discard_exploration=True)
    check(sampler, [VECTOR, NAMED], "nautilus itself")


def test_ultranest_with_a_derived_parameter():
    import ultranest

    np.random.seed(0)
    sampler = ultranest.ReactiveNestedSampler(
        NAMES, lambda x: log_likelihood(x[:, :2]),
        lambda u: np.column_stack([from_cube(u), u.sum(axis=1)]),
        derived_param_names=["sum"], vectorized=True,
    )  # fmt: skip
    check(sampler.run(show_status=False, viz_callback=False), [VECTOR, NAMED], "UltraNest itself")


def test_bilby_from_its_file_with_a_likelihood_ratio(tmp_path):
    import bilby

    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            return log_likelihood(np.array([parameters[name] for name in NAMES]))

        def noise_log_likelihood(self):
            return -7.0

    bilby.core.utils.random.seed(0)
    priors = {x: bilby.prior.Uniform(*y) for x, *y in zip(NAMES, LOW, HIGH, strict=True)}
    bilby.run_sampler(
        Likelihood(), priors | {"fixed": 3.0}, outdir=str(tmp_path), label="run", nlive=500,
        sample="unif", bound="multi", use_ratio=True, check_point=False, print_progress=False,
    )  # fmt: skip
    check(bilby.read_in_result(tmp_path / "run_result.json"), [VECTOR, NAMED], "bilby itself")


def run_cobaya(folder, temperature):
    import cobaya

    def likelihood(slope, amplitude):
        return log_likelihood(np.array([slope, amplitude]))

    parameters = {
        name: {"prior": {"min": low, "max": high}, "ref": high - 0.1, "proposal": 0.2}
        for name, low, high in zip(NAMES, LOW.tolist(), HIGH.tolist(), strict=True)
    }
    root = str(folder / "run")
    options = {"max_samples": 4000, "Rminus1_stop": 0, "seed": 0, "temperature": temperature}
    cobaya.run({
        "likelihood": {"own": likelihood}, "output": root,
        "params": parameters | {"both": {"derived": "lambda slope, amplitude: slope * amplitude"}},
        "sampler": {"mcmc": options},
    })  # fmt: skip
    return root


@pytest.fixture(scope="module")
def cobaya_root(tmp_path_factory):
    return run_cobaya(tmp_path_factory.mktemp("cobaya"), 1)


def test_a_tempered_chain_of_cobaya_before_and_after_cooling(tmp_path):
    import getdist

    samples = getdist.loadMCSamples(run_cobaya(tmp_path, 3))
    check(samples, [VECTOR], "")
    samples.cool()
    check(samples, [], "")


def test_cobaya_through_getdist(cobaya_root):
    import getdist

    check(getdist.loadMCSamples(cobaya_root), [VECTOR, NAMED], "left out as burn-in")


def test_cobaya_through_anesthetic(cobaya_root):
    import anesthetic

    samples = anesthetic.read_chains(cobaya_root)
    assert_matches(jaxnc.evidence(key(0), NAMED, samples), EXACT, 0.012)
    with pytest.raises(TypeError, match="Keep the free columns"):
        jaxnc.evidence(key(0), None, samples)


def test_headerless_chains_need_their_density_named(cobaya_root, tmp_path):
    import getdist

    rows = np.loadtxt(f"{cobaya_root}.1.txt")[:, :5]
    rows[:, 1] += LOG_PRIOR  # MontePython stores minus the log likelihood.
    for index, part in enumerate(np.split(rows, [1500]), 1):
        np.savetxt(tmp_path / f"plain_{index}.txt", part)
    (tmp_path / "plain.paramnames").write_text("slope\namplitude\nboth*\n")
    (tmp_path / "plain.ranges").write_text("slope -5 5\namplitude 0 N\n")
    samples = getdist.loadMCSamples(str(tmp_path / "plain"))
    with pytest.raises(TypeError, match="Pass log_densities"):
        jaxnc.evidence(key(0), None, samples)
    check(samples, [VECTOR], "burn-in", log_densities=LOG_PRIOR - samples.loglikes)


def test_dead_points_in_polychords_format_through_anesthetic(tmp_path):
    import anesthetic
    from anesthetic.examples.perfect_ns import gaussian

    np.random.seed(0)
    made = gaussian(500, 2, sigma=0.1, R=1)
    columns = [made[x].to_numpy() for x in (0, 1, "logL", "logL_birth")]
    np.savetxt(tmp_path / "run_dead-birth.txt", np.column_stack(columns))
    (tmp_path / "run.paramnames").write_text("a a\nb b\n")
    samples = anesthetic.read_chains(str(tmp_path / "run"))
    result = jaxnc.evidence(key(0), None, samples, log_densities=samples.logL - math.log(math.pi))
    assert_matches(result, math.log(2 * 0.1**2), 0.06)
    assert "anesthetic itself" in str(result)
