"""The simplex's vertex: `m + 1` constraints on the unknowns `z = (v, t / unit)`.

`v` is the input in U's unit box, and `t` the margin. A *constraint* is an array: its normal, whose
entry `m` is that of `t`, and then its bound, for `normal @ z <= bound`.
"""

from typing import NamedTuple

import numpy as np

from safecert.core.compiler.routines import helper
from safecert.support.arrays import Array

FACE = -1  # This tags a constraint that comes from `U`. A row's tag is its index.
_PIVOT = 1e-13  # A pivot below this share of its terms may be rounding alone.
_INFEASIBLE = 1e-14  # A weight may turn this negative, for the sake of a firmer pivot.


class Basis(NamedTuple):
    constraints: Array
    work: Array  # `invert` leaves the inverse of the normals in the right half.
    scratch: Array


def empty_basis(inputs: int) -> Basis:
    d = inputs + 1
    return Basis(np.zeros((d, d + 1)), np.zeros((d, 2 * d)), np.zeros(d))


@helper
def weight(basis: Basis, i: int) -> float:
    """Return the dual weight of constraint `i`. While none is negative, `t` bounds the margin."""
    d = len(basis.work)
    return basis.work[d - 1, d + i]  # type: ignore[no-any-return]


@helper
def normalise(constraint: Array) -> None:
    """Scale a constraint in place, so that the largest entry of its normal has size 1."""
    size = 0.0
    for k in range(len(constraint) - 1):
        size = max(size, abs(constraint[k]))
    for k in range(len(constraint)):
        constraint[k] /= size


@helper
def invert(basis: Basis) -> bool:
    """Invert the normals by Gauss-Jordan elimination, and return False if they are singular."""
    work, d = basis.work, len(basis.work)
    for i in range(d):
        for j in range(d):
            work[i, j], work[i, d + j] = basis.constraints[i, j], 1.0 if i == j else 0.0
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
def vertex(basis: Basis, z: Array) -> None:
    """Write the point at which all the constraints are tight, with one step of refinement."""
    constraints, residual, d = basis.constraints, basis.scratch, len(basis.work)
    for i in range(d):
        z[i] = 0.0
    for _ in range(2):
        for i in range(d):
            residual[i] = constraints[i, d]
            for j in range(d):
                residual[i] -= constraints[i, j] * z[j]
        for i in range(d):
            for j in range(d):
                z[i] += basis.work[i, d + j] * residual[j]


@helper
def leaving(basis: Basis, entering: Array, turn: int) -> int:
    """Return the constraint to exchange for `entering`, or -1, by Harris's ratio test.

    With `entering = sum of share[i] * normal[i]`, the weights become `weight - step * share`. None
    turns negative while `step <= weight / share` for each positive share. Of the constraints that
    all but reach that limit, the one with the firmest pivot leaves.
    """
    work, shares, d = basis.work, basis.scratch, len(basis.work)
    limit = np.inf
    for i in range(d):
        share, size = 0.0, 0.0
        for k in range(d):
            share += work[k, d + i] * entering[k]
            size += abs(work[k, d + i] * entering[k])
        shares[i] = share if share > _PIVOT * size else 0.0
        if shares[i] > 0:
            limit = min(limit, (max(weight(basis, i), 0.0) + _INFEASIBLE) / share)
    best, firmest = -1, 0.0
    for i in range(d):
        # This varies from turn to turn, which breaks cycles among degenerate vertices.
        firmness = shares[i] * (1 + (turn * turn * 7 + i * turn * 3) % 11 / 4)
        if firmness > firmest and weight(basis, i) <= limit * shares[i] * (1 + _PIVOT):
            best, firmest = i, firmness
    return best
