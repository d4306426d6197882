"""Enclosures of table look-ups, and of the functions that jump at regular steps."""

import math
from collections.abc import Callable

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, literal, maximum, minimum
from safecert.core.graph.tables import Entries, Interpolant, Knots
from safecert.core.sets.affine import (
    ROUNDOFF,
    TINY,
    Ellipsotope,
    Form,
    combine,
    down,
    pick,
    subtract,
    up,
)
from safecert.core.sets.products import scale_by_point

# A form, and a graph that is 1 only if the function cannot jump within the domain.
_Enclosed = tuple[Form, Node]


def _step(domain: Ellipsotope, low: Node, high: Node) -> _Enclosed:
    """Enclose a piecewise constant function with this range. It can jump only if `low < high`."""
    return domain.interval(low, high), if_less(low, high, 0, 1)


def _floor(domain: Ellipsotope, node: Node, x: Form) -> _Enclosed:
    x = domain.tightened(x)
    return _step(domain, apply("floor", x.low), apply("floor", x.high))


def _sawtooth(domain: Ellipsotope, a: Form, b: Form, start: Node, full_range: Form) -> _Enclosed:
    """Enclose `a - k b`, where `k = floor(a / b - start)`.

    If `k` is the same over the whole set, the function is linear in `a` and `b`. Otherwise it may
    jump, and its form is `full_range`.
    """
    a, b = domain.tightened(a), domain.tightened(b)
    ratios = [x / y for x in (a.low, a.high) for y in (b.low, b.high)]
    low, high = down(minimum(ratios)) - TINY, up(maximum(ratios)) + TINY
    low, high = (low, high) if start is ZERO else (down(low - start), up(high - start))
    multiple = apply("floor", low)
    # The number of jumps within the set is NaN if the divisor may be 0.
    jumps = if_less(0, maximum([b.low, -b.high]), apply("floor", high) - multiple, math.nan)
    return pick(0, jumps, full_range, subtract(a, scale_by_point(b, multiple))), if_less(
        0, jumps, 0, 1
    )


def _mod(domain: Ellipsotope, node: Node, a: Form, b: Form) -> _Enclosed:
    full_range = domain.interval(minimum([b.low, ZERO]), maximum([b.high, ZERO]))
    return _sawtooth(domain, a, b, ZERO, full_range)


def _wrap(domain: Ellipsotope, node: Node, x: Form) -> _Enclosed:
    two_pi, full_range = literal(2 * math.pi), domain.interval(literal(-math.pi), literal(math.pi))
    return _sawtooth(domain, x, domain.point(two_pi), literal(-0.5), full_range)


def _segment(domain: Ellipsotope, node: Node, x: Form) -> _Enclosed:
    """Enclose the number of knots at or below `x`, which never falls as `x` rises."""
    knots, x = node.args[-1], domain.tightened(x)
    assert isinstance(knots, Knots)
    return _step(domain, knots.segment(x.low), knots.segment(x.high))


def _entry(domain: Ellipsotope, node: Node, i: Form, j: Form) -> _Enclosed:
    """Enclose a matrix entry by the extremes over all the rows and columns that it may be in."""
    entries = node.args[-1]
    assert isinstance(entries, Entries)
    return _step(domain, *entries.extremes.over((i.low, i.high), (j.low, j.high)))


def _interp(domain: Ellipsotope, node: Node, x: Form, y: Form) -> _Enclosed:
    """Enclose an interpolated table, which is continuous, by the mean value form.

    Let `m` be the middle of the arguments' box and `r` its half-widths. Over the cells that the box
    meets, let the partial derivative in argument `k` lie within `s[k] ± d[k]`. Then

        |f(x) - f(m) - sum(s[k] (x[k] - m[k]))| <= sum(d[k] r[k])

    If the table's range over those cells is narrower than that error, the range is used instead.
    """
    table, sides = node.args[-1], [domain.tightened(x), domain.tightened(y)]
    assert isinstance(table, Interpolant)
    firsts, lasts = (table.segments(*ends) for ends in zip(*((s.low, s.high) for s in sides)))
    block = list(zip(firsts, lasts))
    low, high = table.values.over(*block)
    middles = [(side.low + side.high) * 0.5 for side in sides]
    shift = value = table(*middles)
    size, error, change, terms = abs(low) + abs(high), ZERO, ZERO, []
    for side, middle, slopes, arg in zip(sides, middles, table.slopes, node.args[1:]):
        if arg.groups:
            least, most = slopes.over(*block)
            radius = maximum([side.high - middle, middle - side.low])
            steepest = maximum([most, -least])
            terms.append((slope := (least + most) * 0.5, side))
            shift, error = shift - slope * middle, error + (most - least) * 0.5 * radius
            change, size = change + steepest * radius, size + steepest * (abs(middle) + radius)
    change += ROUNDOFF * size + TINY
    low, high = maximum([low, value - change]), minimum([high, value + change])
    sloped = combine(terms, low, high, shift, error, size)
    return pick(2 * error, high - low, sloped, domain.interval(low, high)), ONE


RULES: dict[str, Callable[..., _Enclosed]] = {
    "floor": _floor,
    "mod": _mod,
    "wrap": _wrap,
    "segment": _segment,
    "entry": _entry,
    "interp": _interp,
}
