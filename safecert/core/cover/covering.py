"""Prove all of each of several boxes, by cutting them until every part has its tube."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.steering.cover.attempts import Attempts, Tried
from safecert.steering.cover.rounds import Budget, Rounds
from safecert.support.arrays import Array
from safecert.support.threads import in_threads

_MOST_WAITING = 2_000_000


class Covering:
    """A box is `proved` only when no part of it is left waiting, and none was given up.

    `cells` counts each box's proved parts. `dropped` marks those for which the work has stopped.
    """

    def __init__(self, attempts: Attempts, boxes: Cells, jobs: int) -> None:
        self._attempts, self._jobs, self.rounds = attempts, jobs, Rounds(boxes)
        self.cells = np.zeros(len(boxes), dtype=int)
        self.dropped = np.zeros(len(boxes), dtype=bool)

    @property
    def waiting(self) -> Array:
        return np.bincount(self.rounds.waiting.root, minlength=len(self.cells))

    @property
    def proved(self) -> Array:
        return np.asarray(~self.dropped & (self.waiting == 0) & (self.cells > 0))

    def run(self, budget: Budget, after_round: Callable[[list[Tried]], None]) -> None:
        """`after_round` may drop boxes, and remove parts that hold no state."""
        rounds = self.rounds
        while budget.used < 1:
            if len(rounds.waiting) > _MOST_WAITING:
                self.dropped[self.waiting.argmax()] = True
            rounds.waiting = waiting = rounds.waiting[~self.dropped[rounds.waiting.root]]
            if not len(waiting):
                return
            # Boxes with few parts go first, so that a hard one cannot starve them.
            chosen = np.argsort(self.waiting[waiting.root], kind="stable")[: rounds.size]
            results = rounds.run(
                chosen, lambda p: in_threads(self._attempts, p, self._jobs), budget
            )
            with closing(results):
                done = list(results)
            for tried in done:
                self.cells += np.bincount(tried.proved.root, minlength=len(self.cells))
                self.dropped[tried.lost.root] = True
            after_round(done)

    def resample(self) -> None:
        """Have every waiting part sampled afresh."""
        waiting = self.rounds.waiting
        self.rounds.waiting = replace(waiting, sure=np.zeros(len(waiting), dtype=bool))
