"""A rough audit with no local search, which grades a design for an optimiser."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.inputs import TOLERANCE
from safecert.steering.falsification.area import within_grid
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.periods import Periods
from safecert.steering.falsification.space import SearchSpace


def fault_share(barriers: Barriers) -> float:
    """Return the share of the terminal sets' samples that are at fault, from 0 to 1.

    A point is at fault if a premise fails there, or a controller saturates. A share of 0 is no
    substitute for the audit.
    """
    with np.errstate(all="ignore"):
        space = SearchSpace.of(barriers)
        return float(np.mean([_share(space, j) for j in range(len(barriers.problem.backups))]))


def _share(space: SearchSpace, index: int) -> float:
    if (barriers := space.barriers).problem.backups[index].horizon_only:
        return 0.0
    inspection = Inspection(space, index, within_grid(barriers, index))
    if not len(inspection.samples):  # The set may lie beyond the grid, or off its slice.
        inspection = Inspection(space, index)
    if not len(inspection.samples):
        return 1.0
    edge = inspection.edge_points(inspection.level, inspection.samples[:512])
    points = np.vstack([edge, inspection.samples])
    suspect = np.zeros(len(points), dtype=bool)
    suspect[: len(edge)] = inspection.flux(inspection.backup.level).leaks(edge)
    if barriers.problem.period and inspection.backup.controller:
        suspect[: len(edge)] |= Periods(inspection).loses_level(barriers.problem.period, edge)
    if inspection.backup.overshoot is not None:
        suspect |= barriers.field(inspection.backup.overshoot)(points) > TOLERANCE
    return float(inspection.at_fault(points, suspect).mean())
