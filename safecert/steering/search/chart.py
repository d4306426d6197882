"""Finds the coordinates of states on a chart, by damped Gauss-Newton steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
lazy from scipy.spatial import KDTree

from safecert.core.model.box import Box
from safecert.core.model.chart import ON_SURFACE, Chart
from safecert.core.model.grid import Grid
from safecert.steering.search.clouds import Field
from safecert.support.arrays import Array
from safecert.support.locks import once

_ITERATIONS = 60
AIM = 0.98  # A search aims at this share of a state error, so as to end strictly within it.
# A search starts from the chart's sample that is nearest to the state, then the second, and so on.
_STARTS = (1, 2, 3, 5, 8, 13, 21, 34, 55)


class _Inverse(Chart):
    """A chart, with the steps that invert it."""

    @once
    def _tree(self) -> Any:
        return KDTree(self.states / self.size)

    def known_near(self, states: Array, rank: int) -> Array:
        """Return the coordinates of the chart's `rank`-th nearest sample to each state."""
        found = self._tree.query(np.clip(states / self.size, -1e9, 1e9), k=[rank])[1]
        return np.asarray(self.points[found[:, 0]])

    def descend(self, points: Array, states: Array, settle: Field) -> tuple[Array, Array]:
        """Return the points nearest to the states that Gauss-Newton steps visit, and their
        distances.

        Steps may go uphill, since near a pole the way down is a valley too curved to follow.
        `settle` moves a trial back to where it may lie.
        """
        best, least = points.copy(), self.distance(points, states)
        moving, damping = np.arange(len(points)), np.ones(len(points))
        for _ in range(_ITERATIONS):
            here, goal = points[moving], states[moving]
            miss = np.nan_to_num((goal - self.grid.states(here)) / self.size).clip(-1e100, 1e100)
            step = (np.linalg.pinv(self.jacobian(here), rcond=1e-13) @ miss[..., None])[..., 0]
            # Far from the grid a step may be longer, in proportion.
            reach = 0.1 + np.abs(here - self.box.clip(here)) / self.box.width * ~self.box.periodic
            share = np.fmin(1, (reach / np.abs(step)).min(axis=1)) * damping[moving]
            trial = settle(here + step * self.box.width * share[:, None])
            distance = self.distance(trial, goal)
            defined, nearer = distance < np.inf, distance < least[moving]
            points[moving[defined]] = trial[defined]
            damping[moving] = np.where(defined, 1, damping[moving] / 4)
            best[moving[nearer]], least[moving[nearer]] = trial[nearer], distance[nearer]
            going = (np.abs(trial - here) / self.box.width).max(axis=1) > 1e-13
            if not len(moving := moving[going & (least[moving] > 1e-15)]):
                break
        return best, least


def nearest_on_chart(
    grid: Grid, states: Array, enough: float, free: bool = True, starts: Array | None = None
) -> tuple[Array, Array]:
    """Return the coordinates nearest to each state, and its distance as a share of the states'
    ranges.

    The coordinates lie beyond the grid's box only if `free`. A state's search begins at its entry
    of `starts`, if those are given, and ends once it is near `enough`.
    """
    if not grid.has_chart:
        return grid.without_chart(states), np.zeros(len(states))
    points = np.full((len(states), len(grid.axes)), np.nan)
    distance = np.full(len(states), np.inf)
    with np.errstate(all="ignore"):
        chart = _Inverse(grid)
        settle = (lambda points: points) if free else Box.of(grid).clip

        def improve(lost: Array, start: Array) -> None:
            found, off = chart.descend(settle(start), states[lost], settle)
            nearer = off < distance[lost]
            points[lost[nearer]], distance[lost[nearer]] = found[nearer], off[nearer]

        if starts is not None:
            improve(np.arange(len(states)), starts.copy())
        # Near a pole of the chart, the nearest start may lead nowhere.
        for rank in (rank for rank in _STARTS if rank <= len(chart.points)):
            if len(lost := np.flatnonzero(distance > enough)):
                improve(lost, chart.known_near(states[lost], rank))
    return points, distance


def units_for(size: Array, errors: Sequence[float]) -> Array:
    """Return units for the states in which a search first matches those with the least error."""
    return size * ((shares := errors / size) / shares.max() + 1e-3) if errors else size


def within_errors(grid: Grid, states: Array, errors: Sequence[float]) -> Array:
    """Return coordinates whose state is within these errors of each estimate, or else nearly.

    It projects in turn onto the surface, and onto the box about the estimate.
    """
    points = nearest_on_chart(grid, states, ON_SURFACE)[0]
    if not errors:
        return points
    chart, reach = _Inverse(grid), AIM * np.array(errors)
    chart.size = units_for(chart.size, errors)
    for _ in range(_ITERATIONS // 3):
        distance = chart.distance(points, states, errors)
        if not (left := (distance > 0) & (distance < np.inf)).any():
            break
        nearest = np.clip(grid.states(points[left]), states[left] - reach, states[left] + reach)
        with np.errstate(all="ignore"):
            points[left] = chart.descend(points[left], nearest, lambda trial: trial)[0]
    return points
