"""What one flowpipe carries from step to step, and what it reports at its end."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from safecert.core.graph import Node
from safecert.core.graph.carried import Carried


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
class Lane(Carried):
    """The state of one flowpipe. No verdict rests on `end`, `tries` or the controller's fields.

    Attributes:
        tries: the number of steps that were attempted.
        step: the controller's choice of the next step's length.
        accuracy: the size of error that the controller aims at.
        split_scores: for each free axis, the controller's guess at the error that is due to it.
        spread: for each state, the controller's guess at how far its rate strays in the next step.
        early: 1 if a flow in continuous time may arrive before its horizon, and otherwise 0.
        periods: the number of periods that may still follow this one.
        left: the time that is left of this period, or else of the horizon.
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
    slice_rounding: Node
    surface_error: Node
    on_boundary: Sequence[Node]
    tolerance: Sequence[Node]
    piece: Sequence[Node]
    model: Sequence[Node]
    slices: Sequence[Node]
    shift: Sequence[Node]


@dataclass(frozen=True)
class Report[Number, Vector](Carried):
    """What is read from a lane that has ended: as graphs, or as arrays with a row for each job.

    Attributes:
        outcome: an `Outcome`. It is `RECOVERS` only if the first slice is proved.
        centre: the middle of the states at the lane's `time`, which lie within `radii` of it.
        split_scores: a score for each free axis, followed by one for each unknown constant.
    """

    outcome: Number
    time: Number
    centre: Vector
    radii: Vector
    end: Number
    tries: Number
    slices: Vector
    split_scores: Vector
