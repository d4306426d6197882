"""Decide whether the cells of a stored proof hold, trusting nothing that is said of them."""

from collections.abc import Callable, Iterator
from enum import Enum, auto

import numpy as np

from safecert.core.cover.cells import Cells, ProvedCells
from safecert.core.cover.cover import Cover
from safecert.core.cover.prover import Prover
from safecert.support.arrays import Array
from safecert.support.threads import in_threads

_BLOCK = 2**16  # This many cells are checked between reports of progress.
_BATCH = 512  # A thread takes this many at a time.

# It works on a cover, starting with the backup of this index, and returns how far it got.
CoverSearch = Callable[[Cover, int], Cover]


class Fault(Enum):
    """Why a cell is not accepted."""

    NO_BOX = auto()  # Its corners are not those of a box within the grid's.
    UNUSABLE_BACKUP = auto()
    UNPROVED = auto()


class Recheck:
    """The cells that a proof claims. Each is accepted only if flowpipes prove all of it again.

    Attributes:
        refused: the fault of each cell that no flowpipe could accept, by index.
        candidates: the indices of the other cells.
    """

    def __init__(self, prover: Prover, claimed: ProvedCells) -> None:
        self._prover, self._claimed = prover, claimed
        boxes = prover.admits(claimed)
        usable = np.isin(claimed.backup, prover.backups) & prover.has_enough_backups
        self.refused = dict.fromkeys(np.flatnonzero(~usable).tolist(), Fault.UNUSABLE_BACKUP)
        self.refused |= dict.fromkeys(np.flatnonzero(~boxes).tolist(), Fault.NO_BOX)
        self.candidates = np.flatnonzero(boxes & usable)

    def faults(
        self, search: CoverSearch, jobs: int, advance: Callable[[float], None]
    ) -> dict[int, Fault]:
        """Return the fault of every cell that is not accepted, by index.

        `search` is a hint. `advance` is told of each block of candidates that has been checked.
        """
        faults = dict(self.refused)
        for backup, block in self._blocks():
            left = block[~self._replayed(self._claimed[block], backup, jobs)]
            failed = left[~self._covered(self._claimed[left], backup, search)]
            faults |= dict.fromkeys(failed.tolist(), Fault.UNPROVED)
            advance(len(block))
        return faults

    def _blocks(self) -> Iterator[tuple[int, Array]]:
        backups = self._claimed.backup[self.candidates]
        for backup in np.unique(backups).tolist():
            members = self.candidates[backups == backup]
            for block in np.array_split(members, len(members) // _BLOCK + 1):
                yield backup, block

    def _replayed(self, cells: ProvedCells, backup: int, jobs: int) -> Array:
        """Return whether each cell lies in proved slices of the wider cell that its `span` gives.

        That is the very flowpipe that first proved it. A flowpipe's steps depend on its slices, so
        a cell at the limit of what flowpipes can do may be proved by no other.
        """
        prover, found = self._prover, np.zeros(len(cells), dtype=bool)
        if (axis := prover.cyclic_axis) is None or prover.choose > 1:
            return found

        def replay(batch: Array) -> Array:
            wide = Cells.of(cells.lower[batch], cells.upper[batch])
            wide.lower[:, axis], wide.upper[:, axis] = cells.span[batch].T
            with np.errstate(all="ignore"):
                proved = prover.vote(wide, np.full((1, len(batch)), backup)).proved
                runs, sources, _ = wide.runs(axis, proved)
            return np.asarray(batch[sources][cells[batch[sources]].within(runs.lower, runs.upper)])

        known = np.flatnonzero(cells.span[:, 0] <= cells.span[:, 1])
        batches = [known[i : i + _BATCH] for i in range(0, len(known), _BATCH)]
        for held in in_threads(replay, batches, jobs):
            found[held] = True
        return found

    def _covered(self, cells: Cells, backup: int, search: CoverSearch) -> Array:
        """Return whether each cell is proved as a box, by its stored backup if `choose` is 1.

        With a higher `choose`, the other backups of a cell are not stored, so any will do.
        """
        cover = search(Cover.of(cells), backup)
        assert cover.boxes is cells
        if self._prover.choose > 1:
            return cover.proved
        by_backup = np.zeros(len(cells), dtype=int)
        for group in cover.cells:
            np.add.at(by_backup, group.box, group.backup == backup)
        return np.asarray(cover.proved & (by_backup == cover.counts))
