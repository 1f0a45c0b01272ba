"""Score the default on generated models or questions, on 19 fixed models, or on posteriordb."""

import argparse
import hashlib
import os
from pathlib import Path

import jaxnc
from benchmarks.scoreboard.cases import DEVELOPMENT_SEEDS
from benchmarks.scoreboard.questions import Questions
from benchmarks.scoreboard.real_fits import RealFits, draw_figure
from benchmarks.scoreboard.report import report
from benchmarks.scoreboard.runner import Board, Source
from benchmarks.scoreboard.trial import Generated


def _source_digest() -> str:
    files = sorted(Path(jaxnc.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(x.read_bytes() for x in files)).hexdigest()[:10]


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.scoreboard", description=__doc__)
    add = parser.add_argument
    add("--seeds", type=int, nargs=2, default=(0, 200), metavar=("FIRST", "END"))
    add("--questions", action="store_true", help="nulls, regions and spaces, in place of models")
    add("--hard", action="store_true", help="thousands of modes, coupled ridges and dense fields")
    add("--posteriordb", type=Path, help="a copy of twiecki/posteriordb, in place of the seeds")
    add("--real-fits", action="store_true", help="19 fixed models, in place of the seeds")
    add("--figure", type=Path, help="with --real-fits, a file for the README's picture")
    add("--case", help="run this one case here, and print its result")
    add("--only", default="", help="the cases whose family, way or model holds this")
    add("--label", help="the name of this run; by default a digest of jaxnc's source")
    add("--folder", type=Path, default=Path("results/scoreboard"))
    add("--workers", type=int, default=os.cpu_count())
    add("--timeout", type=float, default=300, help="processor seconds for a sampler or an estimate")
    add("--verdicts-only", action="store_true", help="leave out times and needless repairs")
    add("--draws-only", action="store_true", help="sample, and estimate nothing")
    add("--report-only", action="store_true", help="print what is on disk")
    return parser.parse_args(arguments)


def main(arguments: list[str] | None = None) -> None:
    options = _options(arguments)
    source: Source
    if options.posteriordb:
        from benchmarks.scoreboard.outside import PosteriorDatabase

        source = PosteriorDatabase(options.posteriordb)
        names, title = source.names(), "posteriordb"
    elif options.real_fits:
        source = RealFits()
        names, title = source.names(), "Real fits"
    else:
        models = Generated(options.verdicts_only, options.hard)
        source = Questions() if options.questions else models
        names = list(map(str, range(*options.seeds)))
        kind = "development" if options.seeds[0] in DEVELOPMENT_SEEDS else "held-out"
        title = f"Seeds {options.seeds[0]} to {options.seeds[1] - 1} ({kind})"
    label = options.label or _source_digest()
    # A seed names one model, one hard model and one question.
    folder = options.folder / ("questions" if options.questions else "hard" * options.hard)
    board = Board(source, folder, label, options.timeout)
    if options.case:
        record = source.describe(options.case) | board.score_here(options.case)
        print("\n".join(f"{name}: {value}" for name, value in record.items()))
        return
    if options.only:
        names = [x for x in names if options.only in " ".join(source.describe(x).values())]
    if not options.report_only:
        board.run(names, options.workers, options.draws_only)
    if not options.draws_only:
        print(f"{title}; jaxnc {label}", *report(board.records(names)), sep="\n")
    if options.figure:
        draw_figure(board.records(names), options.figure)


if __name__ == "__main__":
    main()
