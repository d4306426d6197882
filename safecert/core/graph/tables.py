"""Look-up tables in graphs. Compiled code reads them from memory, so their size costs little.

`pick`, which reads one entry of an array, is the only real operation. Three marks (see
`operations.py`) tell enclosures what a graph of picks means:

- `segment(value, x, knots)` is the number of knots at or below `x`.
- `entry(value, i, j, entries)` is the entry of a matrix at row `i` and column `j`.
- `interp(value, x, y, table)` is a whole interpolation at `(x, y)`.
"""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from safecert.core.graph.node import ZERO, Node, apply, if_less, maximum, minimum, parameter
from safecert.core.graph.operations import MEMORY
from safecert.support.arrays import Array
from safecert.support.locks import once

# The interpolants that exist, by the bytes of their knots and values.
_known: WeakValueDictionary[tuple[Any, ...], Interpolant] = WeakValueDictionary()


class Stored(Node):
    """A run-time constant whose value is the address of an array, which it keeps alive."""

    def __init__(self, numbers: Array) -> None:
        self.numbers = np.array(numbers, dtype=float).ravel()
        super().__init__("parameter", value=float(self.numbers.ctypes.data))
        MEMORY[self.value], self._last = self.numbers, parameter(self.numbers.size - 1)

    def pick(self, index: Node) -> Node:
        """Return the entry at `index`, which is clamped to the array. A NaN index gives NaN."""
        return apply("pick", self, self._last, index)


class Knots(Stored):
    """The increasing breakpoints along one axis of a table."""

    def segment(self, x: Node) -> Node:
        """Return how many knots are at or below `x`, found by bisection."""
        count, found = len(self.numbers), ZERO
        for power in reversed(range(count.bit_length())):
            found = if_less(x, self.pick(found + (2**power - 1)), found, found + 2**power)
        return apply("segment", minimum([found, parameter(count)]), x, self)


class Extremes:
    """The minimum of the matrix `low` and the maximum of `high` over any rectangle of entries.

    This is a sparse table (Bender and Farach-Colton, "The LCA Problem Revisited", 2000) in two
    dimensions. It stores the extremes of every rectangle whose sides are powers of two. Any other
    rectangle is the union of four of those, which may overlap, so each extreme takes four picks.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self._low, self._high = low, high

    @once
    def _tables(self) -> tuple[Stored, Stored]:
        """The stored minima and maxima.

        Entry `[p, q, i, j]` covers `2**p` rows from row `i`, and `2**q` columns from column `j`.
        """
        found = []
        for values, extreme in ((self._low, np.minimum), (self._high, np.maximum)):
            for axis in (-1, -2):
                levels, count = [values], values.shape[axis]
                for power in range(count.bit_length() - 1):
                    further = np.minimum(np.arange(count) + 2**power, count - 1)
                    levels.append(extreme(levels[-1], levels[-1].take(further, axis)))
                values = np.array(levels)
            found.append(Stored(values))
        return found[0], found[1]

    @once
    def _powers(self) -> tuple[Stored, Stored]:
        """Two arrays indexed by `n - 1`: the largest `p` with `2**p <= n`, and `2**p - 1`."""
        powers = np.array([(k + 1).bit_length() - 1 for k in range(max(self._low.shape))])
        return Stored(powers), Stored(2**powers - 1)

    def over(self, rows: tuple[Node, Node], columns: tuple[Node, Node]) -> tuple[Node, Node]:
        """Return the minimum and the maximum. Each pair is a first and a last index, inclusive."""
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
    """A stored matrix, with the `extremes` that bound it over a range of indices."""

    def __init__(self, numbers: Array) -> None:
        super().__init__(numbers)
        self._width, self.extremes = parameter(numbers.shape[1]), Extremes(numbers, numbers)

    def at(self, i: Node, j: Node) -> Node:
        return apply("entry", self.pick(i * self._width + j), i, j, self)


class Interpolant(Node):
    """A table that is bilinear between its knots, and keeps its edge values beyond them.

    With a single knot in `ys` it is a linear interpolation in `x` alone. Along each axis there is
    one cell before the first knot and one after each knot, so a cell's index is a `segment`.

    Attributes:
        knots: the knots of `x` and of `y`.
        finite: whether all the slopes are finite.
        values: bounds on the value in each cell. A bilinear function has its extremes at corners.
        slopes: bounds on the partial derivatives in `x` and in `y` in each cell. Each is linear,
            and so has its extremes on the cell's edges.
    """

    def __init__(self, xs: Array, ys: Array, table: Array) -> None:
        super().__init__("parameter", value=0.0)
        self.knots, self._one_dimensional = (Knots(xs), Knots(ys)), len(ys) == 1
        # Repeating the edges makes the outermost cells constant in the outward direction.
        padded = np.pad(table, 1, mode="edge")[:, : 2 if self._one_dimensional else None]
        dx, dy = (np.r_[1, np.diff(knots), 1] for knots in (xs, ys))
        along_x, along_y = (
            np.diff(padded, axis=0) / dx[:, None],
            np.diff(padded) / dy[: padded.shape[1] - 1],
        )
        mixed = np.diff(along_x) / dy[: padded.shape[1] - 1]
        self.finite = all(np.isfinite(part).all() for part in (along_x, along_y, mixed))
        self._starts = [Entries(np.r_[knots[0], knots][:, None]) for knots in (xs, ys)]
        parts = padded[:-1, :-1], along_x[:, :-1], along_y[:-1], mixed
        self._coefficients = list(map(Entries, parts))
        self.values = _extremes_of(
            padded[:-1, :-1], padded[1:, :-1], padded[:-1, 1:], padded[1:, 1:]
        )
        self.slopes = (
            _extremes_of(along_x[:, :-1], along_x[:, 1:]),
            _extremes_of(along_y[:-1], along_y[1:]),
        )

    @staticmethod
    def of(xs: Array, ys: Array, table: Array) -> Interpolant:
        """Return the interpolant of a table. Equal tables give the same node."""
        key = xs.tobytes(), ys.tobytes(), table.tobytes()
        return _known.get(key) or _known.setdefault(key, Interpolant(xs, ys, table))

    def segments(self, x: Node, y: Node) -> tuple[Node, Node]:
        """Return the indices of the cell that holds `(x, y)`."""
        return self.knots[0].segment(x), ZERO if self._one_dimensional else self.knots[1].segment(y)

    def __call__(self, x: Node, y: Node = ZERO) -> Node:
        i, j = self.segments(x, y)
        base, by_x, by_y, mixed = (entries.at(i, j) for entries in self._coefficients)
        dx = x - self._starts[0].at(i, ZERO)
        value = base + by_x * dx
        if not self._one_dimensional:
            value += (by_y + mixed * dx) * (y - self._starts[1].at(j, ZERO))
        return apply("interp", value, x, y, self)


def _extremes_of(*corners: Array) -> Extremes:
    """Return bounds for each cell, given the values at each of its corners or edges."""
    return Extremes(np.min(corners, axis=0), np.max(corners, axis=0))
