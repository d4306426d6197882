"""Find the kinks and jumps of graphs, and tell whether a graph is affine, from their structure.

A *kink* is a place where a function is continuous but its derivative jumps, as `abs` has at 0.
`sign` and `wrap` are built here too, since these tests and the enclosures must recognise them.
"""

import math
from collections.abc import Callable, Iterable, Sequence

from safecert.core.graph.node import ONE, ZERO, Node, apply, if_less
from safecert.core.graph.traversal import outline, substitute, walk


def _zero_at_integers(x: Node) -> Node:
    return apply("sin", x * math.pi)


# For each operation with a kink or a jump, a function of its arguments that changes sign there.
_SWITCHES: dict[str, Callable[..., Node]] = {
    "abs": lambda x: x,
    "atan2": lambda y, x: y,
    **dict.fromkeys(("min", "max", "if_less"), lambda a, b, *branches: a - b),
    "floor": _zero_at_integers,
    "mod": lambda a, b: _zero_at_integers(a / b),
    "wrap": lambda value, x: apply("cos", x * 0.5),
    "segment": lambda index, x, knots: _zero_at_integers(index + 0.5),
}
# The operations that can be discontinuous.
_JUMPS = ("if_less", "atan2", "tan", "floor", "mod", "wrap", "segment")


def wrap(x: Node) -> Node:
    """Return the angle `x` reduced to `(-pi, pi]`, with no rounding if it is there already."""
    reduced = math.pi - apply("mod", math.pi - x, 2 * math.pi)
    return apply(
        "wrap", if_less(abs(x), math.pi, x, if_less(-math.pi, reduced, reduced, math.pi)), x
    )


def switches(roots: Iterable[Node]) -> list[Node]:
    """Return switching functions: one of them changes sign at each kink or jump of these graphs."""
    found = [_SWITCHES[n.op](*n.args) for n in outline(roots) if n.groups and n.op in _SWITCHES]
    return list(dict.fromkeys(found))


def is_affine(roots: Iterable[Node], unknowns: Iterable[Node]) -> bool:
    """Return True only if the graphs are affine in the variables `unknowns`.

    The unknowns may enter only through sums, through products with and divisions by what does not
    depend on them, and through the branches of an `if_less` whose test does not depend on them.
    """
    dependent = set(unknowns)
    for node in walk(roots):
        if not any(depends := [arg in dependent for arg in node.args]):
            continue
        dependent.add(node)
        if not (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and not all(depends))
            or (node.op == "div" and not depends[1])
            or (node.op == "if_less" and not any(depends[:2]))
        ):
            return False
    return True


def influencing(x: Sequence[Node], field: Sequence[Node], functions: Sequence[Node]) -> list[Node]:
    """Return the states `x` that these functions use, and those that their rates use in turn."""
    used: set[Node] = set()
    while True:
        rates = (rate for v, rate in zip(x, field) if v in used)
        if not (fresh := set(walk([*functions, *rates])) & {*x} - used):
            return [v for v in x if v in used]
        used |= fresh


def can_jump(roots: Iterable[Node]) -> bool:
    """Return False only if these graphs are continuous wherever they are defined."""
    roots = list(roots)
    plain = substitute(roots, {node: ONE for node in walk(roots) if node.op == "rescue"})
    branches = (n for n in outline(plain) if n.groups and n.op in _JUMPS)
    return not all(map(guards_a_root, branches))


def without_sontag_branches(roots: Iterable[Node]) -> list[Node]:
    """Return the graphs with each gain of Sontag's formula replaced by the sum of its `a` and `bb`.

    The result has other values, and serves only to ask where the graphs switch. The gain's branches
    choose between equal forms, so they should not count as switches, but any in `a` or `bb` should.
    """
    roots = list(roots)
    gains = [node for node in walk(roots) if node.op == "sontag"]
    return substitute(roots, {gain: gain.args[1] + gain.args[2] for gain in gains})


def guards_a_root(node: Node) -> bool:
    """Return whether the node is `sqrt(x)` where `0 < x` and 0 elsewhere.

    A norm is written in this way. It is a branch, but it is continuous.
    """
    if node.op != "if_less":
        return False
    zero, x, then, otherwise = node.args
    return zero is otherwise is ZERO and then.op == "sqrt" and then.args[0] is x


def branched(roots: Iterable[Node]) -> list[Node]:
    """Return the same functions with each `abs`, `min` and `max` written as an `if_less`.

    At a kink their derivative is then that of one side or the other, and not the mean of the two.
    So an enclosure of it across the kink holds both one-sided derivatives.
    """
    roots = list(roots)
    new: dict[Node, Node] = {}
    for node in walk(roots):
        if node.constant or not node.args:
            new[node] = node
            continue
        args = [new[arg] for arg in node.args]
        a, b = args[0], args[-1]
        if node.op in ("min", "max"):
            new[node] = if_less(a, b, a, b) if node.op == "min" else if_less(a, b, b, a)
        else:
            new[node] = if_less(a, 0, -a, a) if node.op == "abs" else apply(node.op, *args)
    return [new[root] for root in roots]


def sign(x: Node) -> Node:
    """Return 1 where `x` is positive, -1 where it is negative, and 0 where it is 0."""
    return if_less(0, x, 1, if_less(x, 0, -1, 0))
