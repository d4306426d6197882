"""The filter's work on its rows, compiled: at one state, NumPy's overhead would be most of it."""

import numpy as np

from safecert.kernels.columns import ALPHA, LF, LG, VALUE
from safecert.kernels.compiler.cache import Routine, helper
from safecert.support.arrays import Array

NOT_FINITE, HOPELESS = -1, -2


@helper
def _kth_largest(values: Array, k: int) -> float:
    """-inf if any value is NaN."""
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
    """The pivot `h`. Fills in each backup's level, and each row's `c - h`.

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
    far_too: bool,
    relief: Array,
    geometry: Array,
    normals: Array,
    limits: Array,
) -> int:
    """Write the rows that an input could break as `normals @ z >= limits`, and count them.

    `geometry` holds the middle and half-width of U's box and the units of `z = (u, omega)`.
    Far rows that are not finite are left out. A needed one gives NOT_FINITE, and a row that
    nothing can satisfy gives HOPELESS.
    """
    middle, half, units = geometry[0], geometry[1], geometry[2]
    m, count = len(units) - 1, 0
    for j in range(len(levels)):
        needed = levels[j] >= h
        if not (needed or (far_too and levels[j] > -np.inf)):
            continue
        for i in range(starts[j], starts[j + 1]):
            least = offset = rows[i, LF] + rows[i, ALPHA]
            length = normals[count, m] = relief[i, 0] * units[m]
            for k in range(m):
                least += rows[i, LG + k] * middle[k] - abs(rows[i, LG + k]) * half[k]
                normals[count, k] = rows[i, LG + k] * units[k]
                length += abs(normals[count, k])
            if not np.isfinite(least + length):
                if needed:
                    return NOT_FINITE
            elif least < 0:
                if length == 0:
                    return HOPELESS
                for k in range(m + 1):
                    normals[count, k] /= length
                limits[count] = -offset / length
                count += 1
    return count


@Routine
def satisfies(z: Array, normals: Array, lower: Array, upper: Array) -> bool:
    """Whether `z` meets its own bounds and then the rows, to within the solver's rounding."""
    for i in range(len(lower)):
        value = z[i] if i < len(z) else 0.0
        for k in range(len(z) if i >= len(z) else 0):
            value += normals[i - len(z), k] * z[k]
        if not lower[i] - 1e-9 - 1e-12 * abs(lower[i]) <= value <= upper[i] + 1e-9:
            return False
    return True
