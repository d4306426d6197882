"""Work through a queue in rounds, each shared out in batches.

Nothing here depends on the clock or on the number of threads, so a given amount of work always
proves the same cells.
"""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from safecert.steering.cover.attempts import Tried
from safecert.steering.cover.queue import Queue
from safecert.support.arrays import Array

WORK = 1e9  # The unit of work that users see is this many operations.
_BATCH, _ROUND = 3 * WORK, 30 * WORK
_LEAST_BATCHES = 4

# It attempts each batch, on threads or on a cluster, and yields the results in the same order.
Runner = Callable[[list[Queue]], Generator[Tried]]


@dataclass
class Budget:
    """A number of `seconds` from when it is made, or else an amount of `work`."""

    seconds: float
    work: float | None = None

    def __post_init__(self) -> None:
        self._began, self.operations = time.monotonic(), 0.0

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        if self.work is not None:
            return self.operations / (self.work * WORK)
        return (time.monotonic() - self._began) / self.seconds


@dataclass
class Rounds:
    """A queue that is being worked on.

    Attributes:
        work: all the operations so far.
        cost: the operations that one part took in the last round.
    """

    queue: Queue
    work: float = 0.0
    cost: float = WORK / 1000

    @property
    def size(self) -> int:
        """The most parts in the next round. Rounds grow, so that a cluster is kept busy."""
        return int(np.clip(max(_ROUND, self.work / 40) / self.cost, 64, 2**20))

    def run(self, chosen: Array, runner: Runner, budget: Budget) -> list[Tried]:
        """Attempt the parts with these indices, and return the batches that were finished.

        Those are merged into the queue however the round ends, so Ctrl-C loses none of them.
        """
        queue = self.queue
        chosen = chosen[np.argsort(queue.scores.backup[chosen], kind="stable")]
        by_cost = math.ceil(len(chosen) * self.cost / _BATCH)
        count = max(min(_LEAST_BATCHES, len(chosen) // 16 + 1), by_cost)
        groups = np.array_split(chosen, min(count, len(chosen)))
        batches, done = list(map(queue.batch, groups)), list[Tried]()
        try:
            with closing(runner(batches)) as results:
                for tried in results:
                    budget.operations += tried.work
                    done.append(tried)
                    if budget.used >= 1:
                        break
        finally:
            after = [*(tried.batch for tried in done), *batches[len(done) :]]
            self.queue = queue.merged(list(zip(groups, after)))
            if done:
                work = sum(tried.work for tried in done)
                self.work += work
                self.cost = max(work / sum(map(len, groups[: len(done)])), self.cost / 4)
        return done
