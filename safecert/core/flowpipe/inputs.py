"""Enclose the input that a held flow takes in each span: one under way, or the controller's."""

from collections.abc import Sequence
from itertools import zip_longest

from safecert.core.flowpipe.lane import Job, Lane, Queue
from safecert.core.flowpipe.prediction import PredictionError, unknown_input
from safecert.core.flowpipe.system import System
from safecert.core.flowpipe.taylor_model import TaylorModel
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    maximum,
    minimum,
    parameter,
    substitute,
)
from safecert.core.model.schedule import at_takeover
from safecert.core.sets.affine import Form, dot, pick, widened
from safecert.core.sets.quadratic import FirstOrder

_LEAST_REGION = 1e-3  # `PredictionError` looks at least this share of each state's range about.


class HeldInputs:
    """The graphs for the inputs of one system's flowpipes. In continuous time there are none."""

    def __init__(self, system: System) -> None:
        self._system, self._loop = system, system.loop
        self._halves = unknown_input(system.loop.input_set)[1]

    def own_input(self, seen: Sequence[Node]) -> list[Node]:
        """Return the backup's first input, when its controller sees this state."""
        return substitute(at_takeover(self._loop.controller), dict(zip(self._loop.plant.x, seen)))

    def first(self, job: Job) -> tuple[Sequence[Node], list[Node]]:
        """Return the middle and the half-widths of the input in a job's first span."""
        if not job.pending:
            return job.input, [ZERO] * len(job.input)
        return job.pending[: len(job.input)], self._halves_if(*job.unknown)

    def first_queue(self, job: Job, last_span: Node) -> list[Node]:
        """Return the entries of a job's first `Queue`, or none if there is no delay.

        From one estimate, the backup's first input is the very number that it gives in flight. From
        a cell of estimates it is enclosed like the later ones, and so does not wait in the queue.
        """
        if not job.pending:
            return []
        newest, waiting = job.input, parameter(self._loop.timing.pending)
        if self._system.free:
            waiting -= job.own
        elif self._loop.controller:
            pairs = zip(job.input, self.own_input(job.predicted))
            newest = [if_less(job.own, 1, given, own) for given, own in pairs]
        inputs = [*job.pending[len(newest) :], *newest]
        return Queue(waiting, job.unknown[0], last_span, inputs).flat()

    def first_slack(self, job: Job) -> Node:
        """Return a value that is negative or NaN if `first_queue` holds an own input not in `U`."""
        if self._system.free or not self._loop.input_conditions:
            return ONE
        return if_less(job.own, 1, 1, self._loop.input_set.slack(self.own_input(job.predicted)))

    def sampled(
        self, lane: Lane, model: TaylorModel, enclose: FirstOrder
    ) -> tuple[FirstOrder, list[Form]]:
        """Return the enclosure over what the controller may see, and the next input's forms.

        `enclose` is over the true states, and the forms are in their offsets. The controller sees
        offsets that differ by the prediction's error, which its slopes pass on to the input.
        """
        errors, seen = self._prediction_errors(lane, enclose), enclose
        if errors:
            margin = [a + b for a, b in zip_longest(lane.tolerance, errors, fillvalue=ZERO)]
            seen = self._system.field.enclosure(model, enclose.coarse, margin)
        inputs = [
            widened(form, dot(list(map(abs, form.slopes)), errors) if errors else ZERO)
            for form in map(seen.domain.unmixed, seen(self._loop.controller))
        ]
        if queue := Queue.of(lane):
            ranges = zip(queue.inputs, self._halves_if(queue.unknown - 1))
            waiting = [widened(seen.domain.point(middle), half) for middle, half in ranges]
            inputs = [pick(0, queue.waiting, *pair) for pair in zip(waiting, inputs or waiting)]
        return seen, inputs

    def _prediction_errors(self, lane: Lane, enclose: FirstOrder) -> list[Node]:
        """Return how far the predicted state may be from each state of the enclosure."""
        loop, timing, unknown = self._loop, self._loop.timing, ZERO
        if timing.ideal:
            return []
        if queue := Queue.of(lane):
            delay, period = parameter(timing.delay), parameter(timing.period or 0)
            unknown = minimum([maximum([delay + (queue.unknown - 1) * period, ZERO]), delay])
        box = [(form.low, form.high) for form in enclose(loop.plant.x)]
        least = [_LEAST_REGION * size for size in self._system.scale]
        return PredictionError(loop)(box, unknown, least)

    def _halves_if(self, unknown: Node) -> list[Node]:
        """Return the half-widths of an input that is under way, and may be any if `unknown > 0`."""
        return [if_less(0, unknown, half, 0) for half in self._halves]
