"""What one cell's tube carries from step to step."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from safecert.graph import Node, if_less, or_else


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
class Lane:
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

    def flat(self) -> list[Node]:
        parts = (own if isinstance(own, list) else [own] for own in vars(self).values())
        return [node for part in parts for node in part]

    def places(self) -> dict[str, Any]:
        """Of each field in `flat`: an index, or a slice."""
        found, start = dict[str, Any](), 0
        for name, own in vars(self).items():
            many = isinstance(own, list)
            found[name] = slice(start, start + len(own)) if many else start
            start += len(own) if many else 1
        return found

    def unless(self, test: Node, other: "Lane") -> "Lane":
        """This lane, or the other where `test` is negative or NaN."""
        test = or_else(test, -1)

        def chosen(a: Any, b: Any) -> Any:
            if isinstance(a, list):
                return list(map(chosen, a, b))
            return a if a is b else if_less(test, 0, b, a)

        return Lane(*map(chosen, vars(self).values(), vars(other).values()))
