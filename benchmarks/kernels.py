"""The kernels against JAX, and against what the processor can do."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from scipy.optimize import linprog

import safecert
from benchmarks.jax_models import MODELS, shared_station_keeping
from benchmarks.timing import CORES, agree, best_times, some_nodes
from safecert.core.barrier.compatibility import values_and_margins
from safecert.core.compiler import native
from safecert.core.compiler.codegen import generate
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import apply, parameter, variables
from safecert.steering.hints import barriers_of
from safecert.study import problem_of


def _fastest(options: dict[Any, Any], pool: ThreadPoolExecutor) -> dict[Any, Callable[[], Any]]:
    """The best three, each a function of JAX's with its batches and whether to use threads."""

    def run(function: Any, batches: list[Any], threaded: bool) -> list[Any]:
        spread = pool.map if threaded else map
        return list(spread(lambda batch: function(batch).block_until_ready(), batches))

    trial = best_times(
        {key: partial(run, f, b[: len(b) // 4], t) for key, (f, b, t) in options.items()}, 2
    )
    return {key: partial(run, *options[key]) for key in sorted(trial, key=trial.get)[:3]}


def _options(functions: Iterable[Any], points: Any, sizes: Iterable[int]) -> dict[Any, Any]:
    found = {}
    for function, size, threaded in product(functions, sizes, {False, len(CORES) > 1}):
        batches = [jax.device_put(part.T.copy()) for part in np.split(points, len(points) // size)]
        found[function, size, threaded] = function, batches, threaded
    return found


def _same_h(name: str, found: Any, expected: Any) -> None:
    calm = expected > -1  # below that, flows near a singularity amplify rounding
    agree(name, found[calm], expected[calm], 1e-5)
    agree(name, 1.0 * (found >= 0), 1.0 * (expected >= 0), 0)


def values() -> None:
    """`h` of every backup. JAX gets the best of its batch sizes, layouts and thread counts."""
    pool = ThreadPoolExecutor(len(CORES))
    for name, build in MODELS.items():
        parameters, problem = safecert.load(name).parameters, problem_of(name)
        model, barriers = build(parameters), barriers_of(problem)
        states = some_nodes(name, 6 * 2**14)
        functions = [model.h_function(*way) for way in product((1, 2), (False, True))]
        rivals = {"JAX": _fastest(_options(functions, states, (128, 256, 1024, 4096)), pool)}
        if name == "station-keeping":
            angles = problem.grid.axes[1].values
            flows = states[:: len(angles), [0, 2, 3]]
            for title, added in (("JAX with shared flows", False), ("and with no cosines", True)):
                functions = [shared_station_keeping(parameters, angles, added, n) for n in (1, 2)]
                rivals[title] = _fastest(_options(functions, flows, (32, 128, 512)), pool)
        jobs = {key: job for own in rivals.values() for key, job in own.items()}
        parts = np.split(states, 4)
        jobs["ours"] = lambda b=barriers, p=parts: [v.h_backup for v in pool.map(b.values, p)]
        times, found = best_times(jobs, 6), np.hstack(jobs["ours"]())
        print(f"  {name}: {len(states) / times['ours']:,.0f} nodes/s")
        for title, own in rivals.items():
            best = min(own, key=times.get)
            expected = np.concatenate(jobs[best](), axis=-1)
            _same_h(name, found, np.moveaxis(expected, 1, -1).reshape(found.shape))
            print(
                f"    {title}: {len(states) / times[best]:,.0f} (batch {best[1]}); "
                f"{times[best] / times['ours']:.1f} times"
            )


def margins() -> None:
    """`h` at every node, then rows and an LP at the inside ones, with only their active backups."""
    study = safecert.load("station-keeping")
    model, barriers = MODELS[study.name](study.parameters), barriers_of(problem_of(study))
    states, limit = some_nodes(study, 3 * 2**13), study.parameters["u_max"]
    h_of, rows_of = model.h_function(1, False), jax.jit(jax.vmap(model.rows))

    def theirs():
        h = np.hstack([h_of(part.T) for part in np.split(states, 96)])
        nodes, backups = np.nonzero(h.T >= 0)
        pairs = np.resize(np.arange(len(nodes)), (-(-len(nodes) // 128), 128))
        parts = [rows_of(states[nodes[some]], model.members[backups[some]]) for some in pairs]
        c, rates = (np.concatenate(column)[: len(nodes)] for column in zip(*parts))
        found = []
        for node in np.unique(nodes):
            own = nodes == node
            slopes, offsets = (
                rates[own, :, 1:].reshape(-1, 2),
                (rates[own, :, 0] + 40 * c[own]).ravel(),
            )
            # Rows that cannot be the least are dropped first, as an expert would.
            reach = limit * np.abs(slopes).sum(axis=1)
            kept = offsets - reach <= (offsets + reach).min()
            matrix = np.c_[-slopes[kept], np.ones(kept.sum())]
            bounds = [(-limit, limit)] * 2 + [(None, None)]
            found.append(-linprog([0, 0, -1], matrix, offsets[kept], bounds=bounds).fun)
        return np.array(found)

    def ours():
        found, solved = values_and_margins(barriers, states)
        return solved.margin[found.h_agg >= 0]

    agree("margin", ours(), theirs(), 1e-4)
    times = best_times({"ours": ours, "theirs": theirs}, 5)
    print(
        f"  station-keeping: {len(states) / times['ours']:,.0f} nodes/s; JAX with HiGHS "
        f"{len(states) / times['theirs']:,.0f}; {times['theirs'] / times['ours']:.0f} times"
    )


def _seconds_per(operation, chains: int, length: int) -> float:
    """One operation's time per lane, with nothing else in the way."""
    x = variables("x", chains)
    carry = list(x)
    for _ in range(length):
        carry = [operation(value) for value in carry]
    scan = Scan(Stage(x, carry, repeats=500, fused=True), Stage(x, outputs=x[:1]))
    points = np.full((640, chains), 1.3)
    return best_times({0: lambda: scan(points)}, 20)[0] / (points.size * 500 * length)


def arithmetic_limit() -> None:
    """A step's time, against what the divider alone, or the multipliers alone, would need."""
    half = parameter(0.5)
    divide = _seconds_per(lambda v: half / v, 8, 1)
    root = _seconds_per(lambda v: apply("sqrt", v + half), 8, 1)
    multiply = min(_seconds_per(lambda v: v * half + half, 12, length) for length in (4, 8, 16, 32))
    print(
        f"  per lane: division {divide * 1e9:.2f} ns, root {root * 1e9:.2f}, "
        f"multiply-add {multiply * 1e9:.3f}"
    )
    for name in MODELS:
        problem = problem_of(name)
        scan, states = barriers_of(problem, shortcuts=False).value_scans[0], some_nodes(name, 4096)
        seconds = (
            best_times({0: partial(scan, states)}, 30)[0] / len(states) / problem.backups[0].steps
        )
        counts = Counter()
        for body in generate(scan.recipes[1], native.register_width())[0].split("@pass")[1:]:
            counts.update(re.findall(r"= (fdiv|fmul)|(llvm\.sqrt)", body))
        divider = counts["fdiv", ""] * divide + counts["", "llvm.sqrt"] * root
        multipliers = counts["fmul", ""] * multiply
        print(
            f"  {name}: {seconds * 1e9:.1f} ns a step; the divider needs {divider * 1e9:.1f}, the "
            f"multipliers {multipliers * 1e9:.1f}; "
            f"{max(divider, multipliers) / seconds:.0%} of the limit"
        )
