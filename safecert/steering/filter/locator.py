"""Finds an estimate's coordinates on a chart for the guard, by the Gauss-Newton method."""

from collections.abc import Iterator, Sequence

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ONE, ZERO, Node, derivative, if_less, parameter, variables
from safecert.core.guard.assurance import Assurance
from safecert.core.model.box import Box
from safecert.core.model.chart import Chart
from safecert.core.sets.affine import dot
from safecert.support.arrays import Array

_KNOWN = 256
_FURTHER = slice(1, 128, 4)
_ITERATIONS = 24


class Locator:
    """Call it with an estimate and the coordinates of the last one. It takes a few microseconds."""

    def __init__(self, assurance: Assurance) -> None:
        grid = assurance.domain.grid
        size, points = Chart(grid).size, Box.of(grid).sample(_KNOWN, seed=0)
        known = grid.states(points) / size
        defined = np.isfinite(known).all(axis=1)
        self._points, known = points[defined], known[defined]
        # The known state `k` that is nearest to `x` has the largest `k @ x - k @ k / 2`.
        self._known, self._offsets = np.asfortranarray(known / size), (known**2).sum(axis=1) / 2

        z, x, (done,) = grid.coordinates, variables("the state", len(size)), variables("done", 1)
        misses = [(v - charted) * parameter(1 / s) for v, charted, s in zip(x, grid.state, size)]
        near = assurance.near_chart(x)
        moved = [if_less(0, near, v, v + change) for v, change in zip(z, _step(misses, z))]
        self._scan = Scan(
            Stage([*x, *z], [ZERO, *x, *z]),
            Stage([done, *x, *z], [near, *x, *moved], repeats=_ITERATIONS, until=True),
            Stage([done, *x, *z], outputs=[done, *z]),
            single=True,
            narrow=True,
        )

    def __call__(self, state: Array, last: Array) -> Array:
        """Return coordinates that the guard will accept, or NaN if none are found."""
        entries = state.tolist()
        for starts in self._starts(state, last):
            for row in self._scan(np.array([entries + start for start in starts.tolist()])):
                if row[0] == 1:
                    return np.asarray(row[1:])
        return np.full(len(last), np.nan)

    def _starts(self, state: Array, last: Array) -> Iterator[Array]:
        """Yield batches of coordinates to start from, the likeliest first."""
        yield last[None]
        with np.errstate(all="ignore"):
            nearness = self._known.dot(state) - self._offsets
        yield self._points[nearness.argmax(), None]
        # Near a pole of the chart, the nearest start may lead nowhere.
        if len(further := self._points[np.argsort(-nearness)[_FURTHER]]):
            yield further


def _step(misses: Sequence[Node], coordinates: Sequence[Node]) -> list[Node]:
    """Solve the normal equations by elimination, damped a little for the chart's poles."""
    columns = [[-rate for rate in derivative(misses, {z: ONE})] for z in coordinates]
    rows = [[dot(a, b) for b in (*columns, misses)] for a in columns]
    for i, row in enumerate(rows):
        row[i] = row[i] * (1 + 1e-9) + 1e-30
    for i in range(len(rows)):
        inverse = 1 / rows[i][i]
        pivot = [entry * inverse for entry in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows]
