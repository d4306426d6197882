"""The open parts of a cover, each with the scores that decide what is done with it next."""

from dataclasses import dataclass, replace

import numpy as np

from safecert.core.cover.cells import Cells, Rows
from safecert.core.cover.cover import Changed, Cover
from safecert.support.arrays import Array


@dataclass(frozen=True)
class Scores(Rows):
    """What is guessed of each open part. A stored proof keeps each field under its name.

    Attributes:
        worth: the volume that the part may yield; or if it is to be cut `finer`, that of one piece.
        backup: the backup that was tried last.
        sure: whether it was cut from a part whose samples that backup all recovers.
        finer: for each axis, how many times it seems to need halving.
    """

    worth: Array
    backup: Array
    sure: Array
    finer: Array


@dataclass(frozen=True)
class Queue:
    """A cover, with a row of `scores` for each of its open parts."""

    cover: Cover
    scores: Scores

    @classmethod
    def of(cls, cover: Cover, worth: Array | float = 1.0, backup: int | None = None) -> Queue:
        """Return the queue of a new cover. Its parts are sampled first, unless given a `backup`."""
        count = len(cover.open)
        scores = Scores(
            worth + np.zeros(count),
            np.full(count, backup or 0, dtype=np.int16),
            np.full(count, backup is not None),
            np.zeros(cover.open.lower.shape, dtype=np.int8),
        )
        return cls(cover, scores)

    def __len__(self) -> int:
        return len(self.scores)

    @property
    def parts(self) -> Cells:
        return self.cover.open

    def batch(self, indices: Array) -> Queue:
        """Return a queue whose boxes are these parts, to be worked on and then `merged`."""
        return Queue(Cover.of(self.parts[indices]), self.scores[indices])

    def merged(self, batches: list[tuple[Array, Queue]]) -> Queue:
        """Return the queue with each batch in place of the parts that it was made from."""
        left = np.ones(len(self), dtype=bool)
        for indices, _ in batches:
            left[indices] = False
        return Queue(
            self.cover.merged((indices, batch.cover) for indices, batch in batches),
            Scores.joined([self.scores[left], *(batch.scores for _, batch in batches)]),
        )

    def after(self, change: Changed) -> Queue:
        """Return the queue of the changed cover, in which each part has its source's scores."""
        return Queue(change.cover, self.scores[change.sources])

    def abandoning(self, boxes: Array) -> Queue:
        """Return the queue with these boxes marked as abandoned."""
        return replace(self, cover=self.cover.abandoning(boxes))

    def unsure(self) -> Queue:
        """Return the queue with every part due to be sampled afresh."""
        return replace(self, scores=replace(self.scores, sure=np.zeros(len(self), dtype=bool)))
