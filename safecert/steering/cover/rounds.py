"""Work through waiting cells in rounds. Nothing here depends on the clock or on the count of
threads, so a given amount of work always proves the same cells.
"""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.steering.cover.attempts import Tried
from safecert.support.arrays import Array

WORK = 1e9  # operations, which is the unit that users see
_PART, _ROUND = 3 * WORK, 30 * WORK
_LEAST_PARTS = 4

Runner = Callable[[list[Cells]], Generator[Tried, None, None]]  # which keeps their order


@dataclass
class Budget:
    """Seconds from when it is made, or else `work`."""

    seconds: float
    work: float | None = None

    def __post_init__(self) -> None:
        self._began, self.done = time.monotonic(), 0.0

    @property
    def used(self) -> float:
        """As a share."""
        if self.work is not None:
            return self.done / (self.work * WORK)
        return (time.monotonic() - self._began) / self.seconds


@dataclass
class Rounds:
    """`work` is all that has been done, and `cost` is that of a cell in the last round."""

    waiting: Cells
    work: float = 0.0
    cost: float = WORK / 1000

    @property
    def size(self) -> int:
        """The most cells in the next round. Rounds grow, so that a cluster is kept busy."""
        return int(np.clip(max(_ROUND, self.work / 40) / self.cost, 64, 2**20))

    def run(self, chosen: Array, runner: Runner, budget: Budget) -> Generator[Tried, None, None]:
        """Attempt these of the waiting cells. However it ends, no cell is lost from `waiting`."""
        cells = self.waiting[chosen[np.argsort(self.waiting.backup[chosen], kind="stable")]]
        count = max(
            min(_LEAST_PARTS, len(cells) // 16 + 1), math.ceil(len(cells) * self.cost / _PART)
        )
        parts = [
            cells[own] for own in np.array_split(np.arange(len(cells)), min(count, len(cells)))
        ]
        others = np.ones(len(self.waiting), dtype=bool)
        others[chosen] = False
        done: list[Tried] = []
        try:
            with closing(runner(parts)) as results:
                for tried in results:
                    budget.done += tried.work
                    done.append(tried)
                    yield tried
                    if budget.used >= 1:
                        break
        finally:
            left = [*(tried.waiting for tried in done), *parts[len(done) :]]
            self.waiting = Cells.joined([self.waiting[others], *left])
            if done:
                work = sum(tried.work for tried in done)
                self.work += work
                self.cost = max(work / sum(map(len, parts[: len(done)])), self.cost / 4)
