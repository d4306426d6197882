"""Try to prove a batch of parts, and cut up those that fail.

Only a part whose samples are all safe gets a flowpipe. If that diverges, the flowpipes of its
halves would mostly diverge too. So the next attempt is a *trial*: one smaller box at the part's
centre, which proves nothing, but finds the size to cut the part to.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from safecert.core.cover.cover import Attempt
from safecert.core.cover.prover import Prover
from safecert.steering.cover.queue import Queue, Scores
from safecert.steering.cover.samples import Sampler
from safecert.steering.search import Field
from safecert.support.arrays import Array

_UNSEEN = 0.01  # At most this share of a part is expected to be safe if none of its samples is.
_SEEDED = 1e3  # This weight leads the search to the terminal sets early, however small they are.
_FINEST = 1e-9  # A part is not halved below this share of an axis's range.
_LEFT_OVER = 0.2  # This share of the slices that a flowpipe did not prove is expected to be safe.
_TRIAL_HALVINGS = 4  # A trial box is at most this many halvings smaller than its part.
_NONE = -1  # This names no axis and no backup.


class _Fate(IntEnum):
    """What is done with a part that is still open. The parts are queued in this order."""

    HALVE = 0
    RETRY = 1  # It is what is left of a part of which some slices were proved.
    SHRINK_TRIAL = 2  # Its flowpipe diverged, so the next trial box is half as large.
    CUT_TO_TRIAL = 3  # Its trial did not diverge, so it is cut into pieces of that size.
    ABANDON = 4  # It is too small to halve.


class Tried(NamedTuple):
    """The result of an attempt at a batch.

    Attributes:
        suspects: the point that is likeliest to be unsafe, in each part that was not proved.
        suspect_boxes: for each of those, the `box` of the batch's box that it lies in.
        work: the number of operations that it took.
    """

    batch: Queue
    suspects: Array
    suspect_boxes: Array
    work: float


class Attempts:
    """Call it with a batch to try each of its parts once. Threads may share one instance.

    Args:
        seeds: points that are known to be safe, however small the safe set is.
        settle: moves a sample to the nearest state that counts.
        only: the one backup to use, in place of all usable ones.
    """

    def __init__(
        self,
        prover: Prover,
        seeds: Sequence[Array] = (),
        settle: Field | None = None,
        only: int | None = None,
    ) -> None:
        self._prover, self._seeds, self._grid = prover, seeds, prover.problem.grid
        self._backups = prover.backups if only is None else np.array([only], dtype=np.int16)
        self._sampler = Sampler(prover, self._backups, settle)

    def prepare(self) -> None:
        """Compile now what is likely to be needed, so that it does not count against a budget."""
        for backup in self._backups[:16].tolist():
            self._prover.flowpipes(backup)
            self._sampler.h(backup, self._grid.lower[None])

    def __call__(self, batch: Queue) -> Tried:
        with np.errstate(all="ignore"):
            return self._attempt(batch)

    def _attempt(self, batch: Queue) -> Tried:
        parts, old, choose = batch.parts, batch.scores, self._prover.choose
        sure, worth, backups = old.sure.copy(), old.worth.copy(), np.tile(old.backup, (choose, 1))
        split_scores, worst = np.zeros(parts.lower.shape), (parts.lower + parts.upper) / 2
        # A part remembers only one backup, so with a higher `choose` it is always sampled.
        if len(new := np.flatnonzero(~sure | (choose > 1))):
            guess = self._sampler(parts[new])
            backups[:, new], sure[new] = guess.backups, guess.sure
            split_scores[new], worst[new] = guess.split_scores, guess.worst
            worth[new] = self._worth(batch, new, guess.safe_share, guess.sure)

        inset = (parts.upper - parts.lower) / 2 * (1 - 0.5**old.finer)
        attempt = batch.cover.attempted(self._prover, np.where(sure, backups, _NONE), inset)
        found = attempt.findings
        split_scores[sure] = found.split_scores[sure]
        scored = Queue(batch.cover, Scores(worth, backups[0], sure, old.finer))
        failed = ~found.proved.all(axis=1)
        return Tried(
            self._cut_up(scored, attempt, split_scores),
            worst[failed],
            batch.cover.boxes.box[parts.box[failed]],
            len(new) * self._sampler.cost + found.work.sum(),
        )

    def _worth(self, batch: Queue, sampled: Array, safe_share: Array, sure: Array) -> Array:
        """Return the new worth of the parts that were sampled."""
        parts, old = batch.parts[sampled], batch.scores[sampled]
        volumes = parts.volumes(self._grid)
        # A part with no safe sample is worth less each time, so that the search moves on.
        share = np.where(safe_share > 0, safe_share, np.fmin(_UNSEEN, old.worth / volumes * 0.7))
        for seed in self._seeds:
            holds = ((parts.lower <= seed) & (seed <= parts.upper)).all(axis=1)
            share[holds & ~sure] = _SEEDED
        return np.asarray(volumes * share * 0.5 ** old.finer.sum(axis=1))

    def _cut_up(self, before: Queue, attempt: Attempt, split_scores: Array) -> Queue:
        """Return the queue after an attempt, with each part that is still open given its fate."""
        sources = attempt.sources
        axes, wide = (found[sources] for found in self._split_axes(before, split_scores))
        old, cyclic = before.scores[sources], axes == self._prover.cyclic_axis
        diverged = attempt.findings.diverged[sources] & wide & ~cyclic
        fates = np.select(
            [attempt.shares < 1, diverged, old.finer.any(axis=1), wide],
            [_Fate.RETRY, _Fate.SHRINK_TRIAL, _Fate.CUT_TO_TRIAL, _Fate.HALVE],
            _Fate.ABANDON,
        )
        retry, halve = fates == _Fate.RETRY, fates == _Fate.HALVE
        smaller = halve | (fates == _Fate.SHRINK_TRIAL)
        scores = replace(
            old,
            worth=old.worth * attempt.shares * np.select([retry, smaller], [_LEFT_OVER, 0.5], 1),
            # One half of a cyclic axis may be all unsafe, so it is sampled again.
            sure=old.sure & ~retry & ~(halve & cyclic),
            finer=old.finer + (_one_hot(axes, old.finer) & smaller[:, None]),
        )
        queue, fates = _cut_finer(Queue(attempt.cover, scores), fates)
        order = np.argsort(fates, kind="stable")
        return queue.after(queue.cover.keeping(order[fates[order] != _Fate.ABANDON]))

    def _split_axes(self, queue: Queue, scores: Array) -> tuple[Array, Array]:
        """Return the axis along which to halve each part, and whether it is wide enough there."""
        parts, ranges = queue.parts, self._grid.upper - self._grid.lower
        relative = (parts.upper - parts.lower) / np.where(ranges > 0, ranges, 1)
        relative *= 0.5**queue.scores.finer
        if (cyclic := self._prover.cyclic_axis) is not None:
            relative[:, cyclic] /= self._prover.slices
        scores = np.nan_to_num(scores / (scores.sum(axis=1, keepdims=True) + 1e-300))
        # An axis that seems not to matter is still cut when it has grown far out of proportion.
        least = np.where(relative > 0, relative, 1).min(axis=1, keepdims=True)
        axes = ((scores + 1e-3 * relative / least) * (relative > 0)).argmax(axis=1)
        return axes, relative[np.arange(len(parts)), axes] > _FINEST


def _cut_finer(queue: Queue, fates: Array) -> tuple[Queue, Array]:
    """Halve parts as their `finer` says, but for the halvings that a trial stands in for.

    Returns the new queue, and the fate of each of its parts.
    """
    while True:
        finer = queue.scores.finer
        due = finer.sum(axis=1) > np.where(fates == _Fate.SHRINK_TRIAL, _TRIAL_HALVINGS, 0)
        if not due.any():
            return queue, fates
        axes = np.where(due, finer.argmax(axis=1), _NONE)
        cover, sources = queue.cover.halved(axes)
        scores = replace(queue.scores, finer=finer - _one_hot(axes, finer))
        queue, fates = Queue(cover, scores[sources]), fates[sources]


def _one_hot(axes: Array, like: Array) -> Array:
    """Return a mask with the shape of `like`, which is True at each row's entry of `axes`."""
    return np.asarray(np.arange(like.shape[1]) == axes[:, None])
