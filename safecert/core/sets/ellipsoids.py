"""Ellipsoids centred on 0, as graphs: their images under linear maps, and their sums.

An ellipsoid is given by its *shape* matrix `Q`, which is symmetric and positive semidefinite. The
greatest value of `a' y` over it is `sqrt(a' Q a)`. See Kurzhanski and Valyi, "Ellipsoidal Calculus
for Estimation and Control" (1997).
"""

from collections.abc import Sequence

from safecert.core.graph import ZERO, Node, apply, total
from safecert.core.sets.affine import dot

Matrix = list[list[Node]]

# The relative amount that is added to a diagonal, to cover the rounding of the whole matrix.
_INFLATION = 2.0**-30


def _upper_triangle(n: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(n) for j in range(i, n)]


def upper(shape: Matrix) -> list[Node]:
    """Return the upper triangle of a symmetric matrix, row by row."""
    return [shape[i][j] for i, j in _upper_triangle(len(shape))]


def symmetric(triangle: Sequence[Node], n: int) -> Matrix:
    """Return the symmetric `n` by `n` matrix with this upper triangle."""
    entries = dict(zip(_upper_triangle(n), triangle))
    return [[entries[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]


def times(matrix: Matrix, vector: Sequence[Node]) -> list[Node]:
    return [dot(row, vector) for row in matrix]


def magnitudes(matrix: Matrix) -> Matrix:
    """Return the absolute value of each entry."""
    return [[ZERO if entry is ZERO else abs(entry) for entry in row] for row in matrix]


def mapped(matrix: Matrix, shape: Matrix) -> Matrix:
    """Return the shape `M Q M'` of an ellipsoid's image under `M`, inflated for rounding.

    Let `e = |M| sqrt(diag(Q))`. Since `|Q[k, l]| <= sqrt(Q[k, k] Q[l, l])`, rounding moves entry
    `(i, j)` by at most a small multiple of `2**-53 e[i] e[j]`. Adding `_INFLATION * e[i]**2` to the
    diagonal outweighs that in every direction.
    """
    half = [times(matrix, column) for column in shape]
    extent = times(magnitudes(matrix), [apply("sqrt", row[i]) for i, row in enumerate(shape)])
    triangle = [
        dot(matrix[i], [row[j] for row in half])
        + (_INFLATION * extent[i] * extent[i] + 1e-200 if i == j else ZERO)
        for i, j in _upper_triangle(len(matrix))
    ]
    return symmetric(triangle, len(matrix))


def outer_sum(
    shape: Matrix, box: Sequence[Node], radii: Sequence[Node], more: Sequence[Matrix] = ()
) -> Matrix:
    """Return the shape of an ellipsoid that holds the Minkowski sum of several sets.

    They are the ellipsoid `shape`, a box with the half-widths `box`, and the image of a unit ball
    under each matrix in `more`, which is a list of columns. Only `shape` may have more axes than
    `radii`.

    Each side of the box and each image is a flat ellipsoid with some shape `Q[k]`. For any positive
    weights `w[k]` that sum to 1, the Cauchy-Schwarz inequality gives

        sum(sqrt(a' Q[k] a)) <= sqrt(a' sum(Q[k] / w[k]) a)

    so the shape `sum(Q[k] / w[k])` holds the sum. Weights in proportion to `sqrt(trace(Q[k]))` give
    it the least trace. Traces are measured in units of the positive `radii`, which therefore affect
    only how tight the result is.
    """
    n, inverses = len(radii), [1 / radius for radius in radii]

    def length(columns: Matrix) -> Node:
        """Return the root of the trace of this part's matrix, in units of the radii."""
        scaled = [e * s for column in columns for e, s in zip(column, inverses) if e is not ZERO]
        return apply("sqrt", dot(scaled, scaled)) + 1e-20

    # Each part's weight is its length divided by `whole`. The tiny terms keep all weights positive.
    parts = [side * inverse + 1e-20 for side, inverse in zip(box, inverses)]
    lengths = list(map(length, more))
    old = apply("sqrt", total(shape[i][i] * (inverses[i] * inverses[i]) for i in range(n)) + 1e-40)
    whole = total([old, *parts, *lengths])
    factor, factors = whole / old, [whole / part for part in lengths]
    triangle = []
    for i, j in _upper_triangle(len(shape)):
        added = ZERO
        if j < n:
            products = [dot([c[i] for c in cs], [c[j] for c in cs]) for cs in more]
            added = dot(factors, products)
        if i == j < n:
            added = (added + box[i] * box[i] * (whole / parts[i])) * (1 + _INFLATION) + 1e-200
        triangle.append(dot([shape[i][j]], [factor]) + added)
    return symmetric(triangle, len(shape))
