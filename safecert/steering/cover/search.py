"""Prove as much of the grid's box as a budget allows, the most promising cells first."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.core.model.grid import Grid
from safecert.steering.cover.rounds import Budget, Rounds, Runner
from safecert.support.arrays import Array

_MOST_WAITING = 4_000_000
_MOST_PROVED = 16_000_000
_ENOUGH = 0.002  # stop when the waiting cells could add no more than this share


class Search:
    def __init__(self, proved: Cells, rounds: Rounds) -> None:
        self._proved, self.rounds = [proved], rounds

    @classmethod
    def of(cls, grid: Grid) -> "Search":
        whole = Cells.of(grid.lower[None], grid.upper[None])
        return cls(
            whole[:0], Rounds(Cells.of(whole.lower, whole.upper, whole.volumes(grid) + 1e-300))
        )

    @property
    def proved(self) -> Cells:
        self._proved = [Cells.joined(self._proved)]
        return self._proved[0]

    @property
    def finished(self) -> bool:
        """Whether more work would add next to nothing."""
        waiting, volume = self.rounds.waiting, sum(part.worth.sum() for part in self._proved)
        hope = waiting.worth @ 2.0 ** waiting.finer.sum(axis=1)
        return bool(hope <= _ENOUGH * volume or sum(map(len, self._proved)) >= _MOST_PROVED)

    def run(self, runner: Runner, budget: Budget, after_round: Callable[[], None]) -> None:
        rounds = self.rounds
        while budget.used < 1 and not self.finished:
            if len(rounds.waiting) > _MOST_WAITING:
                rounds.waiting = rounds.waiting[_best(rounds.waiting.worth, _MOST_WAITING * 3 // 4)]
            # Cells of like worth go together, so that many small ones never hold up a large one.
            worth = rounds.waiting.worth
            alike = max(int(np.sum(worth >= worth.max() / 3)), len(worth) // 16, 1)
            with closing(
                rounds.run(_best(worth, min(rounds.size, alike)), runner, budget)
            ) as results:
                for tried in results:
                    self._proved.append(tried.proved)
            after_round()


def _best(worth: Array, count: int) -> Array:
    """Their indices, in order. Ties go to the first."""
    least = np.partition(worth, -count)[-count]
    above = np.flatnonzero(worth > least)
    return np.sort(np.r_[above, np.flatnonzero(worth == least)[: count - len(above)]])
