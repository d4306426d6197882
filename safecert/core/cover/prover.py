"""Decide which slices of a cell are proved: those that `choose` distinct backups each recover."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.recovery import recovery_of
from safecert.core.compiler.scan import Scan, compiled
from safecert.core.cover.cells import Cells
from safecert.core.cover.flowpipes import CellFlowpipes, Findings
from safecert.core.cover.terminal import UsableBackup
from safecert.core.flowpipe.control import StepControl
from safecert.core.flowpipe.equations import Equations, RelationSearch
from safecert.core.flowpipe.system import SLICES, System
from safecert.core.graph import if_less, minimum, or_else, variables, walk
from safecert.core.model.domain import Domain
from safecert.core.model.grid import Grid
from safecert.core.model.timing import CONTINUOUS
from safecert.core.sets.enclosure import enclose_cell
from safecert.support.arrays import Array
from safecert.support.locks import once


@dataclass(frozen=True)
class ProofHints:
    """The searches that steer flowpipes from cells. The core checks their answers.

    Attributes:
        step_control: makes the step-size controller for one backup's closed loop.
        scale: a typical range for each state.
        relations: guesses the equations of a chart's surface.
    """

    step_control: Callable[[System], StepControl]
    scale: Sequence[float]
    relations: RelationSearch


class Prover:
    """The flowpipes of a problem's `usable` backups, with its timing. Threads may share it.

    Cells lie within `domain`, and are on its axes. By default it is the box of the problem's grid.

    Attributes:
        problem: the problem, on the domain's axes.
        backups: the indices of the usable backups.
    """

    def __init__(
        self,
        barriers: Barriers,
        usable: Sequence[UsableBackup],
        hints: ProofHints,
        domain: Domain | None = None,
    ) -> None:
        self._barriers, self._hints, self._may_stop_early = barriers, hints, dict(usable)
        grid = barriers.problem.grid
        self.domain = domain or Domain(grid, grid.lower, grid.upper)
        self.problem = replace(barriers.problem, grid=self.domain.grid)
        self.backups = np.array(list(self._may_stop_early), dtype=np.int16)
        self.choose = self.problem.barrier.choose
        self._flowpipes: dict[int, CellFlowpipes] = {}
        self._lock = threading.Lock()

    @property
    def has_enough_backups(self) -> bool:
        return len(self.backups) >= self.choose

    def vote(self, cells: Cells, backups: Array) -> Findings:
        """Return the slices of each cell that all of its `backups` prove.

        `backups` is a hint, with `choose` rows and a column for each cell. A cell is not tried
        unless its column names distinct, usable backups, and it is a box within the domain.
        """
        named = np.isin(backups, self.backups).all(axis=0)
        distinct = (np.diff(np.sort(backups, axis=0), axis=0) > 0).all(axis=0)
        tried = named & distinct & (len(backups) == self.choose) & self.admits(cells)
        found = Findings.blank(tried[:, None].repeat(self.slices, axis=1), cells.lower.shape[1])
        for row in backups:
            for j in np.unique(row[found.proved.any(axis=1)]):
                chosen = np.flatnonzero(found.proved.any(axis=1) & (row == j))
                flown = self.flowpipes(int(j))(cells.lower[chosen], cells.upper[chosen])
                found.proved[chosen] &= flown.proved
                found.split_scores[chosen] = flown.split_scores
                found.diverged[chosen] = flown.diverged & ~found.proved[chosen].any(axis=1)
                found.work[chosen] += flown.work
        return found

    def admits(self, cells: Cells) -> Array:
        """Return whether each cell is a box within the domain, with no width on a fixed axis."""
        fixed = [axis.fixed for axis in self.domain.grid.axes]
        flat = (cells.lower == cells.upper)[:, fixed].all(axis=1)
        return np.asarray(flat & cells.within(self.domain.lower, self.domain.upper))

    def flowpipes(self, index: int) -> CellFlowpipes:
        """Return the flowpipes of a usable backup, which are compiled when first needed."""
        with self._lock:
            if index not in self._flowpipes:
                self._flowpipes[index] = self._compiled(index)
            return self._flowpipes[index]

    def _compiled(self, index: int) -> CellFlowpipes:
        problem, pieces = self.problem, np.empty((1, 0))
        if problem.uncertainty:
            pieces = recovery_of(self._barriers, index).first_pieces
        backup = problem.backups[index]
        # An explicit set has no flow to hold, unless a delay or an error can take a state out.
        loop = problem.loop(backup, None if problem.has_flow(backup) else CONTINUOUS)
        system = System(loop, self._hints.scale, problem.grid, self.equations, self.cyclic_axis)
        control = self._hints.step_control(system)
        return CellFlowpipes(system, control, self._may_stop_early[index], pieces)

    @once
    def cyclic_axis(self) -> int | None:
        """An axis that no closed loop depends on, though a constraint or a terminal set does.

        One flowpipe serves all of such an axis, and the cell is judged in slices along it.
        """
        problem = self.problem
        backups = [backup for backup in problem.backups if problem.has_flow(backup)]
        laws = [entry for backup in backups for entry in backup.laws]
        moving = set(walk([*problem.real_dynamics, *laws]))
        moved = problem.axes_used(x for x in problem.plant.x if x in moving)
        watched = problem.axes_used([*problem.psi, *(backup.level for backup in backups)])
        free = (i for i, axis in enumerate(problem.grid.axes) if backups and not axis.fixed)
        return next((i for i in free if watched[i] and not moved[i]), None)

    @property
    def slices(self) -> int:
        """The number of slices of a cell."""
        return 1 if self.cyclic_axis is None else SLICES

    @once
    def equations(self) -> Equations:
        """The equations of the chart's surface.

        A cell also holds states off the surface if it is on other axes than the chart's, or is
        widened by a state error. Only exact equations can tell those from the states that count, so
        no others are used there.
        """
        charted = self._barriers.problem
        found = Equations(charted, self._hints.relations)
        if found.exact or (self.problem.grid is charted.grid and not charted.timing.state_error):
            return found
        plain = Grid.of_states(charted.plant.states, np.zeros(len(charted.plant.x)))
        return Equations(replace(charted, grid=plain), self._hints.relations)

    def misses_surface(self, cells: Cells) -> Array:
        """Return whether each cell is proved to hold no state of the chart's surface."""
        if not self.equations.exact:
            return np.zeros(len(cells), dtype=bool)
        error = np.array(self.problem.timing.state_error or 0.0) * (1 + 1e-9)
        return np.asarray(self._misses(np.c_[cells.lower - error, cells.upper + error])[:, 0] == 1)

    @once
    def _misses(self) -> Scan:
        """It gives 1 if the enclosure of some equation's function leaves out 0, and else 0."""
        coordinates = self.problem.grid.coordinates
        corners = variables("the cell", 2 * len(coordinates))
        forms = enclose_cell(coordinates, corners)(self.problem.on_grid(self.equations.functions))
        slack = or_else(minimum(end for form in forms for end in (-form.low, form.high)), 0)
        return compiled([if_less(slack, 0, 1, 0)], corners)
