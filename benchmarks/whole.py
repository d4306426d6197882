"""Whole commands, timed from the start of their process."""

import json
import multiprocessing
import shutil
import tempfile
from pathlib import Path

from benchmarks.timing import CORES, Usage, best_times, command
from safecert import load
from safecert.jobs.mapping.evaluator import ChunkEvaluator
from safecert.study import problem_of
from safecert.support.threads import in_threads

STATION = ("certify", "station-keeping", "--json")


def best_of(rounds: int, *arguments, **options) -> Usage:
    return min(command(*arguments, **options) for _ in range(rounds))


def _nodes(usage: Usage) -> int:
    return json.loads(usage.output)["nodes"]["total"]


def scaling() -> None:
    command(*STATION, "--no-report", "--scale", 0.3)  # fills the cache
    usual, alone = (best_of(2, *STATION, "--no-report", cores=n) for n in (len(CORES), 1))
    print(
        f"  usual grid: {usual.seconds:.1f} s, {usual.megabytes:.0f} MB; "
        f"on one core {alone.seconds:.1f} s, {alone.seconds / usual.seconds:.2f} times"
    )
    large, alone = (
        command(*STATION, "--no-report", "--scale", 10**0.25, cores=n) for n in (len(CORES), 1)
    )
    print(
        f"  {_nodes(large) / _nodes(usual):.1f} times the nodes: "
        f"{large.seconds / usual.seconds:.1f} times the "
        f"time, {large.megabytes / usual.megabytes:.2f} times the memory; on one core "
        f"{alone.seconds / large.seconds:.2f} times as long"
    )
    print(f"  usual grid with its simulation and report: {command(*STATION).seconds:.1f} s")


def mapping() -> None:
    """The chunks alone, on threads, beside what separate processes get from this machine."""
    evaluator = ChunkEvaluator(problem_of("station-keeping"))
    chunks = range(0, len(evaluator.chunking), 4)

    def threads(jobs: int) -> None:
        list(in_threads(evaluator, [*chunks] * len(CORES), jobs))

    def share() -> None:
        for index in chunks:
            evaluator(index)

    def processes() -> None:
        workers = [multiprocessing.get_context("fork").Process(target=share) for _ in CORES]
        for step in ("start", "join"):
            for worker in workers:
                getattr(worker, step)()

    jobs = {"one": lambda: threads(1), "all": lambda: threads(len(CORES)), "apart": processes}
    times = best_times(jobs, 3)
    print(
        f"  threads: {times['one'] / times['all']:.2f} times one core; "
        f"separate processes: {times['one'] / times['apart']:.2f}"
    )


def robust_map() -> None:
    """Against the same design on the nominal plant: every chunk, and then the whole command."""
    study = load("station-keeping-robust")
    calm = dict.fromkeys(("push_si", "thrust_error", "mu_error"), 0)
    evaluators = [ChunkEvaluator(problem_of(own)) for own in (study, study.with_parameters(calm))]
    jobs = {
        i: lambda own=own: list(in_threads(own, range(len(own.chunking)), len(CORES)))
        for i, own in enumerate(evaluators)
    }
    robust, nominal = best_times(jobs, 2).values()
    print(f"  the map: {robust:.1f} s against {nominal:.1f} s, {robust / nominal:.1f} times")
    certify = ("certify", study.name, "--json", "--no-report")
    settings = [word for name in calm for word in ("--set", f"{name}=0")]
    robust, nominal = (best_of(2, *certify, *more).seconds for more in ((), settings))
    print(f"  the command: {robust:.1f} s against {nominal:.1f} s, {robust / nominal:.1f} times")


def _cold_and_warm(*arguments) -> tuple[Usage, Usage]:
    with tempfile.TemporaryDirectory() as cache:
        return command(*arguments, SAFECERT_CACHE=cache), command(*arguments, SAFECERT_CACHE=cache)


def cold_start() -> None:
    for count in (4, 32):
        family = ("--set", f"radii=linspace(4.75, 3.85, {count})", "--scale", 0.3, "--no-report")
        cold, warm = _cold_and_warm(*STATION, *family)
        print(f"  {count} backups: {cold.seconds - warm.seconds:.1f} s of compiling")
    print(f"  --help: {best_of(5, '--help').seconds:.2f} s")


def large_model() -> None:
    path = Path(__file__).with_name("quadrotor.toml")
    cold, warm = _cold_and_warm("certify", path, "--json", "--no-report")
    summary = json.loads(warm.output)
    print(
        f"  12 states, 4 inputs: {cold.seconds - warm.seconds:.1f} s of compiling, then "
        f"{warm.seconds:.1f} s for {_nodes(warm):,} nodes; "
        f"{summary['verdict']}, {summary['counts']}"
    )


def thousand_million() -> None:
    if shutil.disk_usage(tempfile.gettempdir()).free < 25e9:
        raise SystemExit("this needs 25 GB in the temporary folder; set TMPDIR")
    usage = command(*STATION, "--scale", 5.1)
    print(
        f"  {_nodes(usage):,} nodes with the report: {usage.seconds:.0f} s, "
        f"{usage.megabytes:.0f} MB of memory, {usage.stored / 1e9:.1f} GB of disk"
    )
