import doctest
import importlib
import pkgutil

import jax
import manual
import numpy
import pytest

import jaxnc

pytestmark = pytest.mark.examples


# The pages on PyMC and Stan are run with those libraries' own tests.
@pytest.mark.parametrize(
    "page",
    [page for page in manual.pages() if page.stem not in ("pymc", "stan")],
    ids=lambda page: page.stem,
)
def test_a_page_shows_what_its_code_prints(page):
    manual.check(page)


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("log Z = -1.02 ± 0.01  (WarpIII; 9,000 evaluations)", True),
        ("log Z = -1.10 ± 0.01  (WarpIII; 8,000 evaluations)", False),
        ("log Z = -1.00 ± 0.20  (WarpIII; 8,000 evaluations)", False),
        ("log Z = -1.00 ± 0.01  (WarpIII; 80,000 evaluations)", False),
        ("log Z = -1.00 ± 0.01  (WarpIII; 8,000 evaluations)\nNOT RELIABLE", False),
        ("log Z = -1.00 ± 0.01  (WarpIII; 8,000 evaluations)\n  RARE_NAN: Far away.", False),
        ("log Z = -1.00 ± 0.01  (WarpIII; 8,000 evaluations)\n  NAN_DENSITY: Nearby.", False),
    ],
)
def test_outputs_may_differ_by_chance_alone(printed, agrees):
    assert manual.agrees("log Z = -1.00 ± 0.01  (WarpIII; 8,000 evaluations)", printed) == agrees


def test_docstring_examples():
    modules = [
        importlib.import_module(found.name)
        for found in pkgutil.walk_packages(jaxnc.__path__, "jaxnc.")
        if "pymc" not in found.name and "bambi" not in found.name
    ]
    outcomes = [
        doctest.testmod(module, extraglobs={"jax": jax, "jnp": jax.numpy, "np": numpy})
        for module in modules
    ]
    assert sum(outcome.attempted for outcome in outcomes) > 20
    assert sum(outcome.failed for outcome in outcomes) == 0


LONG_NOTEBOOKS = "3_replicate_study", "7_mixed_model"


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] * (path.stem in LONG_NOTEBOOKS), id=path.stem)
        for path in sorted(manual.ROOT.glob("notebooks/*.ipynb"))
    ],
)
def test_a_notebook_runs(path):
    import nbformat
    from nbclient import NotebookClient

    stored = nbformat.read(path, as_version=4)
    assert any(
        "image/png" in out.get("data", {})
        for cell in stored.cells
        for out in cell.get("outputs", [])
    )
    NotebookClient(stored, timeout=500).execute()
