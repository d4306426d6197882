"""The status of states that a user gives, which unlike nodes may lie off the chart's surface."""

from dataclasses import dataclass, replace

import numpy as np

from safecert.core.barrier.classify import Classified, Classifier
from safecert.core.flowpipe.outcomes import CAUSES, Outcome
from safecert.core.model.chart import ON_SURFACE, surface_dimension
from safecert.core.model.status import Status
from safecert.steering.search import nearest_on_chart
from safecert.support.arrays import Array

_EXACT = 1e-12
TIE = (
    "the best input meets a row with equality, and the rule is strict. Leave room to spare: design "
    "the set for a little less than the full input, or widen the input bounds. Where no input "
    "moves the row, reshape the set or keep nodes off that point"
)


@dataclass(frozen=True)
class Given:
    found: Classified
    distance: Array  # from the chart's surface
    safe_for: Array

    @property
    def on_surface(self) -> Array:
        return np.asarray(self.distance <= ON_SURFACE)

    def reason(self, index: int) -> str | None:
        """What the status's own meaning leaves unsaid."""
        status = self.found.status[index]
        if not self.on_surface[index]:
            return (
                f"it is off the chart's surface, by {self.distance[index]:.2g} of a state's half "
                f"range where {ON_SURFACE:g} is allowed, and nothing is certified there. Check its "
                "units, and normalise it"
            )
        if status == Status.OUTSIDE and self.found.values.h_nominal[index] >= 0:
            return "it is inside only on the nominal plant"
        if status == Status.FRAGILE:
            return f"its flow {CAUSES[Outcome(self.found.outcome[index])]}"
        if status == Status.INCOMPATIBLE and self.found.margin[index] == 0:
            return f"the margin is exactly 0: {TIE}"
        return None


def classify_given(classify: Classifier, states: Array) -> Given:
    """A state near the surface is certified only if the nearest one on it is too."""
    found, grid = classify(states), classify.problem.grid
    if surface_dimension(grid)[0] == states.shape[1]:
        return Given(found, np.zeros(len(states)), _safe_for(classify, states, found))
    points, distance = nearest_on_chart(grid, states, ON_SURFACE)
    found.status[(distance > ON_SURFACE) & (found.values.h_agg >= 0)] = Status.UNDEFINED
    if len(near := np.flatnonzero((found.status == Status.CERTIFIED) & (distance > _EXACT))):
        doubtful = near[classify(grid.states(points[near])).status != Status.CERTIFIED]
        found.status[doubtful], found.outcome[doubtful] = Status.FRAGILE, Outcome.DOUBTFUL
    return Given(found, distance, _safe_for(classify, states, found))


def _safe_for(classify: Classifier, states: Array, found: Classified) -> Array:
    """The longest time for which enough backups, each of which claims that long, are confirmed."""
    claims = np.array([b.horizon if b.horizon_only else np.inf for b in classify.problem.backups])
    shortest, *longer = np.unique(claims)
    times = np.where(found.status == Status.CERTIFIED, shortest, 0.0)
    for claim in longer:
        own = np.flatnonzero(times > 0)
        values = found.values.at(own)
        values = replace(
            values, h_backup=np.where(claims[:, None] < claim, -np.inf, values.h_backup)
        )
        times[own[classify.confirm(states[own], values) == Outcome.RECOVERS]] = claim
    return times
