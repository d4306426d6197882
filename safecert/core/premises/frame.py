"""Coordinates `z` for the branch and bound, in which one box holds the whole terminal set.

A barrier that describes an ellipsoid has its axes changed so that it becomes the unit ball. That
spares the search both the far field and the corners about a thin set. Every other axis runs between
the limits of the domain.
"""

from collections.abc import Sequence

import numpy as np

from safecert.core.graph import (
    ZERO,
    Node,
    evaluate,
    gradient,
    parameter,
    rounding,
    substitute,
    variables,
    walk,
)
from safecert.core.graph.periodicity import period
from safecert.core.premises.terminal_set import TerminalSet
from safecert.core.sets.affine import dot
from safecert.support.arrays import Array

# The box about a unit ball has this half-width. The errors of finding the ball are below 0.001.
_BALL_MARGIN = 1.01
_TURN_MARGIN = 1.001  # One turn of a periodic axis is lengthened by this factor, for rounding.


class Frame:
    """The domain's coordinates are `origin + axes @ z`, and `lower <= z <= upper` on the set.

    Attributes:
        in_ball: whether each axis belongs to an ellipsoid that has become the unit ball.
        state: each state as a function of `z`.
    """

    def __init__(self, terminal: TerminalSet) -> None:
        domain, grid = terminal.domain, terminal.domain.grid
        self.lower, self.upper = lower, upper = domain.lower.copy(), domain.upper.copy()
        self.origin, self.axes = np.zeros(len(lower)), np.eye(len(lower))
        self.in_ball = np.zeros(len(lower), dtype=bool)
        for barrier in terminal.on_grid(terminal.barriers):
            nodes = set(walk([barrier]))
            used = [i for i, coordinate in enumerate(grid.coordinates) if coordinate in nodes]
            free = used and (lower[used] == -domain.far).all() and (upper[used] == domain.far).all()
            if free and (found := _ellipsoid(barrier, [grid.coordinates[i] for i in used])):
                self.origin[used], self.axes[np.ix_(used, used)] = found
                lower[used], upper[used], self.in_ball[used] = -_BALL_MARGIN, _BALL_MARGIN, True
        self.z, self._x = variables("the frame", len(lower)), terminal.loop.plant.x
        self.state = substitute(grid.state, dict(zip(grid.coordinates, self._coordinates())))

    def points(self, z: Array) -> Array:
        """Return the domain's coordinates at each row of `z`."""
        return np.asarray(self.origin + z @ self.axes.T)

    def z_of(self, points: Array) -> Array:
        """Return `z` at each row of the domain's coordinates."""
        return np.asarray(np.linalg.solve(self.axes, (points - self.origin).T).T)

    def in_frame(self, functions: Sequence[Node]) -> list[Node]:
        """Return functions of the state as functions of `z`."""
        return substitute(functions, dict(zip(self._x, self.state)))

    def uses(self, functions: Sequence[Node]) -> Array:
        """Return whether these functions of the state depend on each axis."""
        used = set(walk(self.in_frame(functions)))
        return np.array([z in used for z in self.z])

    def first_box(self, functions: Sequence[Node], centre: Array) -> tuple[Array, Array]:
        """Return the corners of a box in which these functions take all their values on the set.

        Along an axis in which all of them are periodic, any one turn is enough. The turn about the
        hint `centre` is taken, unless NaN or rounding would leave it short of a whole period.
        """
        functions, lower, upper = self.in_frame(functions), self.lower.copy(), self.upper.copy()
        for i, z in enumerate(self.z):
            length = period(functions, z) or np.inf
            if (turn := _TURN_MARGIN * length) < upper[i] - lower[i]:
                start = np.clip(centre[i] - turn / 2, lower[i], upper[i] - turn)
                if (end := start + turn) - start > (length + turn) / 2:
                    lower[i], upper[i] = start, end
        return lower, upper

    def _coordinates(self) -> list[Node]:
        """Return each of the domain's coordinates as a function of `z`."""
        rows = [[parameter(entry) if entry else ZERO for entry in row] for row in self.axes]
        unchanged = (self.axes == np.eye(len(self.z))).all(axis=1) & (self.origin == 0)
        return [
            z if same else parameter(start) + dot(row, self.z)
            for z, same, start, row in zip(self.z, unchanged, self.origin, rows)
        ]


def _degree(root: Node) -> float:
    """Return a graph's degree as a polynomial, or inf if it is not one."""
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
    """Return the centre and axes that take the unit ball to the set `function >= 0`.

    That set is an ellipsoid if `function = peak - (x - centre)' H (x - centre) / 2`, with `H`
    positive definite. None comes back otherwise, and also if `H`, the peak or the centre is so
    ill-conditioned that rounding could move the boundary by 0.001 of the radius.
    """
    if _degree(function) != 2:
        return None
    slopes, centre = gradient(function, x), np.zeros(len(x))
    second = [entry for slope in slopes for entry in gradient(slope, x)]
    hessian = -evaluate(second, x, centre).reshape(len(x), len(x))
    # It is scaled to a unit diagonal, so that its conditioning does not depend on the units.
    unit = 1 / np.sqrt(np.diag(hessian))
    hessian = (hessian + hessian.T) / 2 * unit * unit[:, None]
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).min() < 1e-9:
        return None
    for _ in range(3):  # One Newton step finds the centre, and two more remove its rounding.
        centre = centre + unit * np.linalg.solve(hessian, unit * evaluate(slopes, x, centre))
    peak, error = evaluate([function, *rounding([function])], x, centre)
    if not (peak > 1e6 * error and (np.abs(centre) < 1e9 * unit * np.sqrt(peak)).all()):
        return None
    inverse_root = np.triu(np.linalg.inv(np.linalg.cholesky(hessian).T))
    return centre, unit[:, None] * inverse_root * np.sqrt(2 * peak)
