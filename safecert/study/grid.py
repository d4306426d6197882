"""The grid's axes, and the chart that takes their coordinates to states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from safecert.errors import suggestion
from safecert.graph import ONE, Node, evaluate, variables
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.scope import Scope
from safecert.support.arrays import Array
from safecert.support.locks import once

AXES = "the grid's axes"


@dataclass(frozen=True)
class Axis:
    """Evenly spaced nodes. A periodic axis leaves out `high`; a fixed one has `low == high`."""

    name: str
    low: float
    high: float
    points: int
    periodic: bool = False

    @property
    def fixed(self) -> bool:
        return self.points == 1

    @once
    def values(self) -> Array:
        return np.linspace(self.low, self.high, self.points, endpoint=not self.periodic)

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / max(1, self.points - (not self.periodic))

    @once
    def widths(self) -> Array:
        """The length of axis that each node stands for; 1 on a fixed axis."""
        widths = np.full(self.points, self.spacing or 1.0)
        if not (self.periodic or self.fixed):
            widths[[0, -1]] /= 2
        return widths


@dataclass(frozen=True, eq=False)
class Grid:
    """`state` and `weight` are graphs of `coordinates`, one variable for each axis."""

    axes: tuple[Axis, ...]
    coordinates: tuple[Node, ...]
    state: tuple[Node, ...]
    weight: Node
    has_chart: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def lower(self) -> Array:
        return np.array([axis.low for axis in self.axes])

    @property
    def upper(self) -> Array:
        return np.array([axis.high for axis in self.axes])

    def points(self, block: Sequence[slice]) -> Array:
        """The coordinates of a block of nodes, in C order, with shape `(nodes, axes)`."""
        values = [axis.values[part] for axis, part in zip(self.axes, block)]
        mesh = np.meshgrid(*values, indexing="ij", copy=False)
        return np.stack(mesh, axis=-1).reshape(-1, len(self.axes))

    def nodes(self, indices: Array) -> tuple[Array, Array]:
        """The coordinates of nodes with these `(nodes, axes)` indices, and the volume of each."""
        points = np.column_stack([axis.values[i] for axis, i in zip(self.axes, indices.T)])
        cells = np.prod([axis.widths[i] for axis, i in zip(self.axes, indices.T)], axis=0)
        return points, cells * np.nan_to_num(self.weights(points), posinf=0)

    def states(self, points: ArrayLike) -> Array:
        return evaluate(self.state, self.coordinates, points)

    def without_chart(self, states: Array) -> Array:
        """The coordinates of states, where the axes are the states in some order."""
        return states[..., [self.state.index(coordinate) for coordinate in self.coordinates]]

    def widened(self, points: Array) -> "Grid":
        """With a box that holds these points too, and so with other nodes."""
        axes = []
        for axis, values in zip(self.axes, points.T):
            low, high = float(values.min(initial=axis.low)), float(values.max(initial=axis.high))
            wider = replace(axis, low=low, high=high, points=max(axis.points, 1 + (low < high)))
            axes.append(axis if axis.periodic else wider)
        return replace(self, axes=tuple(axes))

    def weights(self, points: ArrayLike) -> Array:
        return evaluate([self.weight], self.coordinates, points)[..., 0]


def read_grid(table: Entry, chart: Entry, scope: Scope, states: Sequence[str]) -> Grid:
    entries = table.required().items()
    if not 1 <= len(entries) <= limits.AXES:
        raise table.error(f"needs from 1 to {limits.AXES} axes")
    axes = tuple(_axis(name, entry, scope) for name, entry in entries.items())
    if (size := math.prod(axis.points for axis in axes)) > limits.NODES:
        raise table.error(f"has {size:.3g} nodes, more than the limit of {limits.NODES:.0e}")
    coordinates = variables(AXES, len(axes))
    by_name = dict(zip(entries, coordinates))
    if not chart:
        for name, entry in entries.items():
            if name not in states:
                hint = suggestion(name, states) or " Other coordinates need a [chart]."
                raise entry.error(f"'{name}' is not a state.{hint}")
        if missing := [name for name in states if name not in entries]:
            raise table.error(f"has no axis for {', '.join(missing)}. One value fixes an axis.")
        return Grid(axes, coordinates, tuple(by_name[name] for name in states), ONE, False)

    chart.only("state", "weight", "definitions")
    local = scope.child()
    for name, entry in entries.items():
        local.bind(name, by_name[name], entry)
    local.define(chart["definitions"])
    state = local.resolve().vector(chart["state"], AXES, per=states)
    grid = Grid(axes, coordinates, state, local.scalar(chart["weight"].otherwise(1), AXES), True)
    _check_weight(grid, chart["weight"])
    return grid


def _axis(name: str, entry: Entry, scope: Scope) -> Axis:
    if not isinstance(entry.raw, dict):
        if isinstance(entry.raw, list) and len(entry.raw) > 1:
            raise entry.error(
                "write { min = ..., max = ..., points = ... }, or one value to fix it"
            )
        value = scope.number(entry)
        return Axis(name, value, value, 1)
    entry.only("min", "max", "points", "periodic")
    low, high = (scope.number(entry[key], -1e100, 1e100) for key in ("min", "max"))
    fix = f"To fix the axis, write {name} = {low:g}."
    if low >= high:
        hint = fix if low == high else "Swap them."
        raise entry.error(f"min ({low:g}) must be below max ({high:g}). {hint}")
    points = scope.whole(entry["points"], 1, limits.AXIS_POINTS)
    if points == 1:
        raise entry["points"].error(f"a range needs at least 2 points. {fix}")
    if (high - low) / points <= 4 * np.spacing(max(abs(low), abs(high))):
        raise entry.error("its nodes are too close to tell apart in double precision")
    periodic = entry["periodic"].otherwise(False).raw
    if not isinstance(periodic, bool):
        raise entry["periodic"].error("must be true or false, without quotes")
    return Axis(name, low, high, points, periodic)


def _check_weight(grid: Grid, entry: Entry) -> None:
    shares = np.random.default_rng(0).random((1024, len(grid.axes)))
    points = grid.lower + shares * (grid.upper - grid.lower)
    weights = grid.weights(points)
    for point, weight in zip(points, weights):
        if not 0 <= weight < np.inf:
            where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(grid.names, point))
            raise entry.error(f"must be finite and not negative, but is {weight:.4g} at {where}")
