"""Enclose expression graphs over a set, by applying a rule to each node in turn.

Each rule takes forms that enclose a node's arguments, and returns one that encloses the node. So by
induction the form of a root encloses its exact value, at every point of the set. Constants count as
exact, at the values of their doubles.

A `mod`, a `wrap` or an `atan2` that jumps within the set takes every value of its range, although a
function of it, such as a periodic table, may hardly change. So one such jump divides the set in
two, and the nodes that depend on it get a form for each side. Every rule holds point by point, and
therefore on a part of the set too. The form of such a node is the hull of its two.
"""

import math
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, cast

from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    outline,
)
from safecert.core.graph.operations import MARKS, SEALED
from safecert.core.sets import affine, curves, jumps
from safecert.core.sets.affine import ROUNDOFF, Ellipsotope, Form, add, negate, pick, subtract
from safecert.core.sets.products import is_point, multiply, scale, scale_by_point

_HALF = literal(0.5)
_DIVIDING = ("mod", "wrap", "atan2")


class _Sides(NamedTuple):
    """A node's forms on the two sides of a jump. If none divides the set, the first holds on all.

    `jumps` are the numbers of the jumps that the node depends on. Of those that do divide the set
    at run time, the forms are for the last.
    """

    jumps: frozenset[int]
    forms: list[Form]


class Enclosure:
    """The forms of graphs over one set, given the forms of their variables.

    Attributes:
        domain: the set that the forms range over.
        forms: the form of each node so far. Later calls reuse them.
        continuous: after a call, a graph that is 1 only if no branch or step in that call's graphs
            can switch within the domain. The kinks of `abs`, `min` and `max` do not count.
    """

    def __init__(self, domain: Ellipsotope, variables: Mapping[Node, Form]) -> None:
        self.domain = domain
        self.forms = dict(variables)
        self.continuous = ONE
        # For each node that could jump, a graph that is 1 if it cannot do so within the domain.
        self._continuous: dict[Node, Node] = {}
        self._sides: dict[Node, _Sides] = {}
        # Entry `i` is a graph that is `i + 1` if jump `i` divides the set, and otherwise 0.
        self._dividing: list[Node] = []

    def __call__(self, roots: Iterable[Node]) -> list[Form]:
        """Return the tightened form of each root."""
        roots = list(roots)
        order = _needed(roots)
        for node in order:
            if node in self.forms:
                continue
            if node.constant:
                self.forms[node] = self.domain.point(node)
            elif node.op in _DIVIDING or any(arg in self._sides for arg in _operands(node)):
                self.forms[node] = self._by_sides(node)
            else:
                self.forms[node] = self._enclose(node)
        self.continuous = minimum(
            [ONE, *(self._continuous[n] for n in order if n in self._continuous)]
        )
        return [self.domain.tightened(self.forms[root]) for root in roots]

    def times(self, a: Form, b: Form) -> Form:
        """Return the form of the product of two tightened forms."""
        return multiply(self.domain, a, b)

    def curve(self, name: str, x: Form, *constants: Node) -> Form:
        """Return the form of the function `curves.CURVES[name]` of `x`."""
        return curves.CURVES[name](self.domain.tightened(x), *constants)

    def _last(self, numbers: Iterable[int]) -> Node:
        """Return the greatest entry of `_dividing` for these jumps, which is 0 if none divides."""
        return maximum([ZERO, *(self._dividing[i] for i in sorted(numbers))])

    def _by_sides(self, node: Node) -> Form:
        """Record the forms of a node on the two sides of a jump, and return their hull."""
        divided = {arg: self._sides[arg] for arg in _operands(node) if arg in self._sides}
        numbers = frozenset[int]().union(*(sides.jumps for sides in divided.values()))
        last, forms = self._last(numbers), list[Form]()
        # The first side comes last, since its entry in `_continuous` is the one that must stay.
        for side in (1, 0):
            part = copy(self)
            part.forms = cast(dict[Node, Form], ChainMap({}, self.forms))
            for arg, sides in divided.items():
                own, form = self._last(sides.jumps), sides.forms[side]
                part.forms[arg] = form if own is last else pick(own, last, self.forms[arg], form)
            forms.insert(0, part._enclose(node))
        if node.op in _DIVIDING:
            once, *halves = part._halves(node)
            divides = or_else(if_less(0, last, 0, once), 0)
            forms = [pick(0, divides, half, form) for half, form in zip(halves, forms)]
            numbers |= {len(self._dividing)}
            self._dividing.append(divides * (len(self._dividing) + 1))
        self._sides[node] = _Sides(numbers, forms)
        return pick(0, self._last(numbers), jumps.hull(self.domain, *forms), forms[0])

    def _halves(self, node: Node) -> tuple[Node, Form, Form]:
        """Return a graph that is 1 if the node has one jump in the set, and its forms beside it."""
        args = [self.forms[arg] for arg in _operands(node)]
        if node.op != "atan2":
            _, count, first, last = jumps.sawtooth(self.domain, node, args[0], args[-1])
            return if_less(1, count, 0, count), first, last
        y, x = map(self.domain.tightened, args)
        angle = self.curve("atan", self._quotient(y, x))
        turns = self._times_pi(1), self._times_pi(-1)
        above, below = (jumps.clipped(add(angle, t), turns[1].low, turns[0].high) for t in turns)
        return if_less(x.high, 0, 1 - self._continuous[node], 0), above, below

    def _enclose(self, node: Node) -> Form:
        """Return the form of a node whose operands already have forms."""
        op, tight = node.op, self.domain.tightened
        if op == "rescue":
            return self.domain.point(ONE)
        args = [self.forms[arg] for arg in _operands(node)]
        a, b = args[0], args[-1]
        if op in curves.CURVES:
            return self.curve(op, a)
        if op in jumps.RULES:
            form, self._continuous[node] = jumps.RULES[op](self.domain, node, *args)
            return form
        if op in ("mul", "div"):
            return self._product(node, a, b)
        if op == "pow" and node.args[1].constant:
            return self.curve("power", a, node.args[1])
        if op == "if_less":
            gap = tight(subtract(args[1], a))
            self._continuous[node] = if_less(0, gap.low, 1, if_less(0, gap.high, 0, 1))
            return self._branch(node, *args)
        if op == "atan2":
            return self._atan2(node, tight(a), tight(b))
        return self._composite(op, a, b)

    def _composite(self, op: str, a: Form, b: Form) -> Form:
        """Return the form of a linear operation, or of one that is written in terms of others."""
        tight, one, curve = self.domain.tightened, self.domain.point(ONE), self.curve
        rules = {
            "add": lambda: add(a, b),
            "sub": lambda: subtract(a, b),
            "neg": lambda: negate(a),
            "max": lambda: self._larger(a, b),
            "min": lambda: negate(self._larger(negate(a), negate(b))),
            # Any constant would do for a `hold`, since it cancels out.
            "hold": lambda: self.domain.point(tight(a).high),
            "tan": lambda: self._quotient(curve("sin", a), curve("cos", a)),
            "acos": lambda: subtract(self._times_pi(0.5), curve("asin", a)),
            "sinh": lambda: scale(subtract(curve("exp", a), curve("exp", negate(a))), _HALF),
            "cosh": lambda: scale(add(curve("exp", a), curve("exp", negate(a))), _HALF),
            "atanh": lambda: scale(
                subtract(curve("log", add(one, a)), curve("log", subtract(one, a))), _HALF
            ),
            "pow": lambda: curve("exp", self.times(tight(b), tight(curve("log", a)))),
            "sontag": lambda: self._sontag(tight(a), tight(b)),
        }
        return rules[op]()

    def _product(self, node: Node, a: Form, b: Form) -> Form:
        """Return the form of a `mul` or `div` node, by the most specific rule that applies."""
        left, right = node.args
        if right.constant:
            return scale(a, right if node.op == "mul" else 1 / right)
        if node.op == "div" and left.constant:
            return scale(self.curve("reciprocal", b), left)
        if node.op == "div":
            return self._quotient(a, b)
        if left.constant:
            return scale(b, left)
        if left is right:
            return self.curve("square", a)
        for unit, other in ((left, b), (right, a)):
            if unit.op == "rescue":
                return other
        for factor, other in ((a, b), (b, a)):
            if is_point(factor):
                return scale_by_point(other, factor.centre)
        return self.times(self.domain.tightened(a), self.domain.tightened(b))

    def _quotient(self, a: Form, b: Form) -> Form:
        # The reciprocal needs no tightening: its interval is as tight as its argument's.
        return self.times(self.domain.tightened(a), self.curve("reciprocal", b))

    def _larger(self, a: Form, b: Form) -> Form:
        a, b = self.domain.tightened(a), self.domain.tightened(b)
        return affine.larger(a, b, self.domain.tightened(subtract(a, b)))

    def _branch(self, node: Node, x: Form, y: Form, then: Form, otherwise: Form) -> Form:
        """Return the form of `if_less(x, y, then, otherwise)`.

        If the test has one outcome over the whole set, that is the form of one branch. Otherwise it
        holds every value between the two, and so covers a sliding mode along the switch as well.
        """
        gap = self.domain.tightened(subtract(y, x))
        both = affine.either(then, otherwise, self.domain.tightened(subtract(then, otherwise)))
        return pick(0, gap.low, then, pick(0, gap.high, both, otherwise))

    def _times_pi(self, factor: float) -> Form:
        """Return a form that holds the exact value of `factor * pi`."""
        angle = literal(math.pi * factor)
        return self.domain.interval(affine.down(angle), affine.up(angle))

    def _atan2(self, node: Node, y: Form, x: Form) -> Form:
        """Return the form of `atan2(y, x)`, for tightened forms.

        It is `atan(y / x)` where `x > 0`, and `±pi / 2 - atan(x / y)` where `y` keeps one sign. The
        formula whose denominator stays further from 0 is used. If neither applies, the set may meet
        the cut along the negative `x` axis, and the form holds every angle.
        """

        def arctangent(top: Form, bottom: Form) -> Form:
            return self.curve("atan", self._quotient(top, bottom))

        least_y = maximum([y.low, -y.high, ZERO])
        right_angle = pick(0, y.low, self._times_pi(0.5), self._times_pi(-0.5))
        any_angle = self.domain.interval(literal(-3.1416), literal(3.1416))
        self._continuous[node] = if_less(0, maximum([least_y, x.low]), 1, 0)
        steep = pick(0, least_y, subtract(right_angle, arctangent(x, y)), any_angle)
        return pick(least_y, x.low, arctangent(y, x), steep)

    def _sontag(self, a: Form, bb: Form) -> Form:
        """Return the form of the gain of Sontag's formula, which depends only on `a / bb`.

        Where `a` is negative and further from 0 than `bb` is, the inverse ratio is used. That stays
        finite as `bb` goes to 0.
        """
        direct = self.curve("sontag_of_ratio", self._quotient(a, bb))
        inverse = self.curve("sontag_of_inverse", self._quotient(bb, negate(a)))
        return pick(maximum([bb.low, ZERO]), -a.high, inverse, direct)


def enclose_cell(coordinates: Sequence[Node], corners: Sequence[Node]) -> Enclosure:
    """Return an enclosure over a box. `corners` holds its lower corner, then its upper one."""
    lower, upper = corners[: len(coordinates)], corners[len(coordinates) :]
    centres = [(low + high) * 0.5 for low, high in zip(lower, upper)]
    radii = [
        maximum([high - c, c - low]) * (1 + ROUNDOFF) for low, high, c in zip(lower, upper, centres)
    ]
    domain = Ellipsotope([], radii)
    forms = {
        variable: replace(domain.coordinate(i, centres[i]), low=lower[i], high=upper[i])
        for i, variable in enumerate(coordinates)
    }
    return Enclosure(domain, forms)


def _operands(node: Node) -> tuple[Node, ...]:
    """Return the arguments whose forms the node's rule needs. `operations.py` describes marks."""
    if node.constant or node.op == "rescue":
        return ()
    if node.op in SEALED:  # Its last argument, except in `wrap`, is a table and has no form.
        return node.args[1:] if node.op == "wrap" else node.args[1:-1]
    return node.args[1:] if node.op == "sontag" else node.args


def _needed(roots: list[Node]) -> list[Node]:
    """Return the nodes that need forms, each after its operands."""
    return outline(roots, MARKS - {"hold"})


def nonlinear_operations(roots: Iterable[Node]) -> int:
    """Return how many operations of these graphs are nonlinear, and so add to a form's error."""
    return sum(map(_is_curved, _needed(list(roots))))


def _is_curved(node: Node) -> bool:
    varying = [arg for arg in _operands(node) if arg.groups and arg.op != "rescue"]
    linear = node.op in ("add", "sub", "neg", "hold") or (
        len(varying) < 2 and (node.op == "mul" or (node.op == "div" and node.args[1].constant))
    )
    return bool(varying) and not linear
