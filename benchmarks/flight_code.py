"""The generated C of each shipped study: its time beside Python's, its size and its stack."""

import re
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

import safecert
from safecert.jobs.codegen.vectors import recorded_calls
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.presentation.c.parts import RecordedCall
from safecert.study import problem_of
from safecert.support.arrays import Array

_STUDIES = "starter double-integrator cart-pole station-keeping station-keeping-tuned"
_STUDIES += " station-keeping-robust attitude rendezvous"
_ROUNDS = 5
# Python's kernels use all of this processor's instructions, so the C may use them too.
_OPTIONS = "-std=c99", "-O2", "-march=native"
# It reads rows of `first`, the state and the nominal, and writes the seconds of each call.
_TIMER = """#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "f.h"
int main(void) {
    static f_filter filter;
    double call[1 + F_STATES + F_INPUTS], u[F_INPUTS];
    while (fread(call, sizeof call, 1, stdin) == 1) {
        struct timespec began, ended;
        if (call[0] > 0) f_init(&filter);
        clock_gettime(CLOCK_MONOTONIC, &began);
        f_step(&filter, call + 1, call + 1 + F_STATES, u);
        clock_gettime(CLOCK_MONOTONIC, &ended);
        printf("%.9f ", ended.tv_sec - began.tv_sec + (ended.tv_nsec - began.tv_nsec) / 1e9);
    }
    return 0;
}
"""


def calls() -> None:
    for name in _STUDIES.split():
        with tempfile.TemporaryDirectory() as scratch:
            generated = safecert.codegen(name, folder := Path(scratch), prefix="f")
            (folder / "timer.c").write_text(_TIMER)
            _run(folder, "gcc", *_OPTIONS, "-fcallgraph-info=su", "-c", "f.c")
            _run(folder, "gcc", *_OPTIONS, "timer.c", "f.o", "-lm", "-o", "timer")
            code = int(_run(folder, "size", "f.o").split()[6])
            memory, stack = generated.summary["memory_bytes"], _stack(folder / "f.ci")
            print(f"  {name}: {code:,} bytes of code, {stack:,} of stack, {memory:,} of memory")
            safety = safecert.SafetyFilter(name)
            for title, table in _tables(name, folder).items():
                in_c, in_python = _best_times(folder, safety, table) * 1e6
                print(
                    f"    {title}: median {np.median(in_c):.0f} us in C and "
                    f"{np.median(in_python):.0f} in Python, slowest {in_c.max():.0f} and "
                    f"{in_python.max():.0f}"
                )


def _tables(name: str, folder: Path) -> dict[str, list[RecordedCall]]:
    """Return the calls of the test vectors' hostile flights, and of any simulation of the study."""
    problem = problem_of(name)
    recorded = recorded_calls(FilteredPlant(problem))
    tables = {
        "hostile": recorded[: next(i for i, c in enumerate(recorded) if "RESTARTED" in c.flags)]
    }
    if problem.simulation:
        flown = safecert.simulate(name, folder / "run").trajectories.sel(filter="aggregate")
        steps = zip(flown.get("estimate", flown["x"]).values, flown["nominal"].values)
        tables["simulation"] = [RecordedCall(k == 0, x, u, u, []) for k, (x, u) in enumerate(steps)]
    return tables


def _best_times(folder: Path, safety: safecert.SafetyFilter, table: list[RecordedCall]) -> Array:
    """Return each call's best time in C and in Python, which leaves out the machine's hiccups."""
    rows = np.array([[call.first, *call.x, *call.nominal] for call in table])
    times = np.empty((_ROUNDS, 2, len(table)))
    for in_c, in_python in times:
        in_c[:] = list(map(float, _run(folder, "./timer", given=rows.tobytes()).split()))
        for i, call in enumerate(table):
            if call.first:
                safety.reset()
            began = time.perf_counter()
            safety(call.x, call.nominal)
            in_python[i] = time.perf_counter() - began
    return np.asarray(times.min(axis=0))


def _stack(call_graph: Path) -> int:
    """Return the bytes of stack on the deepest chain of calls, from gcc's own call graph."""
    text = call_graph.read_text()
    frames = dict(re.findall(r'node: { title: "([^"]+)" label: "[^"]*?(\d+) bytes', text))
    edges = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', text)

    @cache
    def depth(function: str) -> int:
        below = (depth(callee) for caller, callee in edges if caller == function)
        return int(frames.get(function, 0)) + max(below, default=0)

    return depth("f_step")


def _run(folder: Path, *command: str, given: bytes = b"") -> bytes:
    return subprocess.run(
        command, cwd=folder, input=given, stdout=subprocess.PIPE, check=True
    ).stdout
