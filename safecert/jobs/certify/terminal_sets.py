"""What a run needs to know of the terminal sets. It takes no map, so it can go on beside one."""

from typing import NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.jobs.audit.audit import Findings, check_premises
from safecert.jobs.measure import volumes
from safecert.steering.hints import barriers_of
from safecert.storage.map.chunks import Chunking
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import Estimate

_NODES = 2**16  # in memory at once


class Groundwork(NamedTuple):
    """`clouds` and `centres` are by backup. `volumes` are of the first set and of the union."""

    audit: Findings
    clouds: list[Array]
    centres: list[Array | None]
    volumes: list[Estimate]


def groundwork(study: Study, progress: Progress) -> Groundwork:
    barriers = barriers_of(problem_of(study))
    with progress.bar("Auditing", len(study.backups), "backups") as advance:
        hints = _highest_nodes(barriers)
        audit = check_premises(barriers, "report", hints, advance)
    clouds = volumes.terminal_clouds(barriers, hints)
    centres = [
        volumes.terminal_centre(barriers, j, cloud) if len(cloud) else None
        for j, cloud in enumerate(clouds)
    ]
    return Groundwork(audit, clouds, centres, volumes.terminal_volumes(barriers, clouds))


def _highest_nodes(barriers: Barriers) -> Array:
    """For each terminal set's function, the first node at which it is highest."""
    grid, backups = barriers.problem.grid, barriers.problem.backups
    levels = [barriers.field(backup.level) for backup in backups]
    best, nodes = np.full(len(backups), -np.inf), np.tile(grid.lower, (len(backups), 1))
    for block in Chunking.of(grid.shape, _NODES, range(len(grid.shape))):
        points = grid.points(block)
        for j, level in enumerate(levels):
            values = level(points)
            if values[highest := values.argmax()] > best[j]:
                best[j], nodes[j] = values[highest], points[highest]
    return nodes
