"""Generated models as users meet them: in float32, and compiled with XLA's optimisations."""

import os

import numpy as np
import pytest

from benchmarks.scoreboard.cases import generate
from benchmarks.scoreboard.trial import Generated

pytestmark = pytest.mark.as_users_run
NUM_CASES = 8


@pytest.mark.parametrize("first_seed", [0, 100], ids=["cpu", "accelerator"])
def test_the_default_on_the_first_cases_in_float32(first_seed, request):
    assert os.environ.get("JAXNC_TEST_OPTIMISED"), "Run it with `make test-float32`."
    if first_seed:
        request.getfixturevalue("as_on_an_accelerator")
    cases = map(generate, range(first_seed, first_seed + 50))
    seeds = [x.seed for x in cases if x.dtype == "float32"]
    source = Generated(verdicts_only=True)
    records = [source.score(str(x), source.prepare(str(x))) for x in seeds[:NUM_CASES]]
    verdicts = np.array([x["verdict"] for x in records])
    assert not any(verdicts == "wrong") and sum(verdicts == "right") >= NUM_CASES - 1, records
