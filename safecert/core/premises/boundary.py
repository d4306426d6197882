"""The inequalities that show, over one box, that no flow leaves `K` where a function is zero.

Each function here builds graphs of the box's corners, given an enclosure with forms for the states.
A `where` that may switch in the box is enclosed by the hull of its branches, so the bounds also
hold for solutions that slide along the switch, in Filippov's sense.
"""

from collections.abc import Sequence
from typing import NamedTuple

from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    branched,
    derivative,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    total,
    variables,
    walk,
)
from safecert.core.sets.affine import Ellipsotope, Form, combine, dot
from safecert.core.sets.enclosure import Enclosure

INFINITY = literal(float("inf"))


class BoxResult(NamedTuple):
    """The result of a test on one box.

    Attributes:
        passed: 1 if the test is passed, and otherwise 0.
        score: a guess, from 0 to 1, at the share of the box that is at fault. It only steers.
    """

    passed: Node
    score: Node


def largest_known(*values: Node) -> Node:
    """Return the largest of 0 and of those values that are not NaN."""
    return maximum([ZERO, *(or_else(value, 0) for value in values)])


def any_positive(*values: Node) -> Node:
    """Return 1 if any of these values is positive, even if another is NaN, and otherwise 0."""
    return if_less(0, largest_known(*values), 1, 0)


def share_below_zero(low: Node, high: Node) -> Node:
    """Return the share of a range that is negative, or 0.5 if that cannot be told."""
    return as_share(-low / (high - low))


def as_share(value: Node) -> Node:
    """Return a value clipped to the range from 0 to 1, or 0.5 if it is NaN."""
    return or_else(minimum([maximum([value, ZERO]), ONE]), 0.5)


def rises(
    enclose: Enclosure, function: Node, x: Sequence[Node], field: Sequence[Node]
) -> BoxResult:
    """Test that no flow of `x' = field` makes `function` turn negative within the box.

    The box passes if the function is positive on all of it, or negative on all of it. It also
    passes if the function is continuous there, and its rate is positive wherever it is zero.
    """
    (value,) = enclose([function])
    continuous = enclose.continuous
    (rate,) = enclose([_rate(enclose, function, x, field)])
    low, high = _rate_where_zero(enclose.domain, value, rate)
    passed = any_positive(value.low, -value.high, if_less(0, continuous, low, 0))
    return BoxResult(passed, (1 - passed) * share_below_zero(low, high))


def _rate(enclose: Enclosure, function: Node, x: Sequence[Node], field: Sequence[Node]) -> Node:
    """Return the rate of a function along a field, as a graph that `enclose` can take.

    The field enters through new variables, and 1 through a `rescue` node, so that the graph cannot
    fold two constants into one with a rounding that the enclosure would not see.
    """
    motion = variables("the field", len(x))
    used = set(walk([function]))
    moving = {v: m for v, m in zip(x, motion) if v in used}
    rates = [rate for v, rate in zip(x, field) if v in used]
    enclose.forms.update(zip(moving.values(), enclose(rates)))
    if (sides := branched([function])) != [function]:
        # At a kink this gives the hull of the whole rate on each side.
        return derivative(sides, moving)[0]
    # Each state's rate appears once, so that the hull of a switch in it widens the sum only once.
    one = apply("rescue", motion[0])
    return total(derivative([function], {v: one})[0] * m for v, m in moving.items())


def _rate_where_zero(domain: Ellipsotope, value: Form, rate: Form) -> tuple[Node, Node]:
    """Return bounds on `rate` over the part of the box where `value` is zero.

    There `rate = rate + m * value` for any multiplier `m`. The `m` that cancels most of the rate's
    slope is taken, by least squares. A poor one would only loosen the bounds.
    """
    weighted = [slope * side * side for slope, side in zip(value.slopes, domain.box)]
    if (length := dot(weighted, value.slopes)) is ZERO:
        return rate.low, rate.high
    multiplier = -dot(weighted, rate.slopes) / length
    form = domain.tightened(combine([(ONE, rate), (multiplier, value)], -INFINITY, INFINITY))
    low, high = or_else(form.low, rate.low), or_else(form.high, rate.high)
    return maximum([low, rate.low]), minimum([high, rate.high])
