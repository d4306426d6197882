"""Maximise over `u` in `U` the least of `b[i] + a[:, i] @ u`.

The problem has few unknowns and many rows, which suits the dual simplex method (Lemke). It keeps a
vertex of `m + 1` constraints whose value bounds the optimum from above, and exchanges in the most
violated one. A ball enters as tangent planes, which are made as they are needed (Kelley's cutting
planes). This only looks for the witness. The core evaluates the margin there.
"""

from typing import NamedTuple

import numpy as np

from safecert.core.barrier.columns import LF, LG
from safecert.core.barrier.lp.margins import MarginSolver, RowTable, Solution
from safecert.core.barrier.lp.region import Region, face_gauge
from safecert.core.barrier.lp.witness import least, margin_at, price
from safecert.core.compiler.routines import helper
from safecert.steering.simplex.ball import best_on_ball, dot, tangent_plane
from safecert.steering.simplex.basis import (
    FACE,
    Basis,
    empty_basis,
    invert,
    leaving,
    normalise,
    vertex,
    weight,
)
from safecert.support.arrays import Array

# This share of a row's size is taken off, or a steep row could be negative at the rounded witness.
_SLACK = 2e-14
_TOLERANCE, _LOOSENINGS = 1e-14, 5  # The tolerance grows tenfold whenever patience runs out.
_BALL_GAP = 100  # On a ball, the best margin may be so many tolerances below the bound.
_ON_BOUND = 1 - 1e-15


class Workspace(NamedTuple):
    """The arrays that one search works in.

    Attributes:
        values: each row's value at some input.
        sizes: the sum of the sizes of each row's terms.
        offsets: each row's `b`, less its slack.
        z: the vertex of the `basis`, where the input is `u`.
        entering: the constraint that is about to join the basis.
        candidate: a guess at the optimum on a ball, for which `span` is scratch space.
    """

    values: Array
    sizes: Array
    offsets: Array
    basis: Basis
    z: Array
    u: Array
    entering: Array
    candidate: Array
    span: Array


def workspace(inputs: int, rows: int) -> Workspace:
    d = inputs + 1
    return Workspace(
        values=np.zeros(rows),
        sizes=np.zeros(rows),
        offsets=np.zeros(rows),
        basis=empty_basis(inputs),
        z=np.zeros(d),
        u=np.zeros(inputs),
        entering=np.zeros(d + 1),
        candidate=np.zeros(inputs),
        span=np.zeros((d + 1, d)),
    )


@helper
def _set_row(region: Region, a: Array, b: Array, row: int, unit: float, into: Array) -> None:
    """Write the constraint `t <= b + a @ u` in the unknowns `(v, t / unit)`."""
    m = len(region.half)
    into[m], into[m + 1] = unit, b[row]
    for k in range(m):
        into[k] = -a[k, row] * region.half[k]
        into[m + 1] += a[k, row] * region.middle[k]
    normalise(into)


@helper
def _violated_face(region: Region, z: Array, u: Array, tolerance: float, into: Array) -> bool:
    """Write the face of `U` that the vertex breaks most, and return whether it breaks any."""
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
        normalise(into)
    elif side >= 0:
        into[side], into[m + 1] = np.sign(z[side]), 1.0
    return face >= 0 or side >= 0


@helper
def _start(region: Region, a: Array, b: Array, count: int, space: Workspace, tags: Array) -> float:
    """Start at the best corner for the row with the least upper bound. Return the unit of `t`."""
    m, upper_bounds, sizes, basis = (
        len(region.half),
        space.values,
        space.sizes,
        space.basis.constraints,
    )
    price(a, b, count, region.middle, upper_bounds)
    for i in range(count):
        sizes[i] = abs(b[i])
    for k in range(m):
        half, far = region.half[k], region.half[k] + abs(region.middle[k])
        for i in range(count):
            upper_bounds[i] += abs(a[k, i]) * half
            sizes[i] += abs(a[k, i]) * far
    first = least(upper_bounds, count)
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
) -> bool:
    """Look for the witness, and return whether one was found.

    It also fills in the dual solution: up to `m + 1` rows in `tags`, where the others are -1, with
    `weights` that sum to 1.
    """
    m, basis, z, u, entering = len(witness), space.basis, space.z, space.u, space.entering
    values, sizes, offsets = space.values, space.sizes, space.offsets
    unit = _start(region, a, b, count, space, tags)
    for i in range(count):
        offsets[i] = b[i] - _SLACK * sizes[i]
    _set_row(region, a, offsets, tags[m], unit, basis.constraints[m])
    best, patience = -np.inf, 30 * m + 30
    for turn in range(_LOOSENINGS * patience):
        tolerance = _TOLERANCE * 10.0 ** (turn // patience)
        if not invert(basis):
            break
        vertex(basis, z)
        bound = z[m] * unit  # best <= the margin <= bound
        for k in range(m):
            u[k] = region.middle[k] + region.half[k] * z[k]
        tag, done = FACE, False
        if not _violated_face(region, z, u, tolerance, entering):
            price(a, offsets, count, u, values)
            for i in range(count):
                values[i] += tolerance * sizes[i]
            tag = least(values, count)
            if values[tag] < bound - tolerance * abs(bound):
                _set_row(region, a, offsets, tag, unit, entering)
            elif region.radius < np.inf and dot(z, z, m) > 1 + tolerance:
                best_on_ball(basis, tags, space.span, space.candidate)
                tangent_plane(space.candidate, z, entering)
                for k in range(m):
                    u[k] = region.radius * space.candidate[k]
                margin = margin_at(region, a, b, count, u, values)
                if margin > best:
                    best = margin
                    for k in range(m):
                        witness[k] = region.radius * space.candidate[k]
                tag, done = FACE, bound - best <= _BALL_GAP * tolerance * (abs(bound) + unit)
            else:  # The vertex breaks nothing, so it is the optimum.
                for k in range(m):
                    if abs(z[k]) > _ON_BOUND:  # Put it exactly on the bound, not an ulp from it.
                        u[k] = region.upper[k] if z[k] > 0 else region.lower[k]
                    witness[k] = u[k]
                done = True
        if done:
            _read_dual(basis, tags, weights)
            return True
        place = leaving(basis, entering, turn)
        if place < 0:
            break
        tags[place] = tag
        for j in range(m + 2):
            basis.constraints[place, j] = entering[j]
    return False


@helper
def _read_dual(basis: Basis, tags: Array, weights: Array) -> None:
    """Write the weight of each row in the basis, and clear the tags of those that have none."""
    m = len(tags) - 1
    for i in range(m + 1):
        weights[i] = weight(basis, i) * basis.constraints[i, m]
        if tags[i] == FACE or not weights[i] > 0:
            tags[i], weights[i] = FACE, 0.0


DUAL_SIMPLEX = MarginSolver(maximin, workspace)


def solve_plain(region: Region, offsets: Array, slopes: Array) -> Solution:
    """For each `i`, maximise the least of `offsets[i] + slopes[i] @ u` over `U`."""
    rows = np.zeros((*offsets.shape, LG + slopes.shape[-1]))
    rows[..., LF], rows[..., LG:] = offsets, slopes
    return DUAL_SIMPLEX.solve(RowTable.whole(rows), region)
