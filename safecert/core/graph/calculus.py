"""Substitution and exact forward derivatives.

At a kink of `abs`, `min` or `max` the derivative is the mean of the two one-sided ones.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from safecert.core.graph.node import ONE, ZERO, Node, apply, if_less, or_else, outline, total, walk
from safecert.core.graph.operations import MARKS


def substitute(roots: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    roots = list(roots)
    new = dict(replacements)
    for node in walk(roots):
        if node not in new:
            args = tuple(map(new.__getitem__, node.args)) if node.groups else node.args
            new[node] = node if args == node.args else apply(node.op, *args)
    return [new[root] for root in roots]


def _each_whole(x: Node) -> Node:
    return apply("sin", x * math.pi)


_SWITCHES: dict[str, Callable[..., Node]] = {
    "abs": lambda x: x,
    "atan2": lambda y, x: y,
    **dict.fromkeys(("min", "max", "if_less"), lambda a, b, *branches: a - b),
    "floor": _each_whole,
    "mod": lambda a, b: _each_whole(a / b),
    "wrap": lambda value, x: apply("cos", x * 0.5),
    "segment": lambda index, x, knots: _each_whole(index + 0.5),
}
_JUMPS = ("if_less", "atan2", "tan", "floor", "mod", "wrap", "segment")


def wrap(x: Node) -> Node:
    """Into (-pi, pi], with no rounding if it is there already."""
    turned = math.pi - apply("mod", math.pi - x, 2 * math.pi)
    return apply("wrap", if_less(abs(x), math.pi, x, if_less(-math.pi, turned, turned, math.pi)), x)


def switches(roots: Iterable[Node]) -> list[Node]:
    """Functions that change sign wherever these graphs have a kink or a jump."""
    found = [_SWITCHES[n.op](*n.args) for n in outline(roots) if n.groups and n.op in _SWITCHES]
    return list(dict.fromkeys(found))


def is_affine(roots: Iterable[Node], unknowns: Iterable[Node]) -> bool:
    """Whether these variables enter only through sums, and products with what holds none."""
    holding = set(unknowns)
    for node in walk(roots):
        if not any(holds := [arg in holding for arg in node.args]):
            continue
        holding.add(node)
        if not (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and not all(holds))
            or (node.op == "div" and not holds[1])
            or (node.op == "if_less" and not any(holds[:2]))
        ):
            return False
    return True


def can_jump(roots: Iterable[Node]) -> bool:
    """False only if these are continuous wherever they are defined."""
    roots = list(roots)
    plain = substitute(roots, {node: ONE for node in walk(roots) if node.op == "rescue"})
    branches = (n for n in outline(plain) if n.groups and n.op in _JUMPS)
    return not all(map(guards_a_root, branches))


def past_sontag(roots: Iterable[Node]) -> list[Node]:
    """To ask where these switch. Sontag's gain has branches, but only to choose between equal
    forms, so its parts stand in for it.
    """
    roots = list(roots)
    gains = [node for node in walk(roots) if node.op == "sontag"]
    return substitute(roots, {gain: gain.args[1] + gain.args[2] for gain in gains})


def guards_a_root(node: Node) -> bool:
    """As in a norm: `sqrt(x)` where `0 < x`, and otherwise 0."""
    if node.op != "if_less":
        return False
    zero, x, then, otherwise = node.args
    return zero is otherwise is ZERO and then.op == "sqrt" and then.args[0] is x


def branched(roots: Iterable[Node]) -> list[Node]:
    """With each kink written as a branch, whose derivative is that of one side or the other."""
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


def rounding(roots: Iterable[Node]) -> list[Node]:
    """How far rounding can move each root, to first order, its variables' own included."""
    roots = list(roots)
    moved: dict[Node, Node] = {}
    for node in walk(roots):
        passed = [moved[arg] for arg in node.args] if node.groups else []
        if node.op == "if_less" and passed:
            passed = [if_less(node.args[0], node.args[1], passed[2], passed[3])]
        elif passed and node.op in _PARTIALS:
            partials = _PARTIALS[node.op](node, *node.args)
            passed = [or_else(abs(partial) * error, 0) for partial, error in zip(partials, passed)]
        else:  # a mark passes on its first argument
            passed = passed[:1]
        moved[node] = total(passed) + abs(node) * 2.0**-53
    return [moved[root] for root in roots]


def _share(x: Node, y: Node) -> Node:
    """1 where `x < y`, 0 where `x > y`, and a half at the tie."""
    return if_less(x, y, 1, if_less(y, x, 0, 0.5))


def sign(x: Node) -> Node:
    return if_less(0, x, 1, if_less(x, 0, -1, 0))


def _cathetus(x: Node) -> Node:
    return apply("sqrt", (1 - x) * (1 + x))


# The partial derivatives of z = op(x, y), given z and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda z, x, y: (ONE, ONE),
    "sub": lambda z, x, y: (ONE, -ONE),
    "mul": lambda z, x, y: (y, x),
    "div": lambda z, x, y: (1 / y, -(z * (1 / y))),
    "neg": lambda z, x: (-ONE,),
    "pow": lambda z, x, y: (y * x ** (y - 1), if_less(0, abs(z), z * apply("log", x), 0)),
    "abs": lambda z, x: (sign(x),),
    "min": lambda z, x, y: (_share(x, y), _share(y, x)),
    "max": lambda z, x, y: (_share(y, x), _share(x, y)),
    "sqrt": lambda z, x: (0.5 / z,),
    "exp": lambda z, x: (z,),
    "log": lambda z, x: (1 / x,),
    "sin": lambda z, x: (apply("cos", x),),
    "cos": lambda z, x: (-apply("sin", x),),
    "tan": lambda z, x: (1 + z * z,),
    "asin": lambda z, x: (1 / _cathetus(x),),
    "acos": lambda z, x: (-1 / _cathetus(x),),
    "atan": lambda z, x: (1 / (1 + x * x),),
    "atan2": lambda z, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "sinh": lambda z, x: (apply("cosh", x),),
    "cosh": lambda z, x: (apply("sinh", x),),
    "tanh": lambda z, x: (1 - z * z,),
    "asinh": lambda z, x: (1 / apply("cosh", z),),
    "acosh": lambda z, x: (1 / (apply("sqrt", x - 1) * apply("sqrt", x + 1)),),
    "expm1": lambda z, x: (apply("exp", x),),
    "log1p": lambda z, x: (1 / (1 + x),),
    "softplus": lambda z, x: (-apply("expm1", -z),),
    "erf": lambda z, x: (apply("exp", -(x * x)) * (2 / math.sqrt(math.pi)),),
    "floor": lambda z, x: (ZERO,),
    "mod": lambda z, x, y: (ONE, -apply("floor", (x - z) / y + 0.5)),
    "atanh": lambda z, x: (1 / ((1 - x) * (1 + x)),),
}


def derivative(roots: Iterable[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The rate of each root when each variable in `direction` moves at the rate given there."""
    roots = list(roots)
    rate = dict(direction)
    for node in walk(roots):
        if node not in rate:
            rates = [rate[arg] for arg in node.args] if node.groups else []
            rate[node] = _chain_rule(node, rates)
    return [rate[root] for root in roots]


def _chain_rule(node: Node, rates: list[Node]) -> Node:
    if node.op in ("hold", "rescue") or all(rate is ZERO for rate in rates):
        return ZERO
    if node.op in MARKS:
        return rates[0]
    if node.op == "if_less":
        # Select, never multiply: the branch that is not taken may be NaN.
        then, otherwise = rates[2:]
        return then if then is otherwise else if_less(node.args[0], node.args[1], then, otherwise)
    if node.op == "mul" and node.args[0] is node.args[1]:
        return 2 * node.args[0] * rates[0]
    partials = _PARTIALS[node.op](node, *node.args)
    return total(
        partial * rate
        for partial, rate in zip(partials, rates)
        if rate is not ZERO and partial is not ZERO
    )


def gradient(root: Node, wrt: Sequence[Node]) -> list[Node]:
    plain = [derivative([root], {variable: ONE})[0] for variable in wrt]
    # A quadratic form differentiates to P e + P' e; collecting terms halves that work.
    return min(plain, [_collected(node) for node in plain], key=lambda nodes: len(walk(nodes)))


def _collected(root: Node) -> Node:
    """`root` as a sum with one constant coefficient per distinct term."""
    weights = {root: ONE}
    terms = []
    for node in reversed(walk([root])):
        if node not in weights:
            continue
        weight = weights.pop(node)
        parts = _linear_parts(node)
        if not parts:
            terms.append(weight * node)
        for factor, part in parts:
            weights[part] = weights.get(part, ZERO) + weight * factor
    return total(terms)


def _linear_parts(node: Node) -> list[tuple[Node, Node]]:
    if node.constant or not node.args:
        return []
    a, b = node.args[0], node.args[-1]
    if node.op == "neg":
        return [(-ONE, a)]
    if node.op == "mul" and (a.constant or b.constant):
        return [(a, b) if a.constant else (b, a)]
    # An offset such as x - centre stays whole, so that it is still exactly 0 at the centre.
    if node.op in ("add", "sub") and not (a.constant or b.constant):
        return [(ONE, a), (ONE if node.op == "add" else -ONE, b)]
    return []
