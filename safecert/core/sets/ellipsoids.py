"""Ellipsoids as graphs. One with the matrix `Q` reaches `sqrt(a' Q a)` along `a`."""

from collections.abc import Sequence

from safecert.core.graph import ZERO, Node, apply, total
from safecert.core.sets.affine import dot

Matrix = list[list[Node]]

_ROUNDING_ROOM = 2.0**-30  # on the diagonal


def _upper_triangle(n: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(n) for j in range(i, n)]


def upper(shape: Matrix) -> list[Node]:
    return [shape[i][j] for i, j in _upper_triangle(len(shape))]


def symmetric(triangle: Sequence[Node], n: int) -> Matrix:
    entries = dict(zip(_upper_triangle(n), triangle))
    return [[entries[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]


def times(matrix: Matrix, vector: Sequence[Node]) -> list[Node]:
    return [dot(row, vector) for row in matrix]


def sizes(matrix: Matrix) -> Matrix:
    return [[ZERO if entry is ZERO else abs(entry) for entry in row] for row in matrix]


def mapped(matrix: Matrix, shape: Matrix) -> Matrix:
    """The image under a linear map, with room for the rounding."""
    half = [times(matrix, column) for column in shape]
    extent = times(sizes(matrix), [apply("sqrt", row[i]) for i, row in enumerate(shape)])
    triangle = [
        dot(matrix[i], [row[j] for row in half])
        + (_ROUNDING_ROOM * extent[i] * extent[i] + 1e-200 if i == j else ZERO)
        for i, j in _upper_triangle(len(matrix))
    ]
    return symmetric(triangle, len(matrix))


def grown(
    shape: Matrix, box: Sequence[Node], radii: Sequence[Node], more: Sequence[Matrix] = ()
) -> Matrix:
    """An ellipsoid that holds the sum of an ellipsoid, a box, and `more`: for each of those, the
    image of a unit ball under its columns. Only `shape` may have more axes than `radii`.

    Dividing the parts' matrices by any weights that sum to 1 gives one; these weights make it the
    least, as measured against `radii`.
    """
    n, inverses = len(radii), [1 / radius for radius in radii]

    def length(columns: Matrix) -> Node:
        scaled = [e * s for column in columns for e, s in zip(column, inverses) if e is not ZERO]
        return apply("sqrt", dot(scaled, scaled)) + 1e-20

    parts = [side * inverse + 1e-20 for side, inverse in zip(box, inverses)]
    lengths = list(map(length, more))
    old = apply("sqrt", total(shape[i][i] * (inverses[i] * inverses[i]) for i in range(n)) + 1e-40)
    whole = total([old, *parts, *lengths])
    factor, factors = whole / old, [whole / own for own in lengths]
    triangle = []
    for i, j in _upper_triangle(len(shape)):
        fresh = ZERO
        if j < n:
            products = [dot([c[i] for c in cs], [c[j] for c in cs]) for cs in more]
            fresh = dot(factors, products)
        if i == j < n:
            fresh = (fresh + box[i] * box[i] * (whole / parts[i])) * (1 + _ROUNDING_ROOM) + 1e-200
        triangle.append(dot([shape[i][j]], [factor]) + fresh)
    return symmetric(triangle, len(shape))
