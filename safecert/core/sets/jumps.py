"""Enclosures of table look-ups, and of the functions that jump at regular steps."""

import math
from collections.abc import Callable
from dataclasses import replace

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, literal, maximum, minimum, or_else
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


def sawtooth(domain: Ellipsotope, node: Node, a: Form, b: Form) -> tuple[Form, Node, Form, Form]:
    """Enclose a `mod` or a `wrap`, which is `a - k b` for a whole number `k`.

    Return its form, how often it may jump within the set, and its forms for the least and for the
    greatest `k`. Each of those two holds only on the part of the set that has its `k`.
    """
    if node.op == "wrap":
        b, bottom, top = domain.point(literal(2 * math.pi)), literal(-math.pi), literal(math.pi)
    else:
        bottom, top = minimum([b.low, ZERO]), maximum([b.high, ZERO])
    a, b = domain.tightened(a), domain.tightened(b)
    ratios = [x / y for x in (a.low, a.high) for y in (b.low, b.high)]
    low, high = down(minimum(ratios)) - TINY, up(maximum(ratios)) + TINY
    low, high = (down(low + 0.5), up(high + 0.5)) if node.op == "wrap" else (low, high)
    least, greatest = apply("floor", low), apply("floor", high)
    # The number of jumps within the set is NaN if the divisor may be 0.
    count = if_less(0, maximum([b.low, -b.high]), greatest - least, math.nan)
    first, last = (
        clipped(subtract(a, scale_by_point(b, k)), bottom, top) for k in (least, greatest)
    )
    return pick(0, count, domain.interval(bottom, top), first), count, first, last


def _sawtooth(domain: Ellipsotope, node: Node, *args: Form) -> _Enclosed:
    form, count, _, _ = sawtooth(domain, node, args[0], args[-1])
    return form, if_less(0, count, 0, 1)


def clipped(form: Form, bottom: Node, top: Node) -> Form:
    """Return a form for the part of the set where the function lies from `bottom` to `top`."""
    low, high = (minimum([maximum([end, bottom]), top]) for end in (form.low, form.high))
    return replace(form, low=low, high=high)


def hull(domain: Ellipsotope, a: Form, b: Form) -> Form:
    """Return a form for a function that, at each point of the set, one of two forms encloses.

    Neither form need hold where the other does, so only their linear parts may be compared. The
    mean of those is within half their difference of each. A constant is used if it errs less.
    """
    a, b = domain.tightened(a), domain.tightened(b)
    flat = domain.interval(minimum([a.low, b.low]), maximum([a.high, b.high]))
    if not a.slopes:
        return flat
    turned = [ZERO if p is q else p - q for p, q in zip(a.slopes, b.slopes)]
    apart = abs(a.centre - b.centre) + domain.reach(turned)
    lines = [(literal(0.5), replace(side, error=ZERO)) for side in (a, b)]
    mean = combine(lines, flat.low, flat.high, error=maximum([a.error, b.error]) + apart * 0.5)
    return pick(0, or_else(flat.error - mean.error, -1), mean, flat)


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
    "mod": _sawtooth,
    "wrap": _sawtooth,
    "segment": _segment,
    "entry": _entry,
    "interp": _interp,
}
