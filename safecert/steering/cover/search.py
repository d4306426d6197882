"""Prove as much of the grid's box as a budget allows, the most promising parts first."""

from collections.abc import Callable

import numpy as np

from safecert.core.cover.cells import Cells, ProvedCells
from safecert.core.cover.cover import Cover
from safecert.core.model.grid import Grid
from safecert.steering.cover.queue import Queue
from safecert.steering.cover.rounds import Budget, Rounds, Runner
from safecert.support.arrays import Array

_MOST_OPEN = 4_000_000
_MOST_PROVED = 16_000_000
_ENOUGH = 0.002  # The search ends when the open parts could add no more than this share.


def whole_box(grid: Grid) -> Cells:
    """Return the grid's box as one cell."""
    return Cells.of(grid.lower[None], grid.upper[None])


class Search:
    """A search over the grid's box. It starts afresh, unless it is given `rounds` to go on from."""

    def __init__(self, grid: Grid, rounds: Rounds | None = None) -> None:
        box = whole_box(grid)
        self.rounds = rounds or Rounds(Queue.of(Cover.of(box), box.volumes(grid) + 1e-300))
        self._grid, self._volumes = grid, list[Array]()
        self._sum = 0.0

    @property
    def cells(self) -> ProvedCells:
        """All the cells that are proved so far."""
        corners = np.empty((0, len(self._grid.axes)))
        indices = np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int16)
        none = ProvedCells(corners, corners, *indices, span=np.empty((0, 2)))
        return ProvedCells.joined([none, *self.rounds.queue.cover.cells])

    @property
    def volume(self) -> float:
        """The volume of the proved cells."""
        self._measure()
        return float(np.concatenate([np.empty(0), *self._volumes]).sum())

    def _measure(self) -> None:
        """Find the volumes of the cells that were proved since the last call."""
        with np.errstate(all="ignore"):
            for group in self.rounds.queue.cover.cells[len(self._volumes) :]:
                self._volumes.append(group.volumes(self._grid))
                self._sum += self._volumes[-1].sum()

    @property
    def finished(self) -> bool:
        """True if more work would add next to nothing, or there is no space for more cells."""
        self._measure()
        cover, scores = self.rounds.queue.cover, self.rounds.queue.scores
        promised = scores.worth @ 2.0 ** scores.finer.sum(axis=1)
        return bool(promised <= _ENOUGH * self._sum or cover.counts.sum() >= _MOST_PROVED)

    def run(self, runner: Runner, budget: Budget, after_round: Callable[[], None]) -> None:
        """Work until the search is finished or the budget is spent."""
        rounds = self.rounds
        while budget.used < 1 and not self.finished:
            if len(rounds.queue) > _MOST_OPEN:
                best = _highest(rounds.queue.scores.worth, _MOST_OPEN * 3 // 4)
                rounds.queue = rounds.queue.after(rounds.queue.cover.keeping(best))
            # Parts of like worth go together, so that many small ones never hold up a large one.
            worth = rounds.queue.scores.worth
            alike = max(int(np.sum(worth >= worth.max() / 3)), len(worth) // 16, 1)
            rounds.run(_highest(worth, min(rounds.size, alike)), runner, budget)
            after_round()


def _highest(worth: Array, count: int) -> Array:
    """Return the sorted indices of the `count` highest entries. Ties go to the first."""
    least = np.partition(worth, -count)[-count]
    above = np.flatnonzero(worth > least)
    return np.sort(np.r_[above, np.flatnonzero(worth == least)[: count - len(above)]])
