"""The filter's work on its rows, compiled, since at one state NumPy's overhead would dominate."""

import numpy as np

from safecert.core.barrier.columns import ALPHA, LF, LG, VALUE
from safecert.core.compiler.routines import Routine, helper
from safecert.support.arrays import Array

NOT_FINITE, HOPELESS = -1, -2


@helper
def _kth_largest(values: Array, k: int) -> float:
    """Return the `k`-th largest value, or -inf if any value is NaN."""
    least = np.inf
    for value in values:
        if np.isnan(value):
            return -np.inf
        least = min(least, value)
    if k < len(values):
        for value in values:
            above = 0
            for other in values:
                above += other >= value
            if above >= k:
                least = max(least, value)
    return least


@Routine
def pivot(rows: Array, starts: Array, chooses: Array, levels: Array, gaps: Array) -> float:
    """Return the pivot `h`. Also fill in each backup's level, and each row's `c - h`.

    `chooses` has an entry for each backup, then the study's own.
    """
    for j in range(len(levels)):
        levels[j] = _kth_largest(rows[starts[j] : starts[j + 1], VALUE], chooses[j])
    h = _kth_largest(levels, chooses[-1])
    for i in range(len(rows)):
        gaps[i, 0] = rows[i, VALUE] - h
    return h


@Routine
def assemble(
    rows: Array,
    starts: Array,
    levels: Array,
    h: float,
    all_backups: bool,
    relief: Array,
    nominal: Array,
    geometry: Array,
    count: int,
    normals: Array,
    lower: Array,
    wanted: Array,
) -> int:
    """Write the rows that an input could break as `normals @ z >= limits`, and return their count.

    `(u, omega)` is `geometry[0] + geometry[1] * z`, and `-wanted` is the nominal input as a `z`.
    `count` rows are there already, and `lower` holds the bounds on `z` before the limits. A backup
    below the pivot counts only with `all_backups`, and its rows that are not finite are left out.
    Any other such row gives `NOT_FINITE`, and a row that no input can meet gives `HOPELESS`.
    """
    middle, units, m = geometry[0], geometry[1], len(nominal)
    wanted[m] = 0
    for k in range(m):
        wanted[k] = (middle[k] - nominal[k]) / units[k] if units[k] else 0
    for j in range(len(levels)):
        needed = levels[j] >= h
        if not (needed or (all_backups and levels[j] > -np.inf)):
            continue
        for i in range(starts[j], starts[j + 1]):
            offset, reach = rows[i, LF] + rows[i, ALPHA], 0.0
            for k in range(m):
                offset += rows[i, LG + k] * middle[k]
                normals[count, k] = rows[i, LG + k] * units[k]
                reach += abs(normals[count, k])
            normals[count, m] = relief[i, 0] * units[m]
            length = reach + normals[count, m]
            if not np.isfinite(offset + length):
                if needed:
                    return NOT_FINITE
            elif offset < reach:
                if length == 0:
                    return HOPELESS
                for k in range(m + 1):
                    normals[count, k] /= length
                lower[m + 1 + count] = -offset / length
                count += 1
    return count


@Routine
def restore(z: Array, normals: Array, upper: Array, lower: Array, geometry: Array) -> bool:
    """Return whether `z` meets its bounds and the rows, to within the solver's rounding.

    If it does, it becomes `(u, omega)`.
    """
    for i in range(len(lower)):
        value = z[i] if i < len(z) else 0.0
        for k in range(len(z) if i >= len(z) else 0):
            value += normals[i - len(z), k] * z[k]
        if not lower[i] - 1e-9 - 1e-12 * abs(lower[i]) <= value <= upper[i] + 1e-9:
            return False
    for k in range(len(z)):
        z[k] = geometry[0, k] + geometry[1, k] * z[k]
    return True
