"""Finds an estimate's coordinates on a chart for the guard, by the Gauss-Newton method."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np

from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Call,
    Function,
    If,
    Index,
    NamedScan,
    assign,
    for_each,
    scalars,
)
from safecert.core.compiler.scan import Stage
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    derivative,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    parameter,
    total,
    variables,
)
from safecert.core.guard.assurance import Assurance
from safecert.core.model.box import Box
from safecert.core.model.chart import Chart
from safecert.core.sets.affine import dot
from safecert.steering.search.chart import AIM, units_for

_GROUPS, _IN_GROUP = 32, 8  # So many points of the chart are known, to start from.
_ITERATIONS = 24


def locate(assurance: Assurance, estimate: Sequence[Node], point: Sequence[Node]) -> Body:
    """Return statements that move the last estimate's `point` to this one's, or else make it NaN.

    If the last point leads nowhere, the search starts from the nearest known one. Near a pole of
    the chart that may fail too, so it goes on to the nearest in each of several groups.
    """
    if not point:
        return []
    grid, count = assurance.domain.grid, _GROUPS * _IN_GROUP
    size, points = Chart(grid).size, Box.of(grid).sample(count, seed=0)
    states = grid.states(points) / size
    # The known state `k` that is nearest to `x` has the largest `k @ x - k @ k / 2`.
    known = Buffer.constant("chart samples", np.c_[states / size, (states**2).sum(1) / 2, points])
    found, nearest = scalars("located", "nearness")
    descend = Function(
        "descend",
        "Move the point on the chart toward the estimate.",
        [Call(_descent(assurance), [*estimate, *point], [found, *point])],
    )

    def from_nearest(first: Index, count: int) -> Body:
        def compare(i: Index) -> Body:
            row, n = known.row(first + i), len(estimate)
            nearness = dot(row[:n], estimate) - row[n]
            return [If(nearness - nearest, [assign([nearest, *point], [nearness, *row[n + 1 :]])])]

        return [
            If(1 - found, [Assign({nearest: literal(-inf)}), *for_each(count, compare), descend])
        ]

    search = [
        If(if_less(total(map(abs, point)), inf, 1, 0), [descend]),
        *from_nearest(Index(0), count),
        If(1 - found, for_each(_GROUPS, lambda group: from_nearest(group * _IN_GROUP, _IN_GROUP))),
        If(1 - found, [Assign(dict.fromkeys(point, literal(nan)))]),
    ]
    return [Function("locate", "Find the estimate's coordinates on the chart.", search)]


def _descent(assurance: Assurance) -> NamedScan:
    """Return the scan from a state and a point to 1 or 0, and a point that the guard may accept."""
    grid = assurance.domain.grid
    size = units_for(Chart(grid).size, assurance.state_error)
    z, x, (done,) = grid.coordinates, variables("the state", len(size)), variables("done", 1)
    misses = [(v - charted) * parameter(1 / s) for v, charted, s in zip(x, grid.state, size)]
    # Only the part of a miss that the state error cannot account for has to go.
    reach = list(map(parameter, AIM * np.array(assurance.state_error or 0.0) / size))
    excess = [miss - maximum([minimum([miss, r]), -r]) for miss, r in zip(misses, reach)]
    near, nearly = (assurance.near_chart(x, was_covered) for was_covered in (ZERO, ONE))
    changes = _step(misses, excess if assurance.state_error else misses, z)
    moved = [if_less(0, near, v, v + change) for v, change in zip(z, changes)]
    return NamedScan(
        "chart",
        "A part of the Gauss-Newton search for a state's coordinates on the chart.",
        start=Stage([*x, *z], [ZERO, *x, *z]),
        step=Stage([done, *x, *z], [near, *x, *moved]).until_ended(_ITERATIONS),
        end=Stage([done, *x, *z], outputs=[or_else(maximum([done, nearly]), 0), *z]),
    )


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
