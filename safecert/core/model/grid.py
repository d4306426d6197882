"""The grid's axes, and the chart that takes their coordinates to states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.graph import ONE, Node, evaluate, variables
from safecert.support.arrays import Array
from safecert.support.locks import once

AXES = "the grid's axes"  # Error messages use this name for the coordinates.


@dataclass(frozen=True)
class Axis:
    """Evenly spaced nodes. A periodic axis leaves out `high`, and a fixed one has `low == high`."""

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
        """The length of axis that each node stands for, which is 1 on a fixed axis."""
        widths = np.full(self.points, self.spacing or 1.0)
        if not (self.periodic or self.fixed):
            widths[[0, -1]] /= 2
        return widths


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes to map. A *point* is a row of coordinates, one for each axis.

    `coordinates` has a variable for each axis. `state` and the volume's `weight` are functions of
    those. Without a chart, the axes are the states in some order.
    """

    axes: tuple[Axis, ...]
    coordinates: tuple[Node, ...]
    state: tuple[Node, ...]
    weight: Node
    has_chart: bool

    @staticmethod
    def of_states(names: Sequence[str], half_widths: Array) -> Grid:
        """Return a box about 0 whose axes are the states. An axis with no width is fixed."""
        coordinates = variables(AXES, len(names))
        axes = tuple(Axis(name, -w, w, 1 + (w > 0)) for name, w in zip(names, half_widths))
        return Grid(axes, coordinates, coordinates, ONE, has_chart=False)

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
        """Return the points of a block of nodes, in C order, with the shape `(nodes, axes)`."""
        values = [axis.values[part] for axis, part in zip(self.axes, block)]
        mesh = np.meshgrid(*values, indexing="ij", copy=False)
        return np.stack(mesh, axis=-1).reshape(-1, len(self.axes))

    def nodes(self, indices: Array) -> tuple[Array, Array]:
        """Return the points of the nodes with these `(nodes, axes)` indices, and their volumes."""
        points = np.column_stack([axis.values[i] for axis, i in zip(self.axes, indices.T)])
        cells = np.prod([axis.widths[i] for axis, i in zip(self.axes, indices.T)], axis=0)
        return points, cells * np.nan_to_num(self.weights(points), posinf=0)

    def states(self, points: ArrayLike) -> Array:
        return evaluate(self.state, self.coordinates, points)

    def without_chart(self, states: Array) -> Array:
        """Return the points of these states, on a grid that has no chart."""
        return states[..., [self.state.index(coordinate) for coordinate in self.coordinates]]

    def widened(self, points: Array) -> Grid:
        """Return a grid whose box holds these points too. Its nodes are then other ones."""
        axes = []
        for axis, values in zip(self.axes, points.T):
            low, high = float(values.min(initial=axis.low)), float(values.max(initial=axis.high))
            wider = replace(axis, low=low, high=high, points=max(axis.points, 1 + (low < high)))
            axes.append(axis if axis.periodic else wider)
        return replace(self, axes=tuple(axes))

    def weights(self, points: ArrayLike) -> Array:
        return evaluate([self.weight], self.coordinates, points)[..., 0]
