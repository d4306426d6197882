"""From states back to a chart's coordinates, and the surface that a chart spans."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safecert.graph import ONE, Node, derivative, evaluate
from safecert.search.box import Box
from safecert.search.clouds import Field
from safecert.study.grid import Grid
from safecert.support.arrays import Array
from safecert.support.locks import once

ON_SURFACE = 1e-3  # of a state's half range on the grid, which allows for telemetry's rounding
_ITERATIONS = 60
_STARTS = (1, 2, 3, 5, 8, 13, 21, 34, 55)  # by their rank among the known points near a state


class _Chart:
    """A chart near its grid, with its fixed axes freed, in units of its own ranges."""

    def __init__(self, grid: Grid, count: int) -> None:
        box = Box.of(grid)
        room = np.where(box.width > 0, 0, np.where(box.lower == 0, 1, np.abs(box.lower) / 2))
        self.grid, self.box = grid, box.between(box.lower - room, box.upper + room)
        points = np.vstack([box.sample(count, seed=0), self.box.sample(count, seed=1)])
        states = grid.states(points)
        defined = np.asarray(np.isfinite(states).all(axis=1))
        self.points, self.states = points[defined], states[defined]
        self.size = self._sizes(states[:count][defined[:count]])
        self._slopes = [
            slope for axis in grid.coordinates for slope in derivative(grid.state, {axis: ONE})
        ]

    def _sizes(self, on_grid: Array) -> Array:
        """A state's range; or for one that the grid does not vary, its value or its freed range."""
        size = np.zeros(self.states.shape[1])
        for states in (on_grid, self.states):
            spread = np.ptp(states, axis=0) / 2 if len(states) else size
            largest = np.abs(states).max(axis=0, initial=0)
            size = np.where(size > 0, size, np.where(spread > 1e-9 * largest, spread, largest))
        return np.where(size > 0, size, 1e-9)

    @once
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.states / self.size)

    def known_near(self, states: Array, rank: int) -> Array:
        found = self._tree.query(np.clip(states / self.size, -1e9, 1e9), k=[rank])[1]
        return np.asarray(self.points[found[:, 0]])

    def jacobian(self, points: Array) -> Array:
        slopes = evaluate(self._slopes, self.grid.coordinates, points)
        slopes = slopes.reshape(len(points), len(self.box.width), len(self.size))
        slopes = np.swapaxes(slopes, 1, 2) * self.box.width / self.size[:, None]
        return np.asarray(np.nan_to_num(slopes, posinf=0, neginf=0))

    def distance(self, points: Array, states: Array) -> Array:
        return np.fmin(np.abs((self.grid.states(points) - states) / self.size).max(axis=1), np.inf)

    def descend(self, points: Array, states: Array, settle: Field) -> tuple[Array, Array]:
        """The nearest points that Gauss-Newton steps visit, and their distances.

        Steps may go uphill: near a pole, the way down is a valley too curved to follow.
        """
        best, least = points.copy(), self.distance(points, states)
        moving, caution = np.arange(len(points)), np.ones(len(points))
        for _ in range(_ITERATIONS):
            here, goal = points[moving], states[moving]
            miss = np.nan_to_num((goal - self.grid.states(here)) / self.size).clip(-1e100, 1e100)
            step = (np.linalg.pinv(self.jacobian(here), rcond=1e-13) @ miss[..., None])[..., 0]
            # Far from the grid a step may be longer, in proportion.
            reach = 0.1 + np.abs(here - self.box.clip(here)) / self.box.width * ~self.box.periodic
            share = np.fmin(1, (reach / np.abs(step)).min(axis=1)) * caution[moving]
            trial = settle(here + step * self.box.width * share[:, None])
            distance = self.distance(trial, goal)
            defined, nearer = distance < np.inf, distance < least[moving]
            points[moving[defined]] = trial[defined]
            caution[moving] = np.where(defined, 1, caution[moving] / 4)
            best[moving[nearer]], least[moving[nearer]] = trial[nearer], distance[nearer]
            going = (np.abs(trial - here) / self.box.width).max(axis=1) > 1e-13
            if not len(moving := moving[going & (least[moving] > 1e-15)]):
                break
        return best, least


def chart_sizes(grid: Grid) -> Array:
    """The unit of each state in a distance from the chart."""
    with np.errstate(all="ignore"):
        return _Chart(grid, 2048).size


def nearest_on_chart(
    grid: Grid, states: Array, enough: float, free: bool = True, starts: Array | None = None
) -> tuple[Array, Array]:
    """The coordinates nearest to each state, and how far off it is, as a share of a state's range.

    They lie beyond the grid's box only if `free`. A state's search ends once it is near `enough`.
    It begins at its entry of `starts`, if there are any.
    """
    if not grid.has_chart:
        return grid.without_chart(states), np.zeros(len(states))
    points = np.full((len(states), len(grid.axes)), np.nan)
    distance = np.full(len(states), np.inf)
    with np.errstate(all="ignore"):
        chart = _Chart(grid, 2048)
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


def surface_dimension(
    grid: Grid, x: Sequence[Node] = (), fields: Sequence[Sequence[Node]] = ()
) -> tuple[int, bool]:
    """The dimension of the chart's image, and whether these fields keep to it at sampled points."""
    if not grid.has_chart:
        return len(grid.axes), True
    with np.errstate(all="ignore"):
        chart = _Chart(grid, 128)
        bases, values, _ = np.linalg.svd(chart.jacobian(chart.points))
        ranks = (values > 1e-9 * values[:, :1]).sum(axis=1)
        rank = int(ranks.max(initial=0))
        normals, states = bases[ranks == rank][..., rank:], chart.states[ranks == rank]
        for field in fields:
            motion = evaluate(field, x, states) / chart.size
            away = np.abs(np.einsum("ij,ijk->ik", motion, normals)).sum(axis=1)
            # A few points may lie where the chart is nearly singular.
            if (away > 1e-9 * np.abs(motion).sum(axis=1)).sum() > 0.02 * len(states):
                return rank, False
    return rank, True
