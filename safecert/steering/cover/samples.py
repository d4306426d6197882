"""Guess from plain flows whether a cell can be proved, by which backups, and where to cut it.

The flows start from the cell's centre, the centres of its sides, and one corner.
"""

from typing import NamedTuple

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.core.cover.prover import Prover
from safecert.core.graph import walk
from safecert.steering.hints import barriers_of
from safecert.steering.search import Field
from safecert.support.arrays import Array

_ALONG = 8  # The centre is sampled at this many places along a cyclic axis.


class Guess(NamedTuple):
    """What the samples suggest of each cell.

    Attributes:
        backups: the `choose` best backups, with a row for each rank and a column for each cell.
        sure: whether those backups recover every sample.
        safe_share: the share of the cell that seems safe.
        split_scores: how much `h` varies along each axis.
        worst: the point that is likeliest to be unsafe.
    """

    backups: Array
    sure: Array
    safe_share: Array
    split_scores: Array
    worst: Array


class Sampler:
    """Call it with cells to get a `Guess`. It chooses among `backups`.

    `settle` moves a sample to the nearest state that counts, as on a chart's surface.

    Attributes:
        cost: the rough number of operations that one cell takes.
    """

    def __init__(self, prover: Prover, backups: Array, settle: Field | None) -> None:
        problem, cyclic = prover.problem, prover.cyclic_axis
        self._barriers, self._backups, self._settle = barriers_of(problem), backups, settle
        free = problem.grid.lower < problem.grid.upper
        self._cyclic, self._axes = cyclic, [i for i in np.flatnonzero(free) if i != cyclic]
        self._along = np.zeros((1 if cyclic is None else _ALONG, len(free)))
        if cyclic is not None:
            self._along[:, cyclic] = np.linspace(-1, 1, _ALONG) * (1 - 1 / prover.slices)
        plant = problem.plant
        size = max(
            len(walk(plant.closed_loop(b.controller or plant.u))) * b.steps for b in problem.backups
        )
        flows = len(prover.backups) * len(self._along) + 2 * len(self._axes) + 1
        self.cost = flows * (12 * size + 2000)

    def __call__(self, cells: Cells) -> Guess:
        half, each = (cells.upper - cells.lower) / 2, np.arange(len(cells))
        line = (cells.lower + half)[:, None] + half[:, None] * self._along
        along = np.array([self.h(j, line) for j in self._backups])
        order = np.lexsort((-along.max(axis=2), -(along >= 0).sum(axis=2)), axis=0)
        order = order[: self._barriers.choose]
        backups, along = self._backups[order], along[order, each].min(axis=0)

        centre, normals = line[each, along.argmax(axis=1)], np.eye(half.shape[1])[self._axes]
        offsets = half[:, None] * np.vstack([normals, -normals])
        sides = self._least_h(backups, centre[:, None] + offsets)
        ups, downs = np.split(sides, 2, axis=1)
        middle = along.max(axis=1, keepdims=True)
        # The sides point to the worst corner. If the centre is unsafe, the best one is taken.
        corner = centre + half * (np.where((ups < downs) == (middle >= 0), 1, -1) @ normals)
        samples = np.c_[middle, sides, self._least_h(backups, corner[:, None])]

        # The sign is what matters, so one far value must not outweigh the rest.
        typical = 2 * np.median(np.abs(samples.clip(-1e30, 1e30)), axis=1, keepdims=True) + 1e-300
        scores, safe_share = np.zeros(half.shape), (samples >= 0).mean(axis=1)
        for side in (ups, downs):
            scores[:, self._axes] += np.abs(np.tanh(side / typical) - np.tanh(middle / typical))
        if self._cyclic is not None:
            scores[:, self._cyclic] = 0.15 * np.abs(np.diff(np.tanh(along / typical))).mean(axis=1)
            safe_share *= np.maximum((along >= 0).mean(axis=1), 0.5 / _ALONG)
        worst = np.where(middle >= 0, corner, centre)
        return Guess(backups, samples.min(axis=1) >= 0, safe_share, scores, worst)

    def h(self, backup: int, points: Array) -> Array:
        """Return one backup's `h` at each point, made negative where its input leaves `U`."""
        states = self._barriers.chart(points.reshape(-1, points.shape[-1]))
        states = self._settle(states) if self._settle else states
        least, _, _, admissible = self._barriers.flow(backup, states)
        h = np.minimum(least, self._barriers.constraint(states))
        return np.where(admissible, h, np.minimum(h, -1e-3)).reshape(points.shape[:-1])

    def _least_h(self, backups: Array, points: Array) -> Array:
        """Return the least `h` of each cell's backups, at each of that cell's points."""
        found = np.full(points.shape[:2], np.inf)
        for j in np.unique(backups):
            cells = (backups == j).any(axis=0)
            found[cells] = np.minimum(found[cells], self.h(j, points[cells]))
        return found
