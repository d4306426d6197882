"""What the templates of the C files are given. A *place* is C for a member of the struct at `w`."""

from dataclasses import dataclass
from typing import NamedTuple

from safecert.support.arrays import Array


@dataclass(frozen=True)
class PrintedFilter:
    """The filter's procedure as C.

    Attributes:
        members: the declarations of the struct in which it works.
        definitions: its constants and static functions.
        entry: the name of the function that makes one decision.
        memory: the places of what lasts from one call to the next.
        shares: the steps of each share of the guard's work, by its place.
        results: the places of the results other than `u`, by name.
        memory_bytes: the size of the public struct.
    """

    members: list[str]
    definitions: list[str]
    entry: str
    memory: list[str]
    shares: dict[str, int]
    estimate: list[str]
    nominal: list[str]
    u: list[str]
    results: dict[str, str]
    memory_bytes: int


@dataclass(frozen=True)
class PrintedPlant:
    """The example's plant as C. `start` holds the first value for each place that needs one."""

    members: list[str]
    definitions: list[str]
    entry: str
    start: dict[str, float]
    x: list[str]
    u: list[str]


class RecordedCall(NamedTuple):
    """One test vector. It is `first` if the filter was reset before it."""

    first: bool
    x: Array
    nominal: Array
    u: Array
    flags: list[str]
