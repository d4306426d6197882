"""The memory of a procedure: named arrays of doubles, whose entries are variables of graphs.

An index depends only on the counters of loops, and never on data. So every access is checked
against its array's size when the procedure is built, and none can go astray when it runs. Names
appear in generated C, so they never come from a study.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.graph import Node

_GROUPS = frozenset(["the procedure"])


@dataclass(frozen=True, eq=False)
class Counter:
    """The counter of a `For` loop. It runs from 0 to `count - 1`."""

    count: int


@dataclass(frozen=True)
class Index:
    """A whole number: `start`, plus each counter times its stride."""

    start: int
    strides: tuple[tuple[Counter, int], ...] = ()

    def __add__(self, other: Index | int) -> Index:
        other = other if isinstance(other, Index) else Index(int(other))
        return Index(self.start + other.start, self.strides + other.strides)

    def __mul__(self, factor: int) -> Index:
        strides = tuple((one, stride * int(factor)) for one, stride in self.strides)
        return Index(self.start * int(factor), strides)

    __radd__, __rmul__ = __add__, __mul__

    def limits(self) -> tuple[int, int]:
        """Return the least and the greatest value that it takes."""
        spans = [stride * (one.count - 1) for one, stride in self.strides]
        low, high = (sum(side(span, 0) for span in spans) for side in (min, max))
        return self.start + low, self.start + high


class Entry(Node):
    """The variable that stands for one entry of a buffer."""

    def __init__(self, buffer: Buffer, index: Index) -> None:
        super().__init__("variable", groups=_GROUPS)
        self.buffer, self.index = buffer, index


class Buffer:
    """An array of rows. Each entry must be written before it is read, unless it is `cleared`.

    Attributes:
        cleared: whether each call of the procedure starts with zeros in it.
        values: the entries of a buffer that is constant, and None for any other.
    """

    def __init__(self, name: str, rows: int, columns: int = 1, cleared: bool = False) -> None:
        self.name, self.rows, self.columns, self.cleared = name, int(rows), columns, cleared
        self.values: list[float] | None = None
        self._entries: dict[Index, Entry] = {}

    @staticmethod
    def constant(name: str, rows: ArrayLike) -> Buffer:
        """Return a buffer that holds this matrix, and is only read."""
        matrix = np.asarray(rows, dtype=float)
        buffer = Buffer(name, len(matrix), matrix.shape[1])
        buffer.values = matrix.ravel().tolist()
        return buffer

    @property
    def size(self) -> int:
        return self.rows * self.columns

    def __getitem__(self, place: Index | int) -> Node:
        """Return the entry at this place, counting along the rows."""
        index = Index(0) + place
        if index not in self._entries:
            low, high = index.limits()
            if low < 0 or high >= self.size:
                raise IndexError(f"{self.name} has {self.size} entries, not {low} to {high}")
            self._entries[index] = Entry(self, index)
        return self._entries[index]

    def part(self, start: Index | int, count: int) -> list[Node]:
        """Return so many consecutive entries."""
        return [self[start + k] for k in range(count)]

    def row(self, index: Index | int) -> list[Node]:
        return self.part(index * self.columns, self.columns)


def vector(name: str, count: int) -> list[Node]:
    """Return so many new variables, which start at 0."""
    return Buffer(name, count, cleared=True).part(0, count)


def scalars(*names: str) -> list[Node]:
    """Return a new variable for each name, which starts at 0."""
    return [vector(name, 1)[0] for name in names]
