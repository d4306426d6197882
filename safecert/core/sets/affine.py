"""Affine arithmetic with an interval beside each form, written as graphs of float operations.

A `Form` encloses a function of a point `y`, which ranges over an `Ellipsotope` centred on 0:

    low <= value <= high   and   |value - (centre + slopes @ y)| <= error

The slopes keep the correlation that plain intervals lose. The interval keeps what intervals do
well, such as that a square is not negative. See de Figueiredo and Stolfi, "Affine Arithmetic:
Concepts and Applications" (2004). Unlike theirs, these forms gain no new noise symbols: every
approximation adds to the one `error`, so the number of slopes is fixed.

Rounding is enclosed too, without changing the processor's rounding mode. An interval's ends are
moved outward by `down` and `up`. For the affine part, `size` bounds the sum of the magnitudes that
went into the form. Each operation rounds a few dozen times at most, each time by at most
`2**-53 * size`, and so it adds `ROUNDOFF * size + TINY` to the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, literal, maximum, minimum, total
from safecert.support.locks import once

# The relative allowance for the rounding in one operation on forms: 512 roundings of 2**-53.
ROUNDOFF = 2.0**-44
# The absolute allowance for underflow, which a relative one does not cover.
TINY = 1e-290
NAN = literal(float("nan"))


def down(x: Node) -> Node:
    """Return a number at or below the exact result of the one operation that gave `x`.

    That operation and this subtraction each round by at most `2**-53 |x|`, and the step is four
    times that. Underflow is not covered: callers allow `TINY` for it.
    """
    return x - abs(x) * 2.0**-51


def up(x: Node) -> Node:
    """Return a number at or above the exact result of the operation that gave `x`. See `down`."""
    return x + abs(x) * 2.0**-51


def positive_part(x: Node) -> Node:
    return maximum([x, ZERO])


def dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    """Return the inner product. A term with the literal `ZERO` is left out, even against a NaN."""
    return total(x * y for x, y in zip(a, b) if x is not ZERO and y is not ZERO)


def length(vector: Sequence[Node]) -> Node:
    """Return the Euclidean length, padded so that underflow of the squares cannot lower it."""
    entries = [entry for entry in vector if entry is not ZERO]
    if len(entries) < 2:
        return total(map(abs, entries))
    return apply("sqrt", dot(entries, entries) + TINY)


@dataclass(frozen=True)
class Form:
    """The enclosure of one function over a set. A field that is NaN says nothing.

    Attributes:
        centre: the value of the linear approximation at `y = 0`.
        slopes: its coefficient for each coordinate of `y`.
        error: a bound on the distance between the function and that approximation.
        size: a bound on the magnitudes that went into the form, which scales its rounding errors.
        low: a lower bound of the function over the set.
        high: an upper bound of the function over the set.
    """

    centre: Node
    slopes: tuple[Node, ...]
    error: Node
    size: Node
    low: Node
    high: Node


def pick(x: Node | float, y: Node | float, then: Form, otherwise: Form) -> Form:
    """Return the form `then` where `x < y`, and `otherwise` elsewhere, as `if_less` would."""

    def choose(a: Node, b: Node) -> Node:
        return ZERO if a is ZERO and b is ZERO else if_less(x, y, a, b)

    fields = {
        name: if_less(x, y, getattr(then, name), getattr(otherwise, name))
        for name in ("centre", "error", "size", "low", "high")
    }
    return Form(slopes=tuple(map(choose, then.slopes, otherwise.slopes)), **fields)


class Ellipsotope:
    """A set centred on 0 that is the Minkowski sum of line segments, a box and an ellipsoid.

    The name is from Kousik, Dai and Gao, "Ellipsotopes" (2023). A vector that is too short is taken
    to end in zeros. With no axes at all, forms have only their intervals, which is several times
    cheaper.

    Attributes:
        generators: vectors `g`, each of which adds the segment from `-g` to `g`.
        box: the half-width of a box along each axis. Its length is the number of axes.
        shape: the matrix `Q` of an ellipsoid, as in `ellipsoids.py`. Its diagonal must be inflated
            by more than rounding can take from `a' Q a`.
    """

    def __init__(
        self,
        generators: Sequence[Sequence[Node]],
        box: Sequence[Node],
        shape: Sequence[Sequence[Node]] = (),
    ) -> None:
        self.generators, self.box, self.shape = generators, box, shape
        self._no_slopes = (ZERO,) * len(box)

    def along(self, slopes: Sequence[Node]) -> list[Node]:
        """Return the greatest value of `slopes @ y` over each generator's segment."""
        return [abs(dot(slopes, generator)) for generator in self.generators]

    def across(self, slopes: Sequence[Node]) -> Node:
        """Return the greatest value of `slopes @ y` over the ellipsoid `shape`."""
        return apply("sqrt", dot(slopes, [dot(row, slopes) for row in self.shape]))

    def reach(self, slopes: Sequence[Node]) -> Node:
        """Return the support function: the greatest value of `slopes @ y` over the set.

        That of a Minkowski sum is the sum of those of its parts. Callers allow for its rounding.
        """
        in_box = dot([abs(slope) for slope in slopes], self.box)
        return total(self.along(slopes)) + self.across(slopes) + in_box

    def extent(self, slopes: Sequence[Node]) -> Node:
        """Return a bound on the sum of `|slopes[i] * y[i]|`, which is at least the `reach`."""
        return dot([abs(slope) for slope in slopes], self.radii)

    @once
    def radii(self) -> list[Node]:
        """The greatest value of each coordinate over the set."""
        return [self.reach(self._unit(i)) for i in range(len(self.box))]

    def _unit(self, index: int) -> tuple[Node, ...]:
        return tuple(ONE if i == index else ZERO for i in range(len(self.box)))

    def coordinate(self, index: int, centre: Node) -> Form:
        """Return the form of `centre + y[index]`."""
        radius = self.radii[index] * (1 + ROUNDOFF)
        low, high = down(centre - radius), up(centre + radius)
        return Form(centre, self._unit(index), ZERO, abs(centre) + radius, low, high)

    def point(self, value: Node) -> Form:
        """Return the form of an exact number."""
        return Form(value, self._no_slopes, ZERO, abs(value), value, value)

    def interval(self, low: Node, high: Node) -> Form:
        """Return the form of a value that is known only to lie from `low` to `high`."""
        size = abs(low) + abs(high)
        error = (high - low) * 0.5 + ROUNDOFF * size + TINY
        return Form((low + high) * 0.5, self._no_slopes, error, size, low, high)

    def tightened(self, form: Form) -> Form:
        """Return the form with its interval cut to the range that its affine part allows.

        That range is `centre ± (reach + error)`. It is costly, so linear operations do without it.
        """
        if not self.box or (form.error is ZERO and all(slope is ZERO for slope in form.slopes)):
            return form
        # The error already covers all rounding so far, so `size` can forget what has cancelled.
        size = abs(form.centre) + self.extent(form.slopes) + form.error
        radius = self.reach(form.slopes) + form.error + ROUNDOFF * size + TINY
        low = maximum([form.low, form.centre - radius])
        high = minimum([form.high, form.centre + radius])
        return replace(form, size=size, low=low, high=high)


def interval_only(low: Node, high: Node) -> Form:
    """Return a form with no affine part, for a set that has no axes."""
    return Form(NAN, (), NAN, NAN, low, high)


def combine(
    terms: Sequence[tuple[Node, Form]],
    low: Node,
    high: Node,
    shift: Node = ZERO,
    error: Node = ZERO,
    size: Node = ZERO,
) -> Form:
    """Return the form of `sum(weight * form) + shift ± error`, with its rounding enclosed too.

    Nearly every rule ends here. The caller supplies the interval from `low` to `high`, already
    rounded outward. `size` must cover any magnitudes that cancelled while `shift` and `error` were
    computed.
    """
    if not terms[0][1].slopes:
        return interval_only(low, high)
    weights, forms = [weight for weight, _ in terms], [form for _, form in terms]
    sizes = [abs(weight) for weight in weights]
    size = dot(sizes, [form.size for form in forms]) + abs(shift) + error + size
    return Form(
        centre=total(weight * form.centre for weight, form in terms) + shift,
        slopes=tuple(dot(weights, column) for column in zip(*(form.slopes for form in forms))),
        error=dot(sizes, [form.error for form in forms]) + error + (ROUNDOFF * size + TINY),
        size=size,
        low=low,
        high=high,
    )


def widened(a: Form, error: Node) -> Form:
    """Return the form of a value that is within `error` of one that `a` encloses."""
    if error is ZERO:
        return a
    return combine([(ONE, a)], down(a.low - error), up(a.high + error), error=error)


def add(a: Form, b: Form) -> Form:
    return combine([(ONE, a), (ONE, b)], down(a.low + b.low), up(a.high + b.high))


def negate(a: Form) -> Form:
    return Form(-a.centre, tuple(-slope for slope in a.slopes), a.error, a.size, -a.high, -a.low)


def subtract(a: Form, b: Form) -> Form:
    return add(a, negate(b))


def larger(a: Form, b: Form, gap: Form) -> Form:
    """Return the form of `max(a, b)`, given the tightened form `gap` of `d = a - b`.

    The maximum is `b + max(d, 0)`. For `d` from `-B` to `A`, and `w = A / (A + B)`,

        w d <= max(d, 0) <= w d + w B

    so the maximum is `w a + (1 - w) b`, plus something from 0 to `w B`.
    """
    above, below = positive_part(gap.high), positive_part(-gap.low)
    above = above + TINY  # Otherwise two equal points would give 0 / 0.
    share_a, share_b = above / (above + below), below / (above + below)
    half = share_a * below * 0.5
    low, high = maximum([a.low, b.low]), maximum([a.high, b.high])
    return combine([(share_a, a), (share_b, b)], low, high, half, half)


def either(a: Form, b: Form, gap: Form) -> Form:
    """Return a form that holds every value between `a` and `b`, given the tightened `a - b`.

    Each such value is within `|a - b| / 2` of their mean.
    """
    half = literal(0.5)
    low, high = minimum([a.low, b.low]), maximum([a.high, b.high])
    return combine([(half, a), (half, b)], low, high, error=maximum([gap.high, -gap.low]) * 0.5)
