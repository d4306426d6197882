"""Boxes on a grid's axes, many at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from safecert.core.graph import walk
from safecert.core.model.grid import Grid
from safecert.support.arrays import Array


class Rows:
    """A base for dataclasses whose fields are arrays with one row for each item."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: Array | slice) -> Self:
        return type(self)(*(field[chosen] for field in vars(self).values()))

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """Return the rows of all the parts, in order. There must be at least one part."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))


@dataclass(frozen=True)
class Cells(Rows):
    """Closed boxes from `lower` to `upper`. Each was cut from the box with the index `box`."""

    lower: Array
    upper: Array
    box: Array

    @staticmethod
    def of(lower: Array, upper: Array) -> Cells:
        """Return cells that are each a whole box."""
        return Cells(lower, upper, np.arange(len(lower), dtype=np.int32))

    def within(self, lower: Array, upper: Array) -> Array:
        """Return whether each cell is a box that lies between these corners. NaN gives False."""
        ordered = (lower <= self.lower) & (self.lower <= self.upper) & (self.upper <= upper)
        return np.asarray(ordered.all(axis=1))

    def volumes(self, grid: Grid) -> Array:
        """Return the volume of each cell, weighted by the chart.

        The weight is taken at Gauss points, which is exact for a cubic along any one axis.
        """
        centre, half = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2
        nodes = set(walk([grid.weight]))
        signs = _corners([i for i, z in enumerate(grid.coordinates) if z in nodes], len(grid.axes))
        weight = grid.weights(centre[:, None] + half[:, None] * signs / np.sqrt(3))
        size = (2 * half)[:, grid.lower < grid.upper].prod(axis=1)
        return np.asarray(size * np.nan_to_num(weight, posinf=0).mean(axis=1))

    def halves(self, axes: Array) -> Cells:
        """Return the lower half of each cell along its entry of `axes`, and then each upper half.

        Both halves share one number at the cut, so together they hold all of the cell.
        """
        cut = np.arange(self.lower.shape[1]) == axes[:, None]
        middle = np.clip(self.lower / 2 + self.upper / 2, self.lower, self.upper)
        below = Cells(self.lower, np.where(cut, middle, self.upper), self.box)
        above = Cells(np.where(cut, middle, self.lower), self.upper, self.box)
        return Cells.joined([below, above])

    def runs(self, axis: int, chosen: Array) -> tuple[Cells, Array, Array]:
        """Cut each cell into even slices along the axis, and join the `chosen` ones that touch.

        `chosen` has a row for each cell and a column for each slice. A cut is the same number
        whichever slices are chosen, so the runs of `chosen` and `~chosen` hold all of the cell.

        Returns the runs, the index of the cell that each is from, and its share of that cell.
        """
        count = chosen.shape[1]
        changes = np.diff(chosen.astype(np.int8), prepend=0, append=0)
        (sources, first), last = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
        runs = Cells(self.lower[sources], self.upper[sources], self.box[sources])
        low, high = runs.lower[:, axis].copy(), runs.upper[:, axis].copy()
        for corner, index in ((runs.lower, first), (runs.upper, last)):
            cut = np.minimum(low + (high - low) * (index / count), high)
            corner[:, axis] = np.where(index == count, high, cut)
        return runs, sources, (last - first) / count


@dataclass(frozen=True)
class ProvedCells(Cells):
    """Cells whose every state is recoverable.

    Attributes:
        backup: the index of the first of the backups that proved each cell.
        span: the ends, along the cyclic axis, of the wider cell whose flowpipe proved it.
    """

    backup: Array
    span: Array


def _corners(axes: list[int], count: int) -> Array:
    """Return the signs of all corners on these axes, or for many, the rows of a Hadamard matrix."""
    masks = 1 << np.arange(len(axes)) if len(axes) <= 4 else 1 + np.arange(len(axes))
    rows = np.arange(1 << int(masks.max(initial=0)).bit_length())
    signs = np.zeros((len(rows), count))
    signs[:, axes] = 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & masks) % 2)
    return signs
