"""First-order enclosures for wide sets, in which the errors of a length or a direction add up.

Written out, `v / sqrt(v @ v)` has squares, a root, a reciprocal and products. Their curvatures
cancel along `v`, but their errors do not. So a length and a quotient each get a rule of their own.
"""

from dataclasses import replace

from safecert.core.graph import ONE, ZERO, Node, apply, maximum, or_else, total
from safecert.core.sets.affine import ROUNDOFF, TINY, Form, combine, length, pick
from safecert.core.sets.quadratic import FirstOrder, centred_quotient
from safecert.core.sets.terms import ANY


class WideFirstOrder(FirstOrder):
    """The rules of `FirstOrder`, with a tighter one for a length and for a quotient."""

    def _quotient(self, a: Form, b: Form) -> Form:
        return centred_quotient(self, a, b) or super()._quotient(a, b)

    def _enclose(self, node: Node) -> Form:
        plain = super()._enclose(node)
        if node.op != "sqrt" or not (squares := _squares(node.args[0])):
            return plain
        whole = self._length([self.forms[x] for x in squares[0]], squares[1], plain)
        return pick(or_else(whole.error - plain.error, 1), 0, whole, plain)

    def _length(self, entries: list[Form], constant: Node, plain: Form) -> Form:
        """Return the form of the length of a vector `v`: the entries, and the root of the constant.

        Let `d` be a unit vector, `a = d @ v` and `r = v - a d`. The length is `sqrt(a^2 + r @ r)`,
        which exceeds a positive `a` by at most `sqrt(low^2 + r @ r) - low`, where `low <= a`.
        """
        if constant is not ZERO:
            entries = [*entries, self.domain.point(apply("sqrt", constant))]
        inverse = 1 / length([entry.centre for entry in entries])
        direction = [entry.centre * inverse for entry in entries]
        along = self.domain.tightened(combine(list(zip(direction, entries)), *ANY))
        rests = (combine([(ONE, v), (-d, along)], *ANY) for v, d in zip(entries, direction))
        across = length([maximum([-r.low, r.high]) for r in map(self.domain.tightened, rests)])
        # The root is NaN unless `low` is positive. The last term allows for rounding in `d`.
        low = apply("sqrt", along.low - TINY) ** 2
        half = across * across / (length([low, across]) + low) * 0.5
        error = half + ROUNDOFF * (along.size + across)
        return replace(combine([(ONE, along)], *ANY, half, error), low=plain.low, high=plain.high)


def _squares(node: Node) -> tuple[list[Node], Node] | None:
    """Return what is squared and the constant, if the node is a sum of squares and constants."""
    entries, constants, terms = [], [], [node]
    while terms:
        term = terms.pop()
        if term.constant and term.value >= 0:
            constants.append(term)
        elif term.groups and term.op == "add":
            terms += term.args
        elif term.groups and term.op == "mul" and term.args[0] is term.args[1]:
            entries.append(term.args[0])
        else:
            return None
    return entries, total(constants)
