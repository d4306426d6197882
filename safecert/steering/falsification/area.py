"""Find a terminal set and the area in which to sample it.

The premises are about the whole set, which may stick out of the grid, or leave a slice of it.
So the search starts far wider than the grid, with fixed axes freed. Only where the set proves
unbounded are its samples cut off: at the grid's edge, or where the last counted flow ends.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.flows import end_scan
from safecert.core.model.box import Box
from safecert.core.premises.space import Space
from safecert.steering.search import Field, find_set
from safecert.support.arrays import Array


@dataclass(frozen=True)
class Area:
    box: Box
    inside: Array  # points spread over the set; none if it is empty
    around: Array  # points at lower levels, from the set's edge outward
    cut: Array  # the axes on which the set goes on beyond the box
    beyond: Array  # points of the set from before those axes were cut


def _landings(barriers: Barriers, index: int, points: Array) -> Array:
    """Where the flows that count end, in the grid's coordinates. A chart has no inverse."""
    problem, backup = barriers.problem, barriers.problem.backups[index]
    grid = problem.grid
    if grid.has_chart or not backup.steps:
        return points[:0]
    states = barriers.chart(points)
    counted = (barriers.flow(index, states)[0] >= 0) & (barriers.constraint(states) >= 0)
    return grid.without_chart(end_scan(problem, backup)(states[counted]))


def within_grid(barriers: Barriers, index: int) -> Area:
    """A quick search, of the grid's box alone."""
    level, rng = barriers.field(barriers.problem.backups[index].level), np.random.default_rng(0)
    box = Box.of(barriers.problem.grid)
    inside, around = find_set(level, box, box.sample(1024, seed=0), rng, count=512)
    return Area(box, inside, around, np.zeros_like(box.periodic), inside[:0])


def explore(
    space: Space, index: int, level: Field, hints: ArrayLike, rng: np.random.Generator
) -> Area:
    barriers = space.barriers
    grid_box = Box.of(barriers.problem.grid)
    spread = grid_box.sample(2048, seed=0)
    landings = grid_box.wrap(_landings(barriers, index, spread))
    known = np.vstack([grid_box.lower, grid_box.upper, landings])
    near = grid_box.between(known.min(axis=0), known.max(axis=0))
    fixed = grid_box.width == 0
    margin = np.where(fixed, 100 * np.maximum(1, np.abs(near.lower)), 0) + 2 * near.width
    box = near.between(
        np.maximum(near.lower - margin, space.lower), np.minimum(near.upper + margin, space.upper)
    )

    area, beyond = None, spread[:0]
    cut = np.zeros(len(fixed), dtype=bool)
    while True:
        start = np.vstack(
            [box.sample(2048, seed=1), spread, landings[:256], np.reshape(hints, (-1, len(cut)))]
        )
        inside, around = find_set(level, box, start, rng)
        if not len(inside):
            return area or Area(box, inside, around, cut, beyond)
        slack = 0.03 * box.width
        low = (inside.min(axis=0) < box.lower + slack) & (box.lower < near.lower)
        high = (inside.max(axis=0) > box.upper - slack) & (box.upper > near.upper)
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
