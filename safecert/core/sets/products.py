"""Products of affine forms, with a constant, with a single number, or with each other."""

from collections.abc import Sequence

from safecert.core.graph import ONE, ZERO, Node, if_less, maximum, minimum
from safecert.core.sets.affine import (
    ROUNDOFF,
    TINY,
    Ellipsotope,
    Form,
    combine,
    dot,
    down,
    interval_only,
    up,
)


def product_range(products: Sequence[Node], lows: Sequence[Node]) -> tuple[Node, Node]:
    """Return the interval of a product, rounded outward.

    `products` are the products of the ends of the factors' intervals, and `lows` are the factors'
    lower ends.
    """
    # If no factor is negative, the bound must not go below 0, or a later root would be NaN.
    low = down(minimum(products))
    return if_less(minimum(lows), 0, low - TINY, low), up(maximum(products)) + TINY


def scale(a: Form, factor: Node) -> Form:
    """Return the form of `factor * a`, for a constant that may itself have been rounded once."""
    ends = (a.low, a.high) if factor.value >= 0 else (a.high, a.low)
    low, high = (factor * end for end in ends)
    low = low - abs(low) * 2.0**-50
    low = low - TINY if factor.value < 0 else if_less(a.low, 0, low - TINY, low)
    return combine([(factor, a)], low, high + abs(high) * 2.0**-50 + TINY)


def is_point(a: Form) -> bool:
    """Return whether the form is known, while the graph is built, to be one exact number."""
    return a.low is a.high and a.error is ZERO


def scale_by_point(a: Form, factor: Node) -> Form:
    """Return the form of `factor * a`, for an exact number whose sign is known only at run time."""
    low, high = product_range([factor * a.low, factor * a.high], [a.low, factor])
    return combine([(factor, a)], low, high)


def multiply(domain: Ellipsotope, a: Form, b: Form) -> Form:
    """Return the form of `a * b`. Both forms must be tightened.

    The product is expanded about the middles of their intervals. That leaves linear terms and
    `x y`, where `x` and `y` are the distances from the middles, with `|x| <= r` and `|y| <= s`.
    Since `4 r s x y = (s x + r y)**2 - (s x - r y)**2`,

        -max (s x - r y)**2 <= 4 r s x y <= max (s x + r y)**2

    Both bracketed terms are affine forms, so their ranges over the set are known. The bound is
    never worse than `|x y| <= r s`, and is better when `x` and `y` move together.
    """
    corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    low, high = product_range(corners, [a.low, b.low])
    if not a.slopes:
        return interval_only(low, high)
    middle_a, middle_b = (a.low + a.high) * 0.5, (b.low + b.high) * 0.5
    r, s = (a.high - a.low) * 0.5, (b.high - b.low) * 0.5
    errors = s * (a.error + ROUNDOFF * a.size) + r * (b.error + ROUNDOFF * b.size)

    def extreme(weight: Node) -> Node:
        """Return a bound on `(s x + weight y)**2 / (4 r s)`."""
        offset = abs(s * (a.centre - middle_a) + weight * (b.centre - middle_b))
        slopes = [dot((s, weight), pair) for pair in zip(a.slopes, b.slopes)]
        share = (offset + domain.reach(slopes) + errors) / (2 * r * s + TINY)
        return r * s * minimum([share * share, ONE])

    above, below = extreme(r), extreme(-r)
    shift, error = (above - below) * 0.5 - middle_a * middle_b, (above + below) * 0.5
    return combine([(middle_b, a), (middle_a, b)], low, high, shift, error, a.size * b.size)
