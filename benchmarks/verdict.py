"""What deciding the premises and confirming the nodes cost, with the kernels compiled."""

import numpy as np

from benchmarks.timing import best_times, some_nodes
from safecert.jobs.audit.audit import check_premises
from safecert.steering.hints import barriers_of, classifier_of
from safecert.study import problem_of

STUDIES = ("starter", "double-integrator", "cart-pole", "station-keeping", "attitude")


def costs() -> None:
    for name in STUDIES:
        _measure(name)


def _measure(name: str) -> None:
    classify, states = classifier_of(problem_of(name)), some_nodes(name, 100_000)
    values = classify.barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    jobs = {
        "premises": lambda: check_premises(barriers_of(problem_of(name))),
        "nodes": lambda: classify.confirm(states[inside], values.at(inside)),
    }
    times = best_times(jobs, 3)
    print(
        f"  {name}: premises {times['premises']:.2f} s; "
        f"confirming {1e6 * times['nodes'] / len(inside):.1f} µs for each inside node"
    )
