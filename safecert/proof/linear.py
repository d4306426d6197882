"""Carry a tube's set through a linear field with bounded errors. An ellipsoid gathers them."""

from collections.abc import Sequence

from safecert.enclosures.affine import SLACK, TINY, Domain, Form, dot
from safecert.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    total,
)

Matrix = list[list[Node]]

_ROUNDING_ROOM = 2.0**-30  # on the ellipsoid's diagonal


def _upper_triangle(n: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(n) for j in range(i, n)]


def symmetric(upper: Sequence[Node], n: int) -> Matrix:
    entries = dict(zip(_upper_triangle(n), upper))
    return [[entries[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]


def _times(matrix: Matrix, vector: Sequence[Node]) -> list[Node]:
    return [dot(row, vector) for row in matrix]


def _sizes(matrix: Matrix) -> Matrix:
    return [[abs(entry) for entry in row] for row in matrix]


def grown(
    shape: Matrix, extent: Sequence[Node], box: Sequence[Node], radii: Sequence[Node]
) -> list[Node]:
    """An ellipsoid that holds the sum of an ellipsoid and a box.

    Dividing the parts' matrices by any weights that sum to 1 gives one; these weights make it the
    least, as measured against `radii`. `extent` bounds the terms that each row was summed from.
    """
    n = len(box)
    parts = [side / radius + 1e-20 for side, radius in zip(box, radii)]
    old = apply("sqrt", total(shape[i][i] / (radii[i] * radii[i]) for i in range(n)) + 1e-40)
    whole = total([old, *parts])
    factor = whole / old
    upper = []
    for i, j in _upper_triangle(n):
        entry = shape[i][j] * factor
        if i == j:
            fresh = box[i] * box[i] * (whole / parts[i]) * (1 + _ROUNDING_ROOM)
            entry = entry + fresh + _ROUNDING_ROOM * factor * extent[i] * extent[i] + 1e-200
        upper.append(entry)
    return upper


def advance(
    present: list[Node], field: list[Form], middle: list[Node], domain: Domain, h: Node
) -> tuple[list[Node], Matrix, list[Node], list[Node]]:
    """The centre, generators and ellipsoid after a step `h` from the centre `present`, and the
    error that the step added. With `y = x - middle`, and `y'` in `b ± range`:

    y(h) = y + (h + h^2 A / 2)(b + A y) + h^3 A^2 y' / 6 + (h + h^2 |A| / 2)(±e)
    """
    A = [list(f.slopes) for f in field]
    b, e = [f.centre for f in field], [f.error for f in field]
    n, second, third = len(b), h * h * 0.5, h * h * h / 6
    A2 = [[dot(row, column) for column in zip(*A)] for row in A]
    flow = [
        [(ONE if i == j else ZERO) + dot([h, second], [A[i][j], A2[i][j]]) for j in range(n)]
        for i in range(n)
    ]
    start = [c - m for c, m in zip(present, middle)]
    terms = zip(middle, _times(flow, start), b, _times(A, b), _times(A2, b))
    centre = [
        m + (moved + h * one + second * two + third * three) for m, moved, one, two, three in terms
    ]

    ranges = [domain.reach(f.slopes) + f.error for f in field]
    sizes = [f.size for f in field]  # each bounds |b| + |A| radii + e
    once = _times(_sizes(A), sizes)
    gross = zip(middle, domain.radii, sizes, once, _times(_sizes(A), once))
    rounding = [
        n * SLACK * (abs(m) + radius + h * s0 + second * s1 + third * s2) + TINY
        for m, radius, s0, s1, s2 in gross
    ]
    parts = zip(e, _times(_sizes(A), e), _times(_sizes(A2), ranges), rounding)
    errors = [h * own + second * passed + third * tail + r for own, passed, tail, r in parts]

    half = [_times(flow, column) for column in domain.shape]
    shape = [[dot(flow[i], [row[j] for row in half]) for j in range(n)] for i in range(n)]
    extent = _times(_sizes(flow), [apply("sqrt", domain.shape[i][i]) for i in range(n)])
    upper = grown(shape, extent, errors, [radius + 1e-100 for radius in domain.radii])
    return centre, [_times(flow, g) for g in domain.generators[:-1]], upper, errors
