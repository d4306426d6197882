"""Decide whether states lie in proved cells."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from safecert.core.cover.cells import ProvedCells
from safecert.core.model.box import Box
from safecert.core.model.chart import Chart
from safecert.core.model.grid import Grid
from safecert.core.model.periodicity import TOLERANCE, closing
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array

ROUNDING = 2e-12  # A state this near to the chart, as `Chart.distance` measures it, is on it.
_MOST_PAIRS = 50_000  # Up to this many pairs of a point and a cell are compared at once.

Nearest = Callable[[Grid, Array], Array]  # It looks for the coordinates nearest to each state.


def in_proved_cell(problem: Problem, cells: ProvedCells, states: Array, nearest: Nearest) -> Array:
    """Return whether each state lies in one of the cells, after any whole turns are taken off."""
    points = coordinates_of(problem.grid, states, nearest)
    wrapped = replace(Box.of(problem.grid), periodic=np.array(closing(problem))).wrap(points)
    # An axis's range may miss a whole turn by a little, and that adds up from turn to turn.
    error = 2 * TOLERANCE * np.abs(wrapped - points)
    inside = in_cells(wrapped - error, cells.lower, cells.upper)
    if (error > 0).any():
        inside &= in_cells(wrapped + error, cells.lower, cells.upper)
    return inside


def coordinates_of(grid: Grid, states: Array, nearest: Nearest) -> Array:
    """Return the coordinates of each state, or NaN if none are found that give it within rounding.

    `nearest` is a hint. The distance of its answer from the state is measured here.
    """
    if not grid.has_chart:
        return grid.without_chart(states)
    points = nearest(grid, states)
    with np.errstate(all="ignore"):
        distance = Chart(grid).distance(points, states)
    return np.where(distance[:, None] <= ROUNDING, points, np.nan)


def in_cells(points: Array, lower: Array, upper: Array) -> Array:
    """Return whether each point lies in one of the cells with these corners. NaN lies in none.

    The points are halved again and again, and each half keeps only the cells that can reach it.
    """
    inside = np.zeros(len(points), dtype=bool)
    stack = [(np.flatnonzero(~np.isnan(points).any(axis=1)), np.arange(len(lower)))]
    span = upper.max(axis=0, initial=-np.inf) - lower.min(axis=0, initial=np.inf)
    while stack:
        members, cells = stack.pop()
        if not len(members):
            continue
        group = points[members]
        cells = cells[
            ((lower[cells] <= group.max(axis=0)) & (group.min(axis=0) <= upper[cells])).all(axis=1)
        ]
        if len(members) == 1 or len(members) * len(cells) < _MOST_PAIRS:
            holds = (lower[cells] <= group[:, None]) & (group[:, None] <= upper[cells])
            inside[members] = holds.all(axis=2).any(axis=1)
        else:
            axis = (np.ptp(group, axis=0) / np.where(span > 0, span, np.inf)).argmax()
            stack += [
                (half, cells) for half in np.array_split(members[group[:, axis].argsort()], 2)
            ]
    return inside
