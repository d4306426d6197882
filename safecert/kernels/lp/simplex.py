"""The compatibility problem: maximise over `u` in `U` the least of `b[i] + a[:, i] @ u`.

It has few unknowns and many rows, which suits the dual simplex method: keep a vertex of `m + 1`
constraints whose value bounds the optimum from above, and exchange in the most violated one.
A ball enters as tangent planes, made as they are needed.

The margin returned is never the solver's own objective. It is the least row, evaluated afresh at
a witness that lies in `U`, so an error in the search can only make it too small.
"""

from typing import NamedTuple

import numpy as np

from safecert.kernels.compiler.routines import helper
from safecert.kernels.lp.ball import FACE, best_on_ball, dot, tangent_plane
from safecert.kernels.lp.region import Region, face_gauge, move_inside
from safecert.support.arrays import Array


@helper
def _price(a: Array, b: Array, count: int, u: Array, values: Array) -> None:
    for i in range(count):
        values[i] = b[i]
    for k in range(len(u)):
        weight = u[k]
        for i in range(count):
            values[i] += a[k, i] * weight


@helper
def _least(values: Array, count: int) -> int:
    best, least = 0, values[0]
    for i in range(1, count):
        if values[i] < least:
            best, least = i, values[i]
    return best


@helper
def _invert(basis: Array, work: Array) -> bool:
    """Gauss-Jordan with partial pivoting. The inverse of `basis[:, :d]` lands in `work[:, d:]`."""
    d = len(basis)
    for i in range(d):
        for j in range(d):
            work[i, j], work[i, d + j] = basis[i, j], 1.0 if i == j else 0.0
    for column in range(d):
        pivot = column
        for i in range(column + 1, d):
            if abs(work[i, column]) > abs(work[pivot, column]):
                pivot = i
        if not abs(work[pivot, column]) > 0:
            return False
        scale = 1 / work[pivot, column]
        for j in range(2 * d):
            entry = work[pivot, j]
            work[pivot, j] = work[column, j]
            work[column, j] = entry * scale
        for i in range(d):
            factor = work[i, column]
            if i != column and factor != 0:
                for j in range(2 * d):
                    work[i, j] -= factor * work[column, j]
    return True


@helper
def _vertex(basis: Array, work: Array, z: Array, residual: Array) -> None:
    """Solve for the basis's vertex, and refine it once."""
    d = len(basis)
    for i in range(d):
        z[i] = 0.0
    for _ in range(2):
        for i in range(d):
            residual[i] = basis[i, d]
            for j in range(d):
                residual[i] -= basis[i, j] * z[j]
        for i in range(d):
            for j in range(d):
                z[i] += work[i, d + j] * residual[j]


@helper
def _leaving(work: Array, entering: Array, shares: Array, turn: int) -> int:
    """Harris's ratio test: of the constraints that may leave, the one with the firmest pivot."""
    d = len(work)
    limit = np.inf
    for i in range(d):
        share, size = 0.0, 0.0
        for k in range(d):
            share += work[k, d + i] * entering[k]
            size += abs(work[k, d + i] * entering[k])
        shares[i] = share if share > 1e-13 * size else 0.0
        if shares[i] > 0:
            limit = min(limit, (max(work[d - 1, d + i], 0.0) + 1e-14) / share)
    best, firmest = -1, 0.0
    for i in range(d):
        # The weight varies from turn to turn, which breaks cycles among degenerate vertices.
        firmness = shares[i] * (1 + (turn * turn * 7 + i * turn * 3) % 11 / 4)
        if firmness > firmest and work[d - 1, d + i] <= limit * shares[i] * (1 + 1e-13):
            best, firmest = i, firmness
    return best


@helper
def _normalise(constraint: Array) -> None:
    size = 0.0
    for k in range(len(constraint) - 1):
        size = max(size, abs(constraint[k]))
    for k in range(len(constraint)):
        constraint[k] /= size


@helper
def _set_row(region: Region, a: Array, b: Array, row: int, unit: float, into: Array) -> None:
    """The constraint `t <= b + a @ u` in the unknowns `(v, t / unit)`."""
    m = len(region.half)
    into[m], into[m + 1] = unit, b[row]
    for k in range(m):
        into[k] = -a[k, row] * region.half[k]
        into[m + 1] += a[k, row] * region.middle[k]
    _normalise(into)


@helper
def _violated_face(region: Region, z: Array, u: Array, tolerance: float, into: Array) -> bool:
    m = len(u)
    for k in range(m + 2):
        into[k] = 0.0
    side, face, worst = -1, -1, 1 + tolerance
    for k in range(m):
        if abs(z[k]) > worst:
            side, worst = k, abs(z[k])
    for i in range(len(region.faces)):
        gauge = face_gauge(region, i, u)
        if gauge > worst:
            face, worst = i, gauge
    if face >= 0:
        for k in range(m):
            into[k] = region.faces[face, k] * region.half[k]
        into[m + 1] = 1 - face_gauge(region, face, region.middle)
        _normalise(into)
    elif side >= 0:
        into[side], into[m + 1] = np.sign(z[side]), 1.0
    return face >= 0 or side >= 0


@helper
def _margin_at(region: Region, a: Array, b: Array, count: int, u: Array, values: Array) -> float:
    move_inside(region, u)
    _price(a, b, count, u, values)
    row = _least(values, count)
    size = abs(b[row])
    for k in range(len(u)):
        size += abs(a[k, row] * u[k])
    # A value that rounding alone could have made positive does not count as positive.
    return 0.0 if 0 < values[row] <= 1e-15 * size else float(values[row])


class Workspace(NamedTuple):
    lines: Array  # three arrays as long as the rows
    basis: Array  # m + 1 constraints: a normal in (v, t / unit), then a bound
    work: Array
    span: Array
    small: Array


def workspace(inputs: int, rows: int) -> Workspace:
    d = inputs + 1
    shapes = (3, rows), (d, d + 1), (d, 2 * d), (d + 1, d), (5, d + 1)
    return Workspace(*(np.zeros(shape) for shape in shapes))


@helper
def _start(region: Region, a: Array, b: Array, count: int, space: Workspace, tags: Array) -> float:
    """Begin at the corner that is best for the row with the lowest ceiling. Returns t's unit."""
    m, ceilings, sizes, basis = len(region.half), space.lines[0], space.lines[1], space.basis
    _price(a, b, count, region.middle, ceilings)
    for i in range(count):
        sizes[i] = abs(b[i])
    for k in range(m):
        half, far = region.half[k], region.half[k] + abs(region.middle[k])
        for i in range(count):
            ceilings[i] += abs(a[k, i]) * half
            sizes[i] += abs(a[k, i]) * far
    first = _least(ceilings, count)
    for k in range(m):
        for j in range(m + 1):
            basis[k, j] = 0.0
        basis[k, k], basis[k, m + 1], tags[k] = -1.0 if a[k, first] < 0 else 1.0, 1.0, FACE
    tags[m] = first
    return float(sizes[first]) if sizes[first] > 0 else 1.0


@helper
def maximin(
    region: Region,
    a: Array,
    b: Array,
    count: int,
    space: Workspace,
    witness: Array,
    tags: Array,
    weights: Array,
) -> float:
    """The margin, or NaN if the search fails. Fills in the witness and the dual solution:
    up to `m + 1` rows in `tags` (the others are -1), with `weights` that sum to 1.
    """
    m = len(witness)
    values, sizes, tight = space.lines[0], space.lines[1], space.lines[2]
    basis, work = space.basis, space.work
    z, entering, spare = space.small[0], space.small[1], space.small[2]
    u, candidate = space.small[3, :m], space.small[4, :m]
    unit = _start(region, a, b, count, space, tags)
    # Each row keeps a little slack, or a very steep one would be negative at the rounded witness.
    for i in range(count):
        tight[i] = b[i] - 2e-14 * sizes[i]
    _set_row(region, a, tight, tags[m], unit, basis[m])
    best, patience = -np.inf, 30 * m + 30
    for turn in range(5 * patience):
        tolerance = 1e-14 * 10.0 ** (turn // patience)
        if not _invert(basis, work):
            break
        _vertex(basis, work, z, spare)
        bound = z[m] * unit
        for k in range(m):
            u[k] = region.middle[k] + region.half[k] * z[k]
        tag, done = FACE, False
        if not _violated_face(region, z, u, tolerance, entering):
            _price(a, tight, count, u, values)
            for i in range(count):
                values[i] += tolerance * sizes[i]
            tag = _least(values, count)
            if values[tag] < bound - tolerance * abs(bound):
                _set_row(region, a, tight, tag, unit, entering)
            elif region.radius < np.inf and dot(z, z, m) > 1 + tolerance:
                best_on_ball(basis, tags, work, space.span, candidate)
                tangent_plane(candidate, z, entering)
                for k in range(m):
                    u[k] = region.radius * candidate[k]
                margin = _margin_at(region, a, b, count, u, values)
                if margin > best:
                    best = margin
                    for k in range(m):
                        witness[k] = u[k]
                tag, done = FACE, bound - best <= 100 * tolerance * (abs(bound) + unit)
            else:
                for k in range(m):
                    if abs(z[k]) > 1 - 1e-15:  # exactly on the bound, not an ulp from it
                        u[k] = region.upper[k] if z[k] > 0 else region.lower[k]
                    witness[k] = u[k]
                best, done = _margin_at(region, a, b, count, witness, values), True
        if done:
            for i in range(m + 1):
                weights[i] = work[m, m + 1 + i] * basis[i, m]
                if tags[i] == FACE or not weights[i] > 0:
                    tags[i], weights[i] = FACE, 0.0
            return best
        leaving = _leaving(work, entering, spare, turn)
        if leaving < 0:
            break
        tags[leaving] = tag
        for j in range(m + 2):
            basis[leaving, j] = entering[j]
    return np.nan
