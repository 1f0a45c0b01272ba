import csv
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxnc.benchmark import rows
from jaxnc.benchmark.measuring import Request, RowFailed, Worker, describe_machine
from jaxnc.benchmark.schedule import Schedule
from jaxnc.benchmark.scoring import Answers, score
from jaxnc.runtime.devices import PRETEND_ACCELERATOR


def run(*arguments, **environment):
    command = [sys.executable, "-m", "jaxnc", "benchmark", *map(str, arguments)]
    environment = os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)


def test_a_row_on_an_accelerator_stands_beside_the_cpus_and_is_saved(tmp_path):
    path = tmp_path / "new" / "rows.csv"
    done = run("tilt", "--replicates", 16, "--output", path, **{PRETEND_ACCELERATOR: "1"})
    (row,) = csv.DictReader(path.read_text("utf-8").splitlines())
    assert done.returncode == 0 and done.stdout.splitlines()[-1].endswith("right")
    assert (row["row"], row["replicates"], row["precision"]) == ("tilt", "16", "float32")
    assert float(row["per s"]) > 0 < float(row["CPU per s"]) != float(row["per s"])


def test_an_unknown_row_is_refused():
    done = run("Warp")
    assert done.returncode == 2 and "WarpIII" in done.stderr


def test_a_row_that_fails_does_not_stop_the_next():
    broken, sound = Schedule(Request(8, False)).run(["no such row", "tilt"])
    assert "KeyError" in str(broken.own) and sound.own.score.passed


def test_a_row_that_is_too_slow_is_ended():
    with pytest.raises(RowFailed, match="out of time"):
        Worker(describe_machine, Request(None, False)).finish_step(time.monotonic())


@pytest.mark.parametrize(
    ("bias", "spread", "share_ok", "passes"),
    [(0, 1, 1, True), (0.7, 1, 1, False), (0, 3, 1, False), (0, 1, 0.5, False), (0, 1, 0, False)],
)
def test_wrong_or_doubted_answers_fail(bias, spread, share_ok, passes):
    errors = np.random.default_rng(0).normal(bias, spread, 1000)
    ok = np.arange(1000) < 1000 * share_ok
    assert score(Answers(errors, np.ones(1000), ok, 0.0)).passed == passes


def test_the_design_studys_exact_value():
    signed = np.random.default_rng(0).normal(0.3, 1, (200, 1))
    log_joint = lambda x: special.log_expit(x * signed).sum() + stats.norm.logpdf(x)
    mass = integrate.quad(lambda x: np.exp(log_joint(x) - log_joint(0.6)), -1, 3)[0]
    assert rows._logistic_log_z(signed) == pytest.approx(np.log(mass) + log_joint(0.6), abs=1e-4)
