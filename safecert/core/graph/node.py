"""The graph node. Equal expressions are one object, and no rewrite may hide a NaN."""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any
from weakref import ref

import numpy as np

from safecert.core.graph.operations import OPERATIONS, PARTIAL, SEALED
from safecert.support.copying import Uncopyable

_NO_GROUPS: frozenset[str] = frozenset()
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}  # these never raise
# By value for a literal, and otherwise by operation and arguments, which a live node keeps alive.
# A WeakValueDictionary would double the time that a graph takes to build.
_interned: dict[Any, ref[Node]] = {}
_interning = threading.Lock()
_sweep_at = 2**17  # entries, beyond which the dead ones are dropped


class Node(Uncopyable):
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
        return _binary("add", self, other if isinstance(other, Node) else literal(other))

    def __radd__(self, other: float) -> Node:
        return _binary("add", literal(other), self)

    def __sub__(self, other: Node | float) -> Node:
        return _binary("sub", self, other if isinstance(other, Node) else literal(other))

    def __rsub__(self, other: float) -> Node:
        return _binary("sub", literal(other), self)

    def __mul__(self, other: Node | float) -> Node:
        return _binary("mul", self, other if isinstance(other, Node) else literal(other))

    def __rmul__(self, other: float) -> Node:
        return _binary("mul", literal(other), self)

    def __truediv__(self, other: Node | float) -> Node:
        return _binary("div", self, other if isinstance(other, Node) else literal(other))

    def __rtruediv__(self, other: float) -> Node:
        return _binary("div", literal(other), self)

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


def _intern(key: Any, node: Node) -> Node:
    """`node`, unless another thread has just made its like."""
    global _sweep_at
    with _interning:
        if (known := _interned.get(key)) and (earlier := known()):
            return earlier
        _interned[key] = ref(node)
        if len(_interned) > _sweep_at:
            for dead in [key for key, known in _interned.items() if not known()]:
                del _interned[dead]
            _sweep_at = max(2**17, 2 * len(_interned))
    return node


def literal(value: float) -> Node:
    value = float(value) + 0.0  # one zero only
    key = value if value == value else None
    if (known := _interned.get(key)) and (node := known()):
        return node
    return _intern(key, Node("literal", value=value, partial=not math.isfinite(value)))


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
    if len(args) == 2:
        return _binary(op, *args)
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    if op == "if_less" and not (args[0].groups or args[1].groups):
        x, y = args[0].value, args[1].value
        return args[2] if x < y else args[3] if x >= y else literal(math.nan)
    key = (op, *map(id, args))
    if (known := _interned.get(key)) and (node := known()):
        return node
    return _made(key, op, args)


def _binary(op: str, a: Node, b: Node) -> Node:
    if (b.op == "neg" or not (a.groups and b.groups) or a is b) and (node := _simplified(op, a, b)):
        return node
    key = op, id(a), id(b)
    if (known := _interned.get(key)) and (node := known()):
        return node
    return _made(key, op, (a, b))


def _made(key: Any, op: str, args: tuple[Node, ...]) -> Node:
    groups, partial = _NO_GROUPS, False
    for arg in args:
        partial |= arg.partial
        if arg.groups is not groups and not arg.groups <= groups:
            groups = arg.groups if groups <= arg.groups else groups | arg.groups
    if groups:
        partial |= op in PARTIAL and not (op in ("div", "mod") and abs(args[1].value) > 0)
        return _intern(key, Node(op, args, math.nan, groups, partial))
    if op in _ARITHMETIC:
        value = float(_ARITHMETIC[op](args[0].value, args[1].value))
    else:
        with np.errstate(all="ignore"):
            value = float(OPERATIONS[op](*[arg.value for arg in args]))
    if all(arg.op == "literal" for arg in args) and not math.isinf(value):
        return literal(value)
    return _intern(key, Node(op, args, value, partial=not math.isfinite(value)))


def _simplified(op: str, a: Node, b: Node) -> Node | None:
    """An existing node with the same value, NaN included, if there is an obvious one."""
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
    if op in ("min", "max"):
        neutral = _INFINITY if op == "min" else _MINUS_INFINITY
        return b if a is neutral else a if b is neutral or a is b else None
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
