"""These need a CmdStan: `make test-stan`. Each program takes about half a minute to build."""

import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import manual
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import assert_matches, compilations, key

import jaxnc
from jaxnc import Flag, ReliabilityWarning, Target
from jaxnc.intake.normalising import normalised

cmdstanpy = pytest.importorskip("cmdstanpy")
pytestmark = pytest.mark.stan
PROGRAMS = Path(__file__).with_name("programs")
SCHOOLS = {
    "J": 8,
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}
COUNTS = [7, 1, 3]


def kinds(**present):
    """One program serves all kinds of parameter, since an array of none has no entries."""
    absent = dict.fromkeys(("bounded", "simplex", "ordered", "cholesky", "matrix", "sphere"), 0)
    absent |= dict.fromkeys(("rejected", "flat", "broken", "solved"), 0)
    data = {f"has_{name}": int(x) for name, x in (absent | present).items()}
    return data | {"counts": COUNTS, "means": np.arange(6.0).reshape(2, 3)}


EXACT = {
    # Beta(2, 3) with 4 of 10; and a standard normal that is cut at zero, and rescaled.
    "bounded": stats.betabinom.logpmf(4, 10, 2, 3),
    "simplex": stats.dirichlet_multinomial.logpmf(COUNTS, [1, 2, 3], 11),
    "ordered": 0.0,
    # An LKJ prior and a Wishart prior are each normalised.
    "cholesky": 0.0,
    "matrix": 0.0,
    "sphere": math.log(4 * math.pi * math.sinh(2) / 2),
    "rejected": 0.0,
    "solved": stats.norm.logpdf(1.0, 0, math.hypot(math.exp(-1), 0.5)),
}


@pytest.mark.parametrize("kind", EXACT)
def test_exact_values_without_draws(kind):
    target = Target.from_stan(PROGRAMS / "kinds.stan", kinds(**{kind: True}))
    result = jaxnc.evidence(key(0), target)
    assert_matches(result, EXACT[kind], 0.012)
    # Its term by hand may be prior or likelihood, so the sphere keeps its surface measure.
    assert (Flag.CONDITIONAL in result.status) == (kind == "sphere")
    assert ("`target += 2 * u[1][3];` may be prior" in str(result)) == (kind == "sphere")
    assert ("zero density: x is too large" in str(result)) == (kind == "rejected")
    assert ("was subtracted" in str(result)) == (kind in ("bounded", "ordered", "rejected"))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stan")
    program = folder / "kinds.stan"
    program.write_text((PROGRAMS / "kinds.stan").read_text())
    present = ("bounded", "simplex", "ordered", "cholesky", "matrix")
    model, data = cmdstanpy.CmdStanModel(stan_file=program), kinds(**dict.fromkeys(present, True))
    fit = model.sample(
        data, chains=2, seed=1, save_warmup=True, sig_figs=6, output_dir=folder / "out"
    )
    return model, data, fit, sum(EXACT[x] for x in present)


@pytest.mark.parametrize("form", ["fit", "files", "folder", "arviz"])
def test_draws_in_each_form_with_saved_warm_up_and_six_digits(fitted, form):
    model, data, fit, exact = fitted
    folder = Path(model.stan_file).with_name("out")
    draws = {
        "fit": lambda: fit,
        "files": lambda: sorted(folder.glob("*.csv")),
        "folder": lambda: folder,
        "arviz": lambda: pytest.importorskip("arviz").from_cmdstanpy(fit),
    }[form]()
    result = jaxnc.evidence(key(0), Target.from_stan(model, data), draws)
    assert_matches(result, exact, 0.012)
    assert result.diagnostics["r_hat"] < 1.02 and not result.diagnostics["draws_misleading"]


def test_a_named_method_under_jit_and_float32_with_nothing_compiled(fitted):
    model, data, fit, exact = fitted
    target = Target.from_stan(model, data)
    bridged = jax.jit(lambda k: jaxnc.evidence(k, target, fit, method=jaxnc.WarpIII()))(key(0))
    assert_matches(bridged, exact, 0.1)
    with jax.enable_x64(False):
        seed = key(1)
        with compilations() as compiled:
            result = jaxnc.evidence(seed, target, fit)
    assert_matches(result, exact, 0.012)
    assert not compiled


def test_draws_outside_the_support_and_stans_own_values_are_refused(fitted):
    model, data, fit, _ = fitted
    draws = fit.stan_variables()
    with pytest.raises(ValueError, match="'s' lie outside its support"):
        jaxnc.evidence(key(0), Target.from_stan(model, data), draws | {"s": -draws["s"]})
    with pytest.raises(TypeError, match="from_stan"):
        jaxnc.evidence(key(0), None, fit)


def test_data_are_those_at_the_time_of_the_call():
    target = Target.from_stan(PROGRAMS / "kinds.stan", data := kinds(simplex=True))
    data["counts"] = [0, 0, 9]
    exact = stats.dirichlet_multinomial.logpmf([0, 0, 9], [1, 2, 3], 9)
    assert_matches(jaxnc.evidence(key(0), target), exact, 0.012)
    point = {"theta": np.array([[0.2, 0.3, 0.5]])}
    density = stats.dirichlet.logpdf(point["theta"][0], [1, 2, 3]) + 9 * math.log(0.5)
    assert target.log_density(point) == pytest.approx(density)


def test_eight_schools_is_the_same_as_in_numpyro():
    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]))
        numpyro.sample("y", dist.Normal(theta, SCHOOLS["sigma"]), obs=SCHOOLS["y"])

    theirs = jaxnc.evidence(key(0), Target.from_stan(PROGRAMS / "schools.stan", SCHOOLS))
    ours = jaxnc.evidence(key(1), Target.from_numpyro(model))
    assert theirs.ok and ours.ok and "subtracted" not in str(theirs)
    assert abs(theirs.log_z - ours.log_z) < 4 * jnp.hypot(theirs.stderr, ours.stderr) < 0.06


def test_priors_that_two_programs_do_not_share_spoil_their_comparison():
    results = {
        name: jaxnc.evidence(key(0), Target.from_stan(PROGRAMS / "kinds.stan", kinds(**{name: 1})))
        for name in ("sphere", "simplex", "matrix")
    }
    with pytest.warns(ReliabilityWarning, match="'u' may lack a constant"):
        comparison = jaxnc.compare(results)
    sound = comparison.log_bayes_factor("simplex", "matrix")
    assert not sound.status.flags
    with pytest.warns(ReliabilityWarning, match="does not fall away along 'loose'"):
        jaxnc.evidence(key(0), Target.from_stan(PROGRAMS / "kinds.stan", kinds(flat=1, matrix=1)))


def test_errors_name_their_remedy(tmp_path, monkeypatch):
    (program := tmp_path / "wrong.stan").write_text(
        "parameters { real x; } model { x ~ nrmal(0, 1); }"
    )
    with pytest.raises(ValueError, match="(?s)cannot compile.*nrmal"):
        Target.from_stan(program)
    with pytest.raises(ValueError, match="(?s)variable name=J.*Pass all"):
        Target.from_stan(PROGRAMS / "schools.stan")
    with pytest.raises(FileNotFoundError, match="Save the program"):
        Target.from_stan("parameters { real x; }")
    with pytest.raises(ValueError, match=r"(?s)sizes and indices.*counts\[3 \+ has_broken\]"):
        jaxnc.evidence(key(0), Target.from_stan(PROGRAMS / "kinds.stan", kinds(broken=1, matrix=1)))
    program.write_text("parameters { real x; } model { x ~ normal(0, 1); }")
    monkeypatch.setenv("MAKE", str(tmp_path / "absent"))
    with pytest.raises(RuntimeError, match="needs `make`"):
        Target.from_stan(program)
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    with pytest.raises(RuntimeError, match="No CmdStan"):
        Target.from_stan(program)


def test_random_data_need_their_seed_and_a_vague_prior_no_integral(tmp_path):
    (program := tmp_path / "random.stan").write_text("""
    transformed data { real y = normal_rng(0, 1); }
    parameters { real<lower=0> precision; }
    transformed parameters { real<lower=0> width = 1 / sqrt(precision); }
    model { precision ~ gamma(0.001, 0.001); y ~ normal(0, width); }
    """)
    with pytest.raises(ValueError, match="the seed= that the fit had"):
        Target.from_stan(program)
    first, again, other = (Target.from_stan(program, seed=x) for x in (1, 1, 2))
    point = {"precision": 2.0}
    assert first.log_density(point) == again.log_density(point) != other.log_density(point)
    assert not normalised(first.model).traits.notes


def test_the_manuals_page():
    manual.check(manual.ROOT / "docs/guides/stan.md")


@pytest.mark.skipif("BRIDGESTAN" not in os.environ, reason="BridgeStan's C++ part is no package")
def test_a_bridgestan_model(tmp_path):
    import bridgestan

    (program := tmp_path / "schools.stan").write_text((PROGRAMS / "schools.stan").read_text())
    result = jaxnc.evidence(key(0), Target.from_stan(bridgestan.StanModel(program, SCHOOLS)))
    assert_matches(result, -31.3113, 0.012)  # by quadrature
