"""Measure how much work the guard needs to give certified nodes their first guarantee."""

import numpy as np

from safecert.core.compiler.procedure import Procedure
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.jobs.filter.guarded import Filter
from safecert.steering.hints import classifier_of
from safecert.support.arrays import Array

_WANTED, _BATCH, _MOST_BATCHES = 1000, 500, 100


def steps_needed(safety: Filter) -> Array:
    """Return, for each of a seeded sample of certified nodes, the least share of work that serves.

    The proposals get no work here, as if a pilot had wasted it all. So the result holds for any
    pilot. It is infinite where no share is enough.
    """
    code, guard = safety.statements, safety.statements.guard
    assert guard
    first_call = Procedure(code.arguments, [code.main], [guard.plan.guaranteed, guard.check.work])
    before, nominal = np.r_[code.first_memory, 0, guard.most_work], safety.problem.input_set.centre
    found = (first_call(np.r_[before, x, nominal]) for x in _certified_nodes(safety.problem))
    return np.array([guard.most_work - left if served else np.inf for served, left in found])


def _certified_nodes(problem: Problem) -> list[Array]:
    grid, classify, found = problem.grid, classifier_of(problem), list[Array]()
    count = min(grid.size, _BATCH * _MOST_BATCHES)
    nodes = np.random.default_rng(0).choice(grid.size, count, replace=False)
    for first in range(0, count, _BATCH):
        indices = np.transpose(np.unravel_index(nodes[first : first + _BATCH], grid.shape))
        states = classify.barriers.chart(grid.nodes(indices)[0])
        found += list(states[classify(states).status == Status.CERTIFIED])
        if len(found) >= _WANTED:
            break
    return found[:_WANTED]
