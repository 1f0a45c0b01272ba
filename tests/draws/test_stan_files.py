"""CmdStan's CSV format. Real files are read by `make test-stan`."""

import numpy as np
import numpyro.distributions as dist
import pytest

from jaxnc import Target
from jaxnc.draws.reading import read_draws

pytestmark = pytest.mark.quick
MODEL = Target.from_prior({"m": dist.Normal(np.zeros((2, 2)))}, lambda x: 0.0).model


def test_warm_up_and_other_columns_are_left_out_and_matrices_are_by_column(tmp_path):
    draws = np.random.default_rng(0).normal(size=(2, 60, 2, 2))
    for index, chain in enumerate(draws):
        rows = [",".join(map(str, [-1.0, *x.T.ravel(), "nan"])) for x in chain]
        lines = ["# model = x", "lp__,m.1.1,m.2.1,m.1.2,m.2.2,extra", *rows[:10]]
        lines += ["# Adaptation terminated", *rows[10:], "", "# Elapsed Time"]
        (tmp_path / f"chain_{index}.csv").write_text("\n".join(lines), newline="\r\n")
    reading = read_draws(MODEL, tmp_path, 1)
    assert np.array_equal(reading.draws["m"], np.vstack(draws[:, 10:])) and reading.num_chains == 2


def test_other_files_and_broken_ones_are_refused(tmp_path):
    (path := tmp_path / "chain.csv").write_text("a,b\n1,2\n")
    with pytest.raises(TypeError, match="their own library"):
        read_draws(MODEL, path, 1)
    path.write_text("lp__,b\n1,2\n3")
    with pytest.raises(ValueError, match="cut short"):
        read_draws(MODEL, [path], 1)
    path.write_text("lp__,b\n1,2\n#NAME?,3")
    with pytest.raises(ValueError, match="holds text.*#NAME"):
        read_draws(MODEL, [path], 1)


def test_spaces_a_moved_column_and_a_trailing_separator(tmp_path):
    draws = np.random.default_rng(0).normal(size=(60, 2, 2))
    rows = (",".join(map(str, [*x.T.ravel(), 0, ""])) for x in draws)
    (tmp_path / "fit.csv").write_text("\n".join([" m.1.1 ,m.2.1,m.1.2,m.2.2, lp__ ,", *rows]))
    assert np.array_equal(read_draws(MODEL, tmp_path, 1).draws["m"], draws)


@pytest.mark.parametrize("first", ["lp_approx__", "log_p__"])
@pytest.mark.parametrize(("separator", "point"), [(",", "."), (";", ","), ("\t", ".")])
def test_approximations_and_files_that_a_spreadsheet_saved(first, separator, point, tmp_path):
    draws = np.random.default_rng(0).normal(size=(60, 2, 2))
    names = (f'"{x}"' for x in (first, "m.1.1", "m.2.1", "m.1.2", "m.2.2"))
    rows = (separator.join(map(str, [0, *x.T.ravel()])).replace(".", point) for x in draws)
    lines = ['"# model = x"' + 4 * separator, separator.join(names), *rows, 4 * separator.strip()]
    (tmp_path / "FIT.CSV").write_text("\n".join(lines), "utf-8-sig")
    assert np.array_equal(read_draws(MODEL, tmp_path, 1).draws["m"], draws)
