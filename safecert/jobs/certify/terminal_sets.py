"""Examine the terminal sets. This needs no map, so it can run while the map is being filled."""

from dataclasses import dataclass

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

_NODES_AT_ONCE = 2**16


@dataclass(frozen=True)
class TerminalSets:
    """What a certificate needs to know of the terminal sets. Points are in the grid's coordinates.

    Attributes:
        audit: the checks of their premises.
        clouds: for each backup, points that are spread over its set.
        centres: for each backup, a central point of its set, or None if no point was found.
        volumes: the volume of the first set, and that of the union of all.
    """

    audit: Findings
    clouds: list[Array]
    centres: list[Array | None]
    volumes: tuple[Estimate, Estimate]


def examine_terminal_sets(study: Study, progress: Progress) -> TerminalSets:
    """Audit the study's terminal sets, and find where they lie and how large they are."""
    barriers = barriers_of(problem_of(study))
    with progress.bar("Auditing", len(study.backups), "backups") as advance:
        hints = _highest_nodes(barriers)
        audit = check_premises(barriers, "report", hints, advance)
    clouds = volumes.terminal_clouds(barriers, hints)
    centres = [
        volumes.terminal_centre(barriers, j, cloud) if len(cloud) else None
        for j, cloud in enumerate(clouds)
    ]
    return TerminalSets(audit, clouds, centres, volumes.terminal_volumes(barriers, clouds))


def _highest_nodes(barriers: Barriers) -> Array:
    """Return, for each terminal set, the first node at which its function is highest.

    The searches start from these nodes, so they cannot miss a set that holds a node.
    """
    grid, backups = barriers.problem.grid, barriers.problem.backups
    levels = [barriers.field(backup.level) for backup in backups]
    best, nodes = np.full(len(backups), -np.inf), np.tile(grid.lower, (len(backups), 1))
    for block in Chunking.of(grid.shape, _NODES_AT_ONCE, range(len(grid.shape))):
        points = grid.points(block)
        for j, level in enumerate(levels):
            values = level(points)
            if values[highest := values.argmax()] > best[j]:
                best[j], nodes[j] = values[highest], points[highest]
    return nodes
