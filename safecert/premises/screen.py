"""A rough audit with no local search, which grades a design for an optimiser."""

import numpy as np

from safecert.kernels.barriers import Barriers
from safecert.premises.area import within_grid
from safecert.premises.inspection import Inspection
from safecert.study.inputs import TOLERANCE


def fault_share(barriers: Barriers) -> float:
    """From 0 to 1: the share of sampled points of the terminal sets at which a premise fails or a
    controller saturates. Passing this is no substitute for the audit.
    """
    shares = []
    for index, backup in enumerate(barriers.problem.backups):
        with np.errstate(all="ignore"):
            site = Inspection(barriers, index, within_grid(barriers, index))
            if not len(site.samples):  # it may lie beyond the grid, or off its slice
                site = Inspection(barriers, index)
            if not len(site.samples):
                shares.append(1.0)
                continue
            edge = site.edge_points(site.level, site.samples[:512])
            points = np.vstack([edge, site.samples])
            allowed = site.allowed(points)
            faulty = np.zeros(len(points), dtype=bool)
            faulty[: len(edge)] = site.boundary.leaks(edge)
            if backup.controller:
                faulty |= site.excess(points) > TOLERANCE
            if backup.overshoot is not None:
                faulty |= barriers.field(backup.overshoot)(points) > TOLERANCE
            if not allowed.all():
                faulty = np.where(allowed, faulty, site.wall.leaks(points))
            shares.append(float(faulty.mean()))
    return float(np.mean(shares))
