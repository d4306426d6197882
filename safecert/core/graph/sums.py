"""Graphs as sums of terms with exact coefficients, to decide what rounding would leave open.

A *term* is any node that is not a sum or a constant multiple. A constant counts as the shortest
decimal that gives its double, which is how a study writes it. So `1e-6 * (1e6 * x)` is `x`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction

from safecert.core.graph.derivatives import derivative
from safecert.core.graph.node import ONE, Node
from safecert.core.graph.traversal import walk

# The coefficient of each term, none of which is 0. The constant term is `ONE`.
Sum = dict[Node, Fraction]


def _exact(node: Node) -> Fraction | None:
    """Return the decimal value of a finite constant, or None for any other node."""
    return Fraction(repr(node.value)) if node.constant and math.isfinite(node.value) else None


def _parts(node: Node) -> list[tuple[Fraction | int, Node]] | None:
    """Return the node as a weighted sum of other nodes, or None if it is a term."""
    if node.constant or not node.args:
        value = _exact(node)
        return None if value is None or node is ONE else [(value, ONE)]
    a, b = node.args[0], node.args[-1]
    if node.op in ("add", "sub", "neg"):
        return [(-1, a)] if node.op == "neg" else [(1, a), (1 if node.op == "add" else -1, b)]
    if node.op == "mul" and (factor := _exact(a)) is not None:
        return [(factor, b)]
    if node.op in ("mul", "div") and (factor := _exact(b)):
        return [(factor if node.op == "mul" else 1 / factor, a)]
    return None


def as_sum(root: Node) -> Sum:
    """Return the graph as a sum, with like terms collected."""
    weights: Sum = defaultdict(Fraction, {root: Fraction(1)})
    for node in reversed(walk([root])):
        if node in weights and (parts := _parts(node)):
            weight = weights.pop(node)
            for factor, part in parts:
                weights[part] += weight * factor
    return {term: weight for term, weight in weights.items() if weight}


def summed[Term](
    parts: Iterable[tuple[Fraction | int, dict[Term, Fraction]]],
) -> dict[Term, Fraction]:
    """Return the sum of each part times its factor, without the terms that cancel."""
    weights: dict[Term, Fraction] = defaultdict(Fraction)
    for factor, part in parts:
        for term, weight in part.items():
            weights[term] += factor * weight
    return {term: weight for term, weight in weights.items() if weight}


def rate_of(function: Sum, field: Mapping[Node, Node]) -> Sum:
    """Return the derivative of `function` along `field`, which gives each variable's rate."""
    rates = derivative(function, field)
    return summed(zip(function.values(), map(as_sum, rates)))


def is_implied(claim: Sum, given: Iterable[Sum], zero: Sum | None = None) -> bool:
    """Return True only if `claim >= 0` wherever every `given >= 0` and `zero = 0`.

    The proof is an identity `claim = a * g + b * zero + c`. Here `g` is one of those given,
    `a >= 0` and `b` are constants, and `c` is a sum of terms that are never negative, with positive
    coefficients. It holds wherever the terms are defined. False means only that none was found.
    """
    pivot = next((term for term in zero or () if term is not ONE), None)

    def reduced(function: Sum) -> Sum:
        """Subtract the multiple of `zero` that removes the term `pivot`."""
        if not zero or pivot is None or pivot not in function:
            return function
        return summed([(1, function), (-function[pivot] / zero[pivot], zero)])

    claim = reduced(claim)
    remainders = [claim]
    for known in map(reduced, given):
        factors = {claim[term] / weight for term, weight in known.items() if term in claim}
        remainders += [summed([(1, claim), (-factor, known)]) for factor in factors if factor > 0]
    return any(all(w > 0 and _never_negative(term) for term, w in r.items()) for r in remainders)


def _never_negative(term: Node) -> bool:
    square = term.op == "mul" and term.args[0] is term.args[1]
    return term is ONE or square or term.op in ("abs", "exp", "sqrt")
