"""Enclosures of second order, whose error falls with the cube of a set's width.

These are Taylor models of degree 2 (Makino and Berz, "Taylor Models and Other Validated Functional
Inclusion Methods", 2003), with two differences. The remainder of the set is kept as offsets with
slopes of their own, and not as an interval. And functions are interpolated at Chebyshev points, and
not expanded in Taylor series. Read `terms.py` first.
"""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.graph import ONE, ZERO, Node, if_less, literal, maximum, or_else
from safecert.core.graph.structure import sign
from safecert.core.sets import curves
from safecert.core.sets.affine import (
    ROUNDOFF,
    Form,
    combine,
    dot,
    either,
    pick,
    subtract,
)
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.parabolas import parabola
from safecert.core.sets.products import is_point, product_range, scale_by_point
from safecert.core.sets.terms import ANY, Polynomials


class FirstOrder(Enclosure):
    """An enclosure over the terms of a Taylor model, by the rules of first order.

    It suits a set that is mostly remainder, since those rules bound a product of offsets better.

    Attributes:
        coarse: for each offset, a width below which a switch need not be resolved. It limits the
            slope that `_branch` takes, and any value gives a valid enclosure.
    """

    domain: Polynomials
    coarse: Sequence[Node] = ()

    def _branch(self, node: Node, x: Form, y: Form, then: Form, otherwise: Form) -> Form:
        """Return the form of `if_less(x, y, then, otherwise)`, with a slope across the switch.

        Let `gap = y - x`, and let `jump = then - otherwise` have an interval with the middle `m`.
        The value is the mean of the branches plus `sign(gap) jump / 2`. For any `k` from 0 to
        `2 / max |gap|`,

            |sign(gap) jump - k gap m| <= max |jump|

        So the term `k gap m / 2` can be added to the hull of the branches with no more error. That
        slope lets a flowpipe show that a sliding mode draws states in.
        """
        gap, other_side = self.domain.tightened(subtract(y, x)), otherwise
        if _is_sign(node):
            # A sign is two nested branches. Its value at 0 lies between those of its two sides.
            other_side = self.forms[node.args[3].args[2]]
        jump = self.domain.tightened(subtract(then, other_side))
        both = either(then, other_side, jump)
        least = dot([abs(slope) for slope in gap.slopes], self.coarse) + 1e-100
        slope = (jump.low + jump.high) * (0.499 / maximum([gap.high, -gap.low, least]))
        both = combine([(ONE, both), (slope, gap)], both.low, both.high)
        return pick(0, gap.low, then, pick(0, gap.high, both, otherwise))


class QuadraticProducts(FirstOrder):
    """An enclosure whose products keep the terms of second order. Curves get only their secants.

    Below, a form is written `centre + s + o + r`. Here `s` is its part that is linear in the
    symbols, `o` is its part that is linear in the offsets, and `r` is the rest, its error included.
    """

    def times(self, a: Form, b: Form) -> Form:
        """Return the form of the product of two tightened forms.

        The products `s s` and `s o` are terms of the result. `o o` and every product with an `r` go
        to its error, each bounded by the product of its factors' bounds.
        """
        corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        low, high = product_range(corners, [a.low, b.low])
        (sa, oa, ra), (sb, ob, rb) = self._parts(a), self._parts(b)
        error = (sa + oa) * rb + ra * (sb + ob + rb) + oa * ob
        terms = [(b.centre, a), (a.centre, b), (ONE, self._crossed(a, b))]
        return combine(terms, low, high, -(a.centre * b.centre), error, a.size * b.size)

    def _parts(self, x: Form) -> tuple[Node, Node, Node]:
        """Return bounds on `|s|`, `|o|` and `|r|`."""
        symbols, offsets, rest = self.domain.parts(x.slopes)
        return symbols, offsets, rest + x.error

    def _crossed(self, a: Form, b: Form) -> Form:
        """Return the form of the part `s s + s o + o s` of the product `a b`.

        The caller must supply its interval, and allow for its rounding.
        """
        terms, slopes = self.domain.terms, [ZERO] * len(a.slopes)
        centre, error, offsets = ZERO, ZERO, [self._parts(form)[1] for form in (b, a)]

        def both_ways(i: int, j: int) -> Node:
            """Return the coefficient of the product of two different terms."""
            if a is b:
                return dot([a.slopes[i] * 2], [a.slopes[j]])
            return dot([a.slopes[i], b.slopes[i]], [b.slopes[j], a.slopes[j]])

        for k, i in enumerate(terms.symbols):
            # The square of a symbol is half of 1 plus its pair, so half goes to the centre.
            square = dot([a.slopes[i]], [b.slopes[i]]) * 0.5
            centre += square
            for other, j in enumerate(terms.symbols[k:], k):
                coefficient = square if i == j else both_ways(i, j)
                if (k, other) in terms.pairs:
                    slopes[terms.pairs[k, other]] = coefficient
                else:
                    error += abs(coefficient)
            for j, place in enumerate(terms.mixed.get(k, ())):
                slopes[place] = both_ways(i, j)
            if k not in terms.mixed:
                error += dot([abs(a.slopes[i]), abs(b.slopes[i])], offsets)
        return Form(centre, tuple(slopes), error, ZERO, *ANY)

    def curve(self, name: str, x: Form, *constants: Node) -> Form:
        if name != "square":
            return super().curve(name, x, *constants)
        secant = curves.square(x := self.domain.tightened(x))
        return replace(self.times(x, x), low=secant.low, high=secant.high)


class Quadratic(QuadraticProducts):
    """An enclosure whose curves keep the terms of second order too, at several times the cost."""

    def curve(self, name: str, x: Form, *constants: Node) -> Form:
        x = self.domain.tightened(x)
        slope, rest = self._fitted(name, x, *constants)
        return combine([(slope, x), (ONE, rest)], rest.low, rest.high)

    def _product(self, node: Node, a: Form, b: Form) -> Form:
        """Enclose `c / sqrt(x)` by one curve, which errs less than a root and a reciprocal do."""
        right = node.args[1]
        if node.op == "div" and right.op == "sqrt" and right.groups and is_point(a):
            return scale_by_point(self.curve("inverse_root", self.forms[right.args[0]]), a.centre)
        return super()._product(node, a, b)

    def _quotient(self, a: Form, b: Form) -> Form:
        return centred_quotient(self, a, b) or super()._quotient(a, b)

    def _larger(self, a: Form, b: Form) -> Form:
        """Return the form of `max(a, b) = (a + b + |a - b|) / 2`.

        Each of `a` and `b` enters the linear part once. So where one is always the less, its weight
        is 0 and its error drops out.
        """
        a, b = self.domain.tightened(a), self.domain.tightened(b)
        slope, rest = self._fitted("abs", self.domain.tightened(subtract(a, b)))
        terms = [((1 + slope) * 0.5, a), ((1 - slope) * 0.5, b), (literal(0.5), rest)]
        return combine(terms, maximum([a.low, b.low]), maximum([a.high, b.high]))

    def _fitted(self, name: str, x: Form, *constants: Node) -> tuple[Node, Form]:
        """Return `slope` and `rest` such that the function `name` of `x` is `slope * x + rest`.

        They come from a parabola, or from the secant where that has less error. The interval of
        `rest` is that of the whole function, for the caller to use.
        """
        middle = (x.low + x.high) * 0.5
        radius = maximum([x.high - middle, middle - x.low]) * (1 + ROUNDOFF)
        # Enclose the function over the interval alone, to get its secant and the secant's error.
        alone = Form(middle, (ONE,), ZERO, abs(middle) + radius, x.low, x.high)
        secant = curves.CURVES[name](alone, *constants)
        # (x - centre)**2 is `crossed`, plus 2 s r, plus (o + r)**2, which is within `half ± half`.
        # So it is `crossed + half ± square_error`.
        symbols, offsets, others = self._parts(x)
        rest = offsets + others
        offset, half, crossed = x.centre - middle, rest * rest * 0.5, self._crossed(x, x)
        square_error = 2 * symbols * others + half
        if name == "square":
            value, slope, bend, error = x.centre * x.centre, 2 * x.centre, ONE, ZERO
        else:
            value, slope, bend, error = parabola(name, middle, radius, *constants)
            # Move the parabola's origin from the middle of the interval to the form's centre.
            value, slope = value + (slope + bend * offset) * offset, slope + 2 * bend * offset
        # The parabola is used only where its whole error is known to be less than the secant's.
        advantage = or_else(secant.error - error - abs(bend) * (square_error + crossed.error), -1)
        value, slope, bend, error = (
            if_less(0, advantage, curved, straight)
            for curved, straight in (
                (value, secant.centre + secant.slopes[0] * offset),
                (slope, secant.slopes[0]),
                (bend, ZERO),
                (error, secant.error),
            )
        )
        width = symbols + rest + abs(offset)
        size = (abs(slope) + 4 * abs(bend) * width) * (width + abs(x.centre)) + secant.size
        shift, error = value - slope * x.centre + bend * half, error + abs(bend) * square_error
        return slope, combine([(bend, crossed)], secant.low, secant.high, shift, error, size)


def centred_quotient(enclose: Enclosure, a: Form, b: Form) -> Form | None:
    """Return the form of `a / b`, as `c + (a - c b) / b` with `c` the ratio of the centres.

    The identity holds for any `c`. Where `a` and `b` rise together, this one leaves little to
    divide. It gains nothing if `a` has no slopes, and then the result is None.
    """
    if all(slope is ZERO for slope in a.slopes):
        return None
    domain = enclose.domain
    a, b = domain.tightened(a), domain.tightened(b)
    c = domain.point(or_else(a.centre / b.centre, 0))
    rest = domain.tightened(subtract(a, scale_by_point(b, c.centre)))
    inverse = enclose.curve("reciprocal", b)
    corners = [x * y for x in (a.low, a.high) for y in (inverse.low, inverse.high)]
    terms = [(ONE, c), (ONE, enclose.times(rest, inverse))]
    return combine(terms, *product_range(corners, [a.low, inverse.low]))


def _is_sign(node: Node) -> bool:
    """Return whether this `if_less` node is the one that `sign` builds."""
    x = node.args[1]
    return node is sign(x)
