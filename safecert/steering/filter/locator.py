"""Finds an estimate's coordinates on a chart for the guard, by the Gauss-Newton method."""

from collections.abc import Iterator, Sequence

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    derivative,
    if_less,
    maximum,
    minimum,
    parameter,
    variables,
)
from safecert.core.guard.assurance import Assurance
from safecert.core.model.box import Box
from safecert.core.model.chart import Chart
from safecert.core.sets.affine import dot
from safecert.steering.search.chart import AIM, units_for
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
        size = units_for(size, assurance.state_error)
        misses = [(v - charted) * parameter(1 / s) for v, charted, s in zip(x, grid.state, size)]
        # Only the part of a miss that the state error cannot account for has to go.
        reach = list(map(parameter, AIM * np.array(assurance.state_error or 0.0) / size))
        excess = [miss - maximum([minimum([miss, r]), -r]) for miss, r in zip(misses, reach)]
        near, nearly = (assurance.near_chart(x, was_covered) for was_covered in (ZERO, ONE))
        changes = _step(misses, excess if assurance.state_error else misses, z)
        moved = [if_less(0, near, v, v + change) for v, change in zip(z, changes)]
        self._scan = Scan(
            Stage([*x, *z], [ZERO, *x, *z]),
            Stage([done, *x, *z], [near, *x, *moved], repeats=_ITERATIONS, until=True),
            Stage([done, *x, *z], outputs=[maximum([done, nearly]), *z]),
            single=True,
            narrow=True,
        )

    def __call__(self, state: Array, last: Array) -> Array:
        """Return coordinates that the guard may accept, or NaN if none are found."""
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


def _step(
    misses: Sequence[Node], wanted: Sequence[Node], coordinates: Sequence[Node]
) -> list[Node]:
    """Return the change of the coordinates that best lowers the `misses` by the `wanted` amounts.

    The normal equations are solved by elimination, and damped a little for the chart's poles.
    """
    columns = [[-rate for rate in derivative(misses, {z: ONE})] for z in coordinates]
    rows = [[dot(a, b) for b in (*columns, wanted)] for a in columns]
    for i, row in enumerate(rows):
        row[i] = row[i] * (1 + 1e-9) + 1e-30
    for i in range(len(rows)):
        inverse = 1 / rows[i][i]
        pivot = [entry * inverse for entry in rows[i]]
        rows = [[a - row[i] * b for a, b in zip(row, pivot)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows]
