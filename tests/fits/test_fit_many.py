import json
from unittest import mock

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from support import key

import jaxnc
from jaxnc import ReliabilityWarning, Target
from jaxnc.auto.batch.runner import Runner
from jaxnc.fits.stacks import Parts, stacks_of
from jaxnc.verbs import fit_many

RNG = np.random.default_rng(0)
UNITS = {
    f"unit {i}": RNG.normal(RNG.normal() * (i % 4 > 0), 1, RNG.integers(2, 30)) for i in range(60)
}


def shifted(y):
    mean = sample("mean", dist.Normal())
    deterministic("double", 2 * mean)
    deterministic("residuals", y - mean)
    with plate("rows", len(y)):
        sample("y", dist.Normal(mean), obs=y)


def exact(y):
    return stats.multivariate_normal.logpdf(y, cov=1 + np.eye(len(y)))


def make(y):
    return Target.from_numpyro(shifted, y)


@pytest.fixture(scope="module", params=["on the host", "compiled"])
def fits(request):
    bad = {"with a gap": np.array([1.0, np.nan]), "unread": "text"}
    with (
        mock.patch.object(Runner, "_is_brief", return_value=request.param == "on the host"),
        pytest.warns(ReliabilityWarning, match="2 of 62 fits"),
    ):
        return jaxnc.fit_many(key(0), make, UNITS | bad)


def test_values_and_posteriors_of_units_that_differ_in_size(fits):
    scores = (fits.log_z[:60] - list(map(exact, UNITS.values()))) / fits.stderr[:60]
    assert fits.ok[:60].all() and abs(scores).max() < 4.5 and 0.4 < scores.std() < 1.35
    assert np.mean(fits.method[:60] == "Plan") > 0.9
    precisions, sums = np.array([(1 + len(y), y.sum()) for y in UNITS.values()]).T
    standard = (fits.draws["mean"][:60].T - sums / precisions) * precisions**0.5
    assert abs(standard.mean()) < 0.04 and abs(standard.std() - 1) < 0.04
    assert sorted(fits.draws) == ["double", "mean"]


def test_a_bad_data_set_is_named_with_its_cause(fits):
    assert "NaN" in fits.doubts[60] and "TypeError" in fits.doubts[61]
    assert "with a gap: " in str(fits) and not fits["unread"].ok


def test_it_is_indexed_framed_and_stored(fits):
    assert len(fits) == 62 and fits["unit 3"].evidence.log_z == fits.log_z[3]
    row = fits.to_frame().set_index("name").loc["unit 3"]
    assert row["mean mean"] == pytest.approx(fits["unit 3"].summary()["mean"]["mean"])
    again = jaxnc.from_dict(json.loads(json.dumps(fits.to_dict(), allow_nan=False)))
    assert again.to_dict() == fits.to_dict() and str(again) == str(fits)


def test_a_comparison_over_units(fits):
    nothing = lambda y: Target.from_numpyro(lambda: sample("y", dist.Normal(), obs=y))
    with pytest.warns(ReliabilityWarning):
        null = jaxnc.fit_many(key(1), nothing, {"unread": "x", "with a gap": "x"} | UNITS)
        result = jaxnc.compare({"shift": fits, "null": null})
    factors = np.array([exact(y) - stats.norm.logpdf(y).sum() for y in UNITS.values()])
    total = result.total("shift", "null")
    assert abs(total.log_ratio - factors.sum()) < 4.5 * total.stderr
    assert not total.ok and "left out" in str(total)
    grid = np.arange(0.0005, 1, 0.001)
    logs = np.log(grid[:, None] * np.exp(factors) + 1 - grid[:, None]).sum(axis=1)
    shares = special.softmax(logs)
    assert result.frequencies[0] == pytest.approx(shares @ grid, abs=0.004)
    assert result.exceedance[0] == pytest.approx(shares @ (grid > 0.5), abs=0.015)
    by_chance = special.expit(logs[499:501].mean() - special.logsumexp(logs) + np.log(1000))
    protected = by_chance / 2 + (1 - by_chance) * shares @ (grid > 0.5)
    assert result.protected_exceedance[0] == pytest.approx(protected, abs=0.015)
    assert "2 units are not reliable" in str(result) and "exceedance" in result.to_latex()
    assert str(jaxnc.from_dict(result.to_dict())) == str(result) and len(result.to_frame()) == 124
    assert "frequency" in result.plot().get_legend().get_texts()[0].get_text()


def centred(y):
    sample("y", dist.Normal(sample("slope", dist.Normal()) * (y - y.mean())), obs=y)


def as_an_event(y, count):
    sample("y", dist.Normal(sample("mean", dist.Normal())).expand([count]).to_event(1), obs=y)


def learning(y):
    rate = sample("rate", dist.Uniform())
    step = lambda belief, x: (
        belief + rate * (sample("y", dist.Normal(belief), obs=x) - belief),
        None,
    )
    scan(step, 0.0, jnp.asarray(y))


def closed_over(y):
    return Target.from_numpyro(lambda: sample("y", dist.Normal(sample("m", dist.Normal())), obs=y))


def of_a_frame(y):
    return Target.from_numpyro(lambda rows: learning(rows["y"]), pd.DataFrame({"y": y, "who": "a"}))


def with_a_latent_for_each_row(y):
    sample("y", dist.Normal(sample("m", dist.Normal().expand([len(y)]))), obs=y)


@pytest.mark.parametrize(
    ("make_target", "num_stacks"),
    [
        (lambda y: Target.from_numpyro(as_an_event, y, len(y)), 1),
        (lambda y: Target.from_numpyro(learning, y), 1),
        (closed_over, 1),
        (of_a_frame, 1),
        (lambda y: Target.from_numpyro(centred, y), 2),
        (lambda y: Target.from_numpyro(with_a_latent_for_each_row, y), 2),
        (lambda y: Target.from_prior(dist.Normal(), lambda x: -jnp.sum((y - x) ** 2)), 2),
    ],
    ids=["event", "scan", "closure", "frame", "centred", "latents", "function"],
)
def test_data_are_padded_only_where_that_changes_nothing(make_target, num_stacks):
    rng = np.random.default_rng(0)
    models = {i: make_target(rng.normal(size=4 + i % 2)).model for i in range(48)}
    parts = {i: Parts.of(model) for i, model in models.items()}
    assert [len(x) for x in stacks_of(models, parts)] == [48 // num_stacks] * num_stacks


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_groupby_and_a_folder_to_resume_from(library, tmp_path, monkeypatch):
    frame = pytest.importorskip(library).DataFrame({"who": ["=b", "a", "=b"], "y": [0.0, 1, 2]})
    grouped = (
        frame.groupby("who") if library == "pandas" else frame.group_by("who", maintain_order=True)
    )
    run = lambda scale: jaxnc.fit_many(
        key(0), lambda rows: make(scale * rows["y"].to_numpy()), grouped, folder=tmp_path
    )
    first = run(1)
    assert abs(first["=b"].evidence.log_z - exact(np.array([0, 2]))) < 0.03
    assert run(2).log_z[0] != first.log_z[0]
    monkeypatch.setattr(fit_many, "evidence_and_draws", None)
    assert run(1).to_dict() == first.to_dict()


def test_a_new_deterministic_site_is_not_answered_from_the_folder(tmp_path):
    def model(y, factor):
        deterministic("scaled", factor * sample("mean", dist.Normal(y)))

    for factor in 1, 2:
        make_target = lambda y, factor=factor: Target.from_numpyro(lambda: model(y, factor))
        draws = jaxnc.fit_many(key(0), make_target, [0.5], folder=tmp_path).draws
        np.testing.assert_allclose(draws["scaled"], factor * draws["mean"])


@pytest.mark.slow
def test_a_stack_runs_in_chunks_with_a_bar_and_resumes(tmp_path, monkeypatch, capsys, watched):
    monkeypatch.setattr(fit_many, "_CHUNK", 18)
    first = jaxnc.fit_many(key(0), make, list(UNITS.values())[:50], folder=tmp_path)
    assert abs((first.log_z - list(map(exact, UNITS.values()))[:50]) / first.stderr).max() < 4.5
    assert len(list(tmp_path.iterdir())) >= 3 and "data sets:" in capsys.readouterr().err
    monkeypatch.setattr(fit_many, "evidence_and_draws", None)
    again = jaxnc.fit_many(key(0), make, list(UNITS.values())[:50], folder=tmp_path)
    assert again.to_dict() == first.to_dict()


@pytest.mark.slow
def test_a_run_time_error_for_one_data_set_stops_no_other():
    def make_target(y):
        fit = lambda x: dist.Normal(x).log_prob(eqx.error_if(y, y[0] > 50, "too large")).sum()
        return Target.from_prior(dist.Normal(), fit)

    data = np.random.default_rng(0).normal(size=(26, 3))
    data[7] = 99
    with pytest.warns(ReliabilityWarning, match="1 of 26"):
        found = jaxnc.fit_many(key(0), make_target, data)
    assert np.flatnonzero(~found.ok).tolist() == [7] and "too large" in found.doubts[7]


def test_bad_input():
    with pytest.raises(ValueError, match="no data sets"):
        jaxnc.fit_many(key(0), make, {})
    with pytest.raises(TypeError, match="groupby"):
        jaxnc.fit_many(key(0), make, pd.DataFrame({"y": [1.0]}))
    with pytest.raises(KeyError):
        jaxnc.fit_many(key(0), lambda x: x["absent"], [{}, {}])
