"""Finds a terminal set, and the area in which to sample it.

The premises are about the whole set, which may stick out of the grid, or out of the slice that the
grid takes. So the search starts far wider than the grid, with its fixed axes freed. Only where the
set proves unbounded are its samples cut off, at the grid's edge or where the furthest recovering
flow ends.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.flows import end_scan
from safecert.core.model.box import Box
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.search import Field, find_set
from safecert.support.arrays import Array


@dataclass(frozen=True)
class Area:
    """Samples of a terminal set, and the box that they were drawn from.

    Attributes:
        inside: points spread over the set. There are none if it seems empty.
        around: points at lower levels of the set's function, from its edge outward.
        cut: whether the set goes on beyond the box, for each axis.
        beyond: points of the set that were found before those axes were cut off.
    """

    box: Box
    inside: Array
    around: Array
    cut: Array
    beyond: Array


def _flow_ends(barriers: Barriers, index: int, points: Array) -> Array:
    """Return where the recovering flows from these points end, in the grid's coordinates.

    With a chart none are returned, since a chart has no inverse.
    """
    problem, backup = barriers.problem, barriers.problem.backups[index]
    grid = problem.grid
    if grid.has_chart or not backup.steps:
        return points[:0]
    states = barriers.chart(points)
    counted = (barriers.flow(index, states)[0] >= 0) & (barriers.constraint(states) >= 0)
    return grid.without_chart(end_scan(problem, backup)(states[counted]))


def within_grid(barriers: Barriers, index: int) -> Area:
    """Return the area that a quick search of the grid's box alone finds."""
    level, rng = barriers.field(barriers.problem.backups[index].level), np.random.default_rng(0)
    box = Box.of(barriers.problem.grid)
    inside, around = find_set(level, box, box.sample(1024, seed=0), rng, count=512)
    return Area(box, inside, around, np.zeros_like(box.periodic), inside[:0])


def explore(
    space: SearchSpace, index: int, level: Field, near_set: ArrayLike, rng: np.random.Generator
) -> Area:
    """Return the area of the set `level >= 0`. The points `near_set` help to find a small one."""
    barriers = space.barriers
    grid_box = Box.of(barriers.problem.grid)
    spread = grid_box.sample(2048, seed=0)
    ends = grid_box.wrap(_flow_ends(barriers, index, spread))
    known = np.vstack([grid_box.lower, grid_box.upper, ends])
    near = grid_box.between(known.min(axis=0), known.max(axis=0))
    fixed = grid_box.width == 0
    margin = np.where(fixed, 100 * np.maximum(1, np.abs(near.lower)), 0) + 2 * near.width
    lowest, highest = space.limits
    box = near.between(
        np.maximum(near.lower - margin, lowest), np.minimum(near.upper + margin, highest)
    )

    area, beyond = None, spread[:0]
    cut = np.zeros(len(fixed), dtype=bool)
    while True:
        start = np.vstack(
            [box.sample(2048, seed=1), spread, ends[:256], np.reshape(near_set, (-1, len(cut)))]
        )
        inside, around = find_set(level, box, start, rng)
        if not len(inside):
            return area or Area(box, inside, around, cut, beyond)
        edge = 0.03 * box.width
        low = (inside.min(axis=0) < box.lower + edge) & (box.lower < near.lower)
        high = (inside.max(axis=0) > box.upper - edge) & (box.upper > near.upper)
        area = Area(box, inside, around, cut | low | high, beyond)
        if not (low | high).any():
            return area
        if ((low | high) & fixed).any():
            # A fixed axis may be a mass or a gain, whose wild values make any set look unbounded.
            low, high = ((low | high) & fixed,) * 2
        cut, beyond = cut | low | high, np.vstack([beyond, inside[:512]])
        box = box.between(
            np.where(low, near.lower, box.lower), np.where(high, near.upper, box.upper)
        )
