"""The input set `U` as compiled code sees it."""

from typing import NamedTuple

import numpy as np

from safecert.core.compiler.routines import Routine, helper
from safecert.core.model.inputs import InputSet
from safecert.support.arrays import Array

INSIDE = 1 - 4e-15  # An input stops short of a face by more than rounding could carry it past.


class Region(NamedTuple):
    """`U` as plain arrays. It lies within `lower` and `upper`, or `middle ± half`.

    Attributes:
        centre: an input that is well inside `U`.
        faces: a polytope's rows, scaled so that `faces @ (u - centre) <= 1`.
        radius: the radius of a ball, and inf for any other `U`.
    """

    lower: Array
    upper: Array
    middle: Array
    half: Array
    centre: Array
    faces: Array
    radius: float


def row_sizes(region: Region, rows: Array) -> Array:
    """Return the most that the terms of `Lf + Lg u` add up to in `U`, for rows of `Lf` and `Lg`."""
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
    """Return how far `u` is from the centre toward one face, where 1 is on the face."""
    total = 0.0
    for k in range(len(u)):
        total += region.faces[face, k] * (u[k] - region.centre[k])
    return total


@helper
def move_inside(region: Region, u: Array) -> None:
    """Move `u` into `U` in place: clip it to the box, and scale it toward the centre."""
    squares, offset = 0.0, 0.0
    for k in range(len(u)):
        u[k] = min(max(u[k], region.lower[k]), region.upper[k])
        squares += u[k] * u[k]
    gauge = np.sqrt(squares) / region.radius
    for face in range(len(region.faces)):
        gauge = max(gauge, face_gauge(region, face, u))
        for k in range(len(u)):
            offset = max(offset, abs(region.faces[face, k]) * (abs(region.centre[k]) + abs(u[k])))
    limit = INSIDE - 1e-15 * offset * len(u)
    if gauge > limit:
        for k in range(len(u)):
            u[k] = region.centre[k] + (u[k] - region.centre[k]) * (limit / gauge)


@Routine
def admit(u: Array, region: Region) -> None:
    """Move `u` into `U` in place. It must hold no NaN."""
    move_inside(region, u)
