"""Keep account of the parts of some boxes. This is the only place where a box becomes `PROVED`.

Every method of `Cover` keeps one invariant. Unless a box is marked as abandoned, each of its states
lies in an open part, lies in a proved cell, or is off the chart's surface. So a box with no open
part left is proved. Hints name parts, axes and backups, but every corner is computed here.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safecert.core.cover.cells import Cells, ProvedCells
from safecert.core.cover.flowpipes import Findings
from safecert.core.cover.prover import Prover
from safecert.core.model.verdict import PROVED, Reason, Verdict
from safecert.support.arrays import Array


class Changed(NamedTuple):
    """A new cover. For each of its open parts, `sources` has the index of the one it came from."""

    cover: Cover
    sources: Array


class Attempt(NamedTuple):
    """The result of `Cover.attempted`. `cover` and `sources` are as in `Changed`.

    Attributes:
        shares: the share of its source that each open part is. It is below 1 if some was proved.
        findings: what the flowpipes found, for each of the parts that were open before.
    """

    cover: Cover
    sources: Array
    shares: Array
    findings: Findings


@dataclass(frozen=True)
class Cover:
    """Some boxes, cut into parts. Make one with `Cover.of`. Each method returns a new one.

    Attributes:
        open: the parts that are still to be proved. Their `box` is an index into `boxes`.
        abandoned: for each box, whether some part of it was given up.
        counts: for each box, the number of its cells that were proved.
        cells: those cells, in groups, unless `without_cells` has discarded them.
    """

    boxes: Cells
    open: Cells
    abandoned: Array
    counts: Array
    cells: tuple[ProvedCells, ...] = ()

    @classmethod
    def of(cls, boxes: Cells) -> Cover:
        """Return the cover in which each box is one open part."""
        parts = Cells.of(boxes.lower, boxes.upper)
        return cls(boxes, parts, np.zeros(len(boxes), dtype=bool), np.zeros(len(boxes), dtype=int))

    @classmethod
    def resumed(cls, box: Cells, parts: Cells, cells: ProvedCells) -> Cover:
        """Return the cover of one box that a stored proof holds.

        Nothing shows that the stored parts still fill the box, so it is marked as abandoned.
        """
        return cls(box, parts, np.array([True]), np.array([len(cells)]), (cells,))

    @property
    def open_counts(self) -> Array:
        """The number of open parts of each box."""
        return np.bincount(self.open.box, minlength=len(self.boxes))

    @property
    def proved(self) -> Array:
        """Whether each box is proved. A box that holds no state that counts is not."""
        return np.asarray(~self.abandoned & (self.open_counts == 0) & (self.counts > 0))

    def verdicts(self, prover: Prover) -> list[Verdict[None]]:
        """Return the verdict on each box. Flowpipes refute nothing, so none is refuted."""

        def unknown(abandoned: bool, open_parts: int) -> Verdict[None]:
            if not prover.has_enough_backups:
                return Verdict.unknown(Reason.PREMISE_FAILS)
            if abandoned:
                return Verdict.unknown(Reason.TOO_FINE)
            return Verdict.unknown(Reason.BUDGET_SPENT if open_parts else Reason.EMPTY_SET)

        rows = zip(self.proved, self.abandoned, self.open_counts)
        return [PROVED if proved else unknown(abandoned, left) for proved, abandoned, left in rows]

    def attempted(self, prover: Prover, backups: Array, inset: Array) -> Attempt:
        """Try each open part with its column of `backups`, and close the slices that are proved.

        A part whose row of `inset` is not all 0 gets only a trial: the flowpipes start from a box
        that is smaller by that much on each side, and nothing is proved.

        The parts of which nothing is proved come first, and then what is left of the others.
        """
        parts, axis = self.open, prover.cyclic_axis or 0
        found = prover.vote(Cells(parts.lower + inset, parts.upper - inset, parts.box), backups)
        counts = (inset == 0).all(axis=1) & found.proved.any(axis=1)
        some, none = np.flatnonzero(counts), np.flatnonzero(~counts)
        done, origins, _ = parts[some].runs(axis, found.proved[some])
        rest, sources, shares = parts[some].runs(axis, ~found.proved[some])
        origins = some[origins]
        span = np.c_[parts.lower[origins, axis], parts.upper[origins, axis]]
        first = backups[0, origins].astype(np.int16)
        cover = replace(
            self,
            open=Cells.joined([parts[none], rest]),
            counts=self.counts + np.bincount(done.box, minlength=len(self.boxes)),
            cells=(*self.cells, ProvedCells(done.lower, done.upper, done.box, first, span)),
        )
        return Attempt(cover, np.r_[none, some[sources]], np.r_[np.ones(len(none)), shares], found)

    def halved(self, axes: Array) -> Changed:
        """Halve each open part along its entry of `axes`. An entry that is no axis leaves it whole.

        The whole parts come first, then the lower halves, and then the upper ones.
        """
        named = np.isin(axes, np.arange(self.open.lower.shape[1]))
        cut, whole = np.flatnonzero(named), np.flatnonzero(~named)
        assert len(named) == len(self.open)
        parts = Cells.joined([self.open[whole], self.open[cut].halves(axes[cut])])
        return Changed(replace(self, open=parts), np.r_[whole, cut, cut])

    def keeping(self, parts: Array) -> Changed:
        """Keep the open parts with these indices, in this order. Any others abandon their boxes."""
        kept = _distinct_indices(parts, len(self.open))
        dropped = np.ones(len(self.open), dtype=bool)
        dropped[kept] = False
        return Changed(replace(self.abandoning(self.open.box[dropped]), open=self.open[kept]), kept)

    def abandoning(self, boxes: Array) -> Cover:
        """Mark the boxes with these indices as abandoned, so that they can never be proved."""
        marked = np.isin(np.arange(len(self.boxes)), boxes)
        return replace(self, abandoned=self.abandoned | marked)

    def on_surface(self, prover: Prover) -> Changed:
        """Close the open parts that are proved to miss the chart's surface."""
        kept = np.flatnonzero(~prover.misses_surface(self.open))
        return Changed(replace(self, open=self.open[kept]), kept)

    def merged(self, batches: Iterable[tuple[Array, Cover]]) -> Cover:
        """Take in work that was done elsewhere, as on another thread or machine.

        Each batch gives the indices of some open parts, and a cover whose boxes are those parts.
        It replaces them. A batch is ignored if its boxes are not exactly those parts, or if an
        earlier batch has replaced one of them.

        The parts that were not replaced come first, and then the open parts of each batch.
        """
        left, parts, cells = np.ones(len(self.open), dtype=bool), [], list(self.cells)
        abandoned, counts = self.abandoned.copy(), self.counts.copy()
        for named, batch in batches:
            indices = _distinct_indices(named, len(self.open))
            replaced, boxes = self.open[indices], batch.boxes
            same = np.array_equal([replaced.lower, replaced.upper], [boxes.lower, boxes.upper])
            if not (same and left[indices].all()):
                continue
            left[indices] = False
            abandoned[replaced.box[batch.abandoned]] = True
            np.add.at(counts, replaced.box, batch.counts)
            parts.append(replace(batch.open, box=replaced.box[batch.open.box]))
            cells += [replace(group, box=replaced.box[group.box]) for group in batch.cells]
        still_open = Cells.joined([self.open[left], *parts])
        return Cover(self.boxes, still_open, abandoned, counts, tuple(cells))

    def without_cells(self) -> Cover:
        """Discard the proved cells, to save memory. Their `counts` stay."""
        return replace(self, cells=())


def _distinct_indices(hint: Array, count: int) -> Array:
    """Return the entries of `hint` that are from 0 to `count - 1`, in order and without repeats."""
    indices = hint[(hint >= 0) & (hint < count)].astype(np.intp)
    return np.asarray(indices[np.sort(np.unique(indices, return_index=True)[1])])
