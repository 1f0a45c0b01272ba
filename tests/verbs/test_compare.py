import json
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import LOG_2PI, assert_matches, key, standard_normal

import jaxnc
from jaxnc import Evidence, Flag, Status
from jaxnc.core.results import with_error

pytestmark = pytest.mark.quick


def made(log_z, stderr, flags=None):
    return Evidence(
        jnp.asarray(log_z), stderr=jnp.asarray(stderr), num_evaluations=10, status=Status.of(flags)
    )


def test_bayes_factors_and_probabilities():
    table = jaxnc.compare(
        {"a": made(-1000.0, 0.03), "b": made(-998.0, 0.04)}, prior={"b": 0.25, "a": 0.75}
    )
    p = 1 / (1 + 3 * math.exp(-2))
    np.testing.assert_allclose(table.log_bayes_factors, [-2, 0])
    np.testing.assert_allclose(table.log_bayes_factor_stderr, [0.05, 0])
    np.testing.assert_allclose(table.probabilities, [1 - p, p])
    np.testing.assert_allclose(table.probability_stderr, 0.05 * p * (1 - p))
    assert "2.000 ± 0.050" in str(table.log_bayes_factor("b", "a"))
    assert "-2.000 ± 0.050" in str(table) and "<pre" in table._repr_html_()


def test_a_doubt_is_carried_through():
    with pytest.warns(jaxnc.ReliabilityWarning, match="LOW_OVERLAP"):
        table = jaxnc.compare(
            {
                "a": made(1.0, 0.1),
                "b": made(0.0, 0.1, {Flag.LOW_OVERLAP: True}),
                "c": made(0.0, 0.1),
            }
        )
    assert not table.ok and table.model_ok.tolist() == [True, False, True]
    assert table.log_bayes_factor("a", "c").ok and not table.log_bayes_factor("a", "b").ok


def test_bad_comparisons():
    pair = {"a": made(1.0, 0.1), "b": made(0.0, 0.1)}
    for prior in ([1.0], [-1.0, 2.0], {"a": 1.0, "z": 1.0}):
        with pytest.raises(ValueError, match="prior"):
            jaxnc.compare(pair, prior=prior)
    with pytest.raises(TypeError, match="dict of evidences"):
        jaxnc.compare({"a": 1.0, "b": 2.0})


def test_results_travel():
    batch = jax.vmap(lambda x: made(x, 0.1))(jnp.arange(3.0))
    table = jaxnc.compare({"a": batch, "b": made(1.0, 0.1)})
    samples = jaxnc.Samples(
        {"x": jnp.ones((8, 2))}, num_chains=2, num_evaluations=8, status=Status.of()
    )
    tilted = jaxnc.tilt({"x": [0, 1, 1]}, {"x": 0.5})
    for result, rows in ((made(1.0, 0.1), 1), (batch, 3), (table, 6), (samples, 8), (tilted, 1)):
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
        assert json.loads(json.dumps(result.to_dict()))["format_version"] == 1
        assert len(result.to_frame()) == rows
    assert batch.to_frame()["log_z"].tolist() == batch.to_dict()["log_z"] == [0, 1, 2]


def test_a_method_of_your_own():
    class Laplace(jaxnc.EvidenceMethod):
        @eqx.filter_jit
        def estimate(self, key, density, chains):
            mode = jnp.zeros(density.dim)
            log_det = jnp.linalg.slogdet(-jax.hessian(density.log_density)(mode))[1]
            return made(density.log_density(mode) + (density.dim * LOG_2PI - log_det) / 2, 0.0)

    result = jaxnc.evidence(
        key(0), standard_normal, jax.random.normal(key(1), (100, 2)), method=Laplace()
    )
    assert_matches(result, LOG_2PI, 0.0)


@pytest.mark.parametrize(
    ("value", "stderr", "written"),
    [
        (-31.3104, 0.0123, "-31.310 ± 0.012"),
        (1204.0, 350.0, "1204 ± 350"),
        (3.2e-12, 4e-14, "3.2e-12 ± 4.0e-14"),
        (1 - 3.2e-12, 4e-14, "1.0000000 ± 4.0e-14"),
    ],
)
def test_a_small_error_is_never_written_as_zero(value, stderr, written):
    assert with_error(value, stderr) == written


def of_values(log_z):
    log_z = np.asarray(log_z, float)
    fields = {"stderr": np.full_like(log_z, 0.01), "num_evaluations": np.ones(log_z.shape, int)}
    return jaxnc.Evidence(log_z, status=jaxnc.Status(np.zeros(log_z.shape, np.int32)), **fields)


def test_probabilities_are_rounded_for_a_paper_and_never_to_one():
    result = jaxnc.compare({"a": of_values(0), "b": of_values(-9.1)})
    assert r"| \> 0.999 |" in result.to_markdown() and r"| \< 0.001 |" in result.to_markdown()
    assert "> 0.999" in str(result) and "< 0.001" in str(result)
    assert "> 0.999" in jaxnc.plots.comparison(result).get_yticklabels()[0].get_text()


def test_a_batch_is_printed_against_one_model():
    rows = str(jaxnc.compare({"a": of_values([0, 3]), "b": of_values([1, 0])})).splitlines()
    assert rows[2].split()[4] == "0" and rows[3].split()[4] == "-1.000"


def test_an_average_takes_draws_by_chain():
    draws = {"a": {"x": np.ones((4, 100)), "v": np.ones((4, 100, 3))}, "b": {"x": np.ones(50)}}
    average = jaxnc.compare({"a": of_values(0), "b": of_values(0)}).average(
        key(0), draws, num_draws=10
    )
    assert average.draws["x"].shape == (10,) and average.draws["v"].shape == (10, 3)


def test_the_plot_grows_with_its_models_and_names_one_that_is_ruled_out():
    values = {"a": of_values(0), "b": of_values(-np.inf)}
    more = values | {str(x): of_values(-x) for x in range(8)}
    few, many = (jaxnc.plots.comparison(jaxnc.compare(x)) for x in (values, more))
    assert many.figure.get_figheight() > 2 * few.figure.get_figheight()
    assert [x.get_text() for x in few.texts] == ["ruled out"]
