"""Clocks, cores and samples."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from safecert.study import StudyLike, problem_of

CORES = sorted(os.sched_getaffinity(0))


def pinned(cores: int) -> Callable[[], None]:
    return lambda: os.sched_setaffinity(0, CORES[:cores])


def best_times(jobs: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Each job's least time. They take turns, so that a slow spell of the machine hits them all."""
    best = dict.fromkeys(jobs, np.inf)
    for turn in range(rounds + 1):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            if turn:  # the first compiles
                best[name] = min(best[name], time.perf_counter() - began)
    return best


def some_nodes(study: StudyLike, count: int) -> np.ndarray:
    """The states of a seeded sample of the grid's nodes, in the grid's order."""
    grid = problem_of(study).grid
    chosen = np.sort(np.random.default_rng(0).integers(grid.size, size=count))
    return grid.states(grid.nodes(np.column_stack(np.unravel_index(chosen, grid.shape)))[0])


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def command(*arguments: Any, cores: int = len(CORES), **settings: str) -> Usage:
    """Time `safecert ARGUMENTS` in an empty folder, from the start of its process."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "safecert", *map(str, arguments)],
            cwd=folder,
            env=os.environ | settings,
            stdout=output,
            stderr=subprocess.DEVNULL,
            preexec_fn=pinned(cores) if cores < len(CORES) else None,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in (0, 1):
            raise SystemExit(f"safecert {arguments} ended with status {process.returncode}")
        output.seek(0)
        return Usage(seconds, usage.ru_maxrss * 1024 / 1e6, output.read())


def agree(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    gap = np.max(np.abs(ours - theirs) / (1 + np.abs(theirs)))
    if not gap <= tolerance:
        raise SystemExit(f"{what}: the two sides differ by {gap:.2g}")
