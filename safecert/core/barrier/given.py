"""The status of states that a user gives. Unlike nodes, they may lie off the chart's surface."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safecert.core.barrier.classify import Classified, Classifier
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.chart import EXACT, ON_SURFACE, Chart, surface_dimension
from safecert.core.model.status import Status
from safecert.core.model.verdict import Reason, Verdict
from safecert.support.arrays import Array


@dataclass(frozen=True)
class Given:
    """The status of given states.

    Attributes:
        distance: how far each state is from the chart's surface, as `Chart.distance` measures it,
            beyond what the state error accounts for.
        allowed: the largest distance at which a state may be certified.
        safe_for: inf for a certified state, a horizon if it needs a `horizon_only` backup, and 0
            for a state that is not certified. Like a status, inf holds only if the premises do.
    """

    found: Classified
    distance: Array
    allowed: float
    safe_for: Array

    @property
    def on_surface(self) -> Array:
        return np.asarray(self.distance <= self.allowed)


def classify_given(
    classify: Classifier,
    states: Array,
    harmless: Callable[[Array], Verdict[Any]] = lambda states: Verdict.unknown(Reason.OFF_CHART),
) -> Given:
    """Classify states that need not be nodes.

    The premises say nothing of a state off the surface, so it is `UNDEFINED`. A state near the
    surface is certified only if `harmless` supports that such offsets do no harm, and if the
    nearest state on the surface is certified too.
    """
    found, grid, allowed = classify(states), classify.problem.grid, ON_SURFACE
    if surface_dimension(grid)[0] == states.shape[1]:
        return Given(found, np.zeros(len(states)), allowed, _safe_for(classify, states, found))
    state_error = classify.problem.timing.state_error
    points = classify.barriers.hints.nearest_on_chart(grid, states, state_error)
    distance = Chart(grid).distance(points, states, state_error)
    near = np.flatnonzero(
        (found.status == Status.CERTIFIED) & (distance > EXACT) & (distance <= ON_SURFACE)
    )
    if len(near) and harmless(states[near]).supported:
        failed = near[classify(grid.states(points[near])).status != Status.CERTIFIED]
        found.status[failed], found.outcome[failed] = Status.FRAGILE, Outcome.DOUBTFUL
    elif len(near):
        allowed = EXACT
    found.status[(distance > allowed) & (found.values.h_agg >= 0)] = Status.UNDEFINED
    return Given(found, distance, allowed, _safe_for(classify, states, found))


def _safe_for(classify: Classifier, states: Array, found: Classified) -> Array:
    """Return the longest time for which enough backups that claim so long are confirmed."""
    claims = np.array([b.horizon if b.horizon_only else np.inf for b in classify.problem.backups])
    shortest, *longer = np.unique(claims)
    times = np.where(found.status == Status.CERTIFIED, shortest, 0.0)
    for claim in longer:
        certified = np.flatnonzero(times > 0)
        values = found.values.at(certified)
        lasting = np.where(claims[:, None] < claim, -np.inf, values.h_backup)
        outcome = classify.confirm(states[certified], replace(values, h_backup=lasting))
        times[certified[outcome == Outcome.RECOVERS]] = claim
    return times
