"""The states that the premises are about: all of them, but for two sound exceptions.

- A chart with fewer dimensions than the state limits them to its surface, if by samples no
  flow leaves it. Any other chart is only a view, and the premises are decided in the states.
- A state whose rate is a constant, such as time or a mass, never gets behind where the grid starts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.graph import ONE, evaluate, variables, walk
from safecert.core.graph.sums import as_sum
from safecert.core.model.box import Box
from safecert.core.model.chart import surface_dimension
from safecert.core.model.domain import Domain
from safecert.core.model.grid import AXES, Axis, Grid
from safecert.core.model.periodicity import closing
from safecert.core.model.problem import Problem
from safecert.core.premises.lifting import Lift
from safecert.core.sets.enclosure import enclose_cell
from safecert.steering.falsification.wandering import pilot_leaves_chart
from safecert.steering.hints import barriers_of
from safecert.steering.search import nearest_on_chart
from safecert.support.arrays import Array

_Rows = TypeVar("_Rows", Array, tuple[Any, ...])
_ON_CHART = 1e-9


@dataclass(frozen=True)
class Space:
    """The grid of `barriers` gives the audit's coordinates, and `lower..upper` are their limits.

    `far` stands for infinity among those. An uncertain plant has a `lift`, whose axes come last.
    """

    barriers: Barriers
    lower: Array
    upper: Array
    far: float
    studied: Grid
    lift: Lift | None = None

    @classmethod
    def of(cls, barriers: Barriers) -> "Space":
        if barriers.problem.uncertainty:
            lift = Lift(barriers.problem)
            return replace(cls.of(barriers_of(lift.problem)), lift=lift)
        problem, grid = barriers.problem, barriers.problem.grid
        plant = problem.plant
        dimension, keeps = surface_dimension(grid, plant.x, plant.directions)
        surface = grid.has_chart and keeps and dimension < len(plant.x)
        if grid.has_chart and (not surface or (problem.period and pilot_leaves_chart(barriers))):
            return cls._over(problem, _of_states(problem), grid)
        axes = tuple(replace(a, periodic=closes) for a, closes in zip(grid.axes, closing(problem)))
        space = cls._over(problem, replace(grid, axes=axes), grid)
        return replace(space, barriers=barriers) if axes == grid.axes else space

    @classmethod
    def _over(cls, problem: Problem, own: Grid, studied: Grid) -> "Space":
        problem = replace(problem, grid=own)
        far = _far(problem)
        lower, upper = np.full(len(own.axes), -far), np.full(len(own.axes), far)
        for i, rate in _steady(problem):
            if not (axis := own.axes[i]).periodic:
                lower[i], upper[i] = (
                    axis.low if rate >= 0 else -far,
                    axis.high if rate <= 0 else far,
                )
        return cls(barriers_of(problem), lower, upper, far, studied)

    def off_the_chart(self) -> "Space":
        """All states, for a backup whose flows can leave the chart."""
        problem = self.barriers.problem
        return replace(self._over(problem, _of_states(problem), self.studied), lift=self.lift)

    def lifting(self, problem: Problem) -> "Space":
        """The same states, for the study's problem with other bounds on its uncertainty."""
        assert self.lift
        lift, own = Lift(problem, self.lift.shares), self.barriers.problem
        return replace(
            self, barriers=barriers_of(replace(own, plant=lift.problem.plant)), lift=lift
        )

    def raised(self, rows: Array, value: dict[str, Any] | None = None) -> Array:
        """The study's states or points, with a value of any uncertainty."""
        return self.lift.raised(rows, value) if self.lift else rows

    def lowered(self, rows: _Rows) -> _Rows:
        """Without the uncertainty's entries."""
        return rows[: -self.lift.count] if self.lift else rows

    @property
    def grid(self) -> Grid:
        return self.barriers.problem.grid

    @property
    def domain(self) -> Domain:
        """The same states, without the uncertainty's axes."""
        grid, lowered = self.grid, self.lowered
        axes, coordinates = lowered(grid.axes), lowered(grid.coordinates)
        plain = replace(grid, axes=axes, coordinates=coordinates, state=lowered(grid.state))
        return Domain(plain, lowered(self.lower), lowered(self.upper), self.far)

    @property
    def scope(self) -> str | None:
        """What the premises leave out, in words."""
        limits = [
            f"{name} = {low:.6g}"
            if low == high
            else f"{low:.6g} <= " * bool(low > -self.far)
            + name
            + f" <= {high:.6g}" * bool(high < self.far)
            for name, low, high in zip(self.lowered(self.grid.names), self.lower, self.upper)
            if low > -self.far or high < self.far
        ]
        parts = (
            [f"for {' and '.join(limits)}, which no flow from the grid can leave"] if limits else []
        )
        if self.grid.has_chart:
            parts.append("on the chart's surface, which by samples no flow leaves")
        elif len(self.studied.axes) < len(self.grid.axes):
            parts.append("off the chart too, since flows can leave it")
        return f"the premises are checked {', and '.join(parts)}" if parts else None

    def steady_rates(self) -> dict[int, float]:
        """By axis, for the axes that are states with a constant rate."""
        return dict(_steady(self.barriers.problem))

    def from_grid(self, points: Array) -> Array:
        """The audit's coordinates, given the study's."""
        points = self.raised(points)
        return points if self.grid.state is self.studied.state else self.studied.states(points)

    def to_grid(self, point: Array) -> Array | None:
        if self.grid.state is self.studied.state:
            return self.lowered(point)
        found, distance = nearest_on_chart(self.studied, point[None], _ON_CHART)
        return self.lowered(found[0]) if distance[0] <= _ON_CHART else None

    def holding(self, states: Array) -> "Space | None":
        """With a box and limits that hold these states too; None if they do already."""
        points = nearest_on_chart(self.grid, self.raised(states), 1e-3)[0]
        wider = self.grid.widened(points[np.isfinite(points).all(axis=1)])
        if wider.axes == self.grid.axes:
            return None
        lower, upper = np.minimum(self.lower, wider.lower), np.maximum(self.upper, wider.upper)
        barriers = barriers_of(replace(self.barriers.problem, grid=wider))
        far = max(self.far, float(np.abs([lower, upper]).max()))
        lower, upper = (
            np.where(self.lower == -self.far, -far, lower),
            np.where(self.upper == self.far, far, upper),
        )
        return Space(barriers, lower, upper, far, self.studied, self.lift)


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
    """Each axis that has a constant rate, since it is a line in a state that has."""
    coordinates = problem.grid.coordinates
    for state, rate in zip(problem.grid.state, problem.plant.dynamics):
        terms = {term: weight for term, weight in as_sum(state).items() if term is not ONE}
        if rate.constant and np.isfinite(rate.value) and len(terms) == 1:
            ((term, weight),) = terms.items()
            if term in coordinates:
                yield coordinates.index(term), rate.value / float(weight)


def _of_states(problem: Problem) -> Grid:
    """A grid whose axes are the states, over the range that the chart gives them."""
    grid, corners = problem.grid, variables("the box", 2 * len(problem.grid.axes))
    states = grid.states(Box.of(grid).sample(2048, seed=0))
    states = np.where(np.isfinite(states), states, np.nan)
    ranges = np.nan_to_num([np.fmin.reduce(states), np.fmax.reduce(states)]).T
    enclose = enclose_cell(grid.coordinates, corners)
    for i, rate in enumerate(problem.plant.dynamics):
        if rate.constant:  # its range becomes a limit, and samples fall short of the ends
            (form,) = enclose([grid.state[i]])
            ends = evaluate([form.low, form.high], corners, np.r_[grid.lower, grid.upper])
            room = np.ptp(ranges[i]) * np.array([-0.1, 0.1])
            ranges[i] = ends if np.isfinite(ends).all() else ranges[i] + room
    axes = tuple(
        Axis(name, low, high, 1 + (low < high))
        for name, (low, high) in zip(problem.plant.states, ranges.tolist())
    )
    coordinates = variables(AXES, len(axes))
    return Grid(axes, coordinates, coordinates, ONE, has_chart=False)
