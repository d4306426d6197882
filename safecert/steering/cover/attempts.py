"""Try to prove some cells, and cut up the rest.

Plain flows from a cell's centre, faces and corners decide what to attempt, with which backup, and
where to cut. They only steer: a cell is proved by its tubes alone.

When a tube swells, its cell's halves would mostly swell too. So the next attempt is a *scout*: one
smaller box at the cell's centre, which proves nothing, but finds the size to cut the cell to.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.core.cover.provers import Fleet
from safecert.core.flowpipe.second_order.slices import SLICES
from safecert.core.graph import walk
from safecert.steering.hints import barriers_of
from safecert.steering.search import Field
from safecert.support.arrays import Array

_UNSEEN = 0.01  # the share of a cell that may be safe when none of its samples is
_SEEDED = 1e3  # so that the search reaches the terminal sets early, however small they are
_FINEST = 1e-9  # of an axis's range
_LEFT_OVER = 0.2  # the share that may be safe of the slices that a tube did not prove
_SCOUTED = 4  # halvings by which a scout may be smaller than its cell
_ALONG = 8  # samples along an idle axis


class Tried(NamedTuple):
    proved: Cells
    waiting: Cells
    lost: Cells  # too small to cut
    suspects: Cells  # single points: the worst sample of each cell that is not proved
    work: float  # in operations


class _Probed(NamedTuple):
    """By cell. `ranked` has a row for each of the `choose` best backups."""

    ranked: Array
    sure: Array
    hope: Array
    blame: Array
    worst: Array


class Attempts:
    def __init__(
        self,
        fleet: Fleet,
        seeds: Sequence[Array] = (),
        settle: Field | None = None,
        only: int | None = None,
    ) -> None:
        """`seeds` are points known to be safe, however small the set. `settle` moves a sample to
        where it counts. `only` is the one backup to use.
        """
        self._tubes, self._seeds, self._settle = fleet, seeds, settle
        self._usable = fleet.backups if only is None else np.array([only], dtype=np.int16)
        self._barriers = barriers = barriers_of(fleet.problem)
        self._grid = grid = barriers.problem.grid
        self._width = grid.upper - grid.lower
        self._free = np.flatnonzero(self._width > 0)
        self._idle, self._slices = fleet.idle, 1 if fleet.idle is None else SLICES
        self._probed = np.array([i for i in self._free if i != self._idle], dtype=int)
        self._along = np.zeros((1 if self._idle is None else _ALONG, len(self._width)))
        if self._idle is not None:
            self._along[:, self._idle] = np.linspace(-1, 1, _ALONG) * (1 - 1 / SLICES)
        plant, backups = barriers.problem.plant, barriers.problem.backups
        sizes = (len(walk(plant.closed_loop(b.controller or plant.u))) * b.steps for b in backups)
        self._sample_cost = (len(fleet.backups) * len(self._along) + 2 * len(self._probed) + 1) * (
            12 * max(sizes) + 2000
        )

    def prepare(self) -> None:
        """Compile now what is likely to be needed, so that it does not count against a budget."""
        for backup in self._usable[:16]:
            self._tubes[backup]
            self._h(backup, self._grid.lower[None])

    def _h(self, backup: int, points: Array) -> Array:
        states = self._barriers.chart(points.reshape(-1, points.shape[-1]))
        states = self._settle(states) if self._settle else states
        least, _, _, admissible = self._barriers.flow(backup, states)
        h = np.minimum(least, self._barriers.constraint(states))
        return np.where(admissible, h, np.minimum(h, -1e-3)).reshape(points.shape[:-1])

    def _least(self, ranked: Array, points: Array) -> Array:
        found = np.full(points.shape[:2], np.inf)
        for j in np.unique(ranked):
            own = (ranked == j).any(axis=0)
            found[own] = np.minimum(found[own], self._h(j, points[own]))
        return found

    def _probe(self, cells: Cells) -> _Probed:
        half, each = (cells.upper - cells.lower) / 2, np.arange(len(cells))
        line = (cells.lower + half)[:, None] + half[:, None] * self._along
        usable = self._usable
        along = np.array([self._h(j, line) for j in usable])
        order = np.lexsort((-along.max(axis=2), -(along >= 0).sum(axis=2)), axis=0)
        order = order[: self._barriers.choose]
        ranked, along = usable[order], along[order, each].min(axis=0)
        centre, faces = line[each, along.argmax(axis=1)], np.eye(len(self._width))[self._probed]
        sides = self._least(ranked, centre[:, None] + half[:, None] * np.vstack([faces, -faces]))
        ups, downs = np.split(sides, 2, axis=1)
        middle = along.max(axis=1, keepdims=True)
        # The worst corner, by the faces; or for a centre that is outside, the best.
        toward = np.where((ups < downs) == (middle >= 0), 1, -1) @ faces
        samples = np.c_[middle, sides, self._least(ranked, (centre + half * toward)[:, None])]
        # The sign is what matters, so one far value must not outweigh the rest.
        typical = 2 * np.median(np.abs(samples.clip(-1e30, 1e30)), axis=1, keepdims=True) + 1e-300
        blame = np.zeros(half.shape)
        for side in (ups, downs):
            blame[:, self._probed] += np.abs(np.tanh(side / typical) - np.tanh(middle / typical))
        hope = (samples >= 0).mean(axis=1)
        if self._idle is not None:
            blame[:, self._idle] = 0.15 * np.abs(np.diff(np.tanh(along / typical))).mean(axis=1)
            hope *= np.maximum((along >= 0).mean(axis=1), 0.5 / _ALONG)
        worst = np.where(middle >= 0, centre + half * toward, centre)
        return _Probed(ranked, samples.min(axis=1) >= 0, hope, blame, worst)

    def __call__(self, cells: Cells) -> Tried:
        with np.errstate(all="ignore"):
            return self._attempt(cells)

    def _attempt(self, cells: Cells) -> Tried:
        choose, sure, worth = self._barriers.choose, cells.sure.copy(), cells.worth.copy()
        ranked, blame = np.tile(cells.backup, (choose, 1)), np.zeros(cells.lower.shape)
        worst = (cells.lower + cells.upper) / 2
        if len(new := np.flatnonzero(~sure | (choose > 1))):
            ranked[:, new], sure[new], hope, blame[new], worst[new] = self._probe(cells[new])
            volumes = cells[new].volumes(self._grid)
            hope = np.where(hope > 0, hope, np.fmin(_UNSEEN, worth[new] / volumes * 0.7))
            for seed in self._seeds:
                holds = ((cells.lower[new] <= seed) & (seed <= cells.upper[new])).all(axis=1)
                hope[holds & ~sure[new]] = _SEEDED
            worth[new] = volumes * hope * 0.5 ** cells.finer[new].sum(axis=1)
        work, proved = len(new) * self._sample_cost, sure[:, None].repeat(self._slices, axis=1)
        lost = np.zeros(len(cells), dtype=bool)
        inset = (cells.upper - cells.lower) / 2 * (1 - 0.5**cells.finer)
        for choices in ranked:
            for j in np.unique(choices[proved.any(axis=1)]):
                own = np.flatnonzero(proved.any(axis=1) & (choices == j))
                flown = self._tubes[j](cells.lower[own] + inset[own], cells.upper[own] - inset[own])
                proved[own] &= flown.proved
                blame[own], work = flown.blame, work + flown.work.sum()
                lost[own] = flown.lost & ~proved[own].any(axis=1)
        cells = replace(cells, worth=worth, backup=ranked[0], sure=sure)
        suspects = replace(cells, lower=worst, upper=worst)[np.flatnonzero(~proved.all(axis=1))]
        return Tried(*self._sorted(cells, proved, lost, blame), suspects, work)

    def _sorted(
        self, cells: Cells, proved: Array, lost: Array, blame: Array
    ) -> tuple[Cells, Cells, Cells]:
        """Every part of each cell goes to one of three: proved, waiting, or too small to cut."""
        scouts, axis = np.asarray(cells.finer.any(axis=1)), self._idle or 0
        some = np.asarray(proved.any(axis=1) & ~scouts)
        flown = replace(cells, span=np.c_[cells.lower[:, axis], cells.upper[:, axis]])[some]
        done, rest = (flown.runs(axis, mask) for mask in (proved[some], ~proved[some]))
        rest = replace(rest, worth=rest.worth * _LEFT_OVER, sure=np.zeros(len(rest), bool))
        axes, wide = self._axes(cells, blame)
        again = lost & wide & (axes != self._idle)
        finer = cells.finer + (np.arange(len(self._width)) == axes[:, None])
        smaller = replace(cells, finer=finer, worth=cells.worth / 2)[again].pieces(spare=_SCOUTED)
        cut = ~(some | again | scouts)
        halves = cells[cut & wide].halves(axes[cut & wide])
        # One half of an idle axis may be all unsafe.
        halves = replace(halves, sure=halves.sure & np.tile(axes[cut & wide] != self._idle, 2))
        waiting = Cells.joined([halves, rest, smaller, cells[scouts & ~again].pieces()])
        return replace(done, worth=done.volumes(self._grid)), waiting, cells[cut & ~wide]

    def _axes(self, cells: Cells, blame: Array) -> tuple[Array, Array]:
        """The one to halve, and whether it is wide enough for that."""
        relative = (cells.upper - cells.lower) / np.where(self._width > 0, self._width, 1)
        relative *= 0.5**cells.finer
        if self._idle is not None:
            relative[:, self._idle] /= self._slices
        blame = np.nan_to_num(blame / (blame.sum(axis=1, keepdims=True) + 1e-300))
        # An axis that seems not to matter is still cut when it has grown far out of proportion.
        least = np.where(relative > 0, relative, 1).min(axis=1, keepdims=True)
        axes = ((blame + 1e-3 * relative / least) * (relative > 0)).argmax(axis=1)
        return axes, relative[np.arange(len(cells)), axes] > _FINEST
