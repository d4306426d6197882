"""Coordinates `z` for the branch and bound, in which a box holds the whole terminal set.

An ellipsoid becomes the unit ball, which spares the search both the far field and a thin set's
corners. Every other axis runs between the space's limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safecert.core.graph import ZERO, Node, evaluate, gradient, parameter, rounding, variables, walk
from safecert.core.premises.space import Space
from safecert.core.sets.affine import dot
from safecert.support.arrays import Array

_MARGIN = 1.01  # about a unit ball. The errors of finding it are below a thousandth


@dataclass(frozen=True)
class Frame:
    """The audit's coordinates are `origin + axes @ z`. In `z`, the set spans `centre ± scale`."""

    origin: Array
    axes: Array
    lower: Array
    upper: Array
    centre: Array
    scale: Array
    z: tuple[Node, ...]

    @classmethod
    def about(cls, space: Space, bounding: Sequence[Node], samples: Array) -> "Frame":
        """`bounding` are functions of the coordinates that are not negative on the set."""
        lower, upper, grid = space.lower.copy(), space.upper.copy(), space.grid
        origin, axes = np.zeros(len(lower)), np.eye(len(lower))
        low, high = samples.min(axis=0), samples.max(axis=0)
        centre, scale = (low + high) / 2, (high - low) / 2
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, np.abs(centre) + (centre == 0))
        for function in bounding:
            nodes = set(walk([function]))
            used = [i for i, coordinate in enumerate(grid.coordinates) if coordinate in nodes]
            free = used and (lower[used] == -space.far).all() and (upper[used] == space.far).all()
            if free and (found := _ellipsoid(function, [grid.coordinates[i] for i in used])):
                origin[used], axes[np.ix_(used, used)] = found
                lower[used], upper[used], centre[used], scale[used] = -_MARGIN, _MARGIN, 0, 1
        return cls(origin, axes, lower, upper, centre, scale, variables("the frame", len(lower)))

    @property
    def coordinates(self) -> list[Node]:
        """As graphs of `z`."""
        rows = [[parameter(entry) if entry else ZERO for entry in row] for row in self.axes]
        plain = (self.axes == np.eye(len(self.z))).all(axis=1) & (self.origin == 0)
        return [
            z if same else parameter(start) + dot(row, self.z)
            for z, same, start, row in zip(self.z, plain, self.origin, rows)
        ]

    def points(self, z: Array) -> Array:
        return np.asarray(self.origin + z @ self.axes.T)

    def z_of(self, points: Array) -> Array:
        return np.asarray(np.linalg.solve(self.axes, (points - self.origin).T).T)

    def warp(self, z: Array) -> Array:
        """Even on the set, and doubly logarithmic beyond, so that 1e30 lies near 5."""
        return np.asarray(np.arcsinh(np.arcsinh((z - self.centre) / self.scale)))

    def unwarp(self, warped: Array, axes: Array | slice = slice(None)) -> Array:
        return np.asarray(self.centre[axes] + self.scale[axes] * np.sinh(np.sinh(warped)))


def _degree(root: Node) -> float:
    """As a polynomial; infinite if it is none."""
    degrees: dict[Node, float] = {}
    for node in walk([root]):
        if node.constant or not node.args:
            degrees[node] = float(not node.constant)
        elif node.op == "mul" or (node.op == "div" and node.args[1].constant):
            degrees[node] = sum(degrees[arg] for arg in node.args)
        else:
            summed = node.op in ("add", "sub", "neg")
            degrees[node] = max(degrees[arg] for arg in node.args) if summed else np.inf
    return degrees[root]


def _ellipsoid(function: Node, x: Sequence[Node]) -> tuple[Array, Array] | None:
    """The centre and axes that take the unit ball to `function >= 0`, if that is an ellipsoid."""
    if _degree(function) != 2:
        return None
    slopes, centre = gradient(function, x), np.zeros(len(x))
    second = [entry for slope in slopes for entry in gradient(slope, x)]
    bend = -evaluate(second, x, centre).reshape(len(x), len(x))
    unit = 1 / np.sqrt(np.diag(bend))
    bend = (bend + bend.T) / 2 * unit * unit[:, None]
    if not np.isfinite(bend).all() or np.linalg.eigvalsh(bend).min() < 1e-9:
        return None
    for _ in range(3):
        centre = centre + unit * np.linalg.solve(bend, unit * evaluate(slopes, x, centre))
    peak, error = evaluate([function, *rounding([function])], x, centre)
    if not (peak > 1e6 * error and (np.abs(centre) < 1e9 * unit * np.sqrt(peak)).all()):
        return None
    return centre, unit[:, None] * np.triu(np.linalg.inv(np.linalg.cholesky(bend).T)) * np.sqrt(
        2 * peak
    )
