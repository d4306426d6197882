"""Keep a lane's time: how long each of its spans lasts, and how many there are.

In continuous time the spans are the backup's phases and the rest of its horizon. A held flow has
these spans, in order:

1. One for each input that is under way. The first is short if the delay is not in whole periods.
2. One for the job's input, unless the backup takes over at once.
3. One for each period of the backup.
"""

import math
from dataclasses import replace

from safecert.core.flowpipe.lane import Job, Lane, Queue
from safecert.core.graph import ZERO, Node, if_less, maximum, parameter
from safecert.core.model.closed_loop import ClosedLoop


class Spans:
    """The graphs that set a lane's `periods`, `left` and `clock`."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._timing = loop, loop.timing
        self.period = parameter(loop.timing.period or 0)
        self._durations = [parameter(duration) for duration in loop.schedule.durations]
        # Each call of the filter comes this long after the plant's input last changed. That is 0 if
        # the delay is in whole periods.
        rest = loop.timing.period - loop.timing.first_span if loop.timing.period else 0
        self._rest = parameter(rest if rest > 1e-12 * self.period.value else 0)

    def first(self, lane: Lane, job: Job) -> Lane:
        """Return the lane with the time of a job's start."""
        if not self._timing.held:
            periods = parameter(len(self._durations) - 1)
            return replace(lane, periods=periods, left=self._durations[0], clock=ZERO)
        periods, left, clock = parameter(self._loop.periods), self.period, ZERO
        # This many spans follow the first, up to the end of the job's `duration`.
        until = job.duration - if_less(0, self._rest, 0, 1)
        if self._timing.delay:
            pending, (unknown,) = parameter(self._timing.pending), job.unknown
            # However short its horizon, a backup flies until `Queue.cleared` lets it arrive.
            periods = pending + maximum([periods - job.own, unknown - 1, ZERO])
            left, clock = parameter(self._timing.first_span), (job.own - pending) * self.period
        elif self._loop.controller:
            # With no time left of a period, the first step begins by sampling the controller.
            left, until = if_less(job.own, 1, self.period, 0), until + job.own
        periods = if_less(job.duration, math.inf, until, periods)
        return replace(lane, periods=periods, left=left, clock=clock)

    def last(self, job: Job) -> Node:
        """Return the length of a job's last span, which is short if the job ends within one."""
        short = if_less(0, self._rest, self._rest, self.period)
        return if_less(job.duration, math.inf, short, self.period)

    def next_period(self, lane: Lane) -> Lane:
        """Return a held flow's lane at the start of its next span."""
        left, periods, clock = self.period, lane.periods - 1, lane.clock + self.period
        if queue := Queue.of(lane):
            m, left = len(self._loop.plant.u), if_less(0, periods, left, queue.last_span)
            inputs = [*queue.inputs[m:], *queue.inputs[-m:]]
            queue = Queue(queue.waiting - 1, queue.unknown - 1, queue.last_span, inputs)
            lane = replace(lane, queue=queue.flat())
        return replace(lane, periods=periods, left=left, clock=clock)

    def in_phase(self, lane: Lane) -> Lane:
        """Return the lane in its next phase, if time is continuous and one has just ended."""
        if self._timing.held or len(self._durations) < 2:
            return lane
        clock = lane.clock + self._duration(lane.clock)
        later = replace(lane, periods=lane.periods - 1, left=self._duration(clock), clock=clock)
        return later.unless(if_less(0, lane.left, -1, lane.periods - 1), lane)

    def time(self, lane: Lane) -> Node:
        """Return the time since the backup took over."""
        return lane.clock - lane.left + (ZERO if self._timing.held else self._duration(lane.clock))

    def _duration(self, clock: Node) -> Node:
        return self._loop.schedule.select(self._durations, clock)
