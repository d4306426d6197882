"""The graph node. Equal expressions are one object, and no rewrite may hide a NaN."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from safecert.graph.operations import OPERATIONS, PARTIAL, SEALED

_NO_GROUPS: frozenset[str] = frozenset()
_interned: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


class Node:
    """One scalar: a `literal`, a `parameter`, a `variable`, or an operation on other nodes.

    Literals shape the graph (`1 * x` is `x`) and are compiled in. Parameters, and whatever is
    computed from constants with one among them, reach compiled code as run-time arguments, so
    studies that differ only in their parameters share their kernels.
    """

    __slots__ = ("__weakref__", "args", "groups", "op", "partial", "value")

    def __init__(
        self,
        op: str,
        args: tuple[Node, ...] = (),
        value: float = math.nan,
        groups: frozenset[str] = _NO_GROUPS,
        partial: bool = False,
    ) -> None:
        self.op = op
        self.args = args
        self.value = value  # meaningful for constants only
        self.groups = groups  # the groups of variables that it depends on
        self.partial = partial  # whether it may be NaN or infinite at an ordinary state

    @property
    def constant(self) -> bool:
        return not self.groups

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Node | float) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return apply("div", other, self)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __pow__(self, exponent: Node | float) -> Node:
        """Whole and half powers become products and roots, which are exact where they can be."""
        exponent = _as_node(exponent)
        power = exponent.value
        expands = exponent.constant and abs(power) <= 1024 and (2 * power).is_integer()
        if self.constant or not expands:
            return apply("pow", self, exponent)
        if power == 0:
            return self * ZERO + ONE
        if power < 0:
            return ONE / self**-power
        result = ONE if power.is_integer() else apply("sqrt", self)
        square, remaining = self, int(power)
        while remaining:
            if remaining & 1:
                result = result * square
            square, remaining = square * square, remaining >> 1
        return result


def literal(value: float) -> Node:
    value = float(value) + 0.0  # one zero only
    key = ("literal", value.hex())
    if (node := _interned.get(key)) is None:
        node = _interned[key] = Node("literal", value=value, partial=not math.isfinite(value))
    return node


def parameter(value: float) -> Node:
    return Node("parameter", value=float(value), partial=not math.isfinite(value))


def variables(group: str, count: int) -> tuple[Node, ...]:
    """New variables. `group` is what error messages call them, such as "the state"."""
    groups = frozenset([group])
    return tuple(Node("variable", groups=groups) for _ in range(count))


ZERO, ONE, _MINUS_ONE = literal(0), literal(1), literal(-1)
_INFINITY, _MINUS_INFINITY = literal(math.inf), literal(-math.inf)


def _as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else literal(value)


def apply(op: str, *operands: Node | float) -> Node:
    """The node for one operation."""
    args = tuple([x if type(x) is Node else _as_node(x) for x in operands])
    if (simpler := _simplified(op, args)) is not None:
        return simpler
    key = (op, *map(id, args))
    if (node := _interned.get(key)) is not None:
        return node
    groups = _NO_GROUPS
    for arg in args:
        if not arg.groups <= groups:
            groups = groups | arg.groups if groups else arg.groups
    if groups:
        risky = op in PARTIAL and not (op in ("div", "mod") and abs(args[1].value) > 0)
        node = Node(op, args, groups=groups, partial=risky or any(arg.partial for arg in args))
    else:
        with np.errstate(all="ignore"):
            value = float(OPERATIONS[op](*[arg.value for arg in args]))
        if all(arg.op == "literal" for arg in args) and not math.isinf(value):
            return literal(value)
        node = Node(op, args, value, partial=not math.isfinite(value))
    _interned[key] = node
    return node


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    """An existing node with the same value, NaN included, if there is an obvious one."""
    a, b = args[0], args[-1]
    if op == "add":
        return b if a is ZERO else a if b is ZERO else a - b.args[0] if b.op == "neg" else None
    if op == "sub":
        return a if b is ZERO else -b if a is ZERO else a + b.args[0] if b.op == "neg" else None
    if op == "mul":
        for factor, other in ((a, b), (b, a)):
            if factor is ONE:
                return other
            if factor is _MINUS_ONE:
                return -other
            if factor is ZERO and not other.partial:
                return ZERO
    if op == "div" and (b is ONE or (a is ZERO and b.constant and abs(b.value) > 0)):
        return a
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op in ("min", "max"):
        neutral = _INFINITY if op == "min" else _MINUS_INFINITY
        return b if a is neutral else a if b is neutral or a is b else None
    if op == "if_less" and a.constant and args[1].constant:
        x, y = a.value, args[1].value
        return args[2] if x < y else args[3] if x >= y else literal(math.nan)
    return None


def if_less(x: Node | float, y: Node | float, then: Node | float, otherwise: Node | float) -> Node:
    """`then` where `x < y`, else `otherwise`; NaN where `x` or `y` is."""
    return apply("if_less", x, y, then, otherwise)


def or_else(x: Node, fallback: Node | float) -> Node:
    """`x`, or `fallback` where that is NaN."""
    return apply("or_else", x, fallback)


def total(terms: Iterable[Node]) -> Node:
    return reduce(Node.__add__, terms, ZERO)


def minimum(nodes: Iterable[Node]) -> Node:
    return reduce(lambda a, b: apply("min", a, b), nodes, _INFINITY)


def maximum(nodes: Iterable[Node]) -> Node:
    return reduce(lambda a, b: apply("max", a, b), nodes, _MINUS_INFINITY)


def kth_largest(nodes: Sequence[Node], k: int) -> Node:
    """The order statistic, as a network of minima and maxima; NaN if any node is."""
    if k == len(nodes):
        return minimum(nodes)
    largest = [_MINUS_INFINITY] * k
    for count, node in enumerate(nodes):
        for i in range(min(k, count + 1)):
            largest[i], node = apply("max", largest[i], node), apply("min", largest[i], node)
    return largest[-1]


def walk(roots: Iterable[Node]) -> list[Node]:
    """Each node under `roots` once, arguments first. Constants are leaves."""
    order: list[Node] = []
    seen: set[Node] = set()
    # A node stands on the stack with its arguments that are still to come.
    stack: list[tuple[Any, Iterator[Node]]] = [(None, iter(list(roots)))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen:
                seen.add(node)
                if node.args and node.groups:
                    stack.append((node, iter(node.args)))
                    break
                order.append(node)
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def outline(roots: Iterable[Node], sealed: Container[str] = SEALED) -> list[Node]:
    """As `walk`, without what serves only the first argument of these operations."""
    roots = list(roots)
    order, needed = walk(roots), set(roots)
    for node in reversed(order):
        if node in needed:
            needed.update(node.args[node.op in sealed :])
    return [node for node in order if node in needed]
