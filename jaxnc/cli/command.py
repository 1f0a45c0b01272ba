"""Arguments, and the JAX settings that suit a command but not an imported library."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxnc.cli.benchmark import benchmark
from jaxnc.cli.demo import demo
from jaxnc.runtime.settings import usable_cores
from jaxnc.studies import StudyError, run_study
from jaxnc.version import __version__

_INTERRUPTED = 130
_REFUSED = 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxnc", description="Normalising constants in JAX.")
    parser.add_argument("--version", action="version", version=__version__)
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument(
        "--no-cache", action="store_true", help="do not keep compiled programs on disk"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser(
        "demo", parents=[shared], help="estimate four evidences beside their exact values"
    )
    timing = commands.add_parser(
        "benchmark", help="check the answers of this machine's default device, and time them"
    )
    timing.add_argument(
        "rows", nargs="*", metavar="ROW", help="such as design or WarpU (default: all)"
    )
    timing.add_argument("--output", type=Path, metavar="FILE", help="also write the rows as CSV")
    timing.add_argument("--replicates", type=int, metavar="N", help="in place of each row's own")
    timing.add_argument("--float64", action="store_true", help="in place of float32")
    # Compiling is part of what it measures.
    timing.set_defaults(no_cache=True)
    run = commands.add_parser("run", parents=[shared], help="run or resume a replicate study")
    run.add_argument("config", type=Path, help="the study's TOML file")
    run.add_argument("--output", type=Path, help="the folder for results (default: results/NAME)")
    run.add_argument("--quick", action="store_true", help="apply the config's [quick] table")
    run.add_argument(
        "--overwrite", action="store_true", help="discard results in the output folder"
    )
    run.add_argument(
        "--devices", type=int, metavar="N", help="CPU devices (default: one for each core)"
    )
    several = run.add_argument_group("several machines", "run the same command in every process")
    several.add_argument(
        "--distributed",
        action="store_true",
        help="let JAX detect the cluster, as on SLURM or a TPU pod",
    )
    several.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    several.add_argument("--num-processes", type=int, metavar="N")
    several.add_argument("--process-id", type=int, metavar="I")
    return parser


def _use_disk_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxnc"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:  # a read-only home only costs time
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _set_up_devices(count: int | None) -> None:
    if count is not None and not 1 <= count <= 1024:
        raise StudyError(f"--devices is {count}, but must be from 1 to 1024.")
    chosen = (
        "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
        or "JAX_NUM_CPU_DEVICES" in os.environ
    )
    if count or not chosen:
        jax.config.update("jax_num_cpu_devices", count or usable_cores())


def _join_cluster(arguments: argparse.Namespace) -> None:
    cluster = arguments.coordinator, arguments.num_processes, arguments.process_id
    given = [value is not None for value in cluster]
    if any(given) and not all(given) and not arguments.distributed:
        raise StudyError(
            "Pass --coordinator, --num-processes and --process-id together, or --distributed."
        )
    if any(given) or arguments.distributed:
        jax.distributed.initialize(*cluster)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    arguments = _parser().parse_args(argv)
    if not arguments.no_cache:
        _use_disk_cache()
    try:
        if arguments.command == "demo":
            return demo()
        if arguments.command == "benchmark":
            return benchmark(
                arguments.rows, arguments.replicates, arguments.float64, arguments.output
            )
        _set_up_devices(arguments.devices)
        _join_cluster(arguments)
        run_study(
            arguments.config,
            arguments.output,
            quick=arguments.quick,
            overwrite=arguments.overwrite,
            report=lambda line: print(line, flush=True),
        )
    except (StudyError, OSError) as error:
        print(f"jaxnc: {error}", file=sys.stderr)
        return _REFUSED
    except KeyboardInterrupt:
        resume = " Run the same command, without --overwrite, to resume." * (
            arguments.command == "run"
        )
        print(f"jaxnc: interrupted.{resume}", file=sys.stderr)
        return _INTERRUPTED
    return 0
