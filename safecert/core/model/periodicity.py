"""Decide whether an axis that a study calls periodic really closes: all must repeat along it."""

from collections.abc import Iterator, Sequence

from safecert.core.graph import Node
from safecert.core.graph.periodicity import cycles, repeat_after
from safecert.core.model.problem import Problem

TOLERANCE = 1e-9  # An axis's range may miss whole turns by this share, as a typed pi does.


def _parts(problem: Problem) -> Iterator[tuple[str, Sequence[Node]]]:
    yield "the dynamics", problem.real_dynamics
    for constraint in problem.constraints:
        yield f"the constraint '{constraint.name}'", [constraint.value]
    for backup in problem.backups:
        yield f"the set of {backup.name}", backup.components
        yield f"the controller of {backup.name}", backup.laws


def open_part(problem: Problem, index: int) -> str | None:
    """Return the name of the first part of the problem that does not repeat along that axis."""
    axis, coordinate = problem.grid.axes[index], problem.grid.coordinates[index]
    for name, nodes in _parts(problem):
        waves = cycles(problem.on_grid(nodes), coordinate)
        if not repeat_after(waves, axis.high - axis.low, TOLERANCE):
            return name
    return None


def closing(problem: Problem) -> list[bool]:
    """Return, for each axis, whether a point may be wrapped along it."""
    axes = problem.grid.axes
    return [axis.periodic and open_part(problem, i) is None for i, axis in enumerate(axes)]
