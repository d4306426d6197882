"""Find the slices of cells that one backup recovers."""

from typing import NamedTuple

import numpy as np

from safecert.core.flowpipe.batch import CompiledFlowpipe
from safecert.core.flowpipe.control import StepControl
from safecert.core.flowpipe.lane import End, Slice
from safecert.core.flowpipe.system import System
from safecert.support.arrays import Array

_ACCURACY = 1e-4  # This steers only the flowpipe from a cell that has no width at all.


class Findings(NamedTuple):
    """What flowpipes found, with a row for each cell. All but `proved` only steers.

    Attributes:
        proved: whether each slice of the cell is proved.
        split_scores: how much of the failure is due to each axis.
        diverged: whether the flowpipe failed by growing too wide, and not by nearing a boundary.
        work: the number of operations that it took.
    """

    proved: Array
    split_scores: Array
    diverged: Array
    work: Array

    @classmethod
    def blank(cls, proved: Array, axes: int) -> Findings:
        """Return findings to be filled in, in which the slices that are `proved` may yet fail."""
        count = len(proved)
        return cls(proved, np.zeros((count, axes)), np.zeros(count, dtype=bool), np.zeros(count))


class CellFlowpipes:
    """Call it with the corners of cells, to find the slices that one backup recovers.

    The `pieces` must cover the range of the unknown constants. A slice is proved only if the
    flowpipe of every piece proves it. Threads may share one instance.
    """

    def __init__(
        self, system: System, control: StepControl, may_stop_early: bool, pieces: Array
    ) -> None:
        loop, self._pieces, self._early = system.loop, pieces, may_stop_early
        most = max(4000, 16 * loop.backup.steps, 4 * loop.periods if system.held else 0)
        self._system, self._flowpipe = system, CompiledFlowpipe(system, control, most)
        self._step_cost = self._flowpipe.step_cost

    def __call__(self, lower: Array, upper: Array) -> Findings:
        free = self._system.free
        found = Findings.blank(np.ones((len(lower), self._system.slices), bool), lower.shape[1])
        for piece in self._pieces:
            cells = np.flatnonzero(found.proved.any(axis=1))
            corners = np.c_[lower[cells], upper[cells][:, free]]
            ends = self._flowpipe(self._flowpipe.jobs(corners, piece[None], _ACCURACY, self._early))
            # Whatever has stopped a flowpipe, only a `PROVED` slice counts.
            found.proved[cells] &= ends.slices == Slice.PROVED
            found.split_scores[cells[:, None], free] = ends.split_scores[:, : len(free)]
            found.diverged[cells] = np.isin(ends.end, (End.FLYING, End.DIVERGED))
            found.work[cells] += self._step_cost * ends.tries
        return found
