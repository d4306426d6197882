"""Which nodes can share a flow.

A backup *carries* a state if its closed loop reads it nowhere. Two states that differ only there
then stay that far apart for ever. This is read from the graphs, so a state that is used in any
branch, or with a parameter that is zero today, is not carried.
"""

from safecert.core.graph import Node, walk
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem


def _moved(problem: Problem) -> list[set[int]]:
    """For each axis, the states that change along it."""
    used = [set(walk([state])) for state in problem.grid.state]
    return [{i for i, own in enumerate(used) if c in own} for c in problem.grid.coordinates]


def shared_axes(problem: Problem, backup: Backup, held: bool = False) -> list[int]:
    """Those along which only carried states change. A `held` flow may meet any input."""
    if not (backup.steps and backup.controller):
        return []
    plant = problem.plant
    field = plant.dynamics if held else plant.closed_loop(backup.controller)
    read: set[Node] = set(walk([*field, *backup.controller]))
    return [
        i
        for i, (axis, states) in enumerate(zip(problem.grid.axes, _moved(problem)))
        if not axis.fixed and states and not any(plant.x[k] in read for k in states)
    ]


def own_states(problem: Problem, backup: Backup, held: bool = False) -> list[int]:
    """The states in which nodes that share a flow differ."""
    moved = _moved(problem)
    return sorted({k for axis in shared_axes(problem, backup, held) for k in moved[axis]})


def axis_order(problem: Problem) -> list[int]:
    """An order of the axes in which nodes that share flows are neighbours."""
    shared = [axis for backup in problem.backups for axis in shared_axes(problem, backup)]
    return sorted(range(len(problem.grid.axes)), key=shared.count)
