"""Find the nodes that can share a flow, by translation symmetry.

A state is *cyclic* for a backup if its closed loop reads it nowhere. Two states that differ only in
cyclic ones stay that far apart for ever. This is read from the graphs, so a state that is used in
any branch, or with a parameter that happens to be zero, is not cyclic.
"""

from safecert.core.graph import Node, walk
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem


def _moved(problem: Problem) -> list[set[int]]:
    """Return, for each axis, the states that change along it."""
    used = [set(walk([state])) for state in problem.grid.state]
    return [{i for i, nodes in enumerate(used) if c in nodes} for c in problem.grid.coordinates]


def shared_axes(problem: Problem, backup: Backup) -> list[int]:
    """Return the axes along which only cyclic states change."""
    if not (backup.steps and backup.controller):
        return []
    plant, loop = problem.plant, problem.loop(backup)
    read: set[Node] = set(walk([*loop.nominal_field, *loop.controller]))
    return [
        i
        for i, (axis, states) in enumerate(zip(problem.grid.axes, _moved(problem)))
        if not axis.fixed and states and not any(plant.x[k] in read for k in states)
    ]


def cyclic_states(problem: Problem, backup: Backup) -> list[int]:
    """Return the indices of the states in which nodes that share a flow differ."""
    moved = _moved(problem)
    return sorted({k for axis in shared_axes(problem, backup) for k in moved[axis]})


def axis_order(problem: Problem) -> list[int]:
    """Return an order of the axes in which nodes that share flows are neighbours."""
    shared = [axis for backup in problem.backups for axis in shared_axes(problem, backup)]
    return sorted(range(len(problem.grid.axes)), key=shared.count)
