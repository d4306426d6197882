"""What one cell's tube carries from step to step."""

from dataclasses import dataclass
from enum import IntEnum

from safecert.core.graph import Node
from safecert.core.graph.carried import Carried


class End(IntEnum):
    FLYING = 0
    HORIZON = 1
    BREAKS = 2  # a condition, as far as its enclosure can tell
    LOST = 3  # in its own errors


class Slice(IntEnum):
    LOST = 0
    ALIVE = 1  # it has kept every condition so far
    PROVED = 2


@dataclass
class Lane(Carried):
    """The verdict rests on the fields from `left` on. Those before it only steer."""

    end: Node
    tries: Node
    step: Node
    cell: Node  # its size
    blame: list[Node]  # by axis
    spread: list[Node]  # by state
    left: Node  # of the horizon
    pad: Node  # by which rounding may move a slice's ends
    off: Node  # how far the surface's functions may be from 0
    slices: list[Node]
    piece: list[Node]  # of the constants' range
    columns: list[Node]  # this and the next two are the patch
    shape: list[Node]
    strands: list[Node]
