"""Compile a flowpipe, and run it from many starts at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safecert.core.compiler.batches import BatchScheduler
from safecert.core.compiler.bundles import Bundles
from safecert.core.compiler.procedure import NamedScan
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe.control import StepControl
from safecert.core.flowpipe.flowpipe import Flowpipe
from safecert.core.flowpipe.lane import End, Report, Slice
from safecert.core.flowpipe.prediction import prediction_stages, unknown_input
from safecert.core.flowpipe.system import System
from safecert.core.graph import Node, if_less, variables
from safecert.support.arrays import Array
from safecert.support.locks import once

_MOST_ENTRIES = 2**19  # The lanes that are in memory together have about this many entries.
Reports = Report[Array, Array]


class CompiledFlowpipe:
    """Call it with `jobs` to get their reports.

    A flowpipe that has not ended after `most_steps` attempts fails. Threads may share one instance.

    Attributes:
        job: the graphs of a job's fields, which give their layout.
        report: the same for a report.
    """

    def __init__(self, system: System, control: StepControl, most_steps: int) -> None:
        flowpipe = Flowpipe(system, control)
        self.system, self.most_steps = system, most_steps
        start, self._step, (finish, report) = flowpipe.start(), flowpipe.step(), flowpipe.finish()
        # The last entries of a lane belong to a translated copy, and only `translated` has those.
        self._copy = 1 + len(system.cyclic_states) if system.cyclic_states else 0
        self._size = size = len(self._step.variables) - self._copy
        self._start = replace(start, carry=start.carry[:size])
        self._finish = replace(finish, variables=finish.variables[:size])
        self.job, self.report = flowpipe.job, report
        self._job_places, self._places = flowpipe.job.places(), report.places()

    @once
    def _kernels(self) -> tuple[Scan, BatchScheduler, Scan]:
        start = Stage(self._start.variables, outputs=self._start.carry)
        return Scan(start), BatchScheduler(self._step, self._copy), Scan(self._finish)

    @property
    def step_cost(self) -> int:
        """The number of operations in one attempt at a step."""
        return self._kernels[1].operations

    def jobs(self, corners: Array, pieces: Array, accuracy: float, early: Array | bool) -> Array:
        """Return a `Job` for each row of `corners`, as at a first call of the filter.

        The backup takes over at once, and any input may be under way.
        """
        loop, at = self.system.loop, self._job_places
        jobs = np.zeros((len(corners), len(self._start.variables)))
        jobs[:, at["corners"]], jobs[:, at["piece"]] = corners, pieces
        jobs[:, at["own"]], jobs[:, at["duration"]] = 1, np.inf
        jobs[:, at["early"]], jobs[:, at["accuracy"]] = early, accuracy
        if pending := loop.timing.pending:
            middle = [u.value for u in unknown_input(loop.input_set)[0]]
            jobs[:, at["pending"]], jobs[:, at["unknown"]] = middle * pending, pending
            if not self.system.free:
                known = np.c_[self.system.grid.states(corners), jobs[:, at["pending"]]]
                jobs[:, at["predicted"]] = self._predict(known)
        return jobs

    @once
    def _predict(self) -> Scan:
        return Scan(*prediction_stages(self.system.loop.plant, self.system.loop.timing))

    def __call__(self, jobs: Array) -> Reports:
        (start, advance, finish), count = self._kernels, _MOST_ENTRIES // self._size
        outputs = np.empty((len(jobs), finish.outputs))
        for first in range(0, len(jobs), count):
            advance(lanes := start(jobs[first : first + count]), self.most_steps)
            finish(lanes, outputs[first : first + count])
        return Report(**{name: outputs[:, place] for name, place in self._places.items()})

    def translated(self, jobs: Array, bundles: Bundles, shifts: Array) -> tuple[Array, Array]:
        """Return whether each translated copy of a job's state is proved, and each job's `End`.

        Each of the `bundles` lists the rows of `shifts` that belong to one job. The constraints
        must hold at the start of each copy.
        """
        (start, advance, _), count = self._kernels, _MOST_ENTRIES // self._size
        copies = np.ascontiguousarray(np.c_[np.full(len(shifts), float(Slice.ALIVE)), shifts])
        ends = np.empty(len(jobs))
        for first in range(0, len(jobs), count):
            part = slice(first, first + count)
            some = Bundles(bundles.starts[part], bundles.sizes[part])
            lanes = start(jobs[part])
            # What failed at the start, such as the first input, has failed for the copies too.
            lanes[lanes[:, -1] == Slice.FAILED, 0] = End.STOPPED
            advance(lanes, self.most_steps, copies, some)
            ends[part] = lanes[:, 0]
        return np.asarray(copies[:, 0] == Slice.PROVED), ends

    def for_one(self) -> NamedScan:
        """Return the same flowpipe as a scan for a procedure, which maps one job to its `Report`.

        Two numbers precede the job. The first is the most steps that it may take, which can only
        lower the usual limit. If the second is 1, it does not go on to find the cause of a failure.
        """
        done, most, brief = variables("the flowpipe", 3)
        start, step, finish = self._start, self._step, self._finish

        def with_limit(lane: Sequence[Node]) -> list[Node]:
            end, tries, *_, state = lane = lane[: self._size]
            ended = abs(end) + if_less(state, Slice.ALIVE, brief, 0)
            return [if_less(tries, most, ended, 1), most, brief, *lane]

        carried = [done, most, brief, *finish.variables]
        return NamedScan(
            "flowpipe",
            "A part of the flowpipe, which encloses a held backup's flows with all their errors.",
            start=Stage([most, brief, *start.variables], with_limit(start.carry)),
            step=Stage(carried, with_limit(step.carry)).until_ended(self.most_steps),
            report=replace(finish, variables=carried),
        )
