"""The guard's search for a state's coordinates on a chart, by the Gauss-Newton method."""

from collections.abc import Iterator, Sequence

import numpy as np

from safecert.core.graph import ONE, Node, derivative
from safecert.core.model.box import Box
from safecert.core.model.chart import Chart
from safecert.core.model.grid import Grid
from safecert.core.sets.affine import dot
from safecert.support.arrays import Array

_KNOWN = 256
_FURTHER = slice(1, 128, 4)


class GaussNewton:
    """The default `ChartSearch`. It starts from the nearest of some known points."""

    def __init__(self, grid: Grid) -> None:
        self._coordinates, size = grid.coordinates, Chart(grid).size
        points = Box.of(grid).sample(_KNOWN, seed=0)
        known = grid.states(points) / size
        defined = np.isfinite(known).all(axis=1)
        self._points, known = points[defined], known[defined]
        # The known state `k` that is nearest to `x` has the largest `k @ x - k @ k / 2`.
        self._known, self._offsets = np.asfortranarray(known / size), (known**2).sum(axis=1) / 2

    def starts(self, state: Array) -> Iterator[Array]:
        nearness = self._known.dot(state) - self._offsets
        yield self._points[nearness.argmax(), None]
        # Near a pole of the chart, the nearest start may lead nowhere.
        if len(further := self._points[np.argsort(-nearness)[_FURTHER]]):
            yield further

    def step(self, misses: Sequence[Node]) -> list[Node]:
        """Solve the normal equations by elimination, damped a little for the chart's poles."""
        columns = [[-rate for rate in derivative(misses, {z: ONE})] for z in self._coordinates]
        rows = [[dot(a, b) for b in (*columns, misses)] for a in columns]
        for i, row in enumerate(rows):
            row[i] = row[i] * (1 + 1e-9) + 1e-30
        for i in range(len(rows)):
            inverse = 1 / rows[i][i]
            pivot = [entry * inverse for entry in rows[i]]
            rows = [[a - row[i] * b for a, b in zip(row, pivot)] for row in rows]
            rows[i] = pivot
        return [row[-1] for row in rows]
