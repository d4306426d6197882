"""The states that the premises are about: all of them, but for two sound exceptions.

- A chart with fewer dimensions than the state limits them to its surface, if no input can take
  a state off it. Any other chart is only a view, and the premises are decided in the states.
- A state whose rate is a constant, such as time or a mass, never gets behind where the grid starts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from safecert.graph import ONE, variables, walk
from safecert.kernels.barriers import Barriers
from safecert.search import Box, nearest_on_chart, surface_dimension
from safecert.study import Problem
from safecert.study.grid import AXES, Axis, Grid
from safecert.study.turns import closing
from safecert.support.arrays import Array

_ON_CHART = 1e-9


@dataclass(frozen=True)
class Space:
    """The grid of `barriers` gives the audit's coordinates, and `lower..upper` are their limits.

    `far` stands for infinity among those.
    """

    barriers: Barriers
    lower: Array
    upper: Array
    far: float
    studied: Grid

    @classmethod
    def of(cls, barriers: Barriers) -> "Space":
        problem, grid = barriers.problem, barriers.problem.grid
        plant = problem.plant
        dimension, keeps = surface_dimension(grid, plant.x, plant.directions)
        if grid.has_chart and not (keeps and dimension < len(plant.x)):
            own = _of_states(problem)
        else:
            axes = (replace(a, periodic=closes) for a, closes in zip(grid.axes, closing(problem)))
            own = replace(grid, axes=tuple(axes))
        far = _far(problem)
        lower, upper = np.full(len(own.axes), -far), np.full(len(own.axes), far)
        for i, rate in _steady(replace(problem, grid=own)):
            source = own.state.index(own.coordinates[i])
            ends = _ends(grid, source)
            if ends and not own.axes[i].periodic:
                lower[i], upper[i] = ends[0] if rate >= 0 else -far, ends[1] if rate <= 0 else far
        same = own.axes == grid.axes and own.state is grid.state
        return cls(
            barriers if same else Barriers(replace(problem, grid=own)), lower, upper, far, grid
        )

    @property
    def grid(self) -> Grid:
        return self.barriers.problem.grid

    @property
    def scope(self) -> str | None:
        """What the premises leave out, in words."""
        limits = [
            f"{name} = {low:.6g}"
            if low == high
            else f"{low:.6g} <= " * bool(low > -self.far)
            + name
            + f" <= {high:.6g}" * bool(high < self.far)
            for name, low, high in zip(self.grid.names, self.lower, self.upper)
            if low > -self.far or high < self.far
        ]
        parts = (
            [f"for {' and '.join(limits)}, which no flow from the grid can leave"] if limits else []
        )
        parts += ["on the chart's surface"] if self.grid.has_chart else []
        return f"the premises are checked {', and '.join(parts)}" if parts else None

    def steady_rates(self) -> dict[int, float]:
        """By axis, for the axes that are states with a constant rate."""
        return dict(_steady(self.barriers.problem))

    def from_grid(self, points: Array) -> Array:
        """The audit's coordinates, given the study's."""
        return points if self.grid.state is self.studied.state else self.studied.states(points)

    def to_grid(self, point: Array) -> Array | None:
        if self.grid.state is self.studied.state:
            return point
        found, distance = nearest_on_chart(self.studied, point[None], _ON_CHART)
        return found[0] if distance[0] <= _ON_CHART else None

    def holding(self, states: Array) -> "Space | None":
        """With a box and limits that hold these states too; None if they do already."""
        points = nearest_on_chart(self.grid, states, 1e-3)[0]
        wider = self.grid.widened(points[np.isfinite(points).all(axis=1)])
        if wider.axes == self.grid.axes:
            return None
        lower, upper = np.minimum(self.lower, wider.lower), np.maximum(self.upper, wider.upper)
        barriers = Barriers(replace(self.barriers.problem, grid=wider))
        far = max(self.far, float(np.abs([lower, upper]).max()))
        lower, upper = (
            np.where(self.lower == -self.far, -far, lower),
            np.where(self.upper == self.far, far, upper),
        )
        return Space(barriers, lower, upper, far, self.studied)


def _far(problem: Problem) -> float:
    """1e30, unless the study's own numbers come near it. Those that guard a norm do not count."""
    parts = [part for b in problem.backups for part in (*b.components, *(b.controller or ()))]
    nodes = walk([*problem.plant.dynamics, *problem.psi, *parts])
    sizes = [
        abs(node.value) for node in nodes if node.constant and 1e-120 < abs(node.value) < 1e120
    ]
    sizes += [*(1 / size for size in sizes), *np.abs([*problem.grid.lower, *problem.grid.upper])]
    return max(1e30, 1e10 * max(sizes))


def _steady(problem: Problem) -> Iterator[tuple[int, float]]:
    coordinates = problem.grid.coordinates
    for state, rate in zip(problem.grid.state, problem.plant.dynamics):
        if rate.constant and np.isfinite(rate.value) and state in coordinates:
            yield coordinates.index(state), rate.value


def _ends(grid: Grid, index: int) -> tuple[float, float] | None:
    """A state's exact range on the grid, if it is an axis or a constant."""
    state = grid.state[index]
    if state.constant:
        return state.value, state.value
    axes = dict(zip(grid.coordinates, grid.axes))
    return (axes[state].low, axes[state].high) if state in axes else None


def _of_states(problem: Problem) -> Grid:
    """A grid whose axes are the states, over about the range that the chart gives them."""
    states = problem.grid.states(Box.of(problem.grid).sample(2048, seed=0))
    states = np.where(np.isfinite(states), states, np.nan)
    axes = []
    for i, (name, values) in enumerate(zip(problem.plant.states, states.T)):
        low, high = _ends(problem.grid, i) or np.nan_to_num(
            [np.fmin.reduce(values), np.fmax.reduce(values)]
        )
        axes.append(Axis(name, low, high, 1 + (low < high)))
    coordinates = variables(AXES, len(axes))
    return Grid(tuple(axes), coordinates, coordinates, ONE, has_chart=False)
