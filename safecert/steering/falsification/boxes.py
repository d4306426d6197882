"""Look for a state of a box that too few backups recover, by flowpipes from single states.

A flowpipe refutes a state only if all of its flows fail. One that merely grows too wide does not.
"""

from typing import NamedTuple

import numpy as np

from safecert.core.barrier.recovery import recovery_of
from safecert.core.barrier.scale import state_scale
from safecert.core.flowpipe.outcomes import FAULTS, Outcome
from safecert.core.model.chart import surface_dimension
from safecert.core.model.problem import Problem
from safecert.simulation.blow_up import BlowUp
from safecert.simulation.disturbances import Disturbance, DisturbanceFinder
from safecert.steering.hints import barriers_of
from safecert.steering.search import nearest_on_chart
from safecert.support.arrays import Array
from safecert.support.locks import once_each

_EACH = 4  # This many of a box's suspects get a flowpipe at a time.
_ON_CHART = 1e-12  # A suspect is moved at least this near to a chart's surface.


class Counterexample(NamedTuple):
    """A state that too few backups recover, with any disturbance that was needed to show it."""

    state: Array
    disturbance: Disturbance | None


class Refuter:
    """Call it with suspect states to find counterexamples among them.

    As in a proof, flows are held if there is a period, and clearances play no part.
    """

    def __init__(self, problem: Problem) -> None:
        self._barriers = barriers = barriers_of(problem.refined(1, clearance=False))
        flows = [j for j, backup in enumerate(problem.backups) if backup.steps]
        self._flows = {j: recovery_of(barriers.nominal, j) for j in flows}
        self._blow_ups = once_each(
            lambda j: BlowUp(problem.loop(problem.backups[j]), state_scale(barriers, j))
        )
        self._disturbances = {j: DisturbanceFinder(barriers, j) for j in barriers.robust}
        self._surface = surface_dimension(problem.grid)[0] < len(problem.plant.x)

    def __call__(
        self, states: Array, boxes: Array, lower: Array, upper: Array
    ) -> dict[int, Counterexample]:
        """Return a counterexample for each box in which one is found, by the box's index.

        Each of the `states` lies in the box that its entry of `boxes` names. `lower` and `upper`
        hold the corners of all boxes. On a chart's surface, only states of the surface can refute.
        """
        barriers, problem = self._barriers, self._barriers.problem
        kept = _lowest(
            barriers.values(states, thorough=False).h_agg,
            boxes,
            16 * _EACH if self._surface else _EACH,
        )
        states, boxes = states[kept], boxes[kept]
        if self._surface:
            states = problem.grid.states(nearest_on_chart(problem.grid, states, _ON_CHART)[0])
        within = ((lower[boxes] <= states) & (states <= upper[boxes])).all(axis=1)
        states, boxes = states[within], boxes[within]
        values = barriers.values(states, thorough=False)
        fails = (values.terminal < 0) | (values.constraint < 0)
        for j, flow in self._flows.items():
            outcomes = flow(states)
            fails[j] = np.isin(outcomes, FAULTS) | (values.constraint < 0)
            escaping = (outcomes >= Outcome.DOUBTFUL) & (values.h_backup[j] < 0)
            # `BlowUp` flies one controller, from the first instant on.
            if escaping.any() and not (problem.timing.delay or problem.backups[j].phases):
                fails[j, escaping] |= self._blow_ups(j)(states[escaping])
        found: dict[int, Counterexample] = {}
        for i in _lowest(values.h_agg, boxes, len(boxes)):
            if boxes[i] in found:
                continue
            left, disturbance = np.flatnonzero(~fails[:, i]).tolist(), None
            for j in list(left) if values.h_agg[i] < 0 else ():
                if (
                    values.h_backup[j, i] < 0
                    and j in self._disturbances
                    and (breaking := self._disturbances[j](states[i]))
                ):
                    disturbance = breaking
                    left.remove(j)
            if len(left) < barriers.choose:
                found[int(boxes[i])] = Counterexample(states[i], disturbance)
        return found


def _lowest(h: Array, boxes: Array, count: int) -> Array:
    """Return the indices of at most `count` entries for each box, with the lowest `h` first."""
    order = np.lexsort((h, boxes))
    rank = np.arange(len(order)) - np.searchsorted(boxes[order], boxes[order])
    return np.asarray(order[rank < count])
