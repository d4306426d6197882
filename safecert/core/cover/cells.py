"""Boxes in a grid's axes, many at a time."""

from dataclasses import dataclass, replace

import numpy as np

from safecert.core.graph import walk
from safecert.core.model.grid import Grid
from safecert.support.arrays import Array


@dataclass(frozen=True)
class Cells:
    """`worth` is the volume of a proved cell, or what a waiting one may yield.

    `backup` proved it, or was the last to be tried. `root` is the box that it was cut from.
    A `sure` one was cut from a cell whose samples all recover by that backup. `finer` says
    how often each axis seems to need halving; `worth` is then that of one such piece.
    `span` holds the ends, along an idle axis, of the wider cell whose tube proved it.
    """

    lower: Array
    upper: Array
    worth: Array
    backup: Array
    root: Array
    sure: Array
    finer: Array
    span: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, worth: Array | float = 1.0) -> "Cells":
        count = len(lower)
        backups, roots = np.zeros(count, dtype=np.int16), np.arange(count, dtype=np.int32)
        return cls(
            lower,
            upper,
            worth + np.zeros(count),
            backups,
            roots,
            np.zeros(count, bool),
            np.zeros(lower.shape, np.int8),
            np.full((count, 2), np.nan),
        )

    def __len__(self) -> int:
        return len(self.worth)

    def __getitem__(self, chosen: Array | slice) -> "Cells":
        return Cells(*(field[chosen] for field in vars(self).values()))

    @staticmethod
    def joined(parts: list["Cells"]) -> "Cells":
        return Cells(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def volumes(self, grid: Grid) -> Array:
        """By the chart's weight, at Gauss points that are exact for a cubic along any one axis."""
        centre, half = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2
        nodes = set(walk([grid.weight]))
        signs = _corners([i for i, z in enumerate(grid.coordinates) if z in nodes], len(grid.axes))
        weight = grid.weights(centre[:, None] + half[:, None] * signs / np.sqrt(3))
        size = (2 * half)[:, grid.lower < grid.upper].prod(axis=1)
        return np.asarray(size * np.nan_to_num(weight, posinf=0).mean(axis=1))

    def halves(self, axes: Array) -> "Cells":
        """Both halves share one number at the cut, so together they hold all of the cell."""
        cut = np.arange(self.lower.shape[1]) == axes[:, None]
        middle = np.clip(self.lower / 2 + self.upper / 2, self.lower, self.upper)
        planned = cut & (self.finer > 0)
        worth = np.where(planned.any(axis=1), self.worth, self.worth / 2)
        shared = replace(self, worth=worth, finer=self.finer - planned)
        return Cells.joined(
            [
                replace(shared, upper=np.where(cut, middle, self.upper)),
                replace(shared, lower=np.where(cut, middle, self.lower)),
            ]
        )

    def pieces(self, spare: int = 0) -> "Cells":
        """Cut as `finer` says, until at most this many halvings are left."""
        done, cells = [], self
        while (due := cells.finer.sum(axis=1) > spare).any():
            done.append(cells[~due])
            cells = cells[due].halves(cells.finer[due].argmax(axis=1))
        return Cells.joined([*done, cells])

    def runs(self, axis: int, chosen: Array) -> "Cells":
        """Each cell is cut into even slices along the axis. This joins the `chosen` ones where they
        touch, and gives each run its share of the worth.
        """
        count = chosen.shape[1]
        changes = np.diff(chosen.astype(np.int8), prepend=0, append=0)
        (owners, first), last = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
        found = self[owners]
        low, high = found.lower[:, axis].copy(), found.upper[:, axis].copy()
        for corner, index in ((found.lower, first), (found.upper, last)):
            cut = np.minimum(low + (high - low) * (index / count), high)
            corner[:, axis] = np.where(index == count, high, cut)
        return replace(found, worth=found.worth * (last - first) / count)


def _corners(axes: list[int], count: int) -> Array:
    """Their signs: all of them, or for many axes the rows of a Hadamard matrix."""
    masks = 1 << np.arange(len(axes)) if len(axes) <= 4 else 1 + np.arange(len(axes))
    rows = np.arange(1 << int(masks.max(initial=0)).bit_length())
    signs = np.zeros((len(rows), count))
    signs[:, axes] = 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & masks) % 2)
    return signs
