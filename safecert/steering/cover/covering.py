"""Try to prove all of each of several boxes, by cutting them until every part is proved."""

from collections.abc import Callable
from functools import partial

import numpy as np

from safecert.core.cover.cover import Cover
from safecert.core.cover.prover import Prover
from safecert.steering.cover.attempts import Attempts, Tried
from safecert.steering.cover.queue import Queue
from safecert.steering.cover.rounds import Budget, Rounds
from safecert.support.locks import once_each
from safecert.support.threads import in_threads

_MOST_OPEN = 2_000_000
_MOST_PARTS = 1024  # A stored cell is given up once it has been cut into more parts than this.


def cover_boxes(
    queue: Queue,
    attempts: Attempts,
    budget: Budget,
    jobs: int,
    after_round: Callable[[Queue, list[Tried]], Queue],
) -> Cover:
    """Return the cover once each box is proved or abandoned, or the budget is spent.

    `after_round` is given the queue and the round's batches, and returns the queue to go on with.
    """
    rounds, runner = Rounds(queue), partial(in_threads, attempts, jobs=jobs)
    while budget.used < 1:
        if len(queue) > _MOST_OPEN:
            queue = queue.abandoning(np.array([queue.cover.open_counts.argmax()]))
        if not (wanted := ~queue.cover.abandoned[queue.parts.box]).all():
            queue = queue.after(queue.cover.keeping(np.flatnonzero(wanted)))
        if not len(queue):
            break
        # Boxes with few parts go first, so that a hard one cannot starve them.
        order = np.argsort(queue.cover.open_counts[queue.parts.box], kind="stable")
        rounds.queue = queue
        done = rounds.run(order[: rounds.size], runner, budget)
        queue = after_round(rounds.queue, done)
    return queue.cover


class StoredCellSearch:
    """The `CoverSearch` that `verify` uses.

    A cell that one flowpipe fails to prove, as may happen to one from another release or kind of
    processor, is cut into parts.
    """

    def __init__(self, prover: Prover, jobs: int) -> None:
        self._jobs = jobs
        self._attempts = once_each(
            lambda j: Attempts(prover, only=None if prover.choose > 1 else j)
        )

    def __call__(self, cover: Cover, backup: int) -> Cover:
        queue, attempts = Queue.of(cover, backup=backup), self._attempts(backup)
        return cover_boxes(queue, attempts, Budget(np.inf), self._jobs, _without_large_boxes)


def _without_large_boxes(queue: Queue, done: list[Tried]) -> Queue:
    parts = queue.cover.counts + queue.cover.open_counts
    return queue.abandoning(np.flatnonzero(parts > _MOST_PARTS))
