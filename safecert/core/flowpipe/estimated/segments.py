"""Enclosures over a thickened segment: the states `middle + t * half ± width`, for `|t| <= 1`."""

from collections.abc import Sequence

from safecert.core.graph import ONE, Node
from safecert.core.sets.affine import ROUNDOFF, Ellipsotope, Form, dot, down, up
from safecert.core.sets.curves import reciprocal
from safecert.core.sets.enclosure import Enclosure

Vector = Sequence[Node]
_ARITHMETIC = ("add", "sub", "mul", "div")


def enclose_segment(x: Vector, middle: Vector, half: Vector, width: Vector) -> Enclosure:
    """With a slope for each state, so that the width cancels wherever the states do."""
    domain = Ellipsotope([half], width)
    return Enclosure(domain, {v: domain.coordinate(i, middle[i]) for i, v in enumerate(x)})


def enclose_along(x: Vector, middle: Vector, half: Vector, width: Vector) -> Enclosure:
    """With one slope, along the segment. A form's error is then its distance from a line in `t`,
    to within rounding.
    """

    def state(centre: Node, slope: Node, error: Node) -> Form:
        radius = (abs(slope) + error) * (1 + ROUNDOFF)
        size = abs(centre) + radius
        return Form(centre, (slope,), error, size, down(centre - radius), up(centre + radius))

    return _Along(Ellipsotope([], [ONE]), dict(zip(x, map(state, middle, half, width))))


class _Along(Enclosure):
    """Sums and products in a third of the operations, since their rounding is left out.

    The intervals are those of the full rules, and cost nothing unless a curve asks for them.
    """

    def _enclose(self, node: Node) -> Form:
        full = super()._enclose(node)
        if any(arg.op == "rescue" for arg in node.args) or node.op not in _ARITHMETIC:
            return full
        a, b = (self.forms[arg] for arg in node.args)
        if node.op == "div":
            constant, tight = node.args[1].constant, self.domain.tightened
            b = self.domain.point(1 / node.args[1]) if constant else reciprocal(tight(b))
        (p,), (q,) = a.slopes, b.slopes
        if node.op in ("add", "sub"):
            sign = 1 if node.op == "add" else -1
            centre, slope, error = a.centre + sign * b.centre, p + sign * q, a.error + b.error
        else:  # `t * t` is within a half of a half
            bend = dot([p], [q]) * 0.5
            centre, slope = a.centre * b.centre + bend, dot([a.centre, b.centre], [q, p])
            sizes = abs(a.centre) + abs(p), abs(b.centre) + abs(q) + b.error
            error = abs(bend) + dot(sizes, [b.error, a.error])
        return Form(centre, (slope,), error, abs(centre) + abs(slope) + error, full.low, full.high)
