"""A rough audit with no local search, which grades a design for an optimiser."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.inputs import TOLERANCE
from safecert.core.premises.space import Space
from safecert.steering.falsification.area import within_grid
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.periods import Periods


def fault_share(barriers: Barriers) -> float:
    """From 0 to 1: the share of sampled points of the terminal sets at which a premise fails or a
    controller saturates. Passing this is no substitute for the audit.
    """
    with np.errstate(all="ignore"):
        space = Space.of(barriers)
        return float(np.mean([_share(space, j) for j in range(len(barriers.problem.backups))]))


def _share(space: Space, index: int) -> float:
    if (barriers := space.barriers).problem.backups[index].horizon_only:
        return 0.0
    site = Inspection(space, index, within_grid(barriers, index))
    if not len(site.samples):  # it may lie beyond the grid, or off its slice
        site = Inspection(space, index)
    if not len(site.samples):
        return 1.0
    edge = site.edge_points(site.level, site.samples[:512])
    points = np.vstack([edge, site.samples])
    suspect = np.zeros(len(points), dtype=bool)
    suspect[: len(edge)] = site.flux(site.backup.level).leaks(edge)
    if barriers.problem.period and site.backup.controller:
        suspect[: len(edge)] |= Periods(site).sinks(barriers.problem.period, edge)
    if site.backup.overshoot is not None:
        suspect |= barriers.field(site.backup.overshoot)(points) > TOLERANCE
    return float(site.at_fault(points, suspect).mean())
