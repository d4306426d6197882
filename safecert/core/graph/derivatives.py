"""Exact derivatives of graphs, and an estimate of their rounding error.

The method is forward-mode automatic differentiation (Griewank and Walther, "Evaluating
Derivatives"). It applies the chain rule to each node in turn, and the result is another graph.

At a kink of `abs`, `min` or `max` the derivative is the mean of the two one-sided ones. The
derivative of an `if_less` is that of the branch taken, so it says nothing of a jump.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from safecert.core.graph.node import ONE, ZERO, Node, apply, if_less, or_else, total
from safecert.core.graph.operations import MARKS
from safecert.core.graph.structure import sign
from safecert.core.graph.traversal import walk


def _step(x: Node, y: Node) -> Node:
    """Return 1 where `x < y`, 0 where `x > y`, and a half where they are equal."""
    return if_less(x, y, 1, if_less(y, x, 0, 0.5))


def _other_leg(x: Node) -> Node:
    """Return `sqrt(1 - x**2)`, factored so that it stays accurate near `|x| = 1`."""
    return apply("sqrt", (1 - x) * (1 + x))


# For each operation z = op(x, y), its partial derivatives as functions of z and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda z, x, y: (ONE, ONE),
    "sub": lambda z, x, y: (ONE, -ONE),
    "mul": lambda z, x, y: (y, x),
    "div": lambda z, x, y: (1 / y, -(z * (1 / y))),
    "neg": lambda z, x: (-ONE,),
    "pow": lambda z, x, y: (y * x ** (y - 1), if_less(0, abs(z), z * apply("log", x), 0)),
    "abs": lambda z, x: (sign(x),),
    "min": lambda z, x, y: (_step(x, y), _step(y, x)),
    "max": lambda z, x, y: (_step(y, x), _step(x, y)),
    "sqrt": lambda z, x: (0.5 / z,),
    "exp": lambda z, x: (z,),
    "log": lambda z, x: (1 / x,),
    "sin": lambda z, x: (apply("cos", x),),
    "cos": lambda z, x: (-apply("sin", x),),
    "tan": lambda z, x: (1 + z * z,),
    "asin": lambda z, x: (1 / _other_leg(x),),
    "acos": lambda z, x: (-1 / _other_leg(x),),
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
    """Return the rate of each root when each variable in `direction` moves at the rate given there.

    Other variables stay fixed. With a vector field as the direction, this is the Lie derivative.
    """
    roots = list(roots)
    rate = dict(direction)
    for node in walk(roots):
        if node not in rate:
            rates = [rate[arg] for arg in node.args] if node.groups else []
            rate[node] = _chain_rule(node, rates)
    return [rate[root] for root in roots]


def _chain_rule(node: Node, rates: list[Node]) -> Node:
    """Return the rate of a node, given the rates of its arguments."""
    # A `hold` or a `rescue` cancels out of the whole expression, so it counts as a constant.
    if node.op in ("hold", "rescue") or all(rate is ZERO for rate in rates):
        return ZERO
    if node.op in MARKS:
        return rates[0]
    if node.op == "if_less":
        # Select the rate instead of weighting both, since the branch not taken may be NaN.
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
    """Return the partial derivatives of `root` with respect to the variables `wrt`."""
    plain = [derivative([root], {variable: ONE})[0] for variable in wrt]
    # A quadratic form differentiates to P e + P' e; collecting terms halves that work.
    return min(plain, [_collected(node) for node in plain], key=lambda nodes: len(walk(nodes)))


def _collected(root: Node) -> Node:
    """Return `root` as a sum with one constant coefficient for each distinct term."""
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
    """Return the node as a sum of pairs of a constant factor and a node, or [] if it is a term."""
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


def rounding(roots: Iterable[Node]) -> list[Node]:
    """Return a first-order estimate of how far rounding can move each root.

    This is running error analysis (Higham, "Accuracy and Stability of Numerical Algorithms"). For
    `z = f(x, y)` it takes

        error(z) = |df/dx| error(x) + |df/dy| error(y) + 2**-53 |z|

    and each variable and constant counts as rounded once. It is not a bound: it leaves out terms of
    higher order, terms that are NaN, and branches that rounding might flip. For a bound, use an
    enclosure from `core.sets`.
    """
    roots = list(roots)
    errors: dict[Node, Node] = {}
    for node in walk(roots):
        inherited = [errors[arg] for arg in node.args] if node.groups else []
        if node.op == "if_less" and inherited:
            inherited = [if_less(node.args[0], node.args[1], inherited[2], inherited[3])]
        elif inherited and node.op in _PARTIALS:
            partials = _PARTIALS[node.op](node, *node.args)
            inherited = [
                or_else(abs(partial) * error, 0) for partial, error in zip(partials, inherited)
            ]
        else:  # A mark passes on the error of its first argument. A leaf inherits none.
            inherited = inherited[:1]
        errors[node] = total(inherited) + abs(node) * 2.0**-53
    return [errors[root] for root in roots]
