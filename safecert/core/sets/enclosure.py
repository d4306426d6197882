"""Enclose a study's expression graphs over a domain."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from safecert.core.graph import ONE, ZERO, Node, if_less, literal, maximum, minimum, outline
from safecert.core.graph.operations import MARKS, SEALED
from safecert.core.sets import affine, curves, jumps
from safecert.core.sets.affine import SLACK, Ellipsotope, Form, add, negate, pick, scale, subtract

_HALF = literal(0.5)


class Enclosure:
    """Call it with graphs to get their forms, given forms for their variables.

    After a call, `smooth` is 1 only if no branch in those graphs can switch within the domain.
    """

    def __init__(self, domain: Ellipsotope, variables: Mapping[Node, Form]) -> None:
        self.domain = domain
        self.forms = dict(variables)
        self.smooth = ONE
        self._settled: dict[Node, Node] = {}  # for each branch, whether it cannot switch

    def __call__(self, roots: Iterable[Node]) -> list[Form]:
        roots = list(roots)
        order = _needed(roots)
        for node in order:
            if node not in self.forms:
                self.forms[node] = self.domain.point(node) if node.constant else self._enclose(node)
        self.smooth = minimum([ONE, *(self._settled[n] for n in order if n in self._settled)])
        return [self.domain.tightened(self.forms[root]) for root in roots]

    def times(self, a: Form, b: Form) -> Form:
        """Of tightened forms."""
        return affine.multiply(self.domain, a, b)

    def curve(self, name: str, x: Form, *constants: Node) -> Form:
        return curves.CURVES[name](self.domain.tightened(x), *constants)

    def _enclose(self, node: Node) -> Form:
        op, tight = node.op, self.domain.tightened
        if op == "rescue":
            return self.domain.point(ONE)
        args = [self.forms[arg] for arg in _operands(node)]
        a, b = args[0], args[-1]
        if op in curves.CURVES:
            return self.curve(op, a)
        if op in jumps.RULES:
            form, self._settled[node] = jumps.RULES[op](self.domain, node, *args)
            return form
        if op in ("mul", "div"):
            return self._product(node, a, b)
        if op == "pow" and node.args[1].constant:
            return self.curve("power", a, node.args[1])
        if op == "if_less":
            return self._branch(node, *args)
        if op == "atan2":
            return self._angle(node, tight(a), tight(b))
        return self._composite(op, a, b)

    def _composite(self, op: str, a: Form, b: Form) -> Form:
        tight, one, curve = self.domain.tightened, self.domain.point(ONE), self.curve
        rules = {
            "add": lambda: add(a, b),
            "sub": lambda: subtract(a, b),
            "neg": lambda: negate(a),
            "max": lambda: self._larger(a, b),
            "min": lambda: negate(self._larger(negate(a), negate(b))),
            "hold": lambda: self.domain.point(tight(a).high),
            "tan": lambda: self._quotient(curve("sin", a), curve("cos", a)),
            "acos": lambda: subtract(self._angle_of(0.5), curve("asin", a)),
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
            if affine.is_point(factor):
                return affine.scale_by_point(other, factor.centre)
        return self.times(self.domain.tightened(a), self.domain.tightened(b))

    def _quotient(self, a: Form, b: Form) -> Form:
        # A reciprocal's interval is already as tight as its argument's.
        return self.times(self.domain.tightened(a), self.curve("reciprocal", b))

    def _larger(self, a: Form, b: Form) -> Form:
        a, b = self.domain.tightened(a), self.domain.tightened(b)
        return affine.larger(a, b, self.domain.tightened(subtract(a, b)))

    def _branch(self, node: Node, x: Form, y: Form, then: Form, otherwise: Form) -> Form:
        gap = self.domain.tightened(subtract(y, x))
        self._settled[node] = if_less(0, gap.low, 1, if_less(0, gap.high, 0, 1))
        both = affine.either(then, otherwise, self.domain.tightened(subtract(then, otherwise)))
        return pick(0, gap.low, then, pick(0, gap.high, both, otherwise))

    def _angle_of(self, half_turns: float) -> Form:
        angle = literal(math.pi * half_turns)
        return self.domain.interval(affine.down(angle), affine.up(angle))

    def _angle(self, node: Node, y: Form, x: Form) -> Form:
        def slope(top: Form, bottom: Form) -> Form:
            return self.curve("atan", self._quotient(top, bottom))

        # Each formula is used where its denominator is the furthest from 0.
        clearance = maximum([y.low, -y.high, ZERO])
        upright = pick(0, y.low, self._angle_of(0.5), self._angle_of(-0.5))
        anywhere = self.domain.interval(literal(-3.1416), literal(3.1416))
        self._settled[node] = if_less(0, maximum([clearance, x.low]), 1, 0)
        steep = pick(0, clearance, subtract(upright, slope(x, y)), anywhere)
        return pick(clearance, x.low, slope(y, x), steep)

    def _sontag(self, a: Form, bb: Form) -> Form:
        """As a function of one ratio, by whichever way up has the safer denominator."""
        direct = self.curve("sontag_of_ratio", self._quotient(a, bb))
        inverse = self.curve("sontag_of_inverse", self._quotient(bb, negate(a)))
        return pick(maximum([bb.low, ZERO]), -a.high, inverse, direct)


def enclose_cell(coordinates: Sequence[Node], corners: Sequence[Node]) -> Enclosure:
    """Over the box whose lower corner, then upper corner, are `corners`."""
    lower, upper = corners[: len(coordinates)], corners[len(coordinates) :]
    centres = [(low + high) * 0.5 for low, high in zip(lower, upper)]
    radii = [
        maximum([high - c, c - low]) * (1 + SLACK) for low, high, c in zip(lower, upper, centres)
    ]
    domain = Ellipsotope([], radii)
    forms = {
        variable: replace(domain.coordinate(i, centres[i]), low=lower[i], high=upper[i])
        for i, variable in enumerate(coordinates)
    }
    return Enclosure(domain, forms)


def _operands(node: Node) -> tuple[Node, ...]:
    if node.constant or node.op == "rescue":
        return ()
    if node.op in SEALED:  # a table is no operand
        return node.args[1:] if node.op == "wrap" else node.args[1:-1]
    return node.args[1:] if node.op == "sontag" else node.args


def _needed(roots: list[Node]) -> list[Node]:
    return outline(roots, MARKS - {"hold"})


def curved_steps(roots: Iterable[Node]) -> int:
    """How many steps of these graphs are not linear, and so add to an enclosure's error."""
    return sum(map(_is_curved, _needed(list(roots))))


def _is_curved(node: Node) -> bool:
    varying = [arg for arg in _operands(node) if arg.groups and arg.op != "rescue"]
    linear = node.op in ("add", "sub", "neg", "hold") or (
        len(varying) < 2 and (node.op == "mul" or (node.op == "div" and node.args[1].constant))
    )
    return bool(varying) and not linear
