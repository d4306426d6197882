"""The input set `U` as compiled code sees it."""

from typing import NamedTuple

import numpy as np

from safecert.core.compiler.routines import Routine, helper
from safecert.core.model.inputs import InputSet
from safecert.support.arrays import Array

_SHY = 1 - 4e-15  # stops short of a face by more than rounding can carry a point past it


class Region(NamedTuple):
    """`U` for compiled code. The search runs in the unit box of `v`: `u = middle + half * v`."""

    lower: Array
    upper: Array
    middle: Array
    half: Array
    centre: Array
    faces: Array  # a polytope's rows, scaled so that faces @ (u - centre) <= 1
    radius: float  # infinite unless U is a ball


def row_sizes(region: Region, rows: Array) -> Array:
    """The most that the terms of `Lf + Lg u` come to in `U`. Each row holds `Lf`, then `Lg`."""
    return np.asarray(np.abs(rows) @ np.r_[1, np.abs(region.middle) + region.half])


def region_of(inputs: InputSet) -> Region:
    faces, lower, upper = np.empty((0, len(inputs.lower))), inputs.lower.copy(), inputs.upper.copy()
    if inputs.kind == "polytope":
        faces = inputs.A / (inputs.b - inputs.A @ inputs.centre)[:, None]
        lower, upper = inputs.outer_box
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    return Region(lower, upper, middle, half, inputs.centre.copy(), faces, inputs.radius)


@helper
def face_gauge(region: Region, face: int, u: Array) -> float:
    total = 0.0
    for k in range(len(u)):
        total += region.faces[face, k] * (u[k] - region.centre[k])
    return total


@helper
def move_inside(region: Region, u: Array) -> None:
    """Move `u` into `U`, if rounding has left it just outside."""
    squares, offset = 0.0, 0.0
    for k in range(len(u)):
        u[k] = min(max(u[k], region.lower[k]), region.upper[k])
        squares += u[k] * u[k]
    gauge = np.sqrt(squares) / region.radius
    for face in range(len(region.faces)):
        gauge = max(gauge, face_gauge(region, face, u))
        for k in range(len(u)):
            offset = max(offset, abs(region.faces[face, k]) * (abs(region.centre[k]) + abs(u[k])))
    shy = _SHY - 1e-15 * offset * len(u)
    if gauge > shy:
        for k in range(len(u)):
            u[k] = region.centre[k] + (u[k] - region.centre[k]) * (shy / gauge)


@Routine
def admit(u: Array, region: Region) -> None:
    move_inside(region, u)
