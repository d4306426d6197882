"""What the flowpipe of one cell carries from step to step."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from safecert.core.graph import Node, if_less, maximum
from safecert.core.graph.carried import Carried


class End(IntEnum):
    """Why a flowpipe stopped. No verdict rests on this, since each slice has a state of its own."""

    FLYING = 0
    HORIZON = 1
    BREAKS = 2  # The enclosure of a condition reaches below 0.
    DIVERGED = 3  # The remainder has outgrown the polynomial, or the steps have become too short.


class Slice(IntEnum):
    """What is known of one slice of a cell. A cell with no cyclic axis is a single slice."""

    FAILED = 0
    ALIVE = 1  # It has kept every condition so far.
    PROVED = 2


HALF_ALIVE = (Slice.FAILED + Slice.ALIVE) / 2


@dataclass(frozen=True)
class Lane(Carried):
    """The state of one flowpipe. The verdict rests only on the fields from `left` on.

    Attributes:
        tries: the number of steps that were attempted.
        step: the controller's choice of the next step's length.
        first_size: the controller's measure of the cell.
        split_scores: for each free axis, the controller's guess at the error that is due to it.
        spread: for each state, the controller's guess at how far its rate strays in the next step.
        left: the time that is left of the horizon.
        slice_rounding: how far rounding may move the ends of a slice, as a share of the cell.
        surface_error: a bound on how far the functions of the chart's surface are from 0.
        slices: the `Slice` of each slice.
        piece: the middles of the unknown constants, followed by their half-widths.
        columns: the coefficients of the Taylor model. `shape` and `generators` are its remainder.
    """

    end: Node
    tries: Node
    step: Node
    first_size: Node
    split_scores: Sequence[Node]
    spread: Sequence[Node]
    left: Node
    slice_rounding: Node
    surface_error: Node
    slices: Sequence[Node]
    piece: Sequence[Node]
    columns: Sequence[Node]
    shape: Sequence[Node]
    generators: Sequence[Node]


def any_alive(slices: Sequence[Node]) -> Node:
    """Return a value that is positive if some slice is still `ALIVE`, and negative if none is."""
    unproved = (if_less(state, Slice.PROVED, state, Slice.FAILED) for state in slices)
    return maximum(unproved) - HALF_ALIVE
