"""Compile a flowpipe, and run it from many starts at once."""

from dataclasses import replace

import numpy as np

from safecert.core.compiler.batches import BatchScheduler
from safecert.core.compiler.bundles import Bundles
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe.control import StepControl
from safecert.core.flowpipe.flowpipe import Flowpipe
from safecert.core.flowpipe.lane import End, Report, Slice
from safecert.core.flowpipe.system import System
from safecert.support.arrays import Array
from safecert.support.locks import once

_MOST_ENTRIES = 2**19  # The lanes that are in memory together have about this many entries.
Reports = Report[Array, Array]


class CompiledFlowpipe:
    """Call it with `jobs` to get their reports.

    A flowpipe that has not ended after `most_steps` attempts fails. Threads may share one instance.
    """

    def __init__(self, system: System, control: StepControl, most_steps: int) -> None:
        flowpipe = Flowpipe(system, control)
        self.system, self._most_steps = system, most_steps
        start, self._step, (finish, report) = flowpipe.start(), flowpipe.step(), flowpipe.finish()
        # The last entries of a lane belong to a translated copy, and only `translated` has those.
        self._copy = 1 + len(system.cyclic_states) if system.cyclic_states else 0
        self._size = size = len(self._step.variables) - self._copy
        self._start = replace(start, carry=start.carry[:size])
        self._finish = replace(finish, variables=finish.variables[:size])
        self._places = report.places()

    @once
    def _kernels(self) -> tuple[Scan, BatchScheduler, Scan]:
        start = Stage(self._start.variables, outputs=self._start.carry)
        return Scan(start), BatchScheduler(self._step, self._copy), Scan(self._finish)

    @property
    def step_cost(self) -> int:
        """The number of operations in one attempt at a step."""
        return self._kernels[1].operations

    def jobs(self, corners: Array, pieces: Array, accuracy: float, early: Array | bool) -> Array:
        """Return jobs for `Flowpipe.start`, in which the backup flies from the start.

        A row of `corners` is a state, or a cell's lower corner and the upper ends of its free axes.
        """
        k = corners.shape[1] + len(self.system.loop.plant.u) * self.system.held
        jobs = np.zeros((len(corners), k + 3 + pieces.shape[1]))
        jobs[:, : corners.shape[1]], jobs[:, k + 3 :] = corners, pieces
        jobs[:, k], jobs[:, k + 1], jobs[:, k + 2] = 1, early, accuracy
        return jobs

    def __call__(self, jobs: Array) -> Reports:
        (start, advance, finish), count = self._kernels, _MOST_ENTRIES // self._size
        outputs = np.empty((len(jobs), finish.outputs))
        for first in range(0, len(jobs), count):
            advance(lanes := start(jobs[first : first + count]), self._most_steps)
            finish(lanes, outputs[first : first + count])
        return Report(**{name: outputs[:, place] for name, place in self._places.items()})

    def translated(self, jobs: Array, bundles: Bundles, shifts: Array) -> Array:
        """Return whether each translated copy of a job's state is proved.

        Each of the `bundles` lists the rows of `shifts` that belong to one job. The constraints
        must hold at the start of each copy.
        """
        (start, advance, _), count = self._kernels, _MOST_ENTRIES // self._size
        copies = np.c_[np.full(len(shifts), float(Slice.ALIVE)), shifts]
        for first in range(0, len(jobs), count):
            part = slice(first, first + count)
            some = Bundles(bundles.starts[part], bundles.sizes[part])
            lanes = start(jobs[part])
            # What failed at the start, such as the first input, has failed for the copies too.
            lanes[lanes[:, -1] == Slice.FAILED, 0] = End.STOPPED
            advance(lanes, self._most_steps, copies, some)
        return np.asarray(copies[:, 0] == Slice.PROVED)

    def few_at_a_time(self, narrow: bool = False) -> Scan:
        """Return the same flowpipe as one compiled call, which is quicker for a handful of jobs.

        Its outputs are those of `Report`. `narrow` tunes it for one or two jobs.
        """
        step, size = self._step.until_ended(self._most_steps), self._size
        steps = replace(step, variables=step.variables[:size], carry=step.carry[:size])
        return Scan(self._start, steps, self._finish, single=True, narrow=narrow)
