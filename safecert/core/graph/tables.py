"""Tables in graphs. Compiled code reads them from memory, so their size costs next to nothing.

`pick` is the one real operation. Three marks say what a graph of picks means: `segment` finds the
knots about a value, `entry` is a table's value for two segments, and `interp` is the whole.
"""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from safecert.core.graph.node import ZERO, Node, apply, if_less, maximum, minimum, parameter
from safecert.core.graph.operations import MEMORY
from safecert.support.arrays import Array
from safecert.support.locks import once

_known: WeakValueDictionary[tuple[Any, ...], "Interpolant"] = WeakValueDictionary()


class Stored(Node):
    """A run-time constant whose value is the address of some numbers, which it keeps alive."""

    def __init__(self, numbers: Array) -> None:
        self.numbers = np.array(numbers, dtype=float).ravel()
        super().__init__("parameter", value=float(self.numbers.ctypes.data))
        MEMORY[self.value], self._last = self.numbers, parameter(self.numbers.size - 1)

    def pick(self, index: Node) -> Node:
        return apply("pick", self, self._last, index)


class Knots(Stored):
    def segment(self, x: Node) -> Node:
        """How many knots are at or below `x`, by bisection."""
        count, found = len(self.numbers), ZERO
        for power in reversed(range(count.bit_length())):
            found = if_less(x, self.pick(found + (2**power - 1)), found, found + 2**power)
        return apply("segment", minimum([found, parameter(count)]), x, self)


class Extremes:
    """The least of `low` and the most of `high` over any block of cells, in eight picks."""

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high = low, high

    @once
    def _tables(self) -> tuple[Stored, Stored]:
        """For each pair of powers of two, the extremes of the blocks of that size."""
        found = []
        for values, pick in ((self._low, np.minimum), (self._high, np.maximum)):
            for axis in (-1, -2):
                levels, count = [values], values.shape[axis]
                for power in range(count.bit_length() - 1):
                    further = np.minimum(np.arange(count) + 2**power, count - 1)
                    levels.append(pick(levels[-1], levels[-1].take(further, axis)))
                values = np.array(levels)
            found.append(Stored(values))
        return found[0], found[1]

    @once
    def _powers(self) -> tuple[Stored, Stored]:
        """By a block's length less 1: the largest power of two that fits it, and that less 1."""
        powers = np.array([(k + 1).bit_length() - 1 for k in range(max(self._low.shape))])
        return Stored(powers), Stored(2**powers - 1)

    def over(self, rows: tuple[Node, Node], columns: tuple[Node, Node]) -> tuple[Node, Node]:
        """Each pair holds the first and the last."""
        (height, width), (powers, spans) = self._low.shape, self._powers
        levels, starts = [], []
        for first, last in (rows, columns):
            levels.append(ZERO if first is last else powers.pick(last - first))
            starts.append([first] if first is last else [first, last - spans.pick(last - first)])
        level = (levels[0] * parameter(width.bit_length()) + levels[1]) * parameter(height * width)
        places = [level + i * parameter(width) + j for i in starts[0] for j in starts[1]]
        low, high = self._tables
        return minimum(map(low.pick, places)), maximum(map(high.pick, places))


class Entries(Stored):
    """A number for each cell."""

    def __init__(self, numbers: Array) -> None:
        super().__init__(numbers)
        self._width, self.extremes = parameter(numbers.shape[1]), Extremes(numbers, numbers)

    def at(self, i: Node, j: Node) -> Node:
        return apply("entry", self.pick(i * self._width + j), i, j, self)


class Interpolant(Node):
    """Bilinear between knots, and held beyond them. With one knot in `ys` it is linear.

    `values` and `slopes` bound it in each cell. A cell lies before the first knot, and after each.
    """

    def __init__(self, xs: Array, ys: Array, table: Array) -> None:
        super().__init__("parameter", value=0.0)
        self.knots, self._flat = (Knots(xs), Knots(ys)), len(ys) == 1
        padded = np.pad(table, 1, mode="edge")[:, : 2 if self._flat else None]
        dx, dy = (np.r_[1, np.diff(knots), 1] for knots in (xs, ys))
        along_x, along_y = (
            np.diff(padded, axis=0) / dx[:, None],
            np.diff(padded) / dy[: padded.shape[1] - 1],
        )
        twist = np.diff(along_x) / dy[: padded.shape[1] - 1]
        self.finite = all(np.isfinite(part).all() for part in (along_x, along_y, twist))
        self._starts = [Entries(np.r_[knots[0], knots][:, None]) for knots in (xs, ys)]
        parts = padded[:-1, :-1], along_x[:, :-1], along_y[:-1], twist
        self._coefficients = list(map(Entries, parts))
        self.values = _among(padded[:-1, :-1], padded[1:, :-1], padded[:-1, 1:], padded[1:, 1:])
        self.slopes = _among(along_x[:, :-1], along_x[:, 1:]), _among(along_y[:-1], along_y[1:])

    @staticmethod
    def of(xs: Array, ys: Array, table: Array) -> "Interpolant":
        """Equal tables are one node, as equal expressions are."""
        key = xs.tobytes(), ys.tobytes(), table.tobytes()
        return _known.get(key) or _known.setdefault(key, Interpolant(xs, ys, table))

    def segments(self, x: Node, y: Node) -> tuple[Node, Node]:
        return self.knots[0].segment(x), ZERO if self._flat else self.knots[1].segment(y)

    def __call__(self, x: Node, y: Node = ZERO) -> Node:
        i, j = self.segments(x, y)
        base, by_x, by_y, twist = (own.at(i, j) for own in self._coefficients)
        dx = x - self._starts[0].at(i, ZERO)
        value = base + by_x * dx
        if not self._flat:
            value += (by_y + twist * dx) * (y - self._starts[1].at(j, ZERO))
        return apply("interp", value, x, y, self)


def _among(*corners: Array) -> Extremes:
    return Extremes(np.min(corners, axis=0), np.max(corners, axis=0))
