from pathlib import Path

import numpy as np
import pytest

from jaxnc.studies import run_study
from jaxnc.studies.building import build_method
from jaxnc.studies.config import cells_of, read_config

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))


def test_every_full_setting_names_real_methods():
    cells = [cell for path in CONFIGS for cell in cells_of(read_config(path))]
    assert len([build_method(cell.method, CONFIGS[0].parent) for cell in cells]) > len(CONFIGS)


@pytest.mark.examples
@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_the_quick_setting_runs(path, tmp_path):
    for row in run_study(path, tmp_path, quick=True, report=len):
        assert row["num_failed"] == 0 and np.isfinite(row["mean"])
