"""Graphs as sums of terms with exact coefficients, for what rounding would leave undecided.

A constant counts as the decimal that it is written as, so that `1e-6 * 1e6` is 1.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import TypeVar

from safecert.core.graph.calculus import derivative
from safecert.core.graph.node import ONE, Node, walk

_Term = TypeVar("_Term")
Sum = dict[Node, Fraction]  # by term, none of them 0. The constant term is `ONE`


def _exact(node: Node) -> Fraction | None:
    return Fraction(repr(node.value)) if node.constant and math.isfinite(node.value) else None


def _parts(node: Node) -> list[tuple[Fraction | int, Node]] | None:
    """The node as a weighted sum of others, unless it is a term."""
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
    weights: Sum = defaultdict(Fraction, {root: Fraction(1)})
    for node in reversed(walk([root])):
        if node in weights and (parts := _parts(node)):
            weight = weights.pop(node)
            for factor, part in parts:
                weights[part] += weight * factor
    return {term: weight for term, weight in weights.items() if weight}


def summed(parts: Iterable[tuple[Fraction | int, dict[_Term, Fraction]]]) -> dict[_Term, Fraction]:
    """Each part times its factor, without the terms that cancel."""
    weights: dict[_Term, Fraction] = defaultdict(Fraction)
    for factor, part in parts:
        for term, weight in part.items():
            weights[term] += factor * weight
    return {term: weight for term, weight in weights.items() if weight}


def rate_of(function: Sum, field: Mapping[Node, Node]) -> Sum:
    rates = derivative(function, field)
    return summed(zip(function.values(), map(as_sum, rates)))


def follows(claim: Sum, given: Iterable[Sum], zero: Sum | None = None) -> bool:
    """Whether `claim` is `a * g + b * zero + c`, for one `g` that is given, a constant `a >= 0`,
    and a sum `c` of terms that are never negative.
    """
    pivot = next((term for term in zero or () if term is not ONE), None)

    def reduced(function: Sum) -> Sum:
        if not zero or pivot is None or pivot not in function:
            return function
        return summed([(1, function), (-function[pivot] / zero[pivot], zero)])

    claim = reduced(claim)
    rests = [claim]
    for known in map(reduced, given):
        factors = {claim[term] / weight for term, weight in known.items() if term in claim}
        rests += [summed([(1, claim), (-factor, known)]) for factor in factors if factor > 0]
    return any(all(w > 0 and _never_negative(term) for term, w in rest.items()) for rest in rests)


def _never_negative(term: Node) -> bool:
    square = term.op == "mul" and term.args[0] is term.args[1]
    return term is ONE or square or term.op in ("abs", "exp", "sqrt")
