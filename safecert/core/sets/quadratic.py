"""Forms of the second order, whose error falls with the cube of a set's width.

A set is a polynomial in some *symbols*, each from -1 to 1, plus small *offsets*. A form has a slope
for each term that `Terms` lists. To sums and branches those are just coordinates. Only products and
curves know that some are products of others.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from safecert.core.graph import ONE, ZERO, Node, if_less, literal, maximum, or_else, total
from safecert.core.graph.calculus import sign
from safecert.core.sets import curves
from safecert.core.sets.affine import (
    SLACK,
    TINY,
    Ellipsotope,
    Form,
    combine,
    dot,
    either,
    is_point,
    length,
    pick,
    product_range,
    scale_by_point,
    subtract,
)
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.parabolas import parabola
from safecert.support.locks import once

Pair = tuple[int, int]  # of symbols, the lower first
ANY = literal(float("-inf")), literal(float("inf"))


class Terms:
    """Where each slope lies: `offsets`, `signals`, `symbols`, `pairs`, and last the `mixed` ones.

    Signals and symbols come in groups of the given sizes, each of which ranges over a unit ball.
    A pair is the product of two symbols, or `2 s**2 - 1` of one, so it runs from -1 to 1 too.
    A mixed term is a symbol times an offset. A product that has no place goes to the error.
    """

    def __init__(
        self,
        offsets: int,
        signals: Sequence[int],
        symbols: Sequence[int],
        pairs: Sequence[Pair],
        mixed: Sequence[int] = (),
    ) -> None:
        self.count = 0
        self.offsets = self._more(offsets)
        self.signal_groups = list(map(self._more, signals))
        self.symbol_groups = list(map(self._more, symbols))
        self.signals = list(chain(*self.signal_groups))
        self.symbols = list(chain(*self.symbol_groups))
        self.pairs = dict(zip(pairs, self._more(len(pairs))))
        self.mixed = {symbol: self._more(offsets) for symbol in mixed}

    def _more(self, count: int) -> range:
        self.count += count
        return range(self.count - count, self.count)


class Polynomials(Ellipsotope):
    """The terms' ranges, given the domain of the `offsets`."""

    def __init__(self, terms: Terms, offsets: Ellipsotope) -> None:
        super().__init__([], [ONE] * terms.count)
        self.terms, self.offsets = terms, offsets

    def along(self, slopes: Sequence[Node]) -> list[Node]:
        """How far each symbol moves a form, to first order."""
        return [abs(slopes[i]) for i in self.terms.symbols]

    def parts(self, slopes: Sequence[Node]) -> tuple[Node, Node, Node]:
        """The reach of the symbols themselves, of the offsets, and of all the rest."""
        terms = self.terms
        symbols, signals = (
            total(length([slopes[i] for i in group]) for group in groups)
            for groups in (terms.symbol_groups, terms.signal_groups)
        )
        offsets = self.offsets.reach(slopes[: len(terms.offsets)])
        return symbols, offsets, self._products(slopes) + signals

    def _products(self, slopes: Sequence[Node]) -> Node:
        rows = self.terms.mixed.values()
        mixed = [total(abs(slopes[row[i]]) for row in rows) for i in self.terms.offsets]
        paired = total(abs(slopes[i]) for i in self.terms.pairs.values())
        return paired + dot(mixed, self.offsets.radii)

    def reach(self, slopes: Sequence[Node]) -> Node:
        return total(self.parts(slopes))

    def extent(self, slopes: Sequence[Node]) -> Node:
        terms = self.terms
        units = (total(abs(slopes[i]) for i in part) for part in (terms.symbols, terms.signals))
        offsets = self.offsets.extent(slopes[: len(terms.offsets)])
        return total(units) + self._products(slopes) + offsets

    @once
    def radii(self) -> list[Node]:
        """Of the offsets alone."""
        return self.offsets.radii

    def form(self, centre: Node, slopes: dict[int, Node]) -> Form:
        """With these slopes, by their places, and no others."""
        whole = tuple(slopes.get(i, ZERO) for i in range(self.terms.count))
        return self.tightened(Form(centre, whole, literal(TINY), abs(centre), *ANY))

    def unmixed(self, form: Form) -> Form:
        """With its mixed terms in its error. By then, most of them have cancelled."""
        slopes, error = list(form.slopes), form.error
        for row in self.terms.mixed.values():
            error += self.offsets.reach(slopes[row.start : row.stop]) * (1 + SLACK)
            slopes[row.start : row.stop] = [ZERO] * len(row)
        return replace(form, slopes=tuple(slopes), error=error + SLACK * form.size)


class Quadratic(Enclosure):
    """An enclosure over `Polynomials`.

    Below, a form is `centre + s + o + r`: its parts in the symbols, in the offsets, and the rest.
    """

    domain: Polynomials
    coarse: Sequence[Node] = ()  # offsets within which a switch need not be resolved

    def times(self, a: Form, b: Form) -> Form:
        """Only `o o` and the products with an `r` go to the error."""
        corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        low, high = product_range(corners, [a.low, b.low])
        (sa, oa, ra), (sb, ob, rb) = self._parts(a), self._parts(b)
        error = (sa + oa) * rb + ra * (sb + ob + rb) + oa * ob
        terms = [(b.centre, a), (a.centre, b), (ONE, self._crossed(a, b))]
        return combine(terms, low, high, -(a.centre * b.centre), error, a.size * b.size)

    def _parts(self, x: Form) -> tuple[Node, Node, Node]:
        symbols, offsets, rest = self.domain.parts(x.slopes)
        return symbols, offsets, rest + x.error

    def _crossed(self, a: Form, b: Form) -> Form:
        """`s s + s o + o s`. Its range and size are left to the caller."""
        terms, slopes = self.domain.terms, [ZERO] * len(a.slopes)
        centre, error, offsets = ZERO, ZERO, [self._parts(form)[1] for form in (b, a)]

        def both_ways(i: int, j: int) -> Node:
            if a is b:
                return dot([a.slopes[i] * 2], [a.slopes[j]])
            return dot([a.slopes[i], b.slopes[i]], [b.slopes[j], a.slopes[j]])

        for k, i in enumerate(terms.symbols):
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
        x = self.domain.tightened(x)
        slope, rest = self._fitted(name, x, *constants)
        return combine([(slope, x), (ONE, rest)], rest.low, rest.high)

    def _product(self, node: Node, a: Form, b: Form) -> Form:
        """One curve errs less than two in a row."""
        right = node.args[1]
        if node.op == "div" and right.op == "sqrt" and right.groups and is_point(a):
            return scale_by_point(self.curve("inverse_root", self.forms[right.args[0]]), a.centre)
        return super()._product(node, a, b)

    def _quotient(self, a: Form, b: Form) -> Form:
        """As `c + (a - c b) / b`. Where the two rise together, little is left to divide."""
        if all(slope is ZERO for slope in a.slopes):
            return super()._quotient(a, b)
        a, b = self.domain.tightened(a), self.domain.tightened(b)
        c = self.domain.point(or_else(a.centre / b.centre, 0))
        rest = self.domain.tightened(subtract(a, scale_by_point(b, c.centre)))
        inverse = self.curve("reciprocal", b)
        corners = [x * y for x in (a.low, a.high) for y in (inverse.low, inverse.high)]
        terms = [(ONE, c), (ONE, self.times(rest, inverse))]
        return combine(terms, *product_range(corners, [a.low, inverse.low]))

    def _branch(self, node: Node, x: Form, y: Form, then: Form, otherwise: Form) -> Form:
        """Across a switch, `sign(gap)` is within 1 of `k gap`, up to `k = 2 / max |gap|`. That is
        no looser than the flat hull, and it shows a tube that a sliding mode draws states in.
        """
        gap, far = self.domain.tightened(subtract(y, x)), otherwise
        if _is_sign(node):  # its value at 0 lies between the other two
            far = self.forms[node.args[3].args[2]]
        jump = self.domain.tightened(subtract(then, far))
        both = either(then, far, jump)
        least = dot([abs(slope) for slope in gap.slopes], self.coarse) + 1e-100
        slope = (jump.low + jump.high) * (0.499 / maximum([gap.high, -gap.low, least]))
        both = combine([(ONE, both), (slope, gap)], both.low, both.high)
        return pick(0, gap.low, then, pick(0, gap.high, both, otherwise))

    def _larger(self, a: Form, b: Form) -> Form:
        """Half of `a + b + |a - b|`, with each form taken once, so that a loser's error is lost."""
        a, b = self.domain.tightened(a), self.domain.tightened(b)
        slope, rest = self._fitted("abs", self.domain.tightened(subtract(a, b)))
        terms = [((1 + slope) * 0.5, a), ((1 - slope) * 0.5, b), (literal(0.5), rest)]
        return combine(terms, maximum([a.low, b.low]), maximum([a.high, b.high]))

    def _fitted(self, name: str, x: Form, *constants: Node) -> tuple[Node, Form]:
        """The curve as `slope * x + rest`: a parabola, or the secant where that is nearer.

        The range of `rest` is that of the whole curve.
        """
        middle = (x.low + x.high) * 0.5
        radius = maximum([x.high - middle, middle - x.low]) * (1 + SLACK)
        alone = Form(middle, (ONE,), ZERO, abs(middle) + radius, x.low, x.high)
        line = curves.CURVES[name](alone, *constants)
        # (x - centre)**2 is `crossed`, plus 2 s r, plus (o + r)**2 from 0 to twice `half`.
        symbols, offsets, further = self._parts(x)
        rest = offsets + further
        offset, half, crossed = x.centre - middle, rest * rest * 0.5, self._crossed(x, x)
        loose = 2 * symbols * further + half
        if name == "square":
            value, slope, bend, error = x.centre * x.centre, 2 * x.centre, ONE, ZERO
        else:
            value, slope, bend, error = parabola(name, middle, radius, *constants)
            value, slope = value + (slope + bend * offset) * offset, slope + 2 * bend * offset
        gain = or_else(line.error - error - abs(bend) * (loose + crossed.error), -1)
        value, slope, bend, error = (
            if_less(0, gain, curved, straight)
            for curved, straight in (
                (value, line.centre + line.slopes[0] * offset),
                (slope, line.slopes[0]),
                (bend, ZERO),
                (error, line.error),
            )
        )
        width = symbols + rest + abs(offset)
        size = (abs(slope) + 4 * abs(bend) * width) * (width + abs(x.centre)) + line.size
        shift, error = value - slope * x.centre + bend * half, error + abs(bend) * loose
        return slope, combine([(bend, crossed)], line.low, line.high, shift, error, size)


def _is_sign(node: Node) -> bool:
    x = node.args[1]
    return node is sign(x)
