"""What one flowpipe carries from step to step, and what it reports at its end."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

from safecert.core.flowpipe.system import System
from safecert.core.graph import Node, minimum, parameter, variables
from safecert.core.graph.carried import Carried
from safecert.core.model.closed_loop import ClosedLoop


class End(IntEnum):
    """Why a flowpipe stopped. No proof rests on this, since each slice has a state of its own.

    The three faults have the codes of their `Outcome`, and hold for every flow of the flowpipe.
    """

    FLYING = 0
    STOPPED = 1  # It has arrived, its time is up, or going on could gain nothing.
    BREAKS = 2
    LEAVES = 3
    MISSES = 4
    DIVERGED = 5  # The remainder has grown too wide, or the steps have become too short.


class Slice(IntEnum):
    """What is known of one slice: a part of the starts that is judged by itself.

    A cell has slices along a cyclic axis, and is otherwise a single slice. So is a state. If its
    loop has cyclic states, a second slice stands for a copy of it that is translated along those.
    """

    FAILED = 0
    ALIVE = 1  # It has kept every condition so far.
    PROVED = 2


@dataclass(frozen=True)
class Job(Carried):
    """What a flowpipe starts from. The fields after `piece` are empty unless there is a delay.

    Attributes:
        corners: an estimate of the state, or the lower corner of a cell of estimates followed by
            the upper ends of its free axes.
        input: for a held flow, an input that is held for a period before the backup takes over.
        own: 1 if the backup takes over at once, so that the `input` is ignored, and otherwise 0.
        early: as in `Lane`, and so are `accuracy` and `piece`.
        duration: the periods, counted from the estimate, after which to stop. A proof needs
            infinity here, since any less serves only to find the reach set at that time.
        pending: the inputs that are under way, oldest first.
        unknown: how many of those, from the oldest, may be any input. Their entries must be the
            middle that `prediction.unknown_input` gives.
        predicted: the predicted state, which the controller sees if `own` is 1.
    """

    corners: Sequence[Node]
    input: Sequence[Node]
    own: Node
    early: Node
    accuracy: Node
    duration: Node
    piece: Sequence[Node]
    pending: Sequence[Node]
    unknown: Sequence[Node]
    predicted: Sequence[Node]

    @staticmethod
    def variables(system: System) -> Job:
        """Return new variables for a job of this system."""
        new, plant = partial(variables, "the flowpipe"), system.loop.plant
        m, pending = len(plant.u) * system.held, system.loop.timing.pending
        own, early, accuracy, duration = new(4)
        start = new(len(system.grid.axes) + len(system.free)), new(m), own, early, accuracy
        predicted = new(len(plant.x) if pending and not system.free else 0)
        return Job(*start, duration, system.piece, new(pending * m), new(bool(pending)), predicted)


@dataclass(frozen=True)
class Lane(Carried):
    """The state of one flowpipe. No verdict rests on `end`, `tries` or the controller's fields.

    Attributes:
        tries: the number of steps that were attempted.
        step: the controller's choice of the next step's length.
        accuracy: the size of error that the controller aims at.
        split_scores: for each free axis, the controller's guess at the error that is due to it.
        spread: for each state, the controller's guess at how far its rate strays in the next step.
        early: 1 if a flow in continuous time may arrive before its horizon, and otherwise 0.
        periods: the number of spans that may still follow this one. A *span* is the time of one
            held input or, in continuous time, one phase or the rest of the horizon.
        left: the time that is left of this span.
        clock: the backup's `CLOCK` at the start of this span. For a held flow it is that at which
            the controller is next sampled, which is negative until the backup takes over.
        queue: with a delay, the entries of the `Queue`.
        slice_rounding: how far rounding may move the ends of a slice, as a share of the cell.
        surface_error: a bound on how far the functions of the chart's surface are from 0.
        on_boundary: for each of the system's `conditions`, 1 if the start is on its boundary.
        tolerance: for one state, how far its set may be shifted off a boundary that it touches.
        piece: the middles of the unknown constants, followed by their half-widths.
        model: the entries of the Taylor model that can be other than 0.
        slices: the `Slice` of each slice.
        shift: for a translated copy, how far it lies from the model in each cyclic state.
    """

    end: Node
    tries: Node
    step: Node
    accuracy: Node
    split_scores: Sequence[Node]
    spread: Sequence[Node]
    early: Node
    periods: Node
    left: Node
    clock: Node
    queue: Sequence[Node]
    slice_rounding: Node
    surface_error: Node
    on_boundary: Sequence[Node]
    tolerance: Sequence[Node]
    piece: Sequence[Node]
    model: Sequence[Node]
    slices: Sequence[Node]
    shift: Sequence[Node]


@dataclass(frozen=True)
class Queue(Carried):
    """The part of a lane that follows the inputs which are under way.

    Attributes:
        waiting: how many of the `inputs` are still to be taken.
        unknown: how many spans, from the present one on, may have any input. It goes on falling
            below 0, since predictions depend on those spans until it is `1 - pending` or less.
        last_span: the length of the flowpipe's last span.
        inputs: the input of each span that follows the present one.
    """

    waiting: Node
    unknown: Node
    last_span: Node
    inputs: Sequence[Node]

    @staticmethod
    def size(loop: ClosedLoop) -> int:
        return 3 + loop.timing.pending * len(loop.plant.u) if loop.timing.delay else 0

    @staticmethod
    def of(lane: Lane) -> Queue | None:
        """Return a lane's queue, or None if there is no delay."""
        entries = lane.queue
        return Queue(entries[0], entries[1], entries[2], entries[3:]) if entries else None

    def cleared(self, loop: ClosedLoop) -> Node:
        """Return a value that is negative until the premises apply to the next span.

        They need the controller to be in charge, with a prediction from inputs that were all known.
        """
        return minimum([-self.waiting, 1 - self.unknown - parameter(loop.timing.pending)])


@dataclass(frozen=True)
class Report[Number, Vector](Carried):
    """What is read from a lane that has ended: as graphs, or as arrays with a row for each job.

    Attributes:
        outcome: an `Outcome`. It is `RECOVERS` only if the first slice is proved.
        time: the time since the backup took over, which is negative before that.
        complete: 1 if the lane got to the end of its last span, and otherwise 0.
        centre: the middle of the states at that time, which lie within `radii` of it.
        split_scores: a score for each free axis, followed by one for each unknown constant.
    """

    outcome: Number
    time: Number
    complete: Number
    centre: Vector
    radii: Vector
    end: Number
    tries: Number
    slices: Vector
    split_scores: Vector
