"""From one state to its place on a chart, in microseconds. A filter has no more time than that."""

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    derivative,
    if_less,
    maximum,
    or_else,
    parameter,
    variables,
)
from safecert.core.model.box import Box
from safecert.core.model.chart import Chart
from safecert.core.model.grid import Grid
from safecert.core.sets.affine import dot
from safecert.support.arrays import Array

_KNOWN = 256
_FURTHER = slice(1, 128, 4)
_ITERATIONS = 24


class Locator:
    """`enough` is the distance that counts as on the chart, as `nearest_on_chart` measures it."""

    def __init__(self, grid: Grid, enough: float) -> None:
        box, size = Box.of(grid), Chart(grid).size
        points = box.sample(_KNOWN, seed=0)
        known = grid.states(points) / size
        defined = np.isfinite(known).all(axis=1)
        self._points, known = points[defined], known[defined]
        # The nearest known state has the largest `k @ x - k @ k / 2`.
        self._known, self._offsets = np.asfortranarray(known / size), (known**2).sum(axis=1) / 2

        z, x, (done,) = grid.coordinates, variables("the state", len(size)), variables("done", 1)
        misses = [(v - own) * parameter(1 / s) for v, own, s in zip(x, grid.state, size)]
        near = if_less(or_else(maximum(map(abs, misses)), 1), enough, 1, 0)
        columns = [[-rate for rate in derivative(misses, {axis: ONE})] for axis in z]
        moved = [if_less(0, near, v, v + d) for v, d in zip(z, _least_squares(columns, misses))]
        self._scan = Scan(
            Stage([*x, *z], [ZERO, *x, *z]),
            Stage([done, *x, *z], [near, *x, *moved], repeats=_ITERATIONS, until=True),
            Stage([done, *x, *z], outputs=[done, *z]),
            single=True,
            narrow=True,
        )

    def __call__(self, state: Array, near: Array | None = None) -> Array | None:
        """Its coordinates; None if it is off the chart. A point `near` them saves time."""
        if near is not None and (found := self._from(near, state)) is not None:
            return found
        nearness = self._known.dot(state) - self._offsets
        if (found := self._from(self._points[nearness.argmax()], state)) is not None:
            return found
        # Near a pole of the chart, the nearest start may lead nowhere.
        starts = self._points[np.argsort(-nearness)[_FURTHER]]
        tried = self._scan(np.c_[np.tile(state, (len(starts), 1)), starts])
        return tried[tried[:, 0] == 1, 1:][0] if (tried[:, 0] == 1).any() else None

    def _from(self, start: Array, state: Array) -> Array | None:
        found = self._scan(np.array([state.tolist() + start.tolist()]))
        return found[0, 1:] if found.item(0) == 1 else None


def _least_squares(columns: list[list[Node]], wanted: list[Node]) -> list[Node]:
    """By elimination on the normal equations, damped a little for the chart's poles."""
    rows = [[dot(a, b) for b in (*columns, wanted)] for a in columns]
    for i, row in enumerate(rows):
        row[i] = row[i] * (1 + 1e-9) + 1e-30
    for i in range(len(rows)):
        inverse = 1 / rows[i][i]
        pivot = [entry * inverse for entry in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows]
