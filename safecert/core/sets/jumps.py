"""Enclosures of tables, and of functions that jump at regular steps.

Each rule gives the form, and what is 1 only if nothing can jump within the domain.
"""

import math
from collections.abc import Callable

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, literal, maximum, minimum
from safecert.core.graph.tables import Entries, Interpolant, Knots
from safecert.core.sets.affine import (
    SLACK,
    TINY,
    Ellipsotope,
    Form,
    combine,
    down,
    pick,
    scale_by_point,
    subtract,
    up,
)

_Found = tuple[Form, Node]


def _step(domain: Ellipsotope, low: Node, high: Node) -> _Found:
    return domain.interval(low, high), if_less(low, high, 0, 1)


def _floor(domain: Ellipsotope, node: Node, x: Form) -> _Found:
    x = domain.tightened(x)
    return _step(domain, apply("floor", x.low), apply("floor", x.high))


def _sawtooth(domain: Ellipsotope, a: Form, b: Form, start: Node, anywhere: Form) -> _Found:
    """`a` less the whole multiple of `b` that leaves it from `start` times `b` to one `b` more."""
    a, b = domain.tightened(a), domain.tightened(b)
    ratios = [x / y for x in (a.low, a.high) for y in (b.low, b.high)]
    low, high = down(minimum(ratios)) - TINY, up(maximum(ratios)) + TINY
    low, high = (low, high) if start is ZERO else (down(low - start), up(high - start))
    turns = apply("floor", low)
    # NaN if the divisor may be 0.
    jumps = if_less(0, maximum([b.low, -b.high]), apply("floor", high) - turns, math.nan)
    return pick(0, jumps, anywhere, subtract(a, scale_by_point(b, turns))), if_less(0, jumps, 0, 1)


def _mod(domain: Ellipsotope, node: Node, a: Form, b: Form) -> _Found:
    anywhere = domain.interval(minimum([b.low, ZERO]), maximum([b.high, ZERO]))
    return _sawtooth(domain, a, b, ZERO, anywhere)


def _wrap(domain: Ellipsotope, node: Node, x: Form) -> _Found:
    turn, anywhere = literal(2 * math.pi), domain.interval(literal(-math.pi), literal(math.pi))
    return _sawtooth(domain, x, domain.point(turn), literal(-0.5), anywhere)


def _segment(domain: Ellipsotope, node: Node, x: Form) -> _Found:
    knots, x = node.args[-1], domain.tightened(x)
    assert isinstance(knots, Knots)
    return _step(domain, knots.segment(x.low), knots.segment(x.high))


def _entry(domain: Ellipsotope, node: Node, i: Form, j: Form) -> _Found:
    entries = node.args[-1]
    assert isinstance(entries, Entries)
    return _step(domain, *entries.extremes.over((i.low, i.high), (j.low, j.high)))


def _interp(domain: Ellipsotope, node: Node, x: Form, y: Form) -> _Found:
    """From the middle, it changes by at most the extremes of its slopes."""
    table, sides = node.args[-1], [domain.tightened(x), domain.tightened(y)]
    assert isinstance(table, Interpolant)
    firsts, lasts = (table.segments(*ends) for ends in zip(*((s.low, s.high) for s in sides)))
    block = list(zip(firsts, lasts))
    low, high = table.values.over(*block)
    middles = [(side.low + side.high) * 0.5 for side in sides]
    shift = value = table(*middles)
    size, error, reach, terms = abs(low) + abs(high), ZERO, ZERO, []
    for side, middle, slopes, arg in zip(sides, middles, table.slopes, node.args[1:]):
        if arg.groups:
            least, most = slopes.over(*block)
            radius, steepest = (
                maximum([side.high - middle, middle - side.low]),
                maximum([most, -least]),
            )
            terms.append((slope := (least + most) * 0.5, side))
            shift, error = shift - slope * middle, error + (most - least) * 0.5 * radius
            reach, size = reach + steepest * radius, size + steepest * (abs(middle) + radius)
    reach += SLACK * size + TINY
    low, high = maximum([low, value - reach]), minimum([high, value + reach])
    sloped = combine(terms, low, high, shift, error, size)
    return pick(2 * error, high - low, sloped, domain.interval(low, high)), ONE


RULES: dict[str, Callable[..., _Found]] = {
    "floor": _floor,
    "mod": _mod,
    "wrap": _wrap,
    "segment": _segment,
    "entry": _entry,
    "interp": _interp,
}
