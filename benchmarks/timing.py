"""Clocks, cores and samples."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safecert.jobs.mapping.evaluator import ChunkEvaluator
from safecert.study import StudyLike, problem_of

CORES = sorted(os.sched_getaffinity(0))
_RUN = 384  # nodes: whole turns of station-keeping's angle, and whole batches of JAX's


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
    return ChunkEvaluator(problem_of(study)).sample(count, _RUN)


class Usage(NamedTuple):
    """`megabytes` adds up the peaks of all the command's processes."""

    seconds: float
    megabytes: float
    output: str
    stored: int  # bytes


def _watch_children(pid: int, peaks: dict[str, int], ended: threading.Event) -> None:
    while not ended.wait(0.2):
        with suppress(OSError, IndexError):
            for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                status = Path(f"/proc/{child}/status").read_text()
                peaks[child] = int(status.split("VmHWM:")[1].split()[0])


def command(*arguments: Any, cores: int = len(CORES), **settings: str) -> Usage:
    """Time `safecert ARGUMENTS` in an empty folder, from the start of its process."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        began, peaks, ended = time.perf_counter(), dict[str, int](), threading.Event()
        process = subprocess.Popen(
            [sys.executable, "-m", "safecert", *map(str, arguments)],
            cwd=folder,
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | settings,  # as when installed
            stdout=output,
            stderr=subprocess.DEVNULL,
            preexec_fn=pinned(cores) if cores < len(CORES) else None,
        )
        threading.Thread(target=_watch_children, args=(process.pid, peaks, ended)).start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        finally:
            ended.set()
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in (0, 1):
            raise SystemExit(f"safecert {arguments} ended with status {process.returncode}")
        output.seek(0)
        memory = (usage.ru_maxrss + sum(peaks.values())) * 1024 / 1e6
        stored = sum(file.stat().st_size for file in Path(folder).rglob("*"))
        return Usage(seconds, memory, output.read(), stored)


def agree(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    gap = np.max(np.abs(ours - theirs) / (1 + np.abs(theirs)))
    if not gap <= tolerance:
        raise SystemExit(f"{what}: the two sides differ by {gap:.2g}")
