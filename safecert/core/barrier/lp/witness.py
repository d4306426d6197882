"""The margin that one input attains. This is all of the LP that a certificate rests on:

    margin = max over u in U of the least row  >=  the least row at any one u in U

So however the search for `u` goes wrong, the margin can only come out too small.
"""

from safecert.core.barrier.lp.region import Region, move_inside
from safecert.core.compiler.routines import helper
from safecert.support.arrays import Array

_ROUNDING = 1e-15  # A margin below this share of its row's terms could be rounding alone.


@helper
def price(a: Array, b: Array, count: int, u: Array, values: Array) -> None:
    """Write each row's condition `b[i] + a[:, i] @ u` into `values`."""
    for i in range(count):
        values[i] = b[i]
    for k in range(len(u)):
        weight = u[k]
        for i in range(count):
            values[i] += a[k, i] * weight


@helper
def least(values: Array, count: int) -> int:
    """Return the index of the least of the first `count` values."""
    best, lowest = 0, values[0]
    for i in range(1, count):
        if values[i] < lowest:
            best, lowest = i, values[i]
    return best


@helper
def margin_at(region: Region, a: Array, b: Array, count: int, u: Array, values: Array) -> float:
    """Move `u` into `U`, and return the least condition there.

    A margin that rounding alone could have made positive is 0. A NaN in `u` gives NaN.
    """
    move_inside(region, u)
    price(a, b, count, u, values)
    row = least(values, count)
    size = abs(b[row])
    for k in range(len(u)):
        size += abs(a[k, row] * u[k])
    return 0.0 if 0 < values[row] <= _ROUNDING * size else float(values[row])
