"""The runner on cases that misbehave, and a few generated cases from end to end."""

import os
from pathlib import Path

import pytest

from benchmarks.scoreboard.__main__ import main
from benchmarks.scoreboard.cases import generate
from benchmarks.scoreboard.questions import Questions
from benchmarks.scoreboard.report import report, summary
from benchmarks.scoreboard.runner import Board
from benchmarks.scoreboard.trial import Generated


class Misbehaving:
    def __init__(self, log):
        self.log = log

    def describe(self, name):
        return dict.fromkeys(("family", "way", "dtype", "model"), "made up")

    def command(self, name):
        return f"run {name}"

    def prepare(self, name):
        with open(self.log, "a") as file:
            print(name, file=file)
        return {"log_z": 0.0}

    def score(self, name, prepared):
        while name == "hangs":
            pass
        if name == "dies":
            os._exit(1)
        score = 1 / (name != "raises")
        return {"verdict": "right", "score": score}


def test_a_run_survives_its_cases_resumes_and_shares_its_draws(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    source = __import__("test_board").Misbehaving(tmp_path / "log")
    names, board = ["raises", "fine", "dies", "hangs"], Board(source, tmp_path, "first", 0.5)
    board.run(names[:2], 1)
    board.run(names, 1)
    text = "\n".join(report(board.records(names)))
    assert "| all | 4 | 1 | 0 | 0 | 3 | 100% | +1.00 |" in text
    for part in "ZeroDivisionError", "The process died", "No answer in 0.5 s", "`run hangs`":
        assert part in text
    Board(source, tmp_path, "second", 0.5).run(["fine"], 1)
    assert source.log.read_text().split() == names


def test_coverage_and_bias_count_trusted_results_only():
    scores = {"right": 1.0, "wrong": -30.0, "flagged": 9.0}
    records = [{"verdict": verdict, "score": score} for verdict, score in scores.items()]
    assert summary(records)[:7] == [3, 1, 1, 1, 0, "50%", "-1.50"]


@pytest.mark.parametrize("way", ["short chains", "black box"])
def test_the_first_conjugate_case_of_a_way(way, tmp_path, capsys):
    cases = map(generate, range(1000))
    seed = next(x.seed for x in cases if (x.way, x.family) == (way, "conjugate"))
    main(["--case", str(seed), "--folder", str(tmp_path)])
    assert "verdict: right" in capsys.readouterr().out
    assert Generated().command(str(seed)).endswith(f"--case {seed}")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_generated_questions(seed):
    questions = Questions()
    assert questions.score(str(seed), questions.prepare(str(seed)))["verdict"] == "right"
