"""Compile one backup's flowpipe, and run it from many cells at once."""

from typing import NamedTuple

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe.second_order.control import TaylorControl
from safecert.core.flowpipe.second_order.flowpipe import TaylorFlowpipe
from safecert.core.flowpipe.second_order.lane import End, Slice
from safecert.core.flowpipe.second_order.system import TaylorSystem
from safecert.support.arrays import Array

_STEPS_AT_ONCE = 8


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
    def blank(cls, proved: Array, axes: int) -> "Findings":
        """Return findings to be filled in, in which the slices that are `proved` may yet fail."""
        count = len(proved)
        return cls(proved, np.zeros((count, axes)), np.zeros(count, dtype=bool), np.zeros(count))


class CellFlowpipes:
    """Call it with the corners of cells, to find the slices that one backup recovers.

    The `pieces` must cover the range of the unknown constants. A slice is proved only if the
    flowpipe of every piece proves it. Threads may share one instance.
    """

    def __init__(
        self, system: TaylorSystem, control: TaylorControl, may_stop_early: bool, pieces: Array
    ) -> None:
        flowpipe = TaylorFlowpipe(system, control, may_stop_early)
        self._free, self._pieces = system.free, pieces
        self._at, self._slices = flowpipe.now.places(), len(flowpipe.now.slices)
        self._most_steps = max(4000, 16 * system.loop.backup.steps)
        now, checking = flowpipe.now.flat(), 0
        judge = Stage(now, outputs=flowpipe.judged().flat(), fused=True)
        start = Stage([*flowpipe.corners, *system.piece], flowpipe.begun().flat(), fused=True)
        self._start = self._advance = Scan(start, judge, single=True)
        if system.flows:
            after, checking = flowpipe.stepped()
            steps = Stage(now, after.flat(), repeats=_STEPS_AT_ONCE, fused=True, until=True)
            self._advance = Scan(steps, judge, single=True)
        # Work measures the integration alone, so checking hints does not change what it proves.
        self._start_cost = sum(len(recipe.instructions) for recipe in self._start.recipes)
        self._step_cost = len(self._advance.recipes[0].instructions) - checking

    def __call__(self, lower: Array, upper: Array) -> Findings:
        proved, at = np.ones((len(lower), self._slices), dtype=bool), self._at
        found = Findings.blank(proved, lower.shape[1])
        for piece in self._pieces:
            cells = np.flatnonzero(found.proved.any(axis=1))
            lanes = self._start(np.c_[lower[cells], upper[cells], np.tile(piece, (len(cells), 1))])
            while len(cells):
                flying = lanes[:, at["end"]] == End.FLYING
                flying &= lanes[:, at["tries"]] < self._most_steps
                if not flying.all():
                    self._record(found, cells[~flying], lanes[~flying])
                    lanes, cells = lanes[flying], cells[flying]
                lanes = self._advance(lanes) if len(cells) else lanes
        return found

    def _record(self, found: Findings, cells: Array, lanes: Array) -> None:
        """Enter lanes that have stopped. Whatever stopped them, only a `PROVED` slice counts."""
        at = self._at
        found.proved[cells] &= lanes[:, at["slices"]] == Slice.PROVED
        found.split_scores[cells[:, None], self._free] = lanes[:, at["split_scores"]]
        found.diverged[cells] = ~np.isin(lanes[:, at["end"]], (End.HORIZON, End.BREAKS))
        found.work[cells] += self._start_cost + self._step_cost * lanes[:, at["tries"]]
