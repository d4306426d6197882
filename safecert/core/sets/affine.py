"""Affine arithmetic with intervals beside it, written as graphs of floating-point operations.

A `Form` encloses a function of a point `y` that ranges over a `Ellipsotope` about 0:

    low <= value <= high   and   |value - (centre + slopes @ y)| <= error

The slopes keep the correlation that plain intervals lose; the interval keeps what they do well,
such as that a square is not negative. NaN anywhere means that nothing is known.

Rounding is enclosed too. `size` bounds the sum of the magnitudes that went into a form, each
operation rounds a few dozen times at most by 2**-53 of that, and `error` gains `SLACK * size`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, literal, maximum, minimum, total
from safecert.support.locks import once

SLACK = 2.0**-44
TINY = 1e-290  # covers underflow
NAN = literal(float("nan"))


def down(x: Node) -> Node:
    """At or below the exact result of the one operation that gave `x`, unless it underflowed."""
    return x - abs(x) * 2.0**-51


def up(x: Node) -> Node:
    return x + abs(x) * 2.0**-51


def positive_part(x: Node) -> Node:
    return maximum([x, ZERO])


def dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    return total(x * y for x, y in zip(a, b) if x is not ZERO and y is not ZERO)


def length(vector: Sequence[Node]) -> Node:
    """Euclidean, and not below that if the squares underflow."""
    entries = [entry for entry in vector if entry is not ZERO]
    if len(entries) < 2:
        return total(map(abs, entries))
    return apply("sqrt", dot(entries, entries) + TINY)


@dataclass(frozen=True)
class Form:
    centre: Node
    slopes: tuple[Node, ...]
    error: Node
    size: Node
    low: Node
    high: Node


def pick(x: Node | float, y: Node | float, then: Form, otherwise: Form) -> Form:
    """`then` in the lanes where `x < y`."""

    def choose(a: Node, b: Node) -> Node:
        return ZERO if a is ZERO and b is ZERO else if_less(x, y, a, b)

    fields = {
        name: if_less(x, y, getattr(then, name), getattr(otherwise, name))
        for name in ("centre", "error", "size", "low", "high")
    }
    return Form(slopes=tuple(map(choose, then.slopes, otherwise.slopes)), **fields)


class Ellipsotope:
    """The sum of line segments (`generators`), a box, an ellipsoid with the matrix `shape`, and
    the images of unit balls under the columns of each of `balls`. A short vector ends in zeros.

    The shape's diagonal must be larger than it need be by more than rounding can take away.
    With no axes at all, only the intervals count, which is several times cheaper.
    """

    def __init__(
        self,
        generators: Sequence[Sequence[Node]],
        box: Sequence[Node],
        shape: Sequence[Sequence[Node]] = (),
        balls: Sequence[Sequence[Sequence[Node]]] = (),
    ) -> None:
        self.generators, self.box, self.shape, self.balls = generators, box, shape, balls
        self._flat = (ZERO,) * len(box)

    def along(self, slopes: Sequence[Node]) -> list[Node]:
        """How far each generator moves a linear function."""
        return [abs(dot(slopes, generator)) for generator in self.generators]

    def across(self, slopes: Sequence[Node]) -> Node:
        """How far the ellipsoid does."""
        return apply("sqrt", dot(slopes, [dot(row, slopes) for row in self.shape]))

    def reach(self, slopes: Sequence[Node]) -> Node:
        boxed = dot([abs(slope) for slope in slopes], self.box)
        rounded = total(length([dot(slopes, column) for column in ball]) for ball in self.balls)
        return total(self.along(slopes)) + self.across(slopes) + boxed + rounded

    def extent(self, slopes: Sequence[Node]) -> Node:
        """The sum of the terms' magnitudes, which is at least the `reach`."""
        return dot([abs(slope) for slope in slopes], self.radii)

    @once
    def radii(self) -> list[Node]:
        return [self.reach(self._unit(i)) for i in range(len(self.box))]

    def _unit(self, index: int) -> tuple[Node, ...]:
        return tuple(ONE if i == index else ZERO for i in range(len(self.box)))

    def coordinate(self, index: int, centre: Node) -> Form:
        radius = self.radii[index] * (1 + SLACK)
        low, high = down(centre - radius), up(centre + radius)
        return Form(centre, self._unit(index), ZERO, abs(centre) + radius, low, high)

    def point(self, value: Node) -> Form:
        return Form(value, self._flat, ZERO, abs(value), value, value)

    def interval(self, low: Node, high: Node) -> Form:
        size = abs(low) + abs(high)
        error = (high - low) * 0.5 + SLACK * size + TINY
        return Form((low + high) * 0.5, self._flat, error, size, low, high)

    def tightened(self, form: Form) -> Form:
        """With the better of its two ranges. It costs the most, so only nonlinear steps ask."""
        if not self.box or (form.error is ZERO and all(slope is ZERO for slope in form.slopes)):
            return form
        # The error holds all rounding so far, so what cancelled need not be paid for again.
        size = abs(form.centre) + self.extent(form.slopes) + form.error
        radius = self.reach(form.slopes) + form.error + SLACK * size + TINY
        low = maximum([form.low, form.centre - radius])
        high = minimum([form.high, form.centre + radius])
        return replace(form, size=size, low=low, high=high)


def _plain(low: Node, high: Node) -> Form:
    return Form(NAN, (), NAN, NAN, low, high)


def combine(
    terms: Sequence[tuple[Node, Form]],
    low: Node,
    high: Node,
    shift: Node = ZERO,
    error: Node = ZERO,
    size: Node = ZERO,
) -> Form:
    """The sum of `weight * form`, plus `shift`, to within `error`.

    `size` covers any magnitudes that cancelled while those two were computed.
    """
    if not terms[0][1].slopes:
        return _plain(low, high)
    weights, forms = [weight for weight, _ in terms], [form for _, form in terms]
    sizes = [abs(weight) for weight in weights]
    size = dot(sizes, [form.size for form in forms]) + abs(shift) + error + size
    return Form(
        centre=total(weight * form.centre for weight, form in terms) + shift,
        slopes=tuple(dot(weights, column) for column in zip(*(form.slopes for form in forms))),
        error=dot(sizes, [form.error for form in forms]) + error + (SLACK * size + TINY),
        size=size,
        low=low,
        high=high,
    )


def add(a: Form, b: Form) -> Form:
    return combine([(ONE, a), (ONE, b)], down(a.low + b.low), up(a.high + b.high))


def negate(a: Form) -> Form:
    return Form(-a.centre, tuple(-slope for slope in a.slopes), a.error, a.size, -a.high, -a.low)


def subtract(a: Form, b: Form) -> Form:
    return add(a, negate(b))


def product_range(products: Sequence[Node], lows: Sequence[Node]) -> tuple[Node, Node]:
    # A product of factors that are not negative must keep a bound of 0, for a later root.
    low = down(minimum(products))
    return if_less(minimum(lows), 0, low - TINY, low), up(maximum(products)) + TINY


def scale(a: Form, factor: Node) -> Form:
    """`factor` is a constant. It may have been rounded, as a reciprocal is."""
    ends = (a.low, a.high) if factor.value >= 0 else (a.high, a.low)
    low, high = (factor * end for end in ends)
    low = low - abs(low) * 2.0**-50
    low = low - TINY if factor.value < 0 else if_less(a.low, 0, low - TINY, low)
    return combine([(factor, a)], low, high + abs(high) * 2.0**-50 + TINY)


def is_point(a: Form) -> bool:
    return a.low is a.high and a.error is ZERO


def scale_by_point(a: Form, factor: Node) -> Form:
    """`factor` is exact, and its sign is not known beforehand."""
    low, high = product_range([factor * a.low, factor * a.high], [a.low, factor])
    return combine([(factor, a)], low, high)


def multiply(domain: Ellipsotope, a: Form, b: Form) -> Form:
    """Both must be tightened. The product is expanded about the middles of their ranges.

    What remains is `x y`, with `|x| <= r` and `|y| <= s`, and it equals
    `((s x + r y)**2 - (s x - r y)**2) / (4 r s)`. Those two linear forms' ranges show how far `x`
    and `y` move together.
    """
    corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    low, high = product_range(corners, [a.low, b.low])
    if not a.slopes:
        return _plain(low, high)
    middle_a, middle_b = (a.low + a.high) * 0.5, (b.low + b.high) * 0.5
    r, s = (a.high - a.low) * 0.5, (b.high - b.low) * 0.5
    doubt = s * (a.error + SLACK * a.size) + r * (b.error + SLACK * b.size)

    def extreme(weight: Node) -> Node:
        offset = abs(s * (a.centre - middle_a) + weight * (b.centre - middle_b))
        slopes = [dot((s, weight), pair) for pair in zip(a.slopes, b.slopes)]
        share = (offset + domain.reach(slopes) + doubt) / (2 * r * s + TINY)
        return r * s * minimum([share * share, ONE])

    above, below = extreme(r), extreme(-r)
    shift, error = (above - below) * 0.5 - middle_a * middle_b, (above + below) * 0.5
    return combine([(middle_b, a), (middle_a, b)], low, high, shift, error, a.size * b.size)


def larger(a: Form, b: Form, gap: Form) -> Form:
    """`max(a, b)`, given the tightened `a - b`. Across the kink it is the best straight line."""
    above, below = positive_part(gap.high), positive_part(-gap.low)
    above = above + TINY  # so that equal points do not give 0 / 0
    share_a, share_b = above / (above + below), below / (above + below)
    half = share_a * below * 0.5
    low, high = maximum([a.low, b.low]), maximum([a.high, b.high])
    return combine([(share_a, a), (share_b, b)], low, high, half, half)


def either(a: Form, b: Form, gap: Form) -> Form:
    """Anything from `a` to `b`, given the tightened `a - b`."""
    half = literal(0.5)
    low, high = minimum([a.low, b.low]), maximum([a.high, b.high])
    return combine([(half, a), (half, b)], low, high, error=maximum([gap.high, -gap.low]) * 0.5)
