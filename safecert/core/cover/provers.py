"""The tubes of a study's backups, each built when it is first needed."""

import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safecert.core.barrier.recovery import flowpipe_recovery
from safecert.core.cover.prover import Tube
from safecert.core.cover.terminal import Terminal
from safecert.core.flowpipe.second_order.equations import Equations
from safecert.core.flowpipe.second_order.flowpipe import Stages
from safecert.core.flowpipe.second_order.system import TaylorSystem
from safecert.core.graph import walk
from safecert.core.model.box import Box
from safecert.core.model.grid import Grid
from safecert.core.model.problem import Problem
from safecert.core.model.timing import CONTINUOUS
from safecert.errors import InputError
from safecert.steering.hints import barriers_of
from safecert.support.locks import once

_MOST_STATES = 16
_MOST_OPERATIONS = 3000

Permits = tuple[tuple[int, bool], ...]  # each backup that may be used, and whether it may end early


def permits(terminals: Sequence[Terminal]) -> Permits:
    return tuple((j, own.early) for j, own in enumerate(terminals) if not own.refuted)


class Fleet:
    """Cells are in the axes of `grid`, which is the study's own unless another is given.

    If they are wanted `whole`, tubes take pains to keep every slice.
    """

    def __init__(
        self, problem: Problem, allowed: Permits, grid: Grid | None = None, whole: bool = False
    ) -> None:
        self._studied, self._early, self._whole = problem, dict(allowed), whole
        self.problem = replace(problem, grid=grid or problem.grid, timing=CONTINUOUS)
        self.backups = np.array(list(self._early), dtype=np.int16)
        self._tubes: dict[int, Tube] = {}
        self._lock = threading.Lock()

    @once
    def equations(self) -> Equations:
        """In other axes, only exact ones serve: those tell which states of a cell count."""
        found = Equations(self._studied)
        usable = found.exact or self.problem.grid is self._studied.grid
        return found if usable else Equations(self.problem)

    @once
    def idle(self) -> int | None:
        """An axis that no closed loop depends on, though a constraint or a set does."""
        problem = self.problem
        backups = [backup for backup in problem.backups if backup.steps]
        laws = [entry for backup in backups for entry in backup.controller or ()]
        moving = set(walk([*problem.real_dynamics, *laws]))
        moved = problem.axes_used(x for x in problem.plant.x if x in moving)
        watched = problem.axes_used([*problem.psi, *(backup.level for backup in backups)])
        free = (i for i, axis in enumerate(problem.grid.axes) if backups and not axis.fixed)
        return next((i for i in free if watched[i] and not moved[i]), None)

    @once
    def scale(self) -> list[float]:
        """A typical range for each state."""
        grid = self._studied.grid
        ranges = np.nan_to_num(np.ptp(grid.states(Box.of(grid).sample(256, 0)), axis=0), posinf=0)
        return [float(size or ranges.max() or 1) for size in ranges]

    def __getitem__(self, index: int) -> Tube:
        with self._lock:
            if index not in self._tubes:
                problem, pieces = self.problem, np.empty((1, 0))
                if problem.uncertainty:
                    barriers = barriers_of(self._studied.timed(CONTINUOUS))
                    pieces = flowpipe_recovery(barriers, index).first_pieces
                course = TaylorSystem(problem, problem.backups[index], self.equations, self.idle)
                stages = Stages(course, self.scale, self._early[index], self._whole)
                self._tubes[index] = Tube(course, stages, pieces)
            return self._tubes[index]


def check_size(problem: Problem) -> None:
    plant = problem.plant
    size = max(len(walk([*plant.dynamics, *(b.controller or ())])) for b in problem.backups)
    if len(plant.states) > _MOST_STATES or size > _MOST_OPERATIONS:
        raise InputError(
            f"a proof is limited to {_MOST_STATES} states and {_MOST_OPERATIONS:,} operations in a "
            f"closed loop; this study has {len(plant.states)} and {size:,}"
        )
